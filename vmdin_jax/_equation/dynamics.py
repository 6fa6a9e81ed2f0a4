"""The equation: ε(t) ẍ + α(t) ẋ + β ∇²f(x) ẋ + ∇f(x) = 0, and its two first-order limits.

A call of the library meets the dynamics in three forms, in the order of this file:

1. The user's `VMDIN`, whose parameters may be arrays with an entry for each lane.
2. The result of `traced_dynamics`, in which the user's functions have become programs.
3. The `Coefficients`, which are the numbers that one lane uses at one time.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from vmdin_jax._equation.feedback import Feedback, Snapshot
from vmdin_jax._equation.parameters import broadcast_shape, by_name, with_named
from vmdin_jax._equation.schedules import (
    Family,
    Schedule,
    Steps,
    as_schedule,
    number_or_schedule,
    show,
    traced_schedule,
)
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Count, Flag, Parameter, Scalar, Tree, Vector
from vmdin_jax._jax.derivatives import with_finite_derivatives
from vmdin_jax._jax.layout import Layout, float_paths, split_start, with_floats_at
from vmdin_jax._jax.tracing import replace

# The terms that are scalars. The only other one is the force.
_SCHEDULES = "eps", "alpha", "beta", "scale", "tikhonov"


class VMDIN(eqx.Module):
    """The inertial Newton dynamics with variable mass.

        ε(t) ẍ + α(t) ẋ + β(t) ∇²f(x) ẋ + scale(t) ∇f(x) + tikhonov(t) x = force(t)

    Pass it to `solve` or `sweep` as `dynamics`. The paper's equation is the case of a constant β,
    with `scale`, `tikhonov` and `force` left at their defaults.

    Each scalar coefficient may be a number, a schedule such as `Power`, or any JAX function of t.
    In a `sweep`, a number or a parameter of a schedule may be an array of values to try. Those
    arrays broadcast against each other, and each entry gives one run, called a lane.

    Args:
        eps: the mass ε ≥ 0.
        alpha: the viscous damping α ≥ 0.
        beta: the Hessian damping β ≥ 0.
        scale, tikhonov: the factor of the gradient, and the weight of the Tikhonov term. With the
            default integers 1 and 0, the term is left out and stored as None, so it costs nothing.
            To tune either from its default value, write it as a float: 1.0 or 0.0.
        force: a function of t that returns a pytree like x0, or a `Family` of such functions.

    >>> vm.VMDIN(eps=vm.Power(1.0, 1.0), alpha=0.1)
    VMDIN(eps=Power(1.0, 1.0), alpha=Constant(0.1), beta=1.0)
    >>> nesterov = vm.VMDIN(eps=1.0, alpha=lambda t: 3 / t, beta=0.0)
    >>> vm.VMDIN(vm.Power(np.ones((4, 1)), 1.0), vm.Power(np.ones(3), 2.0)).shape
    (4, 3)
    """

    eps: Callable
    alpha: Callable
    beta: Any  # this and the next two stay numbers, if they were given as such
    scale: Any = None
    tikhonov: Any = None
    force: Any = None
    # The Tikhonov term pulls towards x = 0. This is that point, if a run has moved the origin.
    _centre: Vector | None = None

    def __init__(
        self,
        eps: Any,
        alpha: Any,
        beta: Parameter = 1.0,
        *,
        scale: Any = 1,
        tikhonov: Any = 0,
        force: Callable | None = None,
    ):
        if isinstance(force, Schedule) and type(force) is not Family:
            raise TypeError(
                "force must be a function of t, or a vm.Family, that returns a pytree like x0. "
                "The built-in schedules return scalars."
            )
        self.eps = as_schedule("eps", eps)
        self.alpha = as_schedule("alpha", alpha)
        self.beta = number_or_schedule("beta", beta, "non-negative")
        self.scale = _unless_default("scale", scale, 1)
        self.tikhonov = _unless_default("tikhonov", tikhonov, 0)
        self.force = None if force is None else checks.function("force", force)
        self._centre = None
        _ = self.shape  # refuses parameters that do not broadcast

    @property
    def shape(self) -> tuple[int, ...]:
        """The broadcast shape of all parameters, with one entry for each lane of a sweep."""
        return broadcast_shape(parameters(self))

    def __repr__(self) -> str:
        arguments = (f"{name}={show(term)}" for name, term in _terms(self).items())
        return f"VMDIN({', '.join(arguments)})"


def _unless_default(name: str, value: Any, default: int) -> Any:
    """Check an optional term, and return None if it is None or the integer `default`.

    A float always keeps the term, even if it equals the default, so that it can be tuned.
    """
    if value is None or (type(value) is int and value == default):
        return None
    return number_or_schedule(name, value, "non-negative")


class LevenbergMarquardt(VMDIN):
    """The Levenberg–Marquardt dynamics: `VMDIN` with ε = 0.

        α(t) ẋ + β ∇²f(x) ẋ + ∇f(x) = 0

    With α = 1 and β = 0 it is the gradient flow.

    >>> float(vm.LevenbergMarquardt(vm.Power(0.1, 2.0)).eps(0.0))
    0.0
    """

    def __init__(self, alpha: Any, beta: Parameter = 1.0):
        super().__init__(_zero, alpha, beta)

    def __repr__(self) -> str:
        return f"LevenbergMarquardt(alpha={show(self.alpha)}, beta={show(self.beta)})"


class Newton(VMDIN):
    """The continuous Newton method: `VMDIN` with ε = α = 0.

        β ∇²f(x) ẋ + ∇f(x) = 0

    >>> vm.Newton(beta=2.0)
    Newton(beta=2.0)
    """

    def __init__(self, beta: Parameter = 1.0):
        super().__init__(_zero, _zero, number_or_schedule("beta", beta, "positive"))

    def __repr__(self) -> str:
        return f"Newton(beta={show(self.beta)})"


class Zero(Schedule):
    """The absent ε or α of a first-order dynamics. It has no parameter to sweep or tune."""

    def __call__(self, t: Parameter) -> Parameter:
        return jnp.zeros_like(t)


_zero = Zero()


def _terms(dynamics: VMDIN) -> dict[str, Any]:
    """Return the terms that the equation has, by name."""
    terms = {name: getattr(dynamics, name) for name in (*_SCHEDULES, "force")}
    return {name: term for name, term in terms.items() if term is not None}


def schedules(dynamics: VMDIN) -> dict[str, Any]:
    """Return the scalar terms that are functions, by name."""
    terms = {name: getattr(dynamics, name) for name in _SCHEDULES}
    return {name: term for name, term in terms.items() if callable(term)}


def parameters(dynamics: VMDIN | None) -> dict[str, Tree]:
    """Return all that can vary by lane, under names such as "eps.initial" and "beta"."""
    return {} if dynamics is None else by_name(_terms(dynamics))


def with_parameters(dynamics: Any, values: Mapping[str, Tree]) -> Any:
    """Return the dynamics with other values for some of its `parameters`."""
    if not values:
        return dynamics
    return replace(dynamics, **with_named(_terms(dynamics), values))


def checked_dynamics(dynamics: Any) -> VMDIN:
    """Return the argument, if it is a dynamics."""
    if not isinstance(dynamics, VMDIN):
        raise TypeError(
            f"dynamics must be a vm.VMDIN, vm.LevenbergMarquardt or vm.Newton, not {dynamics!r}."
        )
    return dynamics


def one_lane(dynamics: Any) -> VMDIN:
    """Return the argument, if it is a dynamics whose parameters are single numbers."""
    shape = checked_dynamics(dynamics).shape
    if shape:
        raise ValueError(f"dynamics has array parameters, of shape {shape}. Use vm.sweep for them.")
    return dynamics


def refuse_feedback(dynamics: VMDIN, what: str) -> None:
    """Raise an error if a schedule needs the state of a run, which `what` cannot supply."""
    _refuse(Feedback, dynamics, what)


def require_functions_of_time(dynamics: VMDIN, what: str) -> VMDIN:
    """Return the dynamics, if no schedule needs the state of a run or the number of a step."""
    _refuse(Feedback, dynamics, what)
    _refuse(Steps, dynamics, what)
    return dynamics


def _refuse(kind: type, dynamics: VMDIN, what: str) -> None:
    if any(isinstance(schedule, kind) for schedule in schedules(dynamics).values()):
        raise TypeError(
            f"{what} needs schedules that are functions of time. For a {kind.__name__} schedule, "
            "use vm.solve or vm.sweep with vm.SemiImplicit or vm.HessianFree."
        )


def traced_dynamics(dynamics: VMDIN, layout: Layout) -> VMDIN:
    """Return the dynamics with the user's functions as programs, and the force as a flat vector."""
    traced = {name: _traced_term(name, term, layout) for name, term in _terms(dynamics).items()}
    return replace(dynamics, **traced)


