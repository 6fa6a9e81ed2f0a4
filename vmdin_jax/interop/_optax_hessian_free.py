"""The step of `HessianFree` as an optax gradient transformation.

The method proposes a step (`trial`). Its guard keeps or rejects it by f at its end (`judged`).
That is the safeguard, a fallback, or the secant steps' test of descent. Given `value_fn`, one
update does both. Otherwise f is known only where the caller evaluates it. An update then leads to
the trial, and the next begins by judging it.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from vmdin_jax._equation.dynamics import VMDIN, one_lane, refuse_feedback
from vmdin_jax._equation.status import Status, first_failure
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Count, Flag, Parameter, Scalar, Tree, Vector
from vmdin_jax._jax.compiling import under_numpy_rules
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.numerics import select
from vmdin_jax._jax.staging import when
from vmdin_jax._methods.clock import Clock
from vmdin_jax._methods.fixed_step import Iterate, Move
from vmdin_jax._methods.hessian_free import HessianFree
from vmdin_jax._methods.hessian_free.safeguard import Safeguard, probe
from vmdin_jax._methods.hessian_free.update import Weights
from vmdin_jax._objectives.composite import Penalty
from vmdin_jax._objectives.oracle import Evaluation, Oracle, evaluate
from vmdin_jax._objectives.penalties import applied
from vmdin_jax.interop._optax_loop import (
    checked_step,
    coefficients_of_step,
    first_clock,
    ticked,
    time_and_step,
    traced_value_fn,
)
from vmdin_jax.interop._precision import like, widened


class _Role(enum.IntEnum):
    """What the caller's parameters are to the method."""

    START = 0  # no step has been taken
    ITERATE = 1
    TRIAL = 2  # the end of a step that the guard has yet to judge
    FIRST_TRIAL = 3  # the same, of a step that the safeguard let pass without knowing any L
    PROBE = 4  # the point near the start from which the safeguard takes its first L


class HessianFreeState(NamedTuple):
    steps: Count
    elapsed: Scalar  # the sum of the step sizes so far
    lost: Scalar  # its rounding error, without which a float32 clock would drift
    status: Count  # the first `Status` that was not OK
    learned_steps: Count  # it falls behind `steps` under a fallback, or with the metric dropped
    role: Count  # a `_Role`
    v: Tree
    inner: tuple  # the method's own state: its momentum and its guard
    origin: Move | None  # where the last step began, if a guard may take it back
    weights: Weights | None  # of that step


