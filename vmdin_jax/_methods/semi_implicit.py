"""The paper's semi-implicit Euler scheme (Appendix E)."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from vmdin_jax._equation.dynamics import Coefficients
from vmdin_jax._equation.schedules import number_or_schedule
from vmdin_jax._equation.status import Status, first_failure, mostly_skipped
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Parameter, Scalar, Tree, Vector
from vmdin_jax._linear.choice import checked
from vmdin_jax._linear.system import LinearSolver, RightHandSide, System
from vmdin_jax._methods.clock import checked_restart
from vmdin_jax._methods.counting import CountingOracle
from vmdin_jax._methods.fixed_step import FixedStep, Iterate, Move, Stepper
from vmdin_jax._methods.skipped_batches import SkippingBatches, unwrapped
from vmdin_jax._methods.task import Run, Task


def velocity_equation(
    f: CountingOracle, c: Coefficients, gamma: Scalar, x: Vector, v: Vector, grad: Vector
) -> tuple[System, RightHandSide]:
    """Return both sides of ((ε + γα) I + γβ ∇²f) vₖ₊₁ = ε vₖ − γ·scale·∇f + γ·(force − tikhonov·x).

    That is the paper's recurrence for xₖ₊₁, with vₖ = (xₖ − xₖ₋₁)/γ. The `scale` in it is that of
    `VMDIN`, and not the one by which a `System` multiplies the Hessian.
    """
    matrix = f.system(x, shift=c.eps + gamma * c.alpha, scale=gamma * c.beta)
    push = c.push(x)
    forcing = None if push is None else gamma * push
    return matrix, RightHandSide(c.eps, v, c.scaled(gamma), grad, forcing)


class SemiImplicit(FixedStep):
    """The paper's semi-implicit scheme, which solves one linear system with the Hessian per step.

    With the step size γ, and with εₖ and αₖ evaluated at tₖ = t0 + kγ, a step is

        ((εₖ + γαₖ) I + γβ ∇²f(xₖ)) vₖ₊₁ = εₖ vₖ − γ ∇f(xₖ),      xₖ₊₁ = xₖ + γ vₖ₊₁

    With ε = 0 this is the Levenberg–Marquardt iteration, and with ε = α = 0 it is the damped Newton
    method. If the dynamics have the optional terms of `VMDIN`, ∇f(xₖ) is replaced by
    scale·∇f(xₖ) + tikhonov·xₖ − force(tₖ).

    Args:
        step_size: γ > 0. In a `sweep` it may be an array, which broadcasts against the other
            parameters. To vary γ along the run, pass `Steps` or any other schedule, which is
            evaluated at the step number k.
        num_steps: how many steps to take.
        t0: the start time.
        gtol: stop at the first xₖ with ‖∇f‖ ≤ gtol. The histories hold NaN at later times.
        linear_solver: `Dense`, `Sparse`, `CG`, `SharedSpectrum` or `Eigenbasis`. By default the
            library picks the solver that it expects to be fastest.
        cooldown: a pair of times (start, end). Between them, the move γv is multiplied by a factor
            that falls linearly from 1 to 0. This averages out the noise of the last minibatches.
        patience: for a `Sampled` objective, how many batches in a row may give NaN or inf. After
            each such batch, the previous step is taken back, and `stats["skipped_steps"]` counts
            it. A run that skips most of its steps fails. If `patience` is positive, examples that
            are spoiled by a NaN in their own data are left out of each batch.
        restart: a test that is made at each xₖ. When it holds, v is set to 0 and the schedules
            start again from t0. "speed" restarts if ‖vₖ‖ < ‖vₖ₋₁‖, "gradient" if ⟨∇f(xₖ), vₖ⟩ > 0,
            and "function" if f(xₖ) > f(xₖ₋₁). `stats["restarts"]` counts the restarts. The step
            sizes, the batches and the force are not reset.

    >>> path = vm.solve(lambda x: x**2, 8.0, vm.Newton(), vm.SemiImplicit(0.5, 3))
    >>> path.xs.round(6).tolist()
    [8.0, 4.0, 2.0, 1.0]
    """

    step_size: Parameter
    num_steps: int = eqx.field(static=True)
    t0: Parameter
    linear_solver: LinearSolver | None
    gtol: Parameter | None = None
    cooldown: tuple[Parameter, Parameter] | None = None
    patience: int | None = eqx.field(default=None, static=True)
    restart: str | None = eqx.field(default=None, static=True)
    solves: ClassVar[bool] = True
    equivariant: ClassVar[bool] = True
    counts: ClassVar[tuple[str, ...]] = "gradients", "cg_iterations", "factorizations"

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
        restart: str | None = None,
    ):
        self.step_size = number_or_schedule("step_size", step_size, "positive")
        self.num_steps = checks.count("num_steps", num_steps)
        self.t0 = checks.real("t0", t0)
        self.gtol = checks.optional("gtol", gtol, "non-negative")
        self.linear_solver = checked(linear_solver)
        self.cooldown = None if cooldown is None else checks.interval("cooldown", cooldown)
        self.patience = None if patience is None else checks.count("patience", patience)
        self.restart = checked_restart(restart)

    def start(self, f: CountingOracle, at: Iterate) -> Move:
        f.count(gradients=1)  # the last one, which no step uses
        return Move(at.x, at.v)

    def advance(self, f: CountingOracle, at: Iterate, state: Tree) -> Move:
        return self._along(at, self.velocity(f, at))

    def velocity(self, f: CountingOracle, at: Iterate) -> Vector:
        """Return vₖ₊₁."""
        equation = velocity_equation(f, at.coefficients, at.gamma, at.x, at.v, f.grad(at.x))
        return f.solve_for_velocity(*equation)

    def retake(self, at: Iterate) -> Move:
        """Return a shorter step in place of one that led to a batch on which f was not finite."""
        return self._along(at, at.v / 2)

    def _along(self, at: Iterate, v: Vector) -> Move:
        return Move(at.x + at.gamma * self.cooling(at.t) * v, v)

    def cooling(self, t: Scalar) -> Parameter:
        """Return the factor by which the `cooldown` multiplies the move γv at time t."""
        if self.cooldown is None:
            return 1
        start, end = (jnp.asarray(time, t.dtype) for time in self.cooldown)
        return jnp.clip((end - t) / (end - start), 0, 1)

    def run(self, task: Task) -> Run:
        if not (self.patience and task.objective.sampled):
            return super().run(task)

        stepper = Stepper.of(self, task)._replace(without_missing=True)
        skipping = SkippingBatches(stepper, self.patience, (task.state or {}).get("bad_batches", 0))
        end, saved = self._run_driver(skipping, stepper, task)
        run = stepper.result(unwrapped(end), saved, task.saving.every)
        failed = mostly_skipped(run.stats["skipped_steps"], self.num_steps)
        status = first_failure((run.code != 0, run.code), (failed, Status.NON_FINITE))
        state = (run.state or {}) | {"bad_batches": end.inner.bad_batches}
        return run._replace(code=status, state=state)
