"""A family of instances with its curvature and its minima, by which runs are judged.

The minima come from the kind of method that is about to be learned: secant steps in the metric of
the mean Hessian. They run in rounds, until F has stopped falling. So if F has no minimum, as on
separable data, F* is its infimum to rounding error.
"""

import dataclasses
import itertools
from collections.abc import Iterator

import jax
import numpy as np

from vmdin_jax._compare.competitors import Competitor, feasible_start
from vmdin_jax._equation.dynamics import VMDIN
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._methods.classics.proximal import FISTA
from vmdin_jax._methods.hessian_free import HessianFree, Metric, require_plain
from vmdin_jax._sweep.request import Request
from vmdin_jax._sweep.trajectory import Trajectory
from vmdin_jax._tune.curvature import MeanHessian, Sample, curvature_downhill, largest_curvature
from vmdin_jax._tune.effort import Effort
from vmdin_jax._tune.endings import Ending
from vmdin_jax._tune.losses import Curves
from vmdin_jax._tune.task import TuningTask

_SAMPLE_SIZE = 32  # instances, of which the mean Hessian is taken
_FEW = 4  # instances, which serve for a first estimate of it, and for L
# A diagonal scaling is considered only if the Hessian's diagonal entries span at least this ratio,
# as they do when the variables are in different units.
_UNEVEN_RATIO = 10
# The Hessian is taken where the gradient has fallen by this factor. Further on, the curvature of an
# f without a minimum fades away, and says little of what a run meets.
_NEAR_MINIMUM = 1e-4

_GROUP_SIZE = 16  # instances that are solved in one sweep, so that all sweeps share a compilation
_STEPS_IN_A_ROUND = 60
_QUIET_STEPS = 15  # an instance is solved if F has not fallen in so many
_MOST_ROUNDS = 20
_SHIFTS = 1e-3, 1e-6, 1e-2, 1e-9  # times the largest eigenvalue; the rounds try them in turn
_MEMORY = 20
_MEMORY_WITH_PROX = 10  # a step then costs the cube of it

# These are shares of the time limit.
_HESSIAN_SHARE = 0.06  # for each mean Hessian
_TRAINING_SHARE = 0.14  # for the first round on the training instances
_SCORED_SHARE = 0.06  # and on those held out
_SOLVED_BY = 0.38  # since the call began, after which there are no more rounds


def usual_memory(prox: object) -> int:
    """Return how many secant pairs a method with that prox, or with None, should keep."""
    return _MEMORY if prox is None else _MEMORY_WITH_PROX


