"""The `f` that a rule receives while it is traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad

from vmdin_jax._jax.annotations import Scalar, Tree, Vector
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.queries import query_p


def _query(question: str, x: Vector, *operands: Any) -> list:
    """Leave a call of f in the program that is being traced, and return its future results."""
    vector = jax.core.ShapedArray(x.shape, x.dtype)
    scalar = jax.core.ShapedArray((), x.dtype)
    answers = {"value": (scalar,), "g": (scalar,), "value_and_grad": (scalar, vector)}
    return query_p.bind(x, *operands, question=question, answers=answers.get(question, (vector,)))


@jax.tree_util.register_static
class RuleObjective:
    """f and g on flat vectors. `vm.Rule` describes the methods."""

    def __init__(self, layout: Layout, ask: Callable[..., list] = _query):
        self._layout = layout
        self._ask = ask

    def value(self, x: Vector) -> Scalar:
        return self._ask("value", self._vector("value(x)", "x", x))[0]

    def grad(self, x: Vector) -> Vector:
        return self._ask("value_and_grad", self._vector("grad(x)", "x", x))[1]

    def value_and_grad(self, x: Vector) -> tuple[Scalar, Vector]:
        value, grad = self._ask("value_and_grad", self._vector("value_and_grad(x)", "x", x))
        return value, grad

    def hvp(self, x: Vector, v: Vector) -> Vector:
        call = "hvp(x, v)"
        return self._ask("hvp", self._vector(call, "x", x), self._vector(call, "v", v))[0]

    def g(self, x: Vector) -> Scalar:
        return self._ask("g", self._vector("g(x)", "x", x))[0]

    def prox(self, x: Vector, scale: Scalar) -> Vector:
        call = "prox(x, scale)"
        return self._ask("prox", self._vector(call, "x", x), self._scalar(call, "scale", scale))[0]

    def solve(self, x: Vector, shift: Scalar, scale: Scalar, b: Vector) -> Vector:
        call = "solve(x, shift, scale, b)"
        numbers = self._scalar(call, "shift", shift), self._scalar(call, "scale", scale)
        x = self._vector(call, "x", x)
        return self._ask("solve", x, *numbers, self._vector(call, "b", b))[0]

    def unflatten(self, x: Vector) -> Tree:
        return self._layout.unflatten(self._vector("unflatten(x)", "x", x))

    def flatten(self, tree: Tree) -> Vector:
        return self._layout.flatten(tree, "The argument of f.flatten")

    def __call__(self, x: Vector) -> Scalar:
        return self.value(x)

    def _vector(self, call: str, name: str, value: Any) -> Vector:
        return self._shaped(call, name, value, self._layout.vector.shape)

    def _scalar(self, call: str, name: str, value: Any) -> Scalar:
        return self._shaped(call, name, value, ())

    def _shaped(self, call: str, name: str, value: Any, shape: tuple) -> Any:
        found = getattr(value, "shape", () if isinstance(value, (int, float)) else None)
        if found != shape:
            wanted = f"a flat vector of shape {shape}" if shape else "a scalar"
            got = f"is a {type(value).__name__}" if found is None else f"has shape {found}"
            raise TypeError(f"In f.{call}, {name} must be {wanted}, but it {got}.")
        # The iterate must stay the very same array, by which the oracle knows that it has f there.
        same = isinstance(value, jax.Array) and value.dtype == self._layout.dtype
        return value if same else jnp.asarray(value, self._layout.dtype)


def _jvp(primals: tuple, tangents: tuple, *, question: str, answers: tuple) -> tuple[list, list]:
    """Differentiate a query by further queries. The line searches of optax differentiate f."""
    x, *others = primals
    dx, *d_others = tangents
    if question in ("value", "value_and_grad"):
        value, grad = _query("value_and_grad", x)
        if question == "value":
            return [value], [grad @ dx]
        return [value, grad], [grad @ dx, *_query("hvp", x, dx)]
    if question == "hvp" and type(dx) is ad.Zero:
        return _query("hvp", x, *others), _query("hvp", x, *d_others)
    raise TypeError(
        f"A rule cannot differentiate f.{question}, only f.value and f.grad. To differentiate the "
        "whole run, put jax.grad around vm.solve."
    )


def _transpose(cotangents: list, x: Vector, v: Any, **_: Any) -> list:
    """Transpose a product with the Hessian, which is the only linear query, and symmetric."""
    return [None, *_query("hvp", x, ad.instantiate_zeros(cotangents[0]))]


ad.primitive_jvps[query_p] = _jvp
ad.primitive_transposes[query_p] = _transpose
