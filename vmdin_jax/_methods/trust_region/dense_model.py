"""The shifted solve within a trust region, from a dense Hessian."""

from typing import NamedTuple

import jax.numpy as jnp

from vmdin_jax._methods.trust_region.ball import Ball
from vmdin_jax._methods.trust_region.subproblem import Step, Subproblem
from vmdin_jax._runtime.annotations import Matrix, Scalar, Vector
from vmdin_jax._runtime.numerics import magnitude


class DenseModel(NamedTuple):
    """The region is a ball in scales·x, which undoes ill-matched units of x."""

    scales: Vector  # roughly √|Hᵢᵢ|

    @classmethod
    def blank(cls, x: Vector, steepest: Scalar) -> "DenseModel":
        return cls(jnp.zeros_like(x))

    def solve(self, problem: Subproblem) -> tuple[Step, "DenseModel"]:
        hessian = problem.objective.hessian(problem.x)
        x, free = problem.x, problem.free
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0) * free * free[:, None]
        scales = self._rescaled(hessian, problem)
        inverse = 1 / scales
        matrix = hessian * inverse * inverse[:, None] + jnp.diag(1 - free)
        b = free * (problem.eps * scales * problem.previous - problem.grad * inverse)
        step = Ball(
            matrix, b, problem.eps, problem.radius, scales * jnp.abs(x), scales, problem.wanted
        ).solve()
        model = DenseModel(jnp.where(problem.wanted, scales, self.scales))
        return step._replace(d=free * step.d * inverse), model

    def _rescaled(self, hessian: Matrix, problem: Subproblem) -> Vector:
        """√|Hᵢᵢ|, raised where a row outweighs its diagonal. It at most halves in a step."""
        rows = jnp.abs(hessian).max(axis=1)
        top = jnp.sqrt(magnitude(rows))
        scales = jnp.maximum(jnp.sqrt(jnp.abs(hessian.diagonal())), rows / top)
        # Differences within a factor 100 are taken as the shape of f, not as a choice of units.
        scales = jnp.maximum(jnp.minimum(100 * scales, top), self.scales / 2)
        flat = jnp.sqrt(problem.steepest) / jnp.sqrt(1 + jnp.abs(problem.x))  # f has no curvature
        return jnp.where(scales > 0, scales, flat)
