"""Proximal gradient methods, for f + g."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp

from vmdin_jax._jax.annotations import Count, Parameter, Scalar, Vector
from vmdin_jax._jax.numerics import select
from vmdin_jax._methods.classics import checked_positive, checked_restart
from vmdin_jax._methods.rule import Rule


class GradientDescent(Rule):
    """Gradient descent with step s; with a prox, the forward–backward method, or ISTA.

        xₖ₊₁ = prox(xₖ − s∇f(xₖ), s)

    On a convex f with s = 1/L, f(xₖ) − f* ≤ L‖x₀ − x*‖²/(4k + 2), which a Huber function attains
    (Drori and Teboulle, Math. Program. 145, 2014). The method is Cauchy's (1847), and with a prox
    Lions and Mercier's (SIAM J. Numer. Anal. 16, 1979).

    >>> vm.solve(lambda x: x**2, 8.0, method=vm.methods.GradientDescent(0.25, 3)).xs.tolist()
    [8.0, 4.0, 2.0, 1.0]
    """

    ends_in_prox: ClassVar[bool] = True

    def __init__(
        self,
        step_size: Parameter,
        num_steps: int,
        prox: Callable | None = None,
        *,
        g: Callable | None = None,
        gtol: float | None = None,
    ):
        step_size = checked_positive("step_size", step_size)
        super().__init__(None, num_steps, prox=prox, g=g, gtol=gtol, step_size=step_size)

    def step(self, f: Any, x: Vector, state: None, k: Count, step_size: Scalar) -> tuple:
        return f.prox(x - step_size * f.grad(x), step_size), None


class FISTA(Rule):
    """Beck and Teboulle's method with a constant step s (SIAM J. Imaging Sci. 2, 2009).

        xₖ₊₁ = prox(yₖ − s∇f(yₖ), s),      yₖ₊₁ = xₖ₊₁ + (tₖ − 1)/tₖ₊₁ · (xₖ₊₁ − xₖ)

    Here y₀ = x₀, t₀ = 1 and tₖ₊₁ = (1 + √(1 + 4tₖ²))/2. Without a prox it is Nesterov's method. On
    convex f and g with s = 1/L, F(xₖ) − F* ≤ 2L‖x₀ − x*‖²/(k + 1)².

    With `restart="gradient"` it starts afresh from xₖ₊₁ whenever ⟨yₖ − xₖ₊₁, xₖ₊₁ − xₖ⟩ > 0
    (O'Donoghue and Candès, Found. Comput. Math. 15, 2015). O'Donoghue's own code goes back to xₖ.

    >>> method = vm.methods.FISTA(0.25, 50, vm.prox.L1(1.0), restart="gradient")
    >>> vm.solve(lambda x: (x - 3) ** 2, 0.0, method=method).x.round(8).item()
    2.5
    """

    ends_in_prox: ClassVar[bool] = True

    def __init__(
        self,
        step_size: Parameter,
        num_steps: int,
        prox: Callable | None = None,
        *,
        g: Callable | None = None,
        gtol: float | None = None,
        restart: str | None = None,
    ):
        step_size = checked_positive("step_size", step_size)
        restart = checked_restart(restart)
        super().__init__(
            None, num_steps, prox=prox, g=g, gtol=gtol, step_size=step_size, restart=restart
        )

    def init(self, f: Any, x: Vector, **_: Any) -> tuple:
        return x, 1.0  # y₀ and t₀

    def step(
        self, f: Any, x: Vector, state: tuple, k: Count, step_size: Scalar, restart: str | None
    ) -> tuple:
        y, t = state
        x_next = f.prox(y - step_size * f.grad(y), step_size)
        return x_next, extrapolated(x, y, x_next, t, restart)


def extrapolated(x: Vector, y: Vector, x_next: Vector, t: Scalar, restart: str | None) -> tuple:
    """Return FISTA's next y and t, once its step from y has led to `x_next`."""
    t_next = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
    if restart:
        # y − xₖ₊₁ is s times the gradient mapping. With t = 1, the next y has no momentum.
        uphill = (y - x_next) @ (x_next - x) > 0
        t, t_next = jnp.where(uphill, 1, jnp.stack([t, t_next]))
    return x_next + (t - 1) / t_next * (x_next - x), t_next


class POGM(Rule):
    """The proximal optimised gradient method.

    It is due to Taylor, Hendrickx and Glineur (SIAM J. Optim. 27, 2017). With the step size s,
    uₖ₊₁ = xₖ − s∇f(xₖ), a = (θₖ − 1)/θₖ₊₁, b = θₖ/θₖ₊₁ and ζₖ₊₁ = s(1 + a + b), a step is

        zₖ₊₁ = uₖ₊₁ + a(uₖ₊₁ − uₖ) + b(uₖ₊₁ − xₖ) + as(zₖ − xₖ)/ζₖ,      xₖ₊₁ = prox(zₖ₊₁, ζₖ₊₁)

    Here θ₀ = 1 and θₖ₊₁ = (1 + √(1 + 4θₖ²))/2. The last of the N steps uses 8 in place of 4.

    Without a prox it is Kim and Fessler's OGM. On a convex f with s = 1/L, it then guarantees
    f(x_N) − f* ≤ L‖x₀ − x*‖²/(2θ_N²), and no first-order method can do better in high dimension
    (Drori, J. Complexity 39, 2017). `restart="gradient"` applies Kim and Fessler's test (J. Optim.
    Theory Appl. 178, 2018), which sets θ back to 1.

    If you continue a run, its special last step is first replaced by an ordinary step, so that the
    two parts equal one long run. The second part therefore starts near the earlier x, but not
    exactly at it.

    >>> method = vm.methods.POGM(0.25, 50, vm.prox.L1(1.0), restart="gradient")
    >>> vm.solve(lambda x: (x - 3) ** 2, 0.0, method=method).x.round(8).item()
    2.5
    """

    ends_in_prox: ClassVar[bool] = True
    _compares_gradients: ClassVar[bool] = True  # in uₖ₊₁ − uₖ

    def __init__(
        self,
        step_size: Parameter,
        num_steps: int,
        prox: Callable | None = None,
        *,
        g: Callable | None = None,
        gtol: float | None = None,
        restart: str | None = None,
    ):
        step_size = checked_positive("step_size", step_size)
        restart = checked_restart(restart)
        super().__init__(
            None, num_steps, prox=prox, g=g, gtol=gtol, step_size=step_size, restart=restart
        )

    def init(self, f: Any, x: Vector, restart: str | None, **_: Any) -> tuple:
        u = x
        subgradient = jnp.zeros_like(x)  # of g at xₖ: it is (zₖ − xₖ)/ζₖ, and z₀ = x₀
        y = x if restart else None  # only the test for a restart needs it
        theta = 1.0
        final_step_size = 0.0  # until the last step has been taken
        return u, subgradient, y, theta, self.num_steps, final_step_size

    def step(
        self, f: Any, x: Vector, state: tuple, k: Count, step_size: Scalar, restart: str | None
    ) -> tuple:
        u, subgradient, y, theta, steps_left, _ = state
        is_last = steps_left == 1
        theta_next = _next_theta(theta, jnp.where(is_last, 8, 4))
        a = (theta - 1) / theta_next
        b = theta / theta_next

        grad = f.grad(x)
        u_next = x - step_size * grad
        zeta = step_size * (1 + a + b)
        z = u_next + a * (u_next - u) + b * (u_next - x) + a * step_size * subgradient
        x_next = f.prox(z, zeta)
        subgradient = (z - x_next) / zeta

        y_next = None
        if restart:
            y_next, theta_next = _restart_test(x, step_size * (grad + subgradient), y, theta_next)
            y_next = jnp.where(is_last, y, y_next)
        # The last step leaves y and θ as they were, so that `_resume` can take it again.
        theta_next = jnp.where(is_last, theta, theta_next)
        final_step_size = jnp.where(is_last, step_size, 0)
        return x_next, (u_next, subgradient, y_next, theta_next, steps_left - 1, final_step_size)

    def _resume(self, f: Any, x: Vector, v: Vector, state: tuple) -> tuple:  # type: ignore[override]
        """Replace the last step of the earlier run by an ordinary one, if it got that far."""
        u, subgradient, y, theta, _, final_step_size = state
        has_ended = final_step_size > 0
        step_size = jnp.where(has_ended, final_step_size, 1)

        # Both z − u and ζ − s are inversely proportional to θₖ₊₁, and nothing else depends on it.
        theta_last = _next_theta(theta, 8)
        theta_next = _next_theta(theta, 4)
        z_last = x + step_size * (1 + (2 * theta - 1) / theta_last) * subgradient
        z = u + (z_last - u) * theta_last / theta_next
        zeta = step_size * (1 + (2 * theta - 1) / theta_next)
        x_next = f.prox(z, zeta)
        subgradient_next = (z - x_next) / zeta

        y_next = None
        if y is not None:
            x_before = x - v
            descent = x_before - u + step_size * subgradient_next
            y_next, theta_next = _restart_test(x_before, descent, y, theta_next)
        x, subgradient, y, theta = select(
            has_ended, (x_next, subgradient_next, y_next, theta_next), (x, subgradient, y, theta)
        )
        return x, (u, subgradient, y, theta, self.num_steps, 0.0)


def _next_theta(theta: Scalar, growth: Any) -> Scalar:
    return (1 + jnp.sqrt(1 + growth * theta**2)) / 2


def _restart_test(x: Vector, descent: Vector, y_before: Vector, theta: Scalar) -> tuple:
    """Return the next y and θ by Kim and Fessler's test: does y move uphill?

    `descent` is s times the composite gradient ∇f + ∂g.
    """
    y = x - descent
    return y, jnp.where(descent @ (y - y_before) > 0, 1, theta)
