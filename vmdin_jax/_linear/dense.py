"""Direct solves with the Hessian as a matrix.

Up to n = `SMALL` a factorisation is plain array code, which `vmap` can vectorise over lanes. Beyond
that it is LAPACK's, and on a CPU the lanes take turns at it: two batched calls at once can deadlock
jaxlib's thread pool.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Int

from vmdin_jax._jax.annotations import Count, Flag, Matrix, Tree, Vector
from vmdin_jax._jax.lanes import any_lane, in_turn, in_turn_on_cpu
from vmdin_jax._jax.loops import KEEP
from vmdin_jax._jax.numerics import diagonal_of
from vmdin_jax._linear.costs import direct_time
from vmdin_jax._linear.system import SMALL, LinearSolver, Report, Solve, Storage, System
from vmdin_jax._objectives.oracle import Oracle

MOST_DENSE = 1500  # the largest matrix that is factorised for a single use


class Dense(LinearSolver):
    """Solve the linear system of each step by building its matrix and factorising it.

    The matrix is shift·I + scale·∇²f(x). With n variables, each step of each run costs O(n³). The
    matrix may be indefinite. If it is singular, the run fails and its `status` says so.

    >>> method = vm.SemiImplicit(1.0, 1, linear_solver=vm.Dense())
    >>> round(float(vm.solve(lambda x: (x - 3) ** 2, 0.0, vm.Newton(), method).x), 6)
    3.0
    """

    def storage(self, n: int) -> Storage:
        return Storage(per_lane=n * n)

    def cost(self, objective: Oracle, n: int, solves: int) -> float:
        """Return the time of so many solves, in the unit of `costs`."""
        return solves * direct_time(objective, n)

    def prepare(self, system: System, memory: Tree) -> Solve:
        matrix = system.matrix()
        if len(matrix) <= SMALL:
            return lambda b, guess: _checked(_eliminate(matrix, b), b, _row_norms(matrix))
        # The backward pass keeps what has this name, so that it need not factorise again.
        factors = checkpoint_name(_cholesky_or_lu(matrix), KEEP)
        return lambda b, guess: _checked(_solve_with(factors, b), b, factors.row_sizes)


class _DenseFactors(NamedTuple):
    """Cholesky's factor of M if that is positive definite, and otherwise its LU factors."""

    table: Matrix  # L; or L below the diagonal, and U on and above it
    permutation: Int[Array, " n"]  # of the rows, for LU
    row_sizes: Vector  # of M, against which rounding errors are measured
    definite: Flag


@in_turn_on_cpu
def substitute(factor: Matrix, b: Vector) -> Vector:
    """Return (LLᵀ)⁻¹b, given the lower triangular factor L."""
    return cho_solve((factor, True), b)


@in_turn_on_cpu
def cholesky(matrix: Matrix) -> tuple[Matrix, Flag]:
    """Return the lower factor, and whether all its pivots stand clear of rounding error."""
    # LAPACK reads by column. The transpose is the same matrix, and already has that layout.
    factor = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    return factor, clear_pivots(diagonal_of(factor) ** 2, diagonal_of(matrix))


@in_turn_on_cpu
def _cholesky_or_lu(matrix: Matrix) -> _DenseFactors:
    """Try Cholesky's method, which takes half the work of LU, and turn to LU if it fails.

    Lanes that run side by side turn to LU together. If each chose for itself, all would do both.
    """
    factor, definite = cholesky(matrix)
    definite = ~any_lane(~definite)

    def by_lu() -> tuple[Matrix, Array, Vector]:
        table, _, permutation = jax.lax.linalg.lu(matrix.T)
        return table, permutation, _row_norms(matrix)

    # The diagonal of a definite matrix bounds its other entries, so it serves as the rows' sizes.
    by_cholesky = factor, jnp.arange(len(matrix), dtype=np.int32), diagonal_of(matrix)
    table, permutation, row_sizes = jax.lax.cond(definite, lambda: by_cholesky, by_lu)
    return _DenseFactors(table, permutation, row_sizes, definite)


@in_turn_on_cpu
def _solve_with(factors: _DenseFactors, b: Vector) -> Vector:
    """Return M⁻¹b, by whichever factors these are."""

    def by_lu() -> Vector:
        y = solve_triangular(factors.table, b[factors.permutation], lower=True, unit_diagonal=True)
        return solve_triangular(factors.table, y)

    return jax.lax.cond(any_lane(~factors.definite), by_lu, lambda: substitute(factors.table, b))


@in_turn_on_cpu
def _by_pivoting(matrix: Matrix, b: Vector) -> Vector:
    """Return M⁻¹b for a symmetric M, by LAPACK's LU.

    With b as a further column, the elimination is applied to it too. That spares the slow step from
    pivots to a permutation.
    """
    table, _, _ = jax.lax.linalg.lu(jnp.vstack([matrix, b]).T)
    return solve_triangular(table[:, :-1], table[:, -1])


