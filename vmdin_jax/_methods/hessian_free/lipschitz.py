"""A running estimate of the Lipschitz constant L of ∇f, from gradients that are at hand."""

import jax.numpy as jnp

from vmdin_jax._model.oracle import Oracle, evaluate
from vmdin_jax._runtime.annotations import Flag, Scalar, Vector
from vmdin_jax._runtime.numerics import norm

_Sample = tuple[Vector, Scalar, Vector]  # x, f(x) and ∇f(x)


def _ratio(top: Scalar, bottom: Scalar) -> Scalar:
    """top/bottom, or 0 unless both are positive."""
    usable = (top > 0) & (bottom > 0)
    return jnp.where(usable, top, 0) / jnp.where(usable, bottom, 1)


def probe(objective: Oracle, x: Vector, grad: Vector) -> Scalar:
    """A first estimate, from one more gradient a short way downhill."""
    slope, reach = norm(grad), jnp.finfo(x.dtype).eps ** (1 / 3) * (1 + norm(x))
    _, nearby, finite = evaluate(objective, x - reach * grad / jnp.where(slope > 0, slope, 1), x)
    return norm(jnp.where(finite, nearby - grad, 0)) / reach


def revise(
    lipschitz: Scalar, scale: Scalar, old: _Sample, new: _Sample, finite: Flag, first_slope: Scalar
) -> tuple[Scalar, Flag, Flag]:
    """L after a gradient step of length `scale`, whether it was stable, and whether it bore L out.

    L rises to any steeper secant. It falls only as fast as the curvature along the path is seen to
    change. So it settles near a minimiser, where a steady decay would wake the stiff modes again.
    """
    (x0, f0, g0), (x1, f1, g1) = old, new
    move, change, noise = x1 - x0, g1 - g0, 16 * jnp.finfo(x0.dtype).eps
    secant = _ratio(norm(change) - noise * (first_slope + lipschitz * norm(x0)), norm(move))
    # The trapezoidal rule errs by a twelfth of the third derivative along the move.
    cubic = jnp.abs(f1 - f0 - (g0 + g1) @ move / 2) - noise * (jnp.abs(f0) + jnp.abs(f1))
    drift = _ratio(12 * cubic, jnp.abs(change @ move))
    stable = finite & (scale * secant <= 2)
    faded = jnp.maximum(secant, lipschitz / (1 + jnp.minimum(2 * drift, 1)))
    # A secant over a wild step says little about the curvature here.
    raised = jnp.where(finite, jnp.minimum(secant, 16 / scale), 16 / scale)
    return jnp.where(stable, faded, raised), stable, 1000 * secant > lipschitz
