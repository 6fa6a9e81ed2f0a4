"""The runs of a comparison: checking that they solve one problem, and running them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np

from vmdin_jax._compare.by_instance import (
    parameters_at,
    parameters_on,
    refuse_grid_of_instances,
    with_parameters_by_instance,
)
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.compiling import split
from vmdin_jax._jax.layout import Layout
from vmdin_jax._methods.fixed_step import FixedStep
from vmdin_jax._methods.task import Method
from vmdin_jax._objectives.composite import Penalty, agree, probes, require_values, traced_penalty
from vmdin_jax._objectives.penalties import PENALTIES, Weighted
from vmdin_jax._sweep.grid import Grid, with_grid
from vmdin_jax._sweep.lane_parameters import lane_shape
from vmdin_jax._sweep.ranking import GridIndex
from vmdin_jax._sweep.request import Request, complete, request, traced
from vmdin_jax._sweep.sweep import run_lanes
from vmdin_jax._sweep.trajectory import Trajectory


@runtime_checkable
class TuningResult(Protocol):
    """A `Tuned`, known by its attributes: `_tune` imports this package, and not the reverse."""

    dynamics: Any
    method: Any
    trained_on: tuple[str, ...] | None


class Competitor(NamedTuple):
    """A sweep that is ready to run: a method with its grid of settings, on some instances."""

    request: Request  # not yet traced
    grid: Grid

    def on(self, instances: np.ndarray) -> "Competitor":
        """Return the same runs on the instances with those indices."""
        if not self.grid.batch:
            return self
        grid = dataclasses.replace(self.grid, instances=len(instances))
        chosen = self.grid.instance(self.request, instances)
        return Competitor(parameters_on(chosen, self.grid, instances), grid)

    def at(self, setting: GridIndex) -> "Competitor":
        """Return the runs of one setting of the grid."""
        grid = dataclasses.replace(self.grid, setting_shape=())
        return Competitor(parameters_at(self.request, self.grid, setting), grid)

    def with_method(self, dynamics: Any, method: Any) -> "Competitor":
        """Return runs of another method, or of another grid, on the same instances."""
        changed = self.request._replace(dynamics=dynamics, method=method)
        grid = dataclasses.replace(self.grid, setting_shape=lane_shape(changed))
        return Competitor(changed, grid)

    def with_each_instance(self, **parts: Tree) -> "Competitor":
        """Return the same runs, with these parts of the request given for each instance."""
        batch = tuple(sorted({*self.grid.batch, *parts}))
        grid = dataclasses.replace(self.grid, batch=batch)
        return Competitor(self.request._replace(**parts), grid)

    def saving(self, save: str) -> "Competitor":
        """Return the same runs, with another value of `save`."""
        every = None if save == "last" else 1
        return self._replace(request=self.request._replace(save=save, every=every))

    def run(self) -> Trajectory:
        """Return the sweep in NumPy arrays, with an axis of instances even if there is only one."""
        return complete(self.run_bare(), self.request)

    def run_bare(self) -> Trajectory:
        """Return the same without the user's objects, so that x has only the leaves that move."""
        program = traced(self.request, self.grid.first(self.request))
        paths = jax.device_get(run_lanes(program, self.grid))
        return paths if self.grid.batch else jax.tree.map(lambda array: array[None], paths)