def _traced_term(name: str, term: Any, layout: Layout) -> Any:
    if name == "force":
        if isinstance(term, Family):  # it stays one, so that its parameters can vary by lane
            term = replace(term, fn=Partial(flat_force, term.fn, layout))
        else:
            term = Partial(flat_force, term, layout)
    return traced_schedule(name, term, layout)


def flat_force(fn: Callable, layout: Layout, t: Scalar, /, **parameters: Tree) -> Vector:
    """Call the user's force, and return its pytree as a flat vector."""
    name = "The result of force"
    force = with_floats_at(fn(t, **parameters), float_paths(layout.moving))
    moving, _ = split_start(force, name)
    return layout.flatten(moving, name)


def with_vectors_found(dynamics: VMDIN, layout: Layout, has_lanes: bool) -> VMDIN:
    """Return the dynamics with each `Family` told which of its arrays are vectors, and not lanes.

    That is found by trial: a choice works if the function can be traced, and returns a scalar.
    """

    def works(name: str, family: Family) -> bool:
        result = _traced_term(name, family, layout).fn.shapes
        if name == "force":  # `flat_force` has checked its shape
            return True
        value = jax.tree.leaves(result)[0]  # the memory of a `Feedback` may follow
        return value.shape == ()

    changed = {}
    for name, term in _terms(dynamics).items():
        if isinstance(term, Family):
            family = term._with_vectors_found(functools.partial(works, name), has_lanes)
            if family._vectors:
                changed[name] = family
    return replace(dynamics, **changed) if changed else dynamics


