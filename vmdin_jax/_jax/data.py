"""The forms in which measurements arrive, and that JAX does not take as they are.

Those are masked arrays, arrays in another byte order, columns of text, lists of numbers, and the
tables of other libraries. Each is converted, or else refused with a message that names it.
"""

import inspect
import operator
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.compiling import is_table

_ADVICE_ON_MASKS = (
    "To leave the masked entries out, pass {0}.filled(np.nan) as the data, and "
    "vm.LeastSquares(residual, where=~np.ma.getmaskarray({0})) as f."
)


def native(leaf: Any) -> Any:
    """Return a NumPy array in this machine's byte order, and without a mask that hides nothing."""
    if not isinstance(leaf, np.ndarray):
        return leaf
    if isinstance(leaf, np.ma.MaskedArray) and not np.ma.is_masked(leaf):
        leaf = np.asarray(leaf)
    if leaf.dtype.isnative:
        return leaf
    return leaf.astype(leaf.dtype.newbyteorder("="))


def unmasked(name: str, tree: Tree, text_allowed: bool = False) -> Tree:
    """Return the tree with native arrays. Masked entries are refused, since JAX sees no mask."""
    if not text_allowed:
        complaint = text_in(name, tree)
        if complaint:
            raise TypeError(complaint)
    if all(native(leaf) is leaf and not np.ma.isMA(leaf) for leaf in jax.tree.leaves(tree)):
        return tree  # `jax.tree.map` would rebuild the user's containers
    tree = jax.tree.map(native, tree)
    for place, leaf in named_leaves(name, tree):
        if np.ma.isMA(leaf):
            advice = _ADVICE_ON_MASKS.format("a")
            raise ValueError(f"{place} is a masked array, which JAX cannot use. {advice}")
    return tree


def text_in(name: str, tree: Tree) -> str | None:
    """Return a complaint about the first array in the tree that holds no numbers, if any does."""
    if not any(map(_holds_text, jax.tree.leaves(tree))):
        return None
    place, leaf = next(
        (place, leaf) for place, leaf in named_leaves(name, tree) if _holds_text(leaf)
    )
    return f"{place} {_why_no_numbers(leaf)}"


def _holds_text(leaf: Any) -> bool:
    """Return whether it is an array, or a column of a table, of objects, bytes or strings."""
    kind = getattr(getattr(leaf, "dtype", None), "kind", None)
    return kind in ("O", "S", "U") and getattr(leaf, "ndim", 0) > 0


def _why_no_numbers(array: Any) -> str:
    """Return the end of a sentence about an array of text, with an entry that is to blame."""

    def is_number(entry: Any) -> bool:
        try:
            float(entry)
        except (TypeError, ValueError):
            return False
        return True

    cells = np.ndenumerate(np.asarray(array, object))
    culprits = (
        f", such as {cell!r} at {list(index)}" for index, cell in cells if not is_number(cell)
    )
    example = next(culprits, "")
    return (
        f"holds text or objects, and not numbers{example}. If it comes from a table, look there "
        'for a row of units or a cell with an error. pandas.to_numeric(column, errors="coerce") '
        "turns such cells into NaN."
    )


def lists_as_arrays(tree: Tree, kinds: tuple = (list, tuple), integers: bool = True) -> Tree:
    """Turn each list or tuple of numbers into an array, and each rectangular nest of them too.

    Args:
        tree: any pytree.
        kinds: the types of the containers that are converted.
        integers: whether to convert those that hold no float.
    """

    def shape_of(node: Any) -> tuple | None:
        """Return None if it is no rectangular nest of numbers."""
        if isinstance(node, (int, float, np.number, np.bool_)):
            return ()
        if type(node) not in kinds:
            return None
        shapes = [shape_of(item) for item in node]
        if len(set(shapes)) != 1 or shapes[0] is None:
            return None
        return (len(node), *shapes[0])

    def is_converted(node: Any) -> bool:
        if type(node) not in kinds or shape_of(node) is None:
            return False
        return integers or np.array(node).dtype.kind == "f"

    def is_leaf(node: Any) -> bool:
        # The lists in a module are settings, such as the shape of a kernel.
        return is_converted(node) or isinstance(node, eqx.Module)

    def convert(node: Any) -> Any:
        return np.array(node) if is_converted(node) else node

    return jax.tree.map(convert, tree, is_leaf=is_leaf)


