"""The user's pytree on one side, and the flat vector that the numerics use on the other.

A start x0 may be a whole model, of which only some leaves are variables of the optimisation. Those
are called moving, and the others fixed. `split_start` separates them, and a `Layout` converts
between the moving leaves and one vector.
"""

import contextlib
import copy
import dataclasses
import math
import sys
from collections.abc import Collection, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vmdin_jax._jax.annotations import Tree, Vector
from vmdin_jax._jax.compiling import is_table, numpy_rules
from vmdin_jax._jax.data import unmasked
from vmdin_jax._jax.sparse.matrix import SparseMatrix, is_sparse

_SUPPORTED_DTYPES = np.float32, np.float64


@jax.tree_util.register_pytree_node_class
class Layout:
    """The conversion between the moving leaves of one start and a flat vector.

    It is a pytree, whose leaves are the fixed leaves of the start.

    Attributes:
        dtype: that of the vector, which is the widest among the moving leaves.
        sizes: the number of entries in each moving leaf.
        vector, scalar: the shape and dtype of the vector and of one number, to trace with.
    """

    def __init__(self, moving: Tree, fixed: Tree = None):
        leaves = jax.tree.leaves(moving)
        self._treedef: Any = jax.tree.structure(moving)
        self._fixed = fixed
        self._shapes = [leaf.shape for leaf in leaves]
        with numpy_rules():
            self.dtype = jnp.result_type(*leaves)
        # A Python float takes the dtype of the arrays beside it.
        self._dtypes = [
            self.dtype if getattr(leaf, "weak_type", False) else jnp.result_type(leaf)
            for leaf in leaves
        ]
        self.sizes = [math.prod(shape) for shape in self._shapes]
        self.vector: Any = jax.ShapeDtypeStruct((sum(self.sizes),), self.dtype)
        self.scalar: Any = jax.ShapeDtypeStruct((), self.dtype)

    @property
    def moving(self) -> Tree:
        """The shapes and dtypes of the moving leaves."""
        return self._treedef.unflatten(map(jax.ShapeDtypeStruct, self._shapes, self._dtypes))

    def flatten(self, tree: Tree, name: str = "x") -> Vector:
        """Return the moving leaves of a pytree like x0 as one vector. An error calls it `name`."""
        moving, _ = partition(tree)
        leaves, treedef = jax.tree.flatten(moving)
        shapes = [leaf.shape for leaf in leaves]
        if self._treedef != treedef or shapes != self._shapes:
            raise ValueError(
                f"{name} must have the structure and shapes of x0, {self._treedef} with "
                f"{self._shapes}, but is {treedef} with {shapes}."
            )
        return jnp.concatenate([jnp.ravel(leaf).astype(self.dtype) for leaf in leaves])

    def unflatten(self, flat: Float[Array, "*batch n"]) -> Tree:
        """Return the moving leaves alone. Each has any leading axes of `flat` in front."""
        ends = np.cumsum(self.sizes)
        pieces = jnp.split(flat, ends[:-1], axis=-1) if len(ends) > 1 else [flat]
        batch_shape = flat.shape[:-1]
        return self._treedef.unflatten(
            piece.reshape(batch_shape + shape).astype(dtype)
            for piece, shape, dtype in zip(pieces, self._shapes, self._dtypes, strict=True)
        )

    def tree(self, flat: Vector) -> Tree:
        """Return the whole pytree, with its fixed leaves, as the user's functions expect it."""
        return restore(self.unflatten(flat), self._fixed)

    def tree_flatten(self) -> tuple[tuple, "Layout"]:
        return (self._fixed,), self

    @staticmethod
    def tree_unflatten(layout: "Layout", children: tuple) -> "Layout":
        layout = copy.copy(layout)
        (layout._fixed,) = children
        return layout


def split_start(x0: Tree, name: str = "x0") -> tuple[Tree, Tree]:
    """Return the leaves of `x0` that move, as floats, and those that stay. None fills the gaps.

    Inside an equinox module only floating-point arrays move, and inside one of flax's nnx only
    parameters. Elsewhere integer arrays and Python floats move too, and a list or tuple of numbers
    is a vector. A Python integer beside arrays stays, unless `with_floats_at` has converted it.
    """
    x0 = unmasked(name, x0)
    if isinstance(x0, (jax.Array, np.ndarray)) and x0.dtype in _SUPPORTED_DTYPES and x0.size:
        return x0, None  # the usual case needs none of the walks through a pytree below
    if any(isinstance(node, SparseMatrix) for node in jax.tree.leaves(x0, is_leaf=is_sparse)):
        raise TypeError(f"{name} holds a vm.SparseMatrix, which cannot move. Pass it in args.")

    moving, fixed = partition(without_repeats(_with_numbers_as_floats(x0)))
    if sum(leaf.size for leaf in jax.tree.leaves(moving)) == 0:
        raise ValueError(
            f"{name} holds no numbers to optimise. Pass an array or a pytree of arrays."
        )
    refuse_complex(moving, name)
    dtype = Layout(moving).dtype
    if dtype not in _SUPPORTED_DTYPES:
        raise TypeError(f"{name} has dtype {dtype}. Convert it to float32 or float64.")
    return moving, fixed


