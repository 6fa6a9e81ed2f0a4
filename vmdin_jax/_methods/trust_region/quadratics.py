"""A quadratic q(y) = ⟨y, M y⟩/2 − ⟨b, y⟩ whose matrix is at hand."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vmdin_jax._linear.dense import SMALL, factorise
from vmdin_jax._linear.ordering import Ordering
from vmdin_jax._linear.sparse import compressed, factorised
from vmdin_jax._linear.squares import least_squares, triangle
from vmdin_jax._methods.trust_region.subproblem import Setup, Subproblem, finite_part
from vmdin_jax._model.gauss_newton import linearised
from vmdin_jax._model.jacobians import Rows
from vmdin_jax._runtime.annotations import Flag, Mask, Matrix, Scalar, Vector
from vmdin_jax._runtime.lanes import any_lane
from vmdin_jax._runtime.numerics import diagonal_of, select

# A factorisation of M + αI: the minimiser, the map b ↦ (M + αI)⁻¹b, and whether it is definite.
Shifted = tuple[Vector, Callable[[Vector], Vector], Flag]


class Symmetric(NamedTuple):
    """M itself, which may be indefinite."""

    matrix: Matrix
    b: Vector

    @classmethod
    def at(cls, setup: Setup, p: Subproblem) -> "Symmetric":
        hessian = setup.objective.hessian(p.at.x)

        def mended() -> Matrix:
            # One infinite second derivative spoils its row, but may leave its column.
            known = jnp.where(jnp.isfinite(hessian), hessian, hessian.T)
            if not setup.objective.structure.singular:
                return finite_part(known)
            return jnp.where(jnp.isfinite(known), known, _by_differences(setup, p))

        spoiled = any_lane(~jnp.all(jnp.isfinite(hessian)))
        return cls(jax.lax.cond(spoiled, mended, lambda: hessian), -p.at.projected_grad)

    @classmethod
    def zeros(cls, x: Vector) -> "Symmetric":
        return cls(jnp.zeros((x.size, x.size), x.dtype), jnp.zeros_like(x))

    @property
    def diagonal(self) -> Vector:
        return diagonal_of(self.matrix)

    def curvature(self, y: Vector) -> Scalar:
        """⟨y, M y⟩."""
        return jnp.sum(y[:, None] * self.matrix * y)

    def spectral_bound(self) -> Scalar:
        return jnp.max(jnp.sum(jnp.abs(self.matrix), axis=1))

    def scaled(self, sizes: Vector, unit: Scalar) -> "Symmetric":
        """y ↦ q(sizes·y)/unit."""
        return Symmetric(sizes[:, None] * self.matrix / unit * sizes, sizes * self.b / unit)

    def proximal(self, eps: Scalar, centre: Vector) -> "Symmetric":
        """q + ε‖y − centre‖²/2."""
        return Symmetric(self.matrix + jnp.diag(jnp.full_like(self.b, eps)), self.b + eps * centre)

    def restricted(self, free: Mask, y: Vector) -> "Symmetric":
        """q with the other variables held as in y. Its minimiser is 0 in those."""
        free &= jnp.any(self.matrix != 0, axis=1) | (self.b != 0)  # f ignores the rest
        b = self.b - jnp.sum(self.matrix * jnp.where(free, 0, y), axis=1)
        matrix = jnp.where(free[:, None] & free, self.matrix, jnp.eye(b.size, dtype=b.dtype))
        return Symmetric(matrix, jnp.where(free, b, 0))

    def shifted(self, alpha: Scalar) -> Shifted:
        solve, definite = factorise(self.matrix + jnp.diag(jnp.full_like(self.b, alpha)))
        return solve(self.b), solve, definite


def _by_differences(setup: Setup, p: Subproblem) -> Matrix:
    """∇²f, where its formula gives 0·∞, as that of (0/x)^1.5 does."""
    x, sizes = p.at.x, jnp.where(p.typical_x > 0, p.typical_x, 1)
    steps = jnp.finfo(x.dtype).eps ** 0.5 * sizes
    ends = x + steps
    if setup.box is not None:
        ends = jnp.clip(jnp.where(ends > setup.box[1], x - steps, ends), *setup.box)
    grads = jax.lax.map(lambda i: setup.objective.grad(x.at[i].set(ends[i])), jnp.arange(x.size))
    rows = finite_part((grads - p.at.grad) / (ends - x)[:, None])
    return (rows + rows.T) / 2


class Squares(NamedTuple):
    """M = AᵀA + diag(shift) and b = Aᵀc + offset, solved without forming M."""

    a: Float[Array, "m n"]
    c: Rows
    shift: Vector
    offset: Vector

    @classmethod
    def at(cls, setup: Setup, p: Subproblem) -> "Squares":
        local, zeros = linearised(setup.objective, p.at.x), jnp.zeros_like(p.at.x)
        a = jnp.where(p.at.free, finite_part(local.jacobian.dense()), 0)
        table = jnp.column_stack([a, -local.r])
        if _rows(len(table), zeros.size) < len(table):
            table = triangle(table)[:-1]
        return cls(table[:, :-1], table[:, -1], zeros, zeros)

    @classmethod
    def zeros(cls, rows: int, x: Vector) -> "Squares":
        a, zeros = jnp.zeros((_rows(rows, x.size), x.size), x.dtype), jnp.zeros_like(x)
        return cls(a, a[:, 0], zeros, zeros)

    @property
    def b(self) -> Vector:
        return jnp.sum(self.a * self.c[:, None], axis=0) + self.offset

    @property
    def diagonal(self) -> Vector:
        return jnp.sum(self.a**2, axis=0) + self.shift

    def curvature(self, y: Vector) -> Scalar:
        return jnp.sum(jnp.sum(self.a * y, axis=1) ** 2) + jnp.sum(self.shift * y * y)

    def spectral_bound(self) -> Scalar:
        return jnp.sum(self.diagonal)

    def scaled(self, sizes: Vector, unit: Scalar) -> "Squares":
        root = jnp.sqrt(unit)
        return self._replace(a=self.a * sizes / root, c=self.c / root)

    def proximal(self, eps: Scalar, centre: Vector) -> "Squares":
        return self._replace(shift=self.shift + eps, offset=self.offset + eps * centre)

    def restricted(self, free: Mask, y: Vector) -> "Squares":
        free &= jnp.any(self.a != 0, axis=0)  # f ignores the rest
        c = self.c - jnp.sum(self.a * jnp.where(free, 0, y), axis=1)
        a, shift, offset = select(free, (self.a, self.shift, self.offset), (0, 1, 0))
        return Squares(a, c, shift, offset)

    def shifted(self, alpha: Scalar) -> Shifted:
        (m, n), shift = self.a.shape, self.shift + alpha
        if m < n and n > SMALL:
            return self._by_woodbury(shift)
        roots = jnp.sqrt(shift)
        top = jnp.column_stack([self.a, self.c])
        bottom = jnp.column_stack([jnp.diag(roots), finite_part(self.offset / roots)])
        y, solve, pivots = least_squares(jnp.vstack([top, bottom]))
        noise = (4 * jnp.finfo(y.dtype).eps) ** 2 * len(top) * (self.diagonal + alpha)
        return y, solve, jnp.all(pivots > noise)

    def _by_woodbury(self, shift: Vector) -> Shifted:
        scaled = self.a / shift
        dual, definite = factorise(jnp.eye(len(scaled), dtype=shift.dtype) + scaled @ self.a.T)

        def solve(offset: Vector, c: Rows | float = 0.0) -> Vector:
            return offset / shift + dual(c - scaled @ offset) @ scaled

        return solve(self.offset, self.c), solve, definite


class SparseSymmetric(NamedTuple):
    """M by its upper entries, as an `Ordering` lists them. Its methods are those of `Symmetric`."""

    ordering: Ordering
    entries: Array
    b: Vector

    def at(self, setup: Setup, p: Subproblem) -> "SparseSymmetric":
        entries, _ = compressed(self.ordering, setup.objective.curvature(p.at.x), p.at.x.dtype)
        return self._replace(entries=finite_part(entries), b=-p.at.projected_grad)

    def _at_both_ends(self, y: Vector) -> tuple[Array, ...]:
        """yᵢ and yⱼ for each entry."""
        return tuple(y.at[ends].get(mode="fill", fill_value=0) for ends in self.ordering.pairs)

    def _times(self, y: Vector) -> Vector:
        (i, j), (at_i, at_j) = self.ordering.pairs, self._at_both_ends(y)
        upper = jnp.zeros_like(y).at[i].add(self.entries * at_j, mode="drop")
        return upper.at[j].add(self.entries * at_i * (i != j), mode="drop")

    def _plus_diagonal(self, diagonal: Vector) -> Array:
        return self.entries + self._at_both_ends(diagonal)[0] * np.equal(*self.ordering.pairs)

    def _row_norms(self) -> Vector:
        return self._replace(entries=jnp.abs(self.entries))._times(jnp.ones_like(self.b))

    @property
    def diagonal(self) -> Vector:
        i, j = self.ordering.pairs
        return self.entries[np.flatnonzero(i == j)[np.argsort(i[i == j])[: self.b.size]]]

    def curvature(self, y: Vector) -> Scalar:
        return y @ self._times(y)

    def spectral_bound(self) -> Scalar:
        return jnp.max(self._row_norms())

    def scaled(self, sizes: Vector, unit: Scalar) -> "SparseSymmetric":
        at_i, at_j = self._at_both_ends(sizes)
        return self._replace(entries=at_i * self.entries / unit * at_j, b=sizes * self.b / unit)

    def proximal(self, eps: Scalar, centre: Vector) -> "SparseSymmetric":
        entries = self._plus_diagonal(jnp.full_like(self.b, eps))
        return self._replace(entries=entries, b=self.b + eps * centre)

    def restricted(self, free: Mask, y: Vector) -> "SparseSymmetric":
        free &= (self._row_norms() != 0) | (self.b != 0)
        b = self.b - self._times(jnp.where(free, 0, y))
        kept = self.scaled(free.astype(b.dtype), jnp.ones((), b.dtype))
        return self._replace(entries=kept._plus_diagonal(~free), b=jnp.where(free, b, 0))

    def shifted(self, alpha: Scalar) -> Shifted:
        entries = self._plus_diagonal(jnp.full_like(self.b, alpha))
        solve, definite = factorised(self.ordering, entries, jnp.zeros_like(self.b))
        return solve(self.b), solve, definite


def _rows(m: int, n: int) -> int:
    """A tall J gives way to its triangular factor, which serves every α. A small one is not worth
    the call."""
    return n if m > n and (n > SMALL or m * n > 4096) else m


Quadratic = Symmetric | Squares | SparseSymmetric


def reduction(q: Quadratic, y: Vector) -> Scalar:
    """q(0) − q(y)."""
    return jnp.sum(q.b * y) - q.curvature(y) / 2
