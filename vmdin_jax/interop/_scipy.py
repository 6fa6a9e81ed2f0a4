"""`minimize` as a method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from vmdin_jax._methods.trust_region.iterate import Setup, State
from vmdin_jax._methods.trust_region.iteration import start, step
from vmdin_jax._methods.trust_region.options import (
    MAX_STEPS,
    Options,
    checked_bounds,
    flat_box,
    prepare,
)
from vmdin_jax._methods.trust_region.stopping import finish_if_done
from vmdin_jax._model.layout import Layout, split_start
from vmdin_jax._model.objective import oracle_of, trace_objective
from vmdin_jax._model.status import Status
from vmdin_jax._runtime.annotations import Count, Vector
from vmdin_jax._runtime.compiling import Compiled, split

_STOPPED = 99  # SciPy's status for a callback that raises StopIteration


def scipy_method(
    fun: Callable,
    x0: Any,
    args: tuple = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    linear_solver: Any = None,
    mass: float = 0.0,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **unknown: Any,
) -> OptimizeResult:
    """The steps of `minimize`, as `scipy.optimize.minimize(f, x0, method=scipy_method)`.

    f must be a JAX function. Its derivatives come from autodiff, so `jac`, `hess` and `hessp` go
    unused. `tol` or the option `gtol` bounds ‖∇f‖∞, and `maxiter` the trial steps. The callback
    sees each accepted step. `status` is a `Status` number, or 99 if the callback stopped the run.

    >>> import scipy.optimize
    >>> method, box = vm.interop.scipy_method, [(1, None), (None, None)]
    >>> result = scipy.optimize.minimize(lambda x: x @ x, [3, 4], method=method, bounds=box)
    >>> result.success, round(result.fun, 12)
    (True, 1.0)
    """
    if constraints is not None and not (isinstance(constraints, (tuple, list)) and not constraints):
        raise ValueError(
            "This method takes bounds, but no constraints. Use SLSQP or trust-constr, or "
            "vm.HessianFree with a projection."
        )
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    x0, _ = split_start(np.asarray(x0))
    limit = MAX_STEPS if maxiter is None else int(maxiter)
    options = Options.of(tol if gtol is None else gtol, None, limit, mass, linear_solver)
    # For jac=True, SciPy wraps f in a cache that cannot be traced.
    paired = getattr(jac, "__self__", None) is fun and hasattr(fun, "fun")
    f = getattr(fun, "fun") if paired else fun  # noqa: B009
    layout, args = Layout(x0), tuple(args)
    program = trace_objective(Partial(_value, f, paired), args, layout)
    bounds = checked_bounds(_sides(bounds, x0.size), x0)
    problem = program, x0, split(args)[0], bounds, options.traced(layout, args)

    s, stopped = _advance(problem, None, False), False
    while not (s.done or stopped):
        s = _advance(problem, s, callback is not None)
        stopped = callback is not None and bool(s.accepted) and _asks_to_stop(callback, s)
    result = _snapshot(s)
    code = _STOPPED if stopped else int(s.code)
    message = "`callback` raised `StopIteration`." if stopped else str(Status(code))
    result.update(status=code, success=code == Status.OK, message=message)
    if disp:
        print(result)
    return result


def _sides(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray] | None:
    if bounds is None:
        return None
    if isinstance(bounds, Bounds):
        return np.asarray(bounds.lb, float), np.asarray(bounds.ub, float)
    table = np.array(list(bounds), float)  # None becomes NaN
    if table.shape not in ((n, 2), (1, 2)):
        raise ValueError(f"bounds must be a Bounds, or a pair (low, high) for each of {n} entries.")
    return np.fmax(table[:, 0], -np.inf), np.fmin(table[:, 1], np.inf)


def _value(f: Callable, paired: bool, x: Vector, *args: Any) -> Any:
    result = f(x, *args)[0] if paired else f(x, *args)
    return result.reshape(()) if getattr(result, "size", 0) == 1 else result  # as SciPy allows


@Compiled
def _advance(problem: tuple, s: State | None, pause: bool) -> State:
    """The first state, or the last; with `pause`, the one after the next accepted step."""
    f, x0, args, bounds, options = problem
    layout, objective = Layout(x0), oracle_of(f, args, x0)
    solver = options.bound_solver(args, objective, x0.size)
    setup, x = prepare(objective, flat_box(bounds, layout), solver, x0, options)
    s = start(setup, x) if s is None else _steps(setup, s, s.steps, pause)
    return finish_if_done(setup, s)


def _steps(setup: Setup, s: State, first: Count, pause: bool) -> State:
    return jax.lax.while_loop(
        lambda s: ~(s.done | (pause & s.accepted & (s.steps > first))), lambda s: step(setup, s), s
    )


def _snapshot(s: State) -> OptimizeResult:
    steps = int(s.steps)
    return OptimizeResult(
        x=np.array(s.at.x), fun=float(s.at.value), jac=np.array(s.at.grad), nit=steps,
        nfev=steps + 1, njev=steps + 1, nhev=int(s.products),
    )  # fmt: skip


def _asks_to_stop(callback: Callable, s: State) -> bool:
    try:
        by_name = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-in functions have no signature
        by_name = False
    try:
        callback(intermediate_result=_snapshot(s)) if by_name else callback(np.array(s.at.x))
    except StopIteration:
        return True
    return False
