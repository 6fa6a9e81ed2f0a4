"""Figures 5 and 6, Table 1, and the claims of Section 5.3: speed on a quadratic."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vmdin_jax import SemiImplicit, problems, theory
from vmdin_jax._cli.figures import experiments
from vmdin_jax._cli.figures.drawing import NEWTON_STYLE, ROUNDING, TO_MINIMISER, curve, save
from vmdin_jax._cli.figures.experiments import NEWTON, Claim, Runs, Schedules, distance, run_all

# Each with what Table 1 prints for it, against Newton and against Levenberg–Marquardt.
_TABLE = {
    Schedules(1, 1, 0.1, 1): ("ε dominates, not integrable", "faster", "faster"),
    Schedules(1, 1, 0.1, 2): ("ε dominates, not integrable", "faster", "faster"),
    Schedules(1, 2, 0.1, 2): ("ε dominates, integrable", "as_fast", "as_fast"),
    Schedules(0.1, 2, 0.5, 2): ("α dominates, integrable", "as_fast", "as_fast"),
    Schedules(0.1, 2, 0.5, 1): ("α dominates, not integrable", "slower", "as_fast"),
    Schedules(0.2, 1, 0.5, 1): ("α dominates, not integrable", "slower", "faster"),
}
_COLOURS = "#08306b", "#2171b5", "#6baed6", "#f48fb1", "#e53935", "#8e0000"  # blue where ε > α
_HORIZON = 600  # as far as float64 can follow exp(−t)


def run(folder: Path, flow: bool) -> Iterator[Claim]:
    p = problems.quadratic()
    runs = run_all(p, list(_TABLE), experiments.method(flow, _HORIZON, atol=0.0), every=2)
    save(_draw_speeds(runs), folder, 5, "speed on a quadratic", columns=3)
    yield from _table(folder, runs)
    yield from _large_steps(folder, p)


def _log_distance(runs: Runs, s: Schedules) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(distance(runs, s))


def _log_ratios(runs: Runs, s: Schedules) -> list[np.ndarray]:
    return [_log_distance(runs, s) - _log_distance(runs, other) for other in (NEWTON, s.massless)]


def _compare(axes: Any, runs: Runs, family: list[Schedules]) -> None:
    """Beside Newton, and beside Levenberg–Marquardt. The legend calls `family` as Table 1 does."""
    rows = list(_TABLE)
    ts = runs[NEWTON].ts
    for ax, title in zip(axes, ("beside Newton", "beside Levenberg–Marquardt"), strict=True):
        for s, name, colour in zip(family, rows, _COLOURS, strict=True):
            curve(ax, ts, distance(runs, s), name.typeset(), color=colour)
        ax.set(ylabel=TO_MINIMISER, title=title)
    curve(axes[0], ts, distance(runs, NEWTON), **NEWTON_STYLE)
    for i, shade in (3, "0.55"), (4, "black"):  # α integrable, and not
        text = f"Levenberg–Marquardt, {rows[i].typeset('alpha')}"
        curve(axes[1], ts, distance(runs, family[i].massless), text, color=shade, ls="--")


def _draw_speeds(runs: Runs) -> Figure:
    figure = Figure(figsize=(11, 8), layout="constrained")
    top, bottom = figure.subplots(2, 2)
    # In the eigenbasis, and with x* = 0, a distance keeps its digits however small it gets.
    _compare(top, runs, list(_TABLE))
    for i, (ax, symbol) in enumerate(zip(bottom, ("x_N", "x_{LM}"), strict=True)):
        top[i].set(xlim=(0, 60), ylim=(1e-28, 100))
        for s, colour in zip(_TABLE, _COLOURS, strict=True):
            ratios = np.exp(_log_ratios(runs, s)[i])
            ax.loglog(runs[s].ts[1:], ratios[1:], color=colour, label=s.typeset())
        ax.axhline(1, color="0.8", linewidth=0.7, zorder=0, label="_equal")
        ratio = rf"$\|x - x^\star\| \,/\, \|{symbol} - x^\star\|$"
        ax.set(xlabel="time $t$", ylabel=ratio, title="as a ratio: falling means faster")
    return figure


def _table(folder: Path, runs: Runs) -> Iterator[Claim]:
    lines = [
        "| case | schedule | printed | `compare_speed` | measured | drift of the log ratio |",
        "| --- " * 6 + "|",
    ]
    measured = {}
    for s, (case, *printed) in _TABLE.items():
        drifts = [ratio[-1] - ratio[len(ratio) // 2] for ratio in _log_ratios(runs, s)]
        measured[s] = [
            "as_fast" if abs(d) < 0.01 else "faster" if d < 0 else "slower" for d in drifts
        ]
        verdicts = printed, theory.compare_speed(runs[s].dynamics), measured[s]
        numbers = ", ".join(f"{d:+.3f}" for d in drifts)
        lines.append(f"| {' | '.join([case, str(s), *map(', '.join, verdicts), numbers])} |")
        yield Claim(
            f"Table 1, {s}: {printed[0]} against Newton, {printed[1]} against Levenberg–Marquardt",
            measured[s] == printed,
            f"over t = 300–600 the logs of the ratios move by {numbers}; under 0.01 is as_fast",
        )
    head = "# Table 1\n\nSpeed against Newton, then against Levenberg–Marquardt, with β = 1.\n\n"
    (folder / "table1.md").write_text(head + "\n".join(lines) + "\n", encoding="utf-8")

    found = {measured[s][1] for s in _TABLE if s.a <= 1}
    yield Claim(
        "As printed in Section 5.3: x is as fast as Levenberg–Marquardt when ε is not integrable",
        found == {"as_fast"},
        f"it is {' or '.join(sorted(found))}; the sentence must mean an integrable ε",
        "That is the paper's misprint: the same sentence goes on to say that x is faster then.",
    )


def _large_steps(folder: Path, p: problems.Problem) -> Iterator[Claim]:
    """About the scheme itself, so the same with --method flow."""
    sizes = {"large": 1.0, "small": 1e-3}
    families = {
        name: [Schedules(s.e0 * k, s.a, s.a0 * k, s.b) for s in _TABLE] for name, k in sizes.items()
    }
    both = families["large"] + families["small"]
    coarse, fine = (run_all(p, both, SemiImplicit(g, round(20 / g))) for g in (1.0, 0.1))

    figure = Figure(figsize=(13, 4.6), layout="constrained")
    panels = figure.subplots(1, 4, sharey=True).reshape(2, 2)
    for axes, (name, family) in zip(panels, families.items(), strict=True):
        # Newton's one step ends in rounding error, which is drawn at the lower edge.
        _compare(axes, coarse, family)
        for ax in axes:
            for line in ax.lines:
                values = np.nan_to_num(line.get_ydata())
                lost = np.maximum.accumulate(values < ROUNDING)
                line.set_ydata(np.where(np.cumsum(lost) > 1, np.nan, np.maximum(values, ROUNDING)))
            scale = rf"$\varepsilon$ and $\alpha$ times {sizes[name]:g}"
            ax.set(xlim=(0, 20), ylim=(ROUNDING, 100), title=f"{scale},\n{ax.get_title()}")
            ax.label_outer()
    save(figure, folder, 6, r"large steps, $\gamma = \beta = 1$", columns=3)

    drop = np.exp(np.diff(_log_distance(coarse, NEWTON)[:2])[0])
    yield Claim(
        "With γ = β = 1, Newton's method converges in one iteration",
        drop < 1e-12,
        f"one step leaves {drop:.1g} of the distance",
    )
    pairs = list(zip(*families.values(), strict=True))
    big, small = (
        np.median([abs(_log_distance(runs, a)[at] - _log_distance(runs, b)[at]) for a, b in pairs])
        / np.log(10)
        for runs, at in ((coarse, 3), (fine, 30))  # t = 3, before any run is lost in rounding error
    )
    yield Claim(
        "With such steps, the size of ε₀ matters more",
        big > small,
        f"it moves the distance at t = 3 by {big:.1f} decades, against {small:.1f} with γ = 0.1",
    )
