"""How a run ended: the one status type, and what every result does with it."""

import dataclasses
import enum
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from vmdin_jax._jax.annotations import Count, Flag
from vmdin_jax._jax.checks import is_traced, warn
from vmdin_jax._jax.compiling import by_numpy
from vmdin_jax._jax.tracing import replace


class Status(enum.IntEnum):
    """The reason why a run ended. `Status.OK` means that it succeeded.

    In a sweep, or inside `jit` or `vmap`, a result's `status` is an array of these numbers.

    >>> path = vm.solve(lambda x: x**2, 1.0, vm.Newton(), vm.SemiImplicit(0.1, 5))
    >>> path.status == vm.Status.OK
    True
    >>> vm.Status.DIVERGED.message
    'the run diverged. Use a smaller step_size, or a larger eps, alpha or beta.'
    """

    OK = 0
    NON_FINITE = 1
    DIVERGED = 2
    LINEAR_SOLVE = 3
    BAD_SCHEDULE = 4
    MAX_STEPS = 5
    STALLED = 6
    PRECISION_LIMIT = 7
    SADDLE = 8
    UNBOUNDED = 9
    LITTLE_PROGRESS = 10
    THIN_LAYER = 11
    INTERRUPTED = 12
    ILL_CONDITIONED = 13
    INFEASIBLE = 14

    @property
    def message(self) -> str:
        """A description of the cause, with what to try next."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return f"{self.name}: {self.message}"


_MESSAGES = {
    Status.OK: "the run succeeded.",
    Status.NON_FINITE: (
        "x, f or its gradient became non-finite (NaN or inf); the last finite state is kept. "
        "Check f at x0, or take smaller steps."
    ),
    Status.DIVERGED: "the run diverged. Use a smaller step_size, or a larger eps, alpha or beta.",
    Status.LINEAR_SOLVE: (
        "a linear solve missed its tolerance: the shifted Hessian is singular, or is indefinite "
        "or too ill-conditioned for CG. Raise eps or alpha, give vm.CG a preconditioner or more "
        "steps, or use linear_solver=vm.Dense()."
    ),
    Status.BAD_SCHEDULE: (
        "eps, alpha, beta, another term of the equation or the step became negative or non-finite. "
        "Check the schedules over the whole run, and the start time."
    ),
    Status.MAX_STEPS: (
        "the step limit was reached. Raise max_steps or loosen the tolerances; with a small eps, "
        "Flow needs its default solver."
    ),
    Status.STALLED: (
        "no step, however short, was acceptable: f is not smooth or not finite just ahead, or the "
        "shifted Hessian is too ill-conditioned. Check f; use vm.Dense() or a preconditioner; or "
        "raise eps or alpha."
    ),
    Status.PRECISION_LIMIT: (
        "rounding error stopped the search before it reached the tolerance. Loosen the tolerance, "
        "or use float64."
    ),
    Status.SADDLE: "the search ran out of steps at a saddle point. Raise max_steps.",
    Status.UNBOUNDED: (
        "x runs off to infinity: f keeps falling that way, and has no minimiser, as in a fit to "
        "separable data. Add bounds or a penalty."
    ),
    Status.LITTLE_PROGRESS: (
        "the loss on fresh points fell too little to call this a fit. To train for longer, pass "
        "this result as x0; or use a larger network with inputs of order 1. For a PDE, use "
        "vm.Terms with seconds=, give time= to its Sampled terms, and for waves try a first layer "
        "of sines. If the data are mostly noise, there may be no better fit."
    ),
    Status.THIN_LAYER: (
        "the residual is large in a thin layer, or between the training points, so the result may "
        "be wrong although the loss is small. Use vm.Terms with seconds=, draw points from a "
        "function, give time= to its Sampled terms, and check that the initial and boundary "
        "conditions agree where they meet."
    ),
    Status.INTERRUPTED: (
        "the run was interrupted; the best state so far is kept, and you can continue from it."
    ),
    Status.ILL_CONDITIONED: (
        "the fit is too ill-conditioned for its precision, and a better one may exist. Subtract an "
        "offset from the data, as in t - t[0], before they enter the model."
    ),
    Status.INFEASIBLE: (
        "the run ended outside the domain of g, where f + g is infinite. Let each step return the "
        "result of the prox, and check that g and the prox describe the same set."
    ),
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """A result that carries one status code per lane."""

    _code: Int[Array, "*lanes"]
    _cause: ClassVar[str] = ""  # what the call that made it could add to the message

    @property
    def status(self) -> Any:
        """The `Status` of the run. In a sweep or inside `jit`, it is an array of integers."""
        code = self._code
        if code.ndim or is_traced(code):
            return code
        return Status(int(code))

    @property
    def ok(self) -> Bool[Array, "*lanes"]:
        """Whether each lane succeeded."""
        return by_numpy(lambda code: code == Status.OK.value, self._code)

    @property
    def message(self) -> str:
        """The status in words. In a sweep, it has a line for each kind of failure."""
        codes = np.asarray(self._code)
        if codes.ndim == 0 or not codes.any():  # one lane, or all are OK
            return str(Status(codes.max(initial=0))) + self._cause
        kinds, counts = np.unique(codes[codes != Status.OK], return_counts=True)
        lines = (
            f"{number} of {codes.size} lanes: {Status(kind)}"
            for kind, number in zip(kinds, counts, strict=True)
        )
        return "\n".join(lines) + self._cause


Result = TypeVar("Result", bound=Outcome)


def with_cause(outcome: Result, cause: str) -> Result:
    """Return the result with a further sentence in its message.

    The sentence is no field, so results that differ in it still stack, and files do not hold it.
    """
    return replace(outcome, _cause=f" {cause}")


def first_failure(*cases: tuple[Flag, Any]) -> Count:
    """Return the status of the first (condition, status) pair that holds, and otherwise OK."""
    code = jnp.int32(Status.OK.value)
    for condition, status in reversed(cases):  # so that an earlier case overrides a later one
        number = status.value if isinstance(status, Status) else status
        code = jnp.where(condition, number, code)
    return code


def mostly_skipped(skipped: Any, steps: Any) -> Any:
    """Return whether so many batches were not finite that the run has failed."""
    return skipped > steps / 2


def warn_unless_ok(outcome: Outcome) -> None:
    """Warn of any lane that has failed. Under a trace that is not known yet."""
    if isinstance(outcome._code, jax.core.Tracer):
        return
    if np.any(np.asarray(outcome._code) != Status.OK.value):
        warn(outcome.message)
