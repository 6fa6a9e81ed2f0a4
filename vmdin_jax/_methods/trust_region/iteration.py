"""One trial step: solve the subproblem, assess the step, and decide whether to stop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vmdin_jax._methods.trust_region.acceptance import assess
from vmdin_jax._methods.trust_region.dense_model import DenseModel
from vmdin_jax._methods.trust_region.stopping import Progress, escapes, is_stationary
from vmdin_jax._methods.trust_region.subproblem import Box, Model, Point, Setup, Step, Subproblem
from vmdin_jax._methods.trust_region.switching_model import SwitchingModel
from vmdin_jax._methods.trust_region.units import Start
from vmdin_jax._model.status import Status, first_failure
from vmdin_jax._runtime.annotations import Count, Flag, Scalar, Vector
from vmdin_jax._runtime.lanes import any_lane
from vmdin_jax._runtime.numerics import select

_FIRST_RADIUS = 0.5  # of the size of x, so that the first step changes no sign unless n is large
_QUADRATIC_RADIUS = 1e3  # unless the model is exact
_MAX_FORCING = 0.3  # the largest relative residual at which CG may stop


class Search(NamedTuple):
    problem: Subproblem  # for the next step
    model: Model
    progress: Progress
    accepted: Flag  # whether the last step was
    steps: Count
    rejections: Count
    gradients: Count
    products: Count
    code: Count
    done: Flag

    @property
    def at(self) -> Point:
        return self.problem.at

    @property
    def counts(self) -> dict[str, Count]:
        return {
            "steps": self.steps,
            "rejected_steps": self.rejections,
            "gradients": self.gradients,
            "hessian_products": self.products,
        }


def start(setup: Setup, first: Start) -> Search:
    x, value, grad, sizes, evaluations = first
    at = setup.point(x, value, grad)
    code = first_failure(
        (~(at.finite & jnp.all(jnp.isfinite(x))), Status.NON_FINITE),
        ((setup.max_steps == 0) & ~setup.meets_tolerance(at), Status.MAX_STEPS),
    )
    zero, none = jnp.zeros_like(at.value), jnp.int32(0)
    problem = Subproblem(
        at=at,
        initial=at,
        x_max=sizes,
        first_size=jnp.max(sizes),
        previous=Step.zero(x),
        moved=~setup.meets_tolerance(at) | (setup.model is DenseModel),  # CG would waste products
        eps=None if setup.mass is None else zero,
        radius=zero + _first_radius(setup),
        forcing=zero + _MAX_FORCING,
    )
    model, done = setup.model.init(setup, at), (code != 0) | (setup.max_steps == 0)
    counts = none, none, evaluations + 1, none
    return Search(problem, model, Progress.init(at), jnp.array(False), *counts, code, done)


def advance(setup: Setup, s: Search) -> Search:
    p = s.problem
    step, model = s.model.solve(setup, p)
    trial = assess(p, step, setup.evaluate(_destination(p.at.x, step.d, setup.box)), model.diagonal)
    # A point that meets the tolerance is left only along negative curvature.
    stay = setup.meets_tolerance(p.at) & ~step.indefinite
    accepted = trial.accepted & ~stay
    at = select(accepted, trial.end, p.at)

    progress, exhausted = s.progress.update(p, step, trial)
    converged = setup.meets_tolerance(at) & (stay | exhausted | step.interior | setup.matrix_free)
    last = s.steps + 1 >= setup.max_steps
    done = converged | exhausted | last
    if setup.gtol is None:  # a gradient of 0 may have underflowed
        converged, exhausted = jnp.array(False), exhausted | converged
    exhausted &= ~converged

    def final_status() -> tuple[Count, Count, Count]:
        decrement, saddle, products = model.optimality(setup.objective, at)
        escaped, gradients = escapes(setup, at, p, progress, trial.noise, exhausted)
        code = first_failure(
            (~(converged | exhausted), Status.MAX_STEPS),
            (escaped, Status.UNBOUNDED),
            (exhausted & ~is_stationary(setup, at, p.initial, decrement, trial), Status.STALLED),
            (saddle, Status.SADDLE),
            (exhausted & (setup.gtol is not None), Status.PRECISION_LIMIT),
        )
        return done * code, gradients, done * products

    code, gradients, products = jax.lax.cond(
        any_lane(done), final_status, lambda: (s.code, jnp.int32(0), jnp.int32(0))
    )
    restart = jnp.array(False)
    if isinstance(model, SwitchingModel):
        restart = ~last & model.should_switch(setup.objective, step, done, code)
        model = model._replace(switched=model.switched | restart)
    problem = p._replace(
        at=at,
        x_max=jnp.maximum(p.x_max, jnp.abs(at.x)),
        previous=step,
        moved=accepted | restart,
        eps=None if setup.mass is None else jnp.where(accepted, setup.mass * step.alpha, 0),
        radius=jnp.where(restart, _first_radius(setup), trial.radius),
        forcing=jnp.where(accepted, _forcing(p.at, at, setup.gtol), p.forcing),
    )
    return Search(
        problem=problem,
        model=model,
        progress=progress._replace(failures=jnp.where(restart, 0, progress.failures)),
        accepted=accepted,
        steps=s.steps + 1,
        rejections=s.rejections + ~accepted,
        gradients=s.gradients + 1 + gradients,
        products=s.products + step.products + products,
        code=jnp.where(restart, 0, code),
        done=done & ~restart,
    )


def _first_radius(setup: Setup) -> float:
    return _QUADRATIC_RADIUS if setup.objective.structure.degree <= 2 else _FIRST_RADIUS


def _destination(x: Vector, d: Vector, box: Box) -> Vector:
    """x + d. A step to a bound ends exactly on it, whatever the rounding."""
    if box is None:
        return x + d
    (lower, upper), slack = box, 4 * jnp.finfo(x.dtype).eps * jnp.abs(d)
    return jnp.where(
        x + d - lower <= slack, lower, jnp.where(upper - (x + d) <= slack, upper, x + d)
    )


def _forcing(old: Point, new: Point, gtol: Scalar | None) -> Scalar:
    """Eisenstat and Walker's rule: solve more exactly as the gradient falls faster, but no more so
    than the tolerance needs."""
    needed = 0 if gtol is None else jnp.min(gtol) / new.grad_max / 2
    wanted = jnp.fmax((new.grad_norm / old.grad_norm) ** 1.5, needed)
    return jnp.fmin(jnp.fmax(wanted, jnp.finfo(new.x.dtype).eps ** 0.5), _MAX_FORCING)
