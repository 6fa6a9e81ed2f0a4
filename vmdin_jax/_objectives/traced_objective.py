"""The user's f in any of its forms, traced, and the oracle that each form becomes.

`trace_objective` turns f into a sum of terms, each with a program on flat vectors. A plain function
or a `LeastSquares` is one term. A `Sampled` objective is one term that is averaged over examples,
and `Terms` has several. Inside compiled code, `TracedObjective.oracle` then gives a method what it
asks for:

    a plain function          an `Objective`, whose curvature is the Hessian
    a sum of squares          a `GaussNewton`, whose curvature is JᵀJ
    a batch for each step     `Minibatches`, which hands out one of those two for each step
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Count, Scalar, Tree, Vector
from vmdin_jax._jax.data import lists_as_arrays, text_in, unmasked
from vmdin_jax._jax.layout import Layout, refusing_mutation
from vmdin_jax._jax.reading.rewriting import POWERS, with_constant_zero_powers
from vmdin_jax._jax.reading.structure import Structure, always_returns
from vmdin_jax._jax.sparse.args import with_sparse_matrices
from vmdin_jax._jax.tracing import Program, replace, trace
from vmdin_jax._objectives.gauss_newton import GaussNewton, Residuals
from vmdin_jax._objectives.least_squares import half_square
from vmdin_jax._objectives.losses import Sampled, Terms, is_sampled, named_terms, residual_of
from vmdin_jax._objectives.objective import oracle_of
from vmdin_jax._objectives.oracle import Oracle


class Draws(NamedTuple):
    """The programs that draw the examples of a `Sampled` term."""

    batch: Program | None  # a function of the index of a step; None if every batch is all the data
    evaluation: Program  # gives the fixed examples by which a run is judged


class Batch(NamedTuple):
    """The examples that one term is averaged over."""

    examples: Tree  # None for a term that takes none
    shares: Float[Array, " count"] | None = None  # the weights of that average; None is even


class Term(eqx.Module):
    """One term of f: a scalar function, or half the sum of the squares of some residuals."""

    program: Program  # (flat x, example, args) ↦ (a scalar, or residuals as vectors; aux)
    draws: Draws | None  # None if it takes no examples
    squares: bool = eqx.field(static=True)  # whether the program returns residuals
    weights: list[Vector] | None = None  # a factor for each of those residuals
    zero_powers: bool = eqx.field(static=True, default=False)  # see `minding_zero_powers`

    def __call__(self, args: Tree, x: Vector, example: Tree) -> tuple[Tree, Tree]:
        if self.zero_powers:
            return with_constant_zero_powers(lambda x: self.program(x, example, args), x)
        return self.program(x, example, args)

    @property
    def sizes(self) -> list[int]:
        """The length of each vector of residuals of one example."""
        residuals, _ = self.program.shapes
        return [vector.size for vector in residuals]

    def residual(self, args: Tree, x: Vector, example: Tree) -> list[Vector]:
        """Return the weighted residuals of one example."""
        residuals, _ = self(args, x, example)
        if self.weights is None:
            return residuals
        return jax.tree.map(jnp.multiply, self.weights, residuals)

    def value(self, args: Tree, x: Vector, example: Tree) -> Scalar:
        """Return the value for one example."""
        if self.squares:
            return half_square(self.residual(args, x, example))
        value, _ = self(args, x, example)
        return value

    def values(self, args: Tree, x: Vector, examples: Tree) -> Float[Array, " count"]:
        """Return the value for each example. A term that takes none has a single value."""
        if examples is None:
            return self.value(args, x, None)[None]
        return jax.vmap(lambda example: self.value(args, x, example))(examples)

    def mean(self, args: Tree, x: Vector, batch: Batch) -> Scalar:
        """Return the average of the values over a batch."""
        if batch.examples is None:
            return self.value(args, x, None)
        values = self.values(args, x, batch.examples)
        return jnp.mean(values) if batch.shares is None else batch.shares @ values

    def evaluation(self) -> Tree:
        """Return the examples by which a run is judged, or None if the term takes none."""
        return None if self.draws is None else self.draws.evaluation()

    def batch(self, index: Count) -> Tree:
        """Return the examples of the step with that index, or None if the term takes none."""
        if self.draws is None or self.draws.batch is None:
            return self.evaluation()
        return self.draws.batch(index)

    def missing(self, args: Tree, x: Vector, examples: Tree) -> Bool[Array, " count"]:
        """Return which examples hold a NaN or an infinity that the term cannot cope with itself."""
        gaps = with_gaps(examples)

        def spoiled() -> Array:
            values = self.values(*jax.lax.stop_gradient((args, x, examples)))
            return gaps & ~jnp.isfinite(values)

        # Data without gaps, which is the usual case, costs no evaluation of the term.
        return jax.lax.cond(gaps.any(), spoiled, lambda: gaps)

    def without_missing(self, args: Tree, x: Vector, examples: Tree) -> Tree:
        """Return the examples, with each `missing` one replaced by another."""
        if examples is None:
            return None
        return with_stand_ins(examples, ~self.missing(args, x, examples))

    def finite_at(self, args: Tree, x: Vector, examples: Tree) -> Tree:
        """Return the examples, with each whose value at x is not finite replaced by another."""
        if examples is None:
            return None
        return with_stand_ins(examples, jnp.isfinite(self.values(args, x, examples)))


def with_gaps(examples: Tree) -> Bool[Array, " count"]:
    """Return which examples hold a NaN or an infinity."""
    leaves = jax.tree.leaves(examples)
    gaps = jnp.zeros(len(leaves[0]), bool)
    for leaf in filter(eqx.is_inexact_array, leaves):
        gaps |= ~jnp.isfinite(leaf).all(axis=range(1, leaf.ndim))
    return gaps


def with_stand_ins(examples: Tree, usable: Bool[Array, " count"]) -> Tree:
    """Return the examples, with the usable ones taking the places of the others in turn.

    A weight of 0 would not remove an example, since 0·NaN is NaN, and a batch cannot shrink.
    """
    places = np.arange(usable.size)
    usable_places = jnp.flatnonzero(usable, size=usable.size)
    num_usable = jnp.maximum(usable.sum(), 1)
    stand_ins = usable_places[places % num_usable]
    return jax.tree.map(lambda leaf: leaf[jnp.where(usable, places, stand_ins)], examples)


class TracedObjective(eqx.Module):
    """f as a sum of terms. An f that draws no examples is always a single term."""

    terms: tuple[Term, ...]

    @property
    def squares(self) -> bool:
        """Whether all of f is a sum of squares."""
        return all(term.squares for term in self.terms)

    @property
    def takes_examples(self) -> bool:
        return any(term.draws is not None for term in self.terms)

    @property
    def is_safe_anywhere(self) -> bool:
        """Whether f may be tried far from x0, because it can neither hang nor raise there."""
        return all(always_returns(term.program.code.jaxpr) for term in self.terms)

    def minding_zero_powers(self) -> "TracedObjective":
        """Return the same f, with finite derivatives where a 0 in the data is raised to a power."""

        def has_powers(term: Term) -> bool:
            return any(eqn.primitive.name in POWERS for eqn in term.program.code.jaxpr.eqns)

        terms = (replace(term, zero_powers=has_powers(term)) for term in self.terms)
        return TracedObjective(tuple(terms))

    def __call__(self, x: Vector, args: Tree) -> tuple[Scalar, Tree]:
        """Return the value and the aux of an f that takes no examples."""
        (term,) = self.terms
        result, aux = term(args, x, None)
        value = half_square(result) if term.squares else result
        return value, aux

    def oracle(self, args: Tree, x: Vector, second_order: bool = True) -> Oracle:
        """Return the oracle of f with these `args`, for a run that starts from x."""
        first_batches = [Batch(term.batch(jnp.int32(0))) for term in self.terms]
        on_first_batch = self.on(first_batches, args, x, second_order)
        if all(term.draws is None or term.draws.batch is None for term in self.terms):
            return on_first_batch
        # Even if it is quadratic on each batch, its Hessian changes from step to step.
        structure = on_first_batch.structure._replace(degree=np.inf)
        return Minibatches(f=self, args=args, x0=x, second_order=second_order, of_a_batch=structure)

    def on(self, batches: Sequence[Batch], args: Tree, x: Vector, second_order: bool) -> Oracle:
        """Return the oracle of the sum of each term's mean over its batch."""
        pairs = list(zip(self.terms, batches, strict=True))

        def value(x: Vector) -> Scalar:
            first, *others = (term.mean(args, x, batch) for term, batch in pairs)
            return sum(others, first)

        if not self.squares:
            return oracle_of(value, x, second_order)
        whole = oracle_of(value, x, second_order=False)  # JᵀJ needs first derivatives alone
        groups = [Residuals(Partial(Term.residual, term, args), *batch) for term, batch in pairs]
        num_residuals = sum(
            group.count * sum(term.sizes) for group, term in zip(groups, self.terms, strict=True)
        )
        return GaussNewton(whole, groups, num_residuals)


