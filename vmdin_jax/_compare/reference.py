"""What counts as solved on each instance: a small gap to the optimum F*, or a small gradient."""

from collections.abc import Collection
from typing import Any

import numpy as np

from vmdin_jax._compare.competitors import Competitor
from vmdin_jax._compare.gaps import CLEARLY_BELOW, Gaps, padded_until_failure
from vmdin_jax._compare.minima import lowest_points, solve_for_minima
from vmdin_jax._sweep.trajectory import Trajectory

MEASURES = "gap", "grad_norm"


class NormTarget:
    """An instance is solved once ‖∇f‖ ≤ tol. All arrays have an entry for each instance.

    Attributes:
        minima: F*, or NaN where it is not needed.
        is_known: whether it can be told that a run has solved the instance.
        can_be_lowered: whether F* is ours, and so may prove to be only a local minimum.
    """

    def __init__(self, start: Trajectory, tol: float):
        self.tol = tol
        self.minima = np.full(len(start.value), np.nan)
        self.is_known = np.ones(len(start.value), bool)
        self.can_be_lowered = False
        self._start = start

    @property
    def bounds(self) -> np.ndarray:
        """The bound at which a run may stop, in the precision in which the run tests it."""
        return np.full(len(self.minima), self.tol, self._start.value.dtype)

    @property
    def is_trivial(self) -> np.ndarray:
        """Whether x0 solves the instance."""
        return np.asarray(self._start.grad_norm) <= self.tol

    @property
    def resolution(self) -> np.ndarray:
        """The level of the measure that is rounding error."""
        return np.finfo(self._start.value.dtype).eps * self._start.grad_norm

    def bounded(self, paths: Trajectory) -> Any:
        """Return what the `bounds` apply to, at the end of each lane."""
        return np.where(np.isfinite(paths.value), paths.grad_norm, np.inf)

    def last(self, paths: Trajectory, instances: np.ndarray) -> np.ndarray:
        """Return the measure at the end of each lane of a sweep on those instances."""
        return self.bounded(paths)

    def curves(self, paths: Trajectory, instances: np.ndarray) -> np.ndarray:
        """Return the measure by instance and step, with inf where a run has none."""
        norms = padded_until_failure(paths.grad_norms, paths)
        return np.where(
            np.isfinite(norms + padded_until_failure(paths.values, paths)), norms, np.inf
        )

    def is_undercut(self, values: np.ndarray, instances: np.ndarray) -> np.ndarray:
        """Return which of these values of F, with a first axis of instances, refute F*."""
        return np.zeros(values.shape, bool)

    def lowered_by(self, sweeps: Collection[Trajectory]) -> bool:
        """Solve for F* again from the ends of these runs on all instances. Say if it has fallen."""
        return False

    def doubts(self, lowest: np.ndarray, used: np.ndarray) -> list[str]:
        """Return a warning for each reason to doubt F*, given the lowest F on each instance."""
        return []


class GapTarget(NormTarget):
    """An instance is solved once (F − F*)/(F(x₀) − F*) ≤ tol. F* is given, or is found at once."""

    def __init__(
        self, start: Trajectory, tol: float, problem: Competitor, given: np.ndarray | None
    ):
        super().__init__(start, tol)
        if np.any(start.value == np.inf):
            raise ValueError(
                "F = f + g is infinite at x0, so the relative gap is undefined. Start inside the "
                'domain of f and g, or pass measure="grad_norm".'
            )
        self._problem = problem
        self.can_be_lowered = given is None
        if given is None:
            self._solve_from([start])
        else:
            self.minima = given

    def _solve_from(self, sweeps: Collection[Trajectory]) -> None:
        found = solve_for_minima(self._problem, lowest_points(sweeps, self._problem.request.x0))
        if found.unbounded.any():
            raise ValueError(
                f"F has no minimum on {found.unbounded.sum()} of {len(self.minima)} instances: it "
                "keeps falling as x runs off to infinity, as a logistic loss does on separable "
                'data. Pass measure="grad_norm", which needs no F*; or add a ridge penalty; or '
                "pass the infimum as minimum=."
            )
        # The solve perturbs its start, so from a minimiser it may end a little higher.
        values = np.fmin(found.values, np.where(found.converged, self._start.value, np.nan))
        # A second solve decides only if it has found a clearly lower point, or confirms the first.
        is_lower = np.isnan(self.minima) | self.is_undercut(values, np.arange(len(values)))
        confirms = found.converged & (values <= self.minima)
        self.is_known = np.where(is_lower, found.converged, self.is_known | confirms)
        self.minima = np.fmin(self.minima, values)

    def _gaps(self, values: Any, instances: np.ndarray | slice = slice(None)) -> Gaps:
        """Return the gaps of values with a first axis of instances, as pairs with the first gap."""
        shape = -1, *[1] * (values.ndim - 1)
        first = self._start.value[instances].reshape(shape)
        pairs = np.stack(np.broadcast_arrays(first, values), axis=-1).astype(float)
        return Gaps.of(pairs, self.minima[instances].reshape(*shape, 1), first.dtype)

    @property
    def bounds(self) -> np.ndarray:
        gaps = self._gaps(self._start.value)
        bounds = self.minima + self.tol * gaps.initial[:, 0]
        bounds = np.where(self.is_known & ~gaps.starts_below[:, 0], bounds, -np.inf)
        return bounds.astype(self._start.value.dtype)

    @property
    def is_trivial(self) -> np.ndarray:
        return self.is_known & (self._gaps(self._start.value).relative[:, 0] == 0)

    @property
    def resolution(self) -> np.ndarray:
        return self._gaps(self._start.value).resolution[:, 0]

    def bounded(self, paths: Trajectory) -> Any:
        return paths.value

    def last(self, paths: Trajectory, instances: np.ndarray) -> np.ndarray:
        return self._gaps(paths.value, instances).relative[..., 1]

    def curves(self, paths: Trajectory, instances: np.ndarray) -> np.ndarray:
        return Gaps.of_sweep(paths, self.minima[instances]).relative

    def is_undercut(self, values: np.ndarray, instances: np.ndarray) -> np.ndarray:
        gaps = self._gaps(values, instances)
        # An error in F* that is far below the tolerance hardly changes when a run reaches that.
        harmless = np.maximum(CLEARLY_BELOW * gaps.rounding_error, self.tol / 10 * gaps.initial)
        return gaps.absolute[..., 1] < -harmless[..., 0]

    def lowered_by(self, sweeps: Collection[Trajectory]) -> bool:
        before = self.minima
        self._solve_from(sweeps)
        return bool(np.any(self.minima < before))

    def doubts(self, lowest: np.ndarray, used: np.ndarray) -> list[str]:
        unconverged = (
            "the solve for it did not converge, so no method counts as having solved them. If you "
            'know F*, pass it as minimum=. Or pass measure="grad_norm".'
        )
        cause = "F may have lower local minima." if self.can_be_lowered else "minimum= is too high."
        too_coarse = self.resolution[used] > self.tol
        reasons = {
            unconverged: ~self.is_known[used],
            f"a run went below it. {cause}": self.is_undercut(lowest[used], used),
            "its rounding error exceeds tol. Raise tol, or use float64.": too_coarse,
        }
        return [
            f"The minimum F* is in doubt on {affected.sum()} of {affected.size} instances: {reason}"
            for reason, affected in reasons.items()
            if affected.any()
        ]
