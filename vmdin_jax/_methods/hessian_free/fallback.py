"""Watching steps that were learned on other problems, and taking over from them."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Count, Flag, Parameter, Scalar, Vector
from vmdin_jax._jax.lanes import any_lane
from vmdin_jax._jax.numerics import quick_norm, select
from vmdin_jax._methods.hessian_free.metric import StepMetric
from vmdin_jax._methods.hessian_free.update import StepCoefficients
from vmdin_jax._objectives.oracle import Evaluation

_NOISE = 100  # in the values of F, in units of their last place
_MOST_GROWTH = 16  # of L in one step; a secant over a wild step says little about the curvature


class Fallback(eqx.Module):
    """The safeguard of a `HessianFree` whose steps promise nothing, such as learned ones.

    It follows the dynamics for as many steps as there are `rises`, while F = f + g stays within

        F(xₖ₊₁) − F_best ≤ risesₖ·max(F(x₀) − F_best, |F(x₁) − F(x₀)|)

    From then on it runs Nesterov's method from the best point so far, which is the same equation
    with ε = μL, α = (1 − μ)L and β = μ. It finds L by backtracking, takes back any step that raises
    F, and restarts. So on a smooth convex f it converges as restarted FISTA does, from any
    dynamics. `stats["learned_steps"]` is the step at which it took over.

    >>> method = vm.HessianFree(1.0, 60, fallback=vm.Fallback(np.zeros(20)))
    >>> path = vm.solve(lambda x: (x - 1) ** 2, 0.0, vm.VMDIN(0, 0.01, 0), method)  # unstable
    >>> path.x.round(6).item(), int(path.stats["learned_steps"])
    (1.0, 1)
    """

    rises: Float[Array, " steps"]

    def __init__(self, rises: Parameter):
        self.rises = checks.real("rises", rises, "non-negative")  # type: ignore[assignment]
        if np.ndim(self.rises) != 1 or not len(self.rises):
            raise ValueError("rises must be a vector, with a number for each step to watch.")

    def __repr__(self) -> str:
        return f"Fallback(<{len(self.rises)} rises>)"


class Visit(NamedTuple):
    """A point at which F has been evaluated."""

    x: Vector
    found: Evaluation
    total: Scalar  # F = f + g


def rounding_error(first: Scalar, latest: Scalar) -> Scalar:
    """Return the change in F that may be mere rounding, given F at the start and now."""
    return _NOISE * jnp.finfo(latest.dtype).eps * (jnp.abs(first) + jnp.abs(latest))


class FallbackState(NamedTuple):
    """What a `Fallback` knows of one lane."""

    best: Visit
    first: Scalar  # F(x₀)
    first_change: Scalar  # |F(x₁) − F(x₀)|, once that is known
    in_charge: Flag  # whether Nesterov's method has taken over
    lipschitz: Scalar  # this and the next are that method's
    age: Scalar  # steps since its last restart

    @classmethod
    def of(cls, fallback: Fallback, start: Visit, k: Count, lipschitz: Scalar) -> "FallbackState":
        """Return the state at step k of the dynamics, with a low first guess at L."""
        zero = jnp.zeros_like(start.total)
        return cls(
            best=start,
            first=start.total,
            first_change=zero,
            in_charge=k >= len(fallback.rises),
            lipschitz=lipschitz,
            age=zero,
        )

    def overruling(
        self, coefficients: StepCoefficients, metric: StepMetric, gamma: Scalar
    ) -> tuple[StepCoefficients, StepMetric]:
        """Return these, or those of Nesterov's method if it is in charge."""
        # In the points at which it takes its gradients, Nesterov's method reads
        # x⁺ = x + μ(x − x⁻) − ((1 + μ)∇f(x) − μ∇f(x⁻))/L, and x − x⁻ is γv.
        mu = self.age / (self.age + 3)
        nesterov = StepCoefficients(
            length=(1 + mu) / self.lipschitz, carry=mu * gamma, lagging=mu / (1 + mu)
        )
        plain = metric.without_matrix()
        # The vectors are left out, since a choice by lane would give each lane a copy.
        shift, values = select(
            self.in_charge, (plain.shift, plain.values), (metric.shift, metric.values)
        )
        metric = metric._replace(shift=shift, values=values)
        return select(self.in_charge, nesterov, coefficients), metric

    def after(
        self, fallback: Fallback, k: Count, new: Visit, slope: Vector, root: Parameter
    ) -> tuple["FallbackState", Flag]:
        """Return itself after step k, and whether the run goes on from `new`, and not from `best`.

        `slope` is the subgradient of F that the step took, and `root` the S of the metric.
        """
        best = self.best
        rises = jnp.asarray(fallback.rises, new.total.dtype)
        rise = jnp.where(new.found.finite, new.total - best.total, jnp.inf)
        noise = rounding_error(self.first, best.total)
        # Nesterov's method would stall if it took back each step that rounding error spoils.
        fell = rise <= jnp.where(self.in_charge, noise, 0)

        first_change = jnp.where(self.first_change > 0, self.first_change, jnp.abs(rise))
        allowed = rises.at[k].get(mode="clip") * jnp.maximum(self.first - best.total, first_change)
        behaved = jnp.isfinite(rise) & (rise <= allowed + noise)
        in_charge = self.in_charge | ~behaved | (k + 1 >= len(rises))

        lipschitz, age = jax.lax.cond(
            any_lane(self.in_charge),
            lambda: self._backtracked(new, slope, root, fell),
            lambda: (self.lipschitz, self.age),
        )
        best = select(fell, new, best)
        state = FallbackState(best, self.first, first_change, in_charge, lipschitz, age)
        return state, fell | ~in_charge

    def _backtracked(
        self, new: Visit, slope: Vector, root: Parameter, fell: Flag
    ) -> tuple[Scalar, Scalar]:
        """Return L and the age after one of its own steps, which all begin at the best point."""
        move = new.x - self.best.x
        gradient_change = quick_norm((new.found.grad - self.best.found.grad) / root)
        distance = quick_norm(move * root)
        secant = jax.lax.stop_gradient(gradient_change / jnp.where(distance > 0, distance, 1))

        # If a step without momentum raises F, then L is too small.
        least = jnp.where(~fell & (self.age == 0), 2, 1) * self.lipschitz
        raised = jnp.maximum(least, jnp.fmin(secant, _MOST_GROWTH * self.lipschitz))
        lipschitz = jnp.where(self.in_charge, raised, self.lipschitz)
        # It restarts if F rose, or if the move pointed uphill by the subgradient that it took.
        downhill = self.in_charge & fell & (slope @ move <= 0)
        return lipschitz, jnp.where(downhill, self.age + 1, 0)


def first_guess(length: Scalar, metric: StepMetric) -> Scalar:
    """Guess at L from a step of that length. It errs low, since backtracking only raises it."""
    return (1 if metric.shift is None else metric.shift) / (_MOST_GROWTH * length)
