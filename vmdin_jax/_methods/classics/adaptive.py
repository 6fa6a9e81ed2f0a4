"""Proximal gradient methods that find their own step size, and so need no L."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Count, Flag, Parameter, Scalar, Vector
from vmdin_jax._jax.numerics import norm
from vmdin_jax._methods.classics import checked_restart
from vmdin_jax._methods.classics.proximal import extrapolated
from vmdin_jax._methods.rule import Domain, Rule

_ROUNDOFF = 8  # a result may be off by this many units of roundoff


class BacktrackingFISTA(Rule):
    """Beck and Teboulle's FISTA with backtracking (SIAM J. Imaging Sci. 2, 2009).

    It is `FISTA` with a step s that starts at `step_size`, and is multiplied by `shrink` until

        f(xₖ₊₁) ≤ f(yₖ) + ⟨∇f(yₖ), xₖ₊₁ − yₖ⟩ + ‖xₖ₊₁ − yₖ‖²/(2s)

    On convex f and g, F(xₖ) − F* ≤ 2‖x₀ − x*‖²/(s(k + 1)²), where s is at least the smaller of
    `step_size` and `shrink`/L. The step never grows, so start with one that is too long.

    Each step takes one gradient. Each trial of the search takes one value of f and one prox.

    Near a minimiser, rounding error in f could fail the test again and again, until s is 0. So a
    failed test shrinks s only if gradients have shown a curvature above 1/(2s). This check costs a
    few extra gradients in a run, and more once the changes in f are all rounding error. On a convex
    f, it changes no iterate of the exact method.

    Because of the search, a run can be differentiated in forward mode only, as by `jax.jacfwd`.

    Args:
        restart: as in `FISTA`.
        shrink: the factor, below 1, by which a failed trial multiplies s. It is 1/η in Beck and
            Teboulle's paper.
        growth: the factor by which s is multiplied after a step that clearly passed the test. Beck
            and Teboulle use 1. A larger factor lets s grow where the curvature falls, but the bound
            above is then not proved.

    >>> method = vm.methods.BacktrackingFISTA(3.0, 30, vm.prox.L1(1.0), restart="gradient")
    >>> path = vm.solve(lambda x: (x - 3) ** 2, 0.0, method=method)
    >>> path.x.round(8).item(), path.stats["gradients"].item(), path.stats["evaluations"].item()
    (2.5, 31, 33)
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
        shrink: Parameter = 0.5,
        growth: Parameter = 1.0,
    ):
        shrink = checks.real("shrink", shrink, "positive")
        if not checks.is_traced(shrink) and np.max(shrink) >= 1:
            raise ValueError(
                f"shrink must be below 1, but got {np.max(shrink)}. It is the factor 1/η by which "
                "a failed trial multiplies the step size."
            )
        super().__init__(
            None,
            num_steps,
            prox=prox,
            g=g,
            gtol=gtol,
            step_size=checks.real("step_size", step_size, "positive"),
            restart=checked_restart(restart),
            shrink=shrink,
            growth=checks.real("growth", growth, "positive"),
        )

    def init(self, f: Any, x: Vector, step_size: Scalar, **_: Any) -> tuple:
        return x, 1.0, step_size, 0.0  # y₀, t₀, s, and a lower bound on L

    def domain(self, name: str) -> Domain:
        return "fraction" if name == "shrink" else "non-negative"

    def step(
        self,
        f: Any,
        x: Vector,
        state: tuple,
        k: Count,
        restart: str | None,
        shrink: Scalar,
        growth: Scalar,
        **_: Any,
    ) -> tuple:
        y, t, size, curvature = state
        value, grad = f.value_and_grad(y)
        trial = _Backtracking(f, y, value, grad).search(size, shrink, curvature)
        # A rejected trial far from y may have met a curvature that the iterates never will. So the
        # estimate is capped at 1/s of the accepted step.
        curvature = jnp.minimum(trial.curvature, 1 / trial.size)

        # Within the rounding error of f any step passes, so s grows only after a clear pass.
        has_room = trial.excess < -_rounding_error(value)
        size = jnp.where(has_room, growth * trial.size, trial.size)
        y_next, t_next = extrapolated(x, y, trial.x, t, restart)
        return trial.x, (y_next, t_next, size, curvature)


class _ProxTrial(NamedTuple):
    """A proximal gradient step from y, and how it has fared."""

    size: Scalar
    x: Vector
    excess: Scalar  # of f(x) over the quadratic bound
    passes: Flag
    curvature: Scalar  # a lower bound on L, from differences of gradients


