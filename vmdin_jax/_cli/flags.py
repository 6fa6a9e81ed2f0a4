"""Options that several commands share."""

import argparse
import contextlib
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vmdin_jax._cli.user_files import lookup
from vmdin_jax._methods.flow import Flow
from vmdin_jax._methods.hessian_free import HessianFree
from vmdin_jax._methods.semi_implicit import SemiImplicit
from vmdin_jax._methods.task import Method
from vmdin_jax._runtime.memory import require
from vmdin_jax.prox import L1, ElasticNet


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


def add_method(parser: argparse.ArgumentParser, swept: bool = False) -> None:
    group = parser.add_argument_group("method")
    group.add_argument(
        "--method",
        choices=("scheme", "flow", "hessian-free"),
        default="scheme",
        help="the paper's semi-implicit scheme; the ODE itself, saved at the same times; or the "
        "scheme that takes gradients only (default: %(default)s)",
    )
    group.add_argument(
        "--step-size",
        type=ranges(np.geomspace) if swept else float,
        default="0.1",
        metavar="RANGE" if swept else "X",
        help="γ" + ", log-spaced" * swept + " (default: %(default)s)",
    )
    group.add_argument("--gtol", type=float, help="stop a run once ‖∇f‖ is this small")
    group.add_argument("--steps", type=int, default=200, help="how many (default: %(default)s)")
    group.add_argument("--rtol", type=float, help="relative tolerance of the flow (default: 1e-6)")
    group.add_argument(
        "--prox",
        help="for hessian-free, a penalty to add: l1:WEIGHT, elastic-net:L1,L2, or FILE.py:NAME",
    )
    group.add_argument(
        "--lipschitz", type=float, help="for hessian-free, that of ∇f (default: estimated)"
    )


def method(options: argparse.Namespace, step_size: Any, runs: int, flags: str) -> Method:
    """For so many `runs` at once, which those `flags` set."""
    for name, owner in ("rtol", "flow"), ("prox", "hessian-free"), ("lipschitz", "hessian-free"):
        if getattr(options, name) is not None and options.method != owner:
            raise ValueError(f"--{name} applies to --method {owner} only.")
    remedy = f"Lower --steps or {flags}."
    require(runs * 32 * (options.steps + 32), f"{runs:,} runs of {options.steps:,} steps", remedy)
    scheme = SemiImplicit(step_size, options.steps, gtol=options.gtol)
    if options.method == "flow":
        if np.ndim(step_size):
            raise ValueError("--step-size only spaces the saved times of --method flow. Give one.")
        return Flow(
            scheme.step_size * np.arange(scheme.num_steps + 1), options.rtol, gtol=options.gtol
        )
    if options.method == "hessian-free":
        prox = options.prox and _prox(options.prox)
        return HessianFree(
            step_size, options.steps, prox, lipschitz=options.lipschitz, gtol=options.gtol
        )
    return scheme


def _prox(spec: str) -> Callable:
    kind, _, rest = spec.rpartition(":")
    if kind.endswith(".py"):
        return lookup(spec)[0]
    try:
        penalty = {("l1", 0): L1, ("elastic-net", 1): ElasticNet}[kind, rest.count(",")]
        weights = numbers(rest)
    except (KeyError, argparse.ArgumentTypeError):
        raise ValueError(
            f"--prox must be l1:WEIGHT, elastic-net:L1,L2 or FILE.py:NAME, not {spec!r}."
        ) from None
    return penalty(*weights)


def add_output(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--out", type=Path, default=default, help="folder for the results (default: %(default)s)"
    )


@contextlib.contextmanager
def outputs(folder: Path, ok: bool = True) -> Iterator[Path]:
    """A place to write, whose files enter `folder` together once all are whole. Those of a run that
    failed go into a folder of their own, so that they replace no good result."""
    folder = folder if ok else folder / "failed"
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", dir=folder) as scratch:
        yield Path(scratch)
        names = sorted(file.name for file in Path(scratch).iterdir())
        for name in names:
            if (folder / name).exists():
                shutil.copymode(folder / name, Path(scratch, name))
            Path(scratch, name).replace((folder / name).resolve())
    print(f"wrote {', '.join(names)} in {folder}")
