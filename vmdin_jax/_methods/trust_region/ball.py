"""The least value of a quadratic on a ball, given its matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular

from vmdin_jax._linear.dense import cholesky, substitute
from vmdin_jax._methods.trust_region.subproblem import Step
from vmdin_jax._runtime.annotations import Count, Flag, Matrix, Scalar, Vector
from vmdin_jax._runtime.lanes import any_lane
from vmdin_jax._runtime.numerics import magnitude, norm, reduce_together, select


class Ball(NamedTuple):
    """Minimise ⟨y, (matrix + εI) y⟩/2 − ⟨b, y⟩ over ‖y‖ ≤ radius."""

    matrix: Matrix
    b: Vector
    eps: Scalar
    radius: Scalar
    x: Vector  # scaled, and in absolute value
    scales: Vector
    wanted: Flag

    def solve(self) -> Step:
        # Lanes take turns at LAPACK, which also keeps each lane's branches real ones.
        return sequential_vmap(_solve)(self)


def _solve(ball: Ball) -> Step:
    """A factorisation takes a thirtieth of the time of an eigendecomposition, which is left for
    ridges and singular matrices."""
    step, found = _by_cholesky(ball)
    needed = any_lane(ball.wanted & ~found)
    return jax.lax.cond(needed, lambda: select(found, step, _by_eigenvalues(ball)), lambda: step)


class _Bracket(NamedTuple):
    alpha: Scalar  # to try next, or the one that served
    low: Scalar
    high: Scalar
    y: Vector
    length: Scalar
    concave: Flag
    found: Flag
    tries: Count


def _by_cholesky(ball: Ball) -> tuple[Step, Flag]:
    """Moré and Sorensen's search for α, and whether it succeeded."""
    matrix, b, eps, *_ = ball
    zero, no, opening = jnp.zeros_like(eps), jnp.array(False), ball.radius == jnp.inf
    # The first step is Newton's if the matrix is definite, and otherwise as long as the gradient.
    push, top = norm(b), jnp.abs(matrix).sum(axis=1).max()
    radius, faint = jnp.where(opening, push, ball.radius), jnp.finfo(b.dtype).eps ** 0.5 * top

    def attempt(c: _Bracket) -> _Bracket:
        y, length, slope, definite = _shifted_solve(matrix, eps + c.alpha, b)
        size = length / radius
        fits = jnp.where(c.alpha == 0, opening | (size < 1.1), (size > 0.8) & (size < 1.1))
        found, short = definite & fits, definite & (size < 1)
        low, high = jnp.where(short, c.low, c.alpha), jnp.where(short, c.alpha, c.high)
        newton = c.alpha + (size - 1) / slope
        between = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 100)
        alpha = jnp.where(definite & (low < newton) & (newton < high), newton, between)
        return _Bracket(
            jnp.where(found, c.alpha, alpha), low, high, y, length, c.concave | ~definite, found,
            c.tries + 1,
        )  # fmt: skip

    start = _Bracket(zero, zero, push / radius + top, b, zero, no, no, jnp.int32(0))
    c = jax.lax.while_loop(lambda c: ball.wanted & ~c.found & (c.tries < 8), attempt, start)
    step = Step(
        c.y, c.length, jnp.where(opening & (c.alpha == 0), c.length, radius), c.alpha,
        jnp.sum(c.y * (b - (eps + c.alpha) * c.y)), c.alpha == 0, c.concave, jnp.int32(b.size),
    )  # fmt: skip
    return step, c.found & ~(c.concave & (c.alpha < faint))


def _shifted_solve(matrix: Matrix, shift: Scalar, b: Vector) -> tuple[Vector, Scalar, Scalar, Flag]:
    """y = (matrix + shift·I)⁻¹b, ‖y‖, −d log‖y‖/d shift, and whether that sum is definite."""
    matrix += shift * jnp.eye(b.size, dtype=b.dtype)
    factor, definite = cholesky(matrix)
    y = substitute(factor, b)
    length = norm(y)
    pull = solve_triangular(factor, y / length, lower=True)
    return y, length, jnp.sum(pull * pull), definite


def _by_eigenvalues(ball: Ball) -> Step:
    """The exact solution, found by Newton's method on the secular equation in α."""
    vectors, curvatures = jax.lax.linalg.eigh(ball.matrix.T, symmetrize_input=False)
    # Curvature within rounding of zero must neither repel nor divide.
    tiny, top = jnp.finfo(ball.b.dtype).eps, magnitude(curvatures)
    concave = curvatures < -(tiny**0.5) * top
    curvatures = jnp.where(concave, curvatures, jnp.maximum(jnp.abs(curvatures), tiny * top))
    w, b = curvatures + ball.eps, jnp.sum(ball.b[:, None] * vectors, axis=0)
    # Rounding error in the gradient must not drive x along a flat direction.
    noise = jnp.abs(ball.matrix) @ ball.x + jnp.abs(ball.b)
    noise = 4 * tiny * jnp.sum(noise[:, None] * jnp.abs(vectors), axis=0)
    b = jnp.where((jnp.abs(curvatures) < 4 * tiny * b.size**0.5 * top) & (jnp.abs(b) < noise), 0, b)
    radius = jnp.where(ball.radius < jnp.inf, ball.radius, _first_radius(ball, w, b, top))
    b, least = b / radius, jnp.maximum(jnp.max(-w), 0)  # in units of the radius
    lifted = w + least

    def at(extra: Scalar) -> Vector:
        return jnp.where(b == 0, 0, b / (lifted + extra))

    def lift(carry: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, Scalar, Scalar]:
        extra, _, count = carry
        y = at(extra)
        square, weight = reduce_together(
            [y * y, jnp.where(b == 0, 0, y * y / (lifted + extra))], []
        )
        size = jnp.sqrt(square)
        return extra + jnp.where(size > 1.01, (size - 1) * square / weight, 0), size, count + 1

    def too_long(carry: tuple[Scalar, Scalar, Scalar]) -> Flag:
        return (carry[1] > 1.01) & (carry[2] < 40)

    start = jnp.maximum(jnp.max(jnp.abs(b) - lifted), 0)  # below the root: no |yᵢ| exceeds 1
    zero = jnp.zeros((), b.dtype)
    extra, size, _ = jax.lax.while_loop(too_long, lift, (start, zero + 2, zero))
    y = at(extra)
    # On a ridge the gradient has no part along the concave direction, so the step adds one.
    ridge = (least > 0) & (size < 1)
    filled = jnp.copysign(jnp.sqrt(1 - size**2 + y**2), y)
    y = radius * jnp.where(ridge & (jnp.arange(y.size) == jnp.argmin(w)), filled, y)
    alpha, length = least + extra, radius * jnp.where(ridge, 1, size)
    bend, d = jnp.sum(curvatures * y * y), vectors @ y
    return Step(d, length, radius, alpha, bend, alpha == 0, jnp.any(concave), jnp.int32(b.size))


def _first_radius(ball: Ball, w: Vector, b: Vector, top: Scalar) -> Scalar:
    """Room for Newton's step if the matrix is clearly definite, and otherwise a gradient step."""
    definite = jnp.min(w) > 4 * jnp.finfo(b.dtype).eps * top
    length = norm(jnp.where(definite & (top > 0.1), b / w, b))
    return jnp.where(length > 0, length, norm(ball.x + ball.scales) / 10)
