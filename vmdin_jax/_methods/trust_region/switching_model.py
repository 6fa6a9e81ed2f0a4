"""Matrix-free steps for as long as they are the cheaper, and dense ones from then on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vmdin_jax._methods.trust_region.dense_model import DenseModel
from vmdin_jax._methods.trust_region.krylov_model import KrylovModel
from vmdin_jax._methods.trust_region.subproblem import (
    Check,
    Point,
    Step,
    Subproblem,
    coordinate_gain,
)
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Count, Flag, Tree, Vector
from vmdin_jax._runtime.lanes import any_lane
from vmdin_jax._runtime.numerics import select

ALWAYS_CONFIRMED = 32  # variables, up to which a Hessian costs little more than CG's saddle test
_PREMIUM = 1.5  # one hard solve is not yet a trend


def dense_price(objective: Oracle, n: int) -> float:
    """What a dense step costs, in iterations of CG.

    The constants are measured times, in floating-point operations of a matrix product. They affect
    speed alone.
    """
    dense = objective.hessian_flops(n) + n**3 / 2 + 200 * n**2 + 3e5
    return dense / (8 * objective.structure.flops + 100 * n + 2e4)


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

    def handed_over(
        self, objective: Oracle, step: Step, ending: Flag, code: Count, last: Flag
    ) -> tuple["SwitchingModel", Flag]:
        """The model for the next step, and whether it has changed. Dense steps also take over from
        a search that would fail, or end on a saddle."""
        n = step.d.size
        doubtful = ending & ((code != 0) | (n <= ALWAYS_CONFIRMED))
        switch = (
            ~self.switched
            & ~last
            & jnp.where(ending, doubtful, step.products > _PREMIUM * dense_price(objective, n))
        )
        return self._replace(switched=self.switched | switch), switch

    def check(self, objective: Oracle, at: Point) -> Check:
        exact = self.dense.check(objective, at)._replace(gain=coordinate_gain(at, self.diagonal))
        if at.x.size <= ALWAYS_CONFIRMED:
            return exact
        return select(self.switched, exact, self.krylov.check(objective, at))
