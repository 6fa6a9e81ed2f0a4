"""The prox and g of a run, on flat vectors."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from vmdin_jax._model.layout import Layout
from vmdin_jax._model.penalties import PENALTIES
from vmdin_jax._runtime.annotations import Scalar, Tree, Vector
from vmdin_jax._runtime.tracing import trace


def residual(prox: Callable | None, x: Tree, grad: Tree, scale: Scalar) -> Tree:
    """(x − prox(x − scale·∇f))/scale. As scale → 0, it is the shortest element of ∇f + ∂g."""
    if prox is None:
        return grad
    new = prox(jax.tree.map(lambda x, grad: x - scale * grad, x, grad), scale)
    return jax.tree.map(lambda x, new: (x - new) / scale, x, new)


def traced_penalty(prox: Any, g: Any, layout: Layout) -> tuple[Callable, Callable | None]:
    """The prox and g, as programs if they are the user's."""
    if type(prox) not in PENALTIES:
        g = getattr(prox, "value", None) if g is None else g
        prox = trace("prox", prox, layout.moving, layout.scalar)
    return prox, None if g is None else trace("g", Partial(_scalar, g), layout.moving)


def _scalar(g: Callable, x: Tree) -> Scalar:
    value = g(x)
    if not eqx.is_array_like(value) or jnp.ndim(value):
        raise TypeError("g must return a real scalar. Reduce it, for example with jnp.sum.")
    return jnp.asarray(value)


class Composite:
    def __init__(self, prox: Callable | None, g: Callable | None, layout: Layout):
        def flat(x: Vector, scale: Scalar) -> Vector:
            assert prox is not None
            return layout.flatten(prox(layout.unflatten(x), scale), "The result of prox")

        self.prox = None if prox is None else flat
        self._g = getattr(prox, "value", None) if g is None else g
        self._layout = layout

    def value(self, x: Vector) -> Scalar:
        return jnp.asarray(0 if self._g is None else self._g(self._layout.unflatten(x)), x.dtype)

    def residual(self, x: Vector, grad: Vector, scale: Scalar) -> Vector:
        return residual(self.prox, x, grad, scale)

    def into_domain(self, x: Vector) -> Vector:
        """As its scale vanishes, a prox becomes the projection on the domain of g."""
        if self.prox is None:
            return x
        return self.prox(x, jnp.asarray(jnp.finfo(x.dtype).tiny ** 0.9, x.dtype))
