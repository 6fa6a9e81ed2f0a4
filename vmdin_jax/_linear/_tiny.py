"""Factorisations of a tiny symmetric matrix in plain array code.

Unlike a call to LAPACK, they can be compiled into one kernel with the code around them.
"""

import jax
import jax.numpy as jnp

from .._numerics import magnitude
from .._types import Count, Flag, Matrix, Vector


def inverse_factor(matrix: Matrix) -> tuple[Matrix, Flag]:
    """L⁻¹ for matrix = L Lᵀ, and whether all pivots stand clear of rounding error."""
    n = len(matrix)
    index = jnp.arange(n)

    def eliminate(k: Count, table: Matrix) -> Matrix:
        row = jax.lax.dynamic_index_in_dim(table, k, keepdims=False)
        share = jnp.where(index > k, row[:n] / jax.lax.dynamic_slice_in_dim(row, k, 1), 0)
        return table - share[:, None] * row

    table = jnp.hstack([matrix, jnp.eye(n, dtype=matrix.dtype)])
    table = jax.lax.fori_loop(0, n - 1, eliminate, table)
    pivots, noise = diagonal(table), 4 * jnp.finfo(matrix.dtype).eps * diagonal(matrix)
    return table[:, n:] * jax.lax.rsqrt(pivots)[:, None], jnp.all(pivots > jnp.abs(noise))


def eigh(matrix: Matrix) -> tuple[Vector, Matrix]:
    """Eigenvalues in no order, and eigenvectors by column, from Jacobi's rotations."""
    n, size = len(matrix), magnitude(matrix)
    index, tiny = jnp.arange(n), jnp.finfo(matrix.dtype).eps

    def rotate(carry: tuple[Matrix, Matrix, Count]) -> tuple[Matrix, Matrix, Count]:
        a, vectors, turn = carry
        mate = (turn - index) % n  # disjoint pairs; each comes up once in n turns
        low, high = jnp.minimum(index, mate), jnp.maximum(index, mate)
        off, gap = a[low, high], (a[high, high] - a[low, low]) / 2
        tan = off / (gap + jnp.copysign(jnp.sqrt(gap**2 + off**2), gap))
        tan = jnp.where(jnp.abs(off) > tiny**2, jnp.sign(mate - index) * tan, 0)
        cos = jax.lax.rsqrt(1 + tan**2)
        sin = tan * cos
        a = cos * a - sin * a[:, mate]
        a = cos[:, None] * a - sin[:, None] * a[mate]
        return a, cos * vectors - sin * vectors[:, mate], turn + 1

    def unfinished(carry: tuple[Matrix, Matrix, Count]) -> Flag:
        a, _, turn = carry
        return jnp.any((index[:, None] < index) & (jnp.abs(a) > tiny / 4)) & (turn < 30 * n)

    start = matrix / size, jnp.eye(n, dtype=matrix.dtype), jnp.int32(0)
    a, vectors, _ = jax.lax.while_loop(unfinished, rotate, start)
    return size * diagonal(a), vectors


def diagonal(table: Matrix) -> Vector:
    """`jnp.diagonal`, as a strided slice."""
    return jax.lax.slice(table.ravel(), (0,), (table.size,), (table.shape[1] + 1,))
