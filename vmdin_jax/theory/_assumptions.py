"""Whether some dynamics are the paper's equation, and which of its assumptions they meet."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from vmdin_jax._equation.dynamics import VMDIN, one_lane, require_functions_of_time
from vmdin_jax._equation.schedules import Constant, Spline
from vmdin_jax._jax.tracing import replace
from vmdin_jax.theory._calculus import Times, knots, logarithm, sample, slope, tail

# The times after t0 at which a user's function is sampled: 200 in each decade.
_SAMPLED_TIMES = np.append(0, np.geomspace(1e-4, 1e6, 2000))
_SAMPLES_PER_DECADE = 200

# float64 underflows near exp(−708). A sampled function says nothing more once it is close to that.
_LOG_UNDERFLOW = -650
# A function that is not positive at some sample, although all its positive samples have a logarithm
# above this, has truly reached 0. One that underflows passes through lower values first.
_LOG_CLEARLY_POSITIVE = -400
_SLOPE_ROUNDING = 1e-12  # a logarithmic slope up to this is no rise
_LEAST_JUMP = 1e-6  # relative; a function that computes in float32 has steps below it
_BISECTIONS = 64  # which take an interval down to adjacent floats


def of_the_paper(dynamics: Any) -> VMDIN:
    """Return `dynamics` with β as a number, or refuse them if they extend the paper's equation."""
    require_functions_of_time(one_lane(dynamics), "The paper's theory")
    beta = _number_if_constant(dynamics.beta)
    broken = []
    if callable(beta):
        broken.append("that beta is constant")
    if _differs(dynamics.scale, 1):
        broken.append("that time is not scaled, so scale = 1")
    if _differs(dynamics.tikhonov, 0):
        broken.append("that there is no Tikhonov term, so tikhonov = 0")
    if dynamics.force is not None:
        broken.append("that there is no force")
    if broken:
        raise ValueError(
            f"These dynamics are outside the paper's hypotheses, which are {', and '.join(broken)}."
        )
    return replace(dynamics, beta=beta)


def _number_if_constant(coefficient: Any) -> Any:
    return coefficient.initial if isinstance(coefficient, Constant) else coefficient


def _differs(coefficient: Any, neutral: float) -> bool:
    """Return whether an optional coefficient is given, and is not the constant `neutral`."""
    value = _number_if_constant(coefficient)
    if value is None:
        return False
    return callable(value) or bool(np.asarray(value) != neutral)


class Assumptions(NamedTuple):
    """The result of `assumptions`: which of the paper's assumptions ε, α and β satisfy.

    The assumptions on f are not checked. Below, λ is the `eigenvalue` that was given.

    Attributes:
        general: whether Assumption 1 holds: ε > 0 and α ≥ 0 do not increase, and β > 0.
        moderate_damping: whether Assumption 2 holds as well: |ε′| ≤ c1·ε and α ≤ c2_moderate·ε.
        subexponential: whether Assumption 3 holds as well: |ε′| ≤ c1·ε and
            |α′| ≤ c2_subexponential·α.
        small_mass: whether Assumption 4 holds: ε and α are smooth, and ε₀ < (βλ)²/(2|α′| + 4λ). It
            is None if no λ was given.
        vanishing_mass: whether Assumption 5 holds: ε → 0, and the derivatives of ε and α are
            integrable.
        c1, c2_moderate, c2_subexponential: the smallest constants that satisfy those inequalities,
            or inf if there is none.
        region: the place of the dynamics in the phase diagram of Figure 1. "newton" means
            ε = α = 0, and "levenberg_marquardt" means ε = 0. "mass_dominated" means that Assumption
            2 holds, so x stays within O(√ε) of Newton's flow. "damping_dominated" means that
            Assumption 3 holds but 2 does not, so x stays within O(√ε + α) of both flows. Anything
            else is "outside".
        exact: True if the answers follow from the formulas of built-in schedules. False if the
            schedules were only sampled, up to t = 10⁶, so that the answers are not proved.

    >>> vm.theory.assumptions(vm.VMDIN(lambda t: 1 / (1 + t), 0.0)).exact
    False
    """

    general: bool
    moderate_damping: bool
    subexponential: bool
    small_mass: bool | None
    vanishing_mass: bool
    c1: float
    c2_moderate: float
    c2_subexponential: float
    region: str
    exact: bool