class SolvedFamily:
    """The instances of a call, after solving those that are used for training or held out.

    Under a time limit, it uses as many of each kind as it has time to solve.

    Attributes:
        request: the user's, with x0 in the domain of g.
        runs: the same, ready to be swept.
        task: the user's, with the minima and the instances in use.
        training, scored: the indices in use. The first are shuffled, so that any few stand for
            all. Without any instances held out, those are the scored ones too.
        minima: F* of each instance, or NaN for one that is not used.
        doubts: how far F was still falling at the end of each solve, which is 0 if it had stopped.
        at_start, near_minimum: a few training instances, with their x0 and with later points.
        hessian: the mean Hessian at those later points.
        has_scale_by_entry: whether the prox, if there is one, allows a diagonal metric.
    """

    def __init__(self, given: Request, task: TuningTask, effort: Effort):
        grid = task.grid
        require_plain(given.f, given.dynamics, "The gap")
        self.request = given._replace(x0=feasible_start(Competitor(given, grid)))
        self.runs = Competitor(self.request, grid).saving("values")
        self.minima = np.full(grid.instances, np.nan)
        self.doubts = np.zeros(grid.instances)
        self._rounding = np.zeros(grid.instances)  # the error of each F*
        self.watch = effort.watch
        self._group_size = min(_GROUP_SIZE, len(task.training))

        self.watch.announce("finding the curvature")
        training = effort.rng.permutation(task.training)
        self._begin(task, training[:_SAMPLE_SIZE])
        self.hessian = self._mean_hessian(self.at_start.first(_FEW), effort)
        self.near_minimum = self._approach_minima()
        self.hessian = self._mean_hessian(self.near_minimum, effort)

        self.watch.announce("finding the minima")
        self.training, self.scored = self._solve(training, task.held_out)
        held_out = self.scored if len(task.held_out) else task.held_out
        self.task = task._replace(training=self.training, held_out=held_out, lowest=self._lowest())

    def lipschitz(self, metric: Metric | None = None) -> float:
        """Return the largest curvature at some starts and minimisers, or 1 if it is 0."""
        samples = self.at_start.first(_FEW), self.near_minimum.first(_FEW)
        return max(largest_curvature(sample, metric) for sample in samples) or 1.0

    @property
    def uneven_diagonal(self) -> np.ndarray | None:
        """The Hessian's diagonal, or None if that is even, or the prox allows no such metric."""
        is_useful = self.has_scale_by_entry and self.hessian.diagonal.min() <= 1 / _UNEVEN_RATIO
        return self.hessian.diagonal if is_useful else None

    def metric(self, diagonal: np.ndarray | None) -> Metric:
        """Return the mean Hessian in that scaling, shifted by its largest eigenvalue.

        Callers lower that shift by a factor of their choice. All these metrics have arrays of the
        same shapes, so that their runs share a compilation.
        """
        if diagonal is None and self.has_scale_by_entry:
            diagonal = np.ones(self.at_start.layout.vector.size)
        metric = Metric(self.hessian.eigenpairs(diagonal), diagonal=diagonal)
        largest = 0.0 if metric.values is None else float(metric.values[0])
        return metric._with(shift=largest or curvature_downhill(self.at_start.first(_FEW), metric))

    def warn_of_doubts(self, scored: Curves) -> None:
        """Warn if a doubt about F* could change the last gap of a run on a scored instance."""
        doubts = self.doubts[self.scored]
        last_gaps = scored.gaps[:, -1] * scored.first_gap
        if count := np.count_nonzero((doubts > 0) & (100 * doubts > last_gaps)):
            checks.warn(
                f"The minimum F* is in doubt on {count} of {len(doubts)} scored instances: F was "
                "still falling when the solve for it ended, so their true gaps are larger.",
                UserWarning,
            )

    def _begin(self, task: TuningTask, sampled: np.ndarray) -> None:
        """Put each instance at its x0, and find out what kind of metric the prox allows."""
        grid = self.runs.grid
        first = grid.first(self.request)
        # Only f is wanted, but tracing a request takes a method.
        with_any_method = self.request._replace(dynamics=None, method=FISTA(1.0, 0))
        program = task.program(with_any_method)._replace(method=None)
        self._points = _starts(self.runs)
        self.at_start = Sample(program, grid, sampled, self._points_of(sampled))

        try:  # the method refuses a diagonal metric if its prox couples the variables
            method = HessianFree(1.0, 1, first.method.prox, metric=1.0)
            method.traced(self.at_start.layout, first.args, False)
            self.has_scale_by_entry = True
        except ValueError:
            self.has_scale_by_entry = False

    def _mean_hessian(self, sample: Sample, effort: Effort) -> MeanHessian:
        return MeanHessian(sample, effort.rng, self.watch, _HESSIAN_SHARE)

    def _approach_minima(self) -> Sample:
        """Take the sampled instances most of the way to their minima, and return them there."""
        sampled = self.at_start.instances
        metric = self.metric(self.uneven_diagonal)
        # A run with an infinite tolerance takes no step, and only measures the start.
        slopes = self._round(sampled[: self._group_size], metric, _SHIFTS[0], np.inf).grad_norm
        self._first_slope = float(np.min(slopes, where=slopes > 0, initial=np.inf))

        count = 0
        for group in self._groups(sampled, until=2 * _HESSIAN_SHARE):
            self._round(group, metric, _SHIFTS[0], _NEAR_MINIMUM * self._first_slope)
            count += len(group)
        return self.at_start._replace(points=self._points_of(sampled)).first(count)

    def _solve(self, training: np.ndarray, held_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find the minima, and return the instances of each kind for which there was time."""
        metric = self.metric(self.uneven_diagonal)
        eps = np.finfo(self.at_start.layout.dtype).eps
        gtol = float(eps**0.75 * self._first_slope)
        first_values = np.zeros_like(self.minima)

        def advance(instances: np.ndarray, shift: float, until: float) -> np.ndarray:
            """Take a round on the instances for which there is time, and return those."""
            begun = []
            for group in self._groups(instances, until):
                paths = self._round(group, metric, max(shift, eps**0.6), gtol)
                values = np.asarray(paths.values, float)
                is_new = np.isnan(self.minima[group])
                first_values[group] = np.where(is_new, values[:, 0], first_values[group])
                self.minima[group] = paths.value
                self._rounding[group] = 4 * eps * (abs(first_values[group]) + abs(paths.value))
                # The values of a run that has reached `gtol` end in NaN, which leaves no doubt.
                last_fall = values[:, -1 - _QUIET_STEPS] - values[:, -1]
                self.doubts[group] = np.where(last_fall > self._rounding[group], last_fall, 0)
                begun.append(group)
            return np.concatenate(begun)

        # The instances will later be run a few times over, so long runs leave time for fewer.
        shrinkage = min(1, _STEPS_IN_A_ROUND / max(self.request.method.intervals, 1))
        training = advance(training, _SHIFTS[0], self.watch.share + shrinkage * _TRAINING_SHARE)
        scored = training
        if len(held_out):
            scored = advance(held_out, _SHIFTS[0], self.watch.share + shrinkage * _SCORED_SHARE)
        for shift in itertools.islice(itertools.cycle(_SHIFTS), 1, _MOST_ROUNDS):
            if not self.doubts.any() or self.watch.is_past(_SOLVED_BY):
                break
            advance(np.flatnonzero(self.doubts), shift, _SOLVED_BY)
        return training, np.sort(scored)

    def _lowest(self) -> Ending:
        """Return where the solve for each instance has ended."""
        moves = jax.tree.map(np.subtract, self._points, _starts(self.runs))
        flat = np.hstack([leaf.reshape(len(self.minima), -1) for leaf in jax.tree.leaves(moves)])
        distances = np.linalg.norm(flat.astype(float), axis=1)
        return Ending(self.minima, self._rounding, slope=0 * distances, distance=distances)

    def _points_of(self, instances: np.ndarray) -> list[Tree]:
        return [jax.tree.map(lambda leaf, i=i: leaf[i].copy(), self._points) for i in instances]

    def _groups(self, instances: np.ndarray, until: float) -> Iterator[np.ndarray]:
        """Yield the instances in groups: the first, and others until that share of the time."""
        for first in range(0, len(instances), self._group_size):
            yield instances[first : first + self._group_size]
            if self.watch.is_past(until):
                return

    def _round(self, group: np.ndarray, metric: Metric, shift: float, gtol: float) -> Trajectory:
        """Move the points of these instances on by secant steps, and return the runs."""
        given = self.request.method
        if metric.values is not None:
            # The least eigenvalue that was kept stands for any that were not.
            metric = metric._with(shift=shift * metric.shift + float(metric.values[-1]))
        method = HessianFree(
            1.0,
            _STEPS_IN_A_ROUND,
            given.prox,
            g=given.g,
            gtol=min(gtol, float(np.finfo(self.at_start.layout.dtype).max)),
            metric=metric,
            memory=usual_memory(given.prox),
        )
        padded = np.resize(group, self._group_size)
        runs = _without_velocity(self.runs).with_method(VMDIN(0.0, 1.0, 0.0), method).on(padded)
        runs = runs.with_each_instance(x0=jax.tree.map(lambda leaf: leaf[padded], self._points))
        paths = jax.tree.map(lambda array: array[: len(group)], runs.run_bare())
        is_spoiled = ~np.isfinite(paths.values[:, 0] + paths.grad_norm) & (
            paths.stats["steps"] == 0
        )
        if is_spoiled.any():
            raise ValueError(
                f"f or its gradient is not finite at x0 on instance {group[is_spoiled][0]}, so "
                "that has no gap. Check its data for NaN, start elsewhere, or leave it out."
            )
        for points, ends in zip(*map(jax.tree.leaves, (self._points, paths.x)), strict=True):
            points[group] = ends
        return paths


def _starts(runs: Competitor) -> Tree:
    """Return a copy of x0, with an axis of instances."""
    x0 = jax.device_get(runs.request.x0)
    if "x0" in runs.grid.batch:
        return jax.tree.map(np.array, x0)
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], runs.grid.instances, 0), x0)


def _without_velocity(runs: Competitor) -> Competitor:
    """Return the runs without the user's v0, which is not meant for the solves for F*."""
    batch = tuple(name for name in runs.grid.batch if name != "v0")
    return Competitor(runs.request._replace(v0=None), dataclasses.replace(runs.grid, batch=batch))
