"""One step of the first-order system (gVM-DIN-AVD), in z = y + νx, on any pytree."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vmdin_jax._model.composite import gradient_mapping
from vmdin_jax._model.dynamics import VMDIN, Coefficients, may_jump, slope
from vmdin_jax._model.jumps import unexplained
from vmdin_jax._runtime.annotations import Flag, Scalar, Tree

_SUDDEN = 0.01  # of the change in ε over a step; a smooth ε leaves far less unexplained by ε′


class Weights(NamedTuple):
    """The scalars of one step. β cancels from m/β and from θν, so β = 0 needs no special case."""

    gamma: Scalar
    lag: Scalar  # β + γ·scale
    theta: Scalar
    inertia: Scalar  # m/β
    coupling: Scalar  # θν
    jump: Scalar | float  # of ε within the step

    @classmethod
    def of(
        cls, dynamics: VMDIN, c: Coefficients, t: Scalar, next_t: Scalar, gamma: Scalar
    ) -> "Weights":
        damping, lag = c.alpha - slope(dynamics.eps, t), c.beta + c.scaled(gamma)
        if c.tikhonov is not None:  # taken at x⁺, it cannot make the step unstable
            damping += gamma * c.tikhonov
        if c.scale is not None:  # with neither β nor a scale, f has no say
            lag = jnp.maximum(lag, gamma * jnp.finfo(lag.dtype).eps)
        inertia = (c.eps / gamma + damping) / lag
        coupling = (c.beta * damping - c.scaled(c.eps)) / lag
        return cls(gamma, lag, c.beta / lag, inertia, coupling, _jump(dynamics.eps, t, next_t))

    @property
    def scale(self) -> Scalar:
        """β/m, the step of the gradient and of the prox."""
        return 1 / jnp.where(self.inertia > 0, self.inertia, 1 / self.gamma)

    @property
    def limit(self) -> Scalar:
        """The curvature up to which these weights are stable on a quadratic, less rounding error.
        Beyond it, the recursion has a root below −1."""
        edge = 2 * (1 / self.scale - self.coupling / (self.lag * (1 + self.theta)))
        return edge * (1 - jnp.finfo(edge.dtype).eps ** 0.5)

    def at_least(self, floor: Scalar) -> tuple["Weights", Flag]:
        """With m ≥ β·floor, and whether the step then differs from that of the dynamics."""
        floored = self._replace(inertia=jnp.maximum(self.inertia, floor))
        return floored, (self.inertia < floor) | (floored.inertia <= 0)


def _jump(eps: Callable, t: Scalar, next_t: Scalar) -> Scalar | float:
    if not may_jump(eps):
        return 0.0
    jump, before, after = unexplained(eps, t, next_t)
    sudden = (jnp.abs(jump) > _SUDDEN * jnp.abs(after - before)) & (after != before)
    return jnp.where(sudden, jump, 0)


def step(
    c: Weights, prox: Callable | None, x: Tree, z: Tree, grad: Tree, push: Tree
) -> tuple[Tree, Tree, Tree, Tree]:
    """x⁺, x⁺ − x, z⁺, and the subgradient ∇f(x) + ∂g(x⁺) that the step took. Without a prox, the
    move is free of the rounding error of x."""
    if push is not None:
        z = jax.tree.map(lambda z, push: z - c.gamma * push, z, push)
    move = jax.tree.map(lambda z, grad: -c.scale * (z / c.lag + grad), z, grad)
    new = jax.tree.map(jnp.add, x, move)
    if prox is not None:
        new, before = prox(new, c.scale), new
        grad = jax.tree.map(lambda grad, a, b: grad + (a - b) / c.scale, grad, before, new)
        move = jax.tree.map(jnp.subtract, new, x)
    coupling = c.coupling - c.jump / c.gamma  # z holds −εv, and it is v that stays continuous
    return new, move, jax.tree.map(lambda z, move: c.theta * z + coupling * move, z, move), grad


def first_z(
    c: Coefficients,
    gamma: Scalar,
    lipschitz: Scalar,
    prox: Callable | None,
    x: Tree,
    v: Tree,
    grad: Tree,
) -> tuple[Tree, Tree]:
    """z = −εv − β∂(f + g), which starts the system with velocity v, and that subgradient. A v of
    None is zero."""
    subgradient = gradient_mapping(prox, x, grad, gamma / jnp.maximum(gamma * lipschitz, 1))
    z = jax.tree.map(lambda part: -c.beta * part, subgradient)
    return z if v is None else jax.tree.map(lambda z, v: z - c.eps * v, z, v), subgradient
