"""Trying a step: where it leads, how much f gains, and whether rounding error hides that."""

from typing import NamedTuple

import jax.numpy as jnp

from .._linear import Step
from .._numerics import reduce_together
from .._types import Flag, Scalar
from ._state import Point, Setup, State, free_variables


class Finding(NamedTuple):
    at: Point
    ratio: Scalar  # of the gain in f to the predicted one, or −1
    retreat: Scalar  # the share of the step at which a parabola through its ends is lowest
    shrink: Scalar  # of the gradient
    cut: Flag  # by a bound
    quiet: Flag  # whether f or x can barely resolve the step
    still: Flag  # whether x cannot resolve it at all


def attempt(setup: Setup, s: State, trial: Step) -> Finding:
    old, info = s.at, jnp.finfo(s.at.x.dtype)
    tiny = info.eps
    x, d, cut = old.x + trial.d, trial.d, jnp.array(False)
    if setup.box is not None:
        inside = jnp.clip(x, *setup.box)
        x, d, cut = inside, jnp.where(inside != x, inside - old.x, d), jnp.any(inside != x)
    value, grad = setup.objective.value_and_grad(x)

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
    gain = _gain(old.value, value, -(slope + end_slope) / 2, shrink, terms)
    ratio = jnp.where(finite & (predicted > 0), gain / predicted, -1)
    retreat = jnp.where(finite & (-gain > slope), slope / (2 * (gain + slope)), 0.25)
    unseen = (predicted <= 4 * tiny * jnp.abs(old.value)) & ~cut
    quiet = finite & ((coarse == 0) | unseen | (value == old.value))
    new = Point(x, value, grad, size, steepest, largest)
    return Finding(new, ratio, retreat, shrink, cut, quiet, moved == 0)


def _gain(
    before: Scalar, after: Scalar, by_gradients: Scalar, shrink: Scalar, terms: Scalar
) -> Scalar:
    """The decrease in f, or its trapezoidal estimate from the gradients where rounding hides it."""
    tiny, gain = jnp.finfo(before.dtype).eps, before - after
    # A gradient that halves is evidence enough to overrule a noisier f.
    size = jnp.abs(before)
    noise = jnp.where(shrink < 0.5, tiny**0.75 * size + 100 * tiny * terms, 8 * tiny * size)
    return jnp.where(jnp.abs(gain) <= noise, by_gradients, gain)
