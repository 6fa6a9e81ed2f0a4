"""What a method receives and returns. Everything here is one lane, on flat vectors."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vmdin_jax._linear.choice import traced_solver
from vmdin_jax._linear.system import LinearSolver
from vmdin_jax._model.dynamics import VMDIN
from vmdin_jax._model.layout import Layout
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._model.schedules import Snapshot
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Count, Parameter, Scalar, Tree, Vector
from vmdin_jax._runtime.tracing import replace


class Point(NamedTuple):
    t: Scalar
    x: Vector
    v: Vector
    value: Scalar
    grad_norm: Scalar


class Saving(NamedTuple):
    every: int | None  # None keeps the first and last time alone
    record: Callable[[Point], Tree]


def saved_indices(last: int, every: int | None) -> Int[np.ndarray, " times"]:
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
    group: int  # how many of those take a step together
    in_user_coordinates: Callable[[Snapshot], Snapshot] = lambda state: state


class Method(eqx.Module):
    """A discretisation. Only `run` and `intervals` are required."""

    second_order: ClassVar[bool] = True  # whether it solves with the Hessian

    if TYPE_CHECKING:  # every method has these, as fields in an order that stored files depend on

        @property
        def gtol(self) -> Parameter | None: ...
        @property
        def linear_solver(self) -> LinearSolver | None: ...

    @abc.abstractmethod
    def run(self, task: Task) -> Run: ...

    @property
    @abc.abstractmethod
    def intervals(self) -> int:
        """How many times after the start can be saved."""

    @property
    def calls_lapack(self) -> bool:
        """Whether it does so beyond its linear solver."""
        return False

    def check(self, f: Callable | None, dynamics: VMDIN) -> None:
        """Refuse what this method cannot run."""
        checks.objective(f, ())

    def traced(self, layout: Layout, args: tuple, forward_mode: bool) -> Self:
        """This method, with the user's functions in it as programs on flat vectors."""
        return replace(self, linear_solver=traced_solver(self.linear_solver, layout, args))


class FixedStep(Method):
    """A method that visits the times t0 + k·step_size, for k = 0, …, num_steps."""

    step_size: eqx.AbstractVar[Parameter]
    num_steps: eqx.AbstractVar[int]
    t0: eqx.AbstractVar[Parameter]

    @property
    def intervals(self) -> int:
        return self.num_steps
