"""A pytree as JSON and named arrays, and back. Decoding imports nothing and runs no stored code.

docs/scaling.md lists the nodes of the JSON structure. The digests of checkpoints are taken of it
too, so a change to how a tree is written would make every earlier checkpoint look foreign.
"""

import collections
import dataclasses
import functools
import re
import sys
from collections.abc import Mapping
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax._files.archive import HEADER
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.checks import name_of

_OWN = "vmdin_jax"
_RESERVED_NAMES = *HEADER, "file", "allow_pickle"  # the last two are arguments of `numpy.savez`
_LONGEST_NAME = 1000  # characters; a zip file has two bytes for the length of a name


class NotStored(TypeError):
    """A call of a function of which a file held only the name."""


@dataclasses.dataclass(frozen=True)
class Missing:
    """Stands for a function or another object of which a file holds only the name."""

    name: str
    within: tuple[str, ...] = dataclasses.field(default=(), compare=False)  # the fields above it

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        remedy = (
            "Construct the schedule or method again. If the function is a part of x0, pass "
            "like=x0 to vm.load."
        )
        # A comparison holds its methods in `best`.
        field = self.within[1:2] if self.within[:1] in [("method",), ("best",)] else ()
        if field in [("prox",), ("g",)]:
            remedy = (
                "Put it back with dataclasses.replace(method, prox=prox), or if the method has "
                "a g, with dataclasses.replace(method, prox=prox, g=g)."
            )
        elif field in [("_step",), ("_init",)]:
            remedy = "Put it back with dataclasses.replace(method, step=step, init=init)."
        raise NotStored(f"{self.name} is code, and a saved file holds only its name. {remedy}")

    def __repr__(self) -> str:
        return f"<{self.name}, not stored>"


def encode(tree: Tree, arrays: dict[str, np.ndarray], place: str = "") -> Any:
    """Return the structure of `tree`. Its arrays go into `arrays`, named by their place in it."""

    def below(key: Any, child: Tree) -> Any:
        return encode(child, arrays, f"{place}/{key}" if place else str(key))

    if eqx.is_array(tree):
        return _encode_array(tree, arrays, place)
    if isinstance(tree, float) and not np.isfinite(tree):  # JSON has no word for these
        return {"float": repr(tree)}
    if tree is None or isinstance(tree, (bool, int, float, str)):
        return tree
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [below(i, child) for i, child in enumerate(tree)]}
    if isinstance(tree, dict):
        pairs = [[below("key", key), below(key, child)] for key, child in tree.items()]
        return {"ordered" if isinstance(tree, collections.OrderedDict) else "dict": pairs}
    fields = _fields(tree)
    if fields is None:
        return {"missing": name_of(tree)}
    # Whoever opens a file with NumPy finds the status codes under their public name.
    encoded = {
        name: below("status" if name == "_code" else name, part) for name, part in fields.items()
    }
    return {"class": _stored_name(type(tree)), "fields": encoded}


def _stored_name(cls: type) -> str:
    package, _, _ = cls.__module__.partition(".")
    if package == _OWN:  # our modules may be rearranged, so they go unnamed
        return f"{_OWN}:{cls.__qualname__}"
    return f"{cls.__module__}:{cls.__qualname__}"


def _encode_array(leaf: Any, arrays: dict[str, np.ndarray], place: str) -> dict[str, str]:
    """Add `leaf` to `arrays` under a free name, and return the node that stands for it."""
    # A zip file cannot name a NUL, a backslash or half of a surrogate pair.
    name = re.sub(r"[\x00\\\ud800-\udfff]", "_", place[:_LONGEST_NAME])
    while name in arrays or name in _RESERVED_NAMES:
        name += "_"
    node = {"array": name}

    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        node["key"] = str(jax.random.key_impl(leaf))
        leaf = jax.random.key_data(leaf)
    array = np.asarray(leaf)
    if array.dtype.hasobject:
        raise TypeError(f"{name} is an array of Python objects, which cannot be saved.")
    if array.dtype.isbuiltin == 2:  # such as bfloat16, whose name NumPy's files would lose
        node["dtype"] = array.dtype.name
        array = array.view(f"u{array.itemsize}")
    arrays[name] = array
    return node


