"""CG for all lanes of a sweep, preconditioned by one shared eigendecomposition."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax._linear.cg import conjugate_gradients, tolerance
from vmdin_jax._linear.dense import fall_back
from vmdin_jax._linear.forecast import Forecast
from vmdin_jax._linear.system import LastSolve, LinearSolver, Report, Solve, Storage, System
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Count, Flag, Matrix, Parameter, Scalar, Vector
from vmdin_jax._runtime.encoding import added
from vmdin_jax._runtime.lanes import any_lane, from_best_lane, lane_max, lane_mean
from vmdin_jax._runtime.numerics import reductions

_SIGNED, _FLATTENED, _DIRECT = range(3)  # the ways in which a lane may solve
_FEW_ITERATIONS = 10  # up to which no other way is worth a try
_LEAST_TRIED = 8  # iterations, before a lane is given up for a direct solve
_FORGETTING = 0.95  # of what a way cost, at each step that takes another
_MOST_SURPLUS = 12  # refreshes' worth of surplus iterations after which one is tried regardless
_COSTLY = 8  # applications of the preconditioner
_FEW_ORDERS, _MOST_ORDERS = 4, 10  # of a forecast; each doubles the error of the solves behind it


def costs(objective: Oracle, n: int, lanes: int) -> tuple[float, float]:
    """What a refresh and one lane's direct solve cost, in CG iterations of all lanes.

    The constants are measured times, in floating-point operations of a matrix product. They
    affect speed alone.
    """
    product = 2 * objective.structure.flops + _elementwise(objective)
    iteration = (product + 4 * n**2 + 100 * n) * (lanes + 2 + n / 200) + 4e4
    refresh = _hessian_time(objective, n) + 1.5 * n**3 + 4000 * n**2
    return refresh / iteration, direct_time(objective, n) / iteration


def direct_time(objective: Oracle, n: int) -> float:
    return _hessian_time(objective, n) + n**3 / 2 + 300 * n**2 + 1e5


def _hessian_time(objective: Oracle, n: int) -> float:
    return objective.hessian_flops(n) + n * _elementwise(objective)


def _elementwise(objective: Oracle) -> float:
    """The time that a product with the Hessian takes outside of matrix products."""
    return 50 * objective.structure.floats


def gains_from_width(objective: Oracle, n: int) -> bool:
    """Whether an iteration is faster by lane for more lanes at once: as matrix products are, and
    operations so small that it is their launch that takes the time."""
    products = 2 * objective.structure.flops + 4 * n**2 + 100 * n
    small = objective.structure.floats < 1000
    return small or has_matrix_products(objective) or products > _elementwise(objective)


def is_large(objective: Oracle) -> bool:
    """Whether the intermediates of a few lanes would overflow the cache."""
    return objective.structure.floats > 2**14


def is_costly(objective: Oracle, n: int) -> bool:
    """Whether a product with the Hessian costs far more than the rest of an iteration."""
    return objective.structure.flops > _COSTLY * (n**2 + 100 * n)


def has_matrix_products(objective: Oracle) -> bool:
    """Whether they are most of its work. Only they gain from running lanes side by side."""
    return objective.structure.flops >= 16 * objective.structure.floats


def is_mostly_constant(objective: Oracle, n: int) -> bool:
    """Whether the part of the Hessian that varies costs less than a product with a matrix. CG then
    takes too few iterations to repay any bookkeeping."""
    return objective.hessian_flops(n) < 4 * n**3


class _Memory(NamedTuple):
    eigenvalues: Vector
    eigenvectors: Matrix
    age: Scalar  # steps since the last refresh; −1 before the first
    total_cost: Scalar  # of those steps, in CG iterations of all lanes
    # These two differ by lane.
    prices: Vector  # of each way, in iterations, when it was last tried
    forecast: Forecast | None

    @property
    def way(self) -> Count:
        """The cheapest. Only on a non-convex f do lanes drift so far that flattening can help."""
        barred = (np.arange(3) == _FLATTENED) & (self.eigenvalues[0] >= 0)
        return jnp.argmin(jnp.where(barred, jnp.inf, self.prices))


class SharedSpectrum(LinearSolver):
    """CG, preconditioned by the Hessian at a reference point.

        ∇²f = V diag(w) Vᵀ,      P = V diag(shift + scale·w) Vᵀ

    One eigendecomposition serves every lane and every shift, and turns the work into matrix
    products. The reference point moves when that saves time. The system may be indefinite. A lane
    that has drifted far from the reference raises the lower half of w to its middle, since those
    directions are not its own. One that CG still serves badly is solved directly. Either way the
    answer is the lane's own. Where f is large and holds no matrix products to share, each lane
    keeps a reference of its own.

    Args:
        rtol: the relative accuracy of a solve. The default is 1e-10 in float64, 1e-6 in float32.

    >>> p = vm.problems.log_sum_exp(20)
    >>> method = vm.SemiImplicit(0.1, 50, linear_solver=vm.SharedSpectrum())
    >>> bool(vm.solve(p.f, p.x0, vm.Newton(), method, args=p.args).ok)
    True
    """

    rtol: Parameter | None
    _lanes: int
    _accelerated: bool | None = added(static=True)

    def __init__(self, rtol: float | None = None):
        self.rtol = checks.optional("rtol", rtol, "positive")
        self._lanes, self._accelerated = 1, None

    def storage(self, n: int) -> Storage:
        return Storage(shared=n * n)

    def init(self, objective: Oracle, x: Vector) -> _Memory:
        zero, n = jnp.zeros((), x.dtype), x.size
        vectors = jnp.zeros((n, n), x.dtype)
        # A forecast saves iterations on a smooth path. Only a costly f repays many orders.
        orders = _MOST_ORDERS if is_costly(objective, n) else _FEW_ORDERS
        forecast = None if is_mostly_constant(objective, n) else Forecast.zeros(x, orders)
        direct = costs(objective, n, self._lanes)[1] * self._lanes
        prices = np.array([0, _FEW_ITERATIONS, max(direct, _LEAST_TRIED)], x.dtype)
        return _Memory(vectors[0], vectors, zero - 1, zero, jnp.asarray(prices), forecast)

    def update(
        self, memory: _Memory, objective: Oracle, x: Vector, last: LastSolve
    ) -> tuple[_Memory, Flag]:
        live, report = jnp.isfinite(last.rank), last.report

        def decompose() -> tuple[Vector, Matrix]:
            usable = live & jnp.all(jnp.isfinite(x))
            mean = lane_mean(jnp.where(usable, last.rank, 0)) / lane_mean(usable.astype(x.dtype))
            closeness = jnp.where(usable, -abs(last.rank - mean), -jnp.inf)
            typical, point = from_best_lane(closeness, (objective, x))
            hessian = typical.hessian(point)
            finite = jnp.where(jnp.isfinite(hessian), hessian, 0).T  # LAPACK reads by column
            return tuple(jnp.linalg.eigh(finite, symmetrize_input=False))

        refresh_cost, direct_cost = costs(objective, x.size, self._lanes)
        fell_back = live & (report.fallbacks > 0)
        cost = lane_max(live * report.iterations)
        cost += direct_cost * self._lanes * lane_mean(fell_back.astype(x.dtype))
        age, total = memory.age + 1, memory.total_cost + cost
        # Refresh once a step costs more than the average since the last refresh, that refresh
        # included: the rule that minimises long-run cost when steps get costlier with age.
        above_average = cost * age > refresh_cost + total
        wasteful = total - age > _MOST_SURPLUS * refresh_cost
        refresh = ((age == 0) | above_average | wasteful) & any_lane(live)
        eigenvalues, eigenvectors = jax.lax.cond(refresh, decompose, lambda: memory[:2])

        # Each lane takes the way that was cheapest, and tries the others again as it forgets.
        ways, taken = np.arange(3), memory.way
        paid = report.iterations + fell_back * memory.prices[_DIRECT]
        paid *= jnp.where(fell_back & (report.iterations > 2 * _LEAST_TRIED), 2, 1)  # no near miss
        forgotten = jnp.maximum(_FORGETTING * memory.prices, (ways == _FLATTENED) * _FEW_ITERATIONS)
        prices = jnp.where(
            ways == _DIRECT, memory.prices, jnp.where(ways == taken, paid, forgotten)
        )
        own_spectrum = refresh & (self._lanes == 1)  # with which CG is worth trying again
        return _Memory(
            eigenvalues,
            eigenvectors,
            age=jnp.where(refresh, 0, age),
            total_cost=jnp.where(refresh, 0, total),
            prices=jnp.where(own_spectrum & (ways == _SIGNED), 0, prices),
            forecast=memory.forecast and memory.forecast.after(last.solution),
        ), refresh

    def prepare(self, system: System, memory: _Memory) -> Solve:
        n, dtype = system.x.size, system.x.dtype
        operator, vectors = system.operator(), memory.eigenvectors
        way, w = memory.way, memory.eigenvalues
        signed = system.shift + system.scale * w
        flattened = system.shift + system.scale * jnp.maximum(w, abs(w[n // 2]))
        diagonal = jnp.where(way == _FLATTENED, flattened, signed)
        *inverses, highest = reductions(maxima=[1 / abs(signed), 1 / abs(diagonal), abs(diagonal)])
        # Flattening hides the least eigenvalue of M, which for a convex f is at least the shift.
        lowest = jnp.maximum(1 / inverses[0], jnp.minimum(1 / inverses[1], abs(system.shift)))
        usable = (lowest > 8 * jnp.finfo(dtype).eps * highest) & (way != _DIRECT)
        weights = jnp.where(usable, 1 / diagonal, 0)
        _, direct = costs(system.objective, n, self._lanes)
        max_steps = jnp.where(usable, max(_LEAST_TRIED, min(2 * n, round(direct * self._lanes))), 0)
        rtol = tolerance(self.rtol, dtype)

        def precondition(r: Vector) -> Vector:
            return ((r @ vectors) * weights) @ vectors.T

        def goes_on(running: Flag, spent: Count) -> Flag:
            """All lanes wait for the last few, so those are given up once a direct solve is the
            cheaper. CG is taken to need a quarter more iterations than it has had."""
            rest = direct * self._lanes * lane_mean(running.astype(dtype))
            return rest > jnp.where(spent > _LEAST_TRIED, spent / 4, 0)

        def solve(b: Vector, guess: Vector | None) -> tuple[Vector, Report]:
            size = b @ b

            def good_enough(solution: Scalar, error: Scalar) -> Flag:
                # ‖residual‖ / lowest estimates the error of d, however ill-conditioned M is.
                return error <= rtol**2 * jnp.minimum(size, lowest * (lowest * solution))

            guess = memory.forecast and memory.forecast.best
            d, report = conjugate_gradients(
                operator,
                precondition,
                b,
                guess,
                good_enough,
                max_steps,
                definite=False,
                goes_on=goes_on,
            )
            return fall_back(system, b, d, report, bool(self._accelerated))

        return solve
