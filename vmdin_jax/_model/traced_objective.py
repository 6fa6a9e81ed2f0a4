"""The user's f in any of its forms, traced, and the oracle that each form becomes."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from vmdin_jax._model.gauss_newton import GaussNewton
from vmdin_jax._model.layout import Layout
from vmdin_jax._model.losses import LeastSquares, Sampled, half_square
from vmdin_jax._model.objective import oracle_of
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Count, Scalar, Tree, Vector
from vmdin_jax._runtime.structure import Structure
from vmdin_jax._runtime.tracing import Program, trace


class Draws(NamedTuple):
    batch: Program | None  # of the index of a step; None if every batch is all of the data
    evaluation: Program


class TracedObjective(eqx.Module):
    term: Program  # (flat x, example, args) ↦ (a scalar, or residuals as vectors; aux)
    draws: Draws | None
    squares: bool = eqx.field(static=True)

    def __call__(self, x: Vector, args: Tree, example: Tree = None) -> tuple[Scalar, Tree]:
        result, aux = self.term(x, example, args)
        return half_square(result) if self.squares else result, aux

    def oracle(self, args: Tree, x: Vector, second_order: bool = True) -> Oracle:
        if self.draws is None:
            return self.on(None, args, x, second_order)
        if self.draws.batch is None:
            return self.on(self.draws.evaluation(), args, x, second_order)
        first = self.on(self.draws.batch(jnp.int32(0)), args, x, second_order)
        return Minibatches(self, args, x, second_order, first.structure._replace(degree=np.inf))

    def on(self, examples: Tree, args: Tree, x: Vector, second_order: bool) -> Oracle:
        """The mean over `examples`, or f itself if they are None."""

        def value(x: Vector) -> Scalar:
            if examples is None:
                return self(x, args)[0]
            return jnp.mean(jax.vmap(lambda example: self(x, args, example)[0])(examples))

        whole = oracle_of(value, x, second_order and not self.squares)
        if not self.squares:
            return whole
        parts = self.term.shapes[0]
        count = 1 if examples is None else len(jax.tree.leaves(examples)[0])
        rows = count * sum(part.size for part in parts)
        return GaussNewton(whole, Partial(_residual, self.term, args), examples, rows)


def _residual(term: Program, args: Tree, x: Vector, example: Tree) -> list[Vector]:
    return term(x, example, args)[0]


class Minibatches(Oracle):
    """As a function it is the mean over the evaluation batch. Its cost is that of one batch."""

    f: TracedObjective
    args: Tree
    like: Vector
    second_order: bool = eqx.field(static=True)
    of_a_batch: Structure = eqx.field(static=True)
    sampled: ClassVar[bool] = True

    def __call__(self, x: Vector) -> Scalar:
        return self.evaluation()(x)

    @property
    def structure(self) -> Structure:
        return self.of_a_batch

    def batch(self, index: Count) -> Oracle:
        assert self.f.draws and self.f.draws.batch
        return self.f.on(self.f.draws.batch(index), self.args, self.like, self.second_order)

    def evaluation(self, finite_at: Vector | None = None) -> Oracle:
        """With `finite_at`, the examples whose term is not finite there give way to others."""
        assert self.f.draws
        examples = self.f.draws.evaluation()
        if finite_at is not None:
            finite = jnp.isfinite(jax.vmap(lambda e: self.f(finite_at, self.args, e)[0])(examples))
            places = np.arange(finite.size)
            stand_ins = jnp.flatnonzero(finite, size=finite.size)[
                places % jnp.maximum(finite.sum(), 1)
            ]
            examples = jax.tree.map(
                lambda leaf: leaf[jnp.where(finite, places, stand_ins)], examples
            )
        return self.f.on(examples, self.args, self.like, second_order=False)


def trace_objective(
    f: Callable, args: tuple, layout: Layout, has_aux: bool = False
) -> TracedObjective:
    draws, example = None, None
    if isinstance(f, Sampled):
        index = jax.ShapeDtypeStruct((), np.int32)
        batch = (
            None if f.batch_size == f._count else trace("data", Partial(Sampled._batch, f), index)
        )
        draws = Draws(batch, trace("data", Partial(Sampled._evaluation, f)))
        shapes = draws.evaluation.shapes
        example = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), shapes
        )
        f = f.term
    squares = isinstance(f, LeastSquares)
    flat = Partial(
        _flat, f.residual if isinstance(f, LeastSquares) else f, layout, squares, has_aux
    )
    term = trace("residual" if squares else "f", flat, layout.vector, example, args)
    return TracedObjective(term, draws, squares)


def _flat(
    f: Callable, layout: Layout, squares: bool, has_aux: bool, x: Vector, example: Tree, args: tuple
) -> tuple:
    result = f(layout.tree(x), *([] if example is None else [example]), *args)
    if has_aux and not (isinstance(result, (tuple, list)) and len(result) == 2):
        raise TypeError("With has_aux=True, f must return a pair (value, aux).")
    result, aux = result if has_aux else (result, None)
    return _real_vectors(result, x.dtype) if squares else _real_scalar(result), aux


def _real_vectors(residual: Tree, dtype: Any) -> list[Vector]:
    leaves = jax.tree.leaves(residual)
    if not all(map(eqx.is_array_like, leaves)) or not sum(map(jnp.size, leaves)):
        raise TypeError("residual must return an array with entries, or a pytree of arrays.")
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError("residual is complex. Return its real and imaginary parts as a pair.")
    return [jnp.ravel(leaf).astype(dtype) for leaf in map(jnp.asarray, leaves) if leaf.size]


def _real_scalar(value: Any) -> Scalar:
    if not eqx.is_array_like(value):
        raise TypeError(
            f"f must return a real scalar, but returned a {type(value).__name__}. "
            "Return the loss alone."
        )
    value = jnp.asarray(value)
    if value.shape or jnp.iscomplexobj(value):
        raise TypeError(
            f"f must return a real scalar, but returned {value.dtype} of shape {value.shape}. "
            "Reduce it, for example with jnp.sum."
        )
    return value


def refuse_sampled(f: Any, what: str) -> None:
    if isinstance(f, Sampled):
        raise TypeError(
            f"{what} needs the same f at every step, and a Sampled one changes. Use vm.train, or "
            "vm.SemiImplicit or vm.HessianFree; or pass the mean over all of the data as f."
        )
