"""Figure 1: the phase diagram, and trajectories in the plane."""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from vmdin_jax import plot
from vmdin_jax._cli.figures.experiments import Lab, formula, run_all
from vmdin_jax._model.dynamics import LevenbergMarquardt, Newton
from vmdin_jax._runtime.annotations import Scalar, Vector
from vmdin_jax._verbs.solve import solve
from vmdin_jax.problems import Problem


def _valley(x: Vector) -> Scalar:
    return jnp.array([0.5, 5.0]) @ x**2 / 2


def run(lab: Lab) -> None:
    p, method = Problem(_valley, np.array([-4.0, 1.5])), lab.method(40)
    schedules = [(3.0, a, 0.0, 0.0) for a in (0.0, 1.0, 3.0, 8.0)]
    runs = run_all(p, schedules, method)
    paths = {f"ε = {formula(*s[:2])}": runs[s] for s in schedules}
    paths["gradient flow"] = solve(p.f, p.x0, LevenbergMarquardt(1.0, beta=0.0), method)
    paths["Newton"] = solve(p.f, p.x0, Newton(), method)

    figure = Figure(figsize=(11, 5.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot.phase_diagram(left)
    plot.trajectories(paths, right, f=p.f).set_title("α = 0, β = 1, on a quadratic")
    lab.save(figure, 1, "what bounds the distance to Newton's flow, and how the mass shows")
