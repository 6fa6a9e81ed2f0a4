"""Sparse matrices among the `args` of a call."""

import re
import traceback
from typing import Any

import jax

from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.sparse.formats import compressed
from vmdin_jax._jax.sparse.matrix import (
    ONLY_PRODUCTS,
    SparseMatrix,
    as_given,
    entries_of,
    is_sparse,
    map_matrices,
    standing_in_for,
    without_given,
)

_SCIPY_FORMAT = re.compile(r"\b(bsr|coo|csc|csr|dia|dok|lil)_(matrix|array)\b")


def with_sparse_matrices(args: tuple) -> tuple:
    """Turn each sparse matrix of SciPy's or JAX's into a `SparseMatrix`."""
    return map_matrices(standing_in_for, args)


def with_lists_stacked(args: tuple) -> tuple:
    """For `batch="args"`, give each list of sparse matrices a leading axis of instances."""

    def is_list_of_matrices(node: Any) -> bool:
        is_list = type(node) is list and len(node) > 0
        return is_list and all(is_sparse(item) and item.ndim == 2 for item in node)

    def stacked(node: Any) -> Any:
        if is_list_of_matrices(node):
            return SparseMatrix(node)
        if is_sparse(node) and node.ndim == 2:
            raise ValueError(
                'With batch="args", pass a list of sparse matrices, one for each instance. If all '
                "instances share the matrix, let f close over vm.SparseMatrix(A)."
            )
        # One instance is cut from each array, but a `BCOO` would go on claiming the whole shape.
        return without_given(node) if is_sparse(node) else node

    def is_whole(node: Any) -> bool:
        return is_sparse(node) or is_list_of_matrices(node)

    return tuple(jax.tree.map(stacked, argument, is_leaf=is_whole) for argument in args)


def without_layout(args: tuple) -> Tree:
    """Describe each sparse matrix by its entries alone, which no later release will change."""

    def entries(matrix: Any) -> Any:
        if not isinstance(matrix, SparseMatrix):
            return matrix
        return [
            (rows.length, rows.values, rows.columns.astype("int64"), rows.starts.astype("int64"))
            for rows in map(compressed, entries_of(matrix))
        ]

    return map_matrices(entries, as_given(args))


def advice_on_sparse_matrices(name: str, error: Exception) -> str | None:
    """Return the remedy if the function of that name failed on a sparse matrix, or else None."""
    text = f"{error} {error.__cause__}"
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    modules = (frame.f_globals.get("__name__", "") for frame in frames)
    in_scipy = any(module.startswith("scipy.sparse._") for module in modules)
    if in_scipy or _SCIPY_FORMAT.search(text):
        return (
            f"{name} uses a SciPy sparse matrix of its own, which JAX cannot multiply by a traced "
            "value. Pass the matrix in args, or close over vm.SparseMatrix(A)."
        )
    # Our own errors spell the name with vm., and already give a remedy.
    if "SparseMatrix" in text and "vm.SparseMatrix" not in text:
        return f"{name} passes a sparse matrix to a function that needs an array. {ONLY_PRODUCTS}"
    return None
