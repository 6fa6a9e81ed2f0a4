"""The step of `minimize` as an optimistix solver."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import optimistix as optx

from vmdin_jax._linear.cg import CG
from vmdin_jax._linear.dense import Dense
from vmdin_jax._methods.trust_region.iterate import Setup, State, counts
from vmdin_jax._methods.trust_region.iteration import start, step
from vmdin_jax._methods.trust_region.options import Options, checked_bounds, flat_box, prepare
from vmdin_jax._methods.trust_region.stopping import finish_if_done
from vmdin_jax._model.layout import Layout
from vmdin_jax._model.objective import oracle_of, trace_objective
from vmdin_jax._model.status import Status
from vmdin_jax._runtime.annotations import Flag, Tree, Vector


class _State(eqx.Module):
    search: State
    gtol: Any  # relative to the start, which later steps no longer see


class OptimistixSolver(optx.AbstractMinimiser):
    """The steps of `minimize`, for `optimistix.minimise` and `optimistix.least_squares`.

    `options` may hold bounds, as "lower" and "upper". `stats["status"]` of the solution is the
    `Status` number behind its `result`. optimistix's implicit derivative knows nothing of bounds.

    Args:
        rtol, atol: stop at ‖∇f‖∞ ≤ max(atol, rtol·‖∇f(y0)‖∞). With neither, it goes on until
            rounding error stops it.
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

    def __init__(
        self,
        rtol: float | None = None,
        atol: float | None = None,
        *,
        linear_solver: Dense | CG | None = None,
        mass: float = 0.0,
    ):
        self.rtol, self.atol, self.linear_solver, self.mass = rtol, atol, linear_solver, mass
        self.norm = optx.max_norm
        self._options(None)

    def _options(self, state: _State | None) -> Options:
        gtol, rtol = (self.atol, self.rtol) if state is None else (state.gtol, None)
        return Options.of(gtol, rtol, 2**31, self.mass, self.linear_solver)  # optimistix counts

    def _prepare(
        self, fn: Callable, y: Tree, args: Tree, options: dict, state: _State | None
    ) -> tuple[Setup, Vector, Layout]:
        layout, o = Layout(y), self._options(state)
        x = layout.flatten(y)
        objective = oracle_of(trace_objective(lambda y: fn(y, args)[0], (), layout), (), x)
        sides = options.get("lower"), options.get("upper")
        bounds = None if sides[0] is None and sides[1] is None else checked_bounds(sides, y)
        solver = o.traced(layout, (args,)).bound_solver(args, objective, x.size)
        return *prepare(objective, flat_box(bounds, layout), solver, x, o), layout

    def init(self, fn: Callable, y: Tree, args: Tree, options: dict, *_: Any, **__: Any) -> _State:
        setup, x, _layout = self._prepare(fn, y, args, options, None)
        return _State(finish_if_done(setup, start(setup, x)), setup.gtol)

    def step(
        self, fn: Callable, y: Tree, args: Tree, options: dict, state: _State, tags: Any
    ) -> tuple[Tree, _State, Tree]:
        setup, _, layout = self._prepare(fn, y, args, options, state)
        search = finish_if_done(setup, step(setup, state.search))
        y = layout.unflatten(search.at.x)
        return y, _State(search, state.gtol), fn(y, args)[1]

    def terminate(
        self, fn: Callable, y: Tree, args: Tree, options: dict, state: _State, tags: Any
    ) -> tuple[Flag, optx.RESULTS]:
        code, results = state.search.code, optx.RESULTS
        failure = results.where(
            code == Status.NON_FINITE.value, results.nonfinite, results.nonlinear_divergence
        )
        return state.search.done, results.where(code == 0, results.successful, failure)

    def postprocess(
        self,
        fn: Callable,
        y: Tree,
        aux: Tree,
        args: Tree,
        options: dict,
        state: _State,
        *_: Any,
        **__: Any,
    ) -> tuple[Tree, Tree, dict[str, Any]]:
        search = state.search
        y = Layout(y).unflatten(search.at.x)  # a start outside the bounds has been moved
        status = jnp.where(search.done, search.code, Status.MAX_STEPS.value)
        return y, fn(y, args)[1], counts(search) | {"status": status}
