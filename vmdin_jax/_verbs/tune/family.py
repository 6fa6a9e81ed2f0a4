"""The instances of a call, with what it takes to judge runs on them by their gaps."""

import dataclasses

import jax
import numpy as np

from vmdin_jax._methods.classics.proximal import FISTA
from vmdin_jax._methods.hessian_free import require_plain
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Tree
from vmdin_jax._verbs.compare.competitors import Competitor, on_one_problem
from vmdin_jax._verbs.compare.gaps import held
from vmdin_jax._verbs.compare.reference import minima
from vmdin_jax._verbs.request import Request, traced
from vmdin_jax._verbs.sweep.chunks import Grid
from vmdin_jax._verbs.trajectory import Trajectory
from vmdin_jax._verbs.tune.curvature import Sample, largest_curvature
from vmdin_jax._verbs.tune.losses import relative_gaps
from vmdin_jax._verbs.tune.minibatches import MINIBATCH, spread
from vmdin_jax._verbs.tuned import OURS, PEER

_PEER_STEPS = 2 ** np.arange(-1, 6.1, 0.25)  # times 1/L; the best is often well beyond it


class Problems:
    """It solves the `training` instances and those `held_out`."""

    def __init__(self, r: Request, grid: Grid, training: np.ndarray, held_out: np.ndarray):
        require_plain(r.f, r.dynamics, "The gap")
        self.r, self.grid = on_one_problem({OURS: Competitor(r, grid)})[OURS]
        self.training, self.scored = training, held_out if len(held_out) else training
        used = np.union1d(training, held_out)
        problem = Competitor(self.r._replace(v0=None, save="values"), _without_v0(grid)).on(used)
        found = minima(problem, starts := _starts(problem))
        self.minima = np.full(grid.instances, np.nan)
        self.minima[used] = found.values
        if unsettled := np.count_nonzero(~found.settled):
            checks.warn(
                f"The minimum F* is in doubt on {unsettled} of {len(used)} instances: the solve for "
                "it did not converge, and F may have no minimum.",
                UserWarning,
            )

        few = np.searchsorted(used, spread(training, MINIBATCH))
        r, grid = problem.on(few)
        r = traced(r._replace(dynamics=None, method=FISTA(1.0, 0)), grid.first(r))
        self.at_start, self.at_minimum = (
            Sample(r._replace(method=None), grid, jax.tree.map(lambda leaf: leaf[few], points))
            for points in (starts, found.x)
        )

    def lipschitz(self, metric: object = None) -> float:
        """The largest curvature at the starts and the minimisers of a few instances, or else 1."""
        ends = self.at_start, self.at_minimum
        return max(largest_curvature(sample, metric) for sample in ends) or 1.0  # type: ignore[arg-type]

    def run(self, dynamics: object, method: object, instances: np.ndarray) -> Trajectory:
        r = self.r._replace(dynamics=dynamics, method=method, save="values")
        shape = np.shape(getattr(method, "step_size", 0)) if isinstance(method, FISTA) else ()
        return (
            Competitor(r, dataclasses.replace(self.grid, schedule_shape=shape)).on(instances).run()
        )

    def gaps(self, paths: Trajectory, instances: np.ndarray) -> np.ndarray:
        """At each step. A run that failed has inf from there on."""
        least = self.minima[instances].reshape(-1, *[1] * len(paths.shape))
        with np.errstate(all="ignore"):
            gaps = relative_gaps(held(paths.values, paths), least, np.finfo(paths.values.dtype).eps)
        return np.where(
            np.isnan(gaps) | ~paths.ok[..., None] & np.isnan(paths.values), np.inf, gaps
        )

    def report(self, r: Request) -> dict:
        """The fields of `Tuned` that set this run beside FISTA at its best."""
        own, few = r.method, spread(self.training, MINIBATCH)

        def fista(step_size: object) -> FISTA:
            return FISTA(step_size, own.num_steps, own.prox, g=own.g, restart="gradient")

        sizes = _PEER_STEPS / self.lipschitz()
        logs = np.log(self.gaps(self.run(None, fista(sizes), few), few)).mean(axis=0)
        best = np.lexsort([logs.mean(axis=1), logs[:, -1].round(1)])[0]
        runs = {
            OURS: self.run(r.dynamics, own, self.scored),
            PEER: self.run(None, fista(sizes[best]), self.scored),
        }
        gaps = {name: self.gaps(paths, self.scored) for name, paths in runs.items()}
        return {"gaps": gaps, "instances": self.scored, "stats": runs[OURS].stats}


def _without_v0(grid: Grid) -> Grid:
    return dataclasses.replace(grid, batch=tuple(name for name in grid.batch if name != "v0"))


def _starts(problem: Competitor) -> Tree:
    """x0, with an axis of instances."""
    count, x0 = problem.grid.instances, jax.device_get(problem.r.x0)
    if "x0" in problem.grid.batch:
        return x0
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), x0)
