"""Decisions that all lanes of a `vmap` take together.

Numerical code is written for one lane. Under `vmap`, a branch on a lane's own value runs both
sides, and anything computed from it is computed once per lane. These functions return values
that are not batched, so a branch on them is a real branch and work on them is done once.
Without a `vmap` they are the identity. They serve to steer work, and have no derivative.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array

from vmdin_jax._runtime.annotations import Scalar, Tree
from vmdin_jax._runtime.jaxprs import opened


def _across_lanes(reduce: Callable) -> Callable[[Array], Array]:
    @custom_vmap
    def across(value: Array) -> Array:
        return value

    @across.def_vmap
    def _(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
        return across(reduce(value, axis=0) if batched[0] else value), False

    return lambda value: across(jax.lax.stop_gradient(value))


any_lane = _across_lanes(jnp.any)
lane_max = _across_lanes(jnp.max)
lane_mean = _across_lanes(jnp.mean)


def from_best_lane(score: Scalar, tree: Tree) -> Tree:
    """The `tree` of the lane with the highest score."""
    return _from_best_lane(*jax.lax.stop_gradient((score, tree)))


@custom_vmap
def _from_best_lane(score: Scalar, tree: Tree) -> Tree:
    return tree


@_from_best_lane.def_vmap
def _(size: int, batched: list, score: Array, tree: Tree) -> tuple:
    score = jnp.broadcast_to(score, (size,))
    lane = jnp.argmax(score)
    tree = jax.tree.map(lambda leaf, has_axis: leaf[lane] if has_axis else leaf, tree, batched[1])
    tree = _from_best_lane(score[lane], tree)  # settles any enclosing vmap
    return tree, jax.tree.map(lambda _: False, tree)


def in_turn(fn: Callable[[], Tree]) -> Tree:
    """fn(), which a `vmap` runs for one lane after another. It has no derivative."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)()
    run = sequential_vmap(functools.partial(jax.core.eval_jaxpr, opened(closed), ()))
    return jax.tree.unflatten(jax.tree.structure(shapes), run(*closed.consts))