def optax_hessian_free(
    dynamics: VMDIN,
    step_size: Parameter | Callable | HessianFree,
    *,
    prox: Callable | None = None,
    lipschitz: Parameter = 0.0,
    t0: Parameter = 0.0,
) -> optax.GradientTransformationExtraArgs:
    """The step of `HessianFree`, from rest.

    With a number or a schedule as `step_size`, it is `HessianFree(step_size, lipschitz=lipschitz)`,
    which needs gradients alone, and suits minibatches. Its gradient step is (β + γ)/(ε/γ + α − ε′)
    long, so keep ε or α away from 0, or give `lipschitz`.

    A whole `HessianFree` brings its prox, its metric, and its safeguard, fallback or secant pairs,
    but the loop decides when to stop. Each of those three watches f, which `update` is given in
    either of two ways.

    - With `value_fn=f`, as for `optax.lbfgs`, each update is a step of `solve`. It evaluates f
      itself, and passes it the further keywords that f names, such as a batch.
    - With `value=f(params)` alone, nothing is evaluated twice, but the loop also visits the points
      that the method only tries. Those are each step that is taken back, and a probe for L if the
      first step proves unstable. f must be the same in all steps, and g finite at the start.

    A step that is not finite gives a zero update. `state.status` keeps the first failure, as a
    `Status` number.

    Args:
        dynamics, prox, t0: as in `HessianFree`. With a prox, `update` needs `params`, and
            `inject_hyperparams` needs `static_args="prox"`.
        step_size: γ, or an optax schedule of it. The time t is the sum of the steps. Or a
            whole `HessianFree`, such as the method that `tune` designs.
        lipschitz: L, which limits the gradient step to 1/L.

    >>> import optax
    >>> optimizer, x = vm.interop.optax_hessian_free(vm.VMDIN(1.0, 1.0), 0.5), jnp.array([3.0])
    >>> state = optimizer.init(x)
    >>> for _ in range(50):
    ...     updates, state = optimizer.update(2 * (x - 1), state)
    ...     x = optax.apply_updates(x, updates)
    >>> x.round(4).tolist()
    [1.0]
    """
    refuse_feedback(one_lane(dynamics), "An optax transformation")
    if isinstance(step_size, HessianFree):
        method = step_size
        # `inject_hyperparams` traces the defaults too, and then they cannot be read.
        has_numbers = not checks.is_traced((lipschitz, t0)) and (lipschitz or t0)
        if prox is not None or has_numbers or method.restart:
            raise ValueError(
                "A HessianFree brings its prox, lipschitz and t0, and may have no restart."
            )
        # The loop is the caller's and f is unknown, so a plain function stands in for it.
        method.check(jnp.sum, dynamics)
        step_size = method.step_size
    else:  # the step size stays outside the method, since a warm-up may begin at 0
        method = HessianFree(1.0, 0, prox, lipschitz=lipschitz, t0=t0)
    step_size = checked_step(step_size)
    checks.scalar("t0", method.t0)
    if method.lipschitz is not None:
        checks.scalar("lipschitz", method.lipschitz)

    @under_numpy_rules
    def init(params: Tree) -> HessianFreeState:
        return _AtParameters(dynamics, method, step_size, widened(params)).first_state()

    @under_numpy_rules
    def update(
        grads: Tree,
        state: HessianFreeState,
        params: Tree = None,
        *,
        value: Any = None,
        value_fn: Callable | None = None,
        **extra: Any,
    ) -> tuple[Tree, HessianFreeState]:
        _require_inputs(dynamics, method, params, value is not None or value_fn is not None)
        # If the move does not depend on x, then `grads` can stand in for missing `params`.
        run = _AtParameters(
            dynamics, method, step_size, widened(grads if params is None else params)
        )
        f = None
        if run.is_guarded and value_fn is not None:
            f = traced_value_fn(value_fn, extra, params).oracle((), run.x)
        move, after = run.update(state, widened(grads), value, f)
        return like(grads, move), like(state, after)

    return optax.GradientTransformationExtraArgs(init, update)


def _require_inputs(dynamics: VMDIN, method: HessianFree, params: Tree, has_f: bool) -> None:
    if method.lipschitz is None and (params is None or not has_f):
        guard, remedy = "fallback" if method.memory is None else "test of descent", ""
        if not method.watches_values:
            guard, remedy = "safeguard", " To run on gradients alone, give the method lipschitz=0."
        raise TypeError(
            f"The {guard} of this method watches f: call update(grads, state, params, value_fn=f), "
            f"or update(grads, state, params, value=value).{remedy}"
        )
    if params is None and method.prox is not None:
        raise ValueError("With a prox, call update(grads, state, params).")
    if params is None and dynamics.tikhonov is not None:
        raise ValueError("With a Tikhonov term, call update(grads, state, params).")


class _TreePenalty(NamedTuple):
    """Stands for a `Penalty` where x stays a pytree. No guard is there to ask for its values."""

    given: Callable

    def prox(self, x: Tree, scale: Scalar) -> Tree:
        return applied(self.given, x, scale)


