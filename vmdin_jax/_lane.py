"""One lane, from the user's arguments to a `Trajectory`: the core of `solve` and `sweep`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from . import _checks, _memory
from ._dynamics import VMDIN, checked_dynamics, coefficients
from ._linear import SMALL
from ._methods import Method, Point, Run, Saving, Task, kept, run
from ._objective import Oracle, trace_objective
from ._state import Layout, restore, split_start
from ._status import Status, first_failure
from ._trajectory import STATES, Trajectory
from ._types import Count, Tree

_BLOW_UP = 1e6  # growth of the gradient that counts as divergence, short of overflow


class Request(NamedTuple):
    """The checked arguments of a call."""

    f: Callable
    x0: Tree  # the leaves that move
    fixed: Tree  # and those that stay
    v0: Tree
    args: tuple
    dynamics: VMDIN
    method: Method
    save: str
    every: int | None
    observe: Callable | None


def request(
    f: Any,
    x0: Any,
    dynamics: Any,
    method: Any,
    args: Any,
    v0: Any,
    save: Any,
    every: Any,
    observe: Any,
) -> Request:
    checked_dynamics(dynamics)
    if not isinstance(method, Method):
        raise TypeError(f"method must be one such as vm.SemiImplicit(0.1, 200), not {method!r}.")
    f = _absent if f is None and not method._needs_f else f
    _checks.objective(f, args)
    if save not in ("all", "summary", "last"):
        raise ValueError(f'save must be "all", "summary" or "last", not {save!r}.')
    if observe is not None and not callable(observe):
        raise TypeError(f"observe must be a function of (t, x, v), not {observe!r}.")
    every = _checks.count("every", every, 1)
    x0, fixed = split_start(x0)
    v0 = None if v0 is None else split_start(v0, "v0")[0]
    every = None if save == "last" else every
    return Request(f, x0, fixed, v0, tuple(args), dynamics, method, save, every, observe)


def _absent(x: Tree, *args: Any) -> float:
    return 0.0


def _task(r: Request, lanes: int) -> Task:
    layout = Layout(r.x0, r.fixed)
    x0 = layout.flatten(r.x0)
    v0 = jnp.zeros_like(x0) if r.v0 is None else layout.flatten(r.v0, "v0")
    objective: Oracle = trace_objective(r.f, r.args, layout, x0, r.method._needs_hessian)
    solver = None
    if r.method._needs_hessian:
        # Staged, then dropped by the compiler unless a solver that holds matrices takes it up.
        with_matrix = objective.with_constant_hessian(x0.size, x0.dtype)
        solver = r.method._solver(with_matrix, x0.size, lanes)
        if solver is not None and any(solver._floats(x0.size)):
            objective = with_matrix

    def record(point: Point) -> dict[str, Tree]:
        saved: dict[str, Tree] = {"values": point.value, "grad_norms": point.grad_norm}
        if r.save == "all":
            saved |= {"xs": layout.unflatten(point.x), "vs": layout.unflatten(point.v)}
        if r.observe is not None:
            saved["observed"] = r.observe(point.t, layout.tree(point.x), layout.tree(point.v))
        return jax.tree.map(jnp.asarray, saved)

    solver = solver and solver._bind(layout, r.args, lanes)
    return Task(objective, r.dynamics, x0, v0, Saving(r.every, record), solver, layout, lanes)


def _blank_unless(reached: Bool[Array, " times"], leaf: Array) -> Array:
    blank = jnp.nan if eqx.is_inexact_array(leaf) else jnp.zeros_like(leaf)
    return jnp.where(jnp.expand_dims(reached, range(1, leaf.ndim)), leaf, blank)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Footprint:
    """Sizes in bytes, known before anything runs."""

    state: int  # one flat x
    working: int  # one lane while it runs
    shared: int  # the factorisation that all lanes share
    result: int  # what one lane returns
    serial: bool  # whether lanes must run one after another


def footprint(r: Request, lanes: int) -> Footprint:
    return _footprint(_task(r, lanes), r.method)


def _footprint(task: Task, method: Method) -> Footprint:
    x, scalar = task.x0, jnp.zeros((), task.x0.dtype)
    each, shared = task.solver._floats(x.size) if task.solver else (0, 0)
    _memory.require_hessian((each + shared) * x.itemsize, x.size)

    saved = jax.eval_shape(task.saving.record, Point(scalar, x, x, scalar, scalar))
    per_time = x.itemsize + sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(saved))
    result = 2 * x.nbytes + per_time * len(kept(method._intervals, task.saving.every))
    working = 12 * x.size + 4 * task.objective.structure.floats + 3 * each
    # Batched LAPACK calls gain nothing, and two at once can deadlock jaxlib's thread pool.
    serial = each > SMALL**2 or task.objective.structure.lapack or method._calls_lapack
    return Footprint(x.nbytes, working * x.itemsize, shared * x.itemsize, result, serial)


def require_result(size: float) -> None:
    remedy = 'Use save="summary" or save="last", thin with every=, or run fewer lanes.'
    _memory.require(size, "The result", remedy)


def trajectory(r: Request, lanes: int = 1) -> Trajectory:
    """Run one lane. The result holds arrays alone, until `complete` fills in the rest."""
    task = _task(r, lanes)
    require_result(_footprint(task, r.method).result)
    result = run(r.method, task)
    end = result.end
    saved = jax.tree.map(lambda leaf: _blank_unless(result.reached, leaf), result.saved)
    return Trajectory(
        _code=_final_code(task, result),
        t=end.t,
        x=task.layout.unflatten(end.x),
        v=task.layout.unflatten(end.v),
        value=end.value,
        grad_norm=end.grad_norm,
        ts=result.ts,
        xs=saved.get("xs"),
        vs=saved.get("vs"),
        values=saved["values"],
        grad_norms=saved["grad_norms"],
        observed=saved.get("observed"),
        stats=result.stats,
        dynamics=None,
        method=None,
        linear_solver=None if task.solver is None else type(task.solver).__name__,
    )


def _final_code(task: Task, result: Run) -> Count:
    """Also flags a run that blew up, but ended before it could overflow."""
    eps, _, _ = coefficients(task.dynamics, result.ts[0])
    climbed = result.end.value - result.saved["values"][0] > _BLOW_UP * eps * (task.v0 @ task.v0)
    steepened = result.end.grad_norm > _BLOW_UP * result.saved["grad_norms"][0]
    return first_failure((result.code != 0, result.code), (climbed & steepened, Status.DIVERGED))


def complete(path: Trajectory, r: Request) -> Trajectory:
    """Attach what made the run, and the leaves of x0 that did not move."""
    states = {name: restore(getattr(path, name), r.fixed) for name in STATES}
    return dataclasses.replace(path, dynamics=r.dynamics, method=r.method, **states)
