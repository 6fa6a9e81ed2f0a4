"""One lane, from a traced request to a `Trajectory`: the core of `solve`, `sweep` and `tune`."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from vmdin_jax._linear.choice import (
    ADAPTIVE_SOLVES,
    bound,
    choose,
    choose_stateless,
    default_ordering,
    is_brief,
    resolved,
    runs_alone,
)
from vmdin_jax._linear.costs import (
    gains_from_width,
    has_matrix_products,
    is_costly,
    is_mostly_constant,
)
from vmdin_jax._linear.eigenbasis import Eigenbasis
from vmdin_jax._linear.ordering import Ordering
from vmdin_jax._linear.pattern import find_ordering
from vmdin_jax._linear.sparse import Banded, Sparse
from vmdin_jax._linear.spectrum import SharedSpectrum
from vmdin_jax._linear.system import LinearSolver, Storage
from vmdin_jax._methods.counted import Evaluation
from vmdin_jax._methods.diagonalised import run_diagonalised
from vmdin_jax._methods.driver import measured
from vmdin_jax._methods.fixed_step import FixedStep
from vmdin_jax._methods.task import Method, Point, Run, Saving, Task, saved_count
from vmdin_jax._model.composite import Penalty
from vmdin_jax._model.dynamics import at_step
from vmdin_jax._model.feedback import Feedback
from vmdin_jax._model.layout import Layout
from vmdin_jax._model.oracle import Oracle, evaluate
from vmdin_jax._model.status import Status, first_failure
from vmdin_jax._runtime.annotations import Count, Scalar, Tree
from vmdin_jax._runtime.compiling import Compiled, is_tracing
from vmdin_jax._runtime.hardware import Hardware, hardware_for
from vmdin_jax._runtime.memory import require, require_hessian
from vmdin_jax._runtime.numerics import norm
from vmdin_jax._verbs.calls import oracle_calls
from vmdin_jax._verbs.request import Request
from vmdin_jax._verbs.trajectory import Trajectory

_BLOW_UP = 1e6  # growth of the gradient that counts as divergence, short of overflow
_LEAST_REGROUPED = 1500  # operations in a lane's step; sorting the lanes takes nearly as long
NARROW = 8  # lanes in a group, where more side by side would be no faster
_COSTLY_F = 1e4  # operations, if they also exceed the entries of its Hessian
_GROUP_WORK = 1e6  # operations in a group's step, beside which its overhead is a few percent


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """What a call decides once, before anything runs. Sizes are in bytes."""

    hardware: Hardware
    solver: LinearSolver | None  # where the method leaves the choice open
    state: int  # one flat x
    working: int  # one lane while it runs
    shared: int  # the factorisation that all lanes share
    result: int  # what one lane returns
    serial: bool  # whether lanes run one after another
    group: int | None  # how many lanes take a step together; None is all that run side by side
    products: bool  # whether f is mostly products with matrices, which lanes then share
    flops: float  # of one lane's run, roughly


@Compiled
def _plan(
    r: Request,
    lanes: int,
    ordering: Ordering | None,
    args_vary: bool,
    once: bool,
    hardware: Hardware,
) -> Plan:
    task, method = _task(r, lanes), r.method
    f, x, scalar = task.objective, task.x0, jnp.zeros((), task.x0.dtype)
    steps = method.num_steps if isinstance(method, FixedStep) else None
    chosen = solver = None
    storage, serial = Storage(), f.structure.lapack or method.calls_lapack
    if method.solves:
        f, given = f.with_constant_hessian(x.size, x.dtype), method.linear_solver
        if given is None and args_vary and hardware.accelerator and ordering is None:
            solver = chosen = choose_stateless(f, x.size)  # so that instances can share a chunk
        elif given is None:
            solver = chosen = choose(f, x.size, lanes, steps, ordering, once)
        elif ordering is not None:
            solver = chosen = Banded(ordering)
        else:
            solver = resolved(given, f, x.size)
        if isinstance(solver, Eigenbasis) and not method.equivariant:
            solver = chosen = SharedSpectrum()
        storage, serial = solver.storage(x.size), serial or runs_alone(solver, f, x.size)
    require_hessian((storage.per_lane + storage.shared) * x.itemsize, x.size, hardware)
    if hardware.accelerator and isinstance(solver, SharedSpectrum):
        storage = storage._replace(per_lane=x.size**2)  # all lanes fall back together

    saved = jax.eval_shape(task.saving.record, Point(scalar, x, x, scalar, scalar))
    per_time = x.itemsize + sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(saved))
    working = 12 * x.size + 4 * task.objective.evaluation().structure.floats + 3 * storage.per_lane
    kept = sum(leaf.size * leaf.dtype.itemsize for leaf in method.kept_state)
    evaluations = ADAPTIVE_SOLVES if steps is None else steps
    return Plan(
        hardware=hardware,
        solver=chosen,
        state=x.nbytes,
        working=working * x.itemsize + 3 * kept,
        shared=storage.shared * x.itemsize,
        result=2 * x.nbytes + kept + per_time * saved_count(method.intervals, r.every),
        serial=serial and not hardware.accelerator,
        group=None if hardware.accelerator else _group(method, solver, f, x.size),
        products=not method.solves and has_matrix_products(task.objective),
        flops=evaluations * (task.objective.structure.flops + 100 * x.size),
    )


def _group(method: Method, solver: LinearSolver | None, f: Oracle, n: int) -> int | None:
    """Regrouping the lanes copies their state, and each group's step has an overhead. So groups
    are small where a step is costly, or where a tolerance will stop lanes early."""
    work, stops = f.structure.flops + 100 * n, method.gtol is not None
    cheap = isinstance(solver, Eigenbasis) or (solver is None and not is_costly(f, n))
    cheap |= isinstance(solver, SharedSpectrum) and is_mostly_constant(f, n)
    if f.structure.mutable or work < _LEAST_REGROUPED:
        return None
    if isinstance(solver, SharedSpectrum) and not gains_from_width(f, n):
        return NARROW  # lanes that need few iterations then wait for none that need many
    if cheap and not stops:
        return None
    if stops:
        return max(32, int(_GROUP_WORK / 4 / work))
    return max(64 if isinstance(solver, SharedSpectrum) else 32, int(_GROUP_WORK / work))


@Compiled
def _not_worth_a_search(r: Request, lanes: int) -> tuple | None:
    """None unless so. Looking for a pattern takes most of a second, and a costly f seldom has one:
    least of all one that multiplies matrices."""
    f, n = _task(r, 1).objective, Layout(r.x0).vector.size
    costly = f.structure.flops > max(n**2, _COSTLY_F) and not f.structure.rows
    brief = is_brief(f, n, lanes * r.method.num_steps)
    return () if costly and (brief or f.structure.matrices) else None


def plan_for(
    r: Request,
    lanes: int = 1,
    in_all: int = 1,
    args_vary: bool = False,
    for_grad: bool = False,
    hardware: Hardware | None = None,
) -> Plan:
    """For `in_all` runs like `r`, of which about `lanes` run side by side."""
    given, ordering, hardware = r.method.linear_solver, None, hardware or hardware_for(r)
    # Inside a user's program it is likely to run often, and so it does for many chunks.
    once = not (for_grad or is_tracing()) and in_all <= lanes
    searched = r.method.solves and isinstance(given, Sparse | None)
    if searched and given is None and once and isinstance(r.method, FixedStep):
        searched = _not_worth_a_search.shapes(r, in_all) is None
    if searched:
        # Indices that differ between the runs give no common pattern.
        args = jax.eval_shape(lambda args: args, r.args) if args_vary else r.args
        problem = r.f, args, Layout(r.x0)
        ordering = find_ordering(*problem) if given else default_ordering(*problem, hardware)
    plan = _plan.shapes(r, lanes, ordering, args_vary, once, hardware)
    remedy = 'Use save="summary" or save="last", thin with every=, or run fewer lanes.'
    require(in_all * plan.result, "The result", remedy, hardware)
    # Regrouping slows a backward pass by a fifth or more, which only a tolerance repays.
    return dataclasses.replace(plan, group=None) if for_grad and r.method.gtol is None else plan


def _task(r: Request, lanes: int, solver_name: str | None = None) -> Task:
    """Without its linear solver."""
    layout = Layout(r.x0)
    x0 = layout.flatten(r.x0)
    v0 = jnp.zeros_like(x0) if r.v0 is None else layout.flatten(r.v0, "v0")

    def record(point: Point) -> dict[str, Tree]:
        saved: dict[str, Tree] = {"values": point.value}
        if r.save != "values":
            saved["grad_norms"] = point.grad_norm
        if r.counting and point.stats is not None:
            # In the eigenbasis, the one Hessian is taken before the run.
            before = x0.size * (solver_name == "Eigenbasis")
            saved["observed"] = oracle_calls(point.stats, x0.size, solver_name) + before
        if r.save == "all":
            saved |= {"xs": layout.unflatten(point.x), "vs": layout.unflatten(point.v)}
        if r.observe is not None:
            saved["observed"] = r.observe(point.t, point.x, point.v)
        return jax.tree.map(jnp.asarray, saved)

    objective = r.f.oracle(r.args, x0, r.method.second_order)
    penalty, saving = (
        Penalty.of(r.method.prox, r.method.g, layout, r.args),
        Saving(r.every, record, r.save != "values"),
    )
    return Task(objective, penalty, r.dynamics, x0, v0, r.state, saving, None, layout, lanes, lanes)


def trajectory(r: Request, plan: Plan, lanes: int = 1) -> Trajectory:
    """Run one lane. The result holds arrays alone, until `complete` fills in the rest."""
    name = type(plan.solver or r.method.linear_solver).__name__
    task = _task(r, lanes, name)._replace(group=plan.group or lanes, interrupted=r.interrupted)
    f, n = task.objective, task.x0.size
    if solver := (plan.solver or r.method.linear_solver) if r.method.solves else None:
        solver = bound(resolved(solver, f, n), r.args, lanes, plan.hardware.accelerator)
        f = f.with_constant_hessian(n, task.x0.dtype) if solver.storage(n).dense else f
        task = task._replace(objective=f, solver=solver)
    if isinstance(solver, Eigenbasis):
        fallback = SharedSpectrum() if isinstance(r.method, FixedStep) else choose_stateless(f, n)
        run = run_diagonalised(
            r.method, task, bound(fallback, (), lanes, plan.hardware.accelerator)
        )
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
        grad_norms=saved.get("grad_norms"),
        observed=saved.get("observed"),
        stats=run.stats,
        dynamics=None,
        method=None,
        linear_solver=solver and type(solver).__name__,  # type: ignore[arg-type]
        _state=run.state,
    )


compiled_trajectory = Compiled(trajectory)


def _nan_unless(reached: Bool[Array, " times"], leaf: Array) -> Array:
    missing = jnp.nan if eqx.is_inexact_array(leaf) else jnp.zeros_like(leaf)
    return jnp.where(jnp.expand_dims(reached, range(1, leaf.ndim)), leaf, missing)


def _final_code(task: Task, run: Run) -> Count:
    """Also flags a run that blew up, but ended before it could overflow."""
    value = run.saved["values"][0]
    if task.saving.grad_norms:
        grad_norm = run.saved["grad_norms"][0]
    else:
        found = Evaluation(*evaluate(task.objective.evaluation(), task.x0, task.x0))
        grad_norm = measured(task.penalty, task.x0, found)[1]
    mass = task.dynamics and at_step(task.dynamics, jnp.int32(0)).eps
    eps = 1.0 if isinstance(mass, Feedback) else mass(run.ts[0]) if callable(mass) else mass
    rose = run.end.value - value > _BLOW_UP * (0 if eps is None else eps) * (task.v0 @ task.v0)
    if task.objective.sampled:  # the first batch may lack an outlier that f holds
        rose &= run.end.value > 2 * jnp.abs(task.objective(task.x0))
    if task.dynamics is not None:  # a push moves x off a minimiser of f, and that is no divergence
        grad_norm += _strongest_push(task, run)
    steepened = run.end.grad_norm > _BLOW_UP * grad_norm
    return first_failure((run.code != 0, run.code), (rose & steepened, Status.DIVERGED))


def _strongest_push(task: Task, run: Run) -> Scalar:
    """Roughly, of the force and the Tikhonov term."""
    force, tikhonov = task.dynamics.force, at_step(task.dynamics, jnp.int32(0)).tikhonov
    ts, total = jnp.linspace(run.ts[0], run.end.t, 38), jnp.zeros_like(run.end.t)
    if force is not None:
        total += jnp.max(jax.vmap(lambda t: norm(force(t)))(ts))
    if isinstance(tikhonov, Feedback):
        return total + norm(task.x0)
    if tikhonov is not None:
        values = jax.vmap(tikhonov)(ts) if callable(tikhonov) else tikhonov
        total += jnp.max(values) * norm(task.x0)
    return total