def checked_competitors(
    f: Any, x0: Any, runs: Any, args: Any, batch: Any, needs_values: bool
) -> dict[str, Competitor]:
    """Return a competitor for each of the `runs` of `compare`."""
    if not (isinstance(runs, Mapping) and runs and all(isinstance(name, str) for name in runs)):
        raise TypeError('runs must map names to methods, as in {"FISTA": vm.methods.FISTA(1, 99)}.')
    competitors = {}
    for name, run in runs.items():
        by_instance = [_dynamics_and_method(name, one) for one in runs_by_instance(run)]
        checked = request(
            f,
            x0,
            *by_instance[0],
            args,
            v0=None,
            save="values",
            every=1,
            observe=None,
            has_lanes=True,
            batch=batch,
        )
        checked, grid = with_grid(checked, batch)
        if len(by_instance) > 1:
            checked = with_parameters_by_instance(name, checked, grid, by_instance)
        else:
            refuse_grid_of_instances(name, checked, grid)
        competitors[name] = Competitor(checked, grid)

    _require_one_penalty(competitors)
    x0 = feasible_start(next(iter(competitors.values())), needs_values)
    return {
        name: competitor._replace(request=competitor.request._replace(x0=x0))
        for name, competitor in competitors.items()
    }


def runs_by_instance(run: Any) -> Sequence:
    """Return an entry of `runs` as a list: of itself alone, or of the run of each instance."""
    if not isinstance(run, (tuple, list)) or not run:
        return [run]
    is_pair = len(run) == 2 and not isinstance(run[0], (Method, tuple, list, TuningResult))
    return [run] if is_pair else run


def _dynamics_and_method(name: str, run: Any) -> tuple[Any, FixedStep]:
    if isinstance(run, TuningResult):
        run = run.dynamics, run.method
    elif not (isinstance(run, (tuple, list)) and len(run) == 2):
        run = None, run
    dynamics, method = run

    if not isinstance(method, FixedStep) or (method.needs_dynamics and dynamics is None):
        raise TypeError(
            f"runs[{name!r}] must be a method without dynamics, a pair of dynamics and a "
            "fixed-step method, the result of vm.tune, or a list with one of those for each "
            "instance. vm.Flow cannot be compared, since it has no steps to count."
        )
    if isinstance(method.prox, Weighted) and np.ndim(method.prox.weight):
        raise ValueError(
            f"runs[{name!r}] sweeps the weight of its prox, which changes the problem. Call "
            "compare once for each weight."
        )
    return dynamics, method


def _require_one_penalty(competitors: dict[str, Competitor]) -> None:
    """Refuse competitors that differ in g, the non-smooth part of F = f + g."""
    (first_name, first), *others = competitors.items()
    first_method = first.request.method
    for name, other in others:
        method = other.request.method
        if method.prox is first_method.prox and method.g is first_method.g:
            continue
        # Different objects may be the same function, so they are tried at a few points.
        may_vary = isinstance(method.prox, Weighted) or isinstance(first_method.prox, Weighted)
        indices = range(first.grid.instances if may_vary else 1)
        if not all(agree(probes(_penalty(other, i)), probes(_penalty(first, i))) for i in indices):
            raise ValueError(
                f"{first_name!r} and {name!r} differ in their prox or g, and so minimise "
                "different functions. Give all runs the same prox and g."
            )


def feasible_start(competitor: Competitor, needs_values: bool = True) -> Tree:
    """Return x0, moved into the domain of g so that F(x₀), the unit of the gap, is finite.

    With `needs_values`, it refuses a prox whose g has no known values.
    """
    x0 = competitor.request.x0
    penalty = _penalty(competitor)
    if penalty is None or type(penalty.unweighted) in PENALTIES:  # these are finite everywhere
        return x0
    if needs_values:
        require_values(penalty, "The gap")

    def into_domain(x: Tree) -> Tree:
        layout = penalty.layout
        return layout.unflatten(penalty.into_domain(layout.flatten(x)))

    if "x0" in competitor.grid.batch:
        return jax.vmap(into_domain)(x0)
    return into_domain(x0)


def _penalty(competitor: Competitor, index: int = 0) -> Penalty | None:
    """Return g on the instance of that index, or None if there is no prox."""
    instance = competitor.grid.instance(competitor.request, index)
    if instance.method.prox is None:
        return None
    layout = Layout(instance.x0)
    prox, g = traced_penalty(instance.method.prox, instance.method.g, layout, instance.args)
    data, _ = split(instance.args)
    return Penalty.of(prox, g, layout, data)
