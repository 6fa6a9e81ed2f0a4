"""The method that takes one gradient a step, and a prox (Appendix A.3)."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from vmdin_jax._methods.hessian_free.composite import Composite, traced_penalty
from vmdin_jax._methods.hessian_free.lipschitz import probe, revise
from vmdin_jax._methods.hessian_free.update import advance, first_z, weights
from vmdin_jax._methods.marching import first_index, fixed_step_run, march, while_running
from vmdin_jax._methods.task import FixedStep, Point, Run, Task
from vmdin_jax._model.dynamics import VMDIN, coefficients
from vmdin_jax._model.layout import Layout
from vmdin_jax._model.oracle import evaluate
from vmdin_jax._model.penalties import checked_prox
from vmdin_jax._model.schedules import Feedback, Snapshot
from vmdin_jax._model.status import Status, first_failure
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Count, Flag, Parameter, Scalar, Vector
from vmdin_jax._runtime.encoding import added
from vmdin_jax._runtime.numerics import norm, select
from vmdin_jax._runtime.tracing import replace

_MOST_FAILURES = 8  # steps into non-finite values that no curvature explains: f ends at a wall


class _Iterate(NamedTuple):
    x: Vector
    v: Vector
    z: Vector
    value: Scalar  # of f alone
    grad: Vector


class _State(NamedTuple):
    at: _Iterate
    mass: Scalar  # that z was made with
    lipschitz: Scalar
    running: Flag
    code: Count
    failures: Count
    counts: dict[str, Count]


class HessianFree(FixedStep):
    """Gradients only, for f or for f + g with g convex and possibly non-smooth.

    With ν = α − ε′ − ε/β at tₖ = t0 + kγ, θ = β/(β + γ) and m = ε/γ + θν, a step is

        x⁺ = prox(x − (θz + β∇f(x))/m, β/m),      z⁺ = θ(z + ν(x⁺ − x)).

    It is a first-order approximation of the flow. As the mass vanishes it would become unstable,
    so m is kept above βL, with L a Lipschitz constant of ∇f. That changes the dynamics, and
    `stats["safeguarded_steps"]` counts the steps where it did.

    With a prox, f may be None, a start outside the domain of g is first moved into it, and
    `grad_norms` are ‖x − prox(x − γ∇f(x), γ)‖/γ, which is 0 just where f + g is stationary.

    Args:
        step_size, num_steps, t0, gtol: as in `SemiImplicit`.
        prox: `prox(x, scale)` is the prox of scale·g, on pytrees like x0. It can also be one of
            `vm.prox`, or a projection from `optax.projections`, alone or in a `functools.partial`.
        g: the function g(x), which `values` then include. Those of `vm.prox` bring their own.
        lipschitz: that L. None estimates it from successive gradients, and takes back any step that
            proves too long; `stats["rejected_steps"]` counts those. 0 turns the safeguard off.
            On a `Sampled` objective, the estimate takes a second gradient a step.

    >>> method = vm.HessianFree(0.5, 200, prox=vm.prox.L1(1.0))
    >>> dynamics = vm.VMDIN(eps=vm.Power(1.0, 2.0), alpha=0.0)
    >>> path = vm.solve(lambda x: jnp.sum((x - jnp.array([3, 0.2])) ** 2), [1, 1], dynamics, method)
    >>> path.x.round(8).tolist(), round(float(path.value), 8)
    ([2.5, 0.0], 2.79)
    """

    step_size: Parameter
    num_steps: int = eqx.field(static=True)
    prox: Callable | None
    g: Callable | None
    lipschitz: Parameter | None
    t0: Parameter
    gtol: Parameter | None = added()
    linear_solver: ClassVar[None] = None
    second_order: ClassVar[bool] = False

    def __init__(
        self,
        step_size: Parameter,
        num_steps: int,
        prox: Callable | None = None,
        *,
        g: Callable | None = None,
        lipschitz: Parameter | None = None,
        t0: Parameter = 0.0,
        gtol: float | None = None,
    ):
        if g is not None and prox is None:
            raise ValueError("g needs its prox. Pass prox= too, or add a smooth g to f.")
        self.step_size = checks.real("step_size", step_size, "positive")
        self.num_steps = checks.count("num_steps", num_steps)
        self.prox = checked_prox(prox)
        self.g = None if g is None else checks.function("g", g)
        self.lipschitz = checks.optional("lipschitz", lipschitz, "non-negative")
        self.t0 = checks.real("t0", t0)
        self.gtol = checks.optional("gtol", gtol, "non-negative")

    def check(self, f: Callable | None, dynamics: VMDIN) -> None:
        if f is not None or self.prox is None:
            super().check(f, dynamics)

    def traced(self, layout: Layout, args: tuple, forward_mode: bool) -> Self:
        if self.prox is None:
            return self
        prox, g = traced_penalty(self.prox, self.g, layout)
        return replace(self, prox=prox, g=g)

    def run(self, task: Task) -> Run:
        f, g, dtype = task.objective, Composite(self.prox, self.g, task.layout), task.x0.dtype
        gamma, t0 = jnp.asarray(self.step_size, dtype), jnp.asarray(self.t0, dtype)
        adaptive, first = self.lipschitz is None, first_index(t0, gamma)

        def stationarity(at: _Iterate) -> Scalar:
            return norm(g.residual(at.x, at.grad, gamma))

        def snapshot(t: Scalar, at: _Iterate) -> Snapshot:
            return Snapshot(t, at.x, at.v, at.value + g.value(at.x), at.grad, stationarity(at))

        def continues(at: _Iterate, code: Count) -> Flag:
            return (
                (code == 0) if self.gtol is None else (code == 0) & ~(stationarity(at) <= self.gtol)
            )

        def step(s: _State, k: Count) -> _State:
            old, t = s.at, t0 + k * gamma
            c = weights(
                task.dynamics, t, t0 + (k + 1) * gamma, gamma, s.lipschitz, snapshot(t, old)
            )
            running = s.running & c.valid
            # z holds −εv, and a closed loop changes ε between steps, where v is continuous.
            closed = isinstance(task.dynamics.eps, Feedback)
            z = old.z - (c.mass - s.mass) * old.v if closed else old.z
            # A stopped lane goes through the motions on zeros, so that its derivatives are finite.
            x, move, z = advance(c, g.prox, *select(running, (old.x, z, old.grad), (0, 0, 0)))
            value, grad, finite = evaluate(f.batch(first + k + (not adaptive)), x, old.x)
            accept, lipschitz, failures, failed = finite, s.lipschitz, s.failures + ~finite, ~finite
            if adaptive:
                before = old.x, old.value, old.grad
                after = select(finite & running, (x, value, grad), before)
                lipschitz, accept, confirmed = revise(
                    s.lipschitz, c.scale, before, after, finite, first_slope
                )
                failures = jnp.where(confirmed, 0, failures)
                failed &= (failures > _MOST_FAILURES) | (k + 1 == self.num_steps)
            code = first_failure(
                (~s.running, s.code), (~c.valid, Status.BAD_SCHEDULE), (failed, Status.NON_FINITE)
            )
            advanced = s.running & (code == 0)
            at, mass = select(
                advanced & accept,
                (_Iterate(x, move / gamma, z, value, grad), c.mass),
                (old, s.mass),
            )
            if f.sampled and adaptive:  # the secant needed the old batch, and the next step the new
                value, grad, finite = evaluate(f.batch(first + k + 1), at.x, old.x)
                at = select(advanced & finite, at._replace(value=value, grad=grad), at)
                code = first_failure((code != 0, code), (advanced & ~finite, Status.NON_FINITE))
            work = {
                "steps": advanced,
                "safeguarded_steps": c.safeguarded | ~accept,
                "rejected_steps": ~accept,
            }
            return _State(
                at=at,
                mass=mass,
                lipschitz=jnp.where(advanced, lipschitz, s.lipschitz),
                running=s.running & continues(at, code),
                code=code,
                failures=failures,
                counts={name: count + (advanced & work[name]) for name, count in s.counts.items()},
            )

        def point(s: _State) -> Point:
            now = snapshot(t0 + s.counts["steps"] * gamma, s.at)
            return Point(now.t, now.x, now.v, now.value, now.grad_norm)

        x0 = g.into_domain(task.x0)
        value, grad, finite = evaluate(f.batch(first), x0, jnp.zeros_like(x0))
        first_slope = jax.lax.stop_gradient(norm(grad))
        lipschitz = (
            probe(f.batch(first), x0, grad) if adaptive else jnp.array(self.lipschitz, dtype)
        )
        at, t = _Iterate(x0, task.v0, x0, value, grad), t0
        if f.sampled:  # a continued run rebuilds z as the step before left it
            t, behind = jnp.where(first > 0, t0 - gamma, t0), x0 - (first > 0) * gamma * task.v0
            _, grad, _ = evaluate(f.batch(jnp.maximum(first - 1, 0)), behind, x0)
        mass, _, beta = coefficients(task.dynamics, t, snapshot(t0, at))
        at = at._replace(z=first_z(mass, beta, gamma, lipschitz, g.prox, x0, task.v0, grad))
        code = first_failure((~(finite & jnp.all(jnp.isfinite(task.v0))), Status.NON_FINITE))
        counts = dict.fromkeys(("steps", "safeguarded_steps", "rejected_steps"), jnp.int32(0))
        start = _State(at, mass, lipschitz, continues(at, code), code, jnp.int32(0), counts)

        def step_to(s: _State, k: Count) -> _State:
            due = s.running & (k > 0) & (k <= self.num_steps)
            return while_running(task, due, lambda s: step(s, k - 1), s)

        step_bytes = task.lanes * 4 * x0.nbytes
        end, saved = march(self, task, step_to, point, lambda s: s.running, start, step_bytes)
        if f.sampled:
            value, grad, _ = evaluate(f.evaluation(), end.at.x, x0)
            end = end._replace(at=end.at._replace(value=value, grad=grad))
        gradients = (1 + (f.sampled and adaptive)) * end.counts["steps"] + 1 + adaptive
        return fixed_step_run(
            self, task, point(end), saved, end.code, end.counts | {"gradients": gradients}
        )
