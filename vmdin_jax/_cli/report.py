"""Setting schedules beside Newton and Levenberg–Marquardt."""

from vmdin_jax._methods.task import Method
from vmdin_jax._model.dynamics import VMDIN, LevenbergMarquardt, Newton
from vmdin_jax._model.schedules import Power
from vmdin_jax._verbs.solve import solve
from vmdin_jax._verbs.trajectory import Trajectory
from vmdin_jax.problems import Problem


def peers(p: Problem, dynamics: VMDIN, method: Method) -> dict[str, Trajectory]:
    """The two first-order dynamics with the α and β of `dynamics`."""
    limits: dict[str, VMDIN] = {
        "Levenberg–Marquardt": LevenbergMarquardt(dynamics.alpha, dynamics.beta)
    }
    if dynamics.beta > 0:
        limits["Newton"] = Newton(dynamics.beta)
    return {name: summary(p, limit, method) for name, limit in limits.items()}


def summary(p: Problem, dynamics: VMDIN, method: Method) -> Trajectory:
    return solve(p.f, p.x0, dynamics, method, args=p.args, save="summary")


def _formula(schedule: object) -> str:
    if not isinstance(schedule, Power):
        return "0"
    return f"{schedule.initial:.3g}/(1+t)^{schedule.exponent:.3g}"


def label(dynamics: VMDIN) -> str:
    return f"ε = {_formula(dynamics.eps)}, α = {_formula(dynamics.alpha)}"


def print_table(rows: dict[str, Trajectory]) -> None:
    line = "{:<21}{:<22}{:<22}{:>10}{:>15}  {}".format
    print("\n" + line("", "ε(t)", "α(t)", "‖∇f‖", "f", "status"))
    for name, path in rows.items():
        schedules = _formula(path.dynamics.eps), _formula(path.dynamics.alpha)
        numbers = f"{path.grad_norm:.3e}", f"{path.value:.8g}"
        print(line(name, *schedules, *numbers, path.status.name))
    print()


def print_safeguard(best: Trajectory) -> None:
    if count := best.stats.get("safeguarded_steps", 0):
        print(f"The safeguard raised the mass of the best schedule in {count} steps.")
