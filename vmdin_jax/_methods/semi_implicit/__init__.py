"""The paper's semi-implicit Euler scheme (Appendix E)."""

import equinox as eqx
import jax
import jax.numpy as jnp

from vmdin_jax._linear.choice import checked
from vmdin_jax._linear.eigenbasis import Eigenbasis
from vmdin_jax._linear.system import LastSolve, LinearSolver
from vmdin_jax._methods.marching import first_index, fixed_step_run, march, while_running
from vmdin_jax._methods.semi_implicit.scheme import Scheme, State
from vmdin_jax._methods.task import FixedStep, Run, Task
from vmdin_jax._model.oracle import evaluate
from vmdin_jax._model.status import Status, first_failure
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Count, Parameter, Tree, Vector
from vmdin_jax._runtime.encoding import added
from vmdin_jax._runtime.numerics import norm


class SemiImplicit(FixedStep):
    """The paper's scheme, with step γ and εₖ, αₖ taken at tₖ = t0 + kγ:

        ((εₖ + γαₖ) I + γβ ∇²f(xₖ)) vₖ₊₁ = εₖ vₖ − γ ∇f(xₖ),      xₖ₊₁ = xₖ + γ vₖ₊₁

    With ε = 0 it is the Levenberg–Marquardt iteration, and with ε = α = 0 damped Newton.

    Args:
        step_size: γ > 0. In a `sweep`, an array of them is one more axis.
        num_steps: how many steps to take.
        t0: the start time.
        gtol: stop at the first xₖ with ‖∇f‖ ≤ gtol. Later times hold NaN.
        linear_solver: `Dense`, `Sparse`, `CG`, `SharedSpectrum` or `Eigenbasis`. None picks the
            fastest.
        cooldown: two times, between which the share of γv that x moves by falls linearly from 1 to
            0. That averages out the noise of the last batches.
        patience: for a `Sampled` objective, how many batches in a row may be non-finite. The step
            before each is taken back, and `stats["skipped_steps"]` counts them. A run that skips
            most of its steps fails. With any patience, examples that a NaN in their own data
            spoils are left out of each batch.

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
    _scales: Vector | None = added()  # of the variables, where `train` found some far from 1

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
        self._scales = None

    def run(self, task: Task) -> Run:
        f, solver, x0 = task.objective, task.solver, task.x0
        assert solver is not None
        gamma, t0 = (jnp.asarray(time, x0.dtype) for time in (self.step_size, self.t0))
        patience, first = (self.patience or 0) * f.sampled, first_index(t0, gamma)
        limits = self.num_steps, self.gtol, self.cooldown, patience
        coordinates = task.in_user_coordinates, self._scales_for(task)
        scheme = Scheme(task.dynamics, solver, gamma, t0, x0, *limits, *coordinates)

        def step(carry: tuple[State, Tree], k: Count) -> tuple[State, Tree]:
            s, memory = carry
            if memory is not None:
                will_solve = s.running & (k < self.num_steps)
                rank = jnp.where(will_solve, jnp.log(s.last.grad_norm + 1e-30), jnp.nan)
                inputs = memory, f.batch(first + k), s.x, LastSolve(s.v, s.report, rank)
                memory, factorised = solver.update(*jax.lax.stop_gradient(inputs))
                count = s.stats["factorizations"] + (factorised & s.running)
                s = s._replace(stats=s.stats | {"factorizations": count})

            def advance(s: State) -> State:
                return scheme.step(f.batch(first + k, without_missing=patience > 0), memory, s, k)

            due = s.running & (k <= self.num_steps)
            return while_running(task, due, advance, s, s.report.iterations), memory

        storage = solver.storage(x0.size)
        step_bytes = (task.lanes * (3 * x0.size + storage.per_lane) + storage.shared) * x0.itemsize
        if isinstance(solver, Eigenbasis):  # repeating its step is cheaper than storing it
            step_bytes *= 64
        start = State.initial(t0, x0, task.v0), solver.init(f, x0)
        (end, _), saved = march(
            self, task, step, lambda c: c[0].last, lambda c: c[0].running, start, step_bytes
        )

        last, stats = end.last, end.stats | {"gradients": end.stats["steps"] + 1}
        if f.sampled:
            finite_at = jax.lax.stop_gradient(last.x) if patience else None
            value, grad, _ = evaluate(f.evaluation(finite_at), last.x, x0)
            last = last._replace(value=value, grad_norm=norm(grad))
        skipped = stats["skipped_steps"] if patience else stats.pop("skipped_steps")
        code = first_failure(
            (end.code != 0, end.code), (skipped > self.num_steps / 2, Status.NON_FINITE)
        )
        return fixed_step_run(self, task, last, saved, code, stats)

    def _scales_for(self, task: Task) -> Vector | None:
        if self._scales is None:
            return None
        if self._scales.shape != task.x0.shape or not task.objective.structure.rows:
            raise ValueError(
                "method holds the scales that vm.train found for another problem. "
                "Make a new vm.SemiImplicit."
            )
        return jnp.asarray(self._scales, task.x0.dtype)
