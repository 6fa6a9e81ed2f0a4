"""Options that several commands share."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .._methods import Method, SemiImplicit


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
        if count < 1:
            raise argparse.ArgumentTypeError(f"COUNT must be at least 1 in {text!r}")
        if spacing is np.geomspace and min(low, high) <= 0:
            raise argparse.ArgumentTypeError(
                f"the log-spaced range {text!r} needs positive ends; a list may hold 0"
            )
        return np.unique(spacing(low, high, count))

    return parse


def add_method(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("method")
    group.add_argument("--step-size", type=float, default=0.1, help="γ (default: %(default)s)")
    group.add_argument("--steps", type=int, default=200, help="how many (default: %(default)s)")


def method(options: argparse.Namespace) -> Method:
    return SemiImplicit(options.step_size, options.steps)


def add_output(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--out", type=Path, default=default, help="folder for the results (default: %(default)s)"
    )
