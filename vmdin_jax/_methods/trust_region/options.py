"""From the keywords of `minimize` to what a step needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax._linear.cg import CG
from vmdin_jax._linear.choice import (
    MOST_DENSE,
    bound,
    checked_stateless,
    choose_stateless,
    traced_solver,
)
from vmdin_jax._linear.dense import SMALL, Dense
from vmdin_jax._methods.trust_region.dense_model import DenseModel
from vmdin_jax._methods.trust_region.krylov_model import KrylovModel
from vmdin_jax._methods.trust_region.subproblem import Box, Point
from vmdin_jax._methods.trust_region.switching_model import SwitchingModel, dense_price
from vmdin_jax._model.layout import Layout
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Count, Flag, Scalar, Tree, Vector
from vmdin_jax._runtime.memory import require_hessian
from vmdin_jax._runtime.numerics import magnitude

MAX_STEPS = 10_000
_MOST_HESSIAN = 128  # variables for which the default may build a Hessian
_LEAST_PRICE = 12  # in iterations of CG; a cheaper dense step is taken from the start

Model = DenseModel | KrylovModel | SwitchingModel


class Setup(NamedTuple):
    objective: Oracle
    box: Box
    model: type[Model]
    preconditioner: Callable | None
    gtol: Scalar | None  # None asks for all that the dtype allows
    mass: Scalar | None
    max_steps: Count

    def is_met_at(self, at: Point) -> Flag:
        """Whether the tolerance is."""
        return at.steepest <= (0 if self.gtol is None else self.gtol)

    @property
    def matrix_free(self) -> bool:
        return self.model is KrylovModel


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
        mass = checks.scalar("mass", mass, "non-negative")
        return cls(
            gtol=checks.optional("gtol", gtol, "non-negative"),
            rtol=checks.optional("rtol", rtol, "non-negative"),
            max_steps=max_steps,
            mass=mass if checks.is_traced(mass) or mass else None,
            solver=checked_stateless(solver),
        )

    def traced(self, layout: Layout, args: tuple) -> "Options":
        return self._replace(solver=traced_solver(self.solver, layout, args))

    def prepare(self, objective: Oracle, args: Tree, box: Box, x0: Vector) -> tuple[Setup, Vector]:
        """The setup, and the start within the box. No derivative passes through either."""
        objective, box, x, o = jax.lax.stop_gradient(
            (objective, box, x0, self._replace(solver=None))
        )
        x, gtol = x if box is None else jnp.clip(x, *box), o.gtol
        if o.rtol is not None:
            gtol = jnp.maximum(0 if gtol is None else gtol, o.rtol * magnitude(objective.grad(x)))
        model = self._model(objective, x.size)
        if model is not KrylovModel:
            require_hessian((objective.structure.rows or x.size) * x.nbytes, x.size)
            objective = objective.with_constant_hessian(x.size, x.dtype)
        user = getattr(self.solver and bound(self.solver, args), "preconditioner", None)
        setup = Setup(
            objective=objective,
            box=box,
            model=model,
            preconditioner=user and (lambda *inputs: jax.lax.stop_gradient(user(*inputs))),
            gtol=None if gtol is None else jnp.asarray(gtol, x.dtype),
            mass=None if o.mass is None else jnp.asarray(o.mass, x.dtype),
            max_steps=self.max_steps,
        )
        return setup, x

    def derivative_solver(self, setup: Setup, args: Tree, n: int) -> Dense | CG:
        return bound(
            self.solver or (CG() if setup.matrix_free or n > MOST_DENSE else Dense()), args
        )

    def _model(self, objective: Oracle, n: int) -> type[Model]:
        if self.solver is not None:
            return DenseModel if isinstance(self.solver, Dense) else KrylovModel
        if objective.structure.rows:
            return KrylovModel if isinstance(choose_stateless(objective, n), CG) else DenseModel
        if n > _MOST_HESSIAN:
            return KrylovModel
        return (
            DenseModel if n <= SMALL or dense_price(objective, n) < _LEAST_PRICE else SwitchingModel
        )
