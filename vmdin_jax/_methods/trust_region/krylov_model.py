"""The shifted solve within a trust region, matrix-free: Steihaug's truncated CG.

It differs from `conjugate_gradients` in stopping at the edge of the region, and in learning from
each product a preconditioner for the next solve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vmdin_jax._linear.cg import conjugate_gradients
from vmdin_jax._methods.trust_region.lbfgs import Memory
from vmdin_jax._methods.trust_region.subproblem import Step, Subproblem
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Count, Flag, Scalar, Vector
from vmdin_jax._runtime.lanes import any_lane
from vmdin_jax._runtime.numerics import magnitude, norm, reduce_together


class KrylovModel(NamedTuple):
    """The region is a Euclidean ball."""

    memory: Memory

    @classmethod
    def blank(cls, x: Vector, steepest: Scalar) -> "KrylovModel":
        return cls(Memory.blank(jnp.full_like(x, steepest / (1 + magnitude(x)))))

    @property
    def scales(self) -> Vector:
        """Roughly √|Hᵢᵢ|."""
        return jnp.sqrt(self.memory.diagonal)

    def solve(self, problem: Subproblem) -> tuple[Step, "KrylovModel"]:
        x, free, eps = problem.x, problem.free, problem.eps
        radius = jax.lax.cond(problem.radius < jnp.inf, lambda: problem.radius, lambda: 1 + norm(x))
        product, triangle = problem.objective.curvature(x), self.memory.triangle()
        b = free * (eps * problem.previous - problem.grad)
        most, tiny = min(2 * x.size + 10, 1000), jnp.finfo(x.dtype).eps

        def precondition(r: Vector) -> Vector:
            if problem.preconditioner is None:
                return free * self.memory.apply(triangle, r)
            return free * problem.preconditioner(r, x, eps, jnp.ones_like(eps))

        # Gradients and steps are measured in their own units, so that no square leaves the range.
        z, per_gradient = precondition(b), 1 / problem.steepest
        rz, start_square, unit, largest, swing = reduce_together(
            [b * z, (b * per_gradient) ** 2],
            [jnp.abs(z), jnp.abs(x), self.memory.diagonal * jnp.abs(x)],
        )
        # What rounding x does to the gradient. A product measures it, if the solve may get so far.
        swing = jnp.maximum(swing, problem.first_steepest)
        deep = problem.wanted & (problem.forcing * problem.steepest < 100 * tiny * swing)
        noise = jax.lax.cond(
            any_lane(deep),
            lambda: jnp.where(deep, 16 * tiny * jnp.abs(product(_patternless(x) * x)), 0),
            lambda: jnp.zeros_like(x),
        )
        noise += 16 * tiny * jnp.abs(b)
        unit = jnp.maximum(unit, jnp.finfo(x.dtype).tiny)
        per_step, limit, resolution = 1 / unit, radius / unit, tiny * x.size * (largest / unit) ** 2

        def iterate(c: _Iterate, hessian_p: Vector) -> _Iterate:
            p = c.direction
            q = free * hessian_p + eps * p
            along, d = p * per_step, c.d * per_step
            r, dr = c.residual * per_gradient, q * per_gradient
            terms = [p * q, along**2, along * d, r * r, r * dr, dr * dr, noise * jnp.abs(p)]
            curvature, square, lead, rr, rq, qq, blur, pdp, qdq = reduce_together(
                [*terms, *c.memory.fit(p, q)], []
            )
            room, slant = jnp.maximum(1 - c.square / limit / limit, 0), lead / limit
            edge = limit * (jnp.sqrt(slant**2 + square * room) - slant) / square
            # Rounding error in the gradient must not drive x far along a flat direction.
            noisy = c.rz < blur
            idle = noisy & (curvature < tiny**0.5 * pdp)
            inside = idle | ((curvature > 0) & (c.rz < edge * curvature))
            length = jnp.where(idle, 0, jnp.where(inside, c.rz / curvature, edge))
            left = rr - length * (2 * rq - length * qq)
            reached = c.square + length * (2 * lead + length * square)
            # A step that x can barely resolve ends the search, so it must not be a rough one.
            forcing = jnp.minimum(problem.forcing, jnp.where(reached < resolution, 1e-3, 1))
            running = inside & ~idle & (left > forcing**2 * start_square) & (c.steps < most)
            telling = ~noisy & (edge * curvature > tiny * c.rz)
            residual = c.residual - length * q

            def turn() -> tuple[Vector, Scalar]:
                z = precondition(residual)
                (rz,) = reduce_together([residual * z], [])
                return z + (rz / c.rz) * p, rz

            direction, rz = jax.lax.cond(any_lane(running), turn, lambda: (p, c.rz))
            return _Iterate(
                c.d + length * p, reached, residual,
                direction, rz, c.steps + 1, inside, running,
                c.memory.learn(p, q, jnp.where(telling, curvature, 0), pdp, qdq),
            )  # fmt: skip

        start = _Iterate(
            jnp.zeros_like(b), 0 * unit, b, z, rz, jnp.int32(0), jnp.array(True),
            problem.wanted & (start_square > 0), self.memory,
        )  # fmt: skip
        end = jax.lax.while_loop(
            lambda c: c.running, lambda c: iterate(c, product(c.direction)), start
        )
        d, span = end.d, unit * jnp.sqrt(end.square)
        push, bend = reduce_together([d * end.residual, d * (b - end.residual - eps * d)], [])
        alpha = jnp.where(end.inside, 0, jnp.fmax(push / span / span, 0))
        bend = jnp.where(jnp.isfinite(bend), bend, 0)
        interior = end.inside & (end.steps <= most)
        step = Step(d, span, radius, alpha, bend, interior, jnp.array(False), end.steps + deep)
        return step, KrylovModel(end.memory)


class _Iterate(NamedTuple):
    d: Vector
    square: Scalar  # of d
    residual: Vector
    direction: Vector
    rz: Scalar
    steps: Count
    inside: Flag
    running: Flag
    memory: Memory


def _patternless(x: Vector) -> Vector:
    """Fixed entries in [−1, 1], from a hash of their index. `jax.random` is slow to compile."""
    bits = jnp.arange(1, x.size + 1, dtype=jnp.uint32) * jnp.uint32(0x9E3779B1)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(0x85EBCA6B)
    return (bits >> 8).astype(x.dtype) / 2**23 - 1


def finds_concavity(objective: Oracle, x: Vector, free: Vector) -> tuple[Flag, Count]:
    """Whether a few CG steps from a fixed vector meet clearly negative curvature."""
    product = objective.curvature(x)
    b = free * _patternless(x)
    size = magnitude(free * product(b))

    def operator(p: Vector) -> Vector:
        return free * product(p) / size + 1e-3 * p

    most = min(x.size, 10)
    _, report = conjugate_gradients(
        operator, lambda r: r, b, None, lambda d, r: r @ r <= 1e-8, most + 1
    )
    return ~report.converged & (report.iterations <= most), report.iterations + 1
