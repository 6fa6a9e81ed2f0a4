"""Figures 2 to 4, and the claims of Section 5.2: distances between trajectories."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Final

import numpy as np
from matplotlib.figure import Figure

from vmdin_jax import problems, theory
from vmdin_jax._cli.figures import experiments
from vmdin_jax._cli.figures.drawing import NEWTON_STYLE, ROUNDING, TO_MINIMISER, curve, save
from vmdin_jax._cli.figures.experiments import NEWTON, Claim, Runs, Schedules, distance, run_all

_PROBLEMS = {
    "gaussian": (2, problems.gaussian, r"e^{-\|x\|^2}"),
    "log-sum-exp": (3, problems.log_sum_exp, r"\log \sum_i (e^{x_i} + e^{-x_i})"),
    "power50": (4, problems.power50, r"\sum_i x_i^{50}"),
}
_MASSES, _DAMPINGS = (0.0, 0.5, 1.0, 2.0, 3.0), (1.0, 2.0)  # exponents
_COLOURS = "tab:blue", "tab:green", "tab:pink", "tab:purple", "tab:brown"  # the captions'
_HORIZON = 100  # by which even a constant mass has settled
_EARLY = 250  # the step at t = 25, where the fastest runs are still above rounding error
_ROWS = [[Schedules(1.0, a, 1.0, b) for a in _MASSES] for b in _DAMPINGS]
_ALL = _ROWS[0] + _ROWS[1]
_FLOWS: Final = "newton", "levenberg_marquardt"


def run(folder: Path, flow: bool) -> Iterator[Claim]:
    method = experiments.method(flow, _HORIZON)
    studies = {name: run_all(make(), _ALL, method) for name, (_, make, _) in _PROBLEMS.items()}
    shapes = {(s, to): _bound_shape(studies["power50"], s, to) for s in _ALL for to in _FLOWS}
    for name, (number, _, term) in _PROBLEMS.items():
        figure = _draw(studies[name], shapes if name == "power50" else {})
        save(figure, folder, number, rf"$f(x) = {term} + \frac{{1}}{{2}}\|Ax\|^2$")
    yield from _claims(studies)
    yield from _claims_on_bounds(studies["power50"], shapes)


def _bound_shape(runs: Runs, s: Schedules, to: str) -> np.ndarray:
    """The bound of Theorem 3.8. The paper gives no constant, so it has the least that serves."""
    ts, dynamics = np.asarray(runs[s].ts), runs[s].dynamics
    terms, step = np.sqrt(dynamics.eps(ts)) + np.asarray(dynamics.alpha(ts)), ts[1]
    convolved = np.convolve(terms, np.exp(-ts))[: len(ts)] - (terms + terms[0] * np.exp(-ts)) / 2
    shape = np.exp(-ts) + terms + step * convolved
    return shape * np.max(distance(runs, s, to) / shape)


def _draw(runs: Runs, shapes: dict) -> Figure:
    figure, ts = Figure(figsize=(11, 7), layout="constrained"), runs[NEWTON].ts
    for axes, row in zip(figure.subplots(2, 3, sharex=True), _ROWS, strict=True):
        labels = r"$\|x - x_N\|$", r"$\|x - x_{LM}\|$", TO_MINIMISER
        for ax, to, ylabel in zip(axes, (*_FLOWS, None), labels, strict=True):
            for s, colour in zip(row, _COLOURS, strict=True):
                name = s.typeset("varepsilon")
                curve(ax, ts, distance(runs, s, to), name, ROUNDING, color=colour)
                if (s, to) in shapes:
                    ax.plot(ts, shapes[s, to], "-.", color=colour, lw=0.7, label=f"_bound, {name}")
            ax.set(ylabel=ylabel, xlim=(0, 50), ylim=(ROUNDING, 100))
        curve(axes[2], ts, distance(runs, NEWTON), floor=ROUNDING, **NEWTON_STYLE)
        limit = distance(runs, row[0].massless)
        curve(axes[2], ts, limit, "Levenberg–Marquardt", ROUNDING, color="black", ls="--")
        kind = "integrable" if row[0].b > 1 else "not integrable"
        axes[1].set_title(f"{row[0].typeset('alpha')}, {kind}")
    if shapes:
        axes[2].plot([], [], "-.", color="0.4", lw=0.7, label="shape of the bound")
    return figure


def _claims(studies: dict[str, Runs]) -> Iterator[Claim]:
    rates = [
        -np.diff(np.log(distance(runs, NEWTON)[150 : _EARLY + 1 : 50])) / 5
        for runs in studies.values()
    ]
    yield Claim(
        "Newton's trajectory ends up converging linearly",
        all(late > 0 and abs(late / early - 1) < 0.05 for early, late in rates),
        "its rates over t = 15–20 and 20–25 are "
        + ", ".join(f"{a:.3f} and {b:.3f}" for a, b in rates),
    )

    gaps = [distance(runs, s, to) for runs in studies.values() for s in _ALL for to in _FLOWS]
    left = max(gap[-1] / gap.max() for gap in gaps)
    yield Claim(
        "The distances to Newton and to Levenberg–Marquardt fall towards zero",
        left < 0.25,
        f"at t = {_HORIZON} each is at most {left:.2g} of its peak; the test is 0.25",
    )

    ratios = [
        min(distance(runs, s, to)[_EARLY] for s in row[:2])
        / max(distance(runs, s, to)[_EARLY] for s in row[3:])
        for runs in (studies["log-sum-exp"], studies["power50"])
        for row in _ROWS
        for to in _FLOWS
    ]
    yield Claim(
        "On log-sum-exp and Σx⁵⁰, a faster decay of ε keeps x closer to both",
        min(ratios) > 1,
        f"at t = 25 the slowest two are at least {min(ratios):.3g} times as far as the fastest two",
    )

    # The paper says this of α = α₀/(1+t) above all. As ε₀ = α₀, ε > α just where it decays slower.
    nearer: dict[bool, list] = {True: [], False: []}
    for runs, s in itertools.product(studies.values(), _ROWS[0]):
        to_newton, to_other = (distance(runs, s, to)[1 : _EARLY + 1] for to in _FLOWS)
        nearer[s.a < s.b].append(np.mean(to_newton < to_other) > 0.5)
    yield Claim(
        "When ε > α, x may be closer to Newton",
        any(nearer[True]),
        f"it is, mostly up to t = 25, in {sum(nearer[True])} of {len(nearer[True])} runs",
    )
    others = len(nearer[False]) - sum(nearer[False])
    yield Claim(
        "When ε ≤ α, x would rather be closer to Levenberg–Marquardt",
        others >= 2 / 3 * len(nearer[False]),
        f"it is in {others} of {len(nearer[False])} runs; the test is two thirds",
    )

    runs = studies["gaussian"]
    gain = max(
        min(distance(runs, s)[_EARLY] for s in (*row[3:], row[0].massless))
        / min(distance(runs, s)[_EARLY] for s in row[:3])
        for row in _ROWS
    )
    yield Claim(
        "On the Gaussian problem, a slow decay of ε can beat fast ones and Levenberg–Marquardt",
        gain > 1,
        f"the best slow decay ends {gain:.3g} times as close to x*",
    )

    ends = [[distance(runs, s)[_EARLY] for s in row] for runs in studies.values() for row in _ROWS]
    quick = [row[_MASSES.index(1)] <= 10 * min(row) for row in ends]
    yield Claim(
        "ε = ε₀/(1+t) very often converges fast",
        np.mean(quick) >= 2 / 3,
        f"it ends within 10 times the best in {sum(quick)} of {len(quick)} settings",
    )


def _claims_on_bounds(runs: Runs, shapes: dict) -> Iterator[Claim]:
    p = problems.power50()
    options = {"mu": 0.1, "minimum": 0.0, "args": p.args}
    proved = max(
        np.max(
            distance(runs, s, to)
            / theory.general_bound(p.f, p.x0, runs[s].dynamics, runs[s].ts, to=to, **options).values
        )
        for s, to in shapes
    )
    yield Claim(
        "The bounds of Theorem 3.8 hold on Σx⁵⁰",
        proved <= 1,
        f"with our worst-case constants, no distance exceeds {proved:.2g} of its bound",
    )
    shares = {key: distance(runs, *key) / shape for key, shape in shapes.items()}
    slow = np.array([shares[s, "newton"] for row in _ROWS for s in row[:2]])
    early, later = slow[:, 10:51].min(), slow[:, 50:101].min()
    yield Claim(
        "For slowly decaying ε, the shape of those bounds is rather tight for small t",
        early > 0.1,
        f"from t = 1 to 5 it is up to {1 / early:.0f} times ‖x − x_N‖; the test is 10",
        "That is our reading of 'small': on Σx⁵⁰ the runs barely part before t = 2. From t = 5 to "
        f"10 the factor is at most {1 / later:.1f}.",
    )
    late = np.median([share[_EARLY] for share in shares.values()])
    yield Claim(
        "That shape is often too pessimistic for large t",
        late < 0.01,
        f"at t = 25 the median one is {1 / late:.1e} times too large; the test is 100",
    )
