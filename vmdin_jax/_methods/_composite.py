"""The non-smooth term g of f + g, known through its prox."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .. import _checks
from .._state import Layout
from .._types import Scalar, Tree, Vector


class Projection(eqx.Module):
    """The prox of a constraint, which no scale affects."""

    project: Callable

    def __call__(self, x: Tree, scale: Scalar) -> Tree:
        return self.project(x)


def checked_prox(prox: Any) -> Callable | None:
    if prox is None:
        return None
    inner = prox.func if isinstance(prox, functools.partial) else prox
    # Several of optax's take a radius called `scale`, and would accept ours without complaint.
    if getattr(inner, "__module__", "").startswith("optax.projections"):
        return Projection(_checks.function("prox", prox))
    return _checks.function("prox", prox)


def residual(prox: Callable | None, x: Tree, grad: Tree, scale: Scalar) -> Tree:
    """(x − prox(x − scale·∇f))/scale. As scale → 0, it is the shortest element of ∇f + ∂g."""
    if prox is None:
        return grad
    ahead = prox(jax.tree.map(lambda x, grad: x - scale * grad, x, grad), scale)
    return jax.tree.map(lambda x, ahead: (x - ahead) / scale, x, ahead)


class Composite:
    """The user's prox and g, on flat vectors."""

    def __init__(self, prox: Callable | None, g: Callable | None, layout: Layout):
        def flat(x: Vector, scale: Scalar) -> Vector:
            assert prox is not None
            return layout.flatten(prox(layout.unflatten(x), scale), "The result of prox")

        self.prox = None if prox is None else flat
        self._g = getattr(prox, "value", None) if g is None else g
        self._layout = layout

    def value(self, x: Vector) -> Scalar:
        value = 0 if self._g is None else self._g(self._layout.unflatten(x))
        if not eqx.is_array_like(value) or jnp.ndim(value):
            raise TypeError("g must return a real scalar. Reduce it, for example with jnp.sum.")
        return jnp.asarray(value, x.dtype)

    def residual(self, x: Vector, grad: Vector, scale: Scalar) -> Vector:
        return residual(self.prox, x, grad, scale)

    def into_domain(self, x: Vector) -> Vector:
        """As its scale vanishes, a prox becomes the projection on the domain of g."""
        if self.prox is None:
            return x
        return self.prox(x, jnp.asarray(jnp.finfo(x.dtype).tiny ** 0.9, x.dtype))
