"""The search of `tune`: its starts, its descent, and the record of both."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from vmdin_jax._jax.hardware import require
from vmdin_jax._jax.workers import Background
from vmdin_jax._sweep.request import Request
from vmdin_jax._tune.coordinates import Coordinates, Ranges
from vmdin_jax._tune.descent import (
    SAMPLES_NEAR_EACH_START,
    Descent,
    Iterates,
    quasi_newton,
    sampled_starts,
    with_optax,
)
from vmdin_jax._tune.effort import STARTS, Budget, Effort
from vmdin_jax._tune.meta_objective import Losses, MetaObjective
from vmdin_jax._tune.minibatches import minibatch_descent, sampled_start

# Each start is assumed to gain `_LOOK_AHEAD` times what it gained in its last `_RECENT_STEPS`. The
# search has stagnated if none would then beat the best by `_NEGLIGIBLE_SHARE` of the gain so far.
_RECENT_STEPS = 4  # enough for a trust region to recover from rejected steps
_LOOK_AHEAD = 2
_NEGLIGIBLE_SHARE = 2e-4


class Findings(NamedTuple):
    """The record of a search. On minibatches there is one start, and only some steps are scored."""

    given: Coordinates
    better: Coordinates | None  # the best point, or None if the given one is to be kept
    points: Float[np.ndarray, "scored starts d"]
    losses: Float[np.ndarray, "scored starts"]
    history: Float[np.ndarray, " scored+1"]  # the best loss so far, beginning with the given one
    interrupted: bool


def search(objective: MetaObjective, given: Request, effort: Effort, num_scored: int) -> Findings:
    """Minimise the meta-objective from the given setting and from sampled ones, until Ctrl-C.

    It leaves enough time to run the result on `num_scored` further instances.
    """
    ranges = objective.space.ranges(given)
    effort = effort.fitted_to(objective)
    is_costly = effort.seconds is not None and effort.affordable_starts(objective) < STARTS
    if effort.stops_early or is_costly:
        # A chunk with too few points is padded with repeats, which waste costly runs. So no chunk
        # is wider than the smaller of the two samples that `sampled_starts` takes.
        lanes = min(objective.lanes_per_chunk, SAMPLES_NEAR_EACH_START * effort.starts)
        objective = objective._replace(lanes_per_chunk=lanes)
    if objective.many_starts:
        _require_memory(effort, num_coordinates=len(ranges.given))

    record: list[Iterates] = []
    interrupted = False
    watch = effort.watch
    with Background() as background:
        watch.announce("compiling")
        if objective.many_starts:  # they take a while to sample, so the gradient compiles meanwhile
            like_starts = np.tile(ranges.given, (effort.starts, 1))
            background.start("gradient", lambda: objective.compile_grads(like_starts))
        before = watch.elapsed
        initial_loss = objective.values(ranges.given[None])[0]
        reserve = (watch.elapsed - before) * (1 + num_scored / len(objective.instances))
        if objective.endings is not None:
            objective.endings.set_ceiling(objective.instances, ranges.given)

        watch.announce("sampling")
        try:
            if objective.many_starts:
                descent = _from_many_starts(objective, ranges, effort, reserve, background)
            else:
                descent = _from_the_best_start(objective, ranges, effort, reserve)
            for iterates in descent:
                record.append(iterates)
                losses = [step.losses for step in record]
                watch.announce("descending")
                watch.bar.set_postfix(loss=np.min(losses), refresh=False)
                if effort.stops_early and has_stagnated(losses, initial_loss):
                    break
        except KeyboardInterrupt:
            interrupted = True

    if not record:  # interrupted while sampling
        record.append(Iterates(ranges.given[None], initial_loss[None]))
    return _findings(record, objective, ranges.given, initial_loss, interrupted)


def _require_memory(effort: Effort, num_coordinates: int) -> None:
    """Refuse a search from many starts whose own arrays would not fit."""
    # For each start: its sampled points, a few copies of its BFGS matrix, and its trail.
    vectors_per_start = 400 + 4 * num_coordinates + 3 * (effort.steps or 0)
    num_bytes = 8 * effort.starts * num_coordinates * vectors_per_start
    require(num_bytes, f"A search from {effort.starts:,} starts", "Lower starts or steps.")


def _from_many_starts(
    objective: MetaObjective, ranges: Ranges, effort: Effort, reserve: float, background: Background
) -> Descent:
    """Descend side by side from the given point and the best sampled ones, within the budget."""
    starts = ranges.start()[None]
    if effort.starts > 1:
        sampled = sampled_starts(objective, ranges, effort)
        starts = np.vstack([starts, sampled[:-1]])  # the given point takes the place of the worst
    background.wait_for("gradient")

    if effort.optimizer is None:
        descent = quasi_newton(objective, starts, ranges)
    else:
        descent = with_optax(effort.optimizer, objective, starts, ranges)
    before = effort.watch.elapsed
    yield next(descent)  # the starts themselves, which cost no step
    # A step takes as long as that did, and the first must not overrun the limit by much.
    budget = Budget(effort.steps, effort.watch, reserve + (effort.watch.elapsed - before) / 2)
    while budget.spent < 1:
        iterates = next(descent, None)
        if iterates is None:  # every start has converged
            return
        yield iterates
        budget.step()


def _from_the_best_start(
    objective: MetaObjective, ranges: Ranges, effort: Effort, reserve: float
) -> Descent:
    """Descend on minibatches from one point: the given one, unless a sampled one is better."""
    start = sampled_start(objective, ranges, effort) if effort.starts > 1 else ranges.start()

    def loss_at(point: Coordinates) -> float:
        return objective.values(point[None])[0]

    yield Iterates(start[None], np.array([loss_at(start)]))
    budget = Budget(effort.steps, effort.watch, reserve)
    yield from minibatch_descent(objective, start, ranges, effort, budget, loss_at)


def has_stagnated(losses: list[Losses], initial_loss: float) -> bool:
    """Return whether no start would gain much over the best, if it went on at its recent pace."""
    if len(losses) <= _RECENT_STEPS:
        return False
    with np.errstate(invalid="ignore"):  # a start whose runs have all failed has no pace
        recent_gains = losses[-1 - _RECENT_STEPS] - losses[-1]
        prospects = losses[-1] - _LOOK_AHEAD * recent_gains
    best = losses[-1].min()
    gain_so_far = initial_loss - best if np.isfinite(initial_loss) else 0
    return not np.any(prospects < best - _NEGLIGIBLE_SHARE * gain_so_far)


def _findings(
    record: list[Iterates],
    objective: MetaObjective,
    given: Coordinates,
    initial_loss: float,
    interrupted: bool,
) -> Findings:
    points = np.array([step.points for step in record])
    losses = np.array([step.losses for step in record])
    all_points = points.reshape(-1, len(given))
    may_win = np.ones(len(all_points), bool)
    if endings := objective.endings:
        # A later run may have shown that an earlier one did not end at the lowest F.
        losses = endings.mean_losses(objective.instances, all_points).reshape(losses.shape)
        [initial_loss] = endings.mean_losses(objective.instances, given[None])
        may_win = endings.may_win(objective.instances, all_points)
    all_losses = np.where(may_win, losses.ravel(), np.inf)

    if objective.many_starts:
        best = all_points[all_losses.argmin()]
        is_better = all_losses.min() < initial_loss
    else:
        # Gaps tie at rounding error, while the surrogate still falls: a later point gets there in
        # fewer steps. So the latest of equal losses wins, also over the given point.
        best = all_points[::-1][all_losses[::-1].argmin()]
        is_better = all_losses.min() <= initial_loss and all_losses.min() < np.inf
    best_by_step = all_losses.reshape(losses.shape).min(axis=1)
    return Findings(
        given=given,
        better=best if is_better else None,
        points=points,
        losses=losses,
        history=np.minimum.accumulate([initial_loss, *best_by_step]),
        interrupted=interrupted,
    )
