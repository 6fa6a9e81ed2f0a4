"""A stiff solver whose stages are n×n shifted solves.

With the momentum p = εv, the dynamics is a differential-algebraic system whose mass matrix
diag(I, I, 0) is constant, and in which nothing is divided by ε:

    ẋ = v,      ṗ = (ε′ − α) v − β ∇²f(x) v − ∇f(x),      0 = p − ε v.

Eliminating two of the three unknowns of a stage leaves, with τ = h·GAMMA and s = ε/τ + α − ε′,

    (s I + (β + τ) ∇²f̃) X = τ (r_p + r_c/τ + (s I + β∇²f) r_x),    V = X/τ − r_x,    P = εV − r_c,

where r_x, r_p and r_c are the three right-hand sides. The function
f̃ = f + τβ/(β + τ) ⟨∇f, v⟩ brings in the third derivative that the exact Jacobian holds. With the
further terms of the equation, β + τ becomes β + τ·scale, and the matrix gains τ·tikhonov·I.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vmdin_jax._equation.dynamics import VMDIN, Coefficients, coefficients, may_jump, slope, slopes
from vmdin_jax._equation.jumps import unexplained
from vmdin_jax._jax.annotations import Count, Flag, Parameter, Scalar, Tree, Vector
from vmdin_jax._jax.compiling import Compiled
from vmdin_jax._jax.hardware import require
from vmdin_jax._jax.lanes import in_turn_on_cpu
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.numerics import select
from vmdin_jax._jax.precise_product import matmul
from vmdin_jax._linear.system import Report, Solve, System, invert
from vmdin_jax._methods.flow import tableau
from vmdin_jax._methods.flow.fields import FlatObjective, PositionVelocityField
from vmdin_jax._objectives.oracle import Autodiff, Oracle, PlusDerivative, evaluate

Stages = Float[Array, "8 3 n"]
"""The increments (X, V, P) of all stages."""

_V = 1  # the place of V among them


class SolverState(NamedTuple):
    """What a step hands on to the next."""

    defect: Vector  # p − εv. It is tiny, but resetting it to 0 at each step would cost an order
    iterations: Count  # of the linear solver, in the whole run
    fallbacks: Count  # dense solves that it resorted to


class _Interpolant(diffrax.AbstractLocalInterpolation):
    """The solution within a step, as a quartic in the share u of the step that has passed."""

    t0: Parameter  # type: ignore[misc]
    t1: Parameter  # type: ignore[misc]
    y0: Tree
    k: Tree  # y1 − y0, and the three combinations of the stages by `tableau.DENSE`

    def evaluate(self, t0: Parameter, t1: Parameter = None, left: bool = True) -> Tree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        u = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)

        def polynomial(y: Array, k: Array) -> Array:
            return (y + u * (k[0] + (1 - u) * (k[1] + u * (k[2] + u * k[3])))).astype(y.dtype)

        return jax.tree.map(polynomial, self.y0, self.k)


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """The stiff solver that `Flow` uses, as a diffrax solver for the term of `position_velocity`.

    It is Rodas5P, a linearly implicit method of order 5. A step factorises one n×n shifted Hessian
    and solves eight systems with it; for large n it uses CG instead. The method is L-stable, and
    keeps its accuracy for any ε ≥ 0. It takes third derivatives of f and the second derivative of ε
    by automatic differentiation. If a schedule jumps, pass the times of the jumps to the step size
    controller as `jump_ts`.

    >>> import diffrax
    >>> term, y0 = vm.ode.position_velocity(lambda x: x**2, 1.0, vm.VMDIN(1e-12, 0.0))
    >>> x, v = diffrax.diffeqsolve(term, vm.ode.Rosenbrock(), 0.0, 1.0, 0.1, y0).ys
    >>> round(float(x[0]), 5), round(float(v[0]), 5)
    (0.36788, -0.36788)
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable] = _Interpolant

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Parameter, t1: Parameter, y0: Tree, args: Any) -> SolverState:
        # A state that is no pair belongs to another term, which `step` refuses with a message.
        x = Layout(y0[0]).flatten(y0[0]) if isinstance(y0, tuple) else jnp.zeros(0)
        return SolverState(jnp.zeros_like(x), iterations=jnp.int32(0), fallbacks=jnp.int32(0))

    def func(self, terms: Any, t0: Parameter, y0: Tree, args: Any) -> Tree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Parameter,
        t1: Parameter,
        y0: Tree,
        args: Any,
        solver_state: SolverState,
        made_jump: Any,
    ) -> tuple:
        # `diffeqsolve` wraps the term, and to go back in time it reverses the clock.
        field = getattr(getattr(terms, "term", terms), "vector_field", None)
        direction = getattr(terms, "direction", 1)
        if not isinstance(field, PositionVelocityField):
            raise TypeError(
                "Rosenbrock can only integrate the term that vm.ode.position_velocity returns. "
                "For another term, use a solver from diffrax."
            )
        flat = field.objective.flat(y0[0])
        x, v = map(flat.layout.flatten, y0)
        t = field.time(direction * t0, flat)
        h = jnp.asarray(direction * (t1 - t0), x.dtype)

        # The stages divide by h. For h = 0 they are taken with any other length, and discarded.
        taken = _stages(field, t, jnp.where(h == 0, 1, h), y0, solver_state)
        stages, succeeded, state = select(h == 0, (0, True, solver_state), taken)

        error = stages[-1]
        if may_jump(field.dynamics.eps):
            # Across a jump of ε the stages keep εv continuous, where v should be, and see no error.
            # The change of v that this makes is counted as one, so that the step is rejected.
            jump, before, after = unexplained(field.dynamics.eps, t, t + h)
            relative_jump = jump / jnp.maximum(before + after, jnp.finfo(x.dtype).tiny)
            error = error.at[_V].add(jax.lax.stop_gradient(relative_jump * v))

        def as_state(increments: Array) -> tuple[Tree, Tree]:
            """Return X and V as pytrees like y0. P is no part of the state."""
            unflatten = flat.layout.unflatten
            return unflatten(increments[..., 0, :]), unflatten(increments[..., _V, :])

        k = _combine(np.vstack([tableau.WEIGHTS, tableau.DENSE]), stages)
        y1 = jax.tree.map(jnp.add, tuple(y0), as_state(k[0]))
        y_error = as_state(jnp.where(succeeded, error, jnp.inf))  # inf asks for a shorter step
        results = diffrax.RESULTS
        result = results.where(succeeded, results.successful, results.nonfinite)
        return y1, y_error, {"y0": y0, "k": as_state(k)}, state, result


