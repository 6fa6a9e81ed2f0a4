"""The non-smooth term g of f + g, known through its prox.

    prox(x, scale) = the minimiser over y of scale·g(y) + ‖y − x‖²/2

Each penalty here acts on pytrees. To call it gives the prox, and its `value` gives g.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from vmdin_jax._equation.parameters import Parametrised
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Parameter, Scalar, Tree
from vmdin_jax._jax.layout import is_number_list


class L1(eqx.Module):
    """The Lasso penalty. Its prox is soft thresholding.

        g(x) = Σ weight·|xᵢ|

    >>> vm.prox.L1(2.0)(jnp.array([3.0, -0.5]), 0.5).tolist()
    [2.0, 0.0]
    """

    weight: Tree

    def __init__(self, weight: Tree):
        self.weight = _weights("weight", weight)

    def __call__(self, x: Tree, scale: Scalar) -> Tree:
        return jax.tree.map(jnp.subtract, x, self._shrinkage(x, scale))

    def _shrinkage(self, x: Tree, scale: Scalar) -> Tree:
        """Return x − prox(x), without the rounding error of x."""

        def clipped(x: Array, weight: Array, scale: Array) -> Array:
            return jnp.clip(x, -scale * weight, scale * weight)

        return _map(clipped, x, self.weight, scale)

    def value(self, x: Tree) -> Scalar:
        """Return g(x)."""

        def terms(x: Array, weight: Array) -> Array:
            if jnp.ndim(weight):
                return weight * jnp.abs(x)
            return weight * jnp.sum(jnp.abs(x))  # one weight for all saves a pass over x

        return _total(terms, x, self.weight)


class ElasticNet(eqx.Module):
    """The Lasso and ridge penalties together.

        g(x) = Σ (l1·|xᵢ| + l2·xᵢ²/2)

    >>> vm.prox.ElasticNet(l1=1.0, l2=3.0)(jnp.array([3.0, -0.5]), 1.0).tolist()
    [0.5, 0.0]
    """

    l1: Tree
    l2: Tree

    def __init__(self, l1: Tree, l2: Tree):
        self.l1 = _weights("l1", l1)
        self.l2 = _weights("l2", l2)

    def __call__(self, x: Tree, scale: Scalar) -> Tree:
        thresholded = L1(self.l1)(x, scale)
        return _map(lambda x, l2, scale: x / (1 + scale * l2), thresholded, self.l2, scale)

    def _shrinkage(self, x: Tree, scale: Scalar) -> Tree:
        """Return x − prox(x), without the rounding error of x."""
        by_ridge = _map(lambda nearest, l2: scale * l2 * nearest, self(x, scale), self.l2)
        by_lasso = L1(self.l1)._shrinkage(x, scale)
        return jax.tree.map(jnp.add, by_lasso, by_ridge)

    def value(self, x: Tree) -> Scalar:
        """Return g(x)."""
        return L1(self.l1).value(x) + _total(lambda x, l2: l2 * x**2 / 2, x, self.l2)


class GroupLasso(eqx.Module):
    """The group Lasso penalty, which sets whole groups G of variables to zero.

        g(x) = Σ_G weight·‖x_G‖₂

    Args:
        weight: a single number, or a number for each group in the order of the labels. It may also
            have a number for each entry of x, if all entries of a group have the same number.
        groups: an integer label for each entry of x, which says to which group it belongs. Give an
            array that broadcasts against x, or a pytree of such arrays like x. A group cannot span
            two leaves of the pytree. By default each leaf is one group.

    >>> vm.prox.GroupLasso(2.5, groups=[0, 0, 1])(jnp.array([3.0, 4.0, 1.0]), 1.0).tolist()
    [1.5, 2.0, 0.0]
    """

    weight: Tree
    groups: Tree

    def __init__(self, weight: Tree, groups: Tree = None):
        def renumber(labels: Any) -> np.ndarray:
            """Number the groups 0, 1, 2, ..., so that a label can serve as an index."""
            if np.asarray(labels).dtype.kind not in "iu":
                raise TypeError(f"groups must hold integer labels, not {labels!r}.")
            _, numbers = np.unique(labels, return_inverse=True)
            return numbers.reshape(np.shape(labels))

        if groups is None:
            groups = 0  # one label, which broadcasts over each leaf
        self.groups = jax.tree.map(renumber, groups, is_leaf=is_number_list)
        self.weight = _by_entry(_weights("weight", weight), self.groups)

    def __call__(self, x: Tree, scale: Scalar) -> Tree:
        def kept(x: Array, weight: Array, labels: Array) -> Array:
            return x * jnp.maximum(1 - scale * weight / _group_norms(x, labels), 0)

        return _map(kept, x, self.weight, self.groups)

    def _shrinkage(self, x: Tree, scale: Scalar) -> Tree:
        """Return x − prox(x), without the rounding error of x."""

        def removed(x: Array, weight: Array, labels: Array) -> Array:
            return x * jnp.minimum(scale * weight / _group_norms(x, labels), 1)

        return _map(removed, x, self.weight, self.groups)

    def value(self, x: Tree) -> Scalar:
        """Return g(x)."""

        def terms(x: Array, weight: Array, labels: Array) -> Array:
            # Over a group, the terms xᵢ²/‖x_G‖ add up to ‖x_G‖.
            return weight * x * (x / _group_norms(x, labels))

        return _total(terms, x, self.weight, self.groups)


PENALTIES = L1, ElasticNet, GroupLasso


class Weighted(Parametrised):
    """Multiply a penalty g₀ by a weight that a sweep can vary, as for a regularisation path.

        g(x) = weight · per_instance(*args) · g₀(x)

    An array passed to `L1` gives each coordinate of x its own weight. An array passed here gives
    each run of a sweep its own weight. In tables and plots, that parameter is called "prox.weight".

    Args:
        prox: the prox of g₀, in any form that `HessianFree` takes. If you also pass `g=` to the
            method, it must be g₀, without the weight.
        weight: a number, or an array that broadcasts against the other parameters.
        per_instance: a function of the `args` of f that returns a further factor. Use it for a
            weight that depends on the data of each problem instance.

    >>> path = vm.prox.Weighted(vm.prox.L1(1.0), [0.25, 0.5, 1.0], per_instance=jnp.abs)
    >>> method = vm.methods.FISTA(1.0, 5, path)
    >>> vm.sweep(lambda x, b: (x - b) ** 2 / 2, 0.0, method=method, args=(4.0,)).x.tolist()
    [3.0, 2.0, 0.0]
    """

    prox: Any
    weight: Parameter
    per_instance: Callable | None

    def __init__(self, prox: Callable, weight: Parameter = 1.0, *, per_instance: Any = None):
        if prox is None or isinstance(prox, Weighted):
            raise TypeError(
                "The prox of Weighted must be a penalty such as vm.prox.L1(1.0), and not None or "
                "another Weighted."
            )
        self.prox = checked_prox(prox)
        self.weight = checks.real("weight", weight, "non-negative")
        if per_instance is not None:
            per_instance = checks.function("per_instance", per_instance)
        self.per_instance = per_instance

    def __call__(self, x: Tree, scale: Scalar) -> Tree:
        return self.prox(x, self._only_weight() * scale)

    def value(self, x: Tree) -> Scalar:
        """Return g(x)."""
        return self._only_weight() * self.prox.value(x)

    def _only_weight(self) -> Parameter:
        """Return the weight for a call outside a run, which knows of no lane or instance."""
        if np.ndim(self.weight) or self.per_instance is not None:
            raise ValueError(
                "This Weighted penalty cannot be called directly, since its weight differs by "
                "lane or instance. Pass it as the prox of a method, or give it a single weight."
            )
        return self.weight

    @property
    def _parameters(self) -> dict[str, Tree]:
        return {"weight": self.weight}


def _by_entry(weight: Tree, groups: Tree) -> Tree:
    """Return the weights of a `GroupLasso`, with one for each group spread over its entries."""
    if not any(map(np.ndim, jax.tree.leaves(weight))):
        return weight
    with contextlib.suppress(ValueError):  # either tree may stand for the subtrees of the other
        weight = jax.tree.broadcast(weight, groups)
    return jax.tree.map(_spread, weight, jax.tree.broadcast(groups, weight))


def _spread(weight: Any, labels: np.ndarray) -> Any:
    """Return the weights of one leaf by entry. They were given by entry, or else by group."""
    if np.ndim(weight) == 0:
        return weight
    num_groups = labels.max() + 1
    from_groups = weight[labels] if weight.shape == (num_groups,) else None
    is_by_entry = _is_constant_in_each_group(weight, labels)

    if checks.is_traced(is_by_entry):  # its values cannot be refused, so NaN makes the run fail
        return jnp.where(is_by_entry, weight, jnp.nan if from_groups is None else from_groups)
    if is_by_entry:
        return weight
    if from_groups is None:
        raise ValueError(
            f"weight must be one number, or one for each of the {num_groups} groups, or the same "
            f"for all entries of a group. It has shape {weight.shape}, and differs within a group."
        )
    return from_groups


def _is_constant_in_each_group(weight: Any, labels: np.ndarray) -> Any:
    """Return whether the weights broadcast against the labels, and agree wherever those do."""
    try:
        shape = np.broadcast_shapes(weight.shape, labels.shape)
    except ValueError:
        return False
    xp: Any = jnp if checks.is_traced(weight) else np
    labels = np.broadcast_to(labels, shape)
    entries = xp.broadcast_to(weight, shape)
    _, first_of_each_group = np.unique(labels, return_index=True)
    return xp.all(entries == entries.ravel()[first_of_each_group][labels])


def _group_norms(x: Array, labels: Array) -> Array:
    """Return for each entry the norm of its group, or 1 if that is 0."""
    labels = jnp.broadcast_to(labels, x.shape)
    # There are at most as many groups as entries.
    squares_by_group = jnp.zeros(x.size, x.dtype).at[labels].add(x**2)
    squares = squares_by_group[labels]
    # The root has no derivative at 0. There x is 0, so any other norm gives the same result.
    return jnp.sqrt(jnp.where(squares > 0, squares, 1))


def _weights(name: str, tree: Tree) -> Tree:
    """Check a pytree of non-negative weights, in which a list of numbers is a vector."""
    if tree is None:
        raise TypeError(f"{name} must be a number, an array or a pytree of them, not None.")
    return jax.tree.map(
        lambda leaf: checks.real(name, leaf, "non-negative"), tree, is_leaf=is_number_list
    )


def _map(fn: Callable, x: Tree, *settings: Tree) -> Tree:
    """Apply fn(leaf, *its settings) to each leaf of x. A setting may stand for a whole subtree."""

    def apply(leaf: Array, *own_settings: Any) -> Array:
        for setting in own_settings:
            jnp.broadcast_to(setting, jnp.shape(leaf))  # raises if it would enlarge the leaf
        return fn(leaf, *own_settings).astype(jnp.result_type(leaf))

    try:
        return jax.tree.map(apply, x, *(jax.tree.broadcast(setting, x) for setting in settings))
    except ValueError as error:
        raise ValueError(
            "The weights and groups of a penalty must be numbers, or match the structure and "
            f"shapes of x, which are {jax.tree.map(jnp.shape, x)}."
        ) from error


def _total(fn: Callable, x: Tree, *settings: Tree) -> Scalar:
    """Return the sum of all the entries of what `_map` returns."""
    terms = jax.tree.leaves(_map(fn, x, *settings))
    return jnp.asarray(sum(map(jnp.sum, terms)))


class Projection(eqx.Module):
    """The prox of a constraint, which no scale affects."""

    project: Callable

    def __call__(self, x: Tree, scale: Scalar) -> Tree:
        return self.project(x)


_PROX_FORM = (
    "prox must be a function prox(x, scale), of a pytree like x0 and one number. For a projection, "
    "write lambda x, scale: project(x)."
)


def checked_prox(prox: Any) -> Callable | None:
    """Return the user's prox as a pytree that is called with x and a scale, or None for None."""
    if prox is None:
        return None
    checked = checks.function("prox", prox)
    # Several of optax's take a radius called `scale`, and would accept ours without complaint.
    return Projection(checked) if _is_optax_projection(prox) else checked


def _is_optax_projection(fn: Any) -> bool:
    while isinstance(fn, functools.partial) or hasattr(fn, "__wrapped__"):
        fn = fn.func if isinstance(fn, functools.partial) else fn.__wrapped__
    module = getattr(fn, "__module__", None) or ""
    return module.startswith("optax.projections")


def checked_penalty(prox: Any, g: Any) -> tuple[Callable | None, Callable | None]:
    """Check the arguments `prox` and `g` of a method, and return both."""
    if g is None:
        return checked_prox(prox), None
    if prox is None:
        raise ValueError(
            "g needs its prox. Pass prox= too; or, if g is smooth, add it to f instead."
        )
    return checked_prox(prox), checks.function("g", g)


def applied(prox: Callable, x: Tree, scale: Scalar) -> Tree:
    """Return prox(x, scale), or raise an error that says what a prox must be."""
    try:
        return prox(x, scale)
    except (TypeError, ValueError) as error:
        if type(error) not in (TypeError, ValueError):  # `trace` explains JAX's own
            raise
        raise type(error)(f"{_PROX_FORM} This one raised: {error}") from error