class Minibatches(Oracle):
    """The oracle of an f that has another batch at each step.

    As a function it is the mean over the evaluation batch. Its cost is that of one step's batch.
    """

    f: TracedObjective
    args: Tree
    x0: Vector
    second_order: bool = eqx.field(static=True)
    of_a_batch: Structure = eqx.field(static=True)
    sampled: ClassVar[bool] = True

    def __call__(self, x: Vector) -> Scalar:
        return self.evaluation()(x)

    @property
    def structure(self) -> Structure:
        return self.of_a_batch

    def batch(self, index: Count, without_missing: bool = False) -> Oracle:
        batches = []
        for term in self.f.terms:
            examples = term.batch(index)
            if without_missing:
                examples = term.without_missing(self.args, self.x0, examples)
            batches.append(Batch(examples))
        return self.f.on(batches, self.args, self.x0, self.second_order)

    def evaluation(self, finite_at: Vector | None = None) -> Oracle:
        """Return the oracle of the evaluation batch.

        With `finite_at`, the examples whose value is not finite there are replaced by others.
        """
        batches = []
        for term in self.f.terms:
            examples = term.evaluation()
            if finite_at is not None:
                examples = term.finite_at(self.args, finite_at, examples)
            batches.append(Batch(examples))
        return self.f.on(batches, self.args, self.x0, second_order=False)


