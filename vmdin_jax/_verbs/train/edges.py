"""Points on the edges of the range that a sampler covers, such as t = 0.

A network can meet its initial condition and then jump to a trivial solution, in a layer so thin
that no random point falls into it. The residual on the edge itself shows the jump.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vmdin_jax._runtime.annotations import Scalar, Tree

PER_EDGE = 32  # points
_MOST_COORDINATES = 8  # of each array of an example
_SHARP = 0.01  # of the range; at an edge, the outermost points lie this close together
_DECIMALS = 10.0 ** np.arange(6, -10, -1)


def with_edges(examples: Tree) -> Tree:
    """The examples, and then PER_EDGE more for each end of each coordinate."""
    leaves, treedef = jax.tree.flatten(examples)
    parts = [leaves]
    for i, leaf in enumerate(leaves):
        count = math.prod(leaf.shape[1:]) if eqx.is_inexact_array(leaf) else 0
        for column in range(min(count, _MOST_COORDINATES) * (not jnp.iscomplexobj(leaf))):
            table = leaf.reshape(len(leaf), count)
            for sign in 1, -1:
                outermost, rows = jax.lax.top_k(sign * table[:, column], PER_EDGE)
                moved = sign * _on_edge(outermost, jnp.ptp(table[:, column]))
                part = [other[rows] for other in leaves]
                part[i] = table[rows].at[:, column].set(moved).reshape(part[i].shape)
                parts.append(part)
    return jax.tree.unflatten(treedef, map(jnp.concatenate, zip(*parts, strict=True)))


def _on_edge(largest: Float[Array, " count"], extent: Scalar) -> Float[Array, " count"]:
    """The edge is taken to be the roundest number just beyond the `largest` values."""
    spread = largest[0] - largest[-1]
    decimals = _DECIMALS.astype(largest.dtype)
    rounded = jnp.append(jnp.ceil(largest[0] / decimals) * decimals, largest[0])
    edge = rounded[jnp.argmax(rounded <= largest[0] + spread / 2)]
    return jnp.where(spread < _SHARP * extent, edge, largest)
