"""The descent for many parameters or many instances: Adam, on a few instances at a time."""

import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np

from vmdin_jax._jax.tracing import Program
from vmdin_jax._tune.coordinates import Coordinates, Ranges
from vmdin_jax._tune.descent import Descent, Iterates
from vmdin_jax._tune.effort import Budget, Effort
from vmdin_jax._tune.losses import GapLoss
from vmdin_jax._tune.meta_objective import MetaObjective, Points, RunLosses
from vmdin_jax._tune.stopwatch import Stopwatch

MINIBATCH = 32  # instances
_SAMPLES_PER_START = 16
_INSTANCES_FOR_STARTS = 16  # on which each candidate for the start is tried
_POINTS_AT_ONCE = 8  # of those candidates, between two looks at the time
_LEARNING_RATE = 0.025
_NUM_SCORINGS = 20  # how often in a descent the loss is taken on all instances
_SCORING_SHARE = 0.15  # the most of a limited time that goes into that
_START_SHARE = 0.2  # and into one choice of a start

# The horizon is the share of a run that the surrogate loss sees (see `GapLoss.with_horizon`). It
# begins at `_FIRST_HORIZON`, and grows linearly until it is the whole run. It grows by 1 in
# `_GROWTH_SHARE` of the budget, or in `_GROWTH_STEPS` steps of the optimiser if that is faster.
_FIRST_HORIZON = 0.1
_GROWTH_SHARE = 0.6
_GROWTH_STEPS = 360

_LONGEST_GRADIENT = 3  # of one instance, as a multiple of the median length
_LARGEST_WEIGHT = 8  # of an instance that lags behind the others


def evenly_spaced(instances: np.ndarray, most: int) -> np.ndarray:
    """Return at most so many of the instances, from all parts of the list, which may be sorted."""
    count = min(most, len(instances))
    return instances[np.linspace(0, len(instances) - 1, count).astype(int)]


def sampled_start(objective: MetaObjective, ranges: Ranges, effort: Effort) -> Coordinates:
    """Return the best of the given point and a sample, whose size grows with `starts`."""
    from scipy.stats.qmc import Halton  # slow to import

    # There may be hundreds of coordinates, so the sample moves all entries of a parameter alike.
    basis = objective.space.shared_basis(objective.request)
    halton = Halton(basis.shape[1], seed=effort.rng)
    by_parameter = halton.random(_SAMPLES_PER_START * effort.starts - 1)
    candidates = np.vstack([ranges.start(), ranges.sampled(by_parameter @ basis.T)])
    start, _ = best_start(objective, candidates, effort.watch)
    return start


def best_start(
    objective: MetaObjective, candidates: Points, watch: Stopwatch
) -> tuple[Coordinates, float]:
    """Return the candidate with the least surrogate loss on a few instances, and that loss.

    The worst instance counts as much as the mean, so that the start is stable on all of them.
    """
    on_a_few = objective.on(evenly_spaced(objective.instances, _INSTANCES_FOR_STARTS))

    def losses_at(points: Points) -> np.ndarray:
        by_instance = on_a_few.of_each_run(points).surrogate.astype(float)
        # With a finite loss for a failure, a candidate that fails less often still ranks higher.
        by_instance = np.nan_to_num(by_instance, nan=1e30, posinf=1e30)
        return (by_instance.mean(axis=0) + by_instance.max(axis=0)) / 2

    losses = watch.as_far_as_time_allows(losses_at, candidates, _POINTS_AT_ONCE, _START_SHARE)
    return candidates[losses.argmin()], losses.min()


def minibatch_descent(
    objective: MetaObjective,
    point: Coordinates,
    ranges: Ranges,
    effort: Effort,
    budget: Budget,
    loss_at: Callable[[Coordinates], float],
    size: int = MINIBATCH,
) -> Descent:
    """Descend until the budget is spent, and yield the point with its `loss_at`.

    It yields now and then, at the end, and before it passes on Ctrl-C.
    """
    watch = effort.watch

    def scored(point: Coordinates) -> Iterates:
        return Iterates(point[None], np.array([loss_at(point)]))

    steps = _stochastic_steps(objective, point, ranges, effort, budget, size)
    next_scoring = 1 / _NUM_SCORINGS  # as a share of the budget
    is_scored = True  # the caller has the loss of the start
    try:
        while budget.spent < 1:
            point = next(steps)
            budget.step()
            is_scored = budget.spent >= next_scoring
            if is_scored:
                before = watch.elapsed
                yield scored(point)
                share_taken = (watch.elapsed - before) / watch.limit
                next_scoring = budget.spent + max(1 / _NUM_SCORINGS, share_taken / _SCORING_SHARE)
        if not is_scored:
            yield scored(point)
    except KeyboardInterrupt:
        yield scored(point)
        raise


