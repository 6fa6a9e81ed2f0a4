"""One trial step of the minimiser: propose, try, adapt, and decide whether to stop."""

import jax
import jax.numpy as jnp

from vmdin_jax._methods.trust_region.acceptance import Finding, judge
from vmdin_jax._methods.trust_region.dense_model import DenseModel
from vmdin_jax._methods.trust_region.iterate import (
    Model,
    Origin,
    Point,
    Setup,
    State,
    free_variables,
)
from vmdin_jax._methods.trust_region.krylov_model import KrylovModel
from vmdin_jax._methods.trust_region.subproblem import Step, Subproblem
from vmdin_jax._model.status import Status, first_failure
from vmdin_jax._runtime.annotations import Scalar, Vector
from vmdin_jax._runtime.lanes import any_lane
from vmdin_jax._runtime.numerics import magnitude, norm, select


def start(setup: Setup, x: Vector) -> State:
    value, grad = setup.objective.value_and_grad(x)
    pressing = free_variables(setup.box, x, grad) * grad
    at = Point(x, value, grad, norm(pressing), jnp.max(jnp.abs(pressing)), jnp.max(jnp.abs(x)))
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(x) & jnp.isfinite(grad))
    # A dense search first looks at the curvature, in case this is a saddle.
    arrived = setup.is_met_at(at) & ((not setup.dense) | (setup.max_steps == 0))
    code = first_failure(
        (~finite, Status.NON_FINITE), (~arrived & (setup.max_steps == 0), Status.MAX_STEPS)
    )
    zero, none, no = jnp.zeros_like(value), jnp.int32(0), jnp.array(False)
    model = (DenseModel if setup.dense else KrylovModel).blank(x, magnitude(pressing))
    trial = Step(jnp.zeros_like(x), zero, zero, zero, zero, no, no, none)
    return State(
        at, model, trial, ~no, zero, jnp.abs(x), zero + jnp.inf, zero + 0.3, none - 1, none, none,
        none, code, arrived | (code != 0), Origin(value, at.steepest, at.largest),
    )  # fmt: skip


def step(setup: Setup, s: State) -> State:
    trial, model, eps = _propose(setup, s)
    x = s.at.x + trial.d
    x = x if setup.box is None else jnp.clip(x, *setup.box)
    value, grad = setup.objective.value_and_grad(x)
    return _next_state(setup, s, trial, model, eps, judge(setup, s, trial, x, value, grad))


def _next_state(
    setup: Setup, s: State, trial: Step, model: Model, eps: Scalar, finding: Finding
) -> State:
    info = jnp.finfo(s.at.x.dtype)
    tiny = info.eps
    new, ratio, retreat, shrink, whole, quiet, still = finding
    rested = setup.is_met_at(s.at) & ~trial.concave  # there was no need for this step
    accept = (ratio > 1e-4) & ~rested

    # Once Newton's step is quiet, progress shows in the gradient alone.
    newton = whole & (eps == 0)
    stuck = still & (newton | ~accept)
    settled = (newton & (quiet | stuck)) | ((s.strikes >= 0) & ~(accept & ~quiet))
    progress = accept & (~quiet | (shrink < 0.9))
    strikes = jnp.where(settled, jnp.where(progress, 0, jnp.maximum(s.strikes, 0) + 1), -1)

    at = select(accept, new, s.at)
    # A whole step saw no negative curvature. A matrix-free search probes for it at the end.
    arrived = rested | (accept & setup.is_met_at(new) & (whole | (not setup.dense)))
    radius = _next_radius(trial, ratio, retreat)
    exhausted = stuck | (strikes >= 3) | ~(radius > info.tiny / tiny)
    code = first_failure(
        (arrived, Status.OK),
        (exhausted & ~settled, Status.STALLED),
        (exhausted, setup.at_the_limit),
        (at.largest > info.max**0.5, Status.UNBOUNDED),
        (s.steps + 1 >= setup.max_steps, Status.MAX_STEPS),
    )
    # Eisenstat and Walker's rule: solve more exactly as the gradient falls faster.
    needed = 0 if setup.gtol is None else setup.gtol / new.steepest / 2
    forcing = jnp.clip(jnp.maximum(shrink * jnp.sqrt(shrink), needed), tiny**0.5, 0.3)
    forcing = jnp.where(accept, forcing, s.forcing)
    return State(
        at, model, trial, accept, eps, jnp.maximum(s.extent, jnp.abs(at.x)), radius,
        forcing, strikes, s.steps + 1, s.rejections + ~accept,
        s.products + trial.products, code, arrived | exhausted | (code != 0), s.first,
    )  # fmt: skip


def _propose(setup: Setup, s: State) -> tuple[Step, Model, Scalar]:
    """A new step and its ε; or after a rejection the same step cut shorter, which costs nothing."""
    last, eps = s.trial, jnp.where(s.accepted, setup.mass * s.trial.alpha, 0)
    fresh = s.accepted | (s.eps > 0)  # a step with momentum may point uphill, however short it is
    free = free_variables(setup.box, s.at.x, s.at.grad)
    grad, steepest = free * s.at.grad, jnp.maximum(s.at.steepest, jnp.finfo(free.dtype).tiny)
    problem = Subproblem(
        setup.objective, s.at.x, grad, steepest, s.first.steepest, free, last.d, eps, s.radius,
        s.forcing, setup.preconditioner, fresh,
    )  # fmt: skip
    new, model = jax.lax.cond(
        any_lane(fresh), lambda: s.model.solve(problem), lambda: (last, s.model)
    )
    return select(fresh, new, _shortened(last, s.radius)), model, eps


def _shortened(last: Step, radius: Scalar) -> Step:
    share = radius / last.length
    return last._replace(
        d=share * last.d, length=radius, radius=radius, bend=share**2 * last.bend,
        interior=jnp.array(False), products=jnp.int32(0),
    )  # fmt: skip


def _next_radius(trial: Step, ratio: Scalar, retreat: Scalar) -> Scalar:
    growth = jnp.where(jnp.abs(ratio - 1) < 0.01, 8, jnp.where(ratio > 0.75, 2, 1))
    share = jnp.where(ratio > 1e-4, 0.5, jnp.fmin(jnp.fmax(retreat, 0.1), 0.5))
    longer = jnp.maximum(trial.radius, growth * trial.length)
    return jnp.where(ratio > 0.25, longer, share * trial.length)