class _Backtracking(NamedTuple):
    """The search for a step from y, where f has this value and gradient."""

    f: Any
    y: Vector
    value: Scalar
    grad: Vector

    def search(self, size: Scalar, shrink: Scalar, curvature: Scalar) -> _ProxTrial:
        """Return the first trial that passes. If f is not finite at y, its x is NaN."""
        is_finite = jnp.isfinite(self.value) & jnp.all(jnp.isfinite(self.grad))

        def goes_on(trial: _ProxTrial) -> Flag:
            shorter = shrink * trial.size
            return ~trial.passes & is_finite & (shorter > 0) & (shorter < trial.size)

        def shortened(trial: _ProxTrial) -> _ProxTrial:
            return self.at(shrink * trial.size, trial.curvature)

        def after_failure(trial: _ProxTrial) -> _ProxTrial:
            # A step within the rounding error of y passes, since not even gradients can judge it.
            is_negligible = norm(trial.x - self.y) <= _rounding_error(norm(self.y))
            is_explained = ~jnp.isfinite(trial.excess) | (trial.size * trial.curvature > 1 / 2)
            trial = jax.lax.cond(
                is_negligible | is_explained,
                lambda: trial._replace(passes=is_negligible),
                lambda: self.judged_by_gradients(trial),
            )
            return jax.lax.cond(trial.passes, lambda: trial, lambda: shortened(trial))

        trial = jax.lax.while_loop(goes_on, after_failure, self.at(size, curvature))
        return trial._replace(x=jnp.where(is_finite, trial.x, jnp.nan))

    def at(self, size: Scalar, curvature: Scalar) -> _ProxTrial:
        """Try a step of this size. It does not pass if f is NaN there."""
        x = self.f.prox(self.y - size * self.grad, size)
        move = x - self.y
        excess = self.f.value(x) - self.value - move @ (self.grad + move / (2 * size))
        return _ProxTrial(size, x, excess, excess <= _rounding_error(self.value), curvature)

    def judged_by_gradients(self, trial: _ProxTrial) -> _ProxTrial:
        """Let the trial pass if its gradient, which keeps more digits than f, shows that it should.

        A convex f exceeds its tangent at y by at most ‖∇f(x) − ∇f(y)‖·‖x − y‖.
        """
        curvature = _quotient(norm(self.f.grad(trial.x) - self.grad), norm(trial.x - self.y))
        return trial._replace(
            passes=trial.size * curvature <= 1 / 2, curvature=jnp.fmax(trial.curvature, curvature)
        )


class AdaptiveProximalGradient(Rule):
    """Malitsky and Mishchenko's adaptive proximal gradient method (arXiv:2308.02261, Algorithm 3).

    With the local curvature Lₖ = ‖∇f(xₖ) − ∇f(xₖ₋₁)‖/‖xₖ − xₖ₋₁‖ and θₖ = sₖ/sₖ₋₁:

        sₖ = sₖ₋₁ · min(√(2/3 + θₖ₋₁), 1/√(max(2sₖ₋₁²Lₖ² − 1, 0)))

        xₖ₊₁ = prox(xₖ − sₖ∇f(xₖ), sₖ)

    Here θ₀ = 1/3, and s₀ is `step_size`. Unlike the authors' code, this version cannot search for
    s₀. If in doubt, choose it small, since a step size that is too short soon grows by 45% per
    step. It stops growing once x is a fixed point.

    The method converges for convex f and g, even if ∇f is only locally Lipschitz. Each step takes
    one gradient and no value of f. Lₖ compares two gradients of the same function, so do not use
    the method with minibatches.

    >>> method = vm.methods.AdaptiveProximalGradient(1e-3, 50, vm.prox.L1(1.0))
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
    ):
        step_size = checks.real("step_size", step_size, "positive")
        super().__init__(None, num_steps, prox=prox, g=g, gtol=gtol, step_size=step_size)

    def init(self, f: Any, x: Vector, step_size: Scalar) -> tuple:
        is_first, has_moved = True, False
        return x, jnp.zeros_like(x), step_size, 1 / 3, is_first, has_moved

    def step(self, f: Any, x: Vector, state: tuple, k: Count, **_: Any) -> tuple:
        x_before, grad_before, size, theta, is_first, has_moved = state
        grad = f.grad(x)
        distance = norm(x - x_before)
        curvature = _quotient(norm(grad - grad_before), distance)

        growth = jnp.sqrt(2 / 3 + theta)
        # At a fixed point Lₖ is 0, so s would grow until x − s∇f(x) had lost the digits of x.
        growth = jnp.where(_is_fixed_point(x, distance, size * norm(grad)), 1, growth)
        # This is min(growth, 1/√(r² − 1)) for r = √2·sL, but cannot overflow or divide by 0.
        r = jnp.maximum(2**0.5 * size * curvature, jnp.sqrt(1 + growth**-2))
        ratio = jax.lax.rsqrt(r - 1) * jax.lax.rsqrt(r + 1)

        size = jnp.where(is_first, size, ratio * size)
        theta = jnp.where(is_first, theta, ratio)
        x_next = f.prox(x - size * grad, size)

        # Once x has come to rest, s may stay above 2/L, and each step would amplify the rounding
        # error of a derivative. So x passes on as it is, which changes no value.
        stays = jnp.all(x_next == x)
        x_next = jnp.where(stays & has_moved, x, x_next)
        return x_next, (x, grad, size, theta, False, has_moved | ~stays)


def _is_fixed_point(x: Vector, distance: Scalar, gradient_step: Scalar) -> Flag:
    """Return whether x has stayed in place, although its step was long enough to move it."""
    visible_step = jnp.finfo(x.dtype).eps ** 0.5 * norm(x)
    too_short = (gradient_step > 0) & (gradient_step < visible_step)
    return (distance <= _rounding_error(gradient_step)) & ~too_short


def _quotient(a: Scalar, b: Scalar) -> Scalar:
    """Return a/b, or 0 if b is 0. Its derivative does not overflow where both are tiny."""
    # The derivative of a quotient divides by b², so b is scaled to 1 first.
    unit = jax.lax.stop_gradient(jnp.where(b > 0, b, 1))
    return jnp.where(b > 0, a / unit, 0) / jnp.where(b > 0, b / unit, 1)


def _rounding_error(result: Scalar) -> Scalar:
    return _ROUNDOFF * jnp.finfo(result.dtype).eps * abs(result)
