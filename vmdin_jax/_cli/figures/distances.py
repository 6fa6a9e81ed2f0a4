"""Figures 2 to 4, and the claims of Section 5.2: distances between trajectories."""

from collections.abc import Iterator
from typing import Final

import numpy as np
from matplotlib.figure import Figure

from vmdin_jax import plot, problems, theory
from vmdin_jax._cli.figures.experiments import (
    NEWTON,
    Claim,
    Lab,
    Schedule,
    formula,
    massless,
    run_all,
)
from vmdin_jax._verbs.trajectory import Trajectory

_PROBLEMS = {
    "gaussian": (2, problems.gaussian, "exp(−‖x‖²) + ‖Ax‖²/2"),
    "log-sum-exp": (3, problems.log_sum_exp, "log Σ(exp xᵢ + exp −xᵢ) + ‖Ax‖²/2"),
    "power50": (4, problems.power50, "Σxᵢ⁵⁰ + ‖Ax‖²/2"),
}
_MASSES, _DAMPINGS = (0.0, 0.5, 1.0, 2.0, 3.0), (1.0, 2.0)  # exponents
_ROWS: list[list[Schedule]] = [[(1.0, a, 1.0, b) for a in _MASSES] for b in _DAMPINGS]
_ALL = _ROWS[0] + _ROWS[1]
_FLOWS: Final = "newton", "levenberg_marquardt"

Runs = dict[Schedule, Trajectory]


def run(lab: Lab) -> Iterator[Claim]:
    studies, bounds = {}, {}
    for name, (number, make, title) in _PROBLEMS.items():
        p = make()
        runs = studies[name] = run_all(p, _ALL, lab.method(25))
        if name == "power50":
            options = {"mu": 0.1, "minimum": 0.0, "args": p.args}
            bounds = {
                (s, to): theory.general_bound(
                    p.f, p.x0, runs[s].dynamics, runs[s].ts, to=to, **options
                ).values
                for s in _ALL
                for to in _FLOWS
            }
        lab.save(_draw(runs, bounds), number, f"f(x) = {title}")
    yield from _claims(studies)
    yield from _claims_on_bounds(studies["power50"], bounds)


def _reference(s: Schedule, to: str) -> Schedule:
    return NEWTON if to == "newton" else massless(s)


def _gap(runs: Runs, s: Schedule, to: str | None = None) -> np.ndarray:
    """The distance to a flow, or to the minimiser."""
    return np.linalg.norm(runs[s].xs - (runs[_reference(s, to)].xs if to else 0), axis=1)


def _draw(runs: Runs, bounds: dict) -> Figure:
    figure = Figure(figsize=(13, 9), layout="constrained")
    for axes, row in zip(figure.subplots(2, 3), _ROWS, strict=True):
        names = {f"ε = {formula(*s[:2])}": s for s in row}
        paths = {name: runs[s] for name, s in names.items()}
        for ax, to, symbol in zip(axes, _FLOWS, ("x_N", "x_LM"), strict=False):
            limits = {name: bounds[s, to] for name, s in names.items()} if bounds else None
            plot.distance(paths, ax, to=runs[_reference(row[0], to)], bounds=limits)
            ax.set_ylabel(f"‖x − {symbol}‖")
        limits = {"Newton": runs[NEWTON], "Levenberg–Marquardt": runs[massless(row[0])]}
        plot.distance(paths | limits, axes[2]).set_ylabel("‖x − x*‖")
        kind = "integrable" if row[0][3] > 1 else "not integrable"
        axes[1].set_title(f"α = {formula(*row[0][2:])}, {kind}")
    return figure


def _claims(studies: dict[str, Runs]) -> Iterator[Claim]:
    rates = [-np.diff(np.log(_gap(runs, NEWTON)[150::50])) / 5 for runs in studies.values()]
    yield Claim(
        "Newton's trajectory ends up converging linearly",
        all(late > 0 and abs(late / early - 1) < 0.05 for early, late in rates),
        "its rates over t = 15–20 and 20–25 are "
        + ", ".join(f"{a:.3f} and {b:.3f}" for a, b in rates),
    )

    gaps = [_gap(runs, s, to) for runs in studies.values() for s in _ALL for to in _FLOWS]
    left = max(gap[-1] / gap.max() for gap in gaps)
    yield Claim(
        "The distances to Newton and to Levenberg–Marquardt fall towards zero",
        left < 0.25,
        f"at t = 25 each is at most {left:.2g} of its peak; the test is 0.25",
    )

    lags = [
        min(_gap(runs, s, to)[-1] for s in row[:2]) / max(_gap(runs, s, to)[-1] for s in row[3:])
        for runs in (studies["log-sum-exp"], studies["power50"])
        for row in _ROWS
        for to in _FLOWS
    ]
    yield Claim(
        "On log-sum-exp and Σx⁵⁰, a faster decay of ε keeps x closer to both",
        min(lags) > 1,
        f"at t = 25 the slowest two are at least {min(lags):.3g} times as far as the fastest two",
    )

    agree = [
        (_gap(runs, s, _FLOWS[0]).mean() < _gap(runs, s, _FLOWS[1]).mean()) == (s[1] < s[3])
        for runs in studies.values()
        for s in _ALL
    ]
    yield Claim(
        "x tends to be closer to Newton when ε > α, and to Levenberg–Marquardt otherwise",
        np.mean(agree) >= 2 / 3,
        f"by mean distance, in {sum(agree)} of {len(agree)} runs; the test is two thirds",
    )

    runs = studies["gaussian"]
    gain = max(
        min(_gap(runs, s)[-1] for s in (*row[3:], massless(row[0])))
        / min(_gap(runs, s)[-1] for s in row[:3])
        for row in _ROWS
    )
    yield Claim(
        "On the Gaussian problem, a slow decay of ε can beat fast ones and Levenberg–Marquardt",
        gain > 1,
        f"the best slow decay ends {gain:.3g} times as close to x*",
    )

    ends = [[_gap(runs, s)[-1] for s in row] for runs in studies.values() for row in _ROWS]
    quick = [row[_MASSES.index(1)] <= 10 * min(row) for row in ends]
    yield Claim(
        "ε = ε₀/(1+t) very often converges fast",
        np.mean(quick) >= 2 / 3,
        f"it ends within 10 times the best in {sum(quick)} of {len(quick)} settings",
    )


def _claims_on_bounds(runs: Runs, bounds: dict) -> Iterator[Claim]:
    shares = np.array([_gap(runs, s, to) / bound for (s, to), bound in bounds.items()])
    early, late = shares[:, :51].max(), np.median(shares[:, -1])
    yield Claim(
        "The bounds of Theorem 3.8 hold on Σx⁵⁰",
        shares.max() <= 1,
        f"no distance exceeds {shares.max():.2g} of its bound",
    )
    yield Claim(
        "Those bounds are rather tight for small t",
        early > 0.1,
        f"with their explicit constants, up to t = 5 they are at least {1 / early:.0f} times too "
        "large; the test is 10",
    )
    yield Claim(
        "Those bounds are often too pessimistic for large t",
        late < early / 10,
        f"at t = 25 the median one is {1 / late:.1e} times too large",
    )
