"""The g of a run on f + g: its prox and the measure of stationarity, on flat vectors.

A prox of the user's own does not say whether it belongs to a constraint, or treats each variable
alone. The second half of this file finds that out, by trying it at a few points.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Flag, Parameter, Scalar, Tree, Vector
from vmdin_jax._jax.compiling import Compiled
from vmdin_jax._jax.derivatives import constant
from vmdin_jax._jax.lanes import any_lane
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.numerics import generic_vector, norm
from vmdin_jax._jax.tracing import Program, replace, trace
from vmdin_jax._objectives.penalties import L1, PENALTIES, ElasticNet, Weighted, applied


def traced_penalty(
    prox: Any, g: Any, layout: Layout, args: tuple
) -> tuple[Callable, Callable | None]:
    """Return the prox and g, each as a program if it is the user's own."""
    if isinstance(prox, Weighted):
        unweighted, g = traced_penalty(prox.prox, g, layout, args)
        factor = prox.per_instance
        if factor is not None:
            factor = trace("per_instance", Partial(_scalar, factor, "per_instance"), *args)
        return replace(prox, prox=unweighted, per_instance=factor), g

    if type(prox) not in PENALTIES:  # a subclass of one of them is the user's code too
        if g is None:
            g = getattr(prox, "value", None)
        prox = trace("prox", Partial(applied, prox), layout.moving, layout.scalar)
    if g is not None:
        g = trace("g", Partial(_scalar, g, "g"), layout.moving)
    return prox, g


def _scalar(fn: Callable, name: str, *args: Tree) -> Scalar:
    value = fn(*args)
    if not eqx.is_array_like(value) or jnp.ndim(value):
        raise TypeError(f"{name} must return a real scalar. Reduce it, for example with jnp.sum.")
    return jnp.asarray(value)


