"""The derivative of a minimiser, from the condition that defines it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from vmdin_jax._linear.system import LinearSolver, System, invert
from vmdin_jax._methods.trust_region.iterate import Box
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Scalar, Vector
from vmdin_jax._runtime.structure import Structure


class _Held(Oracle):
    """f with the variables that are not free held at `at`, and given unit curvature."""

    base: Oracle
    at: Vector
    free: Vector

    def __call__(self, x: Vector) -> Scalar:
        return self.base(jnp.where(self.free > 0, x, self.at)) + (1 - self.free) @ x**2 / 2

    @property
    def structure(self) -> Structure:
        return self.base.structure

    @property
    def allows_forward_mode(self) -> bool:
        return self.base.allows_forward_mode


def attach(objective: Oracle, box: Box, solver: LinearSolver, x: Vector, free: Vector) -> Vector:
    """x, differentiable as the root of ∇f in the free variables and of x − bound in the others."""
    edge = x if box is None else jnp.where(x <= jax.lax.stop_gradient(box[0]), *box)

    def condition(y: Vector) -> Vector:
        return jnp.where(free > 0, objective.grad(y), y - edge)

    def tangent_solve(jacobian: Callable, b: Vector) -> Vector:
        def operator(p: Vector) -> Vector:
            return free * jacobian(free * p) + (1 - free) * p

        system = System(_Held(objective, x, free), x, *jnp.array([0, 1], x.dtype))
        held = (1 - free) * b
        return (
            held + invert(solver, system, operator=operator)(free * (b - jacobian(held)), None)[0]
        )

    return jax.lax.custom_root(condition, x, lambda _, x: x, tangent_solve)
