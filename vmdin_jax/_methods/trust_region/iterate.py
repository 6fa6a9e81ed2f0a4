"""What a search is given, and what it carries from one trial step to the next."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from vmdin_jax._methods.trust_region.dense_model import DenseModel
from vmdin_jax._methods.trust_region.krylov_model import KrylovModel
from vmdin_jax._methods.trust_region.subproblem import Step
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._model.status import Status
from vmdin_jax._runtime.annotations import Count, Flag, Scalar, Vector

Box = tuple[Vector, Vector] | None
Model = DenseModel | KrylovModel


class Setup(NamedTuple):
    objective: Oracle
    box: Box
    dense: bool
    preconditioner: Callable | None
    gtol: Scalar | None  # None asks for all that the dtype allows
    mass: Scalar
    max_steps: Count

    def is_met_at(self, at: "Point") -> Flag:
        """Whether the tolerance is."""
        return at.steepest <= (0 if self.gtol is None else self.gtol)

    @property
    def at_the_limit(self) -> Status:
        """The status of a search that rounding error has stopped."""
        return Status.OK if self.gtol is None else Status.PRECISION_LIMIT


class Point(NamedTuple):
    x: Vector
    value: Scalar
    grad: Vector
    grad_norm: Scalar  # this and the next leave out variables that a bound holds
    steepest: Scalar  # ‖∇f‖∞
    largest: Scalar  # ‖x‖∞


class Origin(NamedTuple):
    """Of the first point."""

    value: Scalar
    steepest: Scalar
    largest: Scalar


class State(NamedTuple):
    at: Point
    model: Model
    trial: Step  # the last one
    accepted: Flag
    eps: Scalar  # of the last trial
    extent: Vector  # the largest |x| so far
    radius: Scalar
    forcing: Scalar
    strikes: Count  # fruitless trials since the Newton step sank into rounding error, or −1
    steps: Count
    rejections: Count
    products: Count
    code: Count
    done: Flag
    first: Origin


def free_variables(box: Box, x: Vector, grad: Vector) -> Vector:
    """0 for the variables that the gradient presses against a bound, and otherwise 1."""
    if box is None:
        return jnp.ones_like(x)
    held = ((x <= box[0]) & (grad > 0)) | ((x >= box[1]) & (grad < 0)) | (box[0] == box[1])
    return (~held).astype(x.dtype)


def counts(s: State) -> dict[str, Count]:
    return {
        "steps": s.steps,
        "rejected_steps": s.rejections,
        "gradients": s.steps + 1,
        "hessian_products": s.products,
    }
