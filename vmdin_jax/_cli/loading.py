"""Finding the objective that the command line names."""

import argparse
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import jax

from vmdin_jax import problems
from vmdin_jax._cli.flags import numbers
from vmdin_jax._cli.user_files import guarded, lookup
from vmdin_jax._model.layout import restore, split_start

BUILT_IN = {
    "log-sum-exp": problems.log_sum_exp,
    "gaussian": problems.gaussian,
    "power50": problems.power50,
    "quadratic": problems.quadratic,
}


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("problem")
    group.add_argument(
        "problem",
        nargs="?",
        default="log-sum-exp",
        help=f"{', '.join(BUILT_IN)}, or FILE.py:NAME (default: %(default)s). NAME is a "
        "vm.problems.Problem, a function of no arguments that returns one, or an objective "
        "f(x, *args), with x0 and optionally args defined beside it",
    )
    group.add_argument("--n", type=int, help="size of a built-in problem (default: 100)")
    group.add_argument("--condition", type=float, help="its condition number (default: 100)")
    group.add_argument("--seed", type=int, help="its random seed (default: 0)")
    group.add_argument("--x0", type=numbers, help="a start to use instead, as in --x0=-1.2,1")


def load(options: argparse.Namespace) -> problems.Problem:
    sizes = {k: v for k in ("n", "condition", "seed") if (v := getattr(options, k)) is not None}
    if built_in := BUILT_IN.get(options.problem.replace("_", "-")):
        problem = built_in(**({} if options.x0 is None else {"n": len(options.x0)}) | sizes)
    elif sizes and ":" in options.problem:
        raise ValueError(f"--{next(iter(sizes))} applies to built-in problems only.")
    else:
        problem = from_file(options.problem, BUILT_IN)
    if options.x0 is not None:
        problem = problem._replace(x0=options.x0)
    return checked(problem, options.problem)


def checked(problem: problems.Problem, name: str) -> problems.Problem:
    if problem.x0 is None:
        raise ValueError(f"{name} has no start. Define x0 in the file, or pass --x0.")
    x0 = restore(*split_start(problem.x0))
    if problem.f is not None:  # a prox can stand alone
        guarded("f(x0)", lambda: problem.f(jax.tree.map(_as_jax, x0), *problem.args))
    return problem


def _as_jax(leaf: Any) -> Any:
    return jax.numpy.asarray(leaf) if hasattr(leaf, "shape") else leaf


def from_file(spec: str, built_in: Iterable[str]) -> problems.Problem:
    file, _, name = spec.rpartition(":")
    if not file or not name:
        raise ValueError(f"unknown problem {spec!r}. Use {', '.join(built_in)}, or FILE.py:NAME.")
    found, module = lookup(spec)
    if callable(found) and _takes_no_arguments(found):
        found = guarded(spec, found)
    if isinstance(found, problems.Problem):
        return found
    if not callable(found):
        raise TypeError(f"{spec} is a {type(found).__name__}, not a function or a Problem.")
    args = module.get("args", ())
    if not isinstance(args, tuple):
        raise TypeError(f"args in {file} must be a tuple, as in args = (data,).")
    return problems.Problem(found, module.get("x0"), args)


def _takes_no_arguments(fn: Callable) -> bool:
    try:
        inspect.signature(fn).bind()
    except (TypeError, ValueError):
        return False
    return True