class _AtParameters:
    """The method at the caller's parameters.

    A metric and a guard need them as one flat vector. Otherwise they stay a pytree, so that a large
    network is never copied into one, and stays sharded as it is.
    """

    def __init__(self, dynamics: VMDIN, method: HessianFree, step_size: Any, params: Tree):
        if not jax.tree.leaves(params):  # as in a group of `multi_transform` with no member
            method = HessianFree(1.0, 0, lipschitz=0.0)
        self.dynamics = dynamics
        self.step_size = step_size
        self.params = params
        self.is_guarded = method.lipschitz is None
        self.has_safeguard = self.is_guarded and not method.watches_values
        self.layout = None
        self.penalty: Any = None if method.prox is None else _TreePenalty(method.prox)
        if self.is_guarded or method.metric is not None:
            self.layout = Layout(params)
            method = method.traced(self.layout, (), False)
            self.penalty = Penalty.of(method.prox, method.g, self.layout, ())
        self.method = method
        self.x = self._flat(params, "params")

    def first_state(self) -> HessianFreeState:
        """Return zeros like a later state. No two share a buffer, so it can be donated."""
        zero = jnp.int32(0)
        state = HessianFreeState(*first_clock(self.x), zero, zero, zero, self.x, (), None, None)
        at, _, _ = self._iterate(state)
        blank = Evaluation(at.t, optax.tree.zeros_like(self.x), jnp.array(True))
        start = self._start(at, blank, blank.grad, nearby=blank, distance=1)
        state = state._replace(inner=start.state)
        if self.is_guarded:
            _, weights, _ = self.method.trial(self.penalty, at, self.x, *start.state)
            state = state._replace(origin=start, weights=weights)
        return optax.tree.zeros_like(state)

    def update(
        self, state: HessianFreeState, grads: Tree, value: Any, f: Oracle | None
    ) -> tuple[Tree, HessianFreeState]:
        """Return the move of the parameters, and the next state."""
        at, gamma, valid = self._iterate(state)
        grad = self._flat(grads, "grads")
        if f is None:
            here, kept = self._from_caller(state, at, grad, value)
            grad = _found(here).grad
        else:
            here = self._from_function(state, at, grad, f)
            grad = self._followed(grad, here.x, _found(here))

        momentum, guard = here.state
        at = at._replace(x=here.x, v=here.v)
        trial, weights, _ = self.method.trial(self.penalty, at, grad, momentum, guard)
        finite = _found(here).finite & jnp.isfinite(sum(map(jnp.sum, jax.tree.leaves(trial.v))))

        end = trial._replace(state=(trial.state, guard))
        is_start = state.role == _Role.START
        role: Any = _Role.ITERATE
        if f is not None:
            trial = trial._replace(evaluation=evaluate(f, trial.x, here.x))
            end, _ = self.method.judged(self.penalty, at, here, trial, weights)
        elif self.is_guarded:
            role = jnp.where(is_start, _Role.FIRST_TRIAL, _Role.TRIAL)

        moves = valid & finite
        failed = ~finite | here.failed | end.failed
        code = first_failure((~valid, Status.BAD_SCHEDULE), (failed, Status.NON_FINITE))
        x, v, inner = select(moves, (end.x, end.v, end.state), (here.x, here.v, here.state))
        is_learned = not self.method.watches_values or self.method.follows_what_it_learned(guard)
        after = ticked(state, gamma, code)._replace(
            learned_steps=state.learned_steps + is_learned,
            role=jnp.where(moves, role, jnp.where(is_start, _Role.START, _Role.ITERATE)),
            v=v,
            inner=inner,
        )
        if self.is_guarded:
            after = after._replace(origin=here, weights=weights)
        elif self.penalty is None:  # γv is then the move, and is free of the rounding error of x
            return self._unflat(jax.tree.map(lambda v: jnp.where(moves, gamma * v, 0), v)), after

        if f is None and self.has_safeguard:
            began_unstably = (state.role == _Role.FIRST_TRIAL) & ~kept
            x, after = select(began_unstably, self._probing(state, at), (x, after))
        return self._unflat(optax.tree.sub(x, self.x)), after

    def _from_function(self, state: HessianFreeState, at: Iterate, grad: Vector, f: Oracle) -> Move:
        """Return where the step begins, with f evaluated there."""
        is_start = state.role == _Role.START

        def started(here: Move) -> Move:
            x = self.x if self.penalty is None else self.penalty.into_domain(self.x)
            found = evaluate(f, x, self.x)
            nearby, distance = probe(x, found.grad, self.method.metric_at(at))
            followed = self._followed(grad, x, found)
            start = self._start(at._replace(x=x), found, followed, evaluate(f, nearby, x), distance)
            return select(is_start, start, here)

        here = Move(self.x, state.v, state.inner, evaluate(f, self.x, self.x), jnp.array(False))
        return when(is_start, started, here)

    def _followed(self, grad: Vector, x: Vector, found: Evaluation) -> Vector:
        """Return the caller's gradient, which a chain may have altered, if it was taken at x."""
        return jnp.where(jnp.all(x == self.x), grad, found.grad)

    def _from_caller(
        self, state: HessianFreeState, at: Iterate, grad: Tree, value: Any
    ) -> tuple[Move, Any]:
        """Return where the step begins, and whether the guard keeps the last one."""
        is_start = state.role == _Role.START
        origin = state.origin
        if origin is None:  # there is no guard to read the value
            found = Evaluation(at.t, grad, jnp.array(True))
            here = Move(self.x, state.v, state.inner, found)
            return select(is_start, self._start(at, found, grad), here), True

        assert state.weights is not None
        value = jnp.asarray(value, self.x.dtype)
        found = Evaluation(value, grad, jnp.isfinite(value + jnp.sum(grad)))
        momentum, _ = state.inner
        trial = Move(self.x, state.v, momentum, found)
        judged, kept = self.method.judged(self.penalty, _before(at), origin, trial, state.weights)
        is_trial = (state.role == _Role.TRIAL) | (state.role == _Role.FIRST_TRIAL)
        here = select(is_trial, judged, trial._replace(state=state.inner))

        # Before any probe, the start is its own neighbour, which gives L = 0.
        is_probe = state.role == _Role.PROBE
        x0, first = select(is_probe, (origin.x, origin.evaluation), (self.x, found))
        distance = jnp.where(is_probe, self.method.metric_at(at).norm(self.x - x0), 1)
        start = self._start(at._replace(x=x0), first, first.grad, found, distance)
        return select(is_start | is_probe, start, here), kept

    def _probing(self, state: HessianFreeState, at: Iterate) -> tuple[Vector, HessianFreeState]:
        """Return the probe near the start, and the state with its clock set back by a step."""
        origin = state.origin
        assert origin is not None and state.weights is not None
        nearby, _ = probe(origin.x, _found(origin).grad, self.method.metric_at(_before(at)))
        return nearby, state._replace(
            steps=state.steps - 1,
            learned_steps=state.learned_steps - 1,
            elapsed=state.elapsed - state.weights.gamma,
            role=jnp.int32(_Role.PROBE),
        )

    def _start(
        self, at: Iterate, found: Evaluation, grad: Tree, nearby: Any = None, distance: Any = None
    ) -> Move:
        """Return the start from rest. The safeguard also needs f `nearby`, at that distance."""
        guard: Any = None
        if self.has_safeguard:
            guard = Safeguard.of(found.grad, nearby, distance, self.method.metric_at(at))
        elif self.is_guarded:
            guard = self.method.first_watching_guard(self.penalty, at, found)
        momentum = self.method.first_momentum(self.penalty, at, grad, guard)
        return Move(at.x, optax.tree.zeros_like(at.x), (momentum, guard), found)

    def _iterate(self, state: HessianFreeState) -> tuple[Iterate, Scalar, Flag]:
        """Return the parameters as the iterate of the next step, its size, and if it is valid.

        An invalid step is discarded. Its iterate has coefficients of 1 and a step size of 1, so
        that its derivatives are finite.
        """
        t, gamma = time_and_step(state, self.step_size, self.method.t0)
        next_t, _ = time_and_step(ticked(state, gamma), self.step_size, self.method.t0)
        c = coefficients_of_step(self.dynamics, state, t, self.params)
        if c.force is not None:
            c = c._replace(force=self._flat(c.force, "The result of force"))
        valid = c.admissible & (gamma > 0)
        c, span = select(valid, (c, gamma), (jax.tree.map(jnp.ones_like, c), 1))

        k, zero = state.steps, jnp.zeros_like(t)
        clock = Clock(zero, zero, age=k, taken=k, memories={}, remembers=jnp.array(True))
        at = Iterate(k, t, span, self.x, state.v, self.dynamics, clock, next_t, coefficients=c)
        return at, gamma, valid

    def _flat(self, tree: Tree, name: str) -> Tree:
        return tree if self.layout is None else self.layout.flatten(tree, name)

    def _unflat(self, x: Tree) -> Tree:
        return x if self.layout is None else self.layout.unflatten(x)


def _before(at: Iterate) -> Iterate:
    """Return the iterate with the number of the step before, which is all that a guard reads."""
    assert at.clock is not None
    k = at.k - 1
    return at._replace(k=k, clock=at.clock._replace(age=k, taken=k))


def _found(move: Move) -> Evaluation:
    assert move.evaluation is not None
    return move.evaluation
