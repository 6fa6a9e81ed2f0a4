"""The meta-objective: the loss of a run as a function of the tuned parameters.

It is evaluated at many points and on many instances at once. Each pair of a point and an instance
is a lane, and the lanes run in chunks, as those of a sweep do.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from vmdin_jax._equation.dynamics import VMDIN
from vmdin_jax._jax.annotations import Scalar, Vector
from vmdin_jax._jax.compiling import Compiled
from vmdin_jax._jax.tracing import Program, trace
from vmdin_jax._jax.workers import run_all
from vmdin_jax._linear.cg import CG
from vmdin_jax._sweep.chunks import Chunks, data_bytes, lanes_with_own_data
from vmdin_jax._sweep.grid import Grid
from vmdin_jax._sweep.plan import Plan, plan_for
from vmdin_jax._sweep.request import Request, complete
from vmdin_jax._sweep.single_run import compiled_trajectory, trajectory
from vmdin_jax._sweep.trajectory import Trajectory
from vmdin_jax._tune.coordinates import Space
from vmdin_jax._tune.endings import Ending, Endings
from vmdin_jax._tune.losses import LOSSES, GapLoss

Points = Float[np.ndarray, "k d"]
Losses = Float[np.ndarray, " k"]

# A product with the Hessian is two evaluations. A solve with the shared spectrum takes about five
# products, and one by plain CG about a hundred.
_EVALUATIONS_PER_SOLVE = 10
_EVALUATIONS_PER_CG_SOLVE = 200

# This is added to the loss of a point that ends too high to win. The search then starts from points
# that may win, and keeps to them. Unlike an infinite loss, it lets the other starts descend too.
_HANDICAP = 1e3


def trace_loss(loss: Callable, given: Request, program: Request, space: Space) -> Program:
    """Trace the user's loss, as a function of a bare trajectory and the point that made it.

    A bare trajectory is what compiled code returns, before `complete` adds the user's objects.

    Both requests are for one instance: `given` with the user's objects, and `program` traced.
    """

    def of_bare_path(loss: Callable, path: Trajectory, point: Vector) -> Scalar:
        value = loss(complete(path, space.request_at(given, point)))
        if not eqx.is_array_like(value) or jnp.ndim(value):
            raise TypeError("loss must return a real scalar for a trajectory.")
        return value

    path_shapes = compiled_trajectory.shapes(program, plan_for(program))
    return trace("loss", Partial(of_bare_path, loss), path_shapes, np.zeros(space.size(given)))


class RunLosses(NamedTuple):
    """The losses of one run, or of many by instance and point."""

    surrogate: Any  # what a descent follows: the loss itself, or a smoother stand-in
    loss: Any  # infinite if the run failed
    grad: Any = None  # of the surrogate
    end: Any = None  # the `Ending`, for a loss that has a name
    curves: Any = None  # the `Curves`, if the loss is the gap


class MetaObjective(NamedTuple):
    """The mean loss over some instances, as a function of the coordinates of `space`."""

    request: Request  # traced, and with all instances
    grid: Grid
    instances: Int[np.ndarray, " used"]
    space: Space
    loss: Any  # the name of one, a `GapLoss`, or the user's as a `Program`
    # True is the descent from many starts, in which the lanes of a chunk share an instance. False
    # is the descent on minibatches, in which they may each have their own.
    many_starts: bool
    endings: Endings | None = None  # for a loss that measures speed
    lanes_per_chunk: int = 64  # where no gradient is taken

    def on(self, instances: Any) -> "MetaObjective":
        """Return the same function, on the instances with those indices."""
        return self._replace(instances=instances)

    def values(self, points: Points) -> Losses:
        """Return the mean loss at each point."""
        return self._mean_losses(points, self.of_each_run(points))

    def values_and_grads(self, points: Points) -> tuple[Losses, Points]:
        """Return the mean loss and its gradient at each point, with 0 for what is not finite."""
        runs = self.of_each_run(points, self._lanes_for_grads(points), with_grad=True)
        values = self._mean_losses(points, runs)
        grads = _mean_over_instances(runs.grad)
        usable = np.isfinite(values)[:, None] & np.isfinite(grads)
        return values, np.where(usable, grads, 0)

    def _mean_losses(self, points: Points, runs: RunLosses) -> Losses:
        losses = _mean_over_instances(runs.loss)
        if self.endings is None:
            return losses
        return losses + np.where(self.endings.may_win(self.instances, points), 0, _HANDICAP)

    def compile_grads(self, points: Points) -> None:
        """Compile what `values_and_grads` will need for this many points."""
        calls, _ = self._chunks(points, self._lanes_for_grads(points), with_grad=True)
        _chunk.executable(*calls[0])

    def traceable_value(self, point: Vector) -> Scalar:
        """Return the mean loss at one point in JAX, for optimisers that search along a line."""

        def on_instance(index: Array) -> Scalar:
            request = self.grid.instance(self.request, index)
            return _run(self, point, request, index, self._plan(1), side_by_side=1).loss

        return jnp.mean(jax.lax.map(on_instance, self.instances)).astype(point.dtype)

    def of_each_run(
        self, points: Points, lanes_per_chunk: int | None = None, with_grad: bool = False
    ) -> RunLosses:
        """Return the losses by instance and point."""
        lanes_per_chunk = lanes_per_chunk or self.lanes_per_chunk
        calls, lanes = self._chunks(points, lanes_per_chunk, with_grad)
        plan = self._plan(lanes_per_chunk)
        busy = plan.workers
        by_chunk = run_all(_chunk, calls, busy)
        _, without_repeats = np.unique(lanes, return_index=True)  # repeats fill up the chunks

        def joined(*chunks: np.ndarray) -> np.ndarray:
            by_lane = np.concatenate(chunks)[without_repeats]
            return by_lane.reshape(len(self.instances), len(points), *by_lane.shape[1:])

        runs = jax.tree.map(joined, *by_chunk)
        if self.endings is None:
            return runs
        # The charge has no gradient. It only makes a descent reject the step, or drop the start.
        self.endings.add(self.instances, points, runs.loss, runs.end)
        charges = self.endings.charges(self.instances, runs.end)
        return runs._replace(surrogate=runs.surrogate + charges, loss=runs.loss + charges)

    def flops_per_point(self) -> float:
        """Return the operations that the loss takes at one point, roughly.

        On an accelerator further points side by side cost next to nothing, so there it is 0.
        """
        plan = self._plan(self.lanes_per_chunk)
        method = self.request.method
        if plan.hardware.accelerator:
            return 0
        if not method.solves:
            evaluations_per_step = 1
        elif isinstance(plan.solver or method.linear_solver, CG):
            evaluations_per_step = _EVALUATIONS_PER_CG_SOLVE
        else:
            evaluations_per_step = _EVALUATIONS_PER_SOLVE
        return len(self.instances) * evaluations_per_step * plan.flops

    def _lanes_for_grads(self, points: Points) -> int:
        if len(self.instances) > 1:  # each instance is a chunk, and those keep the threads busy
            return len(points)
        return math.ceil(len(points) / self._plan(self.lanes_per_chunk).threads)

    def _chunks(
        self, points: Points, lanes_per_chunk: int, with_grad: bool
    ) -> tuple[list[tuple], Int[np.ndarray, "chunks lanes"]]:
        """Return the arguments of `_chunk` for each chunk, and the numbers of its lanes."""
        plan = self._plan(lanes_per_chunk)
        # A factorisation that lanes share belongs to one instance, so they must share that too.
        by_instance = self.many_starts or plan.shared_bytes > 0 or self.grid.instances == 1
        if not by_instance:  # regrouping would copy each lane's data
            plan = dataclasses.replace(plan, lanes_per_group=None)
            own_bytes = (
                data_bytes(self.grid.first(self.request)) if "args" in self.grid.batch else 0
            )
            lanes_per_chunk = min(lanes_per_chunk, lanes_with_own_data(plan, own_bytes))
        elif not self.many_starts:  # a wider chunk would only be padded with repeats of the points
            lanes_per_chunk = min(lanes_per_chunk, len(points))
        lanes_per_chunk = min(lanes_per_chunk, plan.most_lanes(shared_data=by_instance))

        pairs = Grid(("instances",), len(self.instances), (len(points),))
        lanes = Chunks(pairs, lanes_per_chunk, by_instance, plan, False).lanes()
        # The indices are left out, so that any number of instances shares one compiled program.
        objective = self.on(None)._replace(endings=None)
        calls = []
        for chunk in lanes:
            instances = self.instances[chunk // len(points)]
            if by_instance:
                instances = instances[0]
            calls.append((objective, points[chunk % len(points)], instances, with_grad, plan))
        return calls, lanes

    def _plan(self, lanes: int) -> Plan:
        first = self.grid.first(self.request)
        if not (self.many_starts or first.method.solves) and "args" in self.grid.batch:
            lanes = 1  # that share their data
        return plan_for(first, lanes, args_vary=self.grid.instances > 1, for_grad=True)


def _mean_over_instances(by_instance: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # failed runs may have infinite gradients of both signs
        return by_instance.mean(axis=0, dtype=float)


def _run(
    objective: MetaObjective,
    point: Vector,
    request: Request,
    instance: Array,
    plan: Plan,
    side_by_side: int,
) -> RunLosses:
    """Return the losses of one run at that point. `request` is that of the given instance."""
    request = objective.space.request_at(request, point)

    def run(dynamics: VMDIN) -> Trajectory:
        return trajectory(request._replace(dynamics=dynamics), plan, side_by_side)

    path = run(request.dynamics)
    loss = objective.loss
    if isinstance(loss, GapLoss):
        surrogate, value, curves = loss.of_run(path, instance)
        return RunLosses(surrogate, value, curves=curves)
    end = None
    if isinstance(loss, str):
        end = jax.lax.stop_gradient(Ending.of(path, request))
        path = dataclasses.replace(path, dynamics=request.dynamics, method=request.method)
        value = LOSSES[loss].of_run(path, run)
    else:
        value = loss(path, point)
    value = jnp.where(path.ok & jnp.isfinite(value), value, jnp.inf)
    return RunLosses(surrogate=value, loss=value, end=end)


@Compiled
def _chunk(
    objective: MetaObjective, points: Array, instances: Array, with_grad: bool, plan: Plan
) -> RunLosses:
    """Run a lane for each point. `instances` is one index for all, or one for each."""
    side_by_side = 1 if plan.serial else len(points)
    # An instance that all lanes share is picked outside the `vmap`, so its data are not copied.
    shared = None if instances.ndim else objective.grid.instance(objective.request, instances)

    def one_lane(point: Vector, instance: Array) -> RunLosses:
        if shared is not None:
            return _run(objective, point, shared, instances, plan, side_by_side)
        request = objective.grid.instance(objective.request, instance)
        return _run(objective, point, request, instance, plan, side_by_side)

    def over_lanes(of_lane: Callable, points: Array) -> RunLosses:
        instance_by_lane = jnp.broadcast_to(instances, len(points))
        if plan.serial:
            return jax.lax.map(lambda lane: of_lane(*lane), (points, instance_by_lane))
        return jax.vmap(of_lane)(points, instance_by_lane)

    def all_lanes(points: Array) -> RunLosses:
        return over_lanes(one_lane, points)

    if not with_grad:
        return all_lanes(points)
    if not objective.request.method.has_reverse_mode:  # as with a line search
        return _with_forward_grads(all_lanes, points)
    if plan.serial:  # differentiating inside the loop stores the steps of only one lane at a time
        return over_lanes(partial(_with_reverse_grads, one_lane), points)
    # Lanes are regrouped under `vmap`, so that must stand inside the derivative.
    return _with_reverse_grads(all_lanes, points)


def _with_reverse_grads(run: Callable[..., RunLosses], points: Array, *args: Array) -> RunLosses:
    """Return `run(points, *args)` with its gradients, for one point or for several.

    Each surrogate depends on its own point alone, so one backward pass gives all gradients.
    """

    def surrogates(points: Array) -> tuple[Array, RunLosses]:
        losses = run(points, *args)
        return losses.surrogate, losses

    values, pull_back, losses = jax.vjp(surrogates, points, has_aux=True)
    (grads,) = pull_back(jnp.ones_like(values))
    return losses._replace(grad=grads)


def _with_forward_grads(run: Callable[[Array], RunLosses], points: Array) -> RunLosses:
    """Return `run(points)` with its gradients, by a forward pass for each coordinate."""

    def along(direction: Vector) -> tuple[RunLosses, Array]:
        losses, slopes = jax.jvp(run, (points,), (jnp.broadcast_to(direction, points.shape),))
        return losses, slopes.surrogate

    losses, slopes = jax.lax.map(along, jnp.eye(points.shape[1], dtype=points.dtype))
    losses = jax.tree.map(lambda by_pass: by_pass[0], losses)  # each pass has found the same
    return losses._replace(grad=slopes.T)
