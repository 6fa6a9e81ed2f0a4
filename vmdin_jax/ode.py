"""The dynamics as diffrax terms, for use with `diffrax.diffeqsolve` and any solver.

To integrate the dynamics without setting up diffrax yourself, use `vm.Flow` instead.

Each function returns a pair `(term, y0)` of the term and the initial state. The state is made of
pytrees like x0, with only the leaves that are optimised. f, its `args` and the schedules are
captured in the term when you call the function, so `diffeqsolve` needs no `args`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp

from vmdin_jax._equation.dynamics import (
    VMDIN,
    LevenbergMarquardt,
    Newton,
    checked_dynamics,
    coefficients,
    one_lane,
    require_functions_of_time,
    traced_dynamics,
    with_vectors_found,
)
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Parameter, Tree, Vector
from vmdin_jax._jax.compiling import split
from vmdin_jax._jax.layout import Layout, float_paths, split_start, with_floats_at
from vmdin_jax._methods.flow.fields import (
    FieldObjective,
    HessianFreeField,
    LevenbergMarquardtField,
    PositionVelocityField,
)
from vmdin_jax._methods.flow.rosenbrock import Rosenbrock
from vmdin_jax._objectives.diagnosis import Inputs
from vmdin_jax._objectives.precision import check_precision
from vmdin_jax._objectives.start import split_start_of
from vmdin_jax._objectives.traced_objective import refuse_sampled, trace_objective, usable_args

__all__ = ["Rosenbrock", "hessian_free", "levenberg_marquardt", "newton", "position_velocity"]

_InitialValueProblem = tuple[diffrax.ODETerm, Tree]


def position_velocity(
    f: Callable,
    x0: Tree,
    dynamics: VMDIN,
    *,
    args: tuple = (),
    v0: Tree = None,
    t0: Parameter = 0.0,
) -> _InitialValueProblem:
    """Return the term and the initial state of the dynamics, as a first-order system in (x, v).

        ẋ = v,      ε v̇ = −α v − β ∇²f(x) v − ∇f(x)

    The optional terms of `VMDIN` are added to ∇f. Where ε = 0, ẋ is the Levenberg–Marquardt
    velocity, and only the solver `Rosenbrock` keeps v equal to ẋ.

    >>> import diffrax
    >>> term, y0 = vm.ode.position_velocity(lambda x: x**2 / 2, 1.0, vm.VMDIN(1, 0, beta=0))
    >>> x, v = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, np.pi, 0.01, y0).ys
    >>> round(float(x[0]), 5)  # cos(t)
    -1.0
    """
    objective, layout, x, v = _start(f, x0, args, v0)
    dynamics = _traced(dynamics, layout)
    at_start = coefficients(dynamics, jnp.asarray(t0, x.dtype))
    # Without mass, the velocity follows from x0. A mass known to be positive spares that solve.
    if checks.is_traced(at_start) or at_start.eps == 0:
        v, _ = objective.flat(layout.unflatten(x)).velocity(x, v, at_start)
    term = diffrax.ODETerm(PositionVelocityField(objective, dynamics))
    return term, (layout.unflatten(x), layout.unflatten(v))


def hessian_free(
    f: Callable,
    x0: Tree,
    dynamics: VMDIN,
    *,
    args: tuple = (),
    v0: Tree = None,
    t0: Parameter = 0.0,
) -> _InitialValueProblem:
    """Return the term and the initial state (x, y) of the paper's system (gVM-DIN-AVD).

    This form of the dynamics needs gradients only, and no Hessian:

        ε ẋ + β∇f(x) + ν x + y = 0,      ẏ + ν′x + (ν x + y)/β = 0,      ν = α − ε′ − ε/β.

    With the optional terms of `VMDIN`, 1/β is replaced by (scale − β′)/β, and tikhonov·x − force is
    added to ẏ. The system needs ε > 0 and a continuous β > 0. It divides a small difference by ε,
    so it loses accuracy as ε → 0.

    >>> import diffrax
    >>> term, y0 = vm.ode.hessian_free(lambda x: x**2 / 2, 1.0, vm.VMDIN(1, 1))
    >>> x, y = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.01, y0).ys
    >>> round(float(x[0]), 5)  # (1 + t) exp(−t)
    0.73576
    """
    objective, layout, x, v = _start(f, x0, args, v0)
    t = jnp.asarray(t0, x.dtype)
    dynamics = _traced(dynamics, layout)
    c = coefficients(dynamics, t)
    checks.real("eps(t0), for the Hessian-free system,", c.eps, "positive")
    checks.real("beta, for the Hessian-free system,", c.beta, "positive")

    field = HessianFreeField(objective, dynamics)
    grad = objective.flat(layout.unflatten(x), second_order=False).objective.grad(x)
    y = -c.eps * v - c.beta * grad - field.nu(t) * x  # by the first equation, with ẋ = v
    return diffrax.ODETerm(field), (layout.unflatten(x), layout.unflatten(y))


def levenberg_marquardt(
    f: Callable, x0: Tree, alpha: Any, beta: Parameter = 1.0, *, args: tuple = ()
) -> _InitialValueProblem:
    """Return the term and x0 of the dynamics without mass. A failed solve makes ẋ NaN.

        ẋ = −(α(t) I + β ∇²f(x))⁻¹ ∇f(x)

    >>> term, x0 = vm.ode.levenberg_marquardt(lambda x: x**2 / 2, 1.0, alpha=3.0)
    >>> float(term.vf(0.0, x0, None))
    -0.25
    """
    return _first_order(f, x0, LevenbergMarquardt(alpha, beta), args)


def newton(
    f: Callable, x0: Tree, beta: Parameter = 1.0, *, args: tuple = ()
) -> _InitialValueProblem:
    """Return the term and x0 of the dynamics without mass or viscous damping.

        ẋ = −(β ∇²f(x))⁻¹ ∇f(x)

    A failed solve makes ẋ NaN.

    >>> term, x0 = vm.ode.newton(lambda x: x**4, 3.0)
    >>> float(term.vf(0.0, x0, None))
    -1.0
    """
    return _first_order(f, x0, Newton(beta), args)


def _first_order(f: Callable, x0: Tree, dynamics: VMDIN, args: tuple) -> _InitialValueProblem:
    objective, layout, x, _ = _start(f, x0, args, v0=None)
    field = LevenbergMarquardtField(objective, _traced(dynamics, layout))
    return diffrax.ODETerm(field), layout.unflatten(x)


def _traced(dynamics: VMDIN, layout: Layout) -> VMDIN:
    """Check that the dynamics are one lane of functions of time, and return them as programs."""
    dynamics = with_vectors_found(checked_dynamics(dynamics), layout, has_lanes=False)
    dynamics = require_functions_of_time(one_lane(dynamics), "An ODE")
    return _as_arrays(traced_dynamics(dynamics, layout))


class _Start(NamedTuple):
    """The traced objective, and the first position and velocity as flat vectors."""

    objective: FieldObjective
    layout: Layout
    x: Vector
    v: Vector


def _start(f: Callable, x0: Tree, args: tuple, v0: Tree) -> _Start:
    checks.objective(f, args)
    refuse_sampled(f, "An ODE")
    moving, fixed = split_start_of(f, x0, args)
    layout = Layout(moving, fixed)
    x = layout.flatten(moving)
    if v0 is None:
        v = jnp.zeros_like(x)
    else:
        moving_v0, _ = split_start(with_floats_at(v0, float_paths(moving)), "v0")
        v = layout.flatten(moving_v0, "v0")

    args = usable_args(f, args, layout)
    data, _ = split(args)  # all else in `args` becomes part of the program
    traced = trace_objective(f, args, layout)
    check_precision(Inputs(f, args, moving, fixed, traced))
    objective = FieldObjective(traced, data)
    return _Start(_as_arrays(objective), layout, x, v)


def _as_arrays(tree: Tree) -> Tree:
    """Return the tree with arrays for its Python floats, for each of which diffrax recompiles."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float) else leaf, tree)


def __dir__() -> list[str]:
    return __all__
