"""The steps of `minimize` as an optimistix solver. The loop around them is optimistix's own."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import optimistix as optx

from vmdin_jax._equation.status import Status
from vmdin_jax._jax.annotations import Flag, Scalar, Tree
from vmdin_jax._jax.compiling import split
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.numerics import select
from vmdin_jax._linear.cg import CG
from vmdin_jax._linear.dense import Dense
from vmdin_jax._minimize.trust_region.bounds import from_sides
from vmdin_jax._minimize.trust_region.options import UNLIMITED_STEPS, Options
from vmdin_jax._minimize.trust_region.search import (
    Minimisation,
    Origin,
    SearchRecord,
    first_state,
    next_state,
)
from vmdin_jax._objectives.least_squares import half_square
from vmdin_jax._objectives.traced_objective import trace_objective


class _OptimistixState(eqx.Module):
    record: SearchRecord
    gtol: Any  # max(atol, rtol·‖∇f(y0)‖∞), which is kept because `step` is not given y0
    latest_seen: Flag  # whether `step` has been called with the latest point
    best_so_far: bool = eqx.field(static=True)  # whether a `BestSoFarMinimiser` wraps the solver


def _squared_norm(residual: Tree) -> Scalar:
    """Return ‖r‖², which unlike ‖r‖ is smooth at a root."""
    return 2 * half_square(residual)


def _squared_norm_in_roundoffs(residual: Tree) -> Scalar:
    squares = _squared_norm(residual)
    return squares / jnp.finfo(squares.dtype).eps


class OptimistixSolver(optx.AbstractMinimiser):
    """The method of `minimize`, for optimistix's `minimise`, `least_squares` and `root_find`.

    To set bounds, pass "lower" and "upper" in `options`. Note that optimistix's implicit
    derivatives ignore the bounds. The solution's `stats["status"]` is the `Status` number from
    which its `result` was derived.

    `root_find` minimises the squared residual ‖r‖². It accepts the minimiser as a root if ‖r‖² is
    below `atol`, or, without `atol`, below the machine epsilon of the dtype.

    Args:
        rtol, atol: stop at ‖∇f‖∞ ≤ max(atol, rtol·‖∇f(y0)‖∞). If neither is given, the search goes
            on until rounding error stops it.
        linear_solver, mass: as in `minimize`.

    >>> import optimistix as optx
    >>> solver = vm.interop.OptimistixSolver()
    >>> float(optx.minimise(lambda y, a: jnp.cosh(y - a), solver, 3.0, args=0.5).value)
    0.5
    """

    rtol: Any
    atol: Any
    linear_solver: Dense | CG | None
    mass: Any
    norm: Callable = eqx.field(static=True)
    _gtol: Any

    def __init__(
        self,
        rtol: float | None = None,
        atol: float | None = None,
        *,
        linear_solver: Dense | CG | None = None,
        mass: float = 0.0,
    ):
        self.rtol = rtol
        self._gtol = atol
        self.linear_solver = linear_solver
        self.mass = mass
        # Only `root_find` reads `norm` and `atol`. It minimises norm(r), and wants that below atol.
        # Without an atol the test is ‖r‖² < eps. The dtype is not known yet, so the norm divides by
        # its eps, and atol is 1.
        if atol is None:
            self.norm = _squared_norm_in_roundoffs
            self.atol = 1.0
        else:
            self.norm = _squared_norm
            self.atol = atol
        self._options(gtol=atol, rtol=rtol)  # so that a bad argument is refused at once

    def _options(self, gtol: Any, rtol: Any) -> Options:
        options = Options.checked(
            gtol=gtol,
            rtol=rtol,
            max_steps=UNLIMITED_STEPS,  # optimistix has its own limit
            mass=self.mass,
            solver=self.linear_solver,
        )
        return options._replace(may_switch=False)

    def _job(
        self, fn: Callable, y: Tree, args: Tree, sides: dict, gtol: Any, rtol: Any
    ) -> Minimisation:
        """Describe the problem as `minimize` would, with y as the start."""
        layout = Layout(y)
        bounds = None
        if sides.get("lower") is not None or sides.get("upper") is not None:
            bounds = from_sides(sides.get("lower"), sides.get("upper"), y)
        # optimistix has traced `fn` for these very args, and would refuse a tracer in the place of
        # a Python number. So f closes over them, and only a preconditioner reads the job's copy.
        f = trace_objective(lambda y, _: fn(y, args)[0], (args,), layout)
        options = self._options(gtol, rtol).traced(layout, (args,))
        return Minimisation(f, y, args=split(args)[0], bounds=bounds, options=options)

    def init(
        self,
        fn: Callable,
        y: Tree,
        args: Tree,
        options: dict,
        f_struct: Tree = None,
        aux_struct: Tree = None,
        *_: Any,
        **__: Any,
    ) -> _OptimistixState:
        job = self._job(fn, y, args, options, gtol=self._gtol, rtol=self.rtol)
        # A `BestSoFarMinimiser` shows itself only by putting f at the head of the aux.
        has_head = isinstance(aux_struct, tuple) and len(aux_struct) > 0
        return _OptimistixState(
            record=first_state(job, Origin.blank(job)),
            gtol=job.settings().gtol,
            latest_seen=jnp.array(True),
            best_so_far=has_head and aux_struct[0] is f_struct,
        )

    def step(
        self, fn: Callable, y: Tree, args: Tree, options: dict, state: _OptimistixState, tags: Any
    ) -> tuple[Tree, _OptimistixState, Tree]:
        job = self._job(fn, y, args, options, gtol=state.gtol, rtol=None)
        record = next_state(job, state.record)
        new_state = _OptimistixState(
            record=record,
            gtol=state.gtol,
            latest_seen=state.record.search.done | ~record.search.accepted,
            best_so_far=state.best_so_far,
        )
        # An adjoint that differentiates the steps then gets the implicit derivative from the last.
        new_y = Layout(y).unflatten(job.differentiable(record.search.at))
        _, aux = fn(y, args)
        return new_y, new_state, aux

    def terminate(
        self, fn: Callable, y: Tree, args: Tree, options: dict, state: _OptimistixState, tags: Any
    ) -> tuple[Flag, optx.RESULTS]:
        search = state.record.search
        done = search.done
        if state.best_so_far:  # it knows only the points that `step` has been called with
            done &= state.latest_seen

        results = optx.RESULTS
        non_finite = search.code == Status.NON_FINITE.value
        failure = results.where(non_finite, results.nonfinite, results.nonlinear_divergence)
        return done, results.where(search.code == Status.OK.value, results.successful, failure)

    def postprocess(
        self,
        fn: Callable,
        y: Tree,
        aux: Tree,
        args: Tree,
        options: dict,
        state: _OptimistixState,
        *_: Any,
        **__: Any,
    ) -> tuple[Tree, Tree, dict[str, Any]]:
        search = state.record.search
        # Without a step, y is still the user's start, which may lie outside the bounds.
        y = select(search.steps == 0, Layout(y).unflatten(search.at.x), y)
        status = jnp.where(search.done, search.code, Status.MAX_STEPS.value)
        _, aux = fn(y, args)  # that of the last step belongs to the point before it
        return y, aux, search.stats | {"status": status}
