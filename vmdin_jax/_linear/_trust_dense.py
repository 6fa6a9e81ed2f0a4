"""The shifted solve within a trust region, from a dense Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._numerics import magnitude, norm
from .._objective import Oracle
from .._types import Flag, Matrix, Scalar, Vector
from ._trust import Step, Subproblem


class DenseModel(NamedTuple):
    """∇²f = S V diag(w) Vᵀ S. The region is a ball in S·x, which undoes ill-matched units of x."""

    scales: Vector  # the diagonal of S
    eigenvalues: Vector
    eigenvectors: Matrix

    @classmethod
    def blank(cls, x: Vector, grad: Vector) -> "DenseModel":
        return cls(jnp.zeros_like(x), jnp.zeros_like(x), jnp.zeros((x.size, x.size), x.dtype))

    def moved_to(self, objective: Oracle, x: Vector, grad: Vector, free: Vector) -> "DenseModel":
        hessian = objective.hessian(x) * free * free[:, None]
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
        # √|Hᵢᵢ|, raised where a row outweighs its diagonal. It at most halves in a step.
        rows = jnp.max(jnp.abs(hessian), axis=1) / jnp.sqrt(magnitude(hessian))
        scales = jnp.maximum(jnp.sqrt(jnp.abs(jnp.diagonal(hessian))), rows)
        # Differences within a factor 100 are taken as the shape of f, not as a choice of units.
        scales = jnp.maximum(jnp.minimum(100 * scales, jnp.max(scales)), self.scales / 2)
        flat = jnp.sqrt(magnitude(grad)) / jnp.sqrt(1 + jnp.abs(x))  # where f has no curvature
        scales = jnp.where(scales > 0, scales, flat)
        w, vectors = jnp.linalg.eigh(hessian / scales / scales[:, None] + jnp.diag(1 - free))
        # Curvature within rounding of zero must neither repel nor divide.
        eps = jnp.finfo(x.dtype).eps
        w = jnp.where(
            w < -(eps**0.5) * magnitude(w), w, jnp.maximum(jnp.abs(w), eps * magnitude(w))
        )
        return DenseModel(scales, w, vectors)

    def first_radius(self, x: Vector, grad: Vector) -> Scalar:
        slope = norm(grad / self.scales)
        return jnp.where(slope > 0, slope, norm(self.scales * (1 + jnp.abs(x))) / 10)

    def length(self, d: Vector) -> Scalar:
        return norm(self.scales * d)

    def bend(self, objective: Oracle, x: Vector, d: Vector) -> Scalar:
        """⟨d, ∇²f d⟩."""
        y = (self.scales * d) @ self.eigenvectors
        return y @ (self.eigenvalues * y)

    def is_concave(self) -> Flag:
        return self.eigenvalues[0] < 0

    def solve(self, problem: Subproblem) -> tuple[Step, "DenseModel"]:
        """The exact solution, found by Newton's method on the secular equation in α."""
        radius, w = problem.radius, self.eigenvalues + problem.eps
        b = problem.eps * self.scales * problem.previous - problem.grad / self.scales
        b = (b * problem.free) @ self.eigenvectors / radius  # in units of the radius
        least = jnp.maximum(-w[0], 0)
        lifted = w + least

        def at(extra: Scalar) -> Vector:
            return jnp.where(b == 0, 0, b / (lifted + extra))

        def too_long(carry: tuple[Scalar, Scalar]) -> Flag:
            return (norm(at(carry[0])) > 1.01) & (carry[1] < 40)

        def lift(carry: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            extra, count = carry
            y = at(extra)
            size = norm(y)
            weight = jnp.sum(jnp.where(b == 0, 0, (y / size) ** 2 / (lifted + extra)))
            return extra + (size - 1) / weight, count + 1

        start = jnp.maximum(jnp.max(jnp.abs(b) - lifted), 0)  # below the root: no |yᵢ| exceeds 1
        extra, _ = jax.lax.while_loop(too_long, lift, (start, jnp.zeros((), b.dtype)))
        y = at(extra)
        # On a ridge the gradient has no part along the concave direction, so the step adds one.
        spare = jnp.where(least > 0, jnp.sqrt(jnp.maximum(1 - y[1:] @ y[1:], 0)), 0)
        y = radius * y.at[0].set(jnp.where(spare > jnp.abs(y[0]), jnp.copysign(spare, y[0]), y[0]))
        d = problem.free * (self.eigenvectors @ y) / self.scales
        alpha = least + extra
        return Step(d, alpha, y @ (self.eigenvalues * y), alpha == 0, jnp.int32(0)), self