def trace_objective(
    f: Callable, args: tuple, layout: Layout, has_aux: bool = False
) -> TracedObjective:
    """Trace the user's f, in any of its forms, for a start with this layout."""
    if has_aux and isinstance(f, Terms):
        raise TypeError(
            "has_aux=True needs f to be a single function, but f is a vm.Terms. Leave has_aux out."
        )
    terms = named_terms(f).values() if is_sampled(f) else [f]
    return TracedObjective(tuple(trace_term(term, args, layout, has_aux) for term in terms))


def trace_term(f: Callable, args: tuple, layout: Layout, has_aux: bool = False) -> Term:
    """Trace one term of f. A `Sampled` term is traced for a single example."""
    draws = None
    example = None
    if isinstance(f, Sampled):
        draws = _traced_draws(f)
        example = one_example(draws)
        f = f.term

    residual = residual_of(f, has_aux)
    squares = residual is not None
    name = "residual" if squares else "f"
    on_flat_x = Partial(_call_on_flat_x, residual if squares else f, layout, squares, has_aux)
    # The residual of a PDE applies its network once for each derivative, and those passes overlap.
    merge = squares and draws is not None
    try:
        program = trace(name, on_flat_x, layout.vector, example, args, merge=merge)
    except (TypeError, ValueError) as error:
        complaint = text_in("args", args)
        if complaint:
            error.add_note(complaint)
        raise
    return Term(program, draws, squares)


def _traced_draws(f: Sampled) -> Draws:
    batch = None
    if f.batch_size != f._count:
        index = jax.ShapeDtypeStruct((), np.int32)
        batch = trace("data", Partial(Sampled._batch, f), index)
    return Draws(batch=batch, evaluation=trace("data", Partial(Sampled._evaluation, f)))


def one_example(draws: Draws) -> Tree:
    """Return the shapes and dtypes of a single example."""
    shapes = draws.evaluation.shapes
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), shapes)


def _call_on_flat_x(
    f: Callable, layout: Layout, squares: bool, has_aux: bool, x: Vector, example: Tree, args: tuple
) -> tuple:
    """Call the user's function, and return its checked result and its aux."""
    if example is None:
        result = f(layout.tree(x), *args)
    else:
        inputs = layout.tree(x), example, *args
        with refusing_mutation((f, inputs)):
            result = f(*inputs)

    aux = None
    if has_aux:
        result, aux = checks.value_and_aux(result)
    if squares:
        return _real_vectors(result, x.dtype), aux
    return _real_scalar(result), aux


def _real_vectors(residual: Tree, dtype: Any) -> list[Vector]:
    """Check what a residual returned, and flatten each of its arrays that has entries."""
    leaves = jax.tree.leaves(residual)
    if not all(map(eqx.is_array_like, leaves)) or sum(map(jnp.size, leaves)) == 0:
        raise TypeError("residual must return an array with entries, or a pytree of arrays.")
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError("residual is complex. Return its real and imaginary parts as a pair.")
    return [jnp.ravel(leaf).astype(dtype) for leaf in map(jnp.asarray, leaves) if leaf.size]


def _real_scalar(value: Any) -> Scalar:
    """Check what a plain f returned."""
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


def usable_args(f: Callable, args: Any, layout: Layout, has_aux: bool = False) -> tuple:
    """Return `args` in the form that f can take. A list of numbers stays one if f works with it."""
    args = unmasked("args", tuple(args), text_allowed=True)  # f may use a column of labels
    args = with_sparse_matrices(args)
    all_converted = tuple(map(lists_as_arrays, args))
    if jax.tree.structure(all_converted) == jax.tree.structure(args):  # type: ignore[operator]
        return args

    # A list of integers may be a shape or the like, so it is the last to be converted.
    floats_converted = tuple(lists_as_arrays(argument, integers=False) for argument in args)
    for candidate in args, floats_converted, all_converted:
        with contextlib.suppress(Exception):  # the caller's own trace reports it
            trace_objective(f, candidate, layout, has_aux)
            return candidate
    return args


def refuse_sampled(f: Any, what: str) -> None:
    """Raise an error if f draws batches, which `what` cannot work with."""
    if is_sampled(f):
        raise TypeError(
            f"{what} needs the same f at every step, but a Sampled f changes with each batch. Use "
            "vm.train, vm.SemiImplicit or vm.HessianFree; or pass the mean over all of the data "
            "as f."
        )
