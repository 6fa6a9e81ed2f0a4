"""Arranging a sparse symmetric matrix as independent bands and a border, and colouring it."""

import dataclasses
import hashlib
import itertools
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Int
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

MOST_BORDER = 32  # variables that may meet all others


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Ordering:
    """The matrix is [B C; Cᵀ E], where B has `chains` independent banded blocks of `rows` rows.

    Its upper entries are listed in one vector: those of B by row, band and chain; of C by column,
    row and chain; and of E by row and band. Index n stands for a variable that only fills a gap.

    Variables of one colour share no row of B, so a single product yields all their entries
    (Curtis, Powell and Reid). Each variable of the border has a colour of its own.
    """

    variables: Int[np.ndarray, "rows chains"] = dataclasses.field(compare=False)
    border: Int[np.ndarray, " border"] = dataclasses.field(compare=False)
    pairs: Int[np.ndarray, "2 entries"] = dataclasses.field(compare=False)  # i and j of each entry
    colours: Int[np.ndarray, " n"] = dataclasses.field(compare=False)
    bandwidth: int
    digest: str  # of the pattern, from which all of the above follow

    @property
    def products(self) -> int:
        return int(self.colours.max()) + 1

    @property
    def entries(self) -> int:
        return self.pairs.shape[1]


def ordering_of(pattern: csr_array, full_rows: np.ndarray, most_entries: float) -> Ordering | None:
    """None if the factors would be too large. `full_rows` may have entries anywhere."""
    n = len(full_rows)
    if full_rows.sum() > min(MOST_BORDER, n - 1):
        return None
    pattern = csr_array(pattern + pattern.T + diags_array(np.ones(n, bool), dtype=bool))
    pattern.sort_indices()
    degrees = np.where(full_rows, n + 1, np.diff(pattern.indptr))
    by_degree = np.argsort(-degrees, kind="stable")

    def arrangements(size: int) -> Iterator[tuple[int, int, np.ndarray]]:
        """With the `size` busiest variables as the border: the total width, and the others."""
        given = np.sort(by_degree[size:])
        reordered = given[reverse_cuthill_mckee(pattern[given][:, given], symmetric_mode=True)]
        for rest in reordered, given:  # the heuristic can be worse than the user's own order
            rows, columns = pattern[rest][:, rest].nonzero()
            yield size + int(np.max(columns - rows)), size, rest

    # The border is tried wherever the degree drops.
    drops = np.flatnonzero(np.diff(degrees[by_degree][: MOST_BORDER + 1])) + 1
    sizes = [size for size in (0, *drops) if size >= full_rows.sum()]
    width, size, rest = min((a for size in sizes for a in arrangements(size)), key=lambda a: a[:2])
    if n * (width + 1) > most_entries:
        return None

    band = csr_array(pattern[rest][:, rest])
    rows, columns = band.nonzero()
    rows, columns = rows[rows <= columns], columns[rows <= columns]
    row, chain = _packed(rows, columns)
    colours = np.empty(n, np.int32)
    colours[by_degree[:size]], colours[rest] = np.arange(size), size + _greedy_colours(band)

    variables = np.full((row.max() + 1, chain.max() + 1), n, np.int32)
    variables[row, chain] = rest
    partners = np.full((len(variables), width - size + 1, chain.max() + 1), n, np.int32)
    partners[row[rows], columns - rows, chain[rows]] = rest[columns]
    border, places = by_degree[:size], np.arange(size)
    corner = np.append(border, np.full(size, n))[places[:, None] + places]
    blocks = (
        (variables[:, None], partners),
        (variables, border[:, None, None]),
        (border[:, None], corner),
    )
    pairs = np.hstack([np.reshape(np.broadcast_arrays(i, j), (2, -1)) for i, j in blocks])

    parts = pattern.indptr, pattern.indices, full_rows
    digest = hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()
    return Ordering(variables, border, pairs.astype(np.int32), colours, width - size, digest)


def _packed(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and the chain of each place in a band with these upper entries.

    The band falls apart wherever no entry spans the gap. Its parts are packed into chains as long
    as the longest, which are then eliminated side by side.
    """
    places = np.arange(rows.max() + 1)
    farthest = places.copy()
    np.maximum.at(farthest, rows, columns)
    ends = np.flatnonzero(np.maximum.accumulate(farthest) == places) + 1
    longest, starts, previous = np.diff(ends, prepend=0).max(), [0], 0
    for end in ends.tolist():
        if end - starts[-1] > longest:
            starts.append(previous)
        previous = end
    chain = np.searchsorted(starts, places, side="right") - 1
    return places - np.array(starts)[chain], chain


def _greedy_colours(pattern: csr_array) -> np.ndarray:
    """For each column the least colour that no earlier column has in any of its rows."""
    starts, indices = pattern.indptr.tolist(), pattern.indices.tolist()
    in_row, colours = [0] * (len(starts) - 1), []  # sets of colours, as bits
    for start, end in itertools.pairwise(starts):
        taken = 0
        for row in indices[start:end]:
            taken |= in_row[row]
        least_free = ~taken & (taken + 1)
        for row in indices[start:end]:
            in_row[row] |= least_free
        colours.append(least_free.bit_length() - 1)
    return np.array(colours)
