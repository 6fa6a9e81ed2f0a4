"""Matrix-free steps for as long as they are the cheaper, and dense ones from then on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vmdin_jax._methods.trust_region.dense_model import DenseModel
from vmdin_jax._methods.trust_region.krylov_model import KrylovModel
from vmdin_jax._methods.trust_region.subproblem import Check, Point, Step, Subproblem
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Flag, Tree, Vector
from vmdin_jax._runtime.lanes import any_lane
from vmdin_jax._runtime.numerics import select


def dense_price(objective: Oracle, n: int) -> float:
    """What a dense step costs, in iterations of CG.

    The constants are measured times, in floating-point operations of a matrix product. They affect
    speed alone.
    """
    dense = objective.hessian_flops(n) + n**3 / 2 + 200 * n**2 + 3e5
    return dense / (8 * objective.structure.flops + 200 * n + 1e5)


class SwitchingModel(NamedTuple):
    krylov: KrylovModel
    dense: DenseModel
    switched: Flag

    @classmethod
    def blank(cls, objective: Oracle, at: Point) -> "SwitchingModel":
        models = KrylovModel.blank(objective, at), DenseModel.blank(objective, at)
        return cls(*models, switched=jnp.array(False))

    @property
    def diagonal(self) -> Vector:
        return jnp.where(self.switched, self.dense.diagonal, self.krylov.diagonal)

    def propose(self, p: Subproblem) -> tuple[Step, "SwitchingModel"]:
        def by(name: str, needed: Flag) -> tuple[Step, Tree]:
            model = getattr(self, name)
            skipped = p.previous, model
            return jax.lax.cond(any_lane(needed), lambda: model.propose(p), lambda: skipped)

        (rough, krylov), (exact, dense) = by("krylov", ~self.switched), by("dense", self.switched)
        return select(self.switched, exact, rough), self._replace(krylov=krylov, dense=dense)

    def check(
        self, objective: Oracle, at: Point, step: Step, ending: Flag, last: Flag
    ) -> tuple["SwitchingModel", Check]:
        """A dense step also has the last word, since only it is sure to leave a saddle."""
        dearer = step.products > dense_price(objective, at.x.size)
        restart = ~self.switched & ~last & (ending | dearer)
        return self._replace(switched=self.switched | restart), Check(restart=restart)
