"""The covariance of the parameters of a least-squares fit."""

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from vmdin_jax._methods.trust_region.subproblem import finite_part
from vmdin_jax._model.gauss_newton import linearised
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Matrix, Vector


def covariance_at(objective: Oracle, x: Vector, absolute: bool) -> Matrix:
    """σ²(JᵀJ)⁻¹, with σ² = ‖r‖²/(m − n) unless it is known to be 1. Infinite if undetermined."""
    local = linearised(*jax.lax.stop_gradient((objective, x)))
    j, (m, n) = local.jacobian.dense(), (local.r.size, x.size)
    if m < n + (not absolute):
        return jnp.full((n, n), jnp.inf, x.dtype)
    # Scaled columns and a singular value decomposition keep the digits that JᵀJ would lose.
    scales = jnp.max(jnp.abs(j), axis=0)
    _, singular, vectors = sequential_vmap(lambda a: jnp.linalg.svd(a, full_matrices=False))(
        finite_part(j / scales)
    )
    root = vectors / singular[:, None] / scales
    variance = 1 if absolute else local.r @ local.r / (m - n)
    regular = singular[-1] > jnp.finfo(x.dtype).eps * m**0.5 * singular[0]
    return jnp.where(regular, variance * root.T @ root, jnp.inf)