def _combine(weights: Array | np.ndarray, stages: Stages) -> Array:
    """Return the weighted sum of the stages, for each row of weights."""
    return jnp.tensordot(weights.astype(stages.dtype), stages, 1)


class _StageInputs(NamedTuple):
    """What stage i takes from the tableau and from the schedules."""

    number: Count  # i
    weights: Array | np.ndarray  # row i of A, and of C
    time_weight: Parameter  # Dᵢ
    coefficients: Coefficients  # at the time of the stage
    damping: Scalar  # α − ε′, at that time


@Compiled  # diffrax traces a step four times, and so finds this one cached
def _stages(
    field: PositionVelocityField, t: Scalar, h: Scalar, y: Tree, state: SolverState
) -> tuple[Stages, Flag, SolverState]:
    """Return the stages of one step, whether all went well, and what the next step needs."""
    dynamics = field.dynamics
    flat = field.objective.flat(y[0])
    f = flat.objective
    x, v = map(flat.layout.flatten, y)

    def schedules_at(t: Scalar) -> tuple[Coefficients, Scalar, Flag]:
        c = coefficients(dynamics, t)
        # The centre of the Tikhonov term is constant, so `vmap` need not copy it for each stage.
        return c._replace(centre=None), c.alpha - slope(dynamics.eps, t), c.admissible

    now, damping, _ = schedules_at(t)
    rates = slopes(dynamics, t)
    stage_times = t + h * tableau.NODES.astype(t.dtype)
    at_stages, stage_dampings, admissible = jax.vmap(schedules_at)(stage_times)

    tau = h * tableau.GAMMA
    shift = now.eps / tau + damping  # s, in the formulas above
    grad, hessian = f.linearize(x)
    solve = _stage_solve(flat, x, v, shift, now, tau)
    trend = _force_by_time(dynamics, t, rates, x, v, grad, hessian)

    def defect(mass: Scalar, dv: Vector, dp: Vector) -> Vector:
        """Return (p + dp) − mass·(v + dv), where p = εv + state.defect."""
        return state.defect + (now.eps - mass) * v + dp - mass * dv

    def stage(stages: Stages, inputs: _StageInputs) -> tuple[Stages, tuple[Flag, Report]]:
        c = inputs.coefficients
        # The earlier stages give the point of this one, by A, and its corrections, by C.
        (dx, dv, dp), (x_correction, _, p_correction) = _combine(inputs.weights, stages)
        _, pull, finite = evaluate(_potential(f, c, v + dv), x + dx, fallback=x)
        forcing = c._replace(centre=rates.centre).push(x + dx)
        if forcing is not None:
            pull -= forcing

        r_x = v + dv + x_correction / h
        force = -inputs.damping * (v + dv) - jnp.where(finite, pull, 0)
        r_p = force + p_correction / h + h * inputs.time_weight * trend
        r_c = defect(c.eps, dv, dp) - h * inputs.time_weight * rates.eps * v

        step_x, report = solve(tau * (r_p + shift * r_x + now.beta * hessian(r_x)) + r_c, None)
        step_v = step_x / tau - r_x
        step_p = now.eps * step_v - r_c
        increments = jnp.stack([step_x, step_v, step_p])
        return stages.at[inputs.number].set(increments), (finite, report)

    all_inputs = _StageInputs(
        number=jnp.arange(tableau.STAGES),
        weights=np.stack([tableau.A, tableau.C], axis=1).astype(t.dtype),
        time_weight=tableau.D.astype(t.dtype),
        coefficients=at_stages,
        damping=stage_dampings,
    )
    no_stages = jnp.zeros((tableau.STAGES, 3, x.size), x.dtype)
    stages, outcomes = jax.lax.scan(stage, no_stages, all_inputs)
    finite, reports = outcomes

    _, dv, dp = _combine(np.asarray(tableau.WEIGHTS), stages)
    next_state = SolverState(
        defect=defect(at_stages.eps[-1], dv, dp),  # the last stage is at the end of the step
        iterations=state.iterations + reports.iterations.sum(dtype=jnp.int32),
        fallbacks=state.fallbacks + reports.fallbacks.sum(dtype=jnp.int32),
    )
    return stages, jnp.all(admissible & finite & reports.converged), next_state