def assumptions(
    dynamics: VMDIN, *, eigenvalue: float | None = None, t0: float = 0.0
) -> Assumptions:
    """Check whether the schedules satisfy the paper's Assumptions 1 to 5 for t ≥ t0.

    The result, an `Assumptions`, also holds the constants c₁ and c₂ that the bounds use.
    `eigenvalue` is the λ of Assumption 4. For a Hessian matrix, pass its smallest eigenvalue.

    >>> found = vm.theory.assumptions(vm.VMDIN(vm.Power(1.0, 2.0), vm.Power(0.5, 3.0)))
    >>> found.region, round(found.c1, 9), round(found.c2_moderate, 9)
    ('mass_dominated', 2.0, 0.5)
    """
    dynamics = of_the_paper(dynamics)
    beta = float(dynamics.beta)
    eps_tail = tail(dynamics.eps)
    alpha_tail = tail(dynamics.alpha)
    exact = eps_tail is not None and alpha_tail is not None
    ts = _times_of_extrema(dynamics, t0) if exact else _times_to_sample(dynamics, t0)
    eps = _Samples(dynamics.eps, ts, exact)
    alpha = _Samples(dynamics.alpha, ts, exact)

    # Assumption 1. The damping may reach 0, but the mass may not.
    falling = eps.never_rises and alpha.never_rises
    has_signs = not (eps.turns_negative or alpha.turns_negative or eps.reaches_zero)
    general = falling and has_signs and beta > 0

    # Assumptions 2 and 3.
    c1 = _supremum(np.abs(eps.log_slopes), exact)
    c2_subexponential = _supremum(np.abs(alpha.log_slopes), exact)
    if alpha.reaches_zero and not alpha.is_zero:
        c2_subexponential = np.inf  # under |α′| ≤ c·α, a positive α stays positive
    with np.errstate(over="ignore"):
        damping_over_mass = np.exp(alpha.logs[eps.positive] - eps.logs[eps.positive])
    c2_moderate = _supremum(damping_over_mass, exact)
    if eps_tail is not None and alpha_tail is not None and alpha_tail.decay < eps_tail.decay:
        c2_moderate = np.inf  # α/ε grows without bound, which no finite time shows
    moderate = general and max(c1, c2_moderate) < np.inf
    subexponential = general and max(c1, c2_subexponential) < np.inf

    # Assumptions 4 and 5 need more derivatives than the one that a spline has.
    smooth = not isinstance(dynamics.eps, Spline) and not isinstance(dynamics.alpha, Spline)
    smooth = smooth and not eps.jumps and not alpha.jumps
    small_mass = None
    if eigenvalue is not None:
        alpha_slopes = alpha.log_slopes * np.exp(alpha.logs[alpha.positive])
        steepest = np.abs(alpha_slopes).max(initial=0)
        mass_limit = (beta * eigenvalue) ** 2 / (2 * steepest + 4 * eigenvalue)
        small_mass = bool(general and smooth and np.exp(eps.logs[0]) < mass_limit)
    if eps_tail is not None:
        vanishes = eps_tail.vanishes
    else:  # it still falls by 1% over the last decade
        vanishes = eps.logs[-1] < eps.logs[-_SAMPLES_PER_DECADE] - 0.01

    if eps.is_zero:
        region = "newton" if alpha.is_zero else "levenberg_marquardt"
    elif moderate:
        region = "mass_dominated"
    elif subexponential:
        region = "damping_dominated"
    else:
        region = "outside"
    return Assumptions(
        general=general,
        moderate_damping=moderate,
        subexponential=subexponential,
        small_mass=small_mass,
        vanishing_mass=bool(general and smooth and (vanishes or not eps.positive[-1])),
        c1=c1,
        c2_moderate=c2_moderate,
        c2_subexponential=c2_subexponential,
        region=region,
        exact=exact,
    )


