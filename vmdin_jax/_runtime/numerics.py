"""Small array helpers that stay accurate at the ends of the floating-point range."""

import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax._runtime.annotations import Flag, Scalar, Tree, Vector


def magnitude(x: Vector) -> Scalar:
    """max|xᵢ| as a constant, kept where both it and its reciprocal are normal numbers."""
    tiny = jnp.finfo(x.dtype).tiny
    return jnp.clip(jnp.max(jnp.abs(jax.lax.stop_gradient(x))), tiny, 1 / tiny)


@jax.custom_jvp
def norm(x: Vector) -> Scalar:
    """‖x‖₂ without underflow or overflow. Its derivative is 0 at 0 and at non-finite x."""
    size = magnitude(x)
    unit = x * (1 / size)
    return size * jnp.sqrt(unit @ unit)


@norm.defjvp
def _(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[Scalar, Scalar]:
    (x,), (dx,) = primals, tangents
    length = norm(x)
    smooth = (length > 0) & jnp.isfinite(length)
    return length, (jnp.where(smooth, x, 0) / jnp.where(smooth, length, 1)) @ dx


def select(condition: Flag, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def reduce_together(sums: list[Vector], maxima: list[Vector]) -> list[Scalar]:
    """The sums, then the maxima of non-negative vectors, in one pass and with no derivative.

    Taken one by one, each costs the CPU up to four kernel launches.
    """
    if sums[0].size > 2**15:  # a longer running sum would lose digits
        return [*map(jnp.sum, sums), *map(jnp.max, maxima)]
    joins = [jnp.add] * len(sums) + [jnp.maximum] * len(maxima)
    terms = [term.astype(sums[0].dtype) for term in sums + maxima]
    return jax.lax.reduce(
        terms,
        [np.zeros((), term.dtype) for term in terms],
        lambda left, right: [join(a, b) for join, a, b in zip(joins, left, right, strict=True)],
        [0],
    )
