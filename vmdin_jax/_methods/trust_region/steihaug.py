"""Steihaug's truncated CG.

It differs from `conjugate_gradients` in stopping at the edge of a ball, and in learning from each
product a preconditioner for the next solve.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vmdin_jax._methods.trust_region.lbfgs import Memory
from vmdin_jax._runtime.annotations import Count, Flag, Scalar, Vector
from vmdin_jax._runtime.lanes import any_lane
from vmdin_jax._runtime.numerics import reductions, sums


class Iterate(NamedTuple):
    d: Vector
    square: Scalar  # ‖d‖², in units of the radius
    residual: Vector
    direction: Vector
    rz: Scalar
    first_square: Scalar  # of the residual
    products: Count
    inside: Flag
    running: Flag
    memory: Memory


def truncated_cg(
    operator: Callable[[Vector], Vector],
    precondition: Callable[[Vector], Vector],
    b: Vector,
    noise: Vector,
    radius: Scalar,
    rtol: Callable[[Scalar], Scalar],
    max_products: int,
    memory: Memory,
) -> Iterate:
    """M d = b, where `noise` is the rounding error of b. `rtol` is a function of ‖d‖."""
    eps, tiny = jnp.finfo(b.dtype).eps, jnp.finfo(b.dtype).tiny
    # Gradients and steps are measured in their own units, so that no square leaves the range.
    z = precondition(b)
    steepest, longest, rz = reductions(maxima=[jnp.abs(b), jnp.abs(z)], totals=[b * z])
    per_gradient, per_direction = (1 / jnp.maximum(size, tiny) for size in (steepest, longest))

    def iterate(c: Iterate) -> Iterate:
        p, q = c.direction, operator(c.direction)
        along, d = p * per_direction, c.d / radius
        r, dr = c.residual * per_gradient, q * per_gradient
        curvature, pp, pd, rr, rq, qq, slope_noise, pdp, qdq = sums(
            p * q,
            along**2,
            along * d,
            r * r,
            r * dr,
            dr * dr,
            noise * jnp.abs(p),
            *c.memory.fit(p, q),
        )
        to_edge = (jnp.sqrt(pd**2 + pp * jnp.maximum(1 - c.square, 0)) - pd) / pp
        edge = to_edge * radius * per_direction
        # Rounding error in the gradient must not drive x far along a flat direction.
        noisy = c.rz < slope_noise
        aimless = noisy & (curvature < eps**0.5 * pdp)
        inside = aimless | ((curvature > 0) & (c.rz < edge * curvature))
        length = jnp.where(aimless, 0, jnp.where(inside, c.rz / curvature, edge))

        share = length / per_direction / radius
        square = c.square + share * (2 * pd + share * pp)
        remaining = rr - length * (2 * rq - length * qq)
        first_square = jnp.where(c.products == 0, rr, c.first_square)
        solved = remaining <= rtol(radius * jnp.sqrt(square)) ** 2 * first_square
        running = inside & ~aimless & ~solved & (c.products < max_products)
        residual = c.residual - length * q

        def turn() -> tuple[Vector, Scalar]:
            z = precondition(residual)
            rz = residual @ z
            return z + (rz / c.rz) * p, rz

        direction, rz = jax.lax.cond(any_lane(running), turn, lambda: (p, c.rz))
        informative = ~noisy & (edge * curvature > eps * c.rz)
        return Iterate(
            d=c.d + length * p,
            square=square,
            residual=residual,
            direction=direction,
            rz=rz,
            first_square=first_square,
            products=c.products + 1,
            inside=inside,
            running=running,
            memory=c.memory.learn(p, q, jnp.where(informative, curvature, 0), pdp, qdq),
        )

    start = Iterate(
        d=jnp.zeros_like(b),
        square=jnp.zeros_like(rz),
        residual=b,
        direction=z,
        rz=rz,
        first_square=jnp.zeros_like(rz),
        products=jnp.int32(0),
        inside=jnp.array(True),
        running=steepest > 0,
        memory=memory,
    )
    return jax.lax.while_loop(lambda c: c.running, iterate, start)
