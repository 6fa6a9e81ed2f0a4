"""Flags that several commands share, and how their values are read."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

PROBLEMS = "log-sum-exp", "gaussian", "power50", "pseudo-huber", "quadratic"
FAMILIES = "lasso", "nonnegative-least-squares", "sparse-logistic", "deblurring"
PDES = (
    "poisson", "burgers",
    "standard-burgers", "allen-cahn", "korteweg-de-vries", "wave", "convection", "helmholtz",
)  # fmt: skip
DISCRETISATIONS = "scheme", "flow", "hessian-free"
CLASSICS = {
    "gradient-descent": "GradientDescent",
    "heavy-ball": "HeavyBall",
    "fista": "FISTA",
    "pogm": "POGM",
    "igahd": "IGAHD",
    "inna": "INNA",
    "lbfgs": "LBFGS",
}
# Each flag's symbol, how its range is spaced, and its defaults for `sweep` and for `tune`.
POWER_LAW: dict[str, tuple[str, Callable, str, str]] = {
    "eps": ("ε₀", np.geomspace, "0.01:3:16", "1"),
    "alpha": ("α₀", np.geomspace, "0.01:100:16", "0.1"),
    "eps_exponent": ("a", np.linspace, "1", "1"),
    "alpha_exponent": ("b", np.linspace, "2", "2"),
}


class Noted(argparse.Action):
    """Stores the value, and notes in `given` that it is no default."""

    def __call__(self, parser: Any, options: Any, value: Any, flag: Any = None) -> None:
        setattr(options, self.dest, value)
        options.given = {*options.given, self.dest}


def numbers(text: str) -> np.ndarray:
    try:
        return np.array([float(word) for word in text.split(",")])
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers like 0.1,1") from None


def ranges(spacing: Callable) -> Callable[[str], np.ndarray]:
    """A parser of LOW:HIGH:COUNT, spread by `spacing`, or of a list of numbers."""

    def parse(text: str) -> np.ndarray:
        if ":" not in text:
            return np.unique(numbers(text))
        try:
            first, last, number = text.split(":")
            low, high, count = float(first), float(last), int(number)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not a range LOW:HIGH:COUNT") from None
        if not 1 <= count <= 10**7:
            raise argparse.ArgumentTypeError(f"COUNT must be from 1 to ten million in {text!r}")
        if spacing is np.geomspace and min(low, high) <= 0:
            raise argparse.ArgumentTypeError(
                f"the log-spaced range {text!r} needs positive ends; a list may hold 0"
            )
        return np.unique(spacing(low, high, count))

    return parse


def setting(text: str) -> tuple[str, Any]:
    """NAME=RANGE, or NAME=WORD."""
    name, _, value = text.partition("=")
    if not name or not value:
        raise argparse.ArgumentTypeError(f"{text!r} is not like momentum=0.5,0.9")
    return name.replace("-", "_"), value if value.isalpha() else ranges(np.geomspace)(value)


def method_name(text: str) -> str:
    if text in (*DISCRETISATIONS, *CLASSICS) or text.startswith("optax:") or ".py:" in text:
        return text
    names = ", ".join((*DISCRETISATIONS, *CLASSICS))
    raise argparse.ArgumentTypeError(f"{text!r} is none of {names}, optax:NAME or FILE.py:NAME")


def widths(text: str) -> tuple[int, ...]:
    try:
        return tuple(map(int, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of integers like 32,32") from None


def add_problem(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("problem")
    parser.set_defaults(given=set())
    group.add_argument(
        "problem",
        nargs="?",
        default="log-sum-exp",
        help=f"{', '.join(PROBLEMS)}, a LIBSVM file, or FILE.py:NAME (default: %(default)s). "
        "NAME is a vm.problems.Problem, a function of no arguments that returns one, or an "
        "objective f(x, *args), with x0 and optionally args defined beside it",
    )
    group.add_argument("--n", type=int, help="size of a built-in problem (default: 100)")
    group.add_argument("--condition", type=float, help="its condition number (default: 100)")
    group.add_argument("--seed", type=int, help="its random seed (default: 0)")
    group.add_argument(
        "--x0", type=numbers, action=Noted, help="a start to use instead, as in --x0 -1.2,1"
    )
    add_regression(parser)


def add_regression(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("logistic regression on a LIBSVM file")
    group.add_argument("--l2", type=float, help="the weight of ‖w‖²/2 (default: 0.001)")
    group.add_argument(
        "--positive", type=float, metavar="LABEL", help="the class that stands against the rest"
    )


def add_schedules(parser: argparse.ArgumentParser, swept: bool = False) -> None:
    group = parser.add_argument_group("schedules" if swept else "schedule to start from")
    for name, row in (POWER_LAW | {"beta": ("β", np.geomspace, "1", "1")}).items():
        symbol, spacing, grid, start = row
        _add_parameter(group, name, symbol, grid if swept else start, spacing if swept else None)


def _add_parameter(
    group: Any, name: str, symbol: str, default: str, spacing: Callable | None
) -> None:
    """A range with that spacing, or without one a single number."""
    spaced = {None: "", np.geomspace: ", log-spaced", np.linspace: ", evenly spaced"}[spacing]
    group.add_argument(
        "--" + name.replace("_", "-"),
        action=Noted,
        type=ranges(spacing) if spacing else float,
        default=default,
        metavar="RANGE" if spacing else "X",
        help=f"{symbol}{spaced} (default: {default})",
    )


def add_method(parser: argparse.ArgumentParser, swept: bool = False) -> None:
    group = parser.add_argument_group("method")
    parser.set_defaults(given=set())
    names = (
        (*DISCRETISATIONS, *CLASSICS, "optax:NAME", "FILE.py:NAME") if swept else DISCRETISATIONS
    )
    others = "; one of vm.methods; an optimiser of optax; or a vm.Rule in a file" * swept
    group.add_argument(
        "--method",
        **{"type": method_name} if swept else {"choices": names},  # type: ignore[arg-type]
        metavar="{" + ",".join(names) + "}",
        default="scheme",
        action=Noted,
        help="the paper's semi-implicit scheme; the ODE itself, saved at the same times; the "
        f"scheme that takes gradients only{others} (default: %(default)s)",
    )
    if swept:
        group.add_argument(
            "--set",
            type=setting,
            action="append",
            default=[],
            metavar="NAME=RANGE",
            help="a parameter of a method without dynamics, such as momentum=0.5,0.9, "
            "restart=gradient or prox.weight=0.01:1:9; each range is an axis, log-spaced",
        )
    _add_parameter(group, "step_size", "γ", "0.1", np.geomspace if swept else None)
    group.add_argument(
        "--gtol", type=float, action=Noted, help="stop a run once ‖∇f‖ is this small"
    )
    group.add_argument(
        "--steps", type=int, action=Noted, default=200, help="how many (default: %(default)s)"
    )
    group.add_argument(
        "--rtol", type=float, action=Noted, help="relative tolerance of the flow (default: 1e-6)"
    )
    group.add_argument(
        "--prox",
        help="for a proximal method, a penalty: l1:WEIGHT, elastic-net:L1,L2, or FILE.py:NAME",
    )
    group.add_argument(
        "--lipschitz",
        type=float,
        action=Noted,
        help="for hessian-free, that of ∇f (default: estimated)",
    )


def add_output(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--out", type=Path, default=default, help="folder for the results (default: %(default)s)"
    )
