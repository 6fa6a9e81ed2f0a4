"""The paper's semi-implicit Euler scheme (Appendix E)."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from vmdin_jax._linear.choice import checked, choose
from vmdin_jax._linear.eigenbasis import Eigenbasis
from vmdin_jax._linear.system import LinearSolver, Report, System, invert
from vmdin_jax._methods.marching import fixed_step_run, lean, march
from vmdin_jax._methods.task import Method, Point, Run, Task
from vmdin_jax._model.dynamics import admissible, coefficients
from vmdin_jax._model.oracle import Oracle, evaluate
from vmdin_jax._model.status import Status, first_failure
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Count, Flag, Parameter, Scalar, Tree, Vector
from vmdin_jax._runtime.numerics import norm, select


class _State(NamedTuple):
    x: Vector
    v: Vector
    value: Scalar
    grad: Vector
    grad_norm: Scalar
    running: Flag
    code: Count
    steps: Count
    iterations: Count
    factorizations: Count


class SemiImplicit(Method):
    """The paper's scheme, with step γ and εₖ, αₖ taken at tₖ = t0 + kγ:

        ((εₖ + γαₖ) I + γβ ∇²f(xₖ)) vₖ₊₁ = εₖ vₖ − γ ∇f(xₖ),      xₖ₊₁ = xₖ + γ vₖ₊₁

    With ε = 0 it is the Levenberg–Marquardt iteration, and with ε = α = 0 damped Newton.

    Args:
        step_size: γ > 0.
        num_steps: how many steps to take.
        t0: the start time.
        linear_solver: `Dense`, `CG`, `SharedSpectrum` or `Eigenbasis`. None picks the fastest.

    >>> path = vm.solve(lambda x: x**2, 8.0, vm.Newton(), vm.SemiImplicit(0.5, 3))
    >>> path.xs.round(6).tolist()
    [8.0, 4.0, 2.0, 1.0]
    """

    step_size: Parameter
    num_steps: int = eqx.field(static=True)
    t0: Parameter
    linear_solver: LinearSolver | None

    def __init__(
        self,
        step_size: Parameter,
        num_steps: int,
        *,
        t0: Parameter = 0.0,
        linear_solver: LinearSolver | None = None,
    ):
        self.step_size = checks.scalar("step_size", step_size, "positive")
        self.num_steps = checks.count("num_steps", num_steps)
        self.t0 = checks.scalar("t0", t0)
        self.linear_solver = checked(linear_solver)

    @property
    def _intervals(self) -> int:
        return self.num_steps

    def _solver(self, objective: Oracle, n: int, lanes: int) -> LinearSolver:
        return self.linear_solver or choose(objective, n, lanes, self.num_steps)

    def _run(self, task: Task) -> Run:
        objective, solver, x0 = task.objective, task.solver, task.x0
        assert solver is not None
        gamma, t0 = jnp.asarray(self.step_size, x0.dtype), jnp.asarray(self.t0, x0.dtype)

        def step(carry: tuple[_State, Tree], k: Count) -> tuple[_State, Tree]:
            s, memory = carry
            rank = jnp.where(s.running, jnp.log(s.grad_norm + 1e-30), jnp.nan)
            memory = solver._refresh(*jax.lax.stop_gradient((memory, objective, s.x, rank)))
            values = coefficients(task.dynamics, t0 + k * gamma)
            s, report = lean(partial(_advance, objective, solver))(memory, s, gamma, values)
            return s, solver._learn(memory, objective, report)

        def point(s: _State) -> Point:
            return Point(t0 + s.steps * gamma, s.x, s.v, s.value, s.grad_norm)

        def record(carry: tuple[_State, Tree]) -> Tree:
            return task.saving.record(point(carry[0]))

        value, grad, finite = evaluate(objective, x0, jnp.zeros_like(x0))
        finite &= jnp.all(jnp.isfinite(task.v0))
        code, zero = first_failure((~finite, Status.NON_FINITE)), jnp.int32(0)
        start = _State(x0, task.v0, value, grad, norm(grad), finite, code, zero, zero, zero)

        each, shared = solver._floats(x0.size)
        step_bytes = (task.lanes * (3 * x0.size + each) + shared) * x0.itemsize
        if isinstance(solver, Eigenbasis):  # repeating such a step is cheaper than storing it
            step_bytes *= 64
        carry, every = (start, solver._init(objective, x0)), task.saving.every
        (end, memory), saved = march(step, record, carry, self.num_steps, every, step_bytes)
        stats = {
            "steps": end.steps,
            "gradients": end.steps + 1,
            "cg_iterations": end.iterations,
            "factorizations": end.factorizations + solver._factorizations(memory, end.steps),
        }
        return fixed_step_run(self, task, point(end), saved, end.code, stats)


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
    eps, alpha, beta = select(running, values, (1, 0, 0))
    system = System(objective, x, shift=eps + gamma * alpha, scale=gamma * beta)
    return invert(solver, system, memory)(jnp.where(running, eps * v - gamma * grad, 0), v)


def _advance(
    objective: Oracle,
    solver: LinearSolver,
    memory: Tree,
    s: _State,
    gamma: Scalar,
    values: tuple[Scalar, ...],
) -> tuple[_State, Report]:
    valid = admissible(*values) & (gamma > 0)
    running = s.running & valid
    v, report = velocity(objective, solver, memory, s.x, s.v, s.grad, gamma, values, running)
    x = s.x + gamma * v

    value, grad, finite = evaluate(objective, x, s.x)
    running &= finite & report.finite
    code = first_failure(
        (s.code != 0, s.code),
        (~valid, Status.BAD_SCHEDULE),
        (~report.converged, Status.LINEAR_SOLVE),
        (~finite, Status.NON_FINITE),
    )
    work = s.iterations + report.iterations, s.factorizations + report.factorizations
    x, v, value, grad, size = select(running, (x, v, value, grad, norm(grad)), s[:5])
    return _State(x, v, value, grad, size, running, code, s.steps + running, *work), report
