"""Parameters that differ by instance, as a step of 1/L does.

The user gives a run for each instance, and those become one. A parameter in which they differ gets
a leading axis of instances before all the axes of the grid, which is how `Grid.lane` reads it.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from vmdin_jax._equation.dynamics import with_vectors_found
from vmdin_jax._equation.parameters import Row, lanes_of, map_lanes
from vmdin_jax._jax.layout import Layout
from vmdin_jax._sweep.grid import Grid
from vmdin_jax._sweep.lane_parameters import changed, lane_parameters, lane_shape
from vmdin_jax._sweep.ranking import GridIndex
from vmdin_jax._sweep.request import Request

# An unsorted array is taken for values by instance, since a grid is nearly always sorted. Five
# numbers that come from data are sorted only once in sixty times; fewer are too often to tell.
_LEAST_TELLING_COUNT = 5


def with_parameters_by_instance(
    name: str, first: Request, grid: Grid, runs: Sequence[tuple[Any, Any]]
) -> Request:
    """Return the request of the first instance's run, with the parameters of all the `runs`."""
    if len(runs) != grid.instances:
        raise ValueError(
            f"runs[{name!r}] is a list of {len(runs)} runs, but a list must hold one for each of "
            f"the {grid.instances} instances. To try a grid of settings, give a single method an "
            "array of values instead."
        )
    layout = Layout(grid.first(first).x0, first.fixed)
    common = lane_parameters(first)
    by_instance = []
    for dynamics, method in runs:
        own = first._replace(
            dynamics=dynamics and with_vectors_found(dynamics, layout, True),
            method=method.prepared(layout, True),
        )
        by_instance.append(lane_parameters(own))
        if not _differs_in_parameters_alone(own, first):
            raise ValueError(
                f"The runs in runs[{name!r}] may differ only in their numerical parameters. Give "
                "them the same functions, the same num_steps and grids of the same shape."
            )

    def stacked(*values: Any) -> Any:
        if isinstance(values[0], Row):
            return Row(_stacked([row.entries for row in values], len(grid.setting_shape) + 1))
        return _stacked(values, len(grid.setting_shape))

    all_values = jax.tree.map(stacked, *by_instance, is_leaf=lambda node: isinstance(node, Row))
    if not eqx.tree_equal(all_values.get("prox.weight"), common.get("prox.weight")):
        raise ValueError(
            "The runs in a list must all have the same weight of the prox. For a weight that "
            "depends on the instance, use vm.prox.Weighted with per_instance=."
        )
    return first._replace(**changed(first, all_values))


def _differs_in_parameters_alone(own: Request, first: Request) -> bool:
    common = lane_parameters(first)
    if lane_parameters(own).keys() != common.keys() or lane_shape(own) != lane_shape(first):
        return False
    return bool(eqx.tree_equal(changed(own, common), changed(first, common)))


def _stacked(values: Sequence[Any], num_axes: int) -> Any:
    """Return the values along a new axis before `num_axes` others, or one if they are all equal."""
    if all(np.array_equal(value, values[0]) for value in values):
        return values[0]
    stack = np.stack(np.broadcast_arrays(*values))
    return np.expand_dims(stack, tuple(range(1, num_axes + 2 - stack.ndim)))


def refuse_grid_of_instances(name: str, run: Request, grid: Grid) -> None:
    """Refuse an array that would be an axis of the grid, but looks like a value by instance."""
    if grid.instances < _LEAST_TELLING_COUNT:
        return
    for parameter, values in lane_parameters(run).items():
        if not eqx.is_array(values) or values.shape != (grid.instances,):
            continue
        rises = np.diff(np.asarray(values))
        if rises.min() < 0 < rises.max():
            raise ValueError(
                f"The {parameter} of {name!r} is ambiguous: it would be taken as a grid, but it "
                "is unsorted and has as many entries as there are instances. If the entries are "
                "one for each instance, pass a list of runs, as in [FISTA(1 / L, 500) for L in "
                "Ls]. If they are a grid, sort them."
            )


def parameters_on(run: Request, grid: Grid, instances: np.ndarray) -> Request:
    """Return the request with the parameters of those instances."""

    def of_instances(array: Any, own: tuple) -> Any:
        has_instances = len(lanes_of(array, own)) > len(grid.setting_shape)
        return array[instances] if has_instances else array

    return run._replace(**changed(run, map_lanes(of_instances, lane_parameters(run))))


def parameters_at(run: Request, grid: Grid, setting: GridIndex) -> Request:
    """Return the request with the parameters of one setting, which may still differ by instance."""

    def of_setting(array: Any, own: tuple) -> Any:
        shape = lanes_of(array, own)
        if not shape:
            return array
        if len(shape) > len(grid.setting_shape):
            return np.broadcast_to(array, grid.shape + own)[:, *setting].copy()
        return np.array(np.broadcast_to(array, grid.setting_shape + own)[setting])

    return run._replace(**changed(run, map_lanes(of_setting, lane_parameters(run))))
