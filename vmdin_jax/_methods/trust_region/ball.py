"""The least value of a quadratic on a ball, by Moré and Sorensen's search for the multiplier α."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax._methods.trust_region.quadratics import Symmetric
from vmdin_jax._runtime.annotations import Count, Flag, Scalar, Vector
from vmdin_jax._runtime.numerics import norm, patternless, select

_SLACK = 0.1  # by how much a step may miss the radius, and α the lowest eigenvalue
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


def minimise_on_ball(q: Symmetric, radius: Scalar) -> Solution:
    """(M + αI) y = b with M + αI definite, and α = 0 or ‖y‖ = radius. M and b are of order 1."""
    eps = jnp.finfo(q.b.dtype).eps

    def attempt(s: _Search) -> _Search:
        y, solve, definite = q.shifted(s.alpha)
        length = _length(y)
        short = definite & (length < (1 - _SLACK) * radius)
        fits = definite & ~short & (length < (1 + _SLACK) * radius)

        # Inverse iteration. The diagonal sets the rounding error of a curvature.
        z = solve(s.eigenvector)
        z = jnp.where(definite, z / norm(z), s.eigenvector)
        lowest, diagonal = q.bend(z), jnp.sum(jnp.abs(q.diagonal) * z * z)
        concave = lowest < -(eps**0.5) * diagonal
        least = s.alpha <= jnp.maximum(eps**0.75 * diagonal, -(1 + 2 * _SLACK) * lowest)

        # The hard case: no α makes y long enough, so the eigenvector fills the rest.
        hard = short & least & concave
        along = jnp.sum(y * z)
        fill = jnp.copysign(jnp.sqrt(along**2 + radius**2 - length**2), along) - along
        solution = Solution(
            y=jnp.where(hard, y + fill * z, y * jnp.where(fits | short, 1, radius / length)),
            alpha=s.alpha,
            interior=(short & least & ~concave) | (fits & (s.alpha == 0)),
            concave=concave,
        )

        low = jnp.maximum(jnp.where(short, s.low, s.alpha), -lowest)
        high = jnp.where(short, s.alpha, s.high)
        unit = y / length
        newton = s.alpha + (length / radius - 1) / jnp.sum(unit * solve(unit))
        guess = jnp.where(short, jnp.fmax(newton, -(1 + _SLACK) * lowest), newton)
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

    high = (1 + _SLACK) * (_length(q.b) / radius + q.spectral_bound())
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
