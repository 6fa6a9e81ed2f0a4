"""The lanes of a sweep: which instance and which parameters each of them has.

An instance is one member of the `batch`, such as one start or one data set. A setting is one
combination of the parameters of the dynamics and the method. Each instance meets each setting.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax._equation.parameters import lanes_of, map_lanes
from vmdin_jax._jax import checks
from vmdin_jax._jax.compiling import tables_as_arrays
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.sparse.args import with_lists_stacked
from vmdin_jax._objectives.traced_objective import usable_args
from vmdin_jax._sweep.lane_parameters import changed, lane_parameters, lane_shape
from vmdin_jax._sweep.request import Request, batch_names
from vmdin_jax._sweep.trajectory import Trajectory


@dataclasses.dataclass(frozen=True)
class Grid:
    """The lanes, numbered by instance and then by setting."""

    batch: tuple[str, ...]  # the parts of the request with a leading axis of instances
    instances: int
    setting_shape: tuple[int, ...]
    own: tuple[str, ...] = ()  # the parts with a leading axis of lanes, in a continued sweep

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.instances, *self.setting_shape) if self.batch else self.setting_shape

    @property
    def settings(self) -> int:
        return math.prod(self.setting_shape)

    @property
    def size(self) -> int:
        return self.instances * self.settings

    def instance(self, request: Request, index: Any) -> Request:
        """Return the request for the instance at `index`, or for an array of them."""
        return _indexed(request, self.batch, index)

    def lane(self, request: Request, index: Any) -> Request:
        """Return the request for the lane at `index`, given that for its instance."""
        xp = jnp if checks.is_traced(index) else np

        def of_this_lane(parameter: Any, own_shape: tuple) -> Any:
            shape = lanes_of(parameter, own_shape)
            if not shape:
                return parameter
            # The parameter is never broadcast. An axis of length 1 is read at 0.
            place = xp.unravel_index(index, self.shape)[-len(shape) :]
            return parameter[tuple(i * (size > 1) for i, size in zip(place, shape, strict=True))]

        request = _indexed(request, self.own, index)
        values = map_lanes(of_this_lane, lane_parameters(request))
        return request._replace(**changed(request, values))

    def first(self, request: Request) -> Request:
        """Return the request with the start and the arguments of the first lane."""
        return _indexed(request, self.batch + self.own, 0)


def _indexed(request: Request, names: tuple[str, ...], index: Any) -> Request:
    """Return the request with each array in the named parts taken at `index`."""

    def member(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        # NumPy compiles nothing, but knows neither tracers nor random keys.
        needs_jax = checks.is_traced((leaf, index)) or not isinstance(leaf.dtype, np.dtype)
        return (jnp if needs_jax else np).asarray(leaf)[index]

    parts = {name: jax.tree.map(member, getattr(request, name)) for name in names}
    return request._replace(**parts)


def with_grid(request: Request, batch: str | Sequence[str]) -> tuple[Request, Grid]:
    """Return the request, with arrays for all that `batch` names, and its lanes."""
    names = batch_names(batch)
    if "args" in names:
        request = request._replace(args=with_lists_stacked(tables_as_arrays(request.args)))

    grid = Grid(names, _count_instances(request, names), lane_shape(request))
    if not grid.size:
        raise ValueError(
            f"There are no lanes to sweep: the grid has shape {grid.shape}. Look for an empty "
            "array in dynamics, in method, or among the inputs that batch names."
        )
    return _with_usable_args(request, grid), grid


def _count_instances(request: Request, names: Sequence[str]) -> int:
    if not names:
        return 1
    leading_axes = {}
    for name in names:
        arrays = filter(eqx.is_array, jax.tree.leaves(getattr(request, name)))
        leading_axes[name] = {array.shape[:1] for array in arrays}
    distinct = set().union(*leading_axes.values())
    if len(distinct) != 1 or () in distinct or not all(leading_axes.values()):
        raise ValueError(
            "Every array in the inputs that batch names needs a leading axis of the same length, "
            f"with an entry for each instance, but found {leading_axes}. Let f close over data "
            "that all instances share, and join a list of dense arrays with np.stack."
        )
    [(instances,)] = distinct
    return instances


def _with_usable_args(request: Request, grid: Grid) -> Request:
    """Try f on any lists of numbers in `args`, which is possible only once a lane's x0 is known."""
    if "x0" not in grid.batch + grid.own or "args" in grid.batch:
        return request
    layout = Layout(grid.first(request).x0, request.fixed)
    return request._replace(args=usable_args(request.f, request.args, layout))


def lane_by_lane(request: Request, grid: Grid, earlier: Trajectory) -> tuple[Request, Grid]:
    """Let each lane start where that of `earlier` ended. The request holds its x, v and state."""
    if earlier.shape != grid.shape or {"x0", "v0"} & set(grid.batch):
        raise ValueError(
            f"x0 is a sweep of shape {earlier.shape}, and these lanes have shape {grid.shape}. To "
            'continue it, pass the same grid, and do not name "x0" or "v0" in batch.'
        )

    def in_one_row(array: Any) -> Any:
        return array.reshape(grid.size, *array.shape[len(grid.shape) :])

    own = "x0", "v0", "state", "prox_scale", "left_off"
    request = request._replace(**{n: jax.tree.map(in_one_row, getattr(request, n)) for n in own})
    grid = dataclasses.replace(grid, own=own)
    return _with_usable_args(request, grid), grid
