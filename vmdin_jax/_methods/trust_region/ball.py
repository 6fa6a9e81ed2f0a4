"""The least value of a quadratic on a ball, by Moré and Sorensen's search for the multiplier α."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax._methods.trust_region.quadratics import Quadratic
from vmdin_jax._runtime.annotations import Count, Flag, Scalar, Vector
from vmdin_jax._runtime.numerics import norm, patternless, select

_SLACK = 0.1  # by how much a step may miss the radius, and α the lowest eigenvalue
_MIRROR = 2  # α ≥ 2|λ| turns curvature λ < 0 into |λ|; leaping along it lands in worse valleys
_RIDGE = 0.01  # of the radius; a shorter step, where f is concave, would take long to leave
_MOST_FACTORISATIONS = 30  # with _PLUNGE, enough to cross the exponents of any Hessian
_PLUNGE = 1000  # how fast α falls while no lower bound on it is known


class Solution(NamedTuple):
    y: Vector
    alpha: Scalar
    interior: Flag
    concave: Flag


class _Search(NamedTuple):
    best: Solution  # from the last definite matrix
    alpha: Scalar  # to try next
    low: Scalar
    high: Scalar
    eigenvector: Vector  # an estimate of the lowest
    found: Flag
    tries: Count


def minimise_on_ball(q: Quadratic, radius: Scalar, plateau: Flag) -> Solution:
    """(M + αI) y = b with M + αI definite, for the least α ≥ 0 that gives ‖y‖ ≤ radius.

    Where M has an eigenvalue λ < 0, α is at least 2|λ|. On a `plateau`, where f has not felt the
    last step, y goes on along the eigenvector as far as it may. M and b are of order 1.
    """
    eps = jnp.finfo(q.b.dtype).eps

    def attempt(s: _Search) -> _Search:
        y, solve, definite = q.shifted(s.alpha)
        length = _length(y)

        # Inverse iteration. The diagonal sets the rounding error of a curvature.
        z = solve(s.eigenvector)
        z = jnp.where(definite, z / norm(z), s.eigenvector)
        lowest, diagonal = q.bend(z), jnp.sum(jnp.abs(q.diagonal) * z * z)
        concave = lowest < -(eps**0.5) * diagonal
        floor = -_MIRROR * lowest
        least = s.alpha <= jnp.maximum(eps**0.75 * diagonal, (1 + 2 * _SLACK) * floor)
        allowed = definite & (s.alpha >= (1 - 2 * _SLACK) * floor)
        short = allowed & (length < (1 - _SLACK) * radius)
        fits = allowed & ~short & (length < (1 + _SLACK) * radius)

        # The hard case: b has next to no part along the eigenvector, which then fills the step.
        hard = short & least & concave & (plateau | (length < _RIDGE * radius))
        along = jnp.sum(y * z)
        fill = jnp.copysign(jnp.sqrt(along**2 + radius**2 - length**2), along) - along
        solution = Solution(
            y=jnp.where(
                hard, y + fill * z, y * jnp.where(fits, 1, jnp.minimum(radius / length, 1))
            ),
            alpha=s.alpha,
            interior=(short & least & ~concave) | (fits & (s.alpha == 0)),
            concave=concave,
        )

        low = jnp.maximum(jnp.where(short, s.low, s.alpha), (1 - 2 * _SLACK) * floor)
        high = jnp.where(short, s.alpha, s.high)
        unit = y / length
        newton = s.alpha + (length / radius - 1) / jnp.sum(unit * solve(unit))
        guess = jnp.fmax(newton, floor)
        middle = jnp.maximum(jnp.sqrt(low) * jnp.sqrt(high), high / _PLUNGE)
        return _Search(
            best=select(definite & jnp.isfinite(length), solution, s.best),
            alpha=jnp.where(definite & (low < guess) & (guess < high), guess, middle),
            low=low,
            high=high,
            eigenvector=z,
            found=fits | (short & least),
            tries=s.tries + 1,
        )

    high = (1 + _SLACK) * (_length(q.b) / radius + _MIRROR * q.spectral_bound())
    zero, no, probe = jnp.zeros_like(high), jnp.array(False), patternless(q.b.size, q.b.dtype)
    start = _Search(
        best=Solution(y=q.b / high, alpha=high, interior=no, concave=no),
        alpha=zero,
        low=zero,
        high=high,
        eigenvector=probe / np.linalg.norm(probe),
        found=no,
        tries=jnp.int32(0),
    )
    return jax.lax.while_loop(
        lambda s: ~s.found & (s.tries < _MOST_FACTORISATIONS), attempt, start
    ).best


def _length(y: Vector) -> Scalar:
    return jnp.sqrt(jnp.sum(y * y))
