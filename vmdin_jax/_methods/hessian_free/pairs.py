"""A matrix B that secant pairs have corrected by the formula of BFGS, and solves with it.

A secant pair is a move s and the change y of the gradient over it, scaled so that ⟨s, y⟩ = 1. BFGS
changes the inverse H of the matrix so that H y = s:

    H⁺ = (I − s yᵀ) H (I − y sᵀ) + s sᵀ

Let the rows of Y be the changes, and those of A the moves, each multiplied by the factors I − s yᵀ
of all later pairs. From a first inverse H₀, the corrections then multiply out to

    H = (I − AᵀY) H₀ (I − YᵀA) + AᵀA

That is the matrix of L-BFGS's two loops (Nocedal and Wright, Numerical Optimization, section 7.2),
in four matrix products.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vmdin_jax._jax.annotations import Count, Matrix, Parameter, Vector

LinearMap = Callable[[Vector], Vector]


class SecantPairs(NamedTuple):
    """The latest pairs, with the oldest first. A pair of zeros corrects nothing."""

    moves: Float[Array, "memory n"]  # A
    changes: Float[Array, "memory n"]  # Y

    @classmethod
    def none(cls, memory: int, like: Vector) -> "SecantPairs":
        zeros = jnp.zeros((memory, like.size), like.dtype)
        return cls(zeros, zeros)

    def with_pair(self, move: Vector, change: Vector) -> "SecantPairs":
        """Return the pairs with this one, and without the oldest."""
        moves = self.moves[1:]
        moves = moves - jnp.outer(moves @ change, move)
        return SecantPairs(jnp.vstack([moves, move]), jnp.vstack([self.changes[1:], change]))

    def inverse(self, first_inverse: LinearMap) -> LinearMap:
        """Return b ↦ B⁻¹b, given the inverse H₀ of the matrix before its corrections."""

        def solve(b: Vector) -> Vector:
            along_moves = self.moves @ b
            d = first_inverse(b - along_moves @ self.changes)
            return d + (along_moves - self.changes @ d) @ self.moves

        return solve

    def shifted_inverse(self, first_inverse: LinearMap, diagonal: Parameter) -> LinearMap:
        """Return b ↦ (B + D)⁻¹b, given P = (H₀⁻¹ + D)⁻¹ as `first_inverse`. D is diagonal.

        B + D differs from P⁻¹ by a matrix of low rank. So Woodbury's identity gives

            (B + D)⁻¹ = P − ZᵀK⁻¹Z,      Z = WP − [0; A],      W = [Y; AD]

        with K = WPWᵀ + [I, −I; −I, −ADAᵀ], which has two rows for each pair.
        """
        moves, changes = self
        identity = np.eye(len(moves), dtype=moves.dtype)
        w = jnp.vstack([changes, moves * diagonal])
        wp = jax.vmap(first_inverse)(w)
        z = wp - jnp.vstack([jnp.zeros_like(moves), moves])
        corner = (moves * diagonal) @ moves.T
        k = wp @ w.T + jnp.block([[identity, -identity], [-identity, -corner]])
        k_inverse = _inverse_without_pivoting(k)

        def solve(b: Vector) -> Vector:
            return first_inverse(b) - (k_inverse @ (z @ b)) @ z

        return solve


def _inverse_without_pivoting(matrix: Matrix) -> Matrix:
    """Invert by Gauss–Jordan elimination, which unlike LAPACK is vectorised over the lanes.

    K needs no pivoting, since its first block is positive definite, and what is left of the second
    block after eliminating it is negative definite.
    """

    def exchange(index: Count, table: Matrix) -> Matrix:
        is_pivot = np.arange(len(table)) == index
        row = jax.lax.dynamic_index_in_dim(table, index, 0, keepdims=False)
        column = jax.lax.dynamic_index_in_dim(table, index, 1, keepdims=False)
        # The pivot's column takes the place of the identity's, so no second table is needed.
        row = jnp.where(is_pivot, 1, row) / jax.lax.dynamic_index_in_dim(row, index)
        others = jnp.where(is_pivot, 0, table) - jnp.outer(column, row)
        return jnp.where(is_pivot[:, None], row, others)

    return jax.lax.fori_loop(0, len(matrix), exchange, matrix)
