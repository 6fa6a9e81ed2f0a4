"""A step of a sum of squares, bent so that the residual changes as J predicts.

In a narrow curved valley a straight step soon climbs the wall. With the error of the linear model
e(d) = r(x + d) − r − J d₀, the correction d ← d − scale·M⁻¹Jᵀe(d) brings it back. That reuses the
factorisation, and costs one residual. Its first pass is the geodesic acceleration of
Levenberg–Marquardt's method.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vmdin_jax._linear.squares import GramSolver, SquaresSolver
from vmdin_jax._linear.system import Drive, Report, Solve, Storage, System
from vmdin_jax._model.gauss_newton import linearised
from vmdin_jax._model.jacobians import Rows
from vmdin_jax._runtime.annotations import Count, Flag, Scalar, Tree, Vector
from vmdin_jax._runtime.numerics import select

_CLOSE = 0.01  # ‖e‖²/‖r‖² that needs no further correction
_SLOW = 0.7  # a correction that leaves more than this share of ‖e‖² is the last
_SHORTEST = 2**-5  # share of the step, below which none is taken


class _Search(NamedTuple):
    share: Scalar  # of the straight step
    trial: Vector
    best: Vector
    error: Scalar  # ‖e‖² of the best
    passes: Count
    done: Flag


class Geodesic(SquaresSolver):
    """The step of `solver`, corrected, and halved until ‖e‖ ≤ ‖r‖.

    Its report counts the halvings as iterations. It has no derivative.
    """

    solver: GramSolver
    residual_after: Callable[[Vector], Rows]  # d ↦ r(x + d)
    reach: Scalar  # x moves by reach·v, which must not be 0
    corrections: int  # at most

    def storage(self, n: int) -> Storage:
        return self.solver.storage(n)

    def prepare(self, system: System, memory: Tree) -> Solve:
        return self.solver.prepare(system, memory)

    def _driven(self, system: System, memory: Tree, drive: Drive) -> tuple[Vector, Report]:
        local = linearised(system.objective, system.x)
        inverse = self.solver.damped_inverse(system, local.jacobian)
        v, report = self.solver._driven(system, inverse, drive)
        straight, size = self.reach * v, local.r @ local.r
        change = local.jacobian.times(straight)

        def start(share: Scalar) -> _Search:
            zero, unknown = jnp.zeros_like(v), jnp.full_like(size, jnp.inf)
            return _Search(share, share * straight, zero, unknown, jnp.int32(0), share < _SHORTEST)

        def attempt(s: _Search) -> _Search:
            e = self.residual_after(s.trial) - local.r - s.share * change
            error = e @ e
            promising = (error < _SLOW * s.error) & (error > _CLOSE * size)
            s = select(error < s.error, s._replace(best=s.trial, error=error), s)

            def correct() -> _Search:
                trial = s.trial - system.scale * inverse(e)[0]
                return s._replace(trial=trial, passes=s.passes + 1)

            def accept_or_halve() -> _Search:
                return select(s.error <= size, s._replace(done=True), start(s.share / 2))

            return jax.lax.cond(promising & (s.passes < self.corrections), correct, accept_or_halve)

        end = jax.lax.while_loop(lambda s: ~s.done, attempt, start(jnp.ones_like(size)))
        halvings = jnp.round(-jnp.log2(end.share)).astype(jnp.int32)
        return end.best / self.reach, report._replace(iterations=halvings)
