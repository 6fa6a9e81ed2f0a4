"""CG for all lanes of a sweep, preconditioned by one shared eigendecomposition.

All lanes solve with the same kind of matrix, and differ in the scalar shift and in the point. So
the Hessian of one typical lane, the reference, preconditions them all. Two decisions are left, and
each weighs costs in CG iterations: when to decompose a new reference, and when to stop waiting for
the slowest lanes and solve them directly.

A lane "falls back" whenever it is solved directly. It is "given up" if CG was tried first, and
"hopeless" if that try was long.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Count, Flag, Matrix, Parameter, Scalar, Tree, Vector
from vmdin_jax._jax.lanes import across_lanes, from_best_lane, lane_sum
from vmdin_jax._jax.numerics import reductions
from vmdin_jax._jax.precise_product import matmul
from vmdin_jax._jax.tracing import replace
from vmdin_jax._linear import costs
from vmdin_jax._linear.cg import conjugate_gradients, tolerance
from vmdin_jax._linear.dense import fall_back
from vmdin_jax._linear.system import LastSolve, LinearSolver, Needs, Report, Solve, Storage, System
from vmdin_jax._objectives.oracle import Oracle

_LEAST_TRIED = 8  # iterations, before a lane is given up for a direct solve
_MOST_SURPLUS = 12  # refreshes' worth of surplus iterations after which one is tried regardless
_HOPELESS = 0.5  # of the most iterations that CG may take
_PAUSE = 8  # steps, for which a lane is solved directly after CG has failed on it so
_STRAY_WEIGHT = 1e-6  # the weight of a lane that fell back, in the choice of a reference
_TYPICAL_REFRESHES = 10  # in a run
# The number of past solutions that are extrapolated. Each further one doubles the error that they
# carry, so only a costly f repays many.
_FEW_ORDERS = 4
_MOST_ORDERS = 10


class Extrapolation(NamedTuple):
    """Guesses at the next term of a smooth sequence of vectors, by polynomial extrapolation."""

    by_order: Float[Array, "orders n"]  # from the polynomials through the last 1, 2, … terms
    best: Vector  # that of the order which predicted the last term best

    @classmethod
    def zeros(cls, like: Vector, orders: int) -> "Extrapolation":
        return cls(jnp.zeros((orders, like.size), like.dtype), jnp.zeros_like(like))

    def after(self, term: Vector) -> "Extrapolation":
        """Return the guesses at the term after this one."""
        # Newton's formula sums backward differences, and those are the last guesses' errors.
        errors = term - self.by_order
        lower_orders = np.tri(len(errors), k=-1, dtype=term.dtype)
        by_order = term + jnp.matmul(lower_orders, errors)
        best_order = jnp.argmin(jnp.sum(errors**2, axis=1))
        return Extrapolation(by_order, by_order.at[best_order].get(mode="promise_in_bounds"))


class _Reference(NamedTuple):
    """The solver's memory. All lanes share it, but for its last two fields."""

    eigenvalues: Vector
    eigenvectors: Matrix
    age: Scalar  # steps since the last refresh; −1 before the first
    total_cost: Scalar  # of those steps, in CG iterations of all lanes
    pause: Scalar  # steps for which the lane is solved directly at once
    extrapolation: Extrapolation | None


class _LastStep(NamedTuple):
    """What the last step came to in one lane; or the most iterations and the sums of the rest."""

    iterations: Scalar
    direct_solves: Scalar
    weight: Scalar
    weighted_progress: Scalar


@across_lanes
def _of_all_lanes(lanes: _LastStep) -> _LastStep:
    iterations, *others = lanes
    return _LastStep(*reductions(maxima=[iterations], totals=others))


