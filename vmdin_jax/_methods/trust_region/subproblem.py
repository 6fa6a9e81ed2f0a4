"""What a model is asked, and what it answers."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Count, Flag, Mask, Scalar, Vector

Box = tuple[Vector, Vector] | None


class Point(NamedTuple):
    x: Vector
    value: Scalar
    grad: Vector
    free: Mask  # the variables that the gradient does not press against a bound
    grad_norm: Scalar  # this and the next are over the free variables
    steepest: Scalar  # ‖∇f‖∞

    @classmethod
    def of(cls, objective: Oracle, box: Box, x: Vector) -> "Point":
        value, grad = objective.value_and_grad(x)
        free = jnp.ones(x.shape, bool)
        if box is not None:
            lower, upper = box
            free = ~(((x <= lower) & (grad > 0)) | ((x >= upper) & (grad < 0)) | (lower == upper))
        projected = jnp.where(free, grad, 0)
        steepest = jnp.max(jnp.abs(projected))
        unit = jnp.maximum(steepest, jnp.finfo(x.dtype).tiny)  # keeps the squares in range
        return cls(
            x, value, grad, free, unit * jnp.sqrt(jnp.sum((projected / unit) ** 2)), steepest
        )

    @property
    def projected_grad(self) -> Vector:
        return jnp.where(self.free, self.grad, 0)

    @property
    def finite(self) -> Flag:
        return jnp.isfinite(self.value + self.grad_norm)


class Step(NamedTuple):
    d: Vector
    length: Scalar  # in the model's norm, in which 1 is as long as x
    predicted: Scalar  # the reduction in f
    alpha: Scalar
    interior: Flag  # whether it is the model's minimiser, cut short by no radius or limit on work
    concave: Flag  # whether ∇²f was seen to have a negative eigenvalue
    products: Count

    @classmethod
    def none(cls, x: Vector) -> "Step":
        zero, no = jnp.zeros((), x.dtype), jnp.array(False)
        return cls(jnp.zeros_like(x), zero, zero, zero, no, no, jnp.int32(0))


class Check(NamedTuple):
    """What a model finds at the point where a search ends."""

    gain: Scalar  # in f, that the gradient still promises
    saddle: Flag  # whether there is negative curvature that no step has seen
    products: Count


class Subproblem(NamedTuple):
    """Minimise ⟨∇f, d⟩ + ⟨d, ∇²f d⟩/2 + ε‖d − previous‖²/2 over ‖d‖ ≤ radius, within the box.

    Its solution is the paper's step (∇²f + (ε + α) I) d = ε·previous − ∇f, where α ≥ 0 is the
    multiplier of the radius.
    """

    objective: Oracle
    box: Box
    at: Point
    moved: Flag  # whether x has changed since the previous step was proposed
    extent: Vector  # the largest |x| so far
    previous: Step
    eps: Scalar | None
    radius: Scalar
    forcing: Scalar  # the relative residual at which an iterative solver may stop
    preconditioner: Callable | None


def finite_part(array: Array) -> Array:
    """Curvature that is infinite or undefined counts as none, which leaves a gradient step."""
    return jnp.where(jnp.isfinite(array), array, 0)


def typical(x: Vector, extent: Vector) -> Vector:
    """|x|, except that a variable keeps a tenth of its largest size, so that it can cross 0."""
    return jnp.maximum(jnp.abs(x), extent / 10)


def coordinate_gain(at: Point, diagonal: Vector) -> Scalar:
    """Σ gᵢ²/|Hᵢᵢ|, which bounds what moving any one variable could gain."""
    info, grad = jnp.finfo(at.x.dtype), at.projected_grad
    return jnp.sum(jnp.where(jnp.abs(grad) > info.tiny / info.eps, grad * (grad / diagonal), 0))
