"""A method that is linear in its gradients, as a table of coefficients.

It is run with the rows of an identity matrix for x₀ and for what each call returns. The points at
which it calls f are then their own coefficients.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from vmdin_jax._equation.dynamics import refuse_feedback
from vmdin_jax._equation.status import Status
from vmdin_jax._jax.annotations import Scalar, Vector
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.reading.jaxprs import opened
from vmdin_jax._jax.reading.structure import analyse
from vmdin_jax._jax.tracing import replace
from vmdin_jax._methods.hessian_free import HessianFree
from vmdin_jax._methods.rule import Rule
from vmdin_jax._methods.rule.objective import RuleObjective
from vmdin_jax._sweep.lane_parameters import require_one_lane
from vmdin_jax._sweep.request import request

# The size of x in the runs that test linearity. A few entries show whether all are treated alike.
_PROBE_SIZE = 3


class Table(NamedTuple):
    """Points, as combinations of x₀ and of the gradient or subgradient that each call found."""

    points: Float[np.ndarray, "calls calls+1"]
    scales: list[float | None]  # of each prox; None for a gradient
    end: Float[np.ndarray, " calls+1"]

    def rows(self) -> Float[np.ndarray, "calls+1 calls+1"]:
        """Return a new array of the points of the calls, and then the last point."""
        return np.vstack([*self.points, self.end])

    def output(self, call: int) -> Float[np.ndarray, " calls+1"]:
        """Return what a call of the prox returned: its point, less scale × the subgradient."""
        return self.points[call] - self.scales[call] * np.eye(len(self.end))[call + 1]

    def in_units_of(self, lipschitz: float) -> "Table":
        """Return the table for F/L, whose gradients are L times smaller."""
        factors = np.append(1, np.full(len(self.scales), lipschitz))
        scales = [None if scale is None else lipschitz * scale for scale in self.scales]
        return Table(self.points * factors, scales, self.end * factors)


class _NotLinear(ValueError):
    def __init__(self, reason: str):
        super().__init__(
            f"worst_case needs a method that is linear in its gradients, but {reason}."
        )


def table_of(method: Any, dynamics: Any, most_calls: int) -> Table:
    """Return the table of a method, with only the calls on which its last point depends."""
    require_one_lane(request(jnp.sum, 0.0, dynamics, method, (), None, "last", 1, None))
    too_long = ValueError(
        f"worst_case is practical up to {most_calls} calls of the gradient and the prox together, "
        "and the method makes more. Lower num_steps."
    )
    if getattr(method, "num_steps", 0) > most_calls:  # refused before a long run in Python
        raise too_long
    with jax.enable_x64(True):
        _require_linear(method, dynamics)

        # A run on random vectors counts the calls, and gives points that the table must reproduce.
        rng = np.random.default_rng(0)
        vectors = [rng.standard_normal(_PROBE_SIZE)]

        def random_answer(call: int) -> np.ndarray:
            vectors.append(rng.standard_normal(_PROBE_SIZE))
            return vectors[-1]

        random_run = _recorded(method, dynamics, vectors[0], random_answer)
        identity = np.eye(len(vectors))
        table = _recorded(method, dynamics, identity[0], lambda call: identity[call + 1])

    rows = table.rows()
    tolerance = 1e-9 * np.abs(rows).sum(axis=1).max()
    if not np.allclose(rows @ vectors, random_run.rows(), rtol=0, atol=tolerance):
        raise _NotLinear("it treats the entries of x differently, or adds a vector of its own")
    # Unless x₀ has the coefficient 1, the method depends on where the origin is.
    if not np.allclose(rows[:, 0], 1):
        raise _NotLinear("it pulls x towards 0, as a Tikhonov term does")
    table = _pruned(table)
    if len(table.scales) > most_calls:
        raise too_long
    return table


def _require_linear(method: Any, dynamics: Any) -> None:
    if not isinstance(method, Rule | HessianFree):
        raise _NotLinear(f"{type(method).__name__} is no HessianFree and no Rule")
    nonlinear_options = ["gtol"]
    if isinstance(method, HessianFree):
        nonlinear_options += ["restart", "metric", "fallback", "memory"]
    for name in nonlinear_options:
        if getattr(method, name) is not None:
            raise _NotLinear(f"it has a {name}. Leave that out")
    if isinstance(method, HessianFree):
        refuse_feedback(
            dynamics, "worst_case, which takes methods that are linear in their gradients,"
        )
        return

    # With a linear oracle, the last x must be linear in the first, whichever branch is taken.
    def last(x: Vector) -> Scalar:
        with jax.disable_jit(), jax.ensure_compile_time_eval():  # all but x is then known
            return jnp.sum(_run(method, dynamics, x, lambda x: 2 * x, lambda x, scale: scale * x))

    program = opened(jax.make_jaxpr(last)(np.ones(_PROBE_SIZE)))
    if analyse(program).degree > 1:
        raise _NotLinear(
            "its steps depend on them in another way, as by a restart or a line search"
        )


def _recorded(method: Any, dynamics: Any, x0: np.ndarray, answer: Callable) -> Table:
    """Return the table of a run in which `answer(call)` is each gradient and subgradient."""
    points: list[np.ndarray] = []
    scales: list[float | None] = []

    def record(x: Vector, scale: Scalar | None = None) -> Vector:
        points.append(np.asarray(x))
        scales.append(None if scale is None else float(scale))
        return jnp.asarray(answer(len(points) - 1))

    def prox(x: Vector, scale: Scalar) -> Vector:
        return x - scale * record(x, scale)  # a step along a subgradient at the point it reaches

    with jax.disable_jit():  # so that a rule's own loops and branches make their calls one by one
        end = _run(method, dynamics, jnp.asarray(x0), grad=record, prox=prox)
    return Table(points=np.reshape(points, (-1, len(x0))), scales=scales, end=np.asarray(end))


def _run(method: Any, dynamics: Any, x: Vector, grad: Callable, prox: Callable) -> Vector:
    """Return the last x of a run that makes no call but the method's own."""
    if isinstance(method, HessianFree):
        return _run_dynamics(method, dynamics, x, grad, None if method.prox is None else prox)

    def answer(question: str, x: Vector, *others: Any) -> list:
        if question in ("hvp", "solve"):
            raise _NotLinear("it uses the Hessian")
        if question == "prox":
            return [x if method.prox is None else prox(x, *others)]
        # The value is not linear in x, so a step that depends on it is found out.
        return [x @ x, grad(x)] if question == "value_and_grad" else [x @ x]

    f = RuleObjective(Layout(x), answer)
    method = method.prepared(Layout(x), has_lanes=False)
    state = method.init(f, x, **method.keywords_at(0, x.dtype))
    for k in range(method.num_steps):
        number = jnp.asarray(k)
        x, state = method.step(f, x, state, number, **method.keywords_at(number, x.dtype))
    return x


