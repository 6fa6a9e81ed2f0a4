"""`Flow`: the method that integrates the ODE itself."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import RESULTS
from jax.tree_util import Partial

from vmdin_jax._driver import Point, saved_indices
from vmdin_jax._equation.dynamics import (
    VMDIN,
    coefficients,
    jumping_terms,
    require_functions_of_time,
)
from vmdin_jax._equation.status import Status, first_failure
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Flag, Parameter, Scalar, Tree, Vector
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.numerics import norm, select
from vmdin_jax._jax.tracing import replace
from vmdin_jax._linear.choice import checked
from vmdin_jax._linear.system import LastSolve, LinearSolver
from vmdin_jax._methods.flow.controller import Controller, JumpAware, within
from vmdin_jax._methods.flow.fields import FieldObjective, PositionVelocityField
from vmdin_jax._methods.flow.rosenbrock import Rosenbrock
from vmdin_jax._methods.task import Method, Run, Task
from vmdin_jax._objectives.oracle import evaluate
from vmdin_jax._objectives.traced_objective import refuse_sampled

# The solver stalls just short of where a schedule turns negative, since it rejects any step that
# reaches there. To name that cause, the schedules are read this share of the run further on.
_LOOK_AHEAD = 1e-4


class Flow(Method):
    """Integrate the differential equation itself, to a tolerance, with an ODE solver.

        ε(t) ẍ + α(t) ẋ + β ∇²f(x) ẋ + ∇f(x) = 0

    Use it to see the continuous trajectory that `SemiImplicit` and `HessianFree` approximate. It
    also handles the optional terms of `VMDIN`. The default solver is a stiff solver of order 5,
    which works for every ε ≥ 0 and β ≥ 0. Where ε = 0, x determines the velocity, and `v0` is
    ignored.

    Args:
        ts: the increasing times at which the solution is saved. The run starts at ts[0].
        rtol, atol: the tolerances on the root-mean-square error of one step. The error in x is at
            most atol + rtol·(the length of the step), and the error in v at most atol + rtol·‖v‖.
            The defaults are rtol = 1e-6 and atol = 1e-12 in float64, and 1e-3 and 1e-7 in float32.
        solver: a diffrax solver to use in place of the default. A solver that has no error estimate
            takes one step from each time in `ts` to the next.
        gtol: stop after the first step that ends with ‖∇f‖ ≤ gtol. The histories hold NaN at later
            times.
        max_steps: the largest number of steps, including rejected steps.
        linear_solver: as in `SemiImplicit`.
        adjoint: the diffrax adjoint with which the run is differentiated. The default works with
            `grad` and `jacfwd`. If there is a `jit` or a `vmap` between `jacfwd` and the call, pass
            `diffrax.ForwardMode()`.

    >>> path = vm.solve(jnp.cosh, 2.0, vm.Newton(), vm.Flow([0.0, 1.0, 2.0]))
    >>> (path.grad_norms * jnp.exp(path.ts)).round(5).tolist()  # ∇f decays as exp(−t/β)
    [3.62686, 3.62686, 3.62686]
    """

    ts: Parameter
    rtol: Parameter | None
    atol: Parameter | None
    gtol: Parameter | None
    linear_solver: LinearSolver | None
    solver: diffrax.AbstractSolver | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    adjoint: diffrax.AbstractAdjoint | None = eqx.field(static=True)
    equivariant: ClassVar[bool] = True
    _not_parameters: ClassVar[tuple[str, ...]] = "ts", "rtol", "atol", "gtol"

    def __init__(
        self,
        ts: Parameter,
        rtol: float | None = None,
        atol: float | None = None,
        solver: diffrax.AbstractSolver | None = None,
        *,
        gtol: float | None = None,
        max_steps: int = 20_000,
        linear_solver: LinearSolver | None = None,
        adjoint: diffrax.AbstractAdjoint | None = None,
    ):
        self.ts = checks.real("ts", ts)
        if np.ndim(self.ts) != 1 or not len(self.ts):
            raise ValueError("ts must be a vector of times, such as np.linspace(0, 20, 201).")
        if not checks.is_traced(self.ts) and np.any(np.diff(np.asarray(self.ts)) <= 0):
            raise ValueError("ts must be strictly increasing: sort it, and drop repeats.")
        if not isinstance(solver, diffrax.AbstractSolver | None):
            raise TypeError(
                f"solver must be a diffrax solver, such as diffrax.Tsit5(), not {solver!r}."
            )
        if not isinstance(adjoint, diffrax.AbstractAdjoint | None):
            raise TypeError(
                "adjoint must be a diffrax adjoint, such as diffrax.ForwardMode(), not "
                f"{adjoint!r}."
            )
        self.rtol = checks.optional("rtol", rtol, "positive")
        self.atol = checks.optional("atol", atol, "non-negative")
        self.gtol = checks.optional("gtol", gtol, "non-negative")
        self.max_steps = checks.count("max_steps", max_steps, 1)
        self.linear_solver = checked(linear_solver)
        self.solver = solver
        self.adjoint = adjoint

    @property
    def intervals(self) -> int:
        return len(self.ts) - 1

    @property
    def calls_lapack(self) -> bool:
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)

    def check(self, f: Callable | None, dynamics: VMDIN | None) -> None:
        super().check(f, dynamics)
        assert dynamics is not None
        refuse_sampled(f, "Flow")
        require_functions_of_time(dynamics, "Flow")

    def traced(self, layout: Layout, args: tuple, forward_mode: bool) -> Method:
        # Each of diffrax's adjoints serves one mode of differentiation.
        default = diffrax.ForwardMode() if forward_mode else diffrax.RecursiveCheckpointAdjoint()
        return replace(super().traced(layout, args, forward_mode), adjoint=self.adjoint or default)

    def run(self, task: Task) -> Run:
        objective = task.objective
        x0 = task.x0
        linear_solver = task.solver
        assert linear_solver is not None

        # The solver's clock starts at 0, where it can resolve an initial layer as short as ε. Its
        # times are subtracted in their own dtype, which may be wider than that of x.
        times = jnp.asarray(self.ts)
        saved_times = times[saved_indices(self.intervals, task.saving.every)]
        t0 = times[0].astype(x0.dtype)
        saved_elapsed = (saved_times - times[0]).astype(x0.dtype)
        span = (times[-1] - times[0]).astype(x0.dtype)
        controller, first_step = self._step_control((times - times[0]).astype(x0.dtype))
        dynamics, controller = _ready_for_jumps(task.dynamics, controller, t0, span)

        memory, factorised = _memory_for_the_run(task, linear_solver, t0)
        field_objective = FieldObjective(objective, solver=linear_solver, memory=memory)
        flat = field_objective.flat(x0)

        def point_at(elapsed: Scalar, y: tuple[Vector, Vector]) -> Point:
            x, v = y
            if self.solver is not None:  # diffrax's own solvers leave v behind wherever ε = 0
                v, _ = flat.velocity(x, v, coefficients(task.dynamics, t0 + elapsed))
            value, grad, _ = evaluate(objective, x, fallback=jnp.zeros_like(x))
            return Point(t0 + elapsed, x, v, value, norm(grad))

        at_start = coefficients(task.dynamics, t0)
        v0, solved = flat.velocity(x0, task.v0, at_start)
        start = point_at(jnp.zeros_like(t0), (x0, v0))
        start_code = first_failure(
            (~at_start.admissible, Status.BAD_SCHEDULE),
            (~jnp.isfinite(start.value + start.grad_norm + norm(x0) + norm(v0)), Status.NON_FINITE),
            (~solved, Status.LINEAR_SOLVE),
        )
        first_saved = jax.tree.map(lambda leaf: leaf[None], task.saving.record(start))
        if not self.intervals:
            return Run(
                end=start,
                ts=t0[None],
                saved=first_saved,
                reached=jnp.ones(1, bool),
                code=start_code,
                stats=_stats(),
            )

        def should_stop(t: Parameter, y: tuple[Vector, Vector], args: None, **_: Any) -> Flag:
            arrived = False if self.gtol is None else norm(objective.grad(y[0])) <= self.gtol
            return (start_code != 0) | arrived

        def record(elapsed: Any, y: tuple[Vector, Vector], args: None) -> Tree:
            return task.saving.record(point_at(elapsed, y))

        # A run may stop between two saved times, so its last state is saved apart from them.
        saves = [diffrax.SubSaveAt(ts=saved_elapsed[1:], fn=record), diffrax.SubSaveAt(t1=True)]
        solution: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(PositionVelocityField(field_objective, dynamics, origin=t0)),
            self.solver or Rosenbrock(),
            t0=jnp.zeros_like(span),
            t1=saved_elapsed[-1],
            dt0=first_step,
            y0=(x0, v0),
            saveat=diffrax.SaveAt(subs=saves, solver_state=self.solver is None),
            stepsize_controller=controller,
            event=diffrax.Event(should_stop),
            max_steps=self.max_steps,
            adjoint=self.adjoint,  # type: ignore[arg-type]
            throw=False,
        )
        reached_times, (last_elapsed,) = solution.ts  # diffrax puts inf for a time not reached
        later_saved, (last_x, last_v) = solution.ys
        result = solution.result
        finished = (result == RESULTS.successful) | (result == RESULTS.event_occurred)
        end = point_at(last_elapsed, (last_x[0], last_v[0]))

        ahead = coefficients(task.dynamics, t0 + last_elapsed + _LOOK_AHEAD * saved_elapsed[-1])
        code = first_failure(
            (start_code != 0, start_code),
            (~finished & ~ahead.admissible, Status.BAD_SCHEDULE),
            (result == RESULTS.max_steps_reached, Status.MAX_STEPS),
            (~jnp.isfinite(end.value + end.grad_norm), Status.NON_FINITE),
            (~finished, Status.STALLED),
        )

        accepted = solution.stats["num_accepted_steps"]
        tried = solution.stats["num_steps"]
        linear_work = {}
        if solution.solver_state is not None:  # only `Rosenbrock` counts its linear algebra
            factorises_each_step = linear_solver.storage(x0.size).per_lane > 0
            in_steps = factorises_each_step * tried + solution.solver_state.fallbacks
            linear_work["factorizations"] = in_steps + factorised
            linear_work["cg_iterations"] = solution.solver_state.iterations
        return Run(
            end=select(start_code == 0, end, start),
            ts=saved_times.astype(x0.dtype),
            saved=jax.tree.map(lambda *parts: jnp.concatenate(parts), first_saved, later_saved),
            reached=jnp.append(True, jnp.isfinite(reached_times)),
            code=code,
            stats=_stats(steps=accepted, rejected_steps=tried - accepted, **linear_work),
        )

    def _step_control(self, elapsed: Vector) -> tuple[Any, Scalar | None]:
        """Return the controller, and the length of the first step if that needs one."""
        if not isinstance(self.solver, diffrax.AbstractAdaptiveSolver | None):
            return diffrax.StepTo(elapsed), None

        def tolerance(given: Parameter | None, in_float64: float, in_float32: float) -> Scalar:
            default = in_float64 if elapsed.dtype == jnp.float64 else in_float32
            chosen = default if given is None else given
            return jax.lax.stop_gradient(jnp.asarray(chosen, elapsed.dtype))

        rtol = tolerance(self.rtol, in_float64=1e-6, in_float32=1e-3)
        atol = tolerance(self.atol, in_float64=1e-12, in_float32=1e-7)
        # The first step may leap an initial layer, so no saved time may fall inside it.
        first_step = jax.lax.stop_gradient(jnp.minimum(elapsed[1], elapsed[-1] / 1000))
        # With atol = 0, a state at rest would have a relative error of 0/0.
        return Controller(rtol, atol + jnp.finfo(elapsed.dtype).tiny), first_step


def _ready_for_jumps(
    dynamics: VMDIN, controller: Any, t0: Scalar, span: Scalar
) -> tuple[VMDIN, Any]:
    """Return the dynamics and the controller to integrate with, if some terms may jump."""
    terms = jumping_terms(dynamics)
    if not terms:
        return dynamics, controller
    clipped = {name: Partial(within, term, t0, span) for name, term in terms.items()}
    dynamics = replace(dynamics, **clipped)
    if isinstance(controller, Controller):  # fixed steps cannot be cut short
        controller = JumpAware(
            controller.rtol, controller.atol, dynamics=dynamics, origin=t0, span=span
        )
    return dynamics, controller


def _memory_for_the_run(task: Task, solver: LinearSolver, t0: Scalar) -> tuple[Tree, Flag]:
    """Return the linear solver's memory at x0, and whether it took a factorisation.

    A vector field has no state, so this memory serves the whole run.
    """
    nothing_solved = LastSolve(task.v0, iterations=jnp.int32(0), fell_back=jnp.array(False))
    inputs = solver.init(task.objective, task.x0), task.objective, task.x0, nothing_solved
    return solver.update(*jax.lax.stop_gradient(inputs), progress=jnp.zeros_like(t0))


def _stats(**counts: Tree) -> dict[str, Any]:
    """Return the `stats` of a run, with 0 for any count that is not given."""
    names = "steps", "rejected_steps", "cg_iterations", "factorizations"
    return {name: jnp.int32(counts.get(name, 0)) for name in names}
