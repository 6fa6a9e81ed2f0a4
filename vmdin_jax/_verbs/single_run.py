"""One lane, from a traced request to a `Trajectory`: the core of `solve`, `sweep` and `tune`."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from vmdin_jax._linear.choice import bound, choose, choose_stateless, resolved
from vmdin_jax._linear.dense import SMALL
from vmdin_jax._linear.eigenbasis import Eigenbasis
from vmdin_jax._linear.spectrum import SharedSpectrum
from vmdin_jax._linear.system import LinearSolver, Storage
from vmdin_jax._methods.diagonalised import run_diagonalised
from vmdin_jax._methods.task import FixedStep, Point, Run, Saving, Task, saved_indices
from vmdin_jax._model.layout import Layout
from vmdin_jax._model.schedules import Feedback
from vmdin_jax._model.status import Status, first_failure
from vmdin_jax._runtime.annotations import Count, Tree
from vmdin_jax._runtime.compiling import Compiled
from vmdin_jax._runtime.memory import require, require_hessian
from vmdin_jax._verbs.request import Request
from vmdin_jax._verbs.trajectory import Trajectory

_BLOW_UP = 1e6  # growth of the gradient that counts as divergence, short of overflow
_ADAPTIVE_EVALUATIONS = 1000  # of the gradient in a typical run of `Flow`


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """What a call decides once, before anything runs. Sizes are in bytes."""

    default_solver: LinearSolver | None  # for a method that needs one, and was given none
    state: int  # one flat x
    working: int  # one lane while it runs
    shared: int  # the factorisation that all lanes share
    result: int  # what one lane returns
    serial: bool  # whether lanes must run one after another
    flops: float  # of one lane's run, roughly


@Compiled
def _plan(r: Request, lanes: int) -> Plan:
    task, method, default = _task(r, lanes), r.method, None
    f, x, scalar = task.objective, task.x0, jnp.zeros((), task.x0.dtype)
    steps = method.num_steps if isinstance(method, FixedStep) else None
    if method.second_order and method.linear_solver is None:
        default = choose(f.with_constant_hessian(x.size, x.dtype), x.size, lanes, steps)
    solver = method.linear_solver or default
    storage = resolved(solver, f, x.size).storage(x.size) if solver else Storage()
    require_hessian(sum(storage) * x.itemsize, x.size)

    saved = jax.eval_shape(task.saving.record, Point(scalar, x, x, scalar, scalar))
    per_time = x.itemsize + sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(saved))
    working = 12 * x.size + 4 * f.evaluation().structure.floats + 3 * storage.per_lane
    evaluations = _ADAPTIVE_EVALUATIONS if steps is None else steps
    return Plan(
        default_solver=default,
        state=x.nbytes,
        working=working * x.itemsize,
        shared=storage.shared * x.itemsize,
        result=2 * x.nbytes + per_time * len(saved_indices(method.intervals, r.every)),
        # Batched LAPACK calls gain nothing, and two at once can deadlock jaxlib's thread pool.
        serial=storage.per_lane > SMALL**2 or f.structure.lapack or method.calls_lapack,
        flops=evaluations * (f.structure.flops + 100 * x.size),
    )


def plan_for(r: Request, lanes: int = 1, in_all: int = 1) -> Plan:
    """For `in_all` runs like `r`, of which about `lanes` run side by side."""
    plan = _plan.shapes(r, lanes)
    remedy = 'Use save="summary" or save="last", thin with every=, or run fewer lanes.'
    require(in_all * plan.result, "The result", remedy)
    return plan


def _task(r: Request, lanes: int) -> Task:
    """Without its linear solver."""
    layout = Layout(r.x0)
    x0 = layout.flatten(r.x0)
    v0 = jnp.zeros_like(x0) if r.v0 is None else layout.flatten(r.v0, "v0")

    def record(point: Point) -> dict[str, Tree]:
        saved: dict[str, Tree] = {"values": point.value, "grad_norms": point.grad_norm}
        if r.save == "all":
            saved |= {"xs": layout.unflatten(point.x), "vs": layout.unflatten(point.v)}
        if r.observe is not None:
            saved["observed"] = r.observe(point.t, point.x, point.v)
        if r.watch is not None:
            r.watch(jnp.round(point.t).astype(jnp.int32), point.value)
        return jax.tree.map(jnp.asarray, saved)

    objective = r.f.oracle(r.args, x0, r.method.second_order)
    return Task(objective, r.dynamics, x0, v0, Saving(r.every, record), None, layout, lanes)


def trajectory(r: Request, plan: Plan, lanes: int = 1) -> Trajectory:
    """Run one lane. The result holds arrays alone, until `complete` fills in the rest."""
    task = _task(r, lanes)
    f, n = task.objective, task.x0.size
    if solver := r.method.linear_solver or plan.default_solver:
        solver = bound(resolved(solver, f, n), r.args, lanes)
        f = f.with_constant_hessian(n, task.x0.dtype) if any(solver.storage(n)) else f
        task = task._replace(objective=f, solver=solver)
    if isinstance(solver, Eigenbasis):
        fallback = SharedSpectrum() if isinstance(r.method, FixedStep) else choose_stateless(f, n)
        run = run_diagonalised(r.method, task, bound(fallback, (), lanes))
    else:
        run = r.method.run(task)

    saved = jax.tree.map(lambda leaf: _nan_unless(run.reached, leaf), run.saved)
    return Trajectory(
        _code=_final_code(task, run),
        t=run.end.t,
        x=task.layout.unflatten(run.end.x),
        v=task.layout.unflatten(run.end.v),
        value=run.end.value,
        grad_norm=run.end.grad_norm,
        ts=run.ts,
        xs=saved.get("xs"),
        vs=saved.get("vs"),
        values=saved["values"],
        grad_norms=saved["grad_norms"],
        observed=saved.get("observed"),
        stats=run.stats,
        dynamics=None,
        method=None,
        linear_solver=solver and type(solver).__name__,  # type: ignore[arg-type]
    )


@Compiled
def single_trajectory(r: Request) -> Trajectory:
    return trajectory(r, plan_for(r))


def _nan_unless(reached: Bool[Array, " times"], leaf: Array) -> Array:
    missing = jnp.nan if eqx.is_inexact_array(leaf) else jnp.zeros_like(leaf)
    return jnp.where(jnp.expand_dims(reached, range(1, leaf.ndim)), leaf, missing)


def _final_code(task: Task, run: Run) -> Count:
    """Also flags a run that blew up, but ended before it could overflow."""
    value, grad_norm = run.saved["values"][0], run.saved["grad_norms"][0]
    mass = task.dynamics.eps
    eps = 1.0 if isinstance(mass, Feedback) else mass(run.ts[0])
    rose = run.end.value - value > _BLOW_UP * eps * (task.v0 @ task.v0)
    if task.objective.sampled:  # the first batch may lack an outlier that f holds
        rose &= run.end.value > 2 * jnp.abs(task.objective(task.x0))
    steepened = run.end.grad_norm > _BLOW_UP * grad_norm
    return first_failure((run.code != 0, run.code), (rose & steepened, Status.DIVERGED))
