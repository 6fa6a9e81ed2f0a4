"""The result of `solve` and `sweep`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vmdin_jax._equation.parameters import lanes_of, map_lanes
from vmdin_jax._equation.status import Outcome
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.checks import is_traced
from vmdin_jax._jax.compiling import by_numpy
from vmdin_jax._jax.layout import partition, restore, without_repeats
from vmdin_jax._sweep.lane_parameters import changed, lane_parameters
from vmdin_jax._sweep.ranking import measure, merit, ranking
from vmdin_jax._sweep.tables import columns, dataset


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Outcome):
    """The result of `solve`, `sweep` or `train`: the final state of each run, and its history.

    A sweep holds many runs, called lanes. The shape of its grid then leads every array, and
    indexing the trajectory, as in `paths[2, 0]`, selects lanes.

    If the method has a prox, the objective is F = f + g, where g is the non-smooth term. `value`
    and `values` are then F. `grad_norm` and `grad_norms` are the norm of the gradient mapping
    (x − prox(x − s∇f(x), s))/s, which is 0 where F is stationary.

    Attributes:
        t, x, v, value, grad_norm: the time, position, velocity, f(x) and ‖∇f(x)‖ at the end.
        prox_scale: the step s in the gradient mapping, or None without a prox. It is about 1/L,
            where L is the curvature of f at the start.
        ts: the saved times. Index 0 is the start.
        xs, vs: x and v at the times `ts`. They are None unless the run had `save="all"`.
        values, grad_norms: f(x) and ‖∇f(x)‖ at the times `ts`. Times that a lane never reached hold
            NaN. With `save="values"`, `grad_norms` is None.
        observed: the results of the function `observe` at the times `ts`, or None.
        status, ok, message: how each lane ended, as a `Status`, as a Boolean and in words.
        stats: a dictionary that counts the work of each lane, such as `stats["steps"]`.
        dynamics, method: the dynamics and the method that were run.
        linear_solver: the name of the linear solver that was used, if the method needs one.
        instance: the index of the problem instance that each lane solved. It is None unless the
            sweep had a `batch`.
        losses: after `train`, each term's share of `value`, under the term's name.
        weights: after `train` on `Terms`, the factor that it gave each residual of each term.
        stages: after `train`, a table of its settings and losses, with a row for each round of
            steps. It is None for a run whose batch size could not change.

    >>> grid = vm.VMDIN(eps=jnp.array([10.0, 0.1]), alpha=0.0)
    >>> paths = vm.sweep(lambda x: x**2, 1.0, grid, vm.SemiImplicit(0.1, 100))
    >>> paths.grad_norms.shape, paths[0].grad_norms.shape, paths.best_index
    ((2, 101), (101,), (1,))
    """

    t: Float[Array, "*lanes"]
    x: Tree
    v: Tree
    value: Float[Array, "*lanes"]
    grad_norm: Float[Array, "*lanes"]
    ts: Float[Array, "*lanes times"]
    xs: Tree
    vs: Tree
    values: Float[Array, "*lanes times"]
    grad_norms: Any
    observed: Tree
    stats: dict[str, Int[Array, "*lanes"]]
    dynamics: Any
    method: Any
    linear_solver: str | None = dataclasses.field(metadata={"static": True})
    instance: Int[Array, "*lanes"] | None = None
    losses: dict[str, Float[Array, ""]] | None = None
    weights: dict[str, list[Float[Array, " size"]]] | None = None
    stages: dict[str, np.ndarray] | None = None
    _state: Tree = None  # for a later run to go on from
    prox_scale: Float[Array, "*lanes"] | None = None
    # Whether the instances differ in their start alone, so that their values can be compared.
    _one_f: bool | None = dataclasses.field(default=None, metadata={"static": True})
    _baseline: Float[Array, "*lanes 2"] | None = None  # from which a later run judges a blow-up
    # Which code of the user's may read `_state`.
    _identity: str | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid of lanes. It is () for the result of `solve`."""
        return self._code.shape

    @property
    def best_index(self) -> tuple[Any, ...]:
        """The index of the fastest `ok` lane, among the lanes that end at the lowest objective.

        A gradient is also small at a saddle or at a poor local minimum, so lanes are first compared
        by their final F = f + g. Take the lane that ends lowest on a problem. Another lane counts
        as equally low if it ends above that lane by at most a thousandth of that lane's total
        decrease, and has not stalled at a different stationary point.

        If some of these lanes reached the method's `gtol`, the lane that took the fewest steps
        wins, or with `Flow` the earliest. Otherwise the smallest final ‖∇f‖ wins.
        """
        lane = ranking(self)[0]
        if is_traced(lane):
            return jnp.unravel_index(lane, self.shape)
        if not np.asarray(self.ok).any():
            raise ValueError(f"No lane is ok, so none is best.\n{self.message}")
        return tuple(map(int, np.unravel_index(int(lane), self.shape)))

    @property
    def best(self) -> "Trajectory":
        """The lane at `best_index`. Its `dynamics` and `method` hold the winning parameters.

        In a sweep with a `batch`, this is a single lane on a single instance. To find the setting
        that does best over all instances, use `best_on_average`.
        """
        return self[self.best_index]

    def best_on_average(self, by: Any = None) -> "Trajectory":
        """Return the runs of the setting that does best over all instances of a `batch`.

        The result has one lane for each instance. Settings are compared first by the number of
        instances on which they failed. Next comes the number on which they did not reach `gtol` at
        the lowest objective, as `best_index` defines it.

        Args:
            by: the quantity whose mean decides among the remaining settings, in any form that
                `ranked` takes. By default geometric means decide: first of the excess over the
                lowest objective, then of the steps to `gtol`, then of the final gradient norm.
        """
        if not self._leads_with_instances:
            raise ValueError(
                "best_on_average needs a sweep with batch=, whose first axis is the instances."
            )
        merits = merit(self, each_instance=True)
        if by is not None:
            scores = np.where(merits.unsolved, 0, measure(self, by, each_instance=True))
            merits = merits._replace(height=0, effort=scores)
        index = merits.best_on_average()
        all_instances = self[(slice(None), *index)]
        first = self[(0, *index)]  # whose parameters are single numbers
        return dataclasses.replace(all_instances, dynamics=first.dynamics, method=first.method)

    @property
    def _leads_with_instances(self) -> bool:
        """Whether each index of the first axis is one instance. Indexing may have changed that."""
        if self.instance is None or not self.shape:
            return False
        rows = np.asarray(self.instance).reshape(self.shape[0], -1)
        return not np.ptp(rows, axis=1).any() and len(set(rows[:, 0])) == len(rows)

    @property
    def arrived(self) -> Bool[Array, "*lanes"]:
        """Whether each lane is `ok` and has reached the method's `gtol`."""
        gtol = -1 if self.method.gtol is None else self.method.gtol
        with jax.transfer_guard("allow"):
            return self.ok & (self.grad_norm <= gtol)

    def ranked(self, by: Any = None) -> "Trajectory":
        """Return the lanes along a single axis, with the best first and the failed lanes last.

        Args:
            by: the quantity to sort by, smallest first. It is the name of a column of `table`, such
                as "value" or "cg_iterations"; an array with an entry for each lane; or a function
                that takes this sweep and returns such an array. By default, lanes are ranked as in
                `best_index`.
        """
        order = ranking(self, by)
        xp = jnp if is_traced(order) else np
        return self[xp.unravel_index(order, self.shape) if self.shape else None]

    def table(self) -> dict[str, np.ndarray]:
        """Return a dictionary of columns for `pandas.DataFrame`, with a row for each lane.

        The first columns are the parameters, under names such as "eps.initial" and "step_size". The
        others are "instance" (if the sweep had a `batch`), "method", "status", "ok", "t", "value",
        "grad_norm", "arrived" (if the method has a `gtol`), and the counts in `stats`.
        """
        return {name: np.array(column).ravel() for name, column in columns(self).items()}

    def to_xarray(self) -> Any:
        """Return the table and the histories as an `xarray.Dataset`.

        Each axis of the grid is named after the parameter that varies along it. The time axis of
        the histories is named "saved". The package xarray must be installed.
        """
        return dataset(self)

    def __getitem__(self, index: Any) -> "Trajectory":
        size = self._code.size
        # NumPy refuses an index out of range, where JAX would clamp it.
        lanes = (jnp if is_traced(index) else np).arange(size).reshape(self.shape)[index]

        def pick(leaf: Any) -> Any:
            return by_numpy(lambda a: a.reshape(size, *a.shape[len(self.shape) :])[lanes], leaf)

        def pick_parameter(leaf: Any, own: tuple) -> Any:
            if not lanes_of(leaf, own):
                return leaf
            xp = jnp if is_traced((leaf, lanes)) else np
            return pick(xp.broadcast_to(leaf, self.shape + own))

        # x may hold leaves that never moved, and the dynamics and the method may hold numbers that
        # all lanes share. Every other array has the axes of the lanes.
        moving, fixed = partition(without_repeats({name: getattr(self, name) for name in STATES}))
        blanks: dict[str, Any] = dict.fromkeys([*STATES, "dynamics", "method"])
        rest = dataclasses.replace(self, **blanks)
        return dataclasses.replace(
            jax.tree.map(pick, rest),
            **changed(self, map_lanes(pick_parameter, lane_parameters(self))),
            **restore(jax.tree.map(pick, moving), fixed),
        )

    def __repr__(self) -> str:
        if not eqx.is_array(self._code) or is_traced(self):
            return "Trajectory(<traced>)"
        saved = f"{self.ts.shape[-1]} saved times"
        if self.shape:
            ok = np.asarray(self.ok)
            best = ""
            if ok.any():
                best = f", best grad_norm={np.asarray(self.grad_norm)[self.best_index]:.3g}"
            return f"Trajectory(lanes={self.shape}, {ok.sum()} of {ok.size} ok{best}, {saved})"
        return (
            f"Trajectory({self.status.name}, t={self.t:.4g}, value={self.value:.6g}, "
            f"grad_norm={self.grad_norm:.3g}, {saved})"
        )


def with_instances(paths: Trajectory, one_f: bool) -> Trajectory:
    """Number the instances of a sweep whose first axis is that of its `batch`."""
    instance = np.indices(paths.shape, np.int32)[0]
    in_jax = isinstance(paths._code, jax.Array)  # and not loaded from a file
    if in_jax:
        instance = jax.device_put(instance)
    return dataclasses.replace(paths, instance=instance, _one_f=one_f)


STATES = ("x", "v", "xs", "vs")
"""The fields that are pytrees like x0."""