class Penalty(eqx.Module):
    """The term weight·g of one lane and one instance, on flat vectors."""

    unweighted: Any  # the prox of g
    g: Callable | None  # None if it is not known, or if the prox has it as its `value`
    weight: Parameter | None  # None is 1
    layout: Layout
    scale: Scalar | None = None  # of the gradient mapping, from `mapping_scale`; None is 1

    @classmethod
    def of(cls, prox: Any, g: Callable | None, layout: Layout, args: Tree) -> "Penalty | None":
        """Return the penalty for what `traced_penalty` returned, or None if there is no prox."""
        if prox is None:
            return None
        if not isinstance(prox, Weighted):
            return cls(unweighted=prox, g=g, weight=None, layout=layout)
        factor = 1 if prox.per_instance is None else prox.per_instance(args)
        weight = jnp.asarray(prox.weight * factor, layout.dtype)
        # A negative weight that is traced could not be refused. As NaN it makes the run fail.
        weight = jnp.where(weight >= 0, weight, jnp.nan)
        return cls(unweighted=prox.prox, g=g, weight=weight, layout=layout)

    @property
    def is_finite_everywhere(self) -> bool:
        return type(self.unweighted) in PENALTIES and self.g is None

    def value(self, x: Vector) -> Scalar:
        """Return weight·g(x), or 0 if only the prox is known."""
        value = self._unweighted_value(x)
        if self.g is not None:
            is_infinite = value == jnp.inf

            def mended() -> Scalar:
                return jnp.where(is_infinite, self._value_on_the_boundary(x), value)

            value = jax.lax.cond(any_lane(is_infinite), mended, lambda: value)
        return self._weighted(value)

    def _unweighted_value(self, x: Vector) -> Scalar:
        g = getattr(self.unweighted, "value", None) if self.g is None else self.g
        return jnp.asarray(0 if g is None else g(self.layout.unflatten(x)), x.dtype)

    def _value_on_the_boundary(self, x: Vector) -> Scalar:
        """Return g at a point where it is infinite, perhaps only by the rounding of the prox."""
        rounding = _rounding_of_prox(x)
        within = self._unweighted_value((1 - rounding) * x)  # serves a set that surrounds 0
        # A point that the prox does not move minimises g. It is given the value 0, which is right
        # for the indicator function of a constraint.
        moved = norm(self.prox(x, self._scale(x)) - x)
        otherwise = jnp.where(moved <= rounding * norm(x), 0, jnp.inf)
        return jnp.where(jnp.isfinite(within), within, otherwise)

    def excludes(self, x: Vector, start: Vector) -> Flag:
        """Return whether x lies outside the domain of g, beyond rounding error.

        The start of the run gives the size of that error where x itself tends to 0.
        """
        x, start, penalty = constant((x, start, self))
        distance = norm(penalty.into_domain(x) - x)
        return distance > _rounding_of_prox(x) * (norm(x) + norm(start))

    def prox(self, x: Vector, scale: Scalar) -> Vector:
        """Return the minimiser over y of scale·weight·g(y) + ‖y − x‖²/2."""
        return self._on_flat(self.unweighted, x, scale)

    def into_domain(self, x: Vector) -> Vector:
        """Return the projection of x on the domain of g, which is the prox of vanishing scale."""
        # The scale stays a little above the smallest normal number, so that a weight does not at
        # once flush it to 0.
        vanishing = jnp.finfo(x.dtype).tiny ** 0.9
        return self.prox(x, jnp.asarray(vanishing, x.dtype))

    def gradient_mapping(self, x: Vector, grad: Vector) -> Vector:
        """Return (x − prox(x − s∇f, s))/s, which is 0 just where f + g is stationary.

        With y = x − s∇f, that is also ∇f + (y − prox(y))/s. Rounding y loses the smaller of x and
        s∇f. So each entry uses the form in which the smaller one appears outside y as well.
        """
        scale = self._scale(x)
        step = scale * grad
        y = x - step
        nearest = self.prox(y, scale)
        # The built-in penalties have a formula for y − prox(y) that subtracts nothing.
        formula = getattr(self.unweighted, "_shrinkage", None)
        shrinkage = y - nearest if formula is None else self._on_flat(formula, y, scale)
        # Where the prox is 0, the first form is x itself, and has no rounding error at all.
        x_is_smaller = (nearest == 0) | (jnp.abs(x) < jnp.abs(step))
        return jnp.where(x_is_smaller, (x - nearest) / scale, grad + shrinkage / scale)

    def _scale(self, x: Vector) -> Scalar:
        return jnp.ones((), x.dtype) if self.scale is None else self.scale

    def _on_flat(self, fn: Callable, x: Vector, scale: Scalar) -> Vector:
        """Call a function that takes a pytree and a scale, as a prox does."""
        scale = self._weighted(scale)
        if jnp.ndim(scale):  # a diagonal metric has a scale for each variable
            scale = self.layout.unflatten(scale)
        result = fn(self.layout.unflatten(x), scale)
        return self.layout.flatten(result, "The result of prox")

    def _weighted(self, value: Scalar) -> Scalar:
        return value if self.weight is None else self.weight * value


def _rounding_of_prox(x: Vector) -> float:
    """Return the relative error of a prox: 1e-11 in float64, and 1e-5 in float32.

    It is well above eps, since the point that was projected may have been far larger than x.
    """
    return float(jnp.finfo(x.dtype).eps ** 0.7)


# The sizes of the points at which a prox is tried. Its thresholds and bounds may be in any unit.
_SIZES = 1e-6, 1e-2, 1, 1e2, 1e6


def probes(penalty: Penalty | None, scale: float = 1.0) -> np.ndarray:
    """Return the prox at points of several sizes, and g there, to tell two penalties apart by."""
    if penalty is None:
        return np.zeros(0)
    with jax.ensure_compile_time_eval():  # the answer is needed at once, also in the caller's `jit`
        return np.asarray(_probes(replace(penalty, layout=None), _zeros(penalty.layout), scale))


def _zeros(layout: Layout) -> Tree:
    """Return zeros like x0. They stand for the layout, which `jit` cannot compare."""
    return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), layout.moving)


@Compiled
def _probes(penalty: Penalty, x0: Tree, scale: Scalar) -> Any:
    layout = Layout(x0)
    penalty = replace(penalty, layout=layout)
    direction = generic_vector(layout.vector.size, layout.dtype)

    def probe(size: Any) -> Vector:
        nearest = penalty.prox(size * direction, jnp.asarray(scale, layout.dtype))
        return jnp.append(nearest, penalty.value(nearest))

    return jax.vmap(probe)(np.array(_SIZES, layout.dtype))


