"""The loss and its gradient at many points at once, averaged over problem instances."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from vmdin_jax._model.dynamics import VMDIN
from vmdin_jax._runtime.annotations import Scalar, Tree, Vector
from vmdin_jax._runtime.compiling import Compiled
from vmdin_jax._runtime.tracing import Program, trace
from vmdin_jax._runtime.workers import cores, run_all
from vmdin_jax._verbs.request import Request, complete
from vmdin_jax._verbs.single_run import Plan, compiled_trajectory, plan_for, trajectory
from vmdin_jax._verbs.sweep.chunks import CHUNK_BYTES
from vmdin_jax._verbs.trajectory import Trajectory
from vmdin_jax._verbs.tune.coordinates import Space
from vmdin_jax._verbs.tune.losses import LOSSES

Points = Float[np.ndarray, "k d"]
Losses = Float[np.ndarray, " k"]


def trace_loss(loss: Callable, given: Request, r: Request, space: Space) -> Program:
    """The user's loss, as a function of a bare trajectory and the point that made it."""

    def of_bare(loss: Callable, path: Trajectory, u: Vector) -> Scalar:
        value = loss(complete(path, space.moved(given, u)))
        if not eqx.is_array_like(value) or jnp.ndim(value):
            raise TypeError("loss must return a real scalar for a trajectory.")
        return value

    u = space.axes(given)[0]
    return trace("loss", Partial(of_bare, loss), compiled_trajectory.shapes(r, plan_for(r)), u)


def _loss(u: Vector, r: Request, space: Space, loss: Any, plan: Plan, lanes: int) -> Scalar:
    r = space.moved(r, u)

    def run(dynamics: VMDIN) -> Trajectory:
        return trajectory(r._replace(dynamics=dynamics), plan, lanes)

    path = run(r.dynamics)
    if isinstance(loss, str):
        value = LOSSES[loss][0](
            dataclasses.replace(path, dynamics=r.dynamics, method=r.method), run
        )
    else:
        value = loss(path, u)
    return jnp.where(path.ok & jnp.isfinite(value), value, jnp.inf)


@Compiled
def _chunk(us: Any, r: Request, space: Space, loss: Any, grad: bool, plan: Plan) -> Tree:
    def one(u: Vector) -> Scalar:
        return _loss(u, r, space, loss, plan, 1 if plan.serial else len(us))

    each = functools.partial(jax.lax.map, one) if plan.serial else jax.vmap(one)
    if not grad:
        return each(us)
    if not r.method.has_reverse_mode:  # as with a line search; one pass for each parameter

        def along(direction: Vector) -> tuple:
            return jax.jvp(each, (us,), (jnp.broadcast_to(direction, us.shape),))

        losses, slopes = jax.lax.map(along, jnp.eye(us.shape[1], dtype=us.dtype))
        return losses[0], slopes.T
    if plan.serial:
        return jax.lax.map(jax.value_and_grad(one), us)
    # Lanes are regrouped under `vmap`, so it must stand inside the derivative.
    losses, pull_back = jax.vjp(each, us)
    return losses, pull_back(jnp.ones_like(losses))[0]


class Landscape(NamedTuple):
    """A run that fails, on any instance, has an infinite loss."""

    instances: list[Request]
    space: Space
    loss: Any  # a name, or a program

    def values(self, us: Points) -> Losses:
        return self._average(us, grad=False, size=64)

    def values_and_grads(self, us: Points) -> tuple[Losses, Points]:
        size = -(-len(us) // (cores() if len(self.instances) == 1 else 1))
        values, grads = self._average(us, grad=True, size=size)
        usable = np.isfinite(values)[:, None] & np.isfinite(grads)
        return values, np.where(usable, grads, 0)

    def value_fn(self, u: Vector) -> Scalar:
        """The loss at one point as a JAX function, for optimisers that search along a line."""
        arrays = [eqx.filter(r, eqx.is_array) for r in self.instances]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *arrays)

        def one(arrays: Request) -> Scalar:
            r = eqx.combine(arrays, self.instances[0])
            return _loss(u, r, self.space, self.loss, self._plan(1), 1)

        return jnp.mean(jax.lax.map(one, stacked)).astype(u.dtype)

    def _plan(self, lanes: int) -> Plan:
        return plan_for(self.instances[0], lanes, args_vary=len(self.instances) > 1, for_grad=True)

    def _average(self, us: Points, grad: bool, size: int) -> Any:
        plan = self._plan(size)
        size = max(1, min(size, CHUNK_BYTES // (plan.working + plan.result)))
        padded = np.pad(us, ((0, -len(us) % size), (0, 0)), "edge").reshape(-1, size, us.shape[1])
        calls = [
            (chunk, r, self.space, self.loss, grad, plan)
            for r in self.instances
            for chunk in padded
        ]

        def mean(*parts: np.ndarray) -> np.ndarray:
            whole = np.concatenate(parts).reshape(len(self.instances), -1, *parts[0].shape[1:])
            with np.errstate(invalid="ignore"):
                return whole.mean(axis=0, dtype=float)[: len(us)]

        return jax.tree.map(mean, *run_all(_chunk, calls))
