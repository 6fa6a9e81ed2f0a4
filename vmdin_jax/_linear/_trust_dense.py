"""The shifted solve within a trust region, from a dense Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular

from .._numerics import magnitude, norm, reduce_together
from .._types import Count, Flag, Matrix, Scalar, Vector
from ._dense import SMALL, cholesky, substitute
from ._trust import Step, Subproblem


class DenseModel(NamedTuple):
    """The region is a ball in scales·x, which undoes ill-matched units of x."""

    scales: Vector  # roughly √|Hᵢᵢ|

    @classmethod
    def blank(cls, x: Vector, steepest: Scalar) -> "DenseModel":
        return cls(jnp.zeros_like(x))

    def solve(self, problem: Subproblem) -> tuple[Step, "DenseModel"]:
        x, free = problem.x, problem.free
        hessian = problem.objective.hessian(x) * free * free[:, None]
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
        scales = self._rescaled(hessian, problem)
        inverse = 1 / scales
        matrix = hessian * inverse * inverse[:, None] + jnp.diag(1 - free)
        b = free * (problem.eps * scales * problem.previous - problem.grad * inverse)
        ball = _Ball(matrix, b, problem.eps, problem.radius, scales * jnp.abs(x), scales)
        step = _by_eigenvalues(ball) if x.size <= SMALL else _by_cholesky(ball)
        model = DenseModel(jnp.where(problem.wanted, scales, self.scales))
        return step._replace(d=free * step.d * inverse), model

    def _rescaled(self, hessian: Matrix, problem: Subproblem) -> Vector:
        """√|Hᵢᵢ|, raised where a row outweighs its diagonal. It at most halves in a step."""
        rows = jnp.max(jnp.abs(hessian), axis=1)
        top = jnp.sqrt(magnitude(rows))
        scales = jnp.maximum(jnp.sqrt(jnp.abs(jnp.diagonal(hessian))), rows / top)
        # Differences within a factor 100 are taken as the shape of f, not as a choice of units.
        scales = jnp.maximum(jnp.minimum(100 * scales, top), self.scales / 2)
        flat = jnp.sqrt(problem.steepest) / jnp.sqrt(1 + jnp.abs(problem.x))  # f has no curvature
        return jnp.where(scales > 0, scales, flat)


class _Ball(NamedTuple):
    """Minimise ⟨y, (matrix + εI) y⟩/2 − ⟨b, y⟩ over ‖y‖ ≤ radius."""

    matrix: Matrix
    b: Vector
    eps: Scalar
    radius: Scalar
    x: Vector  # scaled, and in absolute value
    scales: Vector


class _Bracket(NamedTuple):
    alpha: Scalar  # to try next, or the one that served
    low: Scalar
    high: Scalar
    y: Vector
    length: Scalar
    concave: Flag
    found: Flag
    tries: Count


@sequential_vmap  # which keeps the branch a real one
def _by_cholesky(ball: _Ball) -> Step:
    """Moré and Sorensen's search for α. A factorisation takes a thirtieth of the time of an
    eigendecomposition, which is left for ridges and singular matrices."""
    matrix, b, eps, radius, *_ = ball
    zero, no, opening = jnp.zeros_like(eps), jnp.array(False), radius == jnp.inf

    def attempt(c: _Bracket) -> _Bracket:
        factor, definite = cholesky(matrix + (eps + c.alpha) * jnp.eye(b.size, dtype=b.dtype))
        y = substitute(factor, b)
        length = norm(y)
        size, pull = length / radius, solve_triangular(factor, y / length, lower=True)
        found = definite & (size < 1.1) & ((c.alpha == 0) | (size > 0.8))
        short = definite & (size < 1)
        low, high = jnp.where(short, c.low, c.alpha), jnp.where(short, c.alpha, c.high)
        newton = c.alpha + (size - 1) / (pull @ pull)
        between = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 100)
        alpha = jnp.where(definite & (low < newton) & (newton < high), newton, between)
        return _Bracket(
            jnp.where(found, c.alpha, alpha), low, high, y, length, c.concave | ~definite, found,
            c.tries + 1,
        )  # fmt: skip

    high = norm(b) / radius + jnp.max(jnp.sum(jnp.abs(matrix), axis=1))
    start = _Bracket(zero, zero, high, b, zero, no, no, jnp.int32(0))
    c = jax.lax.while_loop(
        lambda c: ~c.found & (c.tries < jnp.where(opening, 1, 8)), attempt, start
    )
    step = Step(
        c.y, c.length, jnp.where(opening, c.length, radius), c.alpha,
        c.y @ (b - (eps + c.alpha) * c.y), c.alpha == 0, c.concave, jnp.int32(b.size),
    )  # fmt: skip
    return jax.lax.cond(c.found, lambda: step, lambda: _by_eigenvalues(ball))


def _by_eigenvalues(ball: _Ball) -> Step:
    """The exact solution, found by Newton's method on the secular equation in α."""
    curvatures, vectors = jax.lax.linalg.eigh(ball.matrix.T, symmetrize_input=False)[::-1]
    # Curvature within rounding of zero must neither repel nor divide.
    tiny, top = jnp.finfo(ball.b.dtype).eps, magnitude(curvatures[jnp.array([0, -1])])
    concave = curvatures < -(tiny**0.5) * top
    curvatures = jnp.where(concave, curvatures, jnp.maximum(jnp.abs(curvatures), tiny * top))
    w, b = curvatures + ball.eps, jnp.sum(ball.b[:, None] * vectors, axis=0)
    # Rounding error in the gradient must not drive x along a flat direction.
    noise = jnp.sum(jnp.abs(ball.matrix) * ball.x, axis=1) + jnp.abs(ball.b)
    noise = 4 * tiny * jnp.sum(noise[:, None] * jnp.abs(vectors), axis=0)
    b = jnp.where((jnp.abs(curvatures) < 4 * tiny * b.size**0.5 * top) & (jnp.abs(b) < noise), 0, b)
    radius = jax.lax.cond(
        ball.radius < jnp.inf, lambda: ball.radius, lambda: _first_radius(ball, w, b, top)
    )
    b, least = b / radius, jnp.maximum(-w[0], 0)  # in units of the radius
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
    y = radius * jnp.where(ridge & (jnp.arange(y.size) == 0), filled, y)
    alpha, length = least + extra, radius * jnp.where(ridge, 1, size)
    bend, d = jnp.sum(curvatures * y * y), jnp.sum(vectors * y, axis=1)
    return Step(d, length, radius, alpha, bend, alpha == 0, concave[0], jnp.int32(b.size))


def _first_radius(ball: _Ball, w: Vector, b: Vector, top: Scalar) -> Scalar:
    """Room for Newton's step if the matrix is clearly definite, and otherwise a gradient step."""
    definite = w[0] > 4 * jnp.finfo(b.dtype).eps * top
    length = norm(jnp.where(definite & (top > 0.1), b / w, b))
    return jnp.where(length > 0, length, norm(ball.x + ball.scales) / 10)
