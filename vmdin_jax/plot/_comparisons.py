"""The figures of a comparison."""

import itertools
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from vmdin_jax._compare.result import Comparison
from vmdin_jax.plot._style import GAP, HIGHEST_GAP, QUANTITIES, axes, distinct_styles, legend, shade

_EFFORTS = {"steps": "steps", "calls": "oracle calls", "seconds": "seconds per instance"}
_MOST_POINTS = 1000  # on a curve against calls or seconds
# The axis of effort is logarithmic if the longest curve is over this many times the shortest.
_LOG_SCALE_FROM = 30
_FAILED = 1e300  # stands for an infinite gap, of which a quantile would be NaN


def gap_curves(
    result: Comparison, ax: Axes, against: str, band: tuple[float, float] | None
) -> None:
    """Draw each method's median gap, down to a hundredth of the tolerance or to rounding error."""
    against = _checked_effort("steps" if against == "time" else against)
    bottom = max(result.tol / 100, float(np.max(result.resolution)))
    first = max(
        gaps[:, 0].max(initial=result.tol, where=np.isfinite(gaps[:, 0]))
        for gaps in result.gaps.values()
    )
    last_efforts = []
    bands = []
    for name, label, style in _with_that_effort(result, against):
        efforts, gaps = _at_equal_efforts(result, name, against)
        # A solved instance leaves the picture at the bottom, and a failed one at the top.
        gaps = np.clip(gaps, bottom / 10, _FAILED)
        median = np.median(gaps, axis=0)
        # The curve ends one point after the last that is above the bottom.
        above = np.flatnonzero(median > bottom)
        shown = slice(above[-1] + 2 if above.size else 1)
        median = np.where(median < _FAILED, median, np.nan)
        ax.plot(efforts[shown], median[shown], label=label, **style)
        last_efforts.append(efforts[shown][-1])
        if band is not None and len(gaps) > 1:
            low, high = np.minimum(np.quantile(gaps, band, axis=0), HIGHEST_GAP * first)
            bands.append((efforts, low, high, style["color"]))

    last_efforts = [effort for effort in last_efforts if effort > 0] or [1.0]
    # A band goes on past its own median, as far as the picture does, to show the laggards.
    for efforts, low, high, colour in bands:
        within = efforts <= 1.1 * max(last_efforts)
        shade(ax, efforts[within], low[within], high[within], colour)

    ax.axhline(result.tol, color="0.6", linewidth=0.6, zorder=0)
    ax.margins(x=0)
    if max(last_efforts) > _LOG_SCALE_FROM * min(last_efforts):
        ax.set_xscale("log", nonpositive="mask")
    else:
        ax.ticklabel_format(axis="x", scilimits=(-2, 5), useMathText=True)
        ax.set_xlim(left=0, auto=None)
    ax.set(xlabel=_EFFORTS[against], ylabel=QUANTITIES.get(result.measure, GAP))
    ax.set_ylim(bottom, 5 * first)
    ax.set_yscale("log")


def _at_equal_efforts(result: Comparison, name: str, against: str) -> tuple[np.ndarray, np.ndarray]:
    """Return some efforts, and the gap that each instance has reached with each of them."""
    gaps = result.gaps[name]
    if against == "steps":
        return np.arange(gaps.shape[1]), gaps
    # The instances differ in their time at the same step; with a line search, in their calls too.
    spent_by_instance = getattr(result, f"{against}_so_far")[name]
    budgets = np.unique(spent_by_instance)
    thinned = np.linspace(0, len(budgets) - 1, _MOST_POINTS).round().astype(int)
    budgets = budgets[np.unique(thinned)]
    last_steps = [np.searchsorted(spent, budgets, side="right") - 1 for spent in spent_by_instance]
    return budgets, np.take_along_axis(gaps, np.maximum(last_steps, 0), axis=1)


def _with_that_effort(result: Comparison, against: str) -> list[tuple[str, str, dict[str, Any]]]:
    """Return what `_styled` yields, without the methods of which that effort is not known."""
    efforts = getattr(result, against)
    return [entry for entry in _styled(result) if not np.isnan(efforts[entry[0]]).any()]


def profile(
    result: Comparison,
    ax: Axes | None = None,
    *,
    against: Literal["steps", "calls", "seconds"] = "calls",
    math: bool = False,
) -> Axes:
    """Draw the performance profile of a `Comparison` (Dolan and Moré, Math. Program. 91, 2002).

    For each ratio τ, a method's curve shows the fraction of the instances that it solves with at
    most τ times the effort of the best method on that instance. An instance that the method did not
    solve is never counted.

    `against` chooses the measure of effort. A method for which that effort is unknown is left out,
    such as a rule that never calls f in a profile of calls. `math` is as in `convergence`.

    >>> runs = {name: vm.methods.GradientDescent(s, 40) for name, s in (("a", 0.25), ("b", 0.1))}
    >>> vm.plot.profile(vm.compare(lambda x: x**2, 1.0, runs, minimum=0.0)).lines[1].get_xdata()[1]
    np.float64(3.1)
    """
    if not isinstance(result, Comparison):
        raise TypeError(f"profile takes the result of vm.compare, not a {type(result).__name__}.")
    ax = axes(ax)
    by_method = getattr(result, _checked_effort(against))
    shown = _with_that_effort(result, against)
    if not shown:
        raise ValueError(f'No method has {against} to compare. Use against="steps".')
    efforts = np.array([by_method[name] for name, _, _ in shown])  # inf where it is not solved
    best = efforts.min(axis=0)
    # The best has the ratio 1 even if it took no effort, where dividing gives NaN.
    is_best = np.isfinite(efforts) & (efforts == best)
    with np.errstate(invalid="ignore", divide="ignore"):
        all_ratios = np.where(is_best, 1, efforts / best)
    largest = all_ratios[np.isfinite(all_ratios)].max(initial=1)
    right_edge = max(2.0, largest) ** 1.1  # a margin of a tenth, on the logarithmic axis

    for (_, label, style), ratios in zip(shown, all_ratios, strict=True):
        taus = np.unique([1, *ratios[np.isfinite(ratios)], right_edge])
        shares = np.mean(ratios[:, None] <= taus, axis=0)
        ax.step(taus, shares, where="post", label=label, **style)

    ax.set(xscale="log", xlim=(1, right_edge), ylim=(-0.02, 1.02))
    ax.set_xlabel(f"{_EFFORTS[against]}, relative to the best")
    ax.set_ylabel("share of instances solved")
    # Ticks at powers of ten alone would leave an axis of less than a decade bare.
    ticks_per_decade = (1, 2, 5) if right_edge > 9 else (1, 1.5, 2, 3, 5, 7)
    ax.xaxis.set_major_locator(LogLocator(subs=ticks_per_decade))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda tau, _: f"{tau:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    return legend(ax, math=math)


def _checked_effort(against: str) -> str:
    if against not in _EFFORTS:
        raise ValueError(f"against must be one of {list(_EFFORTS)}, not {against!r}.")
    return against


def _styled(result: Comparison) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Yield each method's name, its label and the style of its line."""
    styles = itertools.cycle(distinct_styles())
    for name, statuses in result.status.items():
        label = name
        if statuses.any():  # `plot.legend` reads these words
            label += f" (failed on {np.count_nonzero(statuses)} of {statuses.size})"
        yield name, label, next(styles)
