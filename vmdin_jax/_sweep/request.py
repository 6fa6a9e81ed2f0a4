"""The arguments of `solve`, `sweep` and `tune`, on their way to a method.

`request` checks them. `traced` turns the user's functions into programs, after which compiled code
can take the request as an argument. `task_of` makes of it, inside that code, one lane's `Task`.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from vmdin_jax._driver import Goal, Point, Saving
from vmdin_jax._equation.dynamics import traced_dynamics, with_vectors_found
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Scalar, Tree, Vector
from vmdin_jax._jax.compiling import in_forward_mode, split
from vmdin_jax._jax.layout import Layout, float_paths, restore, split_start, with_floats_at
from vmdin_jax._jax.tracing import trace
from vmdin_jax._methods.clock import steps_before
from vmdin_jax._methods.fixed_step import FixedStep
from vmdin_jax._methods.task import Method, Task
from vmdin_jax._objectives.composite import Penalty
from vmdin_jax._objectives.diagnosis import Inputs, check_broadcasting, with_gaps_named
from vmdin_jax._objectives.losses import is_sampled
from vmdin_jax._objectives.precision import check_precision
from vmdin_jax._objectives.start import split_start_of
from vmdin_jax._objectives.traced_objective import trace_objective, usable_args
from vmdin_jax._sweep.left_off import LeftOff
from vmdin_jax._sweep.together import Together
from vmdin_jax._sweep.trajectory import STATES, Trajectory

_MOST_STEPS = 2 * 10**9  # so that a step's number fits in 32 bits


class Request(NamedTuple):
    """The checked arguments of a call."""

    f: Any
    x0: Tree  # the leaves that move
    fixed: Tree  # and those that stay
    v0: Tree
    args: Tree
    dynamics: Any  # None, for a method that needs none
    method: Any
    save: str
    every: int | None
    observe: Callable | None
    interrupted: Callable | None = None  # is asked now and then, with the number of a step
    counting: bool = False  # whether `observed` is to hold the oracle calls so far
    goal: Goal | None = None  # at which a run of a comparison stops
    baseline: Any = None  # by which divergence is judged, if a run from the same start has found it
    outcome_only: bool = False  # whether x shrinks to its size, and v and the state are dropped
    state: Tree = None  # of the run that this continues: a rule's as a list, any other's a dict
    prox_scale: Any = None  # of that run too, so that `grad_norm` goes on in the same measure
    left_off: LeftOff | None = None  # where that run ended
    own_batches: bool = False  # whether lanes may start at different batches of a `Sampled` f


def request(
    f: Any,
    x0: Any,
    dynamics: Any,
    method: Any,
    args: Any,
    v0: Any,
    save: Any,
    every: Any,
    observe: Any,
    has_lanes: bool = False,
    batch: str | Sequence[str] = (),
) -> Request:
    """Check the arguments of a call, and return them as a `Request`."""
    if isinstance(dynamics, Method) and method is None:
        raise TypeError(
            "The third argument is the dynamics, but it was given a method. Pass the method by "
            "name, as method=."
        )
    if not isinstance(method, Method):
        raise TypeError(
            "method must be a method of this library, such as vm.SemiImplicit(0.1, 200), not "
            f"{method!r}."
        )
    if method.intervals >= _MOST_STEPS:
        raise ValueError(
            f"num_steps must be below {_MOST_STEPS:,}. For more steps, pass the result as the x0 "
            "of another call."
        )
    method.check(f, dynamics)
    if f is None:  # which the method has allowed, since it has a prox
        f = _absent
    checks.objective(f, args)
    if save not in ("all", "summary", "values", "last"):
        raise ValueError(f'save must be "all", "summary", "values" or "last", not {save!r}.')
    if observe is not None and not callable(observe):
        raise TypeError(f"observe must be a function of (t, x, v), not {observe!r}.")
    every = checks.count("every", every, 1)

    batch = batch_names(batch)
    x0, fixed = split_start_of(f, x0, args, batch=batch)
    if v0 is not None:
        v0 = with_floats_at(v0, float_paths(x0), batched="v0" in batch)
        v0, _ = split_start(v0, "v0")
    layout = Layout(x0, fixed)
    return Request(
        f=f,
        x0=x0,
        fixed=fixed,
        v0=v0,
        args=usable_args(f, args, layout),
        dynamics=None if dynamics is None else with_vectors_found(dynamics, layout, has_lanes),
        method=method.prepared(layout, has_lanes),
        save=save,
        every=None if save == "last" else every,
        observe=observe,
    )


def batch_names(batch: str | Sequence[str]) -> tuple[str, ...]:
    """Return the parts of a request that have a leading axis of instances."""
    names = (batch,) if isinstance(batch, str) else batch
    if not isinstance(names, (tuple, list)) or set(names) - {"x0", "v0", "args"}:
        raise ValueError(f'batch must name some of "x0", "v0" and "args", but is {batch!r}.')
    return tuple(names)


def _absent(x: Tree, *args: Any) -> float:
    return 0.0


def traced(given: Request, instance: Request) -> Request:
    """Return the request as programs and their data.

    `instance` is the same request without any axis of instances, on which the functions are tried.
    """
    layout = Layout(instance.x0, given.fixed)
    observe = None
    if given.observe is not None:
        on_flat_vectors = Partial(_observed, given.observe, layout)
        observe = trace("observe", on_flat_vectors, layout.scalar, layout.vector, layout.vector)
    f = trace_objective(given.f, instance.args, layout)
    check_broadcasting(f)
    check_precision(Inputs(given.f, instance.args, instance.x0, given.fixed, f), given.args)

    # Whatever is not data is now part of the programs.
    data, _ = split(given.args)
    dynamics = None if given.dynamics is None else traced_dynamics(given.dynamics, layout)
    programs = given._replace(f=f, fixed=None, args=data, dynamics=dynamics, observe=observe)
    method = given.method.traced(layout, instance.args, in_forward_mode(programs))
    own_batches = (
        isinstance(method, FixedStep)
        and is_sampled(given.f)
        and not _lanes_start_at_one_batch(given)
    )
    return programs._replace(method=method, own_batches=own_batches)


def _lanes_start_at_one_batch(given: Request) -> bool:
    """Return whether that is certain, even if `tune` or a `vmap` goes on to vary the step size."""
    t0, step_size = given.method.timing
    if callable(step_size):  # the clock then counts the batches
        taken = (given.state or {}).get("clock", {}).get("taken", 0)
        return not checks.is_traced(taken) and np.ptp(np.asarray(taken)) == 0
    if checks.is_traced(t0):
        return False
    if not np.ndim(t0) or checks.is_traced(step_size):
        return not np.any(t0)
    return np.ptp(steps_before(np.asarray(t0), np.asarray(step_size), np)) == 0


def _observed(observe: Callable, layout: Layout, t: Scalar, x: Vector, v: Vector) -> Tree:
    return observe(t, layout.tree(x), layout.tree(v))


def task_of(lane: Request, solver_name: str | None = None) -> Task:
    """Return what a method needs of one lane's traced request, apart from the linear solver."""
    layout = Layout(lane.x0)
    x0 = layout.flatten(lane.x0)
    saves_grad_norms = lane.save != "values"

    def record(point: Point) -> dict[str, Tree]:
        saved: dict[str, Tree] = {"values": point.value}
        if saves_grad_norms:
            saved["grad_norms"] = point.grad_norm
        if lane.counting and point.stats is not None:
            # In the eigenbasis, the one Hessian is taken before the run.
            before = x0.size if solver_name == "Eigenbasis" else 0
            saved["observed"] = oracle_calls(point.stats, x0.size, solver_name) + before
        if lane.save == "all":
            saved["xs"] = layout.unflatten(point.x)
            saved["vs"] = layout.unflatten(point.v)
        if lane.observe is not None:
            saved["observed"] = lane.observe(point.t, point.x, point.v)
        return jax.tree.map(jnp.asarray, saved)

    return Task(
        objective=lane.f.oracle(lane.args, x0, lane.method.second_order),
        penalty=Penalty.of(lane.method.prox, lane.method.g, layout, lane.args),
        dynamics=lane.dynamics,
        x0=x0,
        v0=jnp.zeros_like(x0) if lane.v0 is None else layout.flatten(lane.v0, "v0"),
        state=lane.state,
        saving=Saving(lane.every, record, saves_grad_norms),
        solver=None,
        layout=layout,
        hook=Together,
        goal=lane.goal,
        own_batches=lane.own_batches,
    )


