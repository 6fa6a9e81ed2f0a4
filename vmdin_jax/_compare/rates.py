"""The rate of convergence that a curve of gaps shows."""

from typing import Any, NamedTuple

import numpy as np

_LEAST_POINTS = 5  # each model has two parameters, so fewer points cannot tell them apart
# The knee is the step at which a fall gives way to a plateau. There the gap exceeds the plateau by
# `_ABOVE_PLATEAU` times its height, or by `_LAST_OF_FALL` of the whole fall if that is less.
_ABOVE_PLATEAU = 10
_LAST_OF_FALL = 0.01
# On a plateau, the slope of log gap against log k ends below this share of that before the knee.
_FLATTER = 0.5
# A tail that keeps this share of its own slope from start to end is a slower fall, not a plateau.
_STEADY = 0.8
# A plateau is accepted if the curve has over `_LONG` times as many steps as come before the knee.
# A shorter one is accepted if subtracting its height divides the misfit by `_BETTER`.
_LONG = 3
_BETTER = 20
_FADED = 300  # the first fall no longer shows once it has shrunk by this factor after the knee
_CONFIDENCE = 0.9999  # with which a trend must stand out from noise
_BLOCKS = 8  # in each of which an oscillating curve should have a peak


class Rate(NamedTuple):
    """A rate of convergence, as `observed_rate` returns it.

    If `kind` is "linear", the gap at step k falls like valueᵏ. If it is "power", the gap falls like
    1/k^value. It is "unknown" if the curve does not fall, or is too short to tell.

    >>> print(vm.theory.Rate("power", 2.0))
    1/k^2.00
    """

    kind: str
    value: float

    def __str__(self) -> str:
        if self.kind == "linear":
            # A rate ρ near 1 needs more digits, to show two significant digits of 1 − ρ.
            digits = max(3, 2 + int(-np.log10(1 - self.value)))
            return f"{self.value:.{digits}g}^k"
        if self.kind == "power":
            return f"1/k^{self.value:.2f}"
        return "unknown"


def observed_rate(gaps: Any, floor: float = 0.0) -> Rate:
    """Estimate the rate at which `gaps`, a curve with an entry for each step k, converges to 0.

    It fits both of these models to the logarithm of the gaps, and returns the better as a `Rate`:

        gap ≈ C·ρᵏ,      gap ≈ C/kᵖ

    The fit stops where the curve stays below `floor` or levels off, as it does if the run has
    stopped or if the minimum F* is slightly wrong. The first fifth of the remaining steps is left
    out. If the curve oscillates, its peaks are fitted. The rate describes these steps only, and is
    not a prediction for later steps.

    >>> print(vm.theory.observed_rate(0.9 ** np.arange(500) + 1e-10))
    0.9^k
    """
    gaps = np.asarray(gaps, float)
    if gaps.ndim != 1:
        raise ValueError(
            f"gaps must be one curve, with an entry for each step, but has shape {gaps.shape}."
        )
    gaps = gaps[np.logical_and.accumulate(np.isfinite(gaps))]  # up to the first failure
    gaps = _before_plateau(gaps)
    envelope = _envelope(gaps)
    steps = _steps_to_fit(gaps[envelope > floor])
    if len(steps) < _LEAST_POINTS:
        return Rate("unknown", np.nan)
    envelope = envelope[steps]
    if not envelope[-1] < (1 - 1e-9) * envelope[0]:  # it is flat, but for rounding error
        return Rate("unknown", np.nan)

    log_ratio, linear_misfit = _fitted_line(steps, np.log(envelope))
    exponent, power_misfit = _fitted_line(np.log(steps), np.log(envelope))
    if linear_misfit <= power_misfit:
        return Rate("linear", float(np.exp(log_ratio)))
    return Rate("power", -exponent)


def rate_of(gaps: np.ndarray, floor: Any = 0.0) -> Rate:
    """Return the median rate, of the kind that most instances show, of gaps by instance and step.

    Each is fitted alone, since a median of curves bends wherever one of them levels off. `floor`
    may be one for each instance.
    """
    floors = np.broadcast_to(floor, len(gaps))
    rates = [observed_rate(*instance) for instance in zip(gaps, floors, strict=True)]
    kinds = [rate.kind for rate in rates]
    kind = max(("power", "linear", "unknown"), key=kinds.count)  # a tie goes to the first
    values = [rate.value for rate in rates if rate.kind == kind]
    return Rate(kind, float(np.median(values)))


