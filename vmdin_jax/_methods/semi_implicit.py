"""The paper's semi-implicit Euler scheme (Appendix E)."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from vmdin_jax._linear.choice import checked, choose, resolved
from vmdin_jax._linear.eigenbasis import Eigenbasis
from vmdin_jax._linear.squares import SquaresSolver
from vmdin_jax._linear.system import LinearSolver, Report, System
from vmdin_jax._methods.marching import first_index, fixed_step_run, lean, march
from vmdin_jax._methods.task import Method, Point, Run, Task
from vmdin_jax._model.dynamics import admissible, coefficients
from vmdin_jax._model.gauss_newton import Linearised, expanded
from vmdin_jax._model.oracle import Oracle, evaluate, guarded
from vmdin_jax._model.schedules import Snapshot
from vmdin_jax._model.status import Status, first_failure
from vmdin_jax._model.traced_objective import Minibatches
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Count, Flag, Parameter, Scalar, Tree, Vector
from vmdin_jax._runtime.encoding import added
from vmdin_jax._runtime.numerics import norm, select


class _Iterate(NamedTuple):
    x: Vector
    v: Vector
    value: Scalar
    grad: Vector
    grad_norm: Scalar


class _State(NamedTuple):
    at: _Iterate
    local: Linearised | None  # r and J at x, for a solver that works on them
    running: Flag
    code: Count
    misses: Count  # batches in a row that were not finite
    counts: dict[str, Count]


class SemiImplicit(Method):
    """The paper's scheme, with step γ and εₖ, αₖ taken at tₖ = t0 + kγ:

        ((εₖ + γαₖ) I + γβ ∇²f(xₖ)) vₖ₊₁ = εₖ vₖ − γ ∇f(xₖ),      xₖ₊₁ = xₖ + γ vₖ₊₁

    With ε = 0 it is the Levenberg–Marquardt iteration, and with ε = α = 0 damped Newton.

    Args:
        step_size: γ > 0. In a `sweep`, an array of them is one more axis.
        num_steps: how many steps to take.
        t0: the start time.
        gtol: stop at the first xₖ with ‖∇f‖ ≤ gtol. Later times hold NaN.
        linear_solver: `Dense`, `CG`, `SharedSpectrum` or `Eigenbasis`. None picks the fastest.
        cooldown: two times, between which the share of γv that x moves by falls linearly from 1 to
            0. That averages out the noise of the last batches.
        patience: for a `Sampled` objective, how many batches in a row may be non-finite. The step
            before each is taken back, and `stats["skipped_steps"]` counts them.

    >>> path = vm.solve(lambda x: x**2, 8.0, vm.Newton(), vm.SemiImplicit(0.5, 3))
    >>> path.xs.round(6).tolist()
    [8.0, 4.0, 2.0, 1.0]
    """

    step_size: Parameter
    num_steps: int = eqx.field(static=True)
    t0: Parameter
    linear_solver: LinearSolver | None
    gtol: Parameter | None = added()
    cooldown: tuple[Parameter, Parameter] | None = added()
    patience: int | None = added(static=True)

    def __init__(
        self,
        step_size: Parameter,
        num_steps: int,
        *,
        t0: Parameter = 0.0,
        gtol: float | None = None,
        linear_solver: LinearSolver | None = None,
        cooldown: tuple[float, float] | None = None,
        patience: int | None = None,
    ):
        self.step_size = checks.real("step_size", step_size, "positive")
        self.num_steps = checks.count("num_steps", num_steps)
        self.t0 = checks.real("t0", t0)
        self.gtol = checks.optional("gtol", gtol, "non-negative")
        self.linear_solver = checked(linear_solver)
        self.cooldown = None if cooldown is None else checks.interval("cooldown", cooldown)
        self.patience = None if patience is None else checks.count("patience", patience)

    @property
    def _intervals(self) -> int:
        return self.num_steps

    def _solver(self, objective: Oracle, n: int, lanes: int) -> LinearSolver:
        return resolved(
            self.linear_solver or choose(objective, n, lanes, self.num_steps), objective, n
        )

    def _share(self, t: Scalar) -> Parameter:
        if self.cooldown is None:
            return 1
        start, end = (jnp.asarray(time, t.dtype) for time in self.cooldown)
        return jnp.clip((end - t) / (end - start), 0, 1)

    def _run(self, task: Task) -> Run:
        objective, solver, x0 = task.objective, task.solver, task.x0
        assert solver is not None
        gamma, t0 = jnp.asarray(self.step_size, x0.dtype), jnp.asarray(self.t0, x0.dtype)

        first = first_index(t0, gamma)
        patience = (self.patience or 0) * isinstance(objective, Minibatches)

        def step(carry: tuple[_State, Tree], k: Count) -> tuple[_State, Tree]:
            s, memory = carry
            x, v, value, grad, grad_norm = s.at
            rank = jnp.where(s.running, jnp.log(grad_norm + 1e-30), jnp.nan)
            batch = objective.batch(first + k) if s.local is None else s.local
            memory = solver._refresh(*jax.lax.stop_gradient((memory, batch, x, rank)))
            t = t0 + k * gamma
            values = coefficients(
                task.dynamics, t, task.as_given(Snapshot(t, x, v, value, grad, grad_norm))
            )
            advance = partial(_advance, batch, objective.batch(first + k + 1), solver, patience)
            s, report = lean(advance)(memory, s, gamma, gamma * self._share(t), values)
            return stopped(s), solver._learn(memory, batch, report)

        def stopped(s: _State) -> _State:
            if self.gtol is None:
                return s
            return s._replace(running=s.running & ~(s.at.grad_norm <= self.gtol))

        def point(s: _State) -> Point:
            return Point(t0 + s.counts["steps"] * gamma, s.at.x, s.at.v, s.at.value, s.at.grad_norm)

        def record(carry: tuple[_State, Tree]) -> Tree:
            return task.saving.record(point(carry[0]))

        value, grad, finite, local = evaluate_for(
            solver, objective.batch(first), x0, jnp.zeros_like(x0)
        )
        sound = (finite | (patience > 0)) & jnp.all(jnp.isfinite(task.v0))
        names = "steps", "cg_iterations", "factorizations", *["skipped_steps"] * (patience > 0)
        start = _State(
            at=_Iterate(x0, task.v0, value, grad, norm(grad)),
            local=local,
            running=sound,
            code=first_failure((~sound, Status.NON_FINITE)),
            misses=jnp.int32(~finite),
            counts=dict.fromkeys(names, jnp.int32(0)),
        )

        each, shared = solver._floats(x0.size)
        step_bytes = (task.lanes * (3 * x0.size + each) + shared) * x0.itemsize
        if isinstance(solver, Eigenbasis):  # repeating such a step is cheaper than storing it
            step_bytes *= 64
        carry = stopped(start), solver._init(objective, x0)
        going = None if self.gtol is None else lambda carry: carry[0].running
        (end, memory), saved = march(
            step, record, carry, self.num_steps, task.saving.every, step_bytes, going
        )

        last, stats = point(end), dict(end.counts)
        stats["gradients"] = stats["steps"] + 1
        stats["factorizations"] += solver._factorizations(memory, stats["steps"])
        if isinstance(objective, Minibatches):
            evaluation = objective.evaluation(jax.lax.stop_gradient(last.x) if patience else None)
            value, grad, _ = evaluate(evaluation, last.x, x0)
            last = last._replace(value=value, grad_norm=norm(grad))
        return fixed_step_run(self, task, last, saved, end.code, stats)


def velocity(
    objective: Oracle,
    solver: LinearSolver,
    memory: Tree,
    x: Vector,
    v: Vector,
    grad: Vector,
    gamma: Scalar,
    values: tuple[Scalar, ...],
    running: Flag,
) -> tuple[Vector, Report]:
    """vₖ₊₁, given `values` = (εₖ, αₖ, β)."""
    # A stopped lane solves 1·v = 0, which costs no iteration and has finite derivatives.
    eps, alpha, beta, gamma, v, grad = select(
        running, (*values, gamma, v, grad), (1, 0, 0, 0, 0, 0)
    )
    system = System(objective, x, shift=eps + gamma * alpha, scale=gamma * beta)
    return solver._step(system, memory, eps, v, gamma, grad)


def evaluate_for(
    solver: LinearSolver, objective: Oracle, x: Vector, fallback: Vector
) -> tuple[Scalar, Vector, Flag, Linearised | None]:
    if not isinstance(solver, SquaresSolver):
        return *evaluate(objective, x, fallback), None
    (value, grad, local), finite = guarded(expanded, objective, x, fallback)
    return value, grad, finite, jax.tree.map(lambda leaf: jnp.where(finite, leaf, 0), local)


def _advance(
    batch: Oracle,
    next_batch: Oracle,
    solver: LinearSolver,
    patience: int,
    memory: Tree,
    s: _State,
    gamma: Scalar,
    stride: Scalar,
    values: tuple[Scalar, ...],
) -> tuple[_State, Report]:
    old, blind = s.at, (s.misses > 0) & (patience > 0)
    valid = (admissible(*values) & (gamma > 0)) | blind
    solving = s.running & valid & ~blind
    v, report = velocity(batch, solver, memory, old.x, old.v, old.grad, gamma, values, solving)
    if patience:  # after a bad batch there is no gradient; x itself may be to blame, so go slower
        v = jnp.where(blind, old.v / 2, v)
    x = old.x + stride * v

    value, grad, finite, local = evaluate_for(solver, next_batch, x, old.x)
    misses = jnp.where(finite, 0, s.misses + 1)
    code = first_failure(
        ((s.code != 0) | ~s.running, s.code),
        (~valid, Status.BAD_SCHEDULE),
        (~report.converged, Status.LINEAR_SOLVE),
        (misses > patience, Status.NON_FINITE),
    )
    running = s.running & valid & report.finite & (misses <= patience)
    at = select(running & finite, _Iterate(x, v, value, grad, norm(grad)), old)
    if patience:
        at = at._replace(v=jnp.where(running & ~finite, v, at.v))
    work = {
        "steps": running,
        "cg_iterations": report.iterations,
        "factorizations": report.factorizations,
        "skipped_steps": running & ~finite,
    }
    counts = {name: count + work[name] for name, count in s.counts.items()}
    return _State(at, local, running, code, misses, counts), report
