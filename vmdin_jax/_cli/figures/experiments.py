"""What all experiments share."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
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


class Claim(NamedTuple):
    text: str
    held: bool
    evidence: str


class Lab(NamedTuple):
    folder: Path
    flow: bool

    def method(self, horizon: float, atol: float = 1e-16) -> Method:
        steps = round(horizon / 0.1)
        if self.flow:
            return Flow(np.linspace(0, horizon, steps + 1), 1e-5, atol)
        return SemiImplicit(0.1, steps)

    def save(self, figure: Figure, number: int, title: str) -> None:
        figure.suptitle(f"Figure {number}: {title}")
        figure.savefig(self.folder / f"figure{number}.png", dpi=100)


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
