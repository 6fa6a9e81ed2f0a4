"""What all experiments share."""

import csv
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vmdin_jax._methods.flow import Flow
from vmdin_jax._methods.semi_implicit import SemiImplicit
from vmdin_jax._methods.task import Method
from vmdin_jax._model.dynamics import VMDIN
from vmdin_jax._model.schedules import Power
from vmdin_jax._verbs.sweep import sweep
from vmdin_jax._verbs.trajectory import Trajectory
from vmdin_jax.problems import Problem

Schedule = tuple[float, float, float, float]
"""(ε₀, a, α₀, b), for ε = ε₀/(1+t)^a and α = α₀/(1+t)^b."""

NEWTON: Schedule = (0, 0, 0, 0)
ROUNDING = 1e-13  # below which a distance of order 10 at the start is lost in rounding error
NEWTON_STYLE: dict[str, Any] = {"label": "Newton", "color": "black", "linestyle": ":"}
TO_MINIMISER = r"$\|x - x^\star\|$"


class Claim(NamedTuple):
    text: str
    held: bool
    evidence: str
    if_failed: str = "The paper leaves the set-up open, so this may be ours or the paper's."


class Lab(NamedTuple):
    folder: Path
    flow: bool

    def method(self, horizon: float, atol: float = 1e-16) -> Method:
        steps = round(horizon / 0.1)
        if self.flow:
            return Flow(np.linspace(0, horizon, steps + 1), 1e-5, atol)
        return SemiImplicit(0.1, steps)

    def save(self, figure: Figure, number: int, title: str, columns: int = 4) -> None:
        """As PNG and PDF with one legend, and its curves as CSV."""
        handles: dict[Any, Any] = {}
        for ax in figure.axes:
            handles |= {line.get_label(): line for line in ax.get_legend_handles_labels()[0]}
            if legend := ax.get_legend():
                legend.remove()
        place: dict[str, Any] = {"loc": "outside lower center", "ncols": columns, "frameon": False}
        figure.legend(handles=list(handles.values()), **place)
        figure.suptitle(f"Figure {number}: {title}")
        stem = self.folder / f"figure{number}"
        figure.savefig(stem.with_suffix(".png"), dpi=120)
        figure.savefig(stem.with_suffix(".pdf"))
        with stem.with_suffix(".csv").open("w", newline="", encoding="utf-8") as stream:
            writer = csv.writer(stream)
            writer.writerow(["panel", "quantity", "curve", "x", "y"])
            for panel, ax in enumerate(figure.axes, 1):
                for line in ax.lines:
                    names = panel, ax.get_ylabel(), str(line.get_label()).lstrip("_")
                    writer.writerows([*names, *xy] for xy in np.asarray(line.get_xydata()).tolist())


def curve(
    ax: Axes, ts: Any, distances: Any, label: str, floor: float = ROUNDING, **style: Any
) -> None:
    """A distance, for as long as it is above the rounding error."""
    ax.semilogy(ts, np.where(distances > floor, distances, np.nan), label=label, **style)
    ax.set_xlabel("time $t$")


def distances(path: Trajectory, to: Trajectory | None = None) -> np.ndarray:
    """From another trajectory, or from the minimiser 0. Squares could underflow."""
    return np.hypot.reduce(np.asarray(path.xs - (0 if to is None else to.xs)), axis=1)


def run_all(
    p: Problem, schedules: list[Schedule], method: Method, every: int = 1
) -> dict[Schedule, Trajectory]:
    """Each schedule, its Levenberg–Marquardt limit and Newton's dynamics, in one sweep."""
    lanes = list(dict.fromkeys([*schedules, *map(massless, schedules), NEWTON]))
    e0, a, a0, b = np.array(lanes, float).T
    grid = VMDIN(Power(e0, a), Power(a0, b))
    paths = sweep(p.f, p.x0, grid, method, args=p.args, save="all", every=every)
    if not paths.ok.all():
        raise ValueError(f"an experiment failed: {paths.message}")
    return {lane: paths[i] for i, lane in enumerate(lanes)}


def massless(schedule: Schedule) -> Schedule:
    return 0, 0, *schedule[2:]


def formula(initial: float, exponent: float) -> str:
    if exponent == 0:
        return f"{initial:g}"
    return f"{initial:g}/(1+t)" + ("" if exponent == 1 else f"^{exponent:g}")


def label(schedule: Schedule) -> str:
    return f"ε = {formula(*schedule[:2])}, α = {formula(*schedule[2:])}"


def typeset(schedule: Schedule, *parts: str) -> str:
    """Its "varepsilon", its "alpha", or both."""
    pairs = {"varepsilon": schedule[:2], "alpha": schedule[2:]}
    texts = (rf"\{part} = {formula(*pairs[part])}" for part in parts or pairs)
    return "$" + re.sub(r"\^([\d.]+)", r"^{\1}", r",\ ".join(texts)) + "$"
