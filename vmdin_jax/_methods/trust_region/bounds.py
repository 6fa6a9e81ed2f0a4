"""Reading `bounds`, as (lower, upper) or in SciPy's forms."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from vmdin_jax._methods.trust_region.subproblem import Box
from vmdin_jax._model.layout import Layout
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Tree


def checked_bounds(bounds: Any, x0: Tree) -> tuple[Tree, Tree] | None:
    """Both sides as pytrees shaped like x0."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = (np.squeeze(s) if np.size(s) == 1 else s for s in (bounds.lb, bounds.ub))
        return sides(lower, upper, x0)
    if not (isinstance(bounds, (tuple, list)) or getattr(bounds, "ndim", 0) == 2):
        raise TypeError("bounds must be (lower, upper), a list of pairs (low, high), or a Bounds.")
    pairs = eqx.is_array(x0) and len(bounds) == x0.size and all(map(_is_pair, bounds))
    if pairs and (x0.size != 2 or _reads_as_scipy(bounds)):
        return from_pairs(bounds, x0)
    if len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper), or hold a pair (low, high) for each entry of an "
            "array x0."
        )
    return sides(bounds[0], bounds[1], x0)


def _is_pair(item: Any) -> bool:
    return len(item) == 2 if isinstance(item, (tuple, list)) else np.shape(item) == (2,)


def from_pairs(pairs: Any, x0: Any) -> tuple[Tree, Tree]:
    """A pair (low, high) for each entry, where None is no bound."""
    xp = jnp if checks.is_traced(pairs) else np
    lower = xp.array([-np.inf if low is None else low for low, _ in pairs], float)
    upper = xp.array([np.inf if high is None else high for _, high in pairs], float)
    return sides(lower.reshape(x0.shape), upper.reshape(x0.shape), x0)


def _reads_as_scipy(bounds: Any) -> bool:
    """Two pairs for two variables are (lower, upper), unless a None shows that they are SciPy's."""
    tuples = all(isinstance(pair, tuple) for pair in bounds)
    if tuples and any(bound is None for pair in bounds for bound in pair):
        return True
    if checks.is_traced(bounds):
        return False
    (a, b), (c, d) = bounds
    readings = (
        f"bounds={bounds} is read as (lower, upper): x[0] in [{a}, {c}] and x[1] in [{b}, {d}]. "
        f"SciPy would read x[0] in [{a}, {b}] and x[1] in [{c}, {d}]; for that, pass "
        f"bounds=([{a}, {c}], [{b}, {d}])."
    )
    lower, upper = np.array(bounds, float)
    if not np.all(lower <= upper) or np.all(lower == upper):
        raise ValueError(f"bounds must have lower ≤ upper, and leave a variable free. {readings}")
    if tuples and isinstance(bounds, list):
        checks.warn(readings, UserWarning)
    return False


def sides(lower: Any, upper: Any, x0: Tree) -> tuple[Tree, Tree]:
    xp = jnp if checks.is_traced((lower, upper)) else np

    def spread(side: Any, default: float) -> Tree:
        def fill(leaf: Array, bound: Any) -> Any:
            bound = xp.asarray(default if bound is None else bound, float)
            return xp.broadcast_to(bound, leaf.shape)

        if side is None or (eqx.is_array_like(side) and not np.ndim(side)):
            return jax.tree.map(lambda leaf: fill(leaf, side), x0)
        try:
            return jax.tree.map(fill, x0, side)
        except (ValueError, TypeError) as error:
            raise ValueError("bounds must each be None, a number, or shaped like x0.") from error

    lower, upper = spread(lower, -np.inf), spread(upper, np.inf)
    if xp is np and not jax.tree.all(jax.tree.map(lambda a, b: np.all(a <= b), lower, upper)):
        raise ValueError("bounds must have lower ≤ upper everywhere.")
    return lower, upper


def flat_box(bounds: tuple[Tree, Tree] | None, layout: Layout) -> Box:
    return bounds and (layout.flatten(bounds[0]), layout.flatten(bounds[1]))
