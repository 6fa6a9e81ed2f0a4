"""Judging a trial step: how much f gains, and whether rounding error hides that."""

from typing import NamedTuple

import jax.numpy as jnp

from vmdin_jax._methods.trust_region.iterate import Point, Setup, State, free_variables
from vmdin_jax._methods.trust_region.subproblem import Step
from vmdin_jax._runtime.annotations import Flag, Scalar, Vector
from vmdin_jax._runtime.numerics import reduce_together


class Finding(NamedTuple):
    at: Point
    ratio: Scalar  # of the gain in f to the predicted one, or −1
    retreat: Scalar  # the share of the step at which a parabola through its ends is lowest
    shrink: Scalar  # of the gradient
    whole: Flag  # whether it is as long as the model asks, or as f can tell
    quiet: Flag  # whether f or x can barely resolve the step
    still: Flag  # whether x cannot resolve it at all


def judge(setup: Setup, s: State, trial: Step, x: Vector, value: Scalar, grad: Vector) -> Finding:
    """The trial step, kept within the box, has led to x."""
    old, info = s.at, jnp.finfo(s.at.x.dtype)
    tiny = info.eps
    d, cut = trial.d, jnp.array(False)
    if setup.box is not None:
        outside = (old.x + d < setup.box[0]) | (old.x + d > setup.box[1])
        d, cut = jnp.where(outside, x - old.x, d), jnp.any(outside)

    pressing, unit = free_variables(setup.box, x, grad) * grad, jnp.maximum(old.steepest, info.tiny)
    slope, end_slope, square, steepest, largest, long, coarse, moved = reduce_together(
        [old.grad * d, grad * d, (pressing * (1 / unit)) ** 2],
        [
            jnp.abs(pressing),
            jnp.abs(x),
            jnp.abs(d) > tiny**0.25 * jnp.abs(old.x) + 100 * tiny * old.largest,
            jnp.abs(d) > tiny**0.5 * jnp.abs(old.x) + 100 * tiny * old.largest,
            jnp.abs(d) > tiny * (jnp.abs(old.x) + tiny**0.5 * s.extent),
        ],
    )
    size = jnp.clip(unit * jnp.sqrt(square), steepest, steepest * x.size**0.5)  # past overflow
    finite, shrink = jnp.isfinite(value + end_slope), size / old.grad_norm
    predicted = jnp.where(cut, -slope / 2, -(slope + trial.bend / 2))
    # An f that is near 0 by cancellation keeps the rounding error of its terms.
    terms = jnp.where(long == 0, jnp.abs(s.first.value), 0)
    unbound = trial.interior | ((trial.alpha == 0) & (trial.length < trial.radius / 2))
    gain = _gain(old.value, value, -(slope + end_slope) / 2, unbound | (shrink < 0.5), terms)
    ratio = jnp.where(finite & (predicted > 0), gain / predicted, -1)
    retreat = jnp.where(finite & (-gain > slope), slope / (2 * (gain + slope)), 0.25)
    unseen = (predicted <= 4 * tiny * jnp.abs(old.value)) & ~cut
    quiet = finite & ((coarse == 0) | unseen | (value == old.value))
    new = Point(x, value, grad, size, steepest, largest)
    whole = (trial.interior & ~cut) | (unbound & unseen)  # CG may run out of steps every time
    return Finding(new, ratio, retreat, shrink, whole, quiet, moved == 0)


def _gain(
    before: Scalar, after: Scalar, by_gradients: Scalar, trusted: Flag, terms: Scalar
) -> Scalar:
    """The decrease in f, or its trapezoidal estimate from the gradients where rounding hides it."""
    tiny, gain = jnp.finfo(before.dtype).eps, before - after
    # A step that the region does not bind, or that halves the gradient, overrules a noisier f.
    size = jnp.abs(before)
    noise = jnp.where(trusted, tiny**0.75 * size + 100 * tiny * terms, 8 * tiny * size)
    return jnp.where(jnp.abs(gain) <= noise, by_gradients, gain)
