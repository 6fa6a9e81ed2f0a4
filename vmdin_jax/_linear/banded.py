"""Direct solves in O(n) for an f that couples only neighbouring variables."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax._linear.dense import clear_pivots, fall_back, regular
from vmdin_jax._linear.system import LinearSolver, Report, Solve, System
from vmdin_jax._runtime.annotations import Scalar, Tree, Vector

MOST_BANDS = 3
"""Above the diagonal. The elimination is written out entry by entry, so that `vmap` vectorises it
across lanes, and its code grows as the square of this."""


class Banded(LinearSolver):
    """M = LDLᵀ, from 2w + 1 products for a bandwidth of w. An indefinite M is solved densely."""

    bandwidth: int = eqx.field(static=True)

    def prepare(self, system: System, memory: Tree) -> Solve:
        bands = _bands(system, self.bandwidth)
        pivots, multipliers = _factorise(bands)
        definite = clear_pivots(pivots, bands[0])

        def solve(b: Vector, guess: Vector | None) -> tuple[Vector, Report]:
            d = _substitute(pivots, multipliers, b)
            products = (2 * self.bandwidth + 1) * (b @ b > 0)
            report = Report.of(definite & regular(d, b, bands[0]), products)
            return fall_back(system, b, d, report)

        return solve


def _bands(system: System, width: int) -> list[Vector]:
    """M[i, i + j] for j = 0, …, width. Columns 2·width + 1 apart share no row, so one product
    yields them all (Curtis, Powell and Reid)."""
    places, colours = np.arange(system.x.size), 2 * width + 1

    def probes(offset: int) -> np.ndarray:
        return (places + offset) % colours == np.arange(colours)[:, None]

    products = jax.vmap(system.operator())(jnp.asarray(probes(0), system.x.dtype))
    return [jnp.where(probes(j), products, 0).sum(axis=0) for j in range(width + 1)]


def _factorise(bands: list[Vector]) -> tuple[Vector, list[Vector]]:
    """D, and L[i + j, i] for j = 1, …, width."""
    width = len(bands) - 1

    def eliminate(owed: dict, entries: list[Scalar]) -> tuple[dict, tuple]:
        """owed[a, b] is what earlier rows subtract from M[i + a, i + b]."""
        row = [entry - owed.get((0, j), 0) for j, entry in enumerate(entries)]
        multipliers = [entry / row[0] for entry in row[1:]]
        owed = {(a, b): owed.get((a + 1, b + 1), 0) + multipliers[a] * row[b + 1] for a, b in owed}
        return owed, (row[0], multipliers)

    zero = jnp.zeros((), bands[0].dtype)
    nothing = {(a, b): zero for a in range(width) for b in range(a, width)}
    return jax.lax.scan(eliminate, nothing, bands)[1]


def _substitute(pivots: Vector, multipliers: list[Vector], b: Vector) -> Vector:
    def forward(owed: list[Scalar], inputs: tuple) -> tuple[list[Scalar], Scalar]:
        entry, column = inputs
        y = entry - owed[0]
        return [later + m * y for later, m in zip([*owed[1:], 0], column, strict=True)], y

    def backward(later: list[Scalar], inputs: tuple) -> tuple[list[Scalar], Scalar]:
        entry, column = inputs
        d = entry - sum(m * known for m, known in zip(column, later, strict=True))
        return [d, *later[:-1]], d

    zeros = [jnp.zeros((), b.dtype)] * len(multipliers)
    _, y = jax.lax.scan(forward, zeros, (b, multipliers))
    return jax.lax.scan(backward, zeros, (y / pivots, multipliers), reverse=True)[1]
