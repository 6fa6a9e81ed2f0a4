"""The runs of the paper's experiments, and the claims that are measured on them."""

import re
from typing import NamedTuple

import numpy as np

import vmdin_jax as vm
from vmdin_jax._methods.task import Method
from vmdin_jax.problems import Problem


class Schedules(NamedTuple):
    """ε = e0/(1+t)^a and α = a0/(1+t)^b."""

    e0: float
    a: float
    a0: float
    b: float

    @property
    def massless(self) -> "Schedules":
        """Levenberg–Marquardt's dynamics, with the same α."""
        return self._replace(e0=0, a=0)

    def __str__(self) -> str:
        return f"ε = {_formula(self.e0, self.a)}, α = {_formula(self.a0, self.b)}"

    def typeset(self, *parts: str) -> str:
        """Its "varepsilon", its "alpha", or both."""
        formulas = {"varepsilon": _formula(self.e0, self.a), "alpha": _formula(self.a0, self.b)}
        texts = (rf"\{part} = {formulas[part]}" for part in parts or formulas)
        return "$" + re.sub(r"\^([\d.]+)", r"^{\1}", r",\ ".join(texts)) + "$"


def _formula(initial: float, exponent: float) -> str:
    if exponent == 0:
        return f"{initial:g}"
    return f"{initial:g}/(1+t)" + ("" if exponent == 1 else f"^{exponent:g}")


NEWTON = Schedules(0, 0, 0, 0)
Runs = dict[Schedules, vm.Trajectory]


class Claim(NamedTuple):
    text: str
    held: bool
    evidence: str
    if_failed: str = "The paper leaves the set-up open, so this may be ours or the paper's."

    def __str__(self) -> str:
        text = f"{'held' if self.held else 'FAILED':<8}{self.text}\n{'':<8}({self.evidence})\n"
        return text if self.held else f"{text}{'':<8}{self.if_failed}\n"


def method(flow: bool, horizon: float, atol: float = 1e-16) -> Method:
    steps = round(horizon / 0.1)
    if flow:
        return vm.Flow(np.linspace(0, horizon, steps + 1), 1e-5, atol)
    return vm.SemiImplicit(0.1, steps)


def run_all(p: Problem, schedules: list[Schedules], method: Method, every: int = 1) -> Runs:
    """Each schedule, its Levenberg–Marquardt limit and Newton's dynamics, in one sweep."""
    lanes = list(dict.fromkeys([*schedules, *(s.massless for s in schedules), NEWTON]))
    e0, a, a0, b = np.array(lanes, float).T
    grid = vm.VMDIN(vm.Power(e0, a), vm.Power(a0, b))
    paths = vm.sweep(p.f, p.x0, grid, method, args=p.args, save="all", every=every)
    if not paths.ok.all():
        raise ValueError(f"an experiment failed: {paths.message}")
    return {lane: paths[i] for i, lane in enumerate(lanes)}


def distance(runs: Runs, s: Schedules, to: str | None = None) -> np.ndarray:
    """To the "newton" or "levenberg_marquardt" run, or else to the minimiser 0."""
    other = runs[NEWTON if to == "newton" else s.massless].xs if to else 0
    return np.hypot.reduce(np.asarray(runs[s].xs - other), axis=1)  # squares could underflow
