"""How large each variable is, where its start is far too small to tell.

The trust region is relative to x. An amplitude that starts at 0 or 1, with data of 1e9, would take
many steps to grow, and meanwhile the radius would let the other variables run off.
"""

import jax
import jax.numpy as jnp

from vmdin_jax._methods.trust_region.subproblem import Box
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Count, Flag, Scalar, Vector
from vmdin_jax._runtime.lanes import any_lane

_FAR = 16  # times its own size; the radius soon grows to cover less
_FIRST, _LAST, _BACKTRACK = 2.0**-3, 2.0**-15, 16  # the fractions of its reach that are tried
_LINEAR = 0.5  # the relative error of the linear model that a trial may have
_SIZE = 80  # times the distance found, so that the first step can cover the whole reach
_MISTAKEN = 1e5  # the factor by which a start must be too small, if the user has chosen it
_SHARE = 1 / 4  # of the largest effect on f; with less, an exponent has suppressed the model
_LARGE = 2.0**8  # a guess any smaller is no better than a size of 1


def guessed_sizes(x: Vector, reach: Vector) -> Vector:
    """|x|, without a value of f. Beside large variables, one at 0 may have to be as large.

    It must be, if it has far to go even to cancel its share of f.
    """
    largest = jnp.max(jnp.abs(x))
    far = jnp.isfinite(reach) & (reach / x.size > _LARGE) & (largest > _LARGE)
    return jnp.where((x == 0) & far, jnp.minimum(reach, largest), jnp.abs(x))


def tried_sizes(
    objective: Oracle, x: Vector, box: Box, value: Scalar, grad: Vector, reach: Vector
) -> tuple[Vector, Count]:
    """|x|, or else the distance over which f is linear in a variable; and the evaluations of f.

    `reach` is the distance at which each variable's slope would cancel f.
    """
    own, is_default = jnp.abs(x), (x == 0) | (x == 1)
    least = _FAR * own
    # A sum of squares has its natural level, 0. Any other f may hold a constant, which makes its
    # reach a poor guide, so there a variable at 0 is tried only if that is far from 1.
    if not objective.structure.rows:
        least = jnp.where((own == 0) & (reach > 1 / _FAR), _FAR, least)
    least = jnp.maximum(least, _LAST * reach)

    def backtrack(i: Count) -> tuple[Scalar, Count]:
        def attempt(state: tuple[Scalar, Flag, Count]) -> tuple[Scalar, Flag, Count]:
            distance, _, count = state
            trial = x.at[i].add(-jnp.sign(grad[i]) * distance)
            fall = value - objective(trial if box is None else jnp.clip(trial, *box))
            linear = jnp.abs(fall / (distance * jnp.abs(grad[i])) - 1) < _LINEAR
            return jnp.where(linear, distance, distance / _BACKTRACK), linear, count + 1

        distance, linear, count = jax.lax.while_loop(
            lambda state: ~state[1] & (state[0] > least[i]),
            attempt,
            (_FIRST * reach[i], jnp.array(False), jnp.int32(0)),
        )
        return jnp.where(linear, _SIZE * distance, own[i]), count

    suspect = (_FIRST * reach > least) & (is_default | (_SIZE * _FIRST * reach > _MISTAKEN * own))
    sizes, counts = jax.lax.cond(
        any_lane(jnp.any(suspect)),
        lambda: jax.lax.map(backtrack, jnp.arange(x.size)),
        lambda: (own, jnp.zeros(x.size, jnp.int32)),
    )

    # One variable that is surely too small shows that the model is, and then all sizes count.
    found, effects = sizes != own, jnp.abs(grad * x)
    mistaken = (sizes > _MISTAKEN * own) & (effects >= _SHARE * jnp.max(effects))
    too_small = jnp.any(found & jnp.where(is_default, sizes > _SIZE * _FAR, mistaken))
    return jnp.where(too_small | (own == 0), sizes, own), counts.sum(dtype=jnp.int32)
