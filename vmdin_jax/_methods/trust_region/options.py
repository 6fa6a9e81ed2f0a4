"""From the keywords of `minimize` to what a step needs."""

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
    default_ordering,
    traced_solver,
)
from vmdin_jax._linear.dense import SMALL, Dense
from vmdin_jax._linear.ordering import Ordering
from vmdin_jax._linear.pattern import find_ordering
from vmdin_jax._linear.sparse import Sparse
from vmdin_jax._linear.system import LinearSolver
from vmdin_jax._methods.trust_region.dense_model import DenseModel
from vmdin_jax._methods.trust_region.krylov_model import KrylovModel
from vmdin_jax._methods.trust_region.subproblem import Box, Model, Setup
from vmdin_jax._methods.trust_region.switching_model import (
    ALWAYS_ENDS_DENSE,
    SwitchingModel,
    dense_step_cost,
)
from vmdin_jax._model.layout import Layout
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._model.traced_objective import TracedObjective
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Tree, Vector
from vmdin_jax._runtime.hardware import hardware_for
from vmdin_jax._runtime.memory import require_hessian
from vmdin_jax._runtime.numerics import magnitude

MAX_STEPS = 10_000
_MAX_HESSIAN_SIZE = 128  # variables for which the default may build a Hessian
_CHEAP_DENSE_STEP = 12  # in iterations of CG; a cheaper dense step is taken from the start
_COSTLY_QR = 2e6  # m·n², above which CG may repay the time that compiling it takes


class Options(NamedTuple):
    """The checked keywords of `minimize` that steer its steps."""

    gtol: Any
    rtol: Any
    max_steps: Any
    mass: Any
    solver: LinearSolver | None
    ordering: Ordering | None = None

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

    def with_sparsity(self, f: TracedObjective, args: Tree, layout: Layout) -> "Options":
        """By default a large sum of squares is searched for a pattern, and on request any f."""
        if isinstance(self.solver, Sparse):
            ordering = find_ordering(f, args, layout)
            return self._replace(solver=None if ordering else self.solver, ordering=ordering)
        default = self.solver is None and f.squares
        return self._replace(
            ordering=default_ordering(f, args, layout, hardware_for()) if default else None
        )

    def prepare(self, objective: Oracle, args: Tree, box: Box, x0: Vector) -> tuple[Setup, Vector]:
        """The setup, and the start within the box. No derivative passes through either."""
        numbers = self._replace(solver=None)
        objective, box, x, o = jax.lax.stop_gradient((objective, box, x0, numbers))
        x, gtol = x if box is None else jnp.clip(x, *box), o.gtol
        if o.rtol is not None:
            gtol = jnp.maximum(0 if gtol is None else gtol, o.rtol * magnitude(objective.grad(x)))
        model = self._model(objective, x.size)
        if model is not KrylovModel and self.ordering is None:
            require_hessian((objective.structure.rows or x.size) * x.nbytes, x.size)
        user = getattr(self.solver and bound(self.solver, args), "preconditioner", None)
        setup = Setup(
            objective=objective,
            box=box,
            model=model,
            matrix_free=model is KrylovModel,
            ordering=self.ordering,
            preconditioner=user and (lambda *inputs: jax.lax.stop_gradient(user(*inputs))),
            gtol=None if gtol is None else jnp.asarray(gtol, x.dtype),
            mass=None if o.mass is None else jnp.asarray(o.mass, x.dtype),
            max_steps=self.max_steps,
        )
        return setup, x

    def derivative_solver(self, setup: Setup, args: Tree, n: int) -> LinearSolver:
        default = CG() if setup.matrix_free or n > MOST_DENSE else Dense()
        return bound(self.solver or default, args)

    def _model(self, objective: Oracle, n: int) -> type[Model]:
        if self.ordering is not None:
            return DenseModel
        if self.solver is not None:
            return DenseModel if isinstance(self.solver, Dense) else KrylovModel
        if m := objective.structure.rows:
            if isinstance(choose_stateless(objective, n), CG):
                return KrylovModel
            # A product costs far less than a pass over J if each residual meets few variables.
            structured = n > ALWAYS_ENDS_DENSE and m >= n and objective.structure.flops < 2 * m * n
            return SwitchingModel if structured and m * n**2 > _COSTLY_QR else DenseModel
        if n > _MAX_HESSIAN_SIZE:
            return KrylovModel
        cheap = n <= SMALL or dense_step_cost(objective, n) < _CHEAP_DENSE_STEP
        return DenseModel if cheap else SwitchingModel
