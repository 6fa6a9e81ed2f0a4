"""The step of `SemiImplicit` as an optax gradient transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from vmdin_jax._equation.dynamics import VMDIN, Coefficients, one_lane, refuse_feedback
from vmdin_jax._equation.status import Status, first_failure
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Count, Parameter, Scalar, Tree
from vmdin_jax._jax.compiling import Compiled, under_numpy_rules
from vmdin_jax._jax.layout import Layout, partition
from vmdin_jax._linear.cg import CG
from vmdin_jax._linear.choice import MOST_DENSE, checked_stateless
from vmdin_jax._linear.dense import Dense
from vmdin_jax._methods.counting import Context, CountingOracle
from vmdin_jax._methods.semi_implicit import velocity_equation
from vmdin_jax._objectives.traced_objective import TracedObjective
from vmdin_jax.interop._optax_loop import (
    checked_step,
    coefficients_of_step,
    first_clock,
    ticked,
    time_and_step,
    traced_value_fn,
)
from vmdin_jax.interop._precision import like, widened


class State(NamedTuple):
    steps: Count
    elapsed: Scalar  # the sum of the step sizes so far
    lost: Scalar  # its rounding error, without which a float32 clock would drift
    momentum: Tree  # v
    status: Count  # the first `Status` that was not OK


def _init(params: Tree) -> State:
    """Return a state at rest. No two leaves share a buffer, so it can be donated."""
    momentum = optax.tree.zeros_like(widened(params))
    return State(*first_clock(momentum), momentum, jnp.int32(0))


def optax_semi_implicit(
    dynamics: VMDIN,
    step_size: Parameter | Callable,
    *,
    linear_solver: Dense | CG | None = None,
    t0: Parameter = 0.0,
) -> optax.GradientTransformationExtraArgs:
    """Return an optax optimiser that takes the step of `SemiImplicit`, starting from rest.

    Each update solves ((ε + γα) I + γβ ∇²f) v⁺ = εv − γ·grads, and returns γv⁺.

    Call `update(grads, state, params, value_fn=f)`, as for `optax.lbfgs`. The Hessian is computed
    from `value_fn`. Further keywords of `update` are passed to `value_fn` if its signature names
    them, or if it takes `**keywords`. If the system has no finite solution, the update is zero.
    `state.status` records the first failure, as a `Status` number.

    Args:
        dynamics, t0: as in `SemiImplicit`.
        step_size: γ, or an optax schedule of it. The time t is the sum of the steps.
        linear_solver: `Dense()`, the default up to n = 1500, or `CG()`.

    >>> optimizer, x = vm.interop.optax_semi_implicit(vm.Newton(), 1.0), jnp.array(3.0)
    >>> updates, _ = optimizer.update(2 * x, optimizer.init(x), x, value_fn=jnp.square)
    >>> float(updates)
    -3.0
    """
    dynamics = one_lane(dynamics)
    step_size = checked_step(step_size)
    refuse_feedback(dynamics, "An optax transformation")
    solver = checked_stateless(linear_solver)
    t0 = checks.scalar("t0", t0)

    @under_numpy_rules
    def update(
        grads: Tree, state: State, params: Tree = None, *, value_fn: Any = None, **extra: Any
    ) -> tuple[Tree, State]:
        if params is None or not callable(value_fn):
            raise TypeError(
                "optax_semi_implicit needs the objective, for its Hessian. Call update(grads, "
                "state, params, value_fn=f)."
            )
        t, gamma = time_and_step(state, step_size, t0)
        moving, fixed = partition(params)
        if not jax.tree.leaves(moving):  # as in a group of `multi_transform` with no member
            return grads, ticked(state, gamma)
        layout = Layout(widened(moving))
        f = traced_value_fn(value_fn, extra, params)
        states = widened(partition((params, state.momentum, grads))[0])
        traced = None if solver is None else solver.traced(Layout(layout.moving, fixed), ())
        c = coefficients_of_step(dynamics, state, t, states[0])
        c = c._replace(force=None if c.force is None else layout.flatten(c.force))
        move, v, code = _semi_implicit_step(f, traced, gamma, c, *states)
        return like(moving, move), ticked(state, gamma, code)._replace(momentum=v)

    return optax.GradientTransformationExtraArgs(_init, update)


@Compiled
def _semi_implicit_step(
    f: TracedObjective, solver: Dense | CG | None, gamma: Scalar, c: Coefficients, *states: Tree
) -> tuple[Tree, Tree, Count]:
    layout = Layout(states[0])
    x, v, grad = map(layout.flatten, states)
    objective = f.oracle((), x)
    # The step follows `grads`, which a chain may have altered. So even a sum of squares gets a
    # solver that takes any right-hand side, and not one that works from the residual.
    if solver is None:
        solver = Dense() if x.size <= MOST_DENSE else CG()
    valid = c.admissible & (gamma > 0)
    oracle = CountingOracle(Context.at(objective, x, solver.bound(())), None, active=valid, guess=v)
    new = oracle.solve_for_velocity(*velocity_equation(oracle, c, gamma, x, v, grad))
    report = oracle.counters.report
    code = first_failure((~valid, Status.BAD_SCHEDULE), (~report.converged, Status.LINEAR_SOLVE))
    return layout.unflatten(gamma * new), layout.unflatten(jnp.where(valid, new, v)), code
