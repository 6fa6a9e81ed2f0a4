"""The step of `minimize` as an optimistix solver."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import optimistix as optx

from vmdin_jax._linear.cg import CG
from vmdin_jax._linear.dense import Dense
from vmdin_jax._methods.trust_region.bounds import flat_box, sides
from vmdin_jax._methods.trust_region.implicit import attach
from vmdin_jax._methods.trust_region.iteration import Search, advance, start
from vmdin_jax._methods.trust_region.options import Options
from vmdin_jax._methods.trust_region.subproblem import Point, Setup
from vmdin_jax._methods.trust_region.units import Start
from vmdin_jax._model.layout import Layout
from vmdin_jax._model.status import Status
from vmdin_jax._model.traced_objective import trace_objective
from vmdin_jax._runtime.annotations import Flag, Tree, Vector
from vmdin_jax._runtime.numerics import select


class _State(eqx.Module):
    search: Search
    gtol: Any  # relative to the start, which later steps no longer see
    seen: Flag  # whether a step has been called with the latest point
    best_so_far: bool = eqx.field(static=True)  # whether a `BestSoFarMinimiser` wraps the solver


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
    ) -> tuple[Setup, Vector, Callable[[Point], Tree]]:
        """The setup, y within the bounds, and a map from a point to a differentiable y."""
        layout = Layout(y)
        x = layout.flatten(y)
        objective = trace_objective(lambda y: fn(y, args)[0], (), layout).oracle((), x)
        lower, upper = options.get("lower"), options.get("upper")
        box = None if lower is None and upper is None else flat_box(sides(lower, upper, y), layout)
        o = self._options(state).traced(layout, (args,))
        setup, x = o.prepare(objective, args, box, x)
        setup = setup.with_constant_hessian(x)
        solver = o.derivative_solver(setup, args, x.size)
        return setup, x, lambda at: layout.unflatten(attach(objective, box, solver, at.x, at.free))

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
    ) -> _State:
        setup, x = self._prepare(fn, y, args, options, None)[:2]
        # `BestSoFarMinimiser` puts f in the aux, and knows only points that a step is called with.
        wrapped = isinstance(aux_struct, tuple) and aux_struct[0:1] and aux_struct[0] is f_struct
        return _State(
            start(setup, Start.at(setup.objective, x)), setup.gtol, jnp.array(True), bool(wrapped)
        )

    def step(
        self, fn: Callable, y: Tree, args: Tree, options: dict, state: _State, tags: Any
    ) -> tuple[Tree, _State, Tree]:
        setup, _, with_derivative = self._prepare(fn, y, args, options, state)
        search = select(state.search.done, state.search, advance(setup, state.search))
        new = _State(search, state.gtol, state.search.done | ~search.accepted, state.best_so_far)
        # For an adjoint that differentiates the steps, their result has the implicit derivative.
        return with_derivative(search.at), new, fn(y, args)[1]

    def terminate(
        self, fn: Callable, y: Tree, args: Tree, options: dict, state: _State, tags: Any
    ) -> tuple[Flag, optx.RESULTS]:
        code, results = state.search.code, optx.RESULTS
        failure = results.where(
            code == Status.NON_FINITE.value, results.nonfinite, results.nonlinear_divergence
        )
        done = state.search.done & (state.seen | (not state.best_so_far))
        return done, results.where(code == 0, results.successful, failure)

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
        start = Layout(y).unflatten(search.at.x)  # one outside the bounds has been moved
        y = select(search.steps == 0, start, y)
        status = jnp.where(search.done, search.code, Status.MAX_STEPS.value)
        return y, fn(y, args)[1], search.counts | {"status": status}
