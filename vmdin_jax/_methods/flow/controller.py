"""Step control that does not depend on where the origin is."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp

from vmdin_jax._runtime.annotations import Parameter, Scalar, Tree, Vector
from vmdin_jax._runtime.numerics import norm


class Controller(diffrax.PIDController):
    """diffrax's controller, with errors in (x, v) measured against the motion.

    The usual yardstick for x is |x|, so a minimiser far from the origin would get few digits.
    Here it is the length of the step, and for v it is ‖v‖. Neither asks for less than the
    rounding error of x.
    """

    def adapt_step_size(
        self, t0: Parameter, t1: Parameter, y0: Tree, y1_candidate: Tree, *rest: Any
    ) -> Any:
        (x0, v0), (x1, v1) = jax.lax.stop_gradient((y0, y1_candidate))
        h, eps = jax.lax.stop_gradient(t1 - t0), jnp.finfo(x0.dtype).eps
        rounding = 16 * eps * _rms(x0) / self.rtol
        sizes = _rms(x1 - x0) + rounding, jnp.maximum(_rms(v0), _rms(v1)) + rounding / h
        yardstick = tuple(jnp.full_like(x0, jnp.where(jnp.isfinite(s), s, 0)) for s in sizes)
        outcome: Any = super().adapt_step_size(t0, t1, yardstick, yardstick, *rest)
        *decision, result = outcome

        collapsed = ~decision[0] & (h <= jnp.maximum(16 * eps * t1, 1e-30))
        return *decision, diffrax.RESULTS.where(collapsed, diffrax.RESULTS.dt_min_reached, result)


def _rms(x: Vector) -> Scalar:
    return norm(x) / x.size**0.5
