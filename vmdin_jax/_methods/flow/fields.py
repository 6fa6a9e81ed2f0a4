"""The dynamics as first-order systems ẏ = F(t, y), on pytrees like x0."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from vmdin_jax._linear.choice import choose_stateless
from vmdin_jax._linear.system import LinearSolver, System
from vmdin_jax._model.dynamics import VMDIN, coefficients, with_slopes
from vmdin_jax._model.layout import Layout
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._model.traced_objective import TracedObjective
from vmdin_jax._runtime.annotations import Flag, Parameter, Scalar, Tree, Vector
from vmdin_jax._runtime.lanes import any_lane


class Flat(NamedTuple):
    """The objective on flat vectors, and the means to solve with its Hessian."""

    layout: Layout
    objective: Oracle
    solver: LinearSolver
    memory: Tree

    def drift(self, x: Vector, alpha: Scalar, beta: Scalar) -> tuple[Vector, Flag]:
        """The velocity without mass, −(αI + β∇²f)⁻¹∇f, and whether the solve succeeded."""
        system, one = System(self.objective, x, alpha, beta), jnp.ones_like(alpha)
        v, report = self.solver.step(
            system, self.memory, 0 * one, 0 * x, one, self.objective.grad(x)
        )
        return v, report.converged

    def velocity(self, x: Vector, v: Vector, values: tuple) -> tuple[Vector, Flag]:
        """v if ε > 0. With ε = 0 the velocity is not free, and follows from x."""
        eps, alpha, beta = values
        massless = eps == 0

        def solve() -> tuple[Vector, Flag]:
            drift, solved = self.drift(x, jnp.where(massless, alpha, 1), beta * massless)
            return jnp.where(massless, drift, v), solved | ~massless

        return jax.lax.cond(any_lane(massless), solve, lambda: (v, jnp.array(True)))


class Source(eqx.Module):
    """What a `Flat` is made from. It holds no user's function, which `diffeqsolve` would cache."""

    f: TracedObjective | Oracle
    args: Tree = ()
    solver: LinearSolver | None = None
    memory: Tree = None

    def flat(self, x: Tree, second_order: bool = True) -> Flat:
        layout = Layout(x)
        flat, f = layout.flatten(x), self.f
        objective = f if isinstance(f, Oracle) else f.oracle(self.args, flat, second_order)
        return Flat(
            layout, objective, self.solver or choose_stateless(objective, flat.size), self.memory
        )


class _Field(eqx.Module):
    source: Source
    dynamics: VMDIN
    origin: Parameter = 0.0  # the time at which the solver's clock reads 0

    def time(self, t: Parameter, flat: Flat) -> Scalar:
        return jnp.asarray(self.origin + t, flat.layout.dtype)


class PositionVelocityField(_Field):
    """ẋ = v,  ε v̇ = −α v − β ∇²f(x) v − ∇f(x)."""

    def __call__(self, t: Parameter, y: tuple[Tree, Tree], args: object) -> tuple[Tree, Tree]:
        flat = self.source.flat(y[0])
        x, v = map(flat.layout.flatten, y)
        eps, alpha, beta = values = coefficients(self.dynamics, self.time(t, flat))
        grad, hessian = flat.objective.linearize(x)
        force = -alpha * v - beta * hessian(v) - grad
        dv = jnp.where(eps == 0, 0, force / jnp.where(eps == 0, 1, eps))
        dx, solved = flat.velocity(x, v, values)
        return flat.layout.unflatten(jnp.where(solved, dx, jnp.nan)), flat.layout.unflatten(dv)


class HessianFreeField(_Field):
    """ε ẋ = −β∇f(x) − ν x − y,  ẏ = −(ν′ + ν/β) x − y/β,  where ν = α − ε′ − ε/β."""

    def __call__(self, t: Parameter, state: tuple[Tree, Tree], args: object) -> tuple[Tree, Tree]:
        flat = self.source.flat(state[0], second_order=False)
        x, y = map(flat.layout.flatten, state)
        t = self.time(t, flat)
        eps, _, beta = coefficients(self.dynamics, t)
        nu, d_nu = jax.jvp(self.nu, (t,), (jnp.ones_like(t),))
        dx = -(beta * flat.objective.grad(x) + nu * x + y) / eps
        dy = -(d_nu + nu / beta) * x - y / beta
        return flat.layout.unflatten(dx), flat.layout.unflatten(dy)

    def nu(self, t: Scalar) -> Scalar:
        (eps, alpha, beta), (d_eps, _, _) = with_slopes(self.dynamics, t)
        return alpha - d_eps - eps / beta


class LevenbergMarquardtField(_Field):
    """ẋ = −(αI + β∇²f(x))⁻¹ ∇f(x)."""

    def __call__(self, t: Parameter, x: Tree, args: object) -> Tree:
        flat = self.source.flat(x)
        _, alpha, beta = coefficients(self.dynamics, self.time(t, flat))
        dx, solved = flat.drift(flat.layout.flatten(x), alpha, beta)
        return flat.layout.unflatten(jnp.where(solved, dx, jnp.nan))