def _stage_solve(
    flat: FlatObjective, x: Vector, v: Vector, shift: Scalar, c: Coefficients, tau: Scalar
) -> Solve:
    """Factorise the matrix that all stages of a step share, and return the solve with it."""
    f = flat.objective
    if c.tikhonov is not None:
        shift = shift + tau * c.tikhonov
    if f.structure.rows:
        return _gauss_newton_solve(f, x, v, shift, c, tau)
    scale = c.beta + c.scaled(tau)
    f_tilde = f.plus_derivative_along(tau * c.beta / jnp.where(scale == 0, 1, scale) * v)
    return invert(flat.solver, System(f_tilde, x, shift, scale), flat.memory)


def _force_by_time(
    dynamics: VMDIN,
    t: Scalar,
    rates: Coefficients,
    x: Vector,
    v: Vector,
    grad: Vector,
    hessian: Callable[[Vector], Vector],
) -> Vector:
    """Return the derivative of ṗ by time at a fixed state, given the `rates` of the schedules."""
    trend = (slope(dynamics.eps, t, order=2) - rates.alpha) * v
    # A term that is a number has no rate, and is spared its product.
    if callable(dynamics.beta):
        trend -= rates.beta * hessian(v)
    if callable(dynamics.scale):
        trend -= rates.scale * grad
    forcing_rate = rates.push(x)
    if forcing_rate is not None:
        trend += forcing_rate
    return trend


def _potential(f: Oracle, c: Coefficients, v: Vector) -> Oracle:
    """Return a function whose gradient is scale·∇f + β∇²f v."""
    if c.scale is None:
        return f.plus_derivative_along(c.beta * v)
    return PlusDerivative(f, c.beta * v, c.scale)


def _gauss_newton_solve(
    f: Oracle, x: Vector, v: Vector, shift: Scalar, c: Coefficients, tau: Scalar
) -> Solve:
    """Return the solve of the stages for a sum of squares, where JᵀJ takes the place of ∇²f.

    The force is then no gradient. Its Jacobian, which the method needs exactly to keep its order,
    is not symmetric, so none of the linear solvers serves.
    """
    require(3 * x.size**2 * x.itemsize, "The Jacobian of the flow", "Pass another solver= to Flow.")
    has_forward_mode = f.autodiff is not Autodiff.REVERSE_OVER_REVERSE
    differentiate = jax.jacfwd if has_forward_mode else jax.jacrev
    matrix = shift * jnp.eye(x.size, dtype=x.dtype) + c.beta * f.hessian(x)
    matrix += tau * differentiate(_potential(f, c, v).grad)(x)
    inverse = in_turn_on_cpu(jnp.linalg.inv)(jax.lax.stop_gradient(matrix))
    regular = jnp.all(jnp.isfinite(inverse))
    inverse = jnp.where(regular, inverse, 0)  # a NaN would reach the derivatives of other lanes

    def solve(b: Vector, guess: Vector | None) -> tuple[Vector, Report]:
        d = jax.lax.custom_linear_solve(
            lambda d: matmul(matrix, d),
            b,
            solve=lambda _, b: matmul(inverse, b),
            transpose_solve=lambda _, b: matmul(b, inverse),
        )
        return d, Report.of(regular)

    return solve
