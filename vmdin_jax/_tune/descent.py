"""The descent for a few parameters: from many starts side by side, each on all instances."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from vmdin_jax._jax.annotations import Scalar, Tree, Vector
from vmdin_jax._jax.hardware import cores
from vmdin_jax._tune.coordinates import Coordinates, Ranges
from vmdin_jax._tune.effort import Effort
from vmdin_jax._tune.meta_objective import Losses, MetaObjective, Points

# The starts are chosen from two samples: one of the whole range, and one around its best points.
_SAMPLES_PER_START = 32
SAMPLES_NEAR_EACH_START = 8
_WIDE_SAMPLE_SHARE = 0.25  # the most of a limited time that each may take
_NEAR_SAMPLE_SHARE = 0.1

# Most coordinates are logarithms, so a radius of 0.3 is a factor of 1.35, and one of 3 is 20.
_FIRST_RADIUS = 0.3
_LARGEST_RADIUS = 3
_SMALLEST_RADIUS = 1e-12
_NEGLIGIBLE_GAIN = 1e-7  # the built-in losses are logarithms too, so this is a relative change


class Iterates(NamedTuple):
    """Where each start is after a step, and its loss there."""

    points: Points
    losses: Losses


Descent = Iterator[Iterates]


def sampled_starts(objective: MetaObjective, ranges: Ranges, effort: Effort) -> Points:
    """Return `effort.starts` good points in different basins, the best first.

    They come from a sample of the whole range, and from a second one around the best of that.
    """
    from scipy.stats.qmc import Halton  # slow to import

    count = effort.starts
    dimension = len(ranges.given)
    halton = Halton(dimension, seed=effort.rng)
    widths = np.maximum(ranges.sample_to - ranges.sample_from, 1e-9)  # the bounds may be equal

    def losses_at(points: Points, share: float) -> Losses:
        at_once = objective.lanes_per_chunk * cores()
        return effort.watch.as_far_as_time_allows(objective.values, points, at_once, share)

    def best_of(points: Points, losses: Losses) -> Points:
        return points[_local_minima_first(points / widths, losses)[:count]]

    points = ranges.sampled(halton.random(_SAMPLES_PER_START * count))
    # A chunk waits for its slowest lane, and runs with like parameters take about as long.
    points = points[np.argsort(points.sum(axis=1))]
    losses = losses_at(points, _WIDE_SAMPLE_SHARE)

    spacing = widths / len(points) ** (1 / dimension)  # that of a grid with as many points
    centres = np.repeat(best_of(points, losses), SAMPLES_NEAR_EACH_START, axis=0)
    nearby = ranges.clip(centres + spacing * (2 * halton.random(len(centres)) - 1))
    nearby_losses = losses_at(nearby, _NEAR_SAMPLE_SHARE)
    return best_of(np.vstack([points, nearby]), np.concatenate([losses, nearby_losses]))


def _local_minima_first(points: Points, losses: Losses) -> np.ndarray:
    """Return indices by rising loss, with the points that beat all their neighbours ahead.

    By their losses alone, the best points would all lie in one basin.
    """
    from scipy.spatial import KDTree

    # The count covers the point itself, one neighbour on each side along each axis, and two more.
    num_neighbours = min(len(points), 2 * points.shape[1] + 3)
    _, neighbours = KDTree(points).query(points, num_neighbours)
    is_local_minimum = np.isfinite(losses) & (losses <= losses[neighbours].min(axis=1))
    return np.lexsort([losses, ~is_local_minimum])


def quasi_newton(objective: MetaObjective, points: Points, ranges: Ranges) -> Descent:
    """Yield the starts and then the steps of BFGS in a trust region, until all have converged.

    The radius adapts, so there is no learning rate to choose.
    """
    losses, grads = objective.values_and_grads(points)
    radii = np.full(len(points), _FIRST_RADIUS)
    # With these multiples of the identity, the first steps just reach the radius.
    curvatures = np.linalg.norm(grads, axis=1) / radii + 1e-12
    hessians = np.eye(points.shape[1]) * curvatures[:, None, None]
    yield Iterates(points, losses)

    while True:
        steps = _newton_steps(hessians, grads, _free_coordinates(points, grads, ranges))
        shortening = radii / np.maximum(np.linalg.norm(steps, axis=1), radii)
        trials = ranges.clip(points + steps * shortening[:, None])
        steps = trials - points
        predicted_gains = -np.sum(grads * steps, axis=1)
        if np.all(predicted_gains < _NEGLIGIBLE_GAIN):
            return

        trial_losses, trial_grads = objective.values_and_grads(trials)
        accepted = trial_losses < losses
        for start in np.flatnonzero(accepted):
            grad_change = trial_grads[start] - grads[start]
            hessians[start] = _bfgs_update(hessians[start], steps[start], grad_change)

        lengths = np.linalg.norm(steps, axis=1)
        radii = np.where(accepted, np.maximum(radii, 2 * lengths), lengths / 3)
        radii = np.clip(radii, _SMALLEST_RADIUS, _LARGEST_RADIUS)
        points = _by_start(accepted, trials, points)
        grads = _by_start(accepted, trial_grads, grads)
        losses = np.minimum(losses, trial_losses)
        yield Iterates(points, losses)


def _free_coordinates(points: Points, grads: Points, ranges: Ranges) -> Bool[np.ndarray, "k d"]:
    """Return which coordinates may move: all but those that descent presses against a limit."""
    at_lower = (points <= ranges.lower) & (grads > 0)
    at_upper = (points >= ranges.upper) & (grads < 0)
    return ~(at_lower | at_upper)


def _newton_steps(
    hessians: Float[np.ndarray, "k d d"], grads: Points, free: Bool[np.ndarray, "k d"]
) -> Points:
    """Return Newton's step for each start, within its free coordinates."""
    both_free = free[:, None] & free[..., None]
    reduced = np.where(both_free, hessians, np.eye(grads.shape[1]))
    inverses = np.linalg.pinv(reduced, hermitian=True)
    return -(inverses @ (grads * free)[..., None])[..., 0]


