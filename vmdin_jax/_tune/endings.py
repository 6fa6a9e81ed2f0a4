"""Where the runs of a search have ended, so that speed counts only on the way to the lowest F.

The losses that measure speed see ‖∇f‖ alone, which also vanishes at a maximum or on a plateau.
So the rule of `_sweep/ranking.py` is added to the loss as a charge. On a convex F the charge is 0,
unless a run ends more than twice as far from the lowest point as it started.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.numerics import norm
from vmdin_jax._sweep.ranking import rounding_of_values, slope_down
from vmdin_jax._sweep.request import Request
from vmdin_jax._sweep.trajectory import Trajectory

_Indices = Int[np.ndarray, " used"]
_Candidates = Float[np.ndarray, "k d"]
ByRun = Float[np.ndarray, "used k"]


class Ending(NamedTuple):
    """The end of one run, or of many by instance and point."""

    value: Any  # of F, or infinite if the run failed
    rounding: Any  # of that value
    slope: Any  # ‖∇f‖, or the method's `gtol` if that is larger
    distance: Any  # from the start

    @classmethod
    def of(cls, path: Trajectory, request: Request) -> "Ending":
        layout = Layout(request.x0)
        gtol = request.method.gtol
        return cls(
            value=jnp.where(path.ok, path.value, jnp.inf),
            rounding=rounding_of_values(path.values[0], path.value),
            slope=jnp.maximum(path.grad_norm, 0 if gtol is None else gtol),
            distance=norm(layout.flatten(path.x) - layout.flatten(request.x0)),
        )


class Endings:
    """The runs that a search has seen, and the lowest on each instance.

    Attributes:
        must_end_no_higher: whether a setting may win only if it ends no higher than the given one.
    """

    def __init__(self, num_instances: int, must_end_no_higher: bool, known: Ending | None = None):
        self.must_end_no_higher = must_end_no_higher
        self._lowest = Ending(*np.full((len(Ending._fields), num_instances), np.inf))
        if known is not None:  # from a solve for F*
            self._lowest = Ending(*map(np.array, known))
        self._ceilings: dict[bytes, float] = {}
        self._runs: dict[tuple[bytes, bytes], np.ndarray] = {}

    def add(self, instances: _Indices, points: _Candidates, losses: ByRun, ends: Ending) -> None:
        """Take note of a run for each instance and point."""
        lowest_point = ends.value.argmin(axis=1)
        rows = np.arange(len(instances))
        is_new_low = ends.value[rows, lowest_point] < self._lowest.value[instances]
        for lowest, seen in zip(self._lowest, ends, strict=True):
            lowest[instances[is_new_low]] = seen[rows, lowest_point][is_new_low]

        by_point = np.moveaxis(np.stack([losses, *ends]), -1, 0)
        for point, run in zip(points, by_point, strict=True):
            self._runs[instances.tobytes(), point.tobytes()] = run

    def charges(self, instances: _Indices, ends: Ending) -> ByRun:
        """Return the logarithm of the factor by which each run's ‖∇f‖ is below `slope_down`."""
        lowest = Ending(*(part[instances, None] for part in self._lowest))
        with np.errstate(all="ignore"):  # a failed run has an infinite loss already
            # A run that heads for the lowest point is seldom twice as far from it as the start is.
            slope = slope_down(ends.value - lowest.value - lowest.rounding, 2 * lowest.distance)
            tiny = np.finfo(ends.slope.dtype).tiny
            return np.fmax(np.log(slope) - np.log(np.maximum(ends.slope, tiny)), 0)

    def mean_losses(self, instances: _Indices, points: _Candidates) -> Float[np.ndarray, " k"]:
        """Return the losses of points seen before, as charged by all that is known now."""
        losses, ends = self._recalled(instances, points)
        return np.mean(losses + self.charges(instances, ends), axis=0)

    def set_ceiling(self, instances: _Indices, given: np.ndarray) -> None:
        """If no setting may end higher than the given one, note where that has ended."""
        if not self.must_end_no_higher:
            return
        _, ends = self._recalled(instances, given[None])
        value = ends.value.mean(dtype=float)
        # Converged runs differ in the last digits of F, which must not disqualify a setting.
        self._ceilings[instances.tobytes()] = value + 4 * np.finfo(ends.value.dtype).eps * abs(
            value
        )

    def may_win(self, instances: _Indices, points: _Candidates) -> Bool[np.ndarray, " k"]:
        """Return which of the points seen before end, in the mean, below any ceiling."""
        _, ends = self._recalled(instances, points)
        ceiling = self._ceilings.get(instances.tobytes(), np.inf)
        return ends.value.mean(axis=0, dtype=float) <= ceiling

    def _recalled(self, instances: _Indices, points: _Candidates) -> tuple[ByRun, Ending]:
        runs = [self._runs[instances.tobytes(), point.tobytes()] for point in points]
        losses, *ends = np.stack(runs, axis=-1)
        return losses, Ending(*ends)
