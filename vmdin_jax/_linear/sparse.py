"""Direct solves whose cost follows the entries of a sparse Hessian.

`pattern.py` reads where the entries are, `ordering.py` arranges them as bands and a border, and
`banded.py` factorises the bands. Here the entries are found, and the parts put together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from vmdin_jax._jax.annotations import Count, Flag, Tree, Vector
from vmdin_jax._jax.lanes import any_lane
from vmdin_jax._jax.numerics import reductions
from vmdin_jax._linear.banded import factorise, substitute
from vmdin_jax._linear.dense import MOST_DENSE, Dense, fall_back, regularity
from vmdin_jax._linear.ordering import Ordering
from vmdin_jax._linear.system import LinearSolver, Report, Solve, Storage, System

_MOST_SOLVES = 4  # the first, and those that refine it
# An answer is accepted with this backward error, in units of roundoff. The product with the Hessian
# that checks it can itself be off by as much.
_BACKWARD_ERROR = 256


class Sparse(Dense):
    """Solve the linear system of each step by a factorisation that exploits a sparse Hessian.

    The matrix shift·I + scale·∇²f(x) may be diagonal, block diagonal, or banded in some order of
    the variables. It may also have a few dense rows and columns, and it may be indefinite. With a
    bandwidth of w and b dense rows, a step costs O(n·(w + b)²).

    The sparsity pattern is found from the operations in f and from its index arrays, so those
    arrays must not be traced by your own `jit` or `vmap`. For a `LeastSquares`, the pattern is that
    of JᵀJ. If no such pattern is found, `Dense` is used instead.

    The library chooses this solver by itself where it is faster. When it is used, the result's
    `linear_solver` is "Banded".

    >>> method = vm.SemiImplicit(1.0, 8, linear_solver=vm.Sparse())
    >>> ring = lambda x: jnp.sum(jnp.cosh(x - jnp.roll(x, 1)) + (x - 3) ** 2)
    >>> path = vm.solve(ring, jnp.linspace(0, 1, 5000), vm.Newton(), method)
    >>> path.linear_solver, bool(jnp.allclose(path.x, 3))
    ('Banded', True)
    """


def compressed(
    ordering: Ordering, operator: Callable[[Vector], Vector], dtype: Any
) -> tuple[Array, Vector]:
    """Return the entries of a symmetric operator, and the sums of their sizes in each row.

    The entries are in the order of `ordering.pairs`, and take one product for each colour. In a row
    of the border, entries of one colour may cancel, so its sum is only a lower bound.
    """
    n = ordering.colours.size
    indicators = ordering.colours == jnp.arange(ordering.products)[:, None]
    products = jax.vmap(operator)(indicators.astype(dtype))

    # Entry (i, j) is in row i of the product for the colour of j. A gap has the index n.
    i, j = ordering.pairs
    present = (i < n) & (j < n)
    places = np.where(present, ordering.colours[j % n] * n + i, 0)
    entries = jnp.where(present, _taken(products.ravel(), places), 0)
    return entries, jnp.sum(jnp.abs(products), axis=0)


def _taken(values: Vector, places: np.ndarray) -> Array:
    """Return values[places], without the code that would guard against places out of bounds."""
    return values.at[places.astype(np.int32)].get(mode="promise_in_bounds")


def factorised(ordering: Ordering, entries: Array, least_pivots: Vector) -> tuple[Callable, Flag]:
    """Return the map b ↦ M⁻¹b, and whether M is positive definite.

    With M = [B C; Cᵀ E], the border is solved for first, through the Schur complement
    S = E − CᵀB⁻¹C. M is positive definite if B and S are.

    Args:
        entries: those of M, as `compressed` gives them.
        least_pivots: for each variable, what takes the place of a pivot of 0.
    """
    n = ordering.colours.size
    border = ordering.border
    rows, chains = ordering.variables.shape
    block_ends = np.cumsum([ordering.bandwidth + 1, border.size]) * rows * chains
    bands, coupling, corner = jnp.split(entries, block_ends)

    # The row of a gap is all zeros, so a least pivot of 1 makes it a row of the identity.
    least_in_bands = _taken(jnp.append(least_pivots, 1), ordering.variables)
    band_factors = factorise(bands.reshape(rows, -1, chains), least_in_bands)
    definite = jnp.all(band_factors.pivots > 0)

    if border.size:
        coupling = coupling.reshape(border.size, rows, chains)
        eliminated = jax.vmap(substitute, (None, 0))(band_factors, coupling)  # B⁻¹C
        update = jnp.tensordot(coupling, eliminated, [(1, 2), (1, 2)], precision="highest")
        # S is factorised as one chain whose band is full, so entry [i, j] must be S[i, i + j].
        places = np.arange(border.size)[:, None]
        update = jnp.pad(update, ((0, 0), (0, border.size)))[places, places + places.T]
        schur = corner.reshape(border.size, border.size) - update
        schur_factors = factorise(schur[..., None], least_pivots[border, None])
        definite &= jnp.all(schur_factors.pivots > 0)

    # Where each variable is, among the bands and then the border. The gaps sort last.
    place_of = np.argsort(np.append(ordering.variables, border), kind="stable")[:n]

    def solve(b: Vector) -> Vector:
        d = substitute(band_factors, _taken(jnp.append(b, 0), ordering.variables))
        if border.size:
            reduced_b = b[border] - jnp.sum(coupling * d, axis=(1, 2))
            d_border = substitute(schur_factors, reduced_b[:, None])
            d_bands = d - jnp.sum(eliminated * d_border[..., None], axis=0)
            d = jnp.append(d_bands, d_border)
        return _taken(d.ravel(), place_of)

    return solve, definite


class _Refinement(NamedTuple):
    """The state of iterative refinement."""

    d: Vector
    residual: Vector
    solves: Count
    solved: Flag
    running: Flag


class Banded(LinearSolver):
    """LDLᵀ in the order of an `Ordering`, and so without pivoting.

    A small pivot costs digits, which iterative refinement wins back. Its residuals come from
    products with the true Hessian, so they check the pattern too. An answer that refinement cannot
    mend is found densely.
    """

    ordering: Ordering = eqx.field(static=True)

    def storage(self, n: int) -> Storage:
        return Storage(per_lane=self.ordering.entries, dense=False)

    def prepare(self, system: System, memory: Tree) -> Solve:
        operator = system.operator()
        entries, row_sizes = compressed(self.ordering, operator, system.x.dtype)
        # A pivot of δ in place of 0 changes M by δ, and magnifies rounding errors by 1/δ. The root
        # of the roundoff balances the two.
        roundoff = jnp.finfo(system.x.dtype).eps
        inverse, _ = factorised(self.ordering, entries, roundoff**0.5 * row_sizes)

        def solve(b: Vector, guess: Vector | None) -> tuple[Vector, Report]:
            needed = b @ b > 0  # which excludes b = 0 and NaN
            end = _refined(operator, inverse, b, row_sizes, needed)
            products = needed * self.ordering.products + end.solves
            report = Report.of(end.solved, iterations=products)
            if b.size > MOST_DENSE:
                return jnp.where(end.solved, end.d, jnp.nan), report
            return fall_back(system, b, end.d, report, together=False)

        return solve


def _refined(
    operator: Callable, inverse: Callable, b: Vector, row_sizes: Vector, needed: Flag
) -> _Refinement:
    """Solve operator(d) = b by an approximate `inverse`, applied to each residual in turn."""
    tolerance = _BACKWARD_ERROR * jnp.finfo(b.dtype).eps

    def refine(state: _Refinement) -> _Refinement:
        d = jnp.where(state.running, state.d + inverse(state.residual), state.d)
        residual = b - operator(d)
        solves = state.solves + state.running
        error, size, margin = reductions(
            maxima=[jnp.abs(residual) / row_sizes, jnp.abs(d)],
            totals=[regularity(d, b, row_sizes)],
        )
        accurate = error <= tolerance * size
        running = state.running & ~accurate & (solves < _MOST_SOLVES)
        # The huge d of a singular M has a small backward error too. The margin tells it apart.
        solved = accurate & (margin >= 0)
        return _Refinement(d=d, residual=residual, solves=solves, solved=solved, running=running)

    start = _Refinement(
        d=jnp.zeros_like(b), residual=b, solves=jnp.int32(0), solved=~needed, running=needed
    )
    return jax.lax.while_loop(lambda state: any_lane(state.running), refine, start)