def _before_plateau(gaps: np.ndarray) -> np.ndarray:
    """Return the part of a curve before its plateau, with the plateau's height subtracted."""
    changes = np.flatnonzero(np.diff(gaps))
    if not changes.size or gaps.max() <= 0:
        return gaps
    end = changes[-1] + 2
    has_stopped = len(gaps) - end >= _LEAST_POINTS  # such a run repeats its last gap
    gaps = gaps[:end]

    is_below_minimum = gaps.min() < 0
    last_tenth = gaps[-1 - len(gaps) // 10 :]  # whose highest gap bounds a plateau of noise, too
    level = gaps.min() if is_below_minimum else last_tenth.max()
    excess = _envelope(gaps) - level
    least_excess = min(_ABOVE_PLATEAU * abs(level), _LAST_OF_FALL * excess[0])
    knee = int(np.count_nonzero(excess > least_excess))
    if is_below_minimum:
        return gaps[:knee] - level
    if len(gaps) - knee < 2 * _LEAST_POINTS <= knee:  # too few steps to judge, and not needed
        return gaps[:knee]
    if not _levels_off(gaps, knee):
        return gaps
    fall = gaps[:knee] - np.median(last_tenth)
    # A slow oscillation also rests for a while. So a short plateau must explain the curve well.
    start = max(1, knee // 5)
    explains = _BETTER * _misfit(fall, start) < _misfit(gaps, start)
    return fall if has_stopped or len(gaps) > _LONG * knee or explains else gaps


def _misfit(gaps: np.ndarray, start: int) -> float:
    """Return the mean squared residual of the better law, from the step `start` on."""
    envelope = _envelope(gaps)
    steps = start + np.flatnonzero(envelope[start:] > 0)
    if len(steps) < _LEAST_POINTS:
        return 0.0
    logarithms = np.log(envelope[steps])
    return min(_fitted_line(x, logarithms)[1] for x in (steps, np.log(steps))) / len(steps)


def _levels_off(gaps: np.ndarray, knee: int) -> bool:
    """Return whether the steps from `knee` on are a plateau, and not a slower fall.

    Against log k, the logarithm of a power law keeps its slope, however small, and that of a linear
    rate steepens. On a plateau the slope dies away, or is lost in noise.
    """
    envelope = _envelope(gaps)
    if knee < 2 or not envelope[knee] > 0:
        return False
    slope_before = np.log2(envelope[knee // 2] / envelope[knee])
    # The test begins where the earlier fall has faded, or else halfway to the end.
    halfway = (knee + len(gaps)) / 2
    start = int(knee * np.exp(min(np.log(_FADED) / slope_before, np.log(halfway / knee))))
    steps = start + np.flatnonzero(gaps[start:] > 0)
    if len(steps) < _LEAST_POINTS:
        return False

    # All steps together show a trend through noise, and the peaks show it through oscillation.
    blocks = np.array_split(steps, min(_BLOCKS, len(steps)))
    peaks = np.array([block[gaps[block].argmax()] for block in blocks])
    trends = [_trend(points, gaps[points]) for points in (steps, peaks)]
    is_flatter = any(trend.last_at_most < _FLATTER * slope_before for trend in trends)
    still_falls = any(trend.falls for trend in trends)
    fades = any(trend.fades for trend in trends)
    return is_flatter and (fades or not still_falls)


class _Trend(NamedTuple):
    """What is clear, in spite of noise, about the slope of −log gap against log k."""

    falls: bool  # it is positive
    fades: bool  # it shrinks
    last_at_most: float  # an upper confidence bound on it at the last step


def _trend(steps: np.ndarray, gaps: np.ndarray) -> _Trend:
    """Fit a parabola to log gap against log k, with log k mapped onto [−1, 1]."""
    from scipy.special import stdtrit  # slow to import

    half_width = np.log(steps[-1] / steps[0]) / 2
    x = np.log(steps / steps[0]) / half_width - 1
    coefficients, covariance = np.polyfit(x, np.log(gaps / gaps[0]) / half_width, 2, cov=True)
    bend, rise, _ = coefficients
    quantile = stdtrit(len(steps) - 3, _CONFIDENCE)  # of Student's t
    bend_margin, rise_margin, _ = quantile * np.sqrt(np.diag(covariance))
    clear_bend = max(bend - bend_margin, 0)
    first = -rise + 2 * clear_bend
    last = -rise - 2 * clear_bend
    return _Trend(
        falls=-rise - 2 * max(bend, 0) > rise_margin,
        fades=clear_bend > 0 and last < _STEADY * first,
        last_at_most=last + rise_margin,
    )


def _envelope(gaps: np.ndarray) -> np.ndarray:
    """Return the largest gap from each step on."""
    return np.maximum.accumulate(gaps[::-1])[::-1]


def _steps_to_fit(gaps: np.ndarray) -> np.ndarray:
    """Return the steps at which the envelope of this curve shows its rate."""
    end = len(gaps)
    directions = np.sign(np.diff(gaps))
    peaks = 1 + np.flatnonzero(np.diff(directions) < 0)
    still_oscillates = np.count_nonzero(peaks > end / 2) > 1
    if still_oscillates:
        # The last dip has no peak behind it, so the envelope would follow it down.
        end = int(peaks[-1]) + 1
    # The first fifth is taken for a transient, and step 0 has no logarithm.
    return np.arange(max(1, end // 5), end)


def _fitted_line(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Return the slope of the least-squares line, and the sum of its squared residuals."""
    x = x - x.mean()
    y = y - y.mean()
    slope = x @ y / (x @ x)
    return float(slope), float(np.sum((y - slope * x) ** 2))
