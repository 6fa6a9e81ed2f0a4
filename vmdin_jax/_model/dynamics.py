"""The equation: ε(t) ẍ + α(t) ẋ + β ∇²f(x) ẋ + ∇f(x) = 0, and its two first-order limits."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from vmdin_jax._model.layout import Layout
from vmdin_jax._model.parameters import broadcast_shape, by_name, with_named
from vmdin_jax._model.schedules import Family, Feedback, Schedule, Snapshot, as_schedule, show
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Flag, Parameter, Scalar, Tree
from vmdin_jax._runtime.derivatives import with_finite_derivatives
from vmdin_jax._runtime.tracing import replace, trace


class VMDIN(eqx.Module):
    """The inertial Newton dynamics with variable mass.

        ε(t) ẍ + α(t) ẋ + β ∇²f(x) ẋ + ∇f(x) = 0

    Args:
        eps: the mass ε ≥ 0. A schedule, a number, or any JAX function of t.
        alpha: the viscous damping α ≥ 0, in the same forms.
        beta: the Hessian damping β ≥ 0.

    Arrays among β and the parameters of built-in schedules broadcast to the lanes of a `sweep`.

    >>> vm.VMDIN(eps=vm.Power(1.0, 1.0), alpha=0.1)
    VMDIN(eps=Power(1.0, 1.0), alpha=Constant(0.1), beta=1.0)
    >>> nesterov = vm.VMDIN(eps=1.0, alpha=lambda t: 3 / t, beta=0.0)
    >>> vm.VMDIN(vm.Power(np.ones((4, 1)), 1.0), vm.Power(np.ones(3), 2.0)).shape
    (4, 3)
    """

    eps: Callable
    alpha: Callable
    beta: Parameter

    def __init__(self, eps: Any, alpha: Any, beta: Parameter = 1.0):
        self.eps = as_schedule("eps", eps)
        self.alpha = as_schedule("alpha", alpha)
        self.beta = checks.real("beta", beta, "non-negative")
        _ = self.shape  # refuses parameters that do not broadcast

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the lanes, which is that of all parameters, broadcast."""
        return broadcast_shape(parameters(self))

    def __repr__(self) -> str:
        return f"VMDIN(eps={show(self.eps)}, alpha={show(self.alpha)}, beta={show(self.beta)})"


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
        super().__init__(_zero, _zero, checks.real("beta", beta, "positive"))

    def __repr__(self) -> str:
        return f"Newton(beta={show(self.beta)})"


class Zero(Schedule):
    """The absent ε or α of a first-order dynamics. It has no parameter to sweep or tune."""

    def __call__(self, t: Parameter) -> Parameter:
        return jnp.zeros_like(t)

    __repr__ = Schedule.__repr__


_zero = Zero()


def checked_dynamics(dynamics: Any) -> VMDIN:
    if not isinstance(dynamics, VMDIN):
        raise TypeError(
            f"dynamics must be a vm.VMDIN, vm.LevenbergMarquardt or vm.Newton, not {dynamics!r}."
        )
    return dynamics


def one_lane(dynamics: Any) -> VMDIN:
    if shape := checked_dynamics(dynamics).shape:
        raise ValueError(f"dynamics has array parameters, of shape {shape}. Use vm.sweep for them.")
    return dynamics


def traced_dynamics(dynamics: VMDIN, layout: Layout) -> VMDIN:
    """`dynamics`, with the user's own schedules as programs."""

    def traced(name: str, schedule: Callable) -> Callable:
        if isinstance(schedule, Schedule):
            return schedule._traced(name, layout)
        return trace(name, schedule, layout.scalar)

    return replace(dynamics, eps=traced("eps", dynamics.eps), alpha=traced("alpha", dynamics.alpha))


def parameters(dynamics: VMDIN | None) -> dict[str, Tree]:
    """All that can vary by lane, under names such as "eps.initial" and "beta"."""
    return {} if dynamics is None else by_name(vars(dynamics))


def with_parameters(dynamics: Any, values: Mapping[str, Tree]) -> Any:
    """`dynamics`, with other values for some of its `parameters`."""
    return replace(dynamics, **with_named(vars(dynamics), values)) if values else dynamics


def refuse_feedback(dynamics: VMDIN, what: str) -> None:
    if isinstance(dynamics.eps, Feedback) or isinstance(dynamics.alpha, Feedback):
        raise TypeError(
            f"{what} needs schedules that are functions of time. For a Feedback, use vm.solve or "
            "vm.sweep with vm.SemiImplicit or vm.HessianFree."
        )


class Coefficients(NamedTuple):
    """Those of the equation, for one lane at one time."""

    eps: Scalar
    alpha: Scalar
    beta: Scalar

    @property
    def admissible(self) -> Flag:
        """Whether all are finite and non-negative, which traced values could not be told."""
        signs = (self.eps >= 0) & (self.alpha >= 0) & (self.beta >= 0)
        return signs & jnp.isfinite(self.eps + self.alpha + self.beta)


def coefficients(dynamics: VMDIN, t: Scalar, state: Snapshot | None = None) -> Coefficients:
    """In the dtype of `t`."""

    def value(name: str) -> Scalar:
        schedule = getattr(dynamics, name)
        if isinstance(schedule, Feedback):  # a power of ‖∇f‖ has no derivative at a minimiser
            return with_finite_derivatives(
                functools.partial(_scalar, name, t.dtype), schedule, state
            )
        return _scalar(name, t.dtype, schedule, t)

    return Coefficients(*map(value, Coefficients._fields))


def _scalar(name: str, dtype: Any, schedule: Any, argument: Any) -> Scalar:
    value = schedule(argument) if callable(schedule) else schedule
    if jnp.ndim(value):
        raise ValueError(
            f"{name}(t) must be a scalar, but has shape {jnp.shape(value)}. "
            "To sweep, put the arrays in a schedule such as vm.Power or vm.Family."
        )
    return jnp.asarray(value, dtype)


def slope(schedule: Any, t: Scalar, order: int = 1) -> Scalar:
    """Its derivative of that order in time. That of a number or a `Feedback` is 0.

    So is one that is not finite, as that of √t at 0, or the NaN that JAX finds where a power has
    decayed to 0. The change that this leaves unexplained is then met as a jump.
    """
    if isinstance(schedule, Feedback) or not callable(schedule):
        return jnp.zeros_like(t)

    def derivative(schedule: Callable, t: Scalar, order: int = order) -> Scalar:
        if not order:
            return jnp.asarray(schedule(t), t.dtype)
        return jax.jvp(lambda t: derivative(schedule, t, order - 1), (t,), (jnp.ones_like(t),))[1]

    if not may_jump(schedule):
        return derivative(schedule, t)
    found = with_finite_derivatives(derivative, schedule, t)
    return jnp.where(jnp.isfinite(found), found, 0)


def may_jump(schedule: Any) -> bool:
    """Whether it is a function of time of the user's own. The built-in ones are smooth."""
    return type(schedule) is Family or (callable(schedule) and not isinstance(schedule, Schedule))
