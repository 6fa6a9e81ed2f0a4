"""The method that takes one gradient a step, and a prox (Appendix A.3)."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from vmdin_jax._methods.clock import checked_restart, coefficients_at
from vmdin_jax._methods.counted import CountedOracle, Evaluation
from vmdin_jax._methods.driver import snapshot
from vmdin_jax._methods.fixed_step import FixedStep
from vmdin_jax._methods.hessian_free.safeguard import Safeguard
from vmdin_jax._methods.hessian_free.update import Weights, first_z, step
from vmdin_jax._methods.lane import Iterate, Move
from vmdin_jax._model.feedback import Feedback
from vmdin_jax._model.penalties import checked_penalty
from vmdin_jax._model.schedules import Steps, number_or_schedule
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Parameter, Scalar, Vector
from vmdin_jax._runtime.encoding import added
from vmdin_jax._runtime.numerics import select
from vmdin_jax._runtime.tracing import replace


class _Momentum(NamedTuple):
    z: Vector
    mass: Scalar  # this and the next are those that z was made with
    beta: Scalar
    subgradient: Vector | None  # of f + g, which z holds β times; kept only if β varies


class HessianFree(FixedStep):
    """Gradients only, for f or for f + g with g convex and possibly non-smooth.

    With ν = α − ε′ − ε/β at tₖ = t0 + kγ, θ = β/(β + γ) and m = ε/γ + θν, a step is

        x⁺ = prox(x − (θz + β∇f(x))/m, β/m),      z⁺ = θ(z + ν(x⁺ − x)).

    With γ = 1, no prox, and coefficients that are constant or `Steps`, that is

        (εₖ + αₖ)(x⁺ − x) = εₖ(x − x⁻) − scaleₖ∇f(x) − βₖ(∇f(x) − ∇f(x⁻)).

    It is a first-order approximation of the flow, and becomes unstable as the mass vanishes. Where
    it would, a safeguard raises m to βL, with L a Lipschitz constant of ∇f. That changes the
    dynamics, and `stats["safeguarded_steps"]` counts the steps where it did.

    With a prox, f may be None, a start outside the domain of g is first moved into it, and
    `grad_norms` are ‖x − prox(x − ∇f(x), 1)‖, which is 0 just where f + g is stationary.

    Args:
        step_size, num_steps, t0, gtol, restart: as in `SemiImplicit`.
        prox: `prox(x, scale)` is the prox of scale·g, on pytrees like x0. It can also be one of
            `vm.prox`, or a projection from `optax.projections`, alone or in a `functools.partial`.
        g: the function g(x), which `values` then include. Those of `vm.prox` bring their own.
        lipschitz: None estimates L from successive gradients, and takes back any step that proves
            unstable; `stats["rejected_steps"]` counts those. On a `Sampled` objective, that takes a
            second gradient a step. A number keeps m ≥ βL throughout, so 0 turns the safeguard off.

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
    restart: str | None = added(static=True)
    counts: ClassVar[tuple[str, ...]] = "safeguarded_steps", "rejected_steps", "gradients"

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
        restart: str | None = None,
    ):
        self.step_size = number_or_schedule("step_size", step_size, "positive")
        self.num_steps = checks.count("num_steps", num_steps)
        self.prox, self.g = checked_penalty(prox, g)
        given = lipschitz is not None
        self.lipschitz = checks.real("lipschitz", lipschitz, "non-negative") if given else None
        self.t0 = checks.real("t0", t0)
        self.gtol = checks.optional("gtol", gtol, "non-negative")
        self.restart = checked_restart(restart)

    def start(self, f: CountedOracle, at: Iterate) -> Move:
        x = at.x if f.penalty is None else f.penalty.into_domain(at.x)
        found = f.evaluate(x)
        guard = Safeguard.probed(f, x, found.grad) if self.lipschitz is None else None
        lipschitz = jnp.asarray(self.lipschitz if guard is None else guard.lipschitz, x.dtype)
        t, grad = at.t, found.grad
        if f.sampled:  # a continued run rebuilds z as the step before left it
            back = jnp.where(f.first_batch, 0, at.gamma)
            t, grad = t - back, f.earlier_grad(x - back * at.v)
        undamped = replace(at.dynamics, alpha=0.0)  # z has no use for α
        now = snapshot(f.penalty, at._replace(x=x), found)._replace(t=t)
        c, _ = coefficients_at(undamped, at.clock, now)
        momentum = self._momentum(f, at._replace(x=x, coefficients=c), lipschitz, grad)
        return Move(x, at.v, (momentum, guard), self._for_the_driver(f, found))

    def advance(self, f: CountedOracle, at: Iterate, state: tuple) -> Move:
        (old, guard), c, here = state, at.coefficients, f.evaluate(at.x)
        lipschitz = jnp.asarray(self.lipschitz if guard is None else guard.lipschitz, at.x.dtype)
        if self.restart:
            old = select(at.restarted, self._momentum(f, at, lipschitz, here.grad), old)
        # z is −εv − β∂(f + g). Where ε or β changes between steps, it is v that stays continuous.
        z = old.z
        if isinstance(at.dynamics.eps, Feedback | Steps):
            z -= (c.eps - old.mass) * at.v
        if old.subgradient is not None:
            z -= (c.beta - old.beta) * old.subgradient

        weights = Weights.of(at.dynamics, c, *at.schedule_times, at.gamma)
        weights, raised = weights.at_least(lipschitz if guard is None else guard.floor(weights))
        x, move, z, subgradient = step(weights, f.prox_if_any, at.x, z, here.grad, c.push(at.x))
        subgradient = None if old.subgradient is None else subgradient
        new = Move(x, move / at.gamma, _Momentum(z, c.eps, c.beta, subgradient))
        if guard is None:
            f.count(safeguarded_steps=raised)
            return new._replace(state=(new.state, None))

        # The gradient at the new point is the next step's, unless that has another batch.
        there = f.evaluate(x, "gradients" if f.sampled else None)
        guard, stable = guard.after(weights, at.x, x, here, there)
        f.count(safeguarded_steps=raised | ~stable, rejected_steps=~stable)
        failed = ~there.finite & (guard.gives_up | (at.k + 1 == self.num_steps))
        new, there = select(stable, (new, there), (Move(at.x, at.v, old), here))
        return Move(new.x, new.v, (new.state, guard), self._for_the_driver(f, there), failed)

    def _momentum(
        self, f: CountedOracle, at: Iterate, lipschitz: Scalar, grad: Vector
    ) -> _Momentum:
        """That which gives the velocity `at.v`."""
        c = at.coefficients
        z, subgradient = first_z(c, at.gamma, lipschitz, f.prox_if_any, at.x, at.v, grad)
        return _Momentum(z, c.eps, c.beta, subgradient if callable(at.dynamics.beta) else None)

    def _for_the_driver(self, f: CountedOracle, found: Evaluation) -> Evaluation | None:
        """The safeguard evaluates each iterate, and the driver need not do so again."""
        return found if self.lipschitz is None and not f.sampled else None
