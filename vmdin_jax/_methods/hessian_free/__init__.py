"""The method that takes one gradient a step, and a prox (Appendix A.3)."""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from vmdin_jax._methods.hessian_free import lipschitz as _lipschitz
from vmdin_jax._methods.hessian_free.composite import Composite, traced_penalty
from vmdin_jax._methods.hessian_free.update import advance, first_z, weights
from vmdin_jax._methods.marching import fixed_step_run, lean, march
from vmdin_jax._methods.task import Method, Point, Run, Task
from vmdin_jax._model.layout import Layout
from vmdin_jax._model.oracle import evaluate
from vmdin_jax._model.penalties import checked_prox
from vmdin_jax._model.status import Status, first_failure
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Count, Parameter, Scalar, Vector
from vmdin_jax._runtime.numerics import norm, select
from vmdin_jax._runtime.tracing import replace

_MOST_MISSES = 8  # steps into non-finite values that no curvature explains: f ends at a wall


class _State(NamedTuple):
    x: Vector
    v: Vector
    z: Vector
    value: Scalar  # of f alone
    grad: Vector
    lipschitz: Scalar
    code: Count
    steps: Count
    floored: Count
    rejected: Count
    misses: Count


class HessianFree(Method):
    """Gradients only, for f or for f + g with g convex and possibly non-smooth.

    With ν = α − ε′ − ε/β at tₖ = t0 + kγ, θ = β/(β + γ) and m = ε/γ + θν, a step is

        x⁺ = prox(x − (θz + β∇f(x))/m, β/m),      z⁺ = θ(z + ν(x⁺ − x)).

    It is a first-order approximation of the flow. As the mass vanishes it would become unstable,
    so m is kept above βL, with L a Lipschitz constant of ∇f. That changes the dynamics, and
    `stats["safeguarded_steps"]` counts the steps where it did.

    With a prox, f may be None, a start outside the domain of g is first moved into it, and
    `grad_norms` are ‖x − prox(x − γ∇f(x), γ)‖/γ, which is 0 just where f + g is stationary.

    Args:
        step_size, num_steps, t0: as in `SemiImplicit`.
        prox: `prox(x, scale)` is the prox of scale·g, on pytrees like x0. It can also be one of
            `vm.prox`, or a projection from `optax.projections`, alone or in a `functools.partial`.
        g: the function g(x), which `values` then include. Those of `vm.prox` bring their own.
        lipschitz: L. None estimates it from successive gradients, and takes back any step that
            proves too long; `stats["rejected_steps"]` counts those. 0 turns the safeguard off.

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

    def __init__(
        self,
        step_size: Parameter,
        num_steps: int,
        prox: Callable | None = None,
        *,
        g: Callable | None = None,
        lipschitz: Parameter | None = None,
        t0: Parameter = 0.0,
    ):
        if g is not None and prox is None:
            raise ValueError("g needs its prox. Pass prox= too, or add a smooth g to f.")
        self.step_size = checks.scalar("step_size", step_size, "positive")
        self.num_steps = checks.count("num_steps", num_steps)
        self.prox = checked_prox(prox)
        self.g = None if g is None else checks.function("g", g)
        self.lipschitz = checks.optional("lipschitz", lipschitz, "non-negative")
        self.t0 = checks.scalar("t0", t0)

    @property
    def _intervals(self) -> int:
        return self.num_steps

    @property
    def _needs_hessian(self) -> bool:
        return False

    @property
    def _needs_f(self) -> bool:
        return self.prox is None

    def _traced(self, layout: Layout, args: tuple) -> Self:
        if self.prox is None:
            return self
        prox, g = traced_penalty(self.prox, self.g, layout)
        return replace(self, prox=prox, g=g)

    def _run(self, task: Task) -> Run:
        f, g, dtype = task.objective, Composite(self.prox, self.g, task.layout), task.x0.dtype
        gamma, t0 = jnp.asarray(self.step_size, dtype), jnp.asarray(self.t0, dtype)
        adaptive = self.lipschitz is None

        x0 = g.into_domain(task.x0)
        value, grad0, finite = evaluate(f, x0, jnp.zeros_like(x0))
        lipschitz = _lipschitz.probe(f, x0, grad0) if adaptive else jnp.array(self.lipschitz, dtype)
        z0 = first_z(task.dynamics, t0, gamma, lipschitz, g.prox, x0, task.v0, grad0)
        finite &= jnp.all(jnp.isfinite(task.v0))
        code, zero = first_failure((~finite, Status.NON_FINITE)), jnp.int32(0)
        start = _State(x0, task.v0, z0, value, grad0, lipschitz, code, zero, zero, zero, zero)
        first_slope = jax.lax.stop_gradient(norm(grad0))

        def step(s: _State, k: Count) -> _State:
            c = weights(task.dynamics, t0 + k * gamma, t0 + (k + 1) * gamma, gamma, s.lipschitz)
            running = (s.code == 0) & c.valid
            # A stopped lane goes through the motions on zeros, so that its derivatives are finite.
            x, move, z = advance(c, g.prox, *select(running, (s.x, s.z, s.grad), (0, 0, 0)))
            value, grad, finite = evaluate(f, x, s.x)
            accept, lipschitz, misses = finite, s.lipschitz, s.misses + ~finite
            failed = ~finite
            if adaptive:
                ends = select(finite & running, (x, value, grad), (s.x, s.value, s.grad))
                lipschitz, stable, founded = _lipschitz.revise(
                    s.lipschitz, c.scale, (s.x, s.value, s.grad), ends, finite, first_slope
                )
                accept, misses = stable, jnp.where(founded, 0, misses)
                failed &= (misses > _MOST_MISSES) | (k + 1 == self.num_steps)
            code = first_failure(
                (s.code != 0, s.code), (~c.valid, Status.BAD_SCHEDULE), (failed, Status.NON_FINITE)
            )
            went_on = code == 0
            x, v, z, value, grad = select(
                went_on & accept, (x, move / gamma, z, value, grad), s[:5]
            )
            return _State(
                x, v, z, value, grad, jnp.where(went_on, lipschitz, s.lipschitz), code,
                s.steps + went_on,
                s.floored + (went_on & (c.floored | ~accept)), s.rejected + (went_on & ~accept),
                misses,
            )  # fmt: skip

        def point(s: _State) -> Point:
            stationarity = norm(g.residual(s.x, s.grad, gamma))
            return Point(t0 + s.steps * gamma, s.x, s.v, s.value + g.value(s.x), stationarity)

        every, step_bytes = task.saving.every, task.lanes * 4 * x0.nbytes
        end, saved = march(
            lean(step), lambda s: task.saving.record(point(s)), start, self.num_steps, every,
            step_bytes,
        )  # fmt: skip
        stats = {
            "steps": end.steps,
            "gradients": end.steps + 1 + adaptive,
            "safeguarded_steps": end.floored,
            "rejected_steps": end.rejected,
        }
        last = point(end)
        code = first_failure(
            (end.code != 0, end.code),
            (~jnp.isfinite(last.value + last.grad_norm), Status.NON_FINITE),
        )
        return fixed_step_run(self, task, last, saved, code, stats)
