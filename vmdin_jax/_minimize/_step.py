"""One trial step of the minimiser: propose, judge, adapt, and decide whether to stop."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._lanes import any_lane
from .._linear import DenseModel, KrylovModel, Subproblem
from .._numerics import magnitude, norm, select
from .._objective import Oracle, evaluate
from .._status import Status, first_failure
from .._types import Count, Flag, Scalar, Vector

Box = tuple[Vector, Vector] | None


class Setup(NamedTuple):
    objective: Oracle
    box: Box
    dense: bool
    preconditioner: Callable | None
    gtol: Scalar | None  # None asks for all that the dtype allows
    mass: Scalar
    max_steps: Count


class State(NamedTuple):
    x: Vector
    value: Scalar
    grad: Vector  # 0 for a variable held at a bound
    free: Vector
    model: DenseModel | KrylovModel
    previous: Vector  # the last step that was accepted
    extent: Vector  # the largest |x| so far
    eps: Scalar  # of the last trial
    alpha: Scalar
    next_eps: Scalar
    radius: Scalar
    forcing: Scalar
    settled: Flag  # whether the Newton step has sunk into rounding error
    strikes: Count  # trials since then that brought nothing
    steps: Count
    accepted: Count
    products: Count
    code: Count
    done: Flag


def free_variables(box: Box, x: Vector, grad: Vector) -> Vector:
    """0 for the variables that the gradient presses against a bound, and otherwise 1."""
    if box is None:
        return jnp.ones_like(x)
    held = ((x <= box[0]) & (grad > 0)) | ((x >= box[1]) & (grad < 0)) | (box[0] == box[1])
    return (~held).astype(x.dtype)


def start(setup: Setup, x: Vector) -> State:
    value, grad, finite = evaluate(setup.objective, x, x)
    free = free_variables(setup.box, x, grad)
    grad, zero, none = free * grad, jnp.zeros_like(value), jnp.int32(0)
    model = (DenseModel if setup.dense else KrylovModel).blank(x, grad)
    model = model.moved_to(setup.objective, x, grad, free)
    arrived = _meets_tolerance(setup, grad) & ~model.is_concave()
    code = first_failure(
        (~finite, Status.NON_FINITE), (~arrived & (setup.max_steps == 0), Status.MAX_STEPS)
    )
    return State(
        x, value, grad, free, model, jnp.zeros_like(x), jnp.abs(x), zero, zero, zero,
        model.first_radius(x, grad), zero + 0.3, jnp.array(False), none, none, none,
        none + setup.dense * x.size, code, arrived | (code != 0),
    )  # fmt: skip


def _meets_tolerance(setup: Setup, grad: Vector) -> Flag:
    return jnp.all(jnp.abs(grad) <= (0 if setup.gtol is None else setup.gtol))


def step(setup: Setup, s: State) -> State:
    f, tiny = setup.objective, jnp.finfo(s.x.dtype).eps
    problem = Subproblem(
        f, s.x, s.grad, s.free, s.previous, s.next_eps, s.radius, s.forcing, setup.preconditioner
    )
    (d, alpha, bend, interior, products), model = s.model.solve(problem)
    x, reach = s.x + d, s.model.length(d)
    if setup.box is not None:
        inside = jnp.clip(x, *setup.box)
        cut = jnp.any(inside != x)
        x, d, interior = inside, jnp.where(cut, inside - s.x, d), interior & ~cut
        bend, products = s.model.bend(f, s.x, d), products + (not setup.dense)
    newton = interior & (s.next_eps == 0)

    value, full_grad, finite = evaluate(f, x, s.x)
    free = free_variables(setup.box, x, full_grad)
    grad = free * full_grad
    predicted = -(s.grad @ d + bend / 2)
    shrink = norm(grad) / norm(s.grad)
    gain = _gain(s.value, value, -(s.grad + s.free * full_grad) @ d / 2, shrink)
    ratio = jnp.where(finite & (predicted > 0), gain / predicted, -1)
    accept = ratio > 1e-4

    # A step is quiet if f or x can barely resolve it. Progress then shows in the gradient alone.
    fine = jnp.all(jnp.abs(d) <= tiny**0.5 * jnp.abs(s.x) + 100 * tiny * magnitude(s.x))
    quiet = finite & (fine | (predicted <= 4 * tiny * jnp.abs(s.value)) | (value == s.value))
    progress = accept & (~quiet | (shrink < 0.9))
    stuck = jnp.all(jnp.abs(d) <= tiny * (jnp.abs(s.x) + tiny**0.5 * s.extent)) & (newton | ~accept)
    settled = (newton & (quiet | stuck)) | (s.settled & ~(accept & ~quiet))
    strikes = jnp.where(progress | ~settled, 0, s.strikes + 1)

    x, value, grad, free = select(accept, (x, value, grad, free), s[:4])
    close = _meets_tolerance(setup, grad)
    arrived = close & interior & accept  # such a step saw no negative curvature
    refresh = accept & ~arrived
    if setup.dense:
        moved = jax.lax.cond(
            any_lane(refresh), lambda: model.moved_to(f, x, grad, free), lambda: model
        )
        model, products = select(refresh, moved, model), products + refresh * x.size
    elif setup.box is not None and isinstance(model, KrylovModel):
        # Once a bound cuts it, only a diagonally scaled step is sure to descend.
        model = select(accept, model, model.without_pairs())
    arrived |= close & ~model.is_concave()

    radius = _next_radius(s.radius, reach, ratio)
    exhausted = stuck | (strikes >= 3) | ~(radius > jnp.finfo(x.dtype).tiny / tiny)
    code = first_failure(
        (arrived, Status.OK),
        (exhausted & ~settled, Status.STALLED),
        (exhausted, Status.OK if setup.gtol is None else Status.PRECISION_LIMIT),
        (magnitude(x) > jnp.finfo(x.dtype).max ** 0.5, Status.UNBOUNDED),
        (s.steps + 1 >= setup.max_steps, Status.MAX_STEPS),
    )
    # Eisenstat and Walker's rule: solve more exactly as the gradient falls faster.
    needed = tiny**0.5 if setup.gtol is None else setup.gtol / magnitude(grad) / 2
    forcing = jnp.where(accept, jnp.minimum(jnp.maximum(shrink**1.5, needed), 0.3), s.forcing)
    return State(
        x, value, grad, free, model, jnp.where(accept, d, s.previous),
        jnp.maximum(s.extent, jnp.abs(x)), s.next_eps, alpha,
        jnp.where(accept, setup.mass * alpha, 0), radius, jnp.maximum(forcing, tiny**0.5), settled,
        strikes, s.steps + 1, s.accepted + accept, s.products + products, code,
        arrived | exhausted | (code != 0),
    )  # fmt: skip


def _gain(before: Scalar, after: Scalar, by_gradients: Scalar, shrink: Scalar) -> Scalar:
    """The decrease in f, or its trapezoidal estimate from the gradients where rounding hides it."""
    tiny, gain = jnp.finfo(before.dtype).eps, before - after
    # A gradient that halves is evidence enough to overrule a noisier f.
    noise = jnp.where(shrink < 0.5, tiny**0.75, 8 * tiny) * jnp.abs(before)
    return jnp.where(jnp.abs(gain) <= noise, by_gradients, gain)


def _next_radius(radius: Scalar, reach: Scalar, ratio: Scalar) -> Scalar:
    growth = jnp.where(jnp.abs(ratio - 1) < 0.01, 8, jnp.where(ratio > 0.75, 2, 1))
    shorter = jnp.fmin(reach, radius) * jnp.where(ratio > 1e-4, 0.5, 0.25)
    return jnp.where(ratio > 0.25, jnp.maximum(radius, growth * reach), shorter)