class SharedSpectrum(LinearSolver):
    """Solve the linear system of each step by CG, preconditioned with a reference Hessian.

    The Hessian at a reference point is decomposed, and gives the preconditioner P:

        ∇²f = V diag(w) Vᵀ,      P = V diag(shift + scale·w) Vᵀ

    All lanes (runs) of a sweep share this eigendecomposition, whatever their shifts, so most of the
    work becomes matrix products. The reference point is moved whenever that saves time. If f is
    large and has no matrix products to share, each lane keeps its own reference.

    The reference affects only the speed: every lane solves the system with its own Hessian, and is
    solved directly if CG converges badly on it. The system may be indefinite.

    Args:
        rtol: the relative accuracy of a solve. The default is 1e-10 in float64, 1e-6 in float32.

    >>> p = vm.problems.log_sum_exp(20)
    >>> method = vm.SemiImplicit(0.1, 50, linear_solver=vm.SharedSpectrum())
    >>> bool(vm.solve(p.f, p.x0, vm.Newton(), method, args=p.args).ok)
    True
    """

    rtol: Parameter | None
    _lanes: int  # that run side by side
    _accelerated: bool | None = eqx.field(default=None, static=True)

    def __init__(self, rtol: float | None = None):
        self.rtol = checks.optional("rtol", rtol, "positive")
        self._lanes = 1
        self._accelerated = None

    def storage(self, n: int) -> Storage:
        return Storage(shared=n * n)

    def cost(self, objective: Oracle, n: int, solves: int) -> float:
        """Return the time of its refreshes. Its iterations take little beside direct solves."""
        return _TYPICAL_REFRESHES * costs.decomposition_time(objective, n)

    def needs(self, objective: Oracle, n: int) -> Needs:
        # Alone, a lane has a spectrum of its own. That pays if lanes share no work in any case.
        shares_nothing = costs.is_large(objective) and not costs.has_matrix_products(objective)
        # In narrow groups, lanes that need few iterations wait for none that need many.
        narrow = not costs.gains_from_width(objective, n)
        return Needs(
            alone=shares_nothing and costs.is_costly(objective, n),
            cheap=costs.is_mostly_constant(objective, n),
            lanes_per_group=8 if narrow else 64,
            narrow=narrow,
            matrix_entries=n * n,
            falls_back=True,
        )

    def bound(self, args: Tree, lanes: int = 1, accelerated: bool = False) -> Self:
        return replace(self, _lanes=lanes, _accelerated=accelerated)

    def init(self, objective: Oracle, x: Vector) -> _Reference:
        n = x.size
        extrapolation = None
        if not costs.is_mostly_constant(objective, n):  # or CG needs too few iterations to save any
            orders = _MOST_ORDERS if costs.is_costly(objective, n) else _FEW_ORDERS
            extrapolation = Extrapolation.zeros(x, orders)
        return _Reference(
            eigenvalues=jnp.zeros_like(x),
            eigenvectors=jnp.zeros((n, n), x.dtype),
            age=jnp.full((), -1, x.dtype),
            total_cost=jnp.zeros((), x.dtype),
            pause=jnp.zeros((), x.dtype),
            extrapolation=extrapolation,
        )

    def update(
        self, memory: _Reference, objective: Oracle, x: Vector, last: LastSolve, progress: Scalar
    ) -> tuple[_Reference, Flag]:
        running = jnp.isfinite(progress)
        # A lane that was solved directly has strayed from the others, so it has next to no weight
        # in the choice of a reference.
        weight = jnp.where(running, jnp.where(last.fell_back, _STRAY_WEIGHT, 1), 0).astype(x.dtype)
        given_up = running & last.fell_back & (last.iterations > 0)
        own = _LastStep(
            iterations=(running * last.iterations).astype(x.dtype),
            direct_solves=given_up.astype(x.dtype),
            weight=weight,
            weighted_progress=jnp.where(running, weight * progress, 0),
        )
        lanes = _of_all_lanes(own)

        # All lanes waited for the slowest, and then for those that were given up.
        refresh_cost, direct_cost = costs.spectrum_costs(objective, x.size, self._lanes)
        cost = lanes.iterations + direct_cost * lanes.direct_solves
        age = memory.age + 1
        total_cost = memory.total_cost + cost

        # Refresh once a step costs more than the average since the last refresh, that refresh
        # included: the rule that minimises the long-run cost when steps get costlier with age.
        above_average = cost * age > refresh_cost + total_cost
        # Steps that are costly from the first would never trigger that. One iteration is the least.
        wasteful = total_cost - age > _MOST_SURPLUS * refresh_cost
        refresh = ((age == 0) | above_average | wasteful) & (lanes.weight > 0)

        def decomposed() -> tuple[Vector, Matrix]:
            """Decompose the Hessian of the lane whose progress is nearest to the mean."""
            distance = abs(progress - lanes.weighted_progress / lanes.weight)
            score = jnp.where(running, weight / (1 + distance), -1)
            typical_objective, point = from_best_lane(score, (objective, x))
            hessian = typical_objective.hessian(point)
            finite = jnp.where(jnp.isfinite(hessian), hessian, 0).T  # LAPACK reads by column
            return tuple(jnp.linalg.eigh(finite, symmetrize_input=False))

        eigenvalues, eigenvectors = jax.lax.cond(
            refresh, decomposed, lambda: (memory.eigenvalues, memory.eigenvectors)
        )
        # Some lane is always the last, and that says little about its next step. But one on which
        # CG has wasted much time is likely to fail again.
        hopeless = given_up & (last.iterations >= _HOPELESS * self._most_iterations(objective, x))
        pause = jnp.where(hopeless, _PAUSE, memory.pause - 1)
        extrapolation = memory.extrapolation
        return _Reference(
            eigenvalues,
            eigenvectors,
            age=jnp.where(refresh, 0, age),
            total_cost=jnp.where(refresh, 0, total_cost),
            pause=pause.astype(x.dtype),
            extrapolation=None if extrapolation is None else extrapolation.after(last.solution),
        ), refresh

    def _most_iterations(self, objective: Oracle, x: Vector) -> int:
        """Return how many take as long as direct solves of all lanes would.

        In exact arithmetic CG needs no more than n, so after twice that it is lost in any case.
        """
        _, direct_cost = costs.spectrum_costs(objective, x.size, self._lanes)
        return max(_LEAST_TRIED, min(2 * x.size, round(direct_cost * self._lanes)))

    def prepare(self, system: System, memory: _Reference) -> Solve:
        n = system.x.size
        dtype = system.x.dtype
        operator = system.operator()
        rtol = tolerance(self.rtol, dtype)

        # The eigenvalues of the preconditioner keep their signs, so indefinite systems iterate too.
        spectrum = system.shift + system.scale * memory.eigenvalues
        inverse_of_lowest, highest = reductions(maxima=[1 / abs(spectrum), abs(spectrum)])
        lowest = 1 / inverse_of_lowest
        regular = lowest > 8 * jnp.finfo(dtype).eps * highest
        inverse_spectrum = jnp.where(regular, 1 / spectrum, 0)

        def precondition(residual: Vector) -> Vector:
            vectors = memory.eigenvectors
            return matmul(matmul(residual, vectors) * inverse_spectrum, vectors.T)

        _, direct_cost = costs.spectrum_costs(system.objective, n, self._lanes)
        most_iterations = self._most_iterations(system.objective, system.x)

        def goes_on(running: Flag, iterations: Count) -> Flag:
            """Say whether waiting for the last lanes is still cheaper than solving them directly.

            CG is taken to need a quarter more iterations than it has had.
            """
            still_needed = jnp.where(iterations > _LEAST_TRIED, iterations / 4, 0)
            return direct_cost * lane_sum(running.astype(dtype)) > still_needed

        def solve(b: Vector, guess: Vector | None) -> tuple[Vector, Report]:
            b_squared = b @ b

            def good_enough(d_squared: Scalar, residual_squared: Scalar) -> Flag:
                # ‖residual‖ / lowest estimates the error of d, however ill-conditioned M is.
                return residual_squared <= rtol**2 * jnp.minimum(
                    b_squared, lowest * (lowest * d_squared)
                )

            d, report = conjugate_gradients(
                operator,
                precondition,
                b,
                guess=None if memory.extrapolation is None else memory.extrapolation.best,
                good_enough=good_enough,
                max_steps=jnp.where(regular & (memory.pause <= 0), most_iterations, 0),
                definite=False,
                goes_on=goes_on,
            )
            return fall_back(system, b, d, report, bool(self._accelerated))

        return solve
