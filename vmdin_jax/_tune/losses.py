"""The built-in losses. Each is a logarithm, so that a gain counts the same at any accuracy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vmdin_jax._compare.gaps import Gaps
from vmdin_jax._equation.dynamics import VMDIN, LevenbergMarquardt, Newton
from vmdin_jax._jax.annotations import Scalar
from vmdin_jax._jax.numerics import norm
from vmdin_jax._sweep.trajectory import Trajectory

_TAIL_SHARE = 0.1

Rerun = Callable[[VMDIN], Trajectory]
"""Runs other dynamics on the same problem."""


def _log(value: Array) -> Array:
    """Return the logarithm, which is kept finite at 0."""
    return jnp.log(jnp.maximum(value, jnp.finfo(value.dtype).tiny))


def _grad_norm(path: Trajectory, rerun: Rerun) -> Scalar:
    return _log(path.grad_norm)


def _tail(path: Trajectory, rerun: Rerun) -> Scalar:
    """Return the logarithm of the largest ‖∇f‖ in the last tenth of the run.

    A run that only passes through the minimiser has a small gradient at one of those times at most.
    """
    num_steps = len(path.ts) - 1
    first = max(num_steps - math.ceil(_TAIL_SHARE * num_steps), min(num_steps, 1))  # not the start
    return jnp.max(_log_grad_norms(path)[first:])


def _log_grad_norms(path: Trajectory) -> Array:
    """Return log ‖∇f‖ at each saved time. A run that stopped at its tolerance stays there."""
    return _log(jnp.where(jnp.isnan(path.grad_norms), path.grad_norm, path.grad_norms))


def area(path: Trajectory, rerun: Rerun | None = None) -> Scalar:
    """Return the mean of log ‖∇f‖ over the time of the run."""
    return jnp.trapezoid(_log_grad_norms(path), path.ts) / (path.ts[-1] - path.ts[0])


def _steps(path: Trajectory, rerun: Rerun) -> Scalar:
    """Return the logarithm of the fractional step at which log ‖∇f‖ crosses the tolerance.

    A whole number of steps would have no gradient.
    """
    steps = path.stats["steps"]
    goal = _log(jnp.asarray(path.method.gtol, path.grad_norm.dtype))
    indices = jnp.stack([0 * steps, jnp.maximum(steps - 1, 0), steps])
    first, before_last, last = _log(path.grad_norms[indices])
    crossed = path.arrived & (steps > 0)

    # The branch that is not taken divides by 1, so that it puts no NaN into the gradient.
    last_fall = jnp.where(crossed, before_last - last, 1)
    interpolated = steps - (goal - last) / last_fall
    # A run that falls short is charged extra steps for the fall in log ‖∇f‖ that remains. They are
    # counted at the pace that would have reached the tolerance exactly at the last step.
    needed_fall = jnp.where(first > goal, first - goal, 1)
    extrapolated = steps * (1 + (last - goal) / needed_fall)
    return _log(jnp.where(crossed, interpolated, extrapolated))


def _newton(path: Trajectory, rerun: Rerun) -> Scalar:
    return _log_distance(path, rerun(Newton(path.dynamics.beta)))


def _levenberg_marquardt(path: Trajectory, rerun: Rerun) -> Scalar:
    return _log_distance(path, rerun(LevenbergMarquardt(path.dynamics.alpha, path.dynamics.beta)))


def _log_distance(path: Trajectory, other: Trajectory) -> Scalar:
    """Return the logarithm of the root-mean-square distance between two runs."""
    pairs = zip(jax.tree.leaves(path.xs), jax.tree.leaves(other.xs), strict=True)
    differences = jnp.concatenate(
        [jnp.ravel(xs - other_xs) for xs, other_xs in pairs if eqx.is_inexact_array(xs)]
    )
    differences = jnp.where(jnp.isnan(differences), 0, differences)  # after either has stopped
    distance = norm(differences) / len(path.ts) ** 0.5
    return jnp.where(other.ok, _log(distance), jnp.inf)


class Curves(NamedTuple):
    """The course of a run by its relative gaps, or of several runs along the leading axes."""

    gaps: Any  # at each step, raised to their rounding error; infinite after a failure
    first_gap: Any  # F(x₀) − F*, which is their unit
    resolution: Any  # that rounding error
    grad_norms: Any  # at each step, if the method has a tolerance
    stats: Any


class GapLoss(NamedTuple):
    """The logarithm of the last relative gap, with a surrogate for the descent to follow.

    The surrogate is a weighted sum of the logarithms of the gaps along the run.
    """

    minima: Float[np.ndarray, " instances"]
    weights: Float[np.ndarray, " times"]

    def with_horizon(self, share: float) -> "GapLoss":
        """Return the same loss, with a surrogate that sees only that share of the run.

        The late steps of an untuned run are chaotic, and their gradients are noise. Half the
        weight lies on the last step that is seen, and half is spread over all that are.
        """
        steps = np.arange(len(self.weights))
        horizon = max(1, min(round(share * steps[-1]), steps[-1]))
        seen = (steps > 0) & (steps <= horizon)
        return self._replace(weights=((steps == horizon) + seen / horizon) / 2)

    def of_run(self, path: Trajectory, instance: Array) -> tuple[Scalar, Scalar, Curves]:
        """Return the surrogate, the loss and the curves of a run on the instance of that index."""
        has_stopped = jnp.isnan(path.values)
        values = jnp.where(has_stopped, path.value, path.values)
        minimum = jnp.asarray(self.minima, values.dtype)[instance]
        gaps = Gaps.of(values, minimum, values.dtype)
        logs = jnp.log(gaps.floored)
        # An iterate outside the domain of g has an infinite gap. It counts as no progress.
        surrogate = self.weights @ jnp.where(jnp.isfinite(logs), logs, 0)
        curves = Curves(
            gaps=jnp.where(has_stopped & ~path.ok, jnp.inf, gaps.floored),
            first_gap=gaps.initial[0],
            # Where the start cannot be told from the minimum, F shows no progress at all.
            resolution=jnp.where(gaps.initial > gaps.rounding_error, gaps.floor, 1)[0],
            grad_norms=path.grad_norms,
            stats=path.stats,
        )
        return surrogate, jnp.where(path.ok, logs[-1], jnp.inf), jax.lax.stop_gradient(curves)


class NamedLoss(NamedTuple):
    """A loss that the user can ask for by name."""

    of_run: Any  # a function of a trajectory and a `Rerun`
    save: str  # what a run must record for it
    measures_speed: bool = False  # by ‖∇f‖, and so cannot tell one stationary point from another


LOSSES = {
    "tail": NamedLoss(_tail, save="summary", measures_speed=True),
    "grad_norm": NamedLoss(_grad_norm, save="last", measures_speed=True),
    "gap": NamedLoss(None, save="values"),  # a `GapLoss` takes its place once F* is known
    "area": NamedLoss(area, save="summary", measures_speed=True),
    "steps": NamedLoss(_steps, save="summary", measures_speed=True),
    "newton": NamedLoss(_newton, save="all"),
    "levenberg_marquardt": NamedLoss(_levenberg_marquardt, save="all"),
}
