"""`minimize` as a method of `scipy.optimize.minimize`."""

import contextlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from vmdin_jax._equation.status import Status
from vmdin_jax._jax.annotations import Vector
from vmdin_jax._jax.compiling import split
from vmdin_jax._jax.layout import Layout
from vmdin_jax._minimize.trust_region.bounds import checked_bounds, from_pairs
from vmdin_jax._minimize.trust_region.iteration import Search
from vmdin_jax._minimize.trust_region.options import MAX_STEPS, UNLIMITED_STEPS, Options
from vmdin_jax._minimize.trust_region.search import Minimisation, Origin, run_search
from vmdin_jax._objectives.traced_objective import TracedObjective, trace_objective
from vmdin_jax.interop._host import HostFunctions

_STOPPED_BY_CALLBACK = 99  # SciPy's status for a callback that raises StopIteration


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
    """The method of `minimize`, as a custom `method=` for `scipy.optimize.minimize`.

    It computes in float64. A function written in JAX is differentiated automatically. A function
    written in NumPy needs `jac`. Its curvature comes from `hess` or `hessp` if you give either, and
    otherwise from finite differences of `jac`.

    The search stops once ‖∇f‖∞ is at most `tol`, or the option `gtol`. `maxiter` limits the number
    of trial steps. The callback is called after each accepted step. The result's `status` is a
    `Status` number, or 99 if the callback stopped the run.

    >>> import scipy.optimize
    >>> method, box = vm.interop.scipy_method, [(1, None), (None, None)]
    >>> result = scipy.optimize.minimize(lambda x: x @ x, [3, 4], method=method, bounds=box)
    >>> result.success, round(result.fun, 12)
    (True, 1.0)
    """
    no_constraints = isinstance(constraints, (tuple, list)) and not constraints
    if not (constraints is None or no_constraints):
        raise ValueError(
            "This method takes bounds, but no constraints. Use SLSQP or trust-constr, or "
            "vm.HessianFree with a projection."
        )
    if unknown:
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)  # the caller of SciPy's `minimize`
    x0 = np.array(x0, float, ndmin=1)
    args = tuple(args)
    options = Options.checked(
        gtol=tol if gtol is None else gtol,
        rtol=None,
        max_steps=MAX_STEPS if maxiter is None else int(min(maxiter, UNLIMITED_STEPS)),
        mass=mass,
        solver=linear_solver,
    )
    box = _box(bounds, x0)
    if box is not None:  # even the calls that tell what kind of function it is keep the bounds
        x0 = np.clip(x0, *box)

    program, x64 = _traced(fun, jac, x0, args)
    host = HostFunctions(fun, jac, hess, hessp, args, box) if program is None else None
    observe = None if callback is None else _observer(callback, host)
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(x64))
        f: Any = program if host is None else stack.enter_context(host.oracle())
        # A NumPy function gets its args on the host. Only a preconditioner would need them here.
        data = split(args)[0] if host is None or linear_solver is not None else []
        job = Minimisation(f, x0, args=data, bounds=box, options=options.traced(Layout(x0), args))
        search, stopped = _search(job, observe)

    result = _snapshot(search)
    if host is not None:
        host.raise_any_error()
        result.update(host.calls)
    if stopped:
        message = "`callback` raised `StopIteration`."
        result.update(status=_STOPPED_BY_CALLBACK, success=False, message=message)
    else:
        status = Status(int(search.code))
        result.update(status=status.value, success=status == Status.OK, message=str(status))
    if box is not None:  # a search in float32 has rounded the bounds
        result.x = np.clip(result.x, *box)
    if disp:
        print(result)
    return result


def _box(bounds: Any, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Read the bounds as SciPy does, for which two pairs are never (lower, upper)."""
    if bounds is None or isinstance(bounds, Bounds):
        return checked_bounds(bounds, x0)
    pairs = list(bounds)
    if np.shape(pairs) not in ((x0.size, 2), (1, 2)):
        raise ValueError(
            f"bounds must be a Bounds, or a pair (low, high) for each of the {x0.size} variables."
        )
    return from_pairs(pairs * (x0.size // len(pairs)), x0)  # a single pair serves all variables


def _traced(
    fun: Callable, jac: Any, x0: np.ndarray, args: tuple
) -> tuple[TracedObjective | None, bool]:
    """Return f as a program, or None if it is a NumPy function; and whether it runs in float64."""
    if callable(jac) and _returns_numpy(fun, jac, x0, args):
        return None, True

    # For jac=True, SciPy wraps f in a cache that cannot be traced, and makes `jac` its method.
    returns_pair = getattr(jac, "__self__", None) is fun and hasattr(fun, "fun")
    unwrapped = getattr(fun, "fun") if returns_pair else fun  # noqa: B009
    f = Partial(_value, unwrapped, returns_pair)

    # Some functions can be traced in float32 only, so the user's own setting is the second choice.
    for x64 in [True] if jax.enable_x64.value else [True, False]:
        try:
            with jax.enable_x64(x64):
                return trace_objective(f, args, Layout(x0)), x64
        except Exception as error:
            failure = error
    if callable(jac):
        return None, True
    failure.add_note("For a NumPy function, pass its gradient as jac=.")
    raise failure


def _returns_numpy(fun: Callable, jac: Callable, x0: np.ndarray, args: tuple) -> bool:
    """Return whether neither `fun` nor `jac` gives a JAX array when it is called at x0."""
    try:
        return not any(isinstance(function(x0.copy(), *args), jax.Array) for function in (fun, jac))
    except AttributeError:  # it needs a JAX array, as for x.at
        return False


def _value(f: Callable, returns_pair: bool, x: Vector, *args: Any) -> Any:
    value = f(x, *args)[0] if returns_pair else f(x, *args)
    if getattr(value, "size", 0) == 1:  # SciPy takes any array of one entry for a scalar
        return value.reshape(())
    return value


class _CallbackStopped(Exception):
    """Carries the state out of a search that the user's callback has ended."""

    def __init__(self, search: Search):
        self.search = search


def _search(job: Minimisation, observe: Callable[[Search], None] | None) -> tuple[Search, bool]:
    """Return the last state in NumPy's arrays, and whether the callback ended the search."""
    try:
        record = run_search(job, Origin.blank(job), observe)
    except _CallbackStopped as stop:
        return stop.search, True
    return jax.device_get(record.search), False


def _observer(callback: Callable, host: HostFunctions | None) -> Callable[[Search], None]:
    """Return a function that shows a search to the callback, in either of SciPy's conventions."""
    users_x64 = jax.enable_x64.value  # the search has a setting of its own
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-in functions have no signature
        wants_result = False

    def observe(search: Search) -> None:
        search = jax.device_get(search._replace(model=None))
        if host is not None:
            host.raise_any_error()
        try:
            with jax.enable_x64(users_x64):
                if wants_result:
                    callback(intermediate_result=_snapshot(search))
                else:
                    callback(np.array(search.at.x))
        except StopIteration:
            raise _CallbackStopped(search) from None

    return observe


def _snapshot(search: Search) -> OptimizeResult:
    gradients = int(search.stats["gradients"])  # each comes with a value
    return OptimizeResult(
        x=np.array(search.at.x, float),
        fun=float(search.in_users_unit(search.at.value)),
        jac=np.array(search.in_users_unit(search.at.grad), float),
        nit=int(search.steps),
        nfev=gradients,
        njev=gradients,
        nhev=int(search.stats["hessian_products"]),
    )