def named_leaves(name: str, tree: Tree) -> Iterator[tuple[str, Any]]:
    """Yield each leaf with the expression that reaches it, such as "args[0]['y']"."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        yield name + jax.tree_util.keystr(path), leaf


def closed_over(fn: Tree) -> Iterator[tuple[str, Any]]:
    """Yield the names and values of the outer variables that the Python functions in `fn` use.

    It follows the functions that they call in their own module. It serves to name an array in a
    message, and may miss some.
    """
    pending = jax.tree.leaves(fn, is_leaf=_is_partial)
    seen = set()
    while pending:
        node = pending.pop()
        if _is_partial(node):
            pending += jax.tree.leaves((node.func, node.args, node.keywords), is_leaf=_is_partial)
        elif inspect.isfunction(node) and node not in seen:
            seen.add(node)
            for name, value in _outer_variables(node).items():
                if inspect.isfunction(value) and value.__module__ == node.__module__:
                    pending.append(value)
                elif isinstance(value, dict):
                    yield from ((f"{name}[{key!r}]", item) for key, item in value.items())
                else:
                    yield name, value


def _is_partial(node: Any) -> bool:
    return isinstance(node, jax.tree_util.Partial)


def _outer_variables(fn: Callable) -> dict[str, Any]:
    try:
        found = inspect.getclosurevars(fn)
    except ValueError:  # one of them has no value yet
        return {}
    return {**found.globals, **found.nonlocals}


def with_closure_named(name: str, fn: Tree, error: Exception) -> Exception:
    """Return the error that `fn` raised, naming any array in its closure that JAX refuses."""
    for variable, value in closed_over(fn):
        if np.ma.isMA(value) and "masked" in str(error):
            return ValueError(
                f"{name} uses {variable}, a masked array, which JAX cannot use. "
                + _ADVICE_ON_MASKS.format(variable)
            )
        # The following may not be the cause, so the error stays and gets a note.
        if _holds_text(value):
            error.add_note(f"{name} uses {variable}, which {_why_no_numbers(value)}")
        if is_table(value):
            error.add_note(
                f"{name} uses {variable}, a {type(value).__name__}, which JAX cannot always read. "
                f"Pass it in args, or convert it with np.asarray({variable})."
            )
        if isinstance(value, np.ndarray) and not value.dtype.isnative:
            error.add_note(
                f"{name} uses {variable}, whose byte order JAX cannot read. Pass it in args, or "
                f"convert it with {variable}.astype(float)."
            )
    return error


class Labelled(np.ndarray):
    """Another library's table, such as a DataFrame, as an array that JAX accepts.

    Methods, indices and arithmetic mean what they do for the table: `mean()` is by column. What the
    table cannot do, which is all that involves a JAX array, is done on its entries.
    """

    _table: Any = None  # it stays None in a result that has lost its labels

    @classmethod
    def of(cls, table: Any) -> "Labelled":
        array = np.asarray(table).view(cls)
        array._table = table
        return array

    def __getattribute__(self, name: str) -> Any:
        # `__getattr__` would not do: it never sees `mean` or `sum`, which an array has too.
        if name.startswith("_"):
            return super().__getattribute__(name)
        if name == "at":  # JAX's indexed updates, and not the `at` of pandas
            return jnp.asarray(np.asarray(self)).at
        if name in ("dtype", "ndim", "shape", "size"):  # by which JAX reads it as an array
            return getattr(np.asarray(self), name)
        member = getattr(type(self._table), name, getattr(np.ndarray, name, None))
        if callable(member):
            return lambda *args, **keywords: _on_tables(_call_method, self, name, *args, **keywords)
        return _on_tables(getattr, self, name)

    def __getitem__(self, index: Any) -> Any:
        return _on_tables(operator.getitem, self, index)

    def __iter__(self) -> Any:
        # A DataFrame would yield the names of its columns, and an array its rows.
        if self._table is not None and self.ndim > 1:
            raise TypeError(
                "Looping over a table is ambiguous: pandas yields the names of the columns, and "
                "an array yields the rows. Loop over its `columns` or its `to_numpy()`."
            )
        return iter(np.asarray(self))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        keywords.pop("out", None)  # `X -= 1` makes a new table, as it would a new JAX array
        return _on_tables(getattr(ufunc, method), *inputs, **keywords)


def _call_method(owner: Any, name: str, /, *args: Any, **keywords: Any) -> Any:
    return getattr(owner, name)(*args, **keywords)


def _on_tables(fn: Callable, /, *args: Any, **keywords: Any) -> Any:
    """Call `fn` with each `Labelled` as its table if that works, and otherwise as its entries."""

    def call_with(convert: Callable) -> Any:
        new_args, new_keywords = jax.tree.map(
            lambda leaf: convert(leaf) if type(leaf) is Labelled else leaf, (args, keywords)
        )
        return fn(*new_args, **new_keywords)

    def as_table(array: Labelled) -> Any:
        return np.asarray(array) if array._table is None else array._table

    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((args, keywords))):
        return call_with(jnp.asarray)
    try:
        result = call_with(as_table)
    except Exception:  # each library has its own errors
        result = call_with(np.asarray)

    # The result may meet a JAX array in its turn.
    if is_table(result):
        return Labelled.of(result)
    if isinstance(result, np.ndarray):
        return result.view(Labelled)
    return result
