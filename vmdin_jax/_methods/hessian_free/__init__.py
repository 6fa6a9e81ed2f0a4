"""The method that takes one gradient a step, and a prox (Appendix A.3)."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from vmdin_jax._equation.dynamics import VMDIN
from vmdin_jax._equation.feedback import Feedback, Snapshot
from vmdin_jax._equation.schedules import Steps, number_or_schedule
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Flag, Parameter, Scalar, Tree, Vector
from vmdin_jax._jax.compiling import split
from vmdin_jax._jax.derivatives import zero_unless
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.numerics import select
from vmdin_jax._jax.tracing import replace
from vmdin_jax._methods.clock import checked_restart, coefficients_at
from vmdin_jax._methods.counting import CountingOracle
from vmdin_jax._methods.fixed_step import FixedStep, Iterate, Move, measures
from vmdin_jax._methods.hessian_free import continuation
from vmdin_jax._methods.hessian_free.fallback import Fallback, FallbackState, Visit, first_guess
from vmdin_jax._methods.hessian_free.metric import Metric, StepMetric, checked_metric, flat_metric
from vmdin_jax._methods.hessian_free.safeguard import Safeguard, probe
from vmdin_jax._methods.hessian_free.secant import SecantState
from vmdin_jax._methods.hessian_free.update import (
    Weights,
    first_subgradient,
    plus,
    short_scale,
    step,
)
from vmdin_jax._objectives.composite import Penalty, require_values, with_scale_by_entry
from vmdin_jax._objectives.losses import is_sampled
from vmdin_jax._objectives.oracle import Evaluation
from vmdin_jax._objectives.penalties import checked_penalty


class _Momentum(NamedTuple):
    """What a step leaves to the next, beside its velocity."""

    mass: Scalar  # the factor on that velocity in the next step: see `Weights.mass`
    eps: Scalar | None  # ε of that step if it is `Steps` or a `Feedback`, and otherwise None
    slope: Vector  # G, the subgradient of f + g that it took
    subgradient: Vector | None  # the part of g in it, which a full or corrected metric needs


class HessianFree(FixedStep):
    """Gradients only, for f or for f + g with g convex and possibly non-smooth.

    With γ = 1, no prox, and coefficients that are constant or `Steps`, a step is

        (εₖ + αₖ)M(x⁺ − x) = εₖM(x − x⁻) − scaleₖ∇f(x) − βₖ(∇f(x) − ∇f(x⁻)).

    In general, with M = I, ν = α − ε′ − ε/β at tₖ = t0 + kγ, θ = β/(β + γ) and m = ε/γ + θν, it is

        x⁺ = prox(x − (θz + β∇f(x))/m, β/m),      z⁺ = θ(z + ν(x⁺ − x)).

    It is a first-order approximation of the flow, and becomes unstable as the mass vanishes. Where
    it would, a safeguard raises m to βL, with L a Lipschitz constant of ∇f. That changes the
    dynamics, and `stats["safeguarded_steps"]` counts the steps where it did.

    With `memory`, M is corrected along the run by secant pairs (x⁺ − x, ∇f(x⁺) − ∇f(x)), so that it
    stands in for ∇²f. With ε = β = 0 and α = 1 that is L-BFGS, started from the `metric`. A step on
    which F = f + g does not fall is taken back, and a metric that fits the pairs worse than the
    identity is dropped for as long as it does.

    With a prox, f may be None, a start outside the domain of g is first moved into it, and
    `grad_norms` are those of the gradient mapping, which is 0 just where f + g is stationary.

    Args:
        step_size, num_steps, t0, gtol, restart: as in `SemiImplicit`.
        prox: `prox(x, scale)` is the prox of scale·g, on pytrees like x0. It can also be one of
            `vm.prox`, or a projection from `optax.projections`, alone or in a `functools.partial`.
        g: the function g(x), which `values` then include. Those of `vm.prox` bring their own.
        lipschitz: None estimates L from successive gradients, and takes back any step that proves
            unstable; `stats["rejected_steps"]` counts those. On a `Sampled` objective, that takes a
            second gradient a step. A number keeps m ≥ βL throughout, so 0 turns the safeguard off.
        metric: M, which multiplies the mass and the damping, and in which L is measured. It is a
            positive definite matrix on the flat x; a diagonal, as a flat vector or a pytree like
            x0; or a `Metric`, which may vary by step. With a prox, a matrix must be a `Metric`. A
            diagonal needs a prox that treats each variable alone, and passes it a `scale` like x.
        fallback: a `Fallback`, in place of that safeguard, for steps that were fixed in advance.
        memory: the number of secant pairs to keep, such as 20. Their test of descent then takes the
            place of the safeguard. `stats["learned_steps"]` counts the steps that used the metric,
            and `stats["safeguarded_steps"]` those that dropped it.

    >>> method = vm.HessianFree(0.5, 200, prox=vm.prox.L1(1.0))
    >>> dynamics = vm.VMDIN(eps=vm.Power(1.0, 2.0), alpha=0.0)
    >>> path = vm.solve(lambda x: jnp.sum((x - jnp.array([3, 0.2])) ** 2), [1, 1], dynamics, method)
    >>> path.x.round(8).tolist(), round(float(path.value), 8)
    ([2.5, 0.0], 2.79)
    >>> secant = vm.HessianFree(1.0, 50, memory=20, gtol=1e-9)
    >>> bool(vm.solve(jnp.cosh, 3.0, vm.VMDIN(0, 1, 0), secant).arrived)
    True
    """

    step_size: Parameter
    num_steps: int = eqx.field(static=True)
    prox: Callable | None
    g: Callable | None
    lipschitz: Parameter | None
    t0: Parameter
    gtol: Parameter | None = None
    restart: str | None = eqx.field(default=None, static=True)
    metric: Any = None
    fallback: Fallback | None = None
    memory: int | None = eqx.field(default=None, static=True)
    ends_in_prox: ClassVar[bool] = True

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
        metric: Any = None,
        fallback: Fallback | None = None,
        memory: int | None = None,
    ):
        self.step_size = number_or_schedule("step_size", step_size, "positive")
        self.num_steps = checks.count("num_steps", num_steps)
        self.prox, self.g = checked_penalty(prox, g)
        self.lipschitz = None
        if lipschitz is not None:
            self.lipschitz = checks.real("lipschitz", lipschitz, "non-negative")
        self.t0 = checks.real("t0", t0)
        self.gtol = checks.optional("gtol", gtol, "non-negative")
        self.restart = checked_restart(restart)
        self.metric = checked_metric(metric)
        self.fallback = fallback
        if not isinstance(fallback, Fallback | None):
            raise TypeError(f"fallback must be a vm.Fallback, not {fallback!r}.")
        if fallback is not None and (lipschitz is not None or restart):
            raise ValueError("A fallback finds L and restarts. Leave lipschitz and restart out.")
        self.memory = None if memory is None else checks.count("memory", memory, 1)
        if memory is not None and (lipschitz is not None or restart or fallback is not None):
            raise ValueError(
                "With memory, each step is tested for descent. Leave lipschitz, restart and "
                "fallback out."
            )

    @property
    def watches_values(self) -> bool:
        """Whether it judges its steps by F = f + g, as a fallback and secant steps do."""
        return self.fallback is not None or self.memory is not None

    @property
    def _watcher(self) -> str:
        return "A fallback" if self.memory is None else "A HessianFree with memory"

    @property
    def counts(self) -> tuple[str, ...]:  # type: ignore[override]
        kinds = "safeguarded_steps", "rejected_steps", "gradients"
        return (*kinds, "learned_steps") if self.watches_values else kinds

    @property
    def numbers_its_steps(self) -> bool:
        return self.metric is not None or self.watches_values

    @property
    def _parts(self) -> dict[str, Any]:
        if isinstance(self.metric, Metric):
            return super()._parts
        return super()._parts | {"metric": None}  # a plain array as a metric has no axis of lanes

    def check(self, f: Callable | None, dynamics: VMDIN | None) -> None:
        super().check(f, dynamics)
        if self.watches_values:
            require_plain(f, dynamics, self._watcher)

    def traced(self, layout: Layout, args: tuple, forward_mode: bool) -> Any:
        method: Any = super().traced(layout, args, forward_mode)
        if self.watches_values:
            data, _ = split(args)
            require_values(Penalty.of(method.prox, method.g, layout, data), self._watcher)
        if self.metric is None:
            return method
        metric = flat_metric(self.metric, layout, self.prox is not None)
        if metric.diagonal is not None and self.prox is not None:
            method = replace(method, prox=with_scale_by_entry(self.prox, method.prox, layout))
        return replace(method, metric=metric)

    # Its state is a pair: the momentum, and the guard. That is a `Safeguard` by default, a
    # `FallbackState` with a fallback, a `SecantState` with memory, and otherwise None.

    def start(self, f: CountingOracle, at: Iterate) -> Move:
        x = at.x if f.penalty is None else f.penalty.into_domain(at.x)
        found = f.evaluate(x)

        # The first momentum is that of a step before the start.
        last_t = at.t
        last_grad = found.grad
        if f.context.objective.sampled:  # a continued run must see that step's batch again
            back = jnp.where(f.context.batch_index == 0, 0, at.gamma)
            last_t = at.t - back
            last_grad = f.earlier_grad(x - back * at.v)
        # Only a method that numbers its steps has a use for α, which may be infinite at the start.
        dynamics = at.dynamics if self.numbers_its_steps else replace(at.dynamics, alpha=0.0)
        value, grad_norm = measures(f.penalty, x, found)
        now = Snapshot(last_t, x, at.v, value, found.grad, grad_norm)
        coefficients, _ = coefficients_at(dynamics, at.clock, now)
        at = at._replace(x=x, coefficients=coefficients)

        guard: Any = None
        if self.watches_values:
            guard = self.first_watching_guard(f.penalty, at, found)
        elif self.lipschitz is None:
            metric = self.metric_at(at)
            nearby, distance = probe(x, found.grad, metric)
            guard = Safeguard.of(found.grad, f.evaluate(nearby), distance, metric)
        momentum = self.first_momentum(f.penalty, at, last_grad, guard)
        return Move(x, at.v, (momentum, guard), self._reusable(f, found))

    def kept(self, at: Iterate, state: tuple) -> Tree:
        return continuation.kept(at, state, self.metric_at(at))

    def kept_shapes(self, x: Vector) -> list:
        vectors = 1 + (self.metric is not None) + 2 * (self.fallback is not None)
        return (vectors + 2 * (self.memory or 0)) * [x]

    def resume(self, f: CountingOracle, at: Iterate, kept: Tree, same_objective: Flag) -> Move:
        move = self.start(f, at)
        state = continuation.resumed(at, move.state, self.metric_at(at), kept, same_objective)
        return move._replace(state=state)

    def advance(self, f: CountingOracle, at: Iterate, state: tuple) -> Move:
        momentum, guard = state
        here = f.evaluate(at.x)
        if self.restart:
            at_rest = self.first_momentum(f.penalty, at, here.grad, guard)
            momentum = select(at.restarted, at_rest, momentum)
        trial, weights, raised = self.trial(f.penalty, at, here.grad, momentum, guard)
        if guard is None:
            f.count(safeguarded_steps=raised)
            return trial._replace(state=(trial.state, None))

        # The gradient at the new point is the next step's, unless that has another batch.
        there = f.evaluate(trial.x, "gradients" if f.context.objective.sampled else None)
        origin = Move(at.x, at.v, state=(momentum, guard), evaluation=here)
        move, kept = self.judged(f.penalty, at, origin, trial._replace(evaluation=there), weights)
        if self.watches_values:
            is_learned = self.follows_what_it_learned(guard)
            f.count(safeguarded_steps=~is_learned, learned_steps=is_learned, rejected_steps=~kept)
        else:
            f.count(safeguarded_steps=raised | ~kept, rejected_steps=~kept)
        if self.fallback is not None:
            return move

        # A step into non-finite values is taken back. If it was the last, the run has no chance to
        # recover, and must not pass for a success.
        is_last_step = at.k + 1 == self.num_steps
        is_lost = ~there.finite
        if self.memory is not None:  # such a run stays at its best point, if it has left the start
            is_lost = move.state[1].failures > at.k
        failed = move.failed | (is_lost & is_last_step)
        return move._replace(evaluation=self._reusable(f, move.evaluation), failed=failed)

    def follows_what_it_learned(self, guard: Any) -> Flag:
        """Return whether the fallback has yet to take over, or the secant steps use the metric."""
        return ~(guard.in_charge if self.memory is None else guard.drops_metric)

    def trial(
        self, penalty: Penalty | None, at: Iterate, grad: Vector, last: _Momentum, guard: Any
    ) -> tuple[Move, Weights, Flag]:
        """Return the step before the guard judges it, its weights, and whether m was raised.

        Without a metric, x may be any pytree.
        """
        c = at.coefficients
        metric = self.metric_at(at)
        weights = Weights.of(at.dynamics, c, *at.schedule_times, at.gamma)
        floor = guard.floor(weights) if isinstance(guard, Safeguard) else self._lipschitz(at, None)
        weights, raised = weights.at_least(floor)

        # If ε changes between steps, the last mass follows it, so that v stays continuous.
        last_mass = last.mass if last.eps is None else (last.mass - last.eps) + c.eps
        coefficients = weights.coefficients(last_mass)
        if self.fallback is not None:
            coefficients, metric = guard.overruling(coefficients, metric, at.gamma)

        uphill = _less(grad, coefficients.lagging, last.slope)
        forcing = c.push(at.x)
        if forcing is not None:
            uphill = _less(uphill, at.gamma / weights.lag, forcing)
        coast = jax.tree.map(lambda v: coefficients.carry * v, at.v)
        take_step = guard.step if isinstance(guard, SecantState) else step
        x, move, subgradient = take_step(
            _prox(penalty), at.x, coast, coefficients.length, uphill, metric, last.subgradient
        )
        momentum = self._momentum(at, weights.mass, grad, subgradient)
        v = jax.tree.map(lambda move: move / at.gamma, move)
        return Move(x, v, momentum), weights, raised

    def judged(
        self, penalty: Penalty | None, at: Iterate, origin: Move, trial: Move, weights: Weights
    ) -> tuple[Move, Flag]:
        """Return where the guard has the run go on from, and whether that is the trial.

        Both moves bring their evaluation of f. Instead of the trial, the safeguard chooses the
        origin of the step. The other guards choose the best point so far, at rest.
        """
        momentum, guard = origin.state
        here, there = origin.evaluation, trial.evaluation
        assert here is not None and there is not None
        metric = self.metric_at(at)
        if not self.watches_values:
            guard, kept = guard.after(weights, metric, origin.x, trial.x, here, there)
            move = select(kept, trial, origin._replace(state=momentum))
            failed = ~there.finite & guard.gives_up
            return move._replace(state=(move.state, guard), failed=failed), kept

        visit = _visit(penalty, trial.x, there)
        if self.memory is not None:
            last = _visit(penalty, origin.x, here)
            # The trial's momentum was taken at the origin, so it also serves to start from there.
            momentum = select(jnp.isfinite(jnp.sum(trial.x)), trial.state, momentum)
            guard, kept = guard.after(metric, last, visit, momentum.subgradient)
            x, found = select(kept, (trial.x, there), (origin.x, here))
            v = zero_unless(kept, trial.v)
            return Move(x, v, (momentum, guard), found, failed=guard.gives_up), kept

        assert at.clock is not None
        root = 1.0 if metric.root is None else metric.root
        guard, kept = guard.after(self.fallback, at.clock.taken, visit, trial.state.slope, root)
        # A step from the best point reads nothing of the momentum, which need only be finite.
        v, momentum = zero_unless(kept, (trial.v, trial.state))
        visit = select(kept, visit, guard.best)
        return Move(visit.x, v, (momentum, guard), visit.found), kept

    def first_watching_guard(
        self, penalty: Penalty | None, at: Iterate, found: Evaluation
    ) -> FallbackState | SecantState:
        """Return the first guard of a method that `watches_values`."""
        start = _visit(penalty, at.x, found)
        if self.memory is not None:
            return SecantState.of(self.memory, start, self.metric_at(at), self._step_length(at))
        assert self.fallback is not None and at.clock is not None
        lipschitz = first_guess(self._step_length(at), self.metric_at(at))
        return FallbackState.of(self.fallback, start, at.clock.taken, lipschitz)

    def first_momentum(
        self, penalty: Penalty | None, at: Iterate, grad: Vector, guard: Any
    ) -> _Momentum:
        """Return the momentum that carries on the velocity `at.v`."""
        if self.numbers_its_steps:  # γ then says nothing of the units of x
            scale = self._step_length(at) / self.metric_at(at).diagonal
        else:
            scale = short_scale(at.gamma, self._lipschitz(at, guard))
        subgradient = first_subgradient(_prox(penalty), at.x, grad, scale)
        return self._momentum(at, at.coefficients.eps, grad, subgradient)

    def _momentum(self, at: Iterate, mass: Scalar, grad: Vector, subgradient: Tree) -> _Momentum:
        eps_jumps = isinstance(at.dynamics.eps, Feedback | Steps)
        has_full_metric = self.metric is not None and self.metric.vectors is not None
        return _Momentum(
            mass=mass,
            eps=at.coefficients.eps if eps_jumps else None,
            slope=plus(grad, subgradient),
            subgradient=subgradient if has_full_metric or self.memory else None,
        )

    def _step_length(self, at: Iterate) -> Scalar:
        return Weights.of(at.dynamics, at.coefficients, *at.schedule_times, at.gamma).scale

    def _lipschitz(self, at: Iterate, guard: Safeguard | None) -> Scalar:
        """Return the safeguard's L or the user's, or 0 if there is neither."""
        known = self.lipschitz if guard is None else guard.lipschitz
        return jnp.asarray(0 if known is None else known, at.t.dtype)

    def metric_at(self, at: Iterate) -> StepMetric:
        if at.clock is None:
            return StepMetric()
        return StepMetric.of(self.metric, at.clock.age, at.t.dtype)

    def _reusable(self, f: CountingOracle, found: Evaluation | None) -> Evaluation | None:
        """Return a guard's evaluation of the next iterate, if the next step can use it."""
        return found if self.lipschitz is None and not f.context.objective.sampled else None


def _less(a: Tree, factor: Scalar, b: Tree) -> Tree:
    """Return a − factor·b."""
    return jax.tree.map(lambda a, b: a - factor * b, a, b)


def _prox(penalty: Penalty | None) -> Callable | None:
    return None if penalty is None else penalty.prox


def _visit(penalty: Penalty | None, x: Vector, found: Evaluation) -> Visit:
    return Visit(x, found, found.value + (0 if penalty is None else penalty.value(x)))


def require_plain(f: Any, dynamics: Any, what: str) -> None:
    """Refuse a problem that is not simply to minimise F = f + g, on behalf of `what`."""
    if f is not None and is_sampled(f):
        raise TypeError(f"{what} needs F at each step, and a Sampled f has only its batch's.")
    if dynamics is not None and (dynamics.tikhonov is not None or dynamics.force is not None):
        raise ValueError(f"{what} judges a run by F, so it takes no Tikhonov term and no force.")
