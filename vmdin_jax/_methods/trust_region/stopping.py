"""When a search ends, and with what status.

A trial makes progress if it beats the lowest f so far by more than the noise level, or else the
smallest gradient since then by a tenth. The search ends after a few trials without progress. Both
records can fall only finitely often, so it must end. It is then OK only if x is stationary as far
as the noise can tell.
"""

from typing import NamedTuple

import jax.numpy as jnp

from vmdin_jax._methods.trust_region.acceptance import Trial
from vmdin_jax._methods.trust_region.subproblem import Point, Step
from vmdin_jax._runtime.annotations import Count, Flag, Scalar, Vector
from vmdin_jax._runtime.numerics import magnitude, norm

_FLATTER = 0.9  # Newton's method beats this even where the Hessian is singular
_PATIENCE = 6  # trials without progress; CG's gradients do not fall steadily
_MARGIN = 100  # on the noise level, which is only an estimate
_ESCAPE = 8  # Newton steps that do not shrink while the gradient does: the minimum is at infinity
_VANISHED = 1e-3  # of the first gradient; along a valley that falls for ever, it stays larger


class Origin(NamedTuple):
    x: Vector
    value: Scalar
    steepest: Scalar


class Progress(NamedTuple):
    value: Scalar  # the lowest so far
    grad_norm: Scalar  # the smallest since then
    idle: Count  # trials since either record
    stride: Scalar  # ‖d‖ of the last accepted step
    escaping: Count  # see `_ESCAPE`

    @classmethod
    def at(cls, point: Point) -> "Progress":
        zero = jnp.int32(0)
        return cls(point.value, point.grad_norm, zero, jnp.zeros_like(point.value), zero)


def review(best: Progress, step: Step, trial: Trial, extent: Vector) -> tuple[Progress, Flag]:
    """The records after this trial, and whether no further progress can be had."""
    end, info = trial.end, jnp.finfo(step.d.dtype)
    lower = trial.accepted & (end.value < best.value - trial.noise)
    record = lower | (trial.accepted & (end.grad_norm < _FLATTER * best.grad_norm))
    # While the radius still adapts, a trial without a record says nothing about x.
    negligible = step.predicted <= trial.noise
    adapting = trial.widened | ~(trial.accepted | negligible)
    idle = jnp.where(record, 0, best.idle + ~adapting)

    stride, converging = norm(step.d), step.interior & (step.length < info.eps ** (1 / 3))
    outward = step.interior & (stride > _FLATTER * best.stride) & jnp.any(jnp.abs(end.x) > extent)
    change = jnp.where(outward & (end.grad_norm < best.grad_norm), 1, -1) * trial.accepted
    progress = Progress(
        value=jnp.where(lower, end.value, best.value),
        grad_norm=jnp.where(record, end.grad_norm, best.grad_norm),
        idle=idle,
        stride=jnp.where(trial.accepted, stride, best.stride),
        escaping=jnp.where(converging, 0, jnp.maximum(best.escaping + change, 0)),
    )

    # Three cases need no patience.
    newton_failed = ~record & negligible & step.interior & (step.length < info.eps**0.5)
    unresolved = ~trial.widened & jnp.all(jnp.abs(step.d) <= spacing(end.x, extent))
    underflow = trial.accepted & (end.steepest > 0) & (end.steepest < info.tiny / info.eps)
    return progress, (idle >= _PATIENCE) | newton_failed | unresolved | underflow


def spacing(x: Vector, extent: Vector) -> Vector:
    """The least change in x that counts. Without its floor, x → 0 would end in underflow."""
    eps = jnp.finfo(x.dtype).eps
    return eps * (jnp.abs(x) + eps**0.5 * extent)


def is_stationary(
    at: Point, origin: Origin, diagonal: Vector, noise: Scalar, resolution: Scalar
) -> Flag:
    """Whether Σ gᵢ²/|Hᵢᵢ|, which bounds what moving one variable could gain, is negligible.

    It must be below the noise level, or amount to a move in the last half of the digits of x. Near
    a pole even that would change f greatly, so it must also be small beside f.
    """
    info, grad = jnp.finfo(at.x.dtype), at.projected_grad
    gain = jnp.sum(jnp.where(jnp.abs(grad) > info.tiny / info.eps, grad * (grad / diagonal), 0))
    hidden = gain <= jnp.maximum(_MARGIN * noise, resolution * (resolution / info.eps))
    minor = gain <= info.eps**0.5 * jnp.maximum(jnp.abs(at.value), jnp.abs(origin.value))
    began_here = norm(at.x - origin.x) <= info.eps**0.5 * norm(at.x)  # so f offers no scale
    return hidden & (minor | began_here)


def has_run_off(at: Point, origin: Origin, progress: Progress, exhausted: Flag) -> Flag:
    """Whether f falls for ever, with a bound or without."""
    info, largest = jnp.finfo(at.x.dtype), magnitude(at.x)
    far = largest * info.eps**0.5 > 1 + magnitude(origin.x)
    steep = at.steepest > _VANISHED * origin.steepest
    return (largest > info.max**0.5) | (
        exhausted & ((progress.escaping >= _ESCAPE) | (far & steep))
    )
