"""The trust-region rule: compare the actual reduction in f with the predicted one.

Where f changes by less than its own rounding error, the trapezoidal rule on the gradients at both
ends of the step gives the actual reduction instead.
"""

from typing import NamedTuple

import jax.numpy as jnp

from vmdin_jax._methods.trust_region.subproblem import Point, Step, finite_part
from vmdin_jax._runtime.annotations import Flag, Scalar
from vmdin_jax._runtime.numerics import sums

# Thresholds on actual/predicted, and what each does to the radius.
_ACCEPTABLE = 1e-4  # any real descent is kept
_POOR, _SHRINK = 0.25, 0.5  # the model has been trusted too far
_GOOD, _GROW = 0.75, 2  # it could be trusted further
_EXACT, _LEAP = 0.01, 8  # f is quadratic here, to within 1%
_STEEPEST_CUT, _BLIND_CUT = 0.1, 0.25  # after a rejection; the latter where f is not finite

_ULPS = 4  # the least rounding error of any f
_UNEXPLAINED = 10  # how far f must stray beyond what smoothness allows to count as noise


class Trial(NamedTuple):
    end: Point
    noise: Scalar  # the level of the rounding error in f
    accepted: Flag
    widened: Flag  # whether the radius held the step back, and has grown
    radius: Scalar  # for the next step


def judge(
    old: Point, new: Point, step: Step, radius: Scalar, resolution: Scalar, first_value: Scalar
) -> Trial:
    floor, ceiling = _noise_limits(old.value, first_value, step, resolution)
    slope, end_slope = sums(old.projected_grad * step.d, finite_part(new.grad) * step.d)
    observed, trapezoid = old.value - new.value, -(slope + end_slope) / 2
    # On a smooth f, the trapezoid is nearer to the truth than the model is to the trapezoid.
    stray = jnp.abs(observed - trapezoid)
    is_noise = (stray > _UNEXPLAINED * jnp.abs(trapezoid - step.predicted)) & (stray < ceiling)
    noise = jnp.maximum(floor, jnp.where(is_noise, 2 * stray, 0))

    actual = jnp.where(jnp.abs(observed) <= noise, trapezoid, observed)
    ratio = jnp.where(new.finite & (step.predicted > 0), actual / step.predicted, -1)
    accepted = ratio > _ACCEPTABLE

    growth = jnp.where(jnp.abs(ratio - 1) < _EXACT, _LEAP, jnp.where(ratio > _GOOD, _GROW, 1))
    # After a rejection, go to the lowest point of the parabola through the ends of the step.
    lowest = jnp.where(new.finite & (actual < -slope), slope / (2 * (actual + slope)), _BLIND_CUT)
    cut = jnp.where(accepted, _SHRINK, jnp.clip(lowest, _STEEPEST_CUT, _SHRINK))
    trusted = (ratio > _POOR) | (
        accepted & (step.predicted <= noise)
    )  # noise is not the model's fault
    revised = jnp.where(trusted, jnp.maximum(radius, growth * step.length), cut * step.length)
    return Trial(new, noise, accepted, ~step.interior & (revised > radius), revised)


def _noise_limits(
    value: Scalar, first_value: Scalar, step: Step, resolution: Scalar
) -> tuple[Scalar, Scalar]:
    """The rounding error that f surely has, and the most that may be put down to rounding.

    Rounding x changes f by `resolution`² at a minimiser. In a fit, that is the square of the
    residual's rounding error. An f that is near 0 by cancellation has the error of its terms, for
    which its first value stands in once the steps are short.
    """
    eps, size = jnp.finfo(value.dtype).eps, jnp.abs(value)
    floor = _ULPS * eps * size + resolution * (jnp.sqrt(size) + resolution)
    terms = jnp.where(step.length < eps**0.25, jnp.abs(first_value), 0)
    return floor, eps ** (1 / 3) * (size + terms)
