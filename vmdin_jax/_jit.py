"""Compilation that treats arrays and Python floats as data, and everything else as structure."""

import functools
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.extend
import numpy as np

from ._kernel import as_one_kernel, suits_one_kernel
from ._types import Tree


class _ById:
    """Lets an unhashable leaf, such as a callable dataclass, be part of a cache key."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ById) and other.value is self.value


@functools.cache
def _role(kind: type) -> str:
    """Asking an abstract base class about each leaf would take longer than a small run."""
    if issubclass(kind, (float, jax.Array, jax.core.Tracer, np.ndarray, np.generic)):
        return "data"
    return "key" if issubclass(kind, Hashable) else "object"


def _split(tree: Tree) -> tuple[list, tuple]:
    leaves, treedef = jax.tree.flatten(tree)
    data, rest = [], []
    for leaf in leaves:
        role = _role(leaf.__class__)
        if role == "data":
            data.append(leaf)
        rest.append(None if role == "data" else leaf if role == "key" else _ById(leaf))
    return data, (treedef, tuple(rest))


def _join(data: list, structure: tuple) -> Tree:
    treedef, rest = structure
    supply = iter(data)
    return treedef.unflatten(
        next(supply) if leaf is None else leaf.value if isinstance(leaf, _ById) else leaf
        for leaf in rest
    )


def is_tracing() -> bool:
    """Whether the caller runs inside `jit`, `vmap`, `grad` or the like."""
    return jax.extend.core.get_opaque_trace_state() != _top_level()


@functools.cache
def _top_level() -> object:
    with ThreadPoolExecutor(1) as pool:  # a new thread is inside no trace
        return pool.submit(jax.extend.core.get_opaque_trace_state).result()


class Compiled:
    """`jax.jit` of a function of arbitrary pytrees that returns arrays.

    `equinox.filter_jit` would recompile for each new Python float, and its dispatch alone takes
    longer than a whole small run.
    """

    def __init__(self, fn: Callable):
        def flat(data: list, structure: tuple) -> Tree:
            return fn(*_join(data, structure))

        flat.__name__ = fn.__name__
        self._jitted = jax.jit(flat, static_argnums=1)

    def __call__(self, *args: Tree) -> Any:
        data, structure = _split(args)
        if is_tracing():
            return self._jitted(data, structure)
        return self._specialise(structure, _signature(data))(data)

    def prepare(self, *args: Tree) -> None:
        """Trace for arguments like these."""
        data, structure = _split(args)
        self._specialise(structure, _signature(data))

    def shapes(self, *args: Tree) -> Any:
        """The shapes of the result. Traces once, and compiles nothing."""
        data, structure = _split(args)
        if is_tracing():  # f may close over tracers, which a cache must not keep
            return self._jitted.eval_shape(data, structure)
        return self._shapes(structure, _signature(data))

    @functools.lru_cache(256)  # noqa: B019  instances live as long as their module
    def _shapes(self, structure: tuple, signature: tuple) -> Any:
        return self._jitted.eval_shape(_abstract(signature), structure)

    @functools.lru_cache(256)  # noqa: B019
    def _specialise(self, structure: tuple, signature: tuple) -> Callable:
        def call(data: list) -> Tree:
            return self._jitted(data, structure)

        example = _abstract(signature)
        jaxpr = self._jitted.trace(example, structure).jaxpr.jaxpr
        return as_one_kernel(call, example) if suits_one_kernel(jaxpr) else call


def _signature(data: list) -> tuple:
    types = [
        None if type(a) is float else (a.shape, a.dtype, getattr(a, "weak_type", False))
        for a in data
    ]
    return jax.enable_x64.value, *types


def _abstract(signature: tuple) -> list:
    def example(shape: tuple, dtype: Any, weak: bool) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            shape, jax.dtypes.canonicalize_dtype(dtype, True), weak_type=weak
        )

    return [0.0 if kind is None else example(*kind) for kind in signature[1:]]