class _Samples:
    """A schedule s at some times, through its logarithm so that a closed form never underflows.

    Attributes:
        logs: log s at each time. It is −inf where s is 0, and NaN where s is negative.
        positive: whether s is positive at each time, and has not underflowed.
        log_slopes: s′/s at those times alone. It is ±inf just before a jump.
    """

    def __init__(self, schedule: Callable, ts: Times, exact: bool):
        log = logarithm(schedule)
        self.logs = sample(log, ts)
        self.positive = self.logs > (-np.inf if exact else _LOG_UNDERFLOW)
        slopes = sample(slope(log), ts)
        if not exact:  # a derivative does not show a jump, but two adjacent floats do
            is_adjacent = np.diff(ts) <= 2 * np.spacing(np.abs(ts[1:]))
            jumps = np.flatnonzero(is_adjacent & _is_unexplained(ts, self.logs, slopes))
            slopes[jumps] = np.inf * (self.logs[jumps + 1] - self.logs[jumps])
        self.log_slopes = slopes[self.positive]

    @property
    def jumps(self) -> bool:
        return bool(np.isinf(self.log_slopes).any())

    @property
    def is_zero(self) -> bool:
        return bool(np.isneginf(self.logs).all())

    @property
    def turns_negative(self) -> bool:
        return bool(np.isnan(self.logs).any())

    @property
    def reaches_zero(self) -> bool:
        lowest = self.logs[self.positive].min(initial=0)
        return bool(not self.positive.all() and lowest > _LOG_CLEARLY_POSITIVE)

    @property
    def never_rises(self) -> bool:
        return bool(np.all(self.log_slopes <= _SLOPE_ROUNDING))


def _supremum(values: np.ndarray, exact: bool) -> float:
    """Return the largest value, or inf for samples that are still climbing at their end."""
    window = _SAMPLES_PER_DECADE // 4
    if not exact and len(values) > window:
        ends_highest = values[-1] == values.max()
        # A function that levels off towards a finite bound also ends highest, but gains little.
        if ends_highest and values[-1] > 1.001 * values[-window]:
            return np.inf
    return float(values.max(initial=0))


def _times_to_sample(dynamics: VMDIN, t0: float) -> Times:
    """Return the usual times, and two adjacent ones at each jump or steep fall between those."""
    ts = t0 + _SAMPLED_TIMES
    times = [ts]
    for log in logarithm(dynamics.eps), logarithm(dynamics.alpha):
        hidden = _is_unexplained(ts, sample(log, ts), sample(slope(log), ts))
        if not hidden.any():
            continue
        left, right = ts[:-1][hidden], ts[1:][hidden]
        for _ in range(_BISECTIONS):  # each keeps the half with the larger change
            middle = (left + right) / 2
            first, second = np.abs(np.diff(sample(log, [left, middle, right]), axis=0))
            left, right = np.where(first > second, (left, middle), (middle, right))
        times += [left, right]
    return np.unique(np.concatenate(times))


def _is_unexplained(ts: Times, logs: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return for each interval whether log s changes far more than the slopes at its ends say."""
    logs = np.where(logs > _LOG_UNDERFLOW, logs, np.nan)
    steeper = np.maximum(np.abs(slopes[:-1]), np.abs(slopes[1:]))
    return np.abs(np.diff(logs)) > 2 * steeper * np.diff(ts) + _LEAST_JUMP


def _times_of_extrema(dynamics: VMDIN, t0: float) -> Times:
    """Return times among which α/ε and both logarithmic slopes take their largest values.

    Between knots, the logarithmic slope of a built-in schedule is a quadratic or −a/(1+t). So the
    extrema are at the knots, or at roots of polynomials that four samples determine.
    """
    edges = sorted({t0, *(t for t in knots(dynamics.eps, dynamics.alpha) if t > t0)})
    times = list(edges)
    for left, right in pairwise([*edges, np.inf]):
        width = min(right - left, 1 + abs(left))  # the last piece has no end
        ts = left + width * np.array([0.2, 0.4, 0.6, 0.8])
        eps_slopes = sample(slope(logarithm(dynamics.eps)), ts)
        alpha_slopes = sample(slope(logarithm(dynamics.alpha)), ts)
        # The slope of log(α/ε), times 1 + t, is a cubic. After the last knot it is linear.
        degree = 3 if right < np.inf else 1
        polynomials = [
            Polynomial.fit(ts, eps_slopes, 2).deriv(),
            Polynomial.fit(ts, alpha_slopes, 2).deriv(),
            Polynomial.fit(ts, (1 + ts) * (alpha_slopes - eps_slopes), degree),
        ]
        for polynomial in polynomials:
            # A leading coefficient that is only rounding error would give spurious roots.
            roots = polynomial.trim(1e-11).roots().real
            times += [t for t in roots if left < t < right]
    return np.sort(times)