def at_step(dynamics: VMDIN, k: Count) -> VMDIN:
    """Return the dynamics with each `Steps` replaced by its value at step k."""
    values = {
        name: schedule(k)
        for name, schedule in schedules(dynamics).items()
        if isinstance(schedule, Steps)
    }
    return replace(dynamics, **values)


class Coefficients(NamedTuple):
    """The coefficients of the equation, for one lane at one time. A term that it lacks is None."""

    eps: Scalar
    alpha: Scalar
    beta: Scalar
    scale: Any = None
    tikhonov: Any = None
    force: Tree = None
    centre: Any = None  # the point towards which the Tikhonov term pulls; None is the origin

    @property
    def admissible(self) -> Flag:
        """Whether all are finite, and the scalars non-negative.

        The constructors cannot check this for a function, or for a value that is traced.
        """
        scalars = (getattr(self, name) for name in _SCHEDULES)
        first, *others = (value for value in scalars if value is not None)
        non_negative = first >= 0
        for value in others:
            non_negative = non_negative & (value >= 0)
        # One test serves for all, since a NaN or an infinity in any of them spoils their sum.
        force_sums = [jnp.sum(leaf) for leaf in jax.tree.leaves(self.force)]
        total = sum([*others, *force_sums], first)
        return non_negative & jnp.isfinite(total)

    def scaled(self, value: Any) -> Any:
        """Return the value times the factor of ∇f."""
        return value if self.scale is None else self.scale * value

    def push(self, x: Tree) -> Tree:
        """Return the forcing term, force − tikhonov·x, or None if the equation has neither."""
        if self.tikhonov is None:
            return self.force
        offset = x if self.centre is None else x - self.centre
        pull = jax.tree.map(lambda leaf: -self.tikhonov * leaf, offset)
        if self.force is None:
            return pull
        return jax.tree.map(jnp.add, pull, self.force)


