"""Running a finished method on a family, as the user will, and setting it beside FISTA."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from vmdin_jax._compare.competitors import Competitor
from vmdin_jax._compare.gaps import Gaps
from vmdin_jax._methods.classics.proximal import FISTA
from vmdin_jax._sweep.ranking import GridIndex, least
from vmdin_jax._sweep.request import Request
from vmdin_jax._tune.family import SolvedFamily
from vmdin_jax._tune.losses import Curves
from vmdin_jax._tune.result import OURS, Tuned

# FISTA's step sizes, times 1/L. The best is often well beyond 1/L.
_FISTA_STEP_SIZES = 2 ** np.arange(-1, 6.1, 0.25)
_MOST_INSTANCES_FOR_FISTA = 128  # on which that grid runs
_INSTANCES_AT_ONCE = 8
_FISTA_SHARE = 0.05  # of the time limit
_SECONDS_TO_COMPILE = 1.5
_LANES_PER_CHUNK = 8  # so that few instances leave no core idle
# Without a tolerance, a run has got to its end once it has this share of the digits that F has.
_SHARE_OF_DIGITS = 0.9


class JudgedRuns(NamedTuple):
    """How one method did on each of some instances. Lower is better."""

    losses: Float[np.ndarray, " instances"]
    # Runs that get to `gtol` or to rounding error tie in their gaps, so they are ranked by the log
    # of their steps. With any other loss, this is the loss again.
    scores: Float[np.ndarray, " instances"]
    has_ties: bool  # whether any run got that far
    curves: Curves | None  # if the loss is the gap

    def beat(self, other: "JudgedRuns", unseen: slice) -> bool:
        """Return whether these runs are better on all instances, and no worse on the `unseen`."""
        ours, theirs = self.losses, other.losses
        if self.has_ties or other.has_ties:
            ours, theirs = self.scores, other.scores
        return ours.mean() < theirs.mean() and ours[unseen].mean() <= theirs[unseen].mean()


def judged_runs(
    family: SolvedFamily, given: Request, instances: np.ndarray, loss: Any
) -> JudgedRuns:
    """Run the request as it is on those instances."""
    task = family.task._replace(loss=loss, parameters=(), bounds=None, minibatches=True)
    objective = task.meta_objective(given).on(instances)
    at_the_only_point = objective.of_each_run(np.zeros((1, 0)), _LANES_PER_CHUNK)
    runs = jax.tree.map(lambda by_point: by_point[:, 0], at_the_only_point)
    losses = runs.loss.astype(float)
    if runs.curves is None:
        return JudgedRuns(losses, scores=losses, has_ties=False, curves=None)
    scores = np.where(losses < np.inf, _log_steps(runs.curves, given.method.gtol), np.inf)
    # An instance that the start already solves ties in every way, and so does not count.
    has_ties = np.any((scores > 0) & (scores <= np.log(given.method.intervals or 1)))
    return JudgedRuns(losses, scores, bool(has_ties), runs.curves)


def curves_of(family: SolvedFamily, given: Request, instances: np.ndarray) -> Curves:
    curves = judged_runs(family, given, instances, "gap").curves
    assert curves is not None
    return curves


def _log_steps(curves: Curves, gtol: Any) -> np.ndarray:
    """Return the logarithm of the steps that each run needs to get to its end."""
    if gtol:
        return np.log(_steps_to(gtol, curves.grad_norms))
    return np.log(_steps_to(curves.resolution.astype(float) ** _SHARE_OF_DIGITS, curves.gaps))


def _steps_to(goal: Any, curves: np.ndarray) -> np.ndarray:
    """Return the step, with its fraction, at which each curve falls to the goal.

    A curve that ends above it is carried on at the mean rate at which its logarithm has fallen.
    """
    with np.errstate(all="ignore"):  # a curve may start at its goal, or not fall at all
        heights = np.log(np.maximum(curves.astype(float), 1e-300)) - np.log(goal)[..., None]
        has_arrived = np.any(heights <= 0, axis=1)
        num_steps = heights.shape[1] - 1
        step = np.maximum(np.argmax(heights <= 0, axis=1), 1)
        before, after = (heights[np.arange(len(heights)), k] for k in (step - 1, step))
        interpolated = step - 1 + before / (before - after)
        share_done = 1 - heights[:, -1] / heights[:, 0]
        extrapolated = num_steps / np.fmax(share_done, 1e-6)
    return np.where(has_arrived, np.where(before > 0, np.fmax(interpolated, 1), 1), extrapolated)


class TunedFista:
    """Restarted FISTA, with as many steps as the method and the step size that trained best."""

    def __init__(self, family: SolvedFamily):
        self._family = family
        method = family.request.method
        step_sizes = _FISTA_STEP_SIZES / family.lipschitz()
        fista = FISTA(step_sizes, method.num_steps, method.prox, g=method.g, restart="gradient")
        self._grid = family.runs.with_method(None, fista)
        self._group_size = min(_INSTANCES_AT_ONCE, len(family.training))

        watch = family.watch
        before = watch.elapsed
        gaps: list[np.ndarray] = []
        for of_group in self._by_group(self._grid, family.training[:_MOST_INSTANCES_FOR_FISTA]):
            gaps.extend(of_group)
            if watch.elapsed - before > _FISTA_SHARE * watch.limit:
                break
        self._seconds_per_instance = (watch.elapsed - before) / len(gaps)
        [self._best] = _lowest_last_gap(np.array(gaps))
        self.step_size = float(step_sizes[self._best])

    def gaps(self, instances: np.ndarray) -> Float[np.ndarray, "instances num_steps+1"]:
        # To run the whole grid again often takes less time than to compile one of its lanes.
        affordable = min(_SECONDS_TO_COMPILE, _FISTA_SHARE * self._family.watch.limit)
        if len(instances) * self._seconds_per_instance < affordable:
            return np.concatenate(list(self._by_group(self._grid, instances)))[:, self._best]
        return np.concatenate(list(self._by_group(self._grid.at((self._best,)), instances)))

    def _by_group(self, runs: Competitor, instances: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the gaps of the runs, for groups of instances that share a compilation."""
        for first in range(0, len(instances), self._group_size):
            group = instances[first : first + self._group_size]
            padded = np.resize(group, self._group_size)
            paths = runs.on(padded).run()
            yield Gaps.of_sweep(paths, self._family.minima[padded]).floored[: len(group)]


def _lowest_last_gap(gaps: np.ndarray) -> GridIndex:
    """Return the best setting for a given number of steps: the lowest last gap, in geometric mean.

    Several settings may end at rounding error. So last gaps within about a tenth count as tied,
    and the tie goes to the curve that is lowest on average, which got there first.
    """
    log_curves = np.log(gaps).mean(axis=0)
    return least(log_curves[..., -1].round(1), log_curves.mean(axis=-1))


def with_scores(
    tuned: Tuned, family: SolvedFamily, ours: Curves, peers: dict[str, np.ndarray]
) -> Tuned:
    """Return the result with its gaps on the scored instances, beside those of its peers."""
    return dataclasses.replace(
        tuned,
        gaps={OURS: ours.gaps, **peers},
        instances=family.scored,
        stats=ours.stats,
        resolution=ours.resolution,
    )