def _fields(node: Any) -> dict[str, Tree] | None:
    """Return the parts of a container by name, or None for a leaf or a function."""
    if jax.tree_util.all_leaves([node]) or isinstance(node, functools.partial):
        return None
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return dict(zip(node._fields, node, strict=True))
    if dataclasses.is_dataclass(node):  # with the static fields, which are no children to JAX
        return {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    children = jax.tree.leaves_with_path(node, is_leaf=lambda part: part is not node)
    return {jax.tree_util.keystr(key, simple=True): part for key, part in children}


def require_stored_keys(node: Any, in_key: bool = False) -> None:
    """Refuse a structure in which a dictionary's key is an object with only a name."""
    match node:
        case {"missing": name} if in_key:
            raise TypeError(
                f"A dictionary in the result has a key of type {name}, which cannot be saved. "
                "Use strings, numbers or tuples of them."
            )
        case {"dict": list(pairs)} | {"ordered": list(pairs)}:
            for key, value in pairs:
                require_stored_keys(key, in_key=True)
                require_stored_keys(value)
        case dict():
            require_stored_keys(list(node.values()), in_key)
        case list():
            for child in node:
                require_stored_keys(child, in_key)


def decode(
    node: Any, arrays: Mapping[str, np.ndarray], own: Mapping[str, type], within: tuple = ()
) -> Tree:
    """Undo `encode`. `own` holds this package's classes by name, and `within` the fields above."""
    inner = functools.partial(decode, arrays=arrays, own=own, within=within)
    match node:
        case {"array": name, "key": impl}:
            return jax.random.wrap_key_data(jnp.asarray(arrays[name]), impl=impl)
        case {"array": name, "dtype": dtype}:
            return arrays[name].view(jnp.dtype(dtype))
        case {"array": name}:
            return arrays[name]
        case {"float": text}:
            return float(text)
        case {"list": items}:
            return list(map(inner, items))
        case {"tuple": items}:
            return tuple(map(inner, items))
        case {"dict": pairs}:
            return {_hashable(inner(key)): inner(value) for key, value in pairs}
        case {"ordered": pairs}:
            return collections.OrderedDict(inner({"dict": pairs}))
        case {"missing": name}:
            return Missing(name, within)
        case {"class": name, "fields": fields}:
            parts = {key: inner(part, within=(*within, key)) for key, part in fields.items()}
            return _instance(name, parts, own)
    return node


def _hashable(key: Any) -> Any:
    """Turn the arrays in a dictionary's key back into the NumPy scalars that they were."""
    return jax.tree.map(lambda part: part[()] if isinstance(part, np.ndarray) else part, key)


def _instance(name: str, fields: dict[str, Tree], own: Mapping[str, type]) -> Tree:
    """Return an instance of the class if it is imported and has these fields, or else a record.

    No constructor runs: it may take other arguments than the fields, or do anything at all.
    """
    cls = _imported_class(name, own)
    if cls is not None:
        if issubclass(cls, tuple) and getattr(cls, "_fields", None) == tuple(fields):
            return tuple.__new__(cls, fields.values())
        if dataclasses.is_dataclass(cls):
            declared = dataclasses.fields(cls)
            complete = {field.name: None for field in declared if field.default is None} | fields
            if complete.keys() == {field.name for field in declared}:
                instance = object.__new__(cls)
                for key, value in complete.items():
                    object.__setattr__(instance, key, value)  # the class may be frozen
                return instance

    short_name = re.split("[:.]", name)[-1]
    try:
        return _record_class(short_name, tuple(fields))(**fields)
    except ValueError:  # a name is no identifier, or begins with an underscore
        return collections.OrderedDict(fields)


def _imported_class(name: str, own: Mapping[str, type]) -> type | None:
    module, _, qualname = name.partition(":")
    if module == _OWN:
        return own.get(qualname)
    found: Any = sys.modules.get(module)
    for part in qualname.split("."):
        # Not `getattr`, by which a module or a class could run code.
        found = getattr(found, "__dict__", {}).get(part)
    return found if isinstance(found, type) else None


_record_class = functools.cache(collections.namedtuple)  # so that x and v share one type
