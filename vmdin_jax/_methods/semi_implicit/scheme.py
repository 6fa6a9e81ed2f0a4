"""One step of the paper's scheme (Appendix E). With vₖ = (xₖ − xₖ₋₁)/γ, its recurrence

    xₖ₊₁ = xₖ + ((εₖ + γαₖ) I + γβ ∇²f(xₖ))⁻¹ (εₖ (xₖ − xₖ₋₁) − γ² ∇f(xₖ))

becomes `velocity`, followed by xₖ₊₁ = xₖ + γ vₖ₊₁.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vmdin_jax._linear.squares import SquaresSolver
from vmdin_jax._linear.system import LinearSolver, Report, System
from vmdin_jax._methods.task import Point
from vmdin_jax._model.dynamics import VMDIN, admissible, coefficients
from vmdin_jax._model.gauss_newton import expanded
from vmdin_jax._model.oracle import Oracle, evaluate, finite_for_derivatives, guarded
from vmdin_jax._model.schedules import Snapshot
from vmdin_jax._model.status import Status, first_failure
from vmdin_jax._runtime.annotations import Count, Flag, Parameter, Scalar, Tree, Vector
from vmdin_jax._runtime.lanes import any_lane
from vmdin_jax._runtime.numerics import norm, select


def velocity(
    f: Oracle,
    solver: LinearSolver,
    memory: Tree,
    x: Vector,
    v: Vector,
    grad: Vector,
    gamma: Scalar,
    values: tuple[Scalar, ...],
    active: Flag,
) -> tuple[Vector, Report]:
    """vₖ₊₁, given `values` = (εₖ, αₖ, β)."""
    # An idle lane solves 1·v = 0, which costs no iteration and has finite derivatives.
    eps, alpha, beta, gamma, v, grad = select(active, (*values, gamma, v, grad), (1, 0, 0, 0, 0, 0))
    system = System(f, x, shift=eps + gamma * alpha, scale=gamma * beta)
    return solver.step(system, memory, eps, v, gamma, grad)


class State(NamedTuple):
    """Between step k − 1 and step k."""

    x: Vector  # xₖ, where f has yet to be evaluated
    v: Vector
    last: Point  # the last iterate at which f was finite
    report: Report  # of the solve that gave v
    running: Flag
    code: Count  # the first `Status` that was not OK
    bad_batches: Count  # in a row
    stats: dict[str, Count]

    @classmethod
    def initial(cls, t: Scalar, x: Vector, v: Vector) -> "State":
        zero, none = jnp.zeros_like(t), jnp.int32(0)
        stats = dict.fromkeys(("steps", "skipped_steps", "cg_iterations", "factorizations"), none)
        start = Point(t, x, v, zero, zero)
        code = first_failure((~jnp.all(jnp.isfinite(v)), Status.NON_FINITE))
        return cls(x, v, start, Report.of(True), jnp.array(True), code, none, stats)


class Scheme(NamedTuple):
    """What stays the same throughout a run."""

    dynamics: VMDIN
    solver: LinearSolver
    gamma: Scalar
    t0: Scalar
    x0: Vector
    num_steps: int
    gtol: Parameter | None = None
    cooldown: tuple[Parameter, Parameter] | None = None
    patience: int = 0  # how many batches in a row may be non-finite
    in_user_coordinates: Callable[[Snapshot], Snapshot] = lambda state: state
    scales: Vector | None = None  # D, if the mass and the damping are εD⁻² and αD⁻²

    def step(self, f: Oracle, memory: Tree, s: State, k: Count) -> State:
        """Evaluate f at xₖ, and find xₖ₊₁ unless the run ends here."""
        t, gamma, first = self.t0 + k * self.gamma, self.gamma, k == 0

        # f(xₖ) and ∇f(xₖ). The start is kept whatever they are, and a later point if finite.
        f, x, value, grad, finite = self._evaluate(f, s.x, jnp.where(first, 0, self.x0))
        here = Point(t, s.x, s.v, value, norm(grad))
        last = select(s.running & (finite | first), here, s.last)

        # A batch that is not finite is skipped, while patience lasts.
        bad_batches = jnp.where(finite, 0, s.bad_batches + 1)
        lost = (bad_batches > self.patience) | (s.code == Status.NON_FINITE.value)
        reached = s.running & ~lost
        skipped = reached & ~finite
        if self.patience:
            last = last._replace(t=jnp.where(skipped, t, last.t), v=jnp.where(skipped, s.v, last.v))
        arrived = False if self.gtol is None else last.grad_norm <= self.gtol
        continuing = reached & (k < self.num_steps) & ~jnp.asarray(arrived)

        # εₖ, αₖ and β, and then vₖ₊₁.
        snapshot = Snapshot(t, last.x, last.v, last.value, grad, last.grad_norm)
        values = self._coefficients(snapshot, needed=continuing & finite)
        valid = (admissible(*values) & (gamma > 0)) | skipped
        solving = continuing & valid & ~skipped
        solve = functools.partial(self._velocity, f, memory, x, s.v, grad, values, solving)
        direct = self.solver.storage(x.size).per_lane > 0
        if direct:  # a factorisation takes its time even if no lane needs it, as at the very end
            idle = jnp.zeros_like(x), Report.of(True)
            v, report = jax.lax.cond(any_lane(solving), solve, lambda: idle)
        else:
            v, report = solve()
        if self.patience:  # x itself may be to blame, so retake the last step at half the speed
            v = jnp.where(skipped, s.v / 2, v)

        return State(
            x=last.x + gamma * self.cooling(t) * v,
            v=v,
            last=last,
            report=report,
            running=continuing & valid & report.finite,
            code=first_failure(
                ((s.code != 0) | ~s.running, s.code),
                (lost, Status.NON_FINITE),
                (continuing & ~valid, Status.BAD_SCHEDULE),
                (~report.converged, Status.LINEAR_SOLVE),
            ),
            bad_batches=bad_batches,
            stats={
                "steps": jnp.where(reached, k, s.stats["steps"]),
                "skipped_steps": s.stats["skipped_steps"] + (skipped & ~first),
                "cg_iterations": s.stats["cg_iterations"] + report.iterations,
                "factorizations": s.stats["factorizations"] + (direct & solving) + report.fallbacks,
            },
        )

    def _velocity(
        self,
        f: Oracle,
        memory: Tree,
        x: Vector,
        v: Vector,
        grad: Vector,
        values: tuple[Scalar, ...],
        active: Flag,
    ) -> tuple[Vector, Report]:
        if (scales := self.scales) is not None:
            f, v, grad = f.rescaled(x, scales), v / scales, grad * scales
        v, report = velocity(f, self.solver, memory, x, v, grad, self.gamma, values, active)
        return v if scales is None else v * scales, report

    def cooling(self, t: Scalar) -> Parameter:
        """The share of γv that x moves by."""
        if self.cooldown is None:
            return 1
        start, end = (jnp.asarray(time, t.dtype) for time in self.cooldown)
        return jnp.clip((end - t) / (end - start), 0, 1)

    def _coefficients(self, snapshot: Snapshot, needed: Flag) -> tuple[Scalar, ...]:
        """Where they go unused, as at the end, a schedule may be singular. It is then asked
        elsewhere, since 0·NaN would spoil a derivative."""
        ones = jax.tree.map(jnp.ones_like, snapshot)._replace(t=self.t0)
        snapshot = select(needed, self.in_user_coordinates(snapshot), ones)
        return coefficients(self.dynamics, snapshot.t, snapshot)

    def _evaluate(
        self, f: Oracle, x: Vector, fallback: Vector
    ) -> tuple[Oracle, Vector, Scalar, Vector, Flag]:
        """The function and the point for the solver; f(x), ∇f(x), and whether they are finite."""
        if isinstance(self.solver, SquaresSolver):  # it reuses the r and J that gave the gradient
            (value, grad, f), finite = guarded(expanded, f, x, fallback)
            f = jax.tree.map(lambda leaf: jnp.where(finite, leaf, 0), f)
        else:
            value, grad, finite = evaluate(f, x, fallback)
        return f, finite_for_derivatives(x, finite, fallback), value, grad, finite