def agree(a: np.ndarray, b: np.ndarray) -> bool:
    """Return whether two arrays of probes are equal to half of their digits."""
    if a.shape != b.shape:
        return False
    rtol = np.finfo(a.dtype).eps ** 0.5
    return np.allclose(a, b, rtol=rtol, atol=1e-3 * rtol, equal_nan=True)


def require_values(penalty: Penalty | None, what: str) -> None:
    """Raise an error unless the values of g are known. Those of a constraint are: they are 0."""
    if penalty is None or penalty.g is not None or type(penalty.unweighted) in PENALTIES:
        return
    penalty = replace(penalty, weight=None)
    if checks.is_traced(penalty):  # it cannot be tried
        return
    # The prox of a constraint is a projection, which is the same at any other scale.
    if not agree(probes(penalty), probes(penalty, scale=7.0)):
        raise ValueError(
            f"{what} needs the values of g, which a prox of your own does not give. With such a "
            "prox, pass g= too."
        )


class _ByEntry(eqx.Module):
    """A user's prox, traced with a scale for each variable. A scalar scale is broadcast."""

    program: Program  # of x, and of a scale like x

    def __call__(self, x: Tree, scale: Tree) -> Tree:
        scale_by_entry = jax.tree.map(jnp.full_like, x, jax.tree.broadcast(scale, x))
        return self.program(x, scale_by_entry)


def with_scale_by_entry(given: Callable, traced: Any, layout: Layout) -> Callable:
    """Return the prox in a form that takes a scale for each variable. It must be separable.

    Args:
        given: the prox as the user gave it.
        traced: what `traced_penalty` made of it.
        layout: that of x0.
    """
    if isinstance(given, Weighted):
        return replace(traced, prox=with_scale_by_entry(given.prox, traced.prox, layout))
    if type(given) in (L1, ElasticNet):
        return traced
    refusal = ValueError(
        "A diagonal metric needs a prox that treats each variable alone, and that accepts a scale "
        "shaped like x. For any other prox, use vm.Metric(matrix, shift)."
    )
    if type(given) in PENALTIES:  # `GroupLasso` couples the variables of a group
        raise refusal
    try:
        prox = _ByEntry(trace("prox", Partial(given), layout.moving, layout.moving))
    except (TypeError, ValueError) as error:
        raise refusal from error
    if checks.is_traced(prox):  # it cannot be tried
        return prox
    with jax.ensure_compile_time_eval():
        mixed_before, mixed_after = _mixed_before_and_after(prox, _zeros(layout))
    if not agree(np.asarray(mixed_before), np.asarray(mixed_after)):
        raise refusal
    return prox


@Compiled
def _mixed_before_and_after(prox: _ByEntry, x0: Tree) -> tuple:
    """Return the prox of a mixture of two inputs, and the same mixture of their proxes.

    A mixture takes some entries from one vector, and the rest from the other. If the prox is
    separable, the two results are equal.
    """
    layout = Layout(x0)
    n = layout.vector.size
    nearest = Penalty(unweighted=prox, g=None, weight=None, layout=layout).prox
    a, b, coin = generic_vector(3 * n, layout.dtype).reshape(3, n)

    def both(mask: Any, size: Any) -> tuple[Vector, Vector]:
        mix: Any = functools.partial(jnp.where, mask)
        # The scales follow the size, so that a threshold neither zeroes all entries nor none.
        scale_of_a = size / 7
        scale_of_b = size / 2
        mixed_after = mix(nearest(size * a, scale_of_a), nearest(size * b, scale_of_b))
        mixed_before = nearest(size * mix(a, b), mix(scale_of_a, scale_of_b))
        return mixed_before, mixed_after

    # The first mask takes neighbours from different vectors. The second is random, and so exposes
    # a coupling between entries at any distance.
    masks = np.array([np.arange(n) % 2 == 0, coin > 0])
    sizes = np.array(_SIZES, layout.dtype)
    for_each_size = jax.vmap(both, in_axes=(None, 0))
    return jax.vmap(for_each_size, in_axes=(0, None))(masks, sizes)
