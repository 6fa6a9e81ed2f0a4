"""Objectives made of others: means over data, and sums of terms."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, UInt32

from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Count, Scalar, Tree
from vmdin_jax._jax.compiling import tables_as_arrays
from vmdin_jax._jax.data import unmasked
from vmdin_jax._jax.layout import is_number_list
from vmdin_jax._jax.numerics import hashed_bits
from vmdin_jax._objectives.least_squares import LeastSquares

_EVALUATION_SIZE = 2048  # examples, or one batch if that is larger
_FEISTEL_ROUNDS = 6  # four make a large permutation look random; a small one needs more


class Sampled(eqx.Module):
    """A minibatch objective: the mean of `term(x, example, *args)` over a new batch at each step.

    The batch depends only on the seed and on the step number, round(t/γ), where γ is the step size.
    So all runs of a sweep see the same batches, and a run that is continued with `t0=path.t` sees
    the batches that one long run would.

    A run's histories are computed on each step's batch. Its final `value` and `grad_norm` are
    computed on a fixed evaluation batch of 2048 examples, or on all examples if there are fewer.
    Those final values rank the runs of a sweep. Calling the objective, as `f(x)`, also uses the
    evaluation batch.

    Args:
        term: the loss on one example, as a function that returns a scalar or as a `LeastSquares`.
        data: a pytree of arrays whose leading axis runs over the examples, which are visited in
            shuffled epochs. It may instead be a function that draws one example from a random key.
        batch_size: the number of examples in each step's batch.
        seed: the seed of the shuffling, or of the random keys.
        time: for a time-dependent PDE, a function that returns the time of an example. `train` then
            fits the early times first.

    >>> f = vm.Sampled(lambda x, y: (x - y) ** 2, np.arange(8.0), batch_size=4)
    >>> float(f(0.0))
    17.5
    >>> path = vm.solve(f, 0.0, vm.Newton(), vm.SemiImplicit(1.0, 2))
    >>> float(path.xs[1:].mean().round(12))  # each step goes to the mean of half of the data
    3.5
    """

    term: Callable
    data: Tree
    batch_size: int = eqx.field(static=True)
    seed: Any
    time: Callable | None

    def __init__(
        self,
        term: Callable,
        data: Tree,
        batch_size: int,
        seed: int = 0,
        *,
        time: Callable | None = None,
    ):
        if is_sampled(term):
            raise TypeError("term is already sampled. Pass a function of one example.")
        self.time = None if time is None else checks.function("time", time)
        self.term = checks.function("term", term)
        self.batch_size = checks.count("batch_size", batch_size, 1)
        if checks.is_traced(seed):
            self.seed = seed
        else:  # as a NumPy scalar it is data, so all seeds share their compiled code
            self.seed = np.uint32(checks.count("seed", seed) % 2**32)
        self.data = checks.function("data", data) if callable(data) else _checked_examples(data)
        if self._count and self.batch_size > self._count:
            raise ValueError(
                f"batch_size is {batch_size}, but data holds only {self._count} examples."
            )

    @property
    def _count(self) -> int | None:
        """The number of examples, or None if a function draws them."""
        if callable(self.data):
            return None
        return len(jax.tree.leaves(self.data)[0])

    def __call__(self, x: Tree, *args: Any) -> Scalar:
        values = jax.vmap(lambda example: self.term(x, example, *args))(self._evaluation())
        return jnp.mean(values)

    def _batch(self, index: Count) -> Tree:
        """Return the examples of step `index`."""
        if self._count is None:
            return self._drawn(index + 1, self.batch_size)  # stream 0 is the evaluation batch
        # The epochs are laid end to end, so a batch may straddle two of them.
        first = jnp.uint32(index) * self.batch_size
        places = first + jnp.arange(self.batch_size, dtype=np.uint32)
        rows = _shuffled(places % self._count, self._count, self.seed, epochs=places // self._count)
        return self._taken(rows)

    def _evaluation(self) -> Tree:
        """Return the fixed examples by which a result is judged."""
        size = max(_EVALUATION_SIZE, self.batch_size)
        if self._count is None:
            return self._drawn(0, size)
        if self._count <= size:
            return self.data
        return self._taken(np.random.default_rng(0).choice(self._count, size, replace=False))

    def _drawn(self, stream: Any, size: int) -> Tree:
        """Return `size` examples of the function `data`. Different streams share no key."""
        key = jax.random.fold_in(jax.random.key(self.seed), stream)
        return jax.vmap(self.data)(jax.random.split(key, size))

    def _taken(self, rows: Any) -> Tree:
        """Return these rows of the arrays in `data`."""
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], self.data)


def _checked_examples(data: Tree) -> Tree:
    """Return `data` as arrays, which must share their leading axis."""
    if type(data) is list and is_number_list(data):  # as a pytree, it would have no such axis
        data = np.asarray(data)
    data = tables_as_arrays(unmasked("data", data))
    shapes = [leaf.shape if eqx.is_array(leaf) else () for leaf in jax.tree.leaves(data)]
    leading_axes = {shape[:1] for shape in shapes}
    if len(leading_axes) != 1 or leading_axes == {()}:
        raise ValueError(
            "data must be a function of a random key, or arrays with one leading axis of examples, "
            f"but its leaves have shapes {shapes}."
        )
    return data


def _shuffled(
    places: UInt32[Array, " k"], size: int, seed: Array, epochs: Array
) -> UInt32[Array, " k"]:
    """Return where each epoch's random permutation of 0, …, size − 1 sends `places`.

    The permutation is evaluated entry by entry, so a batch costs no pass over the data. A Feistel
    network permutes the numbers of an even count of bits, whatever its round function. Applying it
    until the result is below `size` permutes that range.
    """
    half_bits = max(2, math.ceil((size - 1).bit_length() / 2))
    mask = np.uint32(2**half_bits - 1)
    key = hashed_bits(hashed_bits(jnp.uint32(seed)) + epochs)

    def permuted(values: Array) -> Array:
        left = values >> half_bits
        right = values & mask
        for i in range(_FEISTEL_ROUNDS):
            # A half has at most 16 bits, so the number of the round goes above them.
            hashed = hashed_bits(key ^ (right + np.uint32(i << 16))) & mask
            new_right = left ^ hashed
            left = right
            right = new_right
        return (left << half_bits) | right

    def is_any_pending(carry: tuple[Array, Array]) -> Array:
        _, pending = carry
        return jnp.any(pending)

    def permute_pending(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        values, pending = carry
        values = jnp.where(pending, permuted(values), values)
        return values, values >= size

    start = places, jnp.ones(places.shape, bool)
    rows, _ = jax.lax.while_loop(is_any_pending, permute_pending, start)
    return rows


class Terms(eqx.Module):
    """An objective that is a sum of named terms, each of which may have its own examples.

        f(x) = Σₖ fₖ(x)

    Any method that accepts all the terms accepts their sum. Every term receives the same `args`. If
    every term is a sum of squares, so is f, and methods use its Gauss–Newton matrix. Otherwise they
    use the true Hessian of every term.

    Only `train` reweights the terms. It does so automatically, so their units and any factors that
    you give them have no effect. It draws examples in proportion to the terms' batch sizes, and its
    result reports the loss of each term by name.

    >>> f = vm.Terms(near=vm.LeastSquares(lambda x: x - 1), far=vm.LeastSquares(lambda x: x - 5))
    >>> float(f(1.0)), float(f["far"](3.0)), round(float(vm.minimize(f, 0.0).x), 9)
    (8.0, 2.0, 3.0)
    """

    _names: tuple[str, ...] = eqx.field(static=True)  # JAX would sort the keys of a dictionary
    _terms: tuple[Callable, ...]

    def __init__(self, /, **terms: Callable):
        if not terms:
            raise ValueError("Terms needs at least one term, as in vm.Terms(pde=..., initial=...).")
        flat: dict[str, Callable] = {}
        for name, term in terms.items():
            if isinstance(term, Terms):
                flat |= {f"{name}.{inner}": part for inner, part in named_terms(term).items()}
            else:
                flat[name] = checks.function(f"The term {name}", term)
        self._names = tuple(flat)
        self._terms = tuple(flat.values())

    def __call__(self, x: Tree, /, *args: Any, **keywords: Any) -> Scalar:
        return jnp.asarray(sum(term(x, *args, **keywords) for term in self._terms))

    def __getitem__(self, name: str) -> Callable:
        return named_terms(self)[name]


def named_terms(f: Callable) -> dict[str, Callable]:
    """Return the terms of f by name. Any objective but a `Terms` is one term, named "f"."""
    if isinstance(f, Terms):
        return dict(zip(f._names, f._terms, strict=True))
    return {"f": f}


def is_sampled(f: Callable) -> bool:
    """Return whether f, or any of its terms, draws examples."""
    return any(isinstance(term, Sampled) for term in named_terms(f).values())


def residual_of(f: Callable, has_aux: bool = False) -> Callable | None:
    """Return the function r for which f = ½‖r‖², or None if f is no such sum or draws examples."""
    if isinstance(f, LeastSquares):
        if f._is_plain:
            return f.residual
        return Partial(_residual_with_options, f, has_aux)
    if isinstance(f, Terms) and all(isinstance(term, LeastSquares) for term in f._terms):
        return Partial(_residuals_of_terms, [residual_of(term) for term in f._terms])
    return None


def _residuals_of_terms(residuals: list[Callable], /, *args: Any, **keywords: Any) -> list[Tree]:
    return [residual(*args, **keywords) for residual in residuals]


def _residual_with_options(f: LeastSquares, has_aux: bool, /, *args: Any, **keywords: Any) -> Tree:
    """Return the user's residual, with the `sigma`, `where` and `loss` of f applied."""
    result = f.residual(*args, **keywords)
    if not has_aux:
        return f._squared(result)
    residual, aux = checks.value_and_aux(result)
    return f._squared(residual), aux


def information_of(f: Callable, has_aux: bool) -> LeastSquares:
    """Return a sum of squares whose JᵀJ is the inverse of the covariance of the fit f, up to σ².

    Its aux is the number of measurements.
    """
    return LeastSquares(Partial(_information, list(named_terms(f).values()), has_aux))


def _information(terms: list[LeastSquares], has_aux: bool, /, *args: Any) -> tuple[Tree, Any]:
    def of_term(term: LeastSquares) -> tuple[Tree, Count]:
        result = term.residual(*args)
        return term._information(result[0] if has_aux else result)

    residuals, counts = zip(*map(of_term, terms), strict=True)
    return residuals, sum(counts)
