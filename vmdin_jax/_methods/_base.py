"""What a method receives and returns. Everything here is one lane, on flat vectors."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._dynamics import VMDIN
from .._linear import LinearSolver, SharedSpectrum
from .._objective import Oracle
from .._state import Layout
from .._types import Count, Scalar, Tree, Vector


class Point(NamedTuple):
    t: Scalar
    x: Vector
    v: Vector
    value: Scalar
    grad_norm: Scalar


class Saving(NamedTuple):
    every: int | None  # None keeps the first and last time alone
    record: Callable[[Point], Tree]


def kept(last: int, every: int | None) -> Int[np.ndarray, " times"]:
    """Which of the times 0, …, last are saved."""
    return np.append(np.arange(0, last, every or max(last, 1)), last)


class Run(NamedTuple):
    end: Point
    ts: Float[Array, " times"]
    saved: Tree  # what `Saving.record` returned, stacked
    reached: Bool[Array, " times"]
    code: Count
    stats: dict[str, Count]


class Task(NamedTuple):
    """One initial-value problem, and the means to solve it."""

    objective: Oracle
    dynamics: VMDIN
    x0: Vector
    v0: Vector
    saving: Saving
    solver: LinearSolver | None
    layout: Layout
    lanes: int  # how many run side by side; it steers speed and memory, not results


class Method(eqx.Module):
    @property
    @abc.abstractmethod
    def _intervals(self) -> int:
        """How many times after the start can be saved."""

    def _solver(self, objective: Oracle, n: int, lanes: int) -> LinearSolver | None:
        """The linear solver to use, if any."""
        return None

    @property
    def _needs_hessian(self) -> bool:
        return True

    @property
    def _needs_f(self) -> bool:
        return True

    @property
    def _calls_lapack(self) -> bool:
        """Whether it does so beyond its linear solver."""
        return False

    def _fallback(self, n: int) -> LinearSolver:
        """The linear solver for a quadratic that `Eigenbasis` cannot serve."""
        return SharedSpectrum()

    @abc.abstractmethod
    def _run(self, task: Task) -> Run: ...
