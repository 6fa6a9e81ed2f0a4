"""From the user's options to what a step needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from vmdin_jax._linear.cg import CG
from vmdin_jax._linear.choice import checked_stateless
from vmdin_jax._linear.dense import Dense
from vmdin_jax._methods.trust_region.iterate import Box, Setup
from vmdin_jax._model.layout import Layout
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Tree, Vector
from vmdin_jax._runtime.memory import require_hessian
from vmdin_jax._runtime.numerics import magnitude

MAX_STEPS = 10_000


class Options(NamedTuple):
    """The checked keywords of `minimize` that steer its steps."""

    gtol: Any
    rtol: Any
    max_steps: Any
    mass: Any
    solver: Dense | CG | None

    @classmethod
    def of(cls, gtol: Any, rtol: Any, max_steps: Any, mass: Any, solver: Any) -> "Options":
        if not checks.is_traced(max_steps):
            max_steps = np.int32(min(checks.count("max_steps", max_steps), 2**31 - 1))
        return cls(
            checks.optional("gtol", gtol, "non-negative"),
            checks.optional("rtol", rtol, "non-negative"),
            max_steps,
            checks.scalar("mass", mass, "non-negative"),
            checked_stateless(solver),
        )

    def traced(self, layout: Layout, args: tuple) -> "Options":
        return self._replace(solver=self.solver and self.solver._traced(layout, args))

    def bound_solver(self, args: Tree, objective: Oracle, n: int) -> Dense | CG:
        # Factorising pays while it is cheap, or while products with the Hessian are not.
        dense = n <= 32 or (n <= 128 and objective.structure.flops >= 2 * n**2)
        return (self.solver or (Dense() if dense else CG()))._bind(args, 1)


def flat_box(bounds: tuple[Tree, Tree] | None, layout: Layout) -> Box:
    return bounds and (layout.flatten(bounds[0]), layout.flatten(bounds[1]))


def prepare(
    objective: Oracle, box: Box, solver: Dense | CG, x0: Vector, o: Options
) -> tuple[Setup, Vector]:
    """The setup, and the start within the box. No derivative passes through either."""
    objective, box, x, gtol, rtol, mass = jax.lax.stop_gradient(
        (objective, box, x0, o.gtol, o.rtol, o.mass)
    )
    x = x if box is None else jnp.clip(x, *box)
    if rtol is not None:
        gtol = jnp.maximum(0 if gtol is None else gtol, rtol * magnitude(objective.grad(x)))
    if dense := isinstance(solver, Dense):
        require_hessian(x.size**2 * x.itemsize, x.size)
        objective = objective.with_constant_hessian(x.size, x.dtype)
    user: Callable | None = getattr(solver, "preconditioner", None)
    setup = Setup(
        objective,
        box,
        dense,
        user and (lambda *inputs: jax.lax.stop_gradient(user(*inputs))),
        None if gtol is None else jnp.asarray(gtol, x.dtype),
        jnp.asarray(mass, x.dtype),
        o.max_steps,
    )
    return setup, x


def checked_bounds(bounds: Any, x0: Tree) -> tuple[Tree, Tree] | None:
    """Both sides as pytrees shaped like x0."""
    if bounds is None:
        return None
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise TypeError("bounds must be a pair (lower, upper).")
    xp = jnp if checks.is_traced(bounds) else np

    def spread(side: Any, default: float) -> Tree:
        def fill(leaf: Array, bound: Any) -> Any:
            return xp.broadcast_to(
                xp.asarray(default if bound is None else bound, float), leaf.shape
            )

        if side is None or (eqx.is_array_like(side) and not np.ndim(side)):
            return jax.tree.map(lambda leaf: fill(leaf, side), x0)
        try:
            return jax.tree.map(fill, x0, side)
        except (ValueError, TypeError) as error:
            raise ValueError("bounds must each be None, a number, or shaped like x0.") from error

    lower, upper = spread(bounds[0], -np.inf), spread(bounds[1], np.inf)
    if xp is np and not jax.tree.all(jax.tree.map(lambda a, b: np.all(a <= b), lower, upper)):
        raise ValueError("bounds must have lower ≤ upper everywhere.")
    return lower, upper
