"""`SparseMatrix`: the form in which a sparse matrix reaches f."""

import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Shaped

from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.checks import is_traced
from vmdin_jax._jax.compiling import is_tracing
from vmdin_jax._jax.sparse import formats
from vmdin_jax._jax.sparse.product import Pieces, cut_into_pieces, sparse_product

# From this share of stored entries on, a dense array is faster than the pieces of A and Aᵀ, and
# takes about as much memory.
_DENSE_SHARE = 0.2

ONLY_PRODUCTS = (
    "A sparse matrix has the products A @ x, x @ A and A @ W with dense arrays, its multiples, A.T "
    "and A.shape. Compute anything else with SciPy before the call, and pass the result in args. "
    "If the matrix is small, pass A.toarray() in its place."
)


class _Lacking(TypeError, AttributeError):
    """The user's mistake is a `TypeError`, and `hasattr` expects an `AttributeError`."""


def _lacks(operation: str) -> Callable[..., NoReturn]:
    """Return a method that refuses the operation, and names the remedy."""

    def refuse(*operands: Any) -> NoReturn:
        raise _Lacking(f"{operation} is not defined for a vm.SparseMatrix. {ONLY_PRODUCTS}")

    return refuse


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(init=False, eq=False, repr=False)
class SparseMatrix:
    """A sparse matrix whose products are fast under `jit`, `vmap` and `grad`.

        (A x)ᵢ = Σₖ Aᵢₖ xₖ

    It supports the products `A @ x`, `x @ A` and `A @ W` with dense arrays, scalar multiples such
    as `-A` and `A / 2`, the transpose `A.T`, and `A.shape`.

    A sparse matrix that you pass in `args` is converted automatically. Construct a `SparseMatrix`
    yourself if f closes over the matrix, or to use it in your own JAX code.

    It is a pytree that stores every entry twice, once for A and once for Aᵀ. To change the entries,
    or to differentiate with respect to them, construct it from a `BCOO` inside your function.

    Args:
        matrix: a SciPy sparse matrix or array in any format, or JAX's `BCOO` or `BCSR`. A list of
            matrices of the same shape gives a stack, whose leading axis `jax.vmap` can map over.

    >>> import scipy.sparse
    >>> A = vm.SparseMatrix(scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(3, 4)))
    >>> (A @ jnp.array([0.0, 1.0, 4.0, 9.0])).tolist()
    [1.0, 3.0, 5.0]
    >>> jax.grad(lambda x: jnp.sum(A @ x))(jnp.zeros(4)).tolist()
    [-1.0, 0.0, 0.0, 1.0]
    """

    _shape: tuple[int, int]  # of one matrix
    _dense: Shaped[Array, "m n"] | None  # a matrix with many entries has this, and no pieces
    _pieces: tuple[Pieces, Pieces] | None  # of A and of Aᵀ
    _given: Any  # the `BCOO` or `BCSR` in `args` that it stands in for, if any; see `as_given`

    def __init__(self, matrix: Any):
        is_list = isinstance(matrix, list | tuple)
        parts = matrix if is_list else [matrix]
        matrices = [one for part in parts for one in entries_of(part)]
        shapes = {one.shape for one in matrices}
        if len(shapes) != 1:
            raise ValueError(
                "The sparse matrices in a list must all have one shape, but they have "
                f"{sorted(shapes)}. For LIBSVM files, pass the same n_features to the loader."
            )
        is_stack = is_list or matrix.ndim == 3

        def joined(*arrays: Any) -> Array:
            xp: Any = jnp if is_traced(arrays) else np
            array = xp.stack(arrays) if is_stack else arrays[0]
            # Inside a transformation the transfer would turn known indices into traced ones.
            return array if is_tracing() else jax.device_put(array)

        (self._shape,) = shapes
        self._dense = None
        self._pieces = None
        self._given = None
        height, length = self._shape
        if min(map(formats.count_of, matrices)) >= _DENSE_SHARE * height * length:
            self._dense = joined(*map(formats.as_dense, matrices))
        else:
            by_rows = cut_into_pieces([formats.compressed(one) for one in matrices])
            transposes = map(formats.transpose_of, matrices)
            by_columns = cut_into_pieces([formats.compressed(one) for one in transposes])
            self._pieces = jax.tree.map(joined, *zip(by_rows, by_columns, strict=True))

    def tree_flatten(self) -> tuple[tuple, tuple[int, int]]:
        return (self._dense, self._pieces, self._given), self._shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, int], children: tuple) -> "SparseMatrix":
        matrix = object.__new__(cls)
        matrix._shape = shape
        matrix._dense, matrix._pieces, matrix._given = children
        return matrix

    @property
    def _values(self) -> Any:
        return self._dense if self._pieces is None else self._pieces[0].values

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and columns. A stack has the number of its matrices in front."""
        return self._values.shape[:-2] + self._shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self._values.dtype

    @property
    def T(self) -> "SparseMatrix":
        """The transpose, which costs nothing."""
        dense = None if self._dense is None else self._dense.mT
        pieces = None if self._pieces is None else self._pieces[::-1]
        return self.tree_unflatten(self._shape[::-1], (dense, pieces, None))

    def __matmul__(self, other: Any) -> Array:
        x = self._operand(other)
        # As in NumPy, a stack of matrices on the right has its rows on the last axis but one.
        axis = max(x.ndim - 2, 0)
        if x.shape[axis] != self._shape[1]:
            raise TypeError(
                f"The shapes in A @ x do not match: A has shape {self.shape} and x has shape "
                f"{x.shape}."
            )
        if self._pieces is None:
            return jnp.matmul(self._values, x)
        return self._along(axis, x)

    def __rmatmul__(self, other: Any) -> Array:
        x = self._operand(other)
        if x.shape[-1] != self._shape[0]:
            raise TypeError(
                f"The shapes in x @ A do not match: x has shape {x.shape} and A has shape "
                f"{self.shape}."
            )
        if self._pieces is None:
            return jnp.matmul(x, self._values)
        return self.T._along(-1, x)

    dot = __matmul__

    def _operand(self, other: Any) -> Array:
        """Return the other factor of a product as an array, if the product is defined."""
        if self.ndim > 2:
            raise TypeError(
                f"This vm.SparseMatrix is a stack of {self.shape[0]} matrices. Multiply by one at "
                'a time, with batch="args" or under jax.vmap.'
            )
        if is_sparse(other):
            raise TypeError(
                "Two sparse matrices cannot be multiplied. Apply one after the other, as in "
                "A.T @ (A @ x), or multiply them with SciPy before the call."
            )
        x = jnp.asarray(other)
        if x.ndim == 0:
            raise TypeError("@ needs a vector or a matrix. To scale a sparse matrix, use *.")
        return x

    def _along(self, axis: int, x: Array) -> Array:
        """Multiply each vector that lies along that axis of x."""
        dtype = jnp.result_type(self._values, x)
        assert self._pieces is not None
        matrix, transposed = (
            part._replace(values=jnp.asarray(part.values, dtype)) for part in self._pieces
        )
        vectors = jnp.moveaxis(x.astype(dtype), axis, 0)
        products = sparse_product(matrix, transposed, vectors, height=self._shape[0])
        return jnp.moveaxis(products, 0, axis)

    def _with_values(self, change: Callable[[Array], Array]) -> "SparseMatrix":
        if self._pieces is None:
            return self.tree_unflatten(self._shape, (change(self._values), None, None))
        pieces = tuple(part._replace(values=change(part.values)) for part in self._pieces)
        return self.tree_unflatten(self._shape, (None, pieces, None))

    def __mul__(self, factor: Any) -> "SparseMatrix":
        _require_number(factor)
        return self._with_values(lambda values: jnp.multiply(values, factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "SparseMatrix":
        _require_number(divisor)
        return self._with_values(lambda values: jnp.divide(values, divisor))

    def __eq__(self, other: object) -> bool:
        if isinstance(other, int | float | np.number | np.ndarray | jax.Array):
            _lacks("== or !=")()  # A != 0 would otherwise be simply True
        return self is other

    __hash__ = object.__hash__

    def __neg__(self) -> "SparseMatrix":
        return self * -1

    __array_ufunc__ = None  # NumPy then leaves `x @ A` to this class
    __add__ = __radd__ = _lacks("+")
    __sub__ = __rsub__ = _lacks("-")
    __pow__ = _lacks("**")
    __abs__ = _lacks("abs")
    __getitem__ = _lacks("Indexing")

    def __getattr__(self, name: str) -> NoReturn:
        _lacks(f".{name}")()

    def __repr__(self) -> str:
        return f"SparseMatrix(shape={self._shape})"


def _require_number(factor: Any) -> None:
    if is_sparse(factor) or np.ndim(factor):
        raise TypeError(
            "* and / can only scale a vm.SparseMatrix by a number. For a product, write A @ x. "
            "To scale its rows or columns, write y * (A @ x) or A @ (w * x)."
        )


def is_sparse(node: Any) -> bool:
    """Return whether it is a sparse matrix of ours, of SciPy's or of JAX's."""
    ours = isinstance(node, SparseMatrix)
    return ours or scipy.sparse.issparse(node) or formats.is_jax_sparse(node)


def entries_of(matrix: Any) -> list[formats.Entries]:
    """Return the entries of each matrix of a stack, or of the one matrix in a list."""
    if scipy.sparse.issparse(matrix):
        return [formats.from_scipy(matrix)]
    if formats.is_jax_sparse(matrix):
        return formats.from_jax(matrix)
    if not isinstance(matrix, SparseMatrix):
        raise TypeError(
            "matrix must be a SciPy sparse matrix, a BCOO or BCSR matrix, or a list of them, and "
            f"not a {type(matrix).__name__}. A dense array needs no vm.SparseMatrix."
        )
    if matrix._given is not None:
        return entries_of(matrix._given)
    if not is_traced(matrix):
        matrix = jax.device_get(matrix)
    if matrix.ndim > 2:
        members = (jax.tree.map(lambda a, i=i: a[i], matrix) for i in range(matrix.shape[0]))
        return [entries for member in members for entries in entries_of(member)]
    return [formats.from_triplets(_stored_triplets(matrix))]


def _stored_triplets(matrix: SparseMatrix) -> formats.Triplets:
    """Return all that a single matrix stores, with its zeros and its padding."""
    rows: Any
    columns: Any
    if matrix._pieces is None:
        rows, columns = np.indices(matrix._shape)
    else:
        _, columns, rows = matrix._pieces[0]
        rows = rows[None].repeat(len(columns), axis=0)
    return formats.Triplets(matrix._values.ravel(), rows.ravel(), columns.ravel(), matrix._shape)


def map_matrices(function: Callable[[Any], Any], tree: Tree) -> Tree:
    """Apply the function to each sparse matrix. A tree without any is returned as it is."""
    if not any(map(is_sparse, jax.tree.leaves(tree, is_leaf=is_sparse))):
        return tree
    return jax.tree.map(lambda a: function(a) if is_sparse(a) else a, tree, is_leaf=is_sparse)


def standing_in_for(matrix: Any) -> SparseMatrix:
    """Return the `SparseMatrix` that f receives in place of this one in `args`."""
    if isinstance(matrix, SparseMatrix):
        return matrix
    stand_in = SparseMatrix(matrix)
    if formats.is_jax_sparse(matrix):
        stand_in._given = matrix
    return stand_in


def without_given(matrix: SparseMatrix) -> SparseMatrix:
    """Return the matrix without the `BCOO` or `BCSR` that it stands in for."""
    return matrix.tree_unflatten(matrix._shape, (matrix._dense, matrix._pieces, None))


def as_given(tree: Tree) -> Tree:
    """Put back each `BCOO` or `BCSR`, for a function that does more than multiply by it."""

    def given(matrix: Any) -> Any:
        has_one = isinstance(matrix, SparseMatrix) and matrix._given is not None
        return matrix._given if has_one else matrix

    return map_matrices(given, tree)