def oracle_calls(stats: Mapping[str, Any], n: int, linear_solver: str | None) -> Any:
    """Return the work of a run as one number.

    A gradient is one call, with its value. So is a value alone, and a product with the Hessian. A
    dense Hessian is n products. A sparse one is the few that build it, which are among the
    `cg_iterations`. A prox, and the arithmetic of a factorisation, are no calls of f.
    """
    one_each = "gradients", "evaluations", "hessian_products", "cg_iterations"
    hessians = 0 if linear_solver == "Banded" else stats.get("factorizations", 0)
    return sum(1.0 * stats.get(kind, 0) for kind in one_each) + float(n) * hessians


def state_of(x0: Any, v0: Tree, method: Any) -> tuple[Tree, Tree, Trajectory | None]:
    """Return x0 and v0, and the earlier run if x0 is one to continue."""
    if v0 is not None and not getattr(method, "needs_dynamics", True):
        raise ValueError(
            f"v0 does not apply to {type(method).__name__}, which has no velocity and keeps a "
            "state of its own instead. Leave v0 out."
        )
    if not isinstance(x0, Trajectory):
        return x0, v0, None
    if v0 is not None:
        raise ValueError("x0 is an earlier run, which brings its own velocity. Leave v0 out.")
    return x0.x, x0.v, x0


# Finishing a result, outside the compiled code.


def complete(path: Trajectory, given: Request) -> Trajectory:
    """Attach what made the run, and the leaves of x0 that did not move."""
    states = {name: restore(getattr(path, name), given.fixed) for name in STATES}
    return dataclasses.replace(path, dynamics=given.dynamics, method=given.method, **states)


def explained(path: Trajectory, given: Request, traced: Request) -> Trajectory:
    """Return the run with the data named in its message, if they may have made it fail."""
    return with_gaps_named(path, Inputs(given.f, given.args, given.x0, given.fixed, traced.f))