def _bfgs_update(hessian: np.ndarray, s: Coordinates, y: Coordinates) -> np.ndarray:
    """Return the estimate B of the Hessian after a step s that changed the gradient by y."""
    bs = hessian @ s
    curvature = s @ bs
    if curvature <= 0:
        return hessian
    # Powell's damping moves y towards Bs until s·y = 0.2 s·Bs. That keeps B positive definite
    # where the loss is concave.
    if s @ y < 0.2 * s @ bs:
        y = bs + 0.8 * curvature / (curvature - s @ y) * (y - bs)
    return hessian - np.outer(bs, bs) / curvature + np.outer(y, y) / (s @ y)


def with_optax(optimizer: Any, objective: MetaObjective, points: Points, ranges: Ranges) -> Descent:
    """Yield the starts and then the steps of an optax optimiser, with a state for each start."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def value_fn(point: Vector) -> Scalar:
        return objective.traceable_value(jnp.clip(point, ranges.lower, ranges.upper))

    def update_one(start: tuple) -> tuple[Vector, Tree]:
        grad, state, point, loss = start
        # An optimiser with a line search needs these keywords, and any other ignores them.
        return optimizer.update(grad, state, point, value=loss, grad=grad, value_fn=value_fn)

    @jax.jit
    def update_all(*by_start: Tree) -> tuple[Any, Tree]:
        return jax.lax.map(update_one, by_start)

    states = jax.vmap(optimizer.init)(jnp.asarray(points))
    last_finite = points
    while True:
        losses, grads = objective.values_and_grads(points)
        yield Iterates(points, losses)

        steps, next_states = update_all(grads, states, points, losses)
        finite = np.isfinite(losses) & np.isfinite(steps).all(axis=1)
        states = _by_start(finite, next_states, states)
        last_finite = _by_start(finite, points, last_finite)
        # A start whose run has failed goes halfway back to its last finite point, and carries on.
        halfway_back = (points + last_finite) / 2
        points = ranges.clip(_by_start(finite, points + np.asarray(steps), halfway_back))


def _by_start(condition: np.ndarray, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees, whose leaves have a leading axis of starts, for each start."""

    def choose(true_leaf: Any, false_leaf: Any) -> Any:
        xp = np if isinstance(true_leaf, np.ndarray) else jnp
        return xp.where(condition.reshape(-1, *[1] * (true_leaf.ndim - 1)), true_leaf, false_leaf)

    return jax.tree.map(choose, if_true, if_false)
