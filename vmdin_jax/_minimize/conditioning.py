"""Finding the fits that rounding has spoilt because their data are far from 0.

The powers of time stamps, say, are parallel to within rounding error. That hides some directions
from the search, exactly as if a parameter were redundant. A redundant parameter is no failure, but
this is, and only centring the data tells the two apart.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax._equation.status import Status, with_cause
from vmdin_jax._jax.annotations import Matrix, Tree, Vector
from vmdin_jax._jax.compiling import Compiled, is_tracing, split
from vmdin_jax._jax.layout import Layout, partition, without_repeats
from vmdin_jax._objectives.diagnosis import Inputs, is_data
from vmdin_jax._objectives.gauss_newton import linearised
from vmdin_jax._objectives.precision import size_and_spread
from vmdin_jax._objectives.traced_objective import TracedObjective

_MOST_VARIABLES = 32  # the check forms a dense J or Hessian, which must cost little beside the fit
_OFFSET = 50  # times the spread of a series; the powers of such a series are nearly parallel

# Thresholds on 1/cond, as multiples of the machine epsilon. Below the first two, polynomial fits go
# wrong even if the search ends OK. The third is enough to explain a search that has failed anyway.
_SINGULAR_JACOBIAN = 32
_SINGULAR_HESSIAN = 2
_NEARLY_SINGULAR = 1e5

_CURED = 1e3  # the factor by which centring must improve the condition number to take the blame
_SAME_FIT_RTOL = 1e-4  # on f


def with_conditioning_checked(result: Any, inputs: Inputs, bounds: Tree, fit: Callable) -> Any:
    """Call the result ILL_CONDITIONED if its curvature is singular only because of an offset.

    `fit(f, args)` runs the same search on other data. The cheapest tests come first.
    """
    layout = Layout(inputs.moving)
    f = inputs.traced
    # On centred data x is far from any fit, where a loop in f might never end.
    if is_tracing() or layout.vector.size > _MOST_VARIABLES or not f.is_safe_anywhere:
        return result
    data, _ = split(inputs.args)
    # The leaves of f are the arrays that it closes over.
    if result.status == Status.NON_FINITE or not any(map(_has_offset, jax.tree.leaves((f, data)))):
        return result

    moving, _ = partition(without_repeats(result.x))
    x = _flat(moving).astype(layout.dtype)
    free = np.ones(x.size, bool) if bounds is None else _flat(bounds[0]) < _flat(bounds[1])
    if not free.any():
        return result

    # Each test is written so that a condition number of NaN leaves the result as it is.
    eps = np.finfo(x.dtype).eps
    rcond = _reciprocal_condition(f, data, x, free)
    if not rcond < eps * _singular_below(f, result.ok):
        return result
    centred_f, centred_data = jax.tree.map(_centred, (f, data))
    if not _reciprocal_condition(centred_f, centred_data, x, free) > _CURED * max(rcond, eps):
        return result
    if result.ok:
        centred_result, _ = fit(centred_f, centred_data)
        if np.isclose(result.value, centred_result.value, rtol=_SAME_FIT_RTOL, atol=0):
            return result  # it has found the best fit all the same

    arrays = *inputs.arguments(), *inputs.closure()
    names = [name for name, array in arrays if _has_offset(array)]
    result = dataclasses.replace(result, _code=jnp.int32(Status.ILL_CONDITIONED))
    return with_cause(
        result,
        (
            "These arrays have an offset that is large compared with their spread: "
            f"{', '.join(names)}."
        ),
    )


def _singular_below(f: TracedObjective, search_succeeded: bool) -> float:
    if not search_succeeded:
        return _NEARLY_SINGULAR
    return _SINGULAR_JACOBIAN if f.squares else _SINGULAR_HESSIAN


def _flat(tree: Tree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _has_offset(leaf: Any) -> bool:
    """Return whether the leaf holds a series that is far from 0 beside its spread."""
    if not is_data(leaf):
        return False
    size, spread = size_and_spread(leaf)
    return bool(np.any((spread > 0) & (size > _OFFSET * spread)))


def _centred(leaf: Any) -> Any:
    """Shift each series that has an offset, so that it begins at 0."""
    if not _has_offset(leaf):
        return leaf
    array = np.asarray(leaf)
    axis = int(np.argmax(leaf.shape))  # a series runs along the longest axis
    low = np.fmin.reduce(array, axis, keepdims=True)
    high = np.fmax.reduce(array, axis, keepdims=True)
    # The threshold is halved, since `_has_offset` sees only a sample, whose spread may be smaller.
    has_offset = (high > low) & (np.abs(low) > _OFFSET / 2 * (high - low))
    return np.where(has_offset, array - low, array)


def _reciprocal_condition(f: TracedObjective, args: list, x: np.ndarray, free: np.ndarray) -> float:
    """Return 1/cond of J or of ∇²f over the free variables, or NaN if it is not finite.

    The matrix is equilibrated first, since poor units of x do a search no harm.
    """
    matrix = np.asarray(_jacobian_or_hessian(f, args, x), float)[:, free]
    with np.errstate(all="ignore"):
        if f.squares:
            matrix = matrix / np.abs(matrix).max(axis=0)
        else:
            roots = np.abs(np.diag(matrix[free])) ** 0.5
            matrix = matrix[free] / roots / roots[:, None]
    if not np.isfinite(matrix).all():
        return np.nan
    return float(1 / np.linalg.cond(matrix))


@Compiled
def _jacobian_or_hessian(f: TracedObjective, args: list, x: Vector) -> Matrix:
    objective = f.oracle(args, x)
    if f.squares:
        return linearised(objective, x).jacobian.dense()
    return objective.hessian(x)
