"""The numbers that may vary by lane, under names such as "beta" and "eps.initial".

A lane is one run of a sweep. Each parameter is a number or an array, and the arrays broadcast
against each other to the shape of the lanes. `sweep` and `tune` read the parameters of the dynamics
and of the method with `by_name`, and put other values in their places with `with_named`.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np

from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.tracing import replace


class Parametrised(eqx.Module):
    """A part of the dynamics or of a method that has parameters of its own."""

    @property
    def _parameters(self) -> dict[str, Tree]:
        """The parameters by name. Their leaves may vary by lane."""
        return vars(self)

    def _with(self, **parameters: Tree) -> Self:
        """Return a copy with other values for some of its `_parameters`."""
        return replace(self, **parameters)


class Row(NamedTuple):
    """A parameter of which each lane has a vector. Its last axis is no axis of the lanes."""

    entries: Any


def _is_row(node: Any) -> bool:
    return type(node) is Row


def by_name(parts: Mapping[str, Any]) -> dict[str, Tree]:
    """Return the parts that are real numbers, and the parameters of the parts that have some.

    Arrays inside a user's own function, such as a network's weights, are not among them. Those are
    shared by all lanes.
    """
    parameters: dict[str, Tree] = {}
    for name, part in parts.items():
        if isinstance(part, Parametrised):
            for own_name, value in part._parameters.items():
                parameters[f"{name}.{own_name}"] = value
        elif isinstance(part, float) or eqx.is_array(part):
            parameters[name] = part
    return parameters


def with_named(parts: Mapping[str, Any], values: Mapping[str, Tree]) -> dict[str, Any]:
    """Put the `values`, named as in `by_name`, into the parts, and return the parts that change."""
    changed: dict[str, Any] = {}
    for full_name, value in values.items():
        name, _, own_name = full_name.partition(".")
        if own_name:
            part = changed.get(name, parts[name])  # an earlier value may have changed it already
            changed[name] = part._with(**{own_name: value})
        else:
            changed[name] = value
    return changed


def broadcast_shape(parameters: Mapping[str, Tree]) -> tuple[int, ...]:
    """Return the shape of the lanes, or raise an error that lists the shapes in conflict."""
    named_shapes = []
    for full_name, value in parameters.items():
        name, _, _ = full_name.partition(".")
        for node in jax.tree.leaves(value, is_leaf=_is_row):
            shape = node.entries.shape[:-1] if _is_row(node) else getattr(node, "shape", ())
            if shape:
                named_shapes.append((name, shape))
    if not named_shapes:
        return ()
    try:
        return np.broadcast_shapes(*(shape for _, shape in named_shapes))
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in named_shapes)
        raise ValueError(
            f"The parameter shapes do not broadcast: {found}. For a grid, give each parameter its "
            "own axis, as in e0[:, None] and a0[None, :]."
        ) from None


def map_lanes(fn: Callable[[Any, tuple[int, ...]], Any], parameters: Tree) -> Tree:
    """Replace each array among the parameters by fn(array, the shape that one lane has of it)."""

    def apply(node: Any) -> Any:
        if _is_row(node):
            return Row(fn(node.entries, node.entries.shape[-1:]))
        return fn(node, ())

    return jax.tree.map(apply, parameters, is_leaf=_is_row)


def lanes_of(array: Any, own: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of the array without the trailing axes that are a lane's `own`."""
    shape = getattr(array, "shape", ())
    return shape[: len(shape) - len(own)]


def one_lane_of(parameters: Tree, dtype: Any) -> Tree:
    """Return the shapes of the parameters as one lane sees them, to trace a function with."""
    return map_lanes(lambda _, own: jax.ShapeDtypeStruct(own, dtype), parameters)
