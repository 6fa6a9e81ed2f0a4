"""The equation: ε(t) ẍ + α(t) ẋ + β ∇²f(x) ẋ + ∇f(x) = 0, and its two first-order limits."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax._model.layout import Layout
from vmdin_jax._model.schedules import Feedback, Schedule, Snapshot, as_schedule, show
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Flag, Parameter, Scalar, Tree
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
        shapes = [
            (name.partition(".")[0], leaf.shape)
            for name, value in parameters(self).items()
            for leaf in jax.tree.leaves(value)
            if getattr(leaf, "shape", ())
        ]
        try:
            return np.broadcast_shapes(*(shape for _, shape in shapes)) if shapes else ()
        except ValueError:
            found = ", ".join(f"{name} {shape}" for name, shape in shapes)
            raise ValueError(
                f"The parameter shapes do not broadcast: {found}. "
                "For a grid, give each its own axis, as in e0[:, None] and a0[None, :]."
            ) from None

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


def parameters(dynamics: VMDIN) -> dict[str, Tree]:
    """All that can vary by lane, under names such as "eps.initial" and "beta".

    Arrays inside a user's own function, a network's weights say, are shared by all lanes.
    """
    return {
        f"{part}.{name}": value
        for part in ("eps", "alpha")
        if isinstance(schedule := getattr(dynamics, part), Schedule)
        for name, value in schedule._parameters.items()
    } | {"beta": dynamics.beta}


def with_parameters(dynamics: VMDIN, values: Mapping[str, Tree]) -> VMDIN:
    """`dynamics`, with other values for some of its `parameters`."""
    parts = {
        "eps": dynamics.eps,
        "alpha": dynamics.alpha,
        "beta": values.get("beta", dynamics.beta),
    }
    for key, value in values.items():
        part, _, name = key.partition(".")
        if name:
            parts[part] = parts[part]._with(**{name: value})
    return replace(dynamics, **parts)


def refuse_feedback(dynamics: VMDIN, what: str) -> None:
    if isinstance(dynamics.eps, Feedback) or isinstance(dynamics.alpha, Feedback):
        raise TypeError(
            f"{what} needs schedules that are functions of time. For a Feedback, use vm.solve or "
            "vm.sweep with vm.SemiImplicit or vm.HessianFree."
        )


def coefficients(
    dynamics: VMDIN, t: Scalar, state: Snapshot | None = None
) -> tuple[Scalar, Scalar, Scalar]:
    """ε, α and β of one lane, in the dtype of `t`."""
    values = {
        name: schedule(state if isinstance(schedule, Feedback) else t)
        for name, schedule in (("eps", dynamics.eps), ("alpha", dynamics.alpha))
    } | {"beta": dynamics.beta}
    for name, value in values.items():
        if jnp.ndim(value):
            raise ValueError(
                f"{name}(t) must be a scalar, but has shape {jnp.shape(value)}. "
                "To sweep, put the arrays in a schedule such as vm.Power or vm.Family."
            )
    eps, alpha, beta = (jnp.asarray(value, t.dtype) for value in values.values())
    return eps, alpha, beta


def with_slopes(
    dynamics: VMDIN, t: Scalar, state: Snapshot | None = None
) -> tuple[tuple[Scalar, ...], tuple[Scalar, ...]]:
    """`coefficients`, and their derivatives in time. That of a `Feedback` is 0."""
    return jax.jvp(lambda t: coefficients(dynamics, t, state), (t,), (jnp.ones_like(t),))


def admissible(eps: Scalar, alpha: Scalar, beta: Scalar) -> Flag:
    """Whether all three are finite and non-negative, which traced values could not be told."""
    return (eps >= 0) & (alpha >= 0) & (beta >= 0) & jnp.isfinite(eps + alpha + beta)
