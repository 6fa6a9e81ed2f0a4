"""The shifted solve within a trust region, matrix-free: Steihaug's truncated CG.

Each product also yields a pair (p, Mp). The latest pairs form an L-BFGS preconditioner for the
next solve, on top of a diagonal that all of them update.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import magnitude, norm, select
from .._objective import Oracle
from .._types import Count, Flag, Scalar, Vector
from ._cg import conjugate_gradients
from ._trust import Step, Subproblem

_PAIRS = 8


class KrylovModel(NamedTuple):
    """The region is a Euclidean ball. The pairs are scaled to ⟨s, y⟩ = 1, or are 0 while unused."""

    diagonal: Vector
    s: Float[Array, "pairs n"]
    y: Float[Array, "pairs n"]
    seen: Count

    @classmethod
    def blank(cls, x: Vector, grad: Vector) -> "KrylovModel":
        pairs = jnp.zeros((_PAIRS, x.size), x.dtype)
        return cls(
            jnp.full_like(x, magnitude(grad) / (1 + magnitude(x))), pairs, pairs, jnp.int32(0)
        )

    def moved_to(self, objective: Oracle, x: Vector, grad: Vector, free: Vector) -> "KrylovModel":
        return self

    def first_radius(self, x: Vector, grad: Vector) -> Scalar:
        return 1 + norm(x)

    def length(self, d: Vector) -> Scalar:
        return norm(d)

    def bend(self, objective: Oracle, x: Vector, d: Vector) -> Scalar:
        return d @ objective.curvature(x)(d)

    def is_concave(self) -> Flag:
        return jnp.array(False)  # unknown here; see `finds_concavity`

    def without_pairs(self) -> "KrylovModel":
        return self._replace(s=0 * self.s, y=0 * self.y)

    def _learn(self, p: Vector, q: Vector, curvature: Scalar) -> "KrylovModel":
        root = jax.lax.rsqrt(jnp.where(curvature > 0, curvature, jnp.inf))
        s, y = p * root, q * root
        weighted = self.diagonal * s
        kept = jnp.where(self.seen == 0, self.diagonal / (s @ weighted), self.diagonal)
        updated = kept * (1 - s * weighted / (s @ weighted)) + y * y  # the diagonal of BFGS
        diagonal = jnp.where(
            (curvature > 0) & (updated > 0) & (updated < jnp.inf), updated, self.diagonal
        )
        slot = self.seen % _PAIRS
        return KrylovModel(diagonal, self.s.at[slot].set(s), self.y.at[slot].set(y), self.seen + 1)

    def _inverse(self) -> Callable[[Vector], Vector]:
        """L-BFGS in the compact form of Byrd, Nocedal and Schnabel: four thin matrix products."""
        age = (jnp.arange(_PAIRS) - self.seen) % _PAIRS
        nilpotent = -jnp.where(age[:, None] < age, self.s @ self.y.T, 0)
        unit = jnp.eye(_PAIRS, dtype=self.s.dtype)
        inverse = unit + nilpotent  # of the unit triangular matrix, by its finite Neumann series
        for _ in range(_PAIRS.bit_length() - 2):
            nilpotent = nilpotent @ nilpotent
            inverse = inverse @ (unit + nilpotent)

        def apply(r: Vector) -> Vector:
            a = inverse @ (self.s @ r)
            z = (r - a @ self.y) / self.diagonal
            return z + ((a - self.y @ z) @ inverse) @ self.s

        return apply

    def solve(self, problem: Subproblem) -> tuple[Step, "KrylovModel"]:
        x, free, eps, radius = problem.x, problem.free, problem.eps, problem.radius
        product, inverse = problem.objective.curvature(x), self._inverse()
        b = free * (eps * problem.previous - problem.grad)
        size, most = magnitude(b), min(2 * x.size + 10, 1000)
        goal = problem.forcing**2 * ((b / size) @ (b / size))

        def precondition(r: Vector) -> Vector:
            if problem.preconditioner is None:
                return free * inverse(r)
            return free * problem.preconditioner(r, x, eps, jnp.ones_like(eps))

        def iterate(c: _Iterate) -> _Iterate:
            z = precondition(c.residual)
            rz = c.residual @ z
            p = z + (rz / c.rz) * c.direction
            q = free * product(p) + eps * p
            curvature = p @ q
            # How far along p the edge of the region is.
            stretch = magnitude(p)
            u, along = c.d / radius, p / stretch
            room, lead, square = jnp.maximum(1 - u @ u, 0), u @ along, along @ along
            edge = (jnp.sqrt(lead**2 + square * room) - lead) / square * (radius / stretch)
            inside = (curvature > 0) & (rz < edge * curvature)
            length = jnp.where(inside, rz / curvature, edge)
            residual = c.residual - length * q
            running = inside & ((residual / size) @ (residual / size) > goal) & (c.steps < most)
            model = c.model._learn(p, q, curvature)
            return _Iterate(c.d + length * p, residual, p, rz, c.steps + 1, inside, running, model)

        zero, yes = jnp.zeros_like(b), jnp.array(True)
        start = _Iterate(
            zero, b, zero, jnp.full_like(eps, jnp.inf), jnp.int32(0), yes, jnp.any(b != 0), self
        )
        end = jax.lax.while_loop(lambda c: c.running, iterate, start)
        d, span = end.d, norm(end.d)
        alpha = jnp.where(end.inside, 0, jnp.maximum((d / span) @ end.residual / span, 0))
        bend = d @ (b - end.residual - eps * d)
        model = select(jnp.isfinite(bend), end.model, self.without_pairs())
        return Step(d, alpha, bend, end.inside, end.steps), model


class _Iterate(NamedTuple):
    d: Vector
    residual: Vector
    direction: Vector
    rz: Scalar
    steps: Count
    inside: Flag
    running: Flag
    model: KrylovModel


def finds_concavity(objective: Oracle, x: Vector, free: Vector) -> tuple[Flag, Count]:
    """Whether a few CG steps from a fixed random vector meet clearly negative curvature."""
    product = objective.curvature(x)
    b = free * jax.random.normal(jax.random.key(0), x.shape, x.dtype)
    size = magnitude(free * product(b))

    def operator(p: Vector) -> Vector:
        return free * product(p) / size + 1e-3 * p

    most = min(x.size, 10)
    _, report = conjugate_gradients(
        operator, lambda r: r, b, None, lambda d, r: r @ r <= 1e-8, most + 1
    )
    return ~report.converged & (report.iterations <= most), report.iterations + 1
