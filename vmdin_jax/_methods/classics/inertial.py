"""Inertial methods for a smooth f."""

from typing import Any

import jax.numpy as jnp

from vmdin_jax._jax.annotations import Count, Parameter, Scalar, Vector
from vmdin_jax._methods.classics import checked_positive, refuse_prox
from vmdin_jax._methods.rule import Domain, Rule


class HeavyBall(Rule):
    """Polyak's heavy-ball method (USSR Comput. Math. Math. Phys. 4, 1964), started from rest.

        xₖ₊₁ = xₖ − s∇f(xₖ) + μ(xₖ − xₖ₋₁)

    Here s is `step_size` and μ is `momentum`. On a quadratic whose Hessian has eigenvalues from m
    to L, the best rate is ρ = (√L − √m)/(√L + √m). It is attained with s = 4/(√L + √m)² and μ = ρ².
    The method takes no prox.

    >>> method = vm.methods.HeavyBall(0.25, 3, momentum=0.5)
    >>> vm.solve(lambda x: x**2, 8.0, method=method).xs.tolist()
    [8.0, 4.0, 0.0, -2.0]
    """

    def __init__(
        self,
        step_size: Parameter,
        num_steps: int,
        prox: None = None,
        *,
        gtol: float | None = None,
        momentum: Parameter = 0.9,
    ):
        refuse_prox(self, prox)
        step_size = checked_positive("step_size", step_size)
        super().__init__(None, num_steps, gtol=gtol, step_size=step_size, momentum=momentum)

    def init(self, f: Any, x: Vector, **_: Any) -> Vector:
        return x  # x₋₁ = x₀, which is a start from rest

    def domain(self, name: str) -> Domain:
        return "fraction" if name == "momentum" else "non-negative"

    def step(
        self, f: Any, x: Vector, x_before: Vector, k: Count, step_size: Scalar, momentum: Scalar
    ) -> tuple:
        return x - step_size * f.grad(x) + momentum * (x - x_before), x


class IGAHD(Rule):
    """The inertial gradient algorithm with Hessian damping.

    It is due to Attouch, Chbani, Fadili and Riahi (Math. Program. 193, 2022). With the step size s,
    with k counted from 1, and with x₁ = x₀, a step is

        yₖ = xₖ + (1 − α/k)(xₖ − xₖ₋₁) − β√s (∇f(xₖ) − ∇f(xₖ₋₁)) − β√s ∇f(xₖ₋₁)/k

        xₖ₊₁ = yₖ − s∇f(yₖ)

    On a convex f with α ≥ 3, 0 ≤ β < 2√s and s ≤ 1/L, f(xₖ) − f* is O(1/k²). The defaults were
    chosen for this library: α = 3.1, and `beta=None` means √s, the middle of the allowed range.
    Each step takes two gradients. The method takes no prox.

    >>> vm.solve(lambda x: (x - 3) ** 2, 0.0, method=vm.methods.IGAHD(0.25, 60)).x.round(6).item()
    3.0
    """

    def __init__(
        self,
        step_size: Parameter,
        num_steps: int,
        prox: None = None,
        *,
        gtol: float | None = None,
        alpha: Parameter = 3.1,
        beta: Parameter | None = None,
    ):
        refuse_prox(self, prox)
        step_size = checked_positive("step_size", step_size)
        super().__init__(None, num_steps, gtol=gtol, step_size=step_size, alpha=alpha, beta=beta)

    def init(self, f: Any, x: Vector, **_: Any) -> tuple:
        return x, jnp.zeros_like(x)  # at k = 1, the two terms in ∇f(x₀) cancel

    def domain(self, name: str) -> Domain:
        return "non-negative"

    def step(
        self, f: Any, x: Vector, state: tuple, k: Count, step_size: Scalar, alpha: Scalar, beta: Any
    ) -> tuple:
        x_before, grad_before = state
        grad = f.grad(x)
        k = k + 1  # the paper counts from 1
        damping = step_size if beta is None else beta * jnp.sqrt(step_size)  # β√s
        y = x + (1 - alpha / k) * (x - x_before) - damping * (grad - grad_before + grad_before / k)
        return y - step_size * f.grad(y), (x, grad)


class INNA(Rule):
    """The inertial Newton algorithm, which needs gradients only.

    It is due to Castera, Bolte, Févotte and Pauwels (J. Mach. Learn. Res. 22, 2021). With the step
    size γ and dₖ = (1/β − α)xₖ − ψₖ/β, a step is

        xₖ₊₁ = xₖ + γ(dₖ − β∇f(xₖ)),      ψₖ₊₁ = ψₖ + γdₖ

    This is Euler's method for ẍ + αẋ + β∇²f ẋ + ∇f = 0. The defaults and the start ψ₀ = (1 − αβ)x₀
    follow the authors' PyTorch code, so the first step is a gradient step of size γβ. The method
    takes no prox.

    >>> vm.solve(lambda x: (x - 3) ** 2, 0.0, method=vm.methods.INNA(0.1, 900)).x.round(6).item()
    3.0
    """

    def __init__(
        self,
        step_size: Parameter,
        num_steps: int,
        prox: None = None,
        *,
        gtol: float | None = None,
        alpha: Parameter = 0.5,
        beta: Parameter = 0.1,
    ):
        refuse_prox(self, prox)
        step_size = checked_positive("step_size", step_size)
        beta = checked_positive("beta", beta)
        super().__init__(None, num_steps, gtol=gtol, step_size=step_size, alpha=alpha, beta=beta)

    def init(self, f: Any, x: Vector, alpha: Scalar, beta: Scalar, **_: Any) -> Vector:
        return (1 - alpha * beta) * x  # ψ₀, for which d₀ = 0

    def domain(self, name: str) -> Domain:
        return "non-negative"

    def step(
        self,
        f: Any,
        x: Vector,
        psi: Vector,
        k: Count,
        step_size: Scalar,
        alpha: Scalar,
        beta: Scalar,
    ) -> tuple:
        drift = (1 / beta - alpha) * x - psi / beta
        x_next = x + step_size * (drift - beta * f.grad(x))
        psi_next = psi + step_size * drift
        return x_next, psi_next
