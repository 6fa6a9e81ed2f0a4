"""Figures 5 and 6, Table 1, and the claims of Section 5.3: speed on a quadratic."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from vmdin_jax import plot, problems, theory
from vmdin_jax._cli.figures.experiments import (
    NEWTON,
    Claim,
    Lab,
    Schedule,
    label,
    massless,
    run_all,
)
from vmdin_jax._methods.semi_implicit import SemiImplicit
from vmdin_jax._verbs.trajectory import Trajectory

# Each with what Table 1 prints for it, against Newton and against Levenberg–Marquardt.
_TABLE: dict[Schedule, tuple[str, str, str]] = {
    (1, 1, 0.1, 1): ("ε dominates, not integrable", "faster", "faster"),
    (1, 1, 0.1, 2): ("ε dominates, not integrable", "faster", "faster"),
    (1, 2, 0.1, 2): ("ε dominates, integrable", "as_fast", "as_fast"),
    (0.1, 2, 0.5, 2): ("α dominates, integrable", "as_fast", "as_fast"),
    (0.1, 2, 0.5, 1): ("α dominates, not integrable", "slower", "as_fast"),
    (0.2, 1, 0.5, 1): ("α dominates, not integrable", "slower", "faster"),
}
_HORIZON = 600  # as far as float64 can follow exp(−t)

Runs = dict[Schedule, Trajectory]


def run(lab: Lab) -> Iterator[Claim]:
    p = problems.quadratic()
    runs = run_all(p, list(_TABLE), lab.method(_HORIZON, atol=0.0), every=10)
    lab.save(_draw_speeds(runs), 5, "speed on a quadratic")
    yield from _table(lab, runs)
    yield from _large_steps(lab, p)


def _log_distance(path: Trajectory) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(np.hypot.reduce(np.asarray(path.xs), axis=1))  # no squares to underflow


def _log_ratios(runs: Runs, s: Schedule) -> list[np.ndarray]:
    return [_log_distance(runs[s]) - _log_distance(runs[other]) for other in (NEWTON, massless(s))]


def _draw_speeds(runs: Runs) -> Figure:
    figure = Figure(figsize=(14, 5.6), layout="constrained")
    first, *ratios = figure.subplots(1, 3)
    plot.distance({label(s): runs[s] for s in _TABLE} | {"Newton": runs[NEWTON]}, first)
    first.set(ylabel="‖x − x*‖", xlim=(0, 50), ylim=(1e-23, 100))
    for i, (ax, symbol) in enumerate(zip(ratios, ("x_N", "x_LM"), strict=True)):
        for s, line in zip(_TABLE, first.lines, strict=False):
            ratio = np.exp(_log_ratios(runs, s)[i])
            ax.loglog(runs[s].ts[1:], ratio[1:], color=line.get_color())
        ax.axhline(1, color="black", linestyle=":")
        ax.set(xlabel="time t", ylabel=f"‖x − x*‖ / ‖{symbol} − x*‖", title="falling means faster")
    return figure


def _table(lab: Lab, runs: Runs) -> Iterator[Claim]:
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
        lines.append(f"| {' | '.join([case, label(s), *map(', '.join, verdicts), numbers])} |")
        yield Claim(
            f"Table 1, {label(s)}: {printed[0]} against Newton, "
            f"{printed[1]} against Levenberg–Marquardt",
            measured[s] == printed,
            f"over t = 300–600 the logs of the ratios move by {numbers}; under 0.01 is as_fast",
        )
    head = "# Table 1\n\nSpeed against Newton, then against Levenberg–Marquardt, with β = 1.\n\n"
    (lab.folder / "table1.md").write_text(head + "\n".join(lines) + "\n", encoding="utf-8")

    found = {measured[s][1] for s in _TABLE if s[1] <= 1}
    yield Claim(
        "As printed in Section 5.3: x is as fast as Levenberg–Marquardt when ε is not integrable",
        found == {"as_fast"},
        f"it is {' or '.join(sorted(found))}; the sentence must mean an integrable ε",
    )


def _large_steps(lab: Lab, p: problems.Problem) -> Iterator[Claim]:
    """About the scheme itself, so the same whether or not the lab uses the flow."""
    sizes = {"large": 1.0, "small": 1e-3}
    families = {
        name: [(s[0] * k, s[1], s[2] * k, s[3]) for s in _TABLE] for name, k in sizes.items()
    }
    both = families["large"] + families["small"]
    coarse, fine = (run_all(p, both, SemiImplicit(g, round(20 / g))) for g in (1.0, 0.1))

    figure = Figure(figsize=(11, 10), layout="constrained")
    for axes, (name, family) in zip(figure.subplots(2, 2).T, families.items(), strict=True):
        paths = {label(s): coarse[s] for s in family}
        plot.distance(paths | {"Newton": coarse[NEWTON]}, axes[0])
        axes[0].set(ylabel="‖x − x*‖", title=f"{name} ε₀ and α₀, beside Newton", ylim=(1e-70, 1e3))
        some = {label(s): coarse[s] for s in family[:3]}
        limits = {label(massless(s)): coarse[massless(s)] for s in family[:2]}
        plot.distance(some | limits, axes[1])
        axes[1].set(ylabel="‖x − x*‖", title="beside Levenberg–Marquardt")
    lab.save(figure, 6, "large steps, γ = β = 1")

    drop = np.exp(np.diff(_log_distance(coarse[NEWTON])[:2])[0])
    yield Claim(
        "With γ = β = 1, Newton's method converges in one iteration",
        drop < 1e-12,
        f"one step leaves {drop:.1g} of the distance",
    )
    pairs = list(zip(*families.values(), strict=True))
    big, small = (
        np.median([abs(_log_distance(runs[a])[-1] - _log_distance(runs[b])[-1]) for a, b in pairs])
        / np.log(10)
        for runs in (coarse, fine)
    )
    yield Claim(
        "With such steps, the size of ε₀ matters more",
        big > small,
        f"it moves the distance at t = 20 by {big:.1f} decades, against {small:.1f} with γ = 0.1",
    )
