"""Robust losses ρ(z) of a squared residual z, written as residuals again.

Σρ(r²) is the sum of the squares of r·√(ρ(z)/z). Unlike √ρ, that is smooth where r is 0.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from vmdin_jax._runtime.annotations import Parameter


def _soft_l1(z: Array) -> Array:
    return 2 / (1 + jnp.sqrt(1 + z))


def _huber(z: Array) -> Array:
    outside = jnp.where(z > 1, z, 1)
    return (2 * jnp.sqrt(outside) - 1) / outside


def _cauchy(z: Array) -> Array:
    return _over_z(jnp.log1p, z, lambda z: 1 - z / 2 + z**2 / 3 - z**3 / 4)


def _arctan(z: Array) -> Array:
    return _over_z(jnp.arctan, z, lambda z: 1 - z**2 / 3)


def _over_z(rho: Callable, z: Array, series: Callable) -> Array:
    small = z < jnp.finfo(z.dtype).eps ** 0.25
    large = jnp.where(small, 1, z)
    return jnp.where(small, series(jnp.where(small, z, 0)), rho(large) / large)


LOSSES = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}
"""Each is ρ(z)/z."""


def softened(loss: str, scale: Parameter, r: Array) -> Array:
    """The residuals whose squares are scale²·ρ(r²/scale²)."""
    return r * jnp.sqrt(LOSSES[loss]((r / scale) ** 2))


def curvature(loss: str, scale: Parameter, r: Array) -> Array:
    """ρ′ + 2zρ″, the second derivative of the loss by each residual, or 0 if that is negative."""
    slope = jax.grad(lambda u: jnp.sum(u**2 * LOSSES[loss](u**2)) / 2)
    u = jax.lax.stop_gradient(r / scale)
    return jnp.maximum(jax.jvp(slope, (u,), (jnp.ones_like(u),))[1], 0)