def _with_numbers_as_floats(x0: Tree) -> Tree:
    """Turn all that should move into floating-point arrays. Models are left as they are."""
    has_arrays = any(getattr(leaf, "ndim", 0) for leaf in jax.tree.leaves(x0))

    def convert(node: Any) -> Any:
        if _is_nnx(node):
            return node
        if is_number_list(node):
            node = jnp.asarray(node)
        elif is_table(node):
            node = jnp.asarray(np.asarray(node))
        if isinstance(node, (float, complex)) or (type(node) is int and not has_arrays):
            # This stays weakly typed, so it does not widen the float32 arrays beside it.
            return jnp.asarray(node * 1.0)
        if eqx.is_array(node) and jnp.issubdtype(node.dtype, jnp.integer):
            return jnp.asarray(node, float)
        return node

    return jax.tree.map(convert, x0, is_leaf=lambda node: is_model(node) or is_number_list(node))


def integer_paths(fixed: Tree) -> list[tuple]:
    """Return the paths of the Python integers that are not settings of a model."""
    leaves = jax.tree.leaves_with_path(fixed, is_leaf=is_model)
    return [path for path, leaf in leaves if type(leaf) is int]  # which leaves out Booleans


def float_paths(tree: Tree) -> set[tuple]:
    """Return the paths of the floating-point arrays, or of the shapes that stand for them."""
    return {
        path
        for path, leaf in jax.tree.leaves_with_path(tree)
        if hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    }


def with_floats_at(tree: Tree, paths: Collection[tuple], batched: bool = False) -> Tree:
    """Return the tree with floats in place of any Python integers at these paths.

    If the tree is `batched`, each float is repeated along its leading axis of instances.
    """
    chosen = [path for path in integer_paths(tree) if path in paths]
    if not chosen:
        return tree

    def convert(path: tuple, leaf: Any) -> Any:
        if path not in chosen:
            return leaf
        if not batched:
            return float(leaf)
        moving, _ = split_start(tree)
        return np.full(jax.tree.leaves(moving)[0].shape[:1], leaf, Layout(moving).dtype)

    return jax.tree.map_with_path(convert, tree, is_leaf=is_model)


def partition(tree: Tree) -> tuple[Tree, Tree]:
    """Return the moving and the fixed leaves of a pytree that needs no converting, as a result."""

    def filter_for(node: Any) -> Any:
        if not _is_nnx(node):
            return eqx.is_inexact_array
        nnx = sys.modules["flax.nnx"]
        return jax.tree.map(
            lambda part: eqx.is_inexact_array if isinstance(part, nnx.Param) else False,
            node,
            is_leaf=_is_variable,
        )

    return eqx.partition(tree, jax.tree.map(filter_for, tree, is_leaf=_is_nnx))


def restore(moving: Tree, fixed: Tree) -> Tree:
    """Undo `split_start`: join the two parts, and tie the variables that were tied."""
    if fixed is None or moving is None:
        return moving
    nodes, treedef = jax.tree.flatten(eqx.combine(moving, fixed), is_leaf=_is_variable)
    tied = [nodes[node.place] if type(node) is _Repeat else node for node in nodes]
    return jax.tree.unflatten(treedef, tied)


def refuse_complex(moving: Tree, name: str) -> None:
    if any(map(jnp.iscomplexobj, jax.tree.leaves(moving))):
        raise TypeError(f"{name} is complex. Split it into real and imaginary parts.")


def is_number_list(node: Any) -> bool:
    """Return whether it is a list or a tuple of one or more numbers, which stands for a vector."""
    if type(node) not in (list, tuple) or len(node) == 0:
        return False
    return all(isinstance(item, (int, float, complex, np.number)) for item in node)


def is_model(node: Any) -> bool:
    """Return whether it is a module of equinox, or a module or a variable of flax's nnx."""
    return isinstance(node, eqx.Module) or _is_nnx(node)


# The rest serves flax's nnx, whose variables are mutable objects that a model may hold twice.


def _is_nnx(node: Any) -> bool:
    nnx = sys.modules.get("flax.nnx")  # whoever passes such a module has imported it
    return nnx is not None and isinstance(node, (nnx.Module, nnx.Variable))


def _is_variable(node: Any) -> bool:
    return _is_nnx(node) and isinstance(node, sys.modules["flax.nnx"].Variable)


@dataclasses.dataclass(frozen=True)
class _Repeat:
    """A placeholder for a variable of nnx that the pytree holds at an earlier place too."""

    place: int


def without_repeats(tree: Tree, like: Tree = None) -> Tree:
    """Return the tree with each tied variable only once, so that its copies cannot move apart.

    With `like`, the variables are those that are tied in that tree. `restore` ties them again.
    """
    nodes, treedef = jax.tree.flatten(tree, is_leaf=_is_variable)
    originals = nodes if like is None else jax.tree.leaves(like, _is_variable)
    first_places: dict[int, int] = {}  # by the id of the variable
    for place, node in enumerate(originals):
        if _is_variable(node):
            first_place = first_places.setdefault(id(node), place)
            if first_place != place:
                nodes[place] = _Repeat(first_place)
    return jax.tree.unflatten(treedef, nodes)


@contextlib.contextmanager
def refusing_mutation(tree: Tree) -> Iterator[None]:
    """Raise an error if the block writes to a variable of nnx in this tree.

    f is traced once, so what it writes there would be lost at every step.
    """
    variables = list(filter(_is_variable, jax.tree.leaves(tree, is_leaf=_is_variable)))
    contents_before = [jax.tree.leaves(variable) for variable in variables]
    yield
    for variable, before in zip(variables, contents_before, strict=True):
        after = jax.tree.leaves(variable)
        # The contents are tracers, so only their identities can be compared.
        if list(map(id, before)) != list(map(id, after)):
            raise TypeError(
                f"f changes the model's state (its {type(variable).__name__}), as Dropout and "
                "BatchNorm do in training mode, and no such change is carried from step to step. "
                "Call model.eval() first. For dropout, draw a random key with each example and "
                "make the mask from it."
            )