def _run_dynamics(
    method: HessianFree, dynamics: Any, x: Vector, grad: Callable, prox: Any
) -> Vector:
    """Return the last x of `HessianFree`, from the optax adapter, which is given its gradients."""
    from vmdin_jax.interop._optax_hessian_free import optax_hessian_free

    lipschitz = 0.0 if method.lipschitz is None else method.lipschitz  # as if the safeguard is idle
    steps = optax_hessian_free(dynamics, replace(method, prox=prox, lipschitz=lipschitz))
    state = steps.init(x)
    for _ in range(method.num_steps):
        move, state = steps.update(grad(x), state, x)
        x += move
    if state.status == Status.BAD_SCHEDULE:
        raise ValueError("dynamics has a coefficient that is negative or not finite in this run.")
    if state.status:
        raise ValueError("The worst case is too large to compute: the method's steps overflow.")
    return x


def _pruned(table: Table) -> Table:
    """Return the table without the calls that the last point does not depend on."""
    rows = table.rows()
    # A coefficient that cancels leaves rounding error, which would keep its call.
    magnitudes = np.abs(rows[:, 1:])
    rows[:, 1:] *= magnitudes > 1e-13 * magnitudes.max(initial=0)
    needed = rows[-1] != 0  # by column: x₀, and then the answer of each call
    for call in reversed(range(len(table.points))):
        if needed[call + 1]:
            needed |= rows[call] != 0
    kept_calls = needed[1:]
    return Table(
        points=rows[:-1][kept_calls][:, needed],
        scales=[scale for scale, kept in zip(table.scales, kept_calls, strict=True) if kept],
        end=rows[-1, needed],
    )