def _stochastic_steps(
    objective: MetaObjective,
    point: Coordinates,
    ranges: Ranges,
    effort: Effort,
    budget: Budget,
    size: int,
) -> Iterator[Coordinates]:
    """Yield the point after each step of the optimiser, for ever."""
    import optax

    optimizer = effort.optimizer
    if optimizer is None:
        optimizer = optax.adam(_LEARNING_RATE, b2=0.99)
    update = jax.jit(optimizer.update)
    # The optimiser sees coefficients in this basis, counted from the present point.
    basis = objective.space.smooth_basis(objective.request)
    origin = np.zeros(basis.shape[1])
    state = optimizer.init(origin)
    is_logarithmic = not isinstance(objective.loss, Program)  # the user's own loss may not be

    last_usable = point
    for step in itertools.count():
        minibatch = _minibatch(objective, size, step, budget, effort.rng)
        # In two chunks, so that two cores can share it.
        runs = minibatch.of_each_run(point[None], size // 2, with_grad=True)
        grad = _robust_mean_gradient(runs, is_logarithmic)
        if grad is None:  # go halfway back to the last point that had a gradient
            point = (point + last_usable) / 2
        else:
            coefficients, state = update(basis.T @ grad, state, origin)
            move = basis @ np.asarray(coefficients)
            if effort.optimizer is None:  # the user's optimiser has its own schedule
                move = _cosine_decay(budget.spent) * move
            last_usable = point
            point = ranges.clip(point + move)
        yield point


def _minibatch(
    objective: MetaObjective, size: int, step: int, budget: Budget, rng: np.random.Generator
) -> MetaObjective:
    """Return the meta-objective for that step: on random instances, and with its horizon."""
    size = min(size, len(objective.instances))
    minibatch = objective.on(rng.choice(objective.instances, size, replace=False))
    if not isinstance(objective.loss, GapLoss):
        return minibatch
    growth = max(budget.spent / _GROWTH_SHARE, step / _GROWTH_STEPS)
    return minibatch._replace(loss=objective.loss.with_horizon(_FIRST_HORIZON + growth))


def _cosine_decay(spent: float) -> float:
    """Return the factor on the learning rate, which falls from 1 to 0.02 over the budget."""
    return 0.51 + 0.49 * np.cos(np.pi * min(spent, 1))


def _robust_mean_gradient(runs: RunLosses, is_logarithmic: bool) -> Coordinates | None:
    """Return a mean of the instances' gradients at one point, or None if none is usable.

    Gradients through a run differ by many orders of magnitude between instances, so the long ones
    are clipped. That alone would give up the hard instances, so those that lag count more.
    """
    losses = runs.surrogate[:, 0].astype(float)
    grads = runs.grad[:, 0].astype(float)
    with np.errstate(all="ignore"):  # a run that diverges overflows
        lengths = np.linalg.norm(grads, axis=1)
    usable = np.isfinite(losses) & np.isfinite(lengths) & (lengths > 0)
    if not usable.any():
        return None
    losses = losses[usable]
    grads = grads[usable]
    lengths = lengths[usable]

    weights = np.ones(len(losses))
    # If the loss is log q, an instance has the weight √(q / median q), and never less than 1.
    if is_logarithmic:
        with np.errstate(all="ignore"):
            weights = np.clip(np.exp((losses - np.median(losses)) / 2), 1, _LARGEST_WEIGHT)
    # Each gradient is divided by the median length, and then clipped to `_LONGEST_GRADIENT`.
    units = np.maximum(np.median(lengths), lengths / _LONGEST_GRADIENT)
    return (weights / units) @ grads / len(grads)
