"""A quadratic q(y) = ⟨y, M y⟩/2 − ⟨b, y⟩ whose matrix is at hand."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from vmdin_jax._linear.dense import factorise
from vmdin_jax._methods.trust_region.subproblem import Point, finite_part
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Flag, Mask, Matrix, Scalar, Vector
from vmdin_jax._runtime.numerics import diagonal_of


class Shifted(NamedTuple):
    """A factorisation of M + αI."""

    minimiser: Vector
    solve: Callable[[Vector], Vector]
    definite: Flag


class Symmetric(NamedTuple):
    """M itself, which may be indefinite."""

    matrix: Matrix
    b: Vector

    @classmethod
    def at(cls, objective: Oracle, point: Point) -> "Symmetric":
        hessian = objective.hessian(point.x)
        # One infinite second derivative spoils its row, but leaves its column.
        return cls(
            jnp.where(jnp.isfinite(hessian), hessian, finite_part(hessian.T)), -point.projected_grad
        )

    @classmethod
    def blank(cls, x: Vector) -> "Symmetric":
        return cls(jnp.zeros((x.size, x.size), x.dtype), jnp.zeros_like(x))

    @property
    def diagonal(self) -> Vector:
        return diagonal_of(self.matrix)

    def bend(self, y: Vector) -> Scalar:
        """⟨y, M y⟩."""
        return jnp.sum(y[:, None] * self.matrix * y)

    def spectral_bound(self) -> Scalar:
        return jnp.max(jnp.sum(jnp.abs(self.matrix), axis=1))

    def scaled(self, sizes: Vector, unit: Scalar) -> "Symmetric":
        """y ↦ q(sizes·y)/unit."""
        return Symmetric(sizes[:, None] * self.matrix / unit * sizes, sizes * self.b / unit)

    def pulled(self, eps: Scalar, towards: Vector) -> "Symmetric":
        """q + ε‖y − towards‖²/2."""
        return Symmetric(self.matrix + jnp.diag(jnp.full_like(self.b, eps)), self.b + eps * towards)

    def restricted(self, free: Mask, y: Vector) -> "Symmetric":
        """q with the other variables held as in y. Its minimiser is 0 in those."""
        free &= jnp.any(self.matrix != 0, axis=1) | (self.b != 0)  # f ignores the rest
        b = self.b - jnp.sum(self.matrix * jnp.where(free, 0, y), axis=1)
        matrix = jnp.where(free[:, None] & free, self.matrix, jnp.eye(b.size, dtype=b.dtype))
        return Symmetric(matrix, jnp.where(free, b, 0))

    def shifted(self, alpha: Scalar) -> Shifted:
        solve, definite = factorise(self.matrix + jnp.diag(jnp.full_like(self.b, alpha)))
        return Shifted(solve(self.b), solve, definite)


def reduction(q: Symmetric, y: Vector) -> Scalar:
    """q(0) − q(y)."""
    return jnp.sum(q.b * y) - q.bend(y) / 2