def factorise(matrix: Matrix) -> tuple[Callable[[Vector], Vector], Flag]:
    """Return the map b ↦ M⁻¹b, and whether M is positive definite, without which it is no use."""
    n = len(matrix)
    if n > SMALL:
        factor, definite = cholesky(matrix)
        return functools.partial(substitute, factor), definite

    def eliminate(k: Count, table: Matrix) -> Matrix:
        row = jax.lax.dynamic_index_in_dim(table, k, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(row, k)
        # What remains of M is symmetric, so the pivot's row serves as its column.
        multipliers = jnp.where(np.arange(n) > k, row[:n] / pivot, 0)
        return table - multipliers[:, None] * row

    # Elimination turns [M I] into [DLᵀ L⁻¹], where M = LDLᵀ. With L⁻¹ at hand, a solve is two
    # products and needs no loop.
    table = jnp.hstack([matrix, np.eye(n, dtype=matrix.dtype)])
    table = jax.lax.fori_loop(0, n - 1, eliminate, table)
    pivots = diagonal_of(table)
    solve = functools.partial(from_inverse_factor, table[:, n:], pivots)
    return solve, clear_pivots(pivots, diagonal_of(matrix))


def from_inverse_factor(inverse: Matrix, pivots: Vector, b: Vector) -> Vector:
    """Return M⁻¹b = L⁻ᵀD⁻¹L⁻¹b, given L⁻¹ and D of M = LDLᵀ."""
    y = jnp.sum(inverse * b, axis=1) / pivots
    return jnp.sum(inverse * y[:, None], axis=0)


def clear_pivots(pivots: Vector, diagonal: Vector) -> Flag:
    """Return whether all pivots are positive beyond rounding error.

    A pivot is what cancellation leaves of a diagonal entry, so its error is relative to that entry.
    """
    return jnp.all(pivots > 4 * jnp.finfo(pivots.dtype).eps * jnp.abs(diagonal))


def regularity(d: Vector, b: Vector, row_sizes: Vector) -> Vector:
    """Return the sizes of the terms of ⟨d, b⟩, less the rounding error in those of ⟨d, M d⟩.

    The two products are equal if Md = b. Rounding can hide a singular M behind pivots that pass
    `clear_pivots`, but d is then huge. The error grows as d², and ⟨d, b⟩ only as d, so a negative
    sum of these entries marks M as singular to working precision.
    """
    return jnp.abs(d * b) - 8 * jnp.finfo(d.dtype).eps * row_sizes * d * d


def _row_norms(matrix: Matrix) -> Vector:
    return jnp.sum(jnp.abs(matrix), axis=1)


def _checked(d: Vector, b: Vector, row_sizes: Vector) -> tuple[Vector, Report]:
    """Return d and its report, with NaN for d if M is singular to working precision."""
    solved = jnp.sum(regularity(d, b, row_sizes)) >= 0
    return jnp.where(solved, d, jnp.nan), Report.of(solved)


def _eliminate(matrix: Matrix, b: Vector) -> Vector:
    """Return M⁻¹b by Gaussian elimination with partial pivoting, unrolled."""
    table = jnp.column_stack([matrix, b])  # it loses a row and a column at each step
    upper_rows = []  # of [U y], divided by their pivots, and from right of the diagonal
    for _ in range(b.size):
        pivot = jnp.argmax(jnp.abs(table[:, 0]))
        upper_row = table[pivot][1:] / table[pivot][0]
        upper_rows.append(upper_row)
        # The pivot's row leaves, and the first row takes its place.
        is_pivot = jnp.arange(1, len(table))[:, None] == pivot
        other_rows = jnp.where(is_pivot, table[0], table[1:])
        table = other_rows[:, 1:] - other_rows[:, :1] * upper_row

    d = b[:0]  # back substitution finds its entries from the last to the first
    for row in reversed(upper_rows):
        d = jnp.append(row[-1] - jnp.sum(row[:-1] * d), d)
    return d


def fall_back(
    system: System, b: Vector, d: Vector, report: Report, together: bool
) -> tuple[Vector, Report]:
    """Solve densely in the lanes that did not converge: one at a time, or all lanes `together`."""
    needed = ~report.converged & (b @ b > 0)  # no solver can help with a b of NaN

    def densely() -> tuple[Vector, Flag]:
        """Solve by LU alone, since M is often indefinite here, and less has to be compiled."""
        matrix = system.matrix()
        answer = _eliminate(matrix, b) if b.size <= SMALL else _by_pivoting(matrix, b)
        answer, outcome = _checked(answer, b, _row_norms(matrix))
        return answer, outcome.converged

    def unsolved() -> tuple[Vector, Flag]:
        """Return placeholders of the right shapes, which cost nothing and are discarded."""
        return b, needed

    def lane_by_lane() -> tuple[Vector, Flag]:
        own = functools.partial(jax.lax.cond, needed, densely, unsolved)
        return own() if together else in_turn(own)

    answer, solved = jax.lax.cond(any_lane(needed), lane_by_lane, unsolved)
    return jnp.where(needed, answer, d), Report.of(~needed | solved, report.iterations, needed)
