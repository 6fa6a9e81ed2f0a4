"""The trust-region subproblem, and the interface of the models that solve it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jaxtyping import Array

from vmdin_jax._linear.ordering import Ordering
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Count, Flag, Mask, Scalar, Vector

Box = tuple[Vector, Vector] | None


class Point(NamedTuple):
    x: Vector
    value: Scalar
    grad: Vector
    free: Mask  # the variables that the gradient does not press against a bound
    grad_norm: Scalar  # this and the next are over the free variables
    grad_max: Scalar  # ‖∇f‖∞

    @property
    def projected_grad(self) -> Vector:
        return jnp.where(self.free, self.grad, 0)

    @property
    def finite(self) -> Flag:
        return jnp.isfinite(self.value + self.grad_norm)

    def decrement(self, diagonal: Vector) -> Scalar:
        """Σ gᵢ²/|Hᵢᵢ|, which bounds the reduction in f from moving any one variable."""
        info, grad = jnp.finfo(self.x.dtype), self.projected_grad
        return jnp.sum(jnp.where(jnp.abs(grad) > info.tiny / info.eps, grad * (grad / diagonal), 0))


class Step(NamedTuple):
    d: Vector
    length: Scalar  # in the model's norm, in which 1 is as long as x
    predicted: Scalar  # the reduction in f
    alpha: Scalar
    interior: Flag  # whether it is the model's minimiser, cut short by no radius or limit on work
    indefinite: Flag  # whether ∇²f was seen to have a negative eigenvalue
    products: Count

    @classmethod
    def zero(cls, x: Vector) -> "Step":
        zero, no = jnp.zeros((), x.dtype), jnp.array(False)
        return cls(jnp.zeros_like(x), zero, zero, zero, no, no, jnp.int32(0))


class Setup(NamedTuple):
    """What stays the same throughout a search."""

    objective: Oracle
    box: Box
    model: type["Model"]
    matrix_free: bool  # whether that model never forms a Hessian
    ordering: Ordering | None  # of a sparse Hessian
    preconditioner: Callable | None
    gtol: Array | None  # one for all variables, or each its own; None asks for all the dtype allows
    mass: Scalar | None
    max_steps: Count
    resumed: Flag | bool = False  # in new units, after f has fallen to nothing in earlier ones

    def with_constant_hessian(self, x: Vector) -> "Setup":
        """Any constant part of a dense Hessian is then computed once."""
        if self.matrix_free or self.ordering is not None:
            return self
        return self._replace(objective=self.objective.with_constant_hessian(x.size, x.dtype))

    def evaluate(self, x: Vector) -> Point:
        return self.point(x, *self.objective.value_and_grad(x))

    def point(self, x: Vector, value: Scalar, grad: Vector) -> Point:
        free = jnp.ones(x.shape, bool)
        if self.box is not None:
            lower, upper = self.box
            free = ~(((x <= lower) & (grad > 0)) | ((x >= upper) & (grad < 0)) | (lower == upper))
        projected = jnp.where(free, grad, 0)
        grad_max = jnp.max(jnp.abs(projected))
        unit = jnp.maximum(grad_max, jnp.finfo(x.dtype).tiny)  # keeps the squares in range
        grad_norm = unit * jnp.sqrt(jnp.sum((projected / unit) ** 2))
        return Point(x, value, grad, free, grad_norm, grad_max)

    def meets_tolerance(self, at: Point) -> Flag:
        if self.gtol is not None and self.gtol.ndim:
            return jnp.all(jnp.abs(at.projected_grad) <= self.gtol)
        return at.grad_max <= (0 if self.gtol is None else self.gtol)


class Subproblem(NamedTuple):
    """Minimise ⟨∇f, d⟩ + ⟨d, ∇²f d⟩/2 + ε‖d − previous‖²/2 over ‖d‖ ≤ radius, within the box.

    Its solution is the paper's step (∇²f + (ε + α) I) d = ε·previous − ∇f, where α ≥ 0 is the
    multiplier of the radius.
    """

    at: Point
    initial: Point  # where the search began
    x_max: Vector  # the largest |x| so far, or the size that a variable was given at the start
    first_size: Scalar  # the largest of those at the start
    previous: Step
    moved: Flag  # whether the model has yet to see `at`
    eps: Scalar | None
    radius: Scalar
    forcing: Scalar  # the relative residual at which an iterative solver may stop

    @property
    def typical_x(self) -> Vector:
        """|x|, except that a variable keeps a tenth of its largest size, so that it can cross 0."""
        return jnp.maximum(jnp.abs(self.at.x), self.x_max / 10)

    def spacing(self, x: Vector) -> Vector:
        """The least change in x that counts. Without its floor, x → 0 would end in underflow."""
        eps = jnp.finfo(x.dtype).eps
        return eps * (jnp.abs(x) + eps**0.5 * self.x_max)


class Model(Protocol):
    """A quadratic model of f, with whatever it keeps from one step to the next."""

    @classmethod
    def init(cls, setup: Setup, at: Point) -> Self: ...

    @property
    def diagonal(self) -> Vector:
        """|∇²f|'s, or an estimate of it."""

    def solve(self, setup: Setup, p: Subproblem) -> tuple[Step, Self]: ...

    def optimality(self, objective: Oracle, at: Point) -> tuple[Scalar, Flag, Count]:
        """Where a search ends: the reduction in f that the gradient still promises, whether there
        is negative curvature that no step has seen, and the products that finding out took."""


def finite_part(array: Array) -> Array:
    """Curvature that is infinite or undefined counts as none, which leaves a gradient step."""
    return jnp.where(jnp.isfinite(array), array, 0)
