"""What a method receives and returns. Everything here is one lane, on flat vectors."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Bool, Float

from vmdin_jax._driver import Goal, Hook, Point, Saving
from vmdin_jax._equation.dynamics import VMDIN, checked_dynamics
from vmdin_jax._equation.parameters import by_name, with_named
from vmdin_jax._equation.schedules import Family
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Count, Parameter, Tree, Vector
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.tracing import replace
from vmdin_jax._linear.system import LinearSolver
from vmdin_jax._objectives.composite import Penalty, traced_penalty
from vmdin_jax._objectives.oracle import Oracle


class Run(NamedTuple):
    """What a method returns."""

    end: Point
    ts: Float[Array, " times"]
    saved: Tree  # what `Saving.record` returned, stacked
    reached: Bool[Array, " times"]  # which of the saved times the lane got to
    code: Count  # its `Status`
    stats: dict[str, Count]
    state: Tree = None  # what a later run needs, beyond x and v, to continue this one


class Task(NamedTuple):
    """One initial-value problem, and the means to solve it."""

    objective: Oracle
    penalty: Penalty | None
    dynamics: Any  # None, for a method that needs none
    x0: Vector
    v0: Vector
    state: Tree  # of the run that this one continues
    saving: Saving  # what to record on the way
    solver: LinearSolver | None
    layout: Layout
    hook: Callable[[Any], Hook]  # gives the driver's hook for a fixed-step method's `Stepper`
    same_objective: Any = True  # whether F is still the one of which `state` has learned
    goal: Goal | None = None  # at which a run of a comparison stops
    own_batches: bool = False  # whether lanes may start at different batches of a `Sampled` f


class Method(eqx.Module):
    """A way to run one lane. Only `run` and `intervals` are required.

    A field that holds a number or a schedule is a parameter: it sweeps, tunes and has a column in
    the table. The fields `gtol`, `linear_solver`, `prox` and `g` mean what they do for the built-in
    methods, and may be left out.
    """

    needs_dynamics: ClassVar[bool] = True
    solves: ClassVar[bool] = True  # with the Hessian, so that it needs a linear solver
    equivariant: ClassVar[bool] = False  # to rotations and shifts of x, as `Eigenbasis` needs
    _not_parameters: ClassVar[tuple[str, ...]] = ("gtol",)  # which are the same in all lanes

    if TYPE_CHECKING:

        @property
        def gtol(self) -> Parameter | None: ...
        @property
        def linear_solver(self) -> LinearSolver | None: ...
        @property
        def prox(self) -> Callable | None: ...
        @property
        def g(self) -> Callable | None: ...

    else:  # As fields they would fix the order of a subclass's, on which stored files depend.
        gtol = linear_solver = prox = g = None

    @abc.abstractmethod
    def run(self, task: Task) -> Run:
        """Run one lane."""

    @property
    @abc.abstractmethod
    def intervals(self) -> int:
        """How many times after the start can be saved."""

    @property
    def second_order(self) -> bool:
        """Whether it takes second derivatives of f."""
        return self.solves

    @property
    def calls_lapack(self) -> bool:
        """Whether it does so beyond its linear solver."""
        return False

    @property
    def has_reverse_mode(self) -> bool:
        return True

    def option(self, name: str) -> Any:
        """Return the field of that name, or None. A rule's keyword of that name is no option."""
        return vars(self).get(name)

    def kept_shapes(self, x: Vector) -> list:
        """Return the shapes of the large arrays that a result holds for a later run."""
        return []

    def check(self, f: Callable | None, dynamics: VMDIN | None) -> None:
        """Refuse what this method cannot run."""
        if self.needs_dynamics:
            checked_dynamics(dynamics)
        elif dynamics is not None:
            raise TypeError(
                f"{type(self).__name__} defines its own iteration, and takes no dynamics. Leave "
                "the dynamics out, as in vm.solve(f, x0, method=method)."
            )
        if f is not None or self.prox is None:
            checks.objective(f, ())

    def prepared(self, layout: Layout, has_lanes: bool) -> Self:
        """Return this method, with what only a trial can tell about its parameters settled.

        That is which arrays of a `Family` are vectors, and not lanes.
        """
        families = {
            name: part._with_scalar_result(name, layout, has_lanes, self._schedule_argument(layout))
            for name, part in self._parts.items()
            if isinstance(part, Family)
        }
        return self._with_parts(families) if families else self

    def _schedule_argument(self, layout: Layout) -> Any:
        """Return the type of the k at which the method's own schedules are evaluated."""
        return layout.scalar

    def traced(self, layout: Layout, args: tuple, forward_mode: bool) -> "Method":
        """Return this method, with the user's functions in it as programs on flat vectors."""
        fields: dict[str, Any] = {}
        if self.linear_solver is not None:
            fields["linear_solver"] = self.linear_solver.traced(layout, args)
        if self.prox is not None:
            fields["prox"], fields["g"] = traced_penalty(self.prox, self.g, layout, args)
        return replace(self, **{k: v for k, v in fields.items() if v is not None})

    @property
    def _parts(self) -> dict[str, Any]:
        """All that may be a parameter, or hold some."""
        return {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)
            if not field.metadata.get("static")
            and not field.name.startswith("_")
            and field.name not in self._not_parameters
        }

    def _with_parts(self, parts: dict[str, Any]) -> Self:
        return replace(self, **parts)

    @property
    def _parameters(self) -> dict[str, Tree]:
        """What may vary by lane, under names such as "step_size" or "prox.weight"."""
        return by_name(self._parts)

    def _with(self, values: Mapping[str, Tree]) -> Self:
        """Return this method with other values for some of its `_parameters`."""
        return self._with_parts(with_named(self._parts, values)) if values else self