def coefficients(dynamics: VMDIN, t: Scalar, state: Snapshot | None = None) -> Coefficients:
    """Return the coefficients at time t, in the dtype of t. Only a `Feedback` reads the `state`."""

    def value_of(name: str) -> Any:
        schedule = getattr(dynamics, name)
        if schedule is None:
            return None
        evaluate = functools.partial(_scalar_value, name, t.dtype)
        if isinstance(schedule, Feedback):
            # A power of ‖∇f‖, the usual law, has no derivative at a minimiser.
            return with_finite_derivatives(evaluate, schedule, state)
        return evaluate(schedule, t)

    scalars = {name: value_of(name) for name in _SCHEDULES}
    force = dynamics.force(t) if callable(dynamics.force) else dynamics.force
    return Coefficients(**scalars, force=force, centre=dynamics._centre)


def _scalar_value(name: str, dtype: Any, schedule: Any, argument: Any) -> Scalar:
    value = schedule(argument) if callable(schedule) else schedule
    if jnp.ndim(value):
        raise ValueError(
            f"{name}(t) must be a scalar, but has shape {jnp.shape(value)}. "
            "To sweep, put the arrays in a schedule such as vm.Power or vm.Family."
        )
    return jnp.asarray(value, dtype)


def slopes(dynamics: VMDIN, t: Scalar) -> Coefficients:
    """Return the derivative in time of each coefficient."""
    derivatives = {
        name: slope(term, t, scalar=name != "force") for name, term in _terms(dynamics).items()
    }
    return Coefficients(**derivatives, centre=dynamics._centre)


def slope(schedule: Any, t: Scalar, order: int = 1, scalar: bool = True) -> Scalar:
    """Return a schedule's derivative of that order in time. Pass `scalar=False` for the force.

    The derivative of a number, of `Steps` or of a `Feedback` is 0. So is one that is not finite, as
    that of √t at 0, or the NaN that JAX finds where a power has decayed to 0. The change that this
    leaves unexplained is then treated as a jump: see `jumps.py`.
    """
    if isinstance(schedule, Feedback | Steps) or not callable(schedule):
        return jnp.zeros_like(t)

    def derivative(schedule: Callable, t: Scalar, order: int = order) -> Scalar:
        if order == 0:
            return jnp.asarray(schedule(t), t.dtype)
        _, rate = jax.jvp(lambda t: derivative(schedule, t, order - 1), (t,), (jnp.ones_like(t),))
        return rate

    if not may_jump(schedule):
        return derivative(schedule, t)
    # The `where` below mends the value, but a gradient through it would still meet 0·∞.
    rate = with_finite_derivatives(derivative, schedule, t) if scalar else derivative(schedule, t)
    return jnp.where(jnp.isfinite(rate), rate, 0)


def may_jump(schedule: Any) -> bool:
    """Return whether it is a function of time of the user's own. The built-in ones are smooth."""
    if isinstance(schedule, Schedule):
        return type(schedule) is Family  # not its subclass `Feedback`, which is no function of time
    return callable(schedule)


def jumping_terms(dynamics: VMDIN) -> dict[str, Callable]:
    """Return the terms that may jump, by name."""
    return {name: term for name, term in _terms(dynamics).items() if may_jump(term)}
