"""One step of the first-order system (gVM-DIN-AVD), in z = y + νx, on any pytree."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vmdin_jax._methods.hessian_free.composite import residual
from vmdin_jax._model.dynamics import VMDIN, admissible, with_slopes
from vmdin_jax._model.jumps import may_jump, unexplained
from vmdin_jax._model.schedules import Snapshot
from vmdin_jax._runtime.annotations import Flag, Scalar, Tree
from vmdin_jax._runtime.numerics import select

_SUDDEN = 0.01  # of the change in ε over a step; a smooth ε leaves far less unexplained by ε′


class Weights(NamedTuple):
    """The scalars of one step."""

    mass: Scalar
    scale: Scalar  # β/m, the step of the gradient and of the prox
    lag: Scalar  # β + γ
    theta: Scalar
    coupling: Scalar  # θν
    safeguarded: Flag
    valid: Flag


def weights(
    dynamics: VMDIN,
    t: Scalar,
    next_t: Scalar,
    gamma: Scalar,
    lipschitz: Scalar,
    state: Snapshot | None = None,
) -> Weights:
    """β cancels from m/β and from θν, so β = 0 needs no special case."""
    (eps, alpha, beta), (slope, _, _) = with_slopes(dynamics, t, state)
    valid = admissible(eps, alpha, beta) & jnp.isfinite(slope) & (gamma > 0)
    eps, damping, beta = select(valid, (eps, alpha - slope, beta), (1, 0, 0))
    lag = beta + gamma
    wanted = (eps / gamma + damping) / lag
    used = jnp.maximum(wanted, lipschitz)
    scale = 1 / jnp.where(used > 0, used, 1 / gamma)
    safeguarded = (wanted < lipschitz) | (used <= 0)
    coupling = (beta * damping - eps) / lag
    if may_jump(dynamics.eps):  # z holds −εv, and it is v that stays continuous
        jump, before, after = unexplained(dynamics.eps, t, next_t)
        sudden = valid & (jnp.abs(jump) > _SUDDEN * jnp.abs(after - before)) & (after != before)
        coupling -= jnp.where(sudden, jump, 0) / jnp.where(valid, gamma, 1)
    return Weights(eps, scale, lag, beta / lag, coupling, safeguarded, valid)


def advance(
    c: Weights, prox: Callable | None, x: Tree, z: Tree, grad: Tree
) -> tuple[Tree, Tree, Tree]:
    """x⁺, x⁺ − x and z⁺. Without a prox, the move is free of the rounding error of x."""
    move = jax.tree.map(lambda z, grad: -c.scale * (z / c.lag + grad), z, grad)
    new = jax.tree.map(jnp.add, x, move)
    if prox is not None:
        new = prox(new, c.scale)
        move = jax.tree.map(jnp.subtract, new, x)
    return new, move, jax.tree.map(lambda z, move: c.theta * z + c.coupling * move, z, move)


def first_z(
    eps: Scalar,
    beta: Scalar,
    gamma: Scalar,
    lipschitz: Scalar,
    prox: Callable | None,
    x: Tree,
    v: Tree,
    grad: Tree,
) -> Tree:
    """z = −εv − β∂(f + g), which starts the system with velocity v. None is zero."""
    subgradient = residual(prox, x, grad, gamma / jnp.maximum(gamma * lipschitz, 1))
    z = jax.tree.map(lambda part: -beta * part, subgradient)
    return z if v is None else jax.tree.map(lambda z, v: z - eps * v, z, v)
