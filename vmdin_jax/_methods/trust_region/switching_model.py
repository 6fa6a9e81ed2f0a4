"""Matrix-free steps for as long as they are the cheaper, and dense ones from then on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vmdin_jax._methods.trust_region.dense_model import DenseModel
from vmdin_jax._methods.trust_region.krylov_model import KrylovModel
from vmdin_jax._methods.trust_region.subproblem import Point, Setup, Step, Subproblem
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Count, Flag, Scalar, Tree, Vector
from vmdin_jax._runtime.lanes import any_lane
from vmdin_jax._runtime.numerics import select

ALWAYS_ENDS_DENSE = 32  # variables, up to which a Hessian costs little more than CG's saddle test
_SWITCH_MARGIN = 1.5  # on the cost of a dense step; one hard solve is not yet a trend


def dense_step_cost(objective: Oracle, n: int) -> float:
    """What a dense step costs, in iterations of CG.

    The constants are measured times, in floating-point operations of a matrix product. They affect
    speed alone.
    """
    dense = objective.hessian_flops(n) + n**3 / 2 + 200 * n**2 + 3e5
    dense += 2 * objective.structure.rows * n**2  # the QR factorisation of J
    return dense / (8 * objective.structure.flops + 100 * n + 2e4)


class SwitchingModel(NamedTuple):
    krylov: KrylovModel
    dense: DenseModel
    switched: Flag

    @classmethod
    def init(cls, setup: Setup, at: Point) -> "SwitchingModel":
        models = KrylovModel.init(setup, at), DenseModel.init(setup, at)
        return cls(*models, switched=jnp.array(False))

    @property
    def diagonal(self) -> Vector:
        return jnp.where(self.switched, self.dense.diagonal, self.krylov.diagonal)

    def solve(self, setup: Setup, p: Subproblem) -> tuple[Step, "SwitchingModel"]:
        def solve_if(needed: Flag, model: Tree) -> tuple[Step, Tree]:
            skipped = p.previous, model
            return jax.lax.cond(any_lane(needed), lambda: model.solve(setup, p), lambda: skipped)

        inexact, krylov = solve_if(~self.switched, self.krylov)
        exact, dense = solve_if(self.switched, self.dense)
        return select(self.switched, exact, inexact), self._replace(krylov=krylov, dense=dense)

    def optimality(self, objective: Oracle, at: Point) -> tuple[Scalar, Flag, Count]:
        dense = self.dense.optimality(objective, at)
        if at.x.size <= ALWAYS_ENDS_DENSE:
            return dense
        return select(self.switched, dense, self.krylov.optimality(objective, at))

    def should_switch(self, objective: Oracle, step: Step, done: Flag, code: Count) -> Flag:
        """Dense steps take over once CG costs more, or the search would fail or end on a saddle."""
        n = step.d.size
        costly = step.products > _SWITCH_MARGIN * dense_step_cost(objective, n)
        if objective.structure.rows:  # CG would end within n, but for an ill-conditioned J
            costly |= step.products > n
        return ~self.switched & jnp.where(done, (code != 0) | (n <= ALWAYS_ENDS_DENSE), costly)
