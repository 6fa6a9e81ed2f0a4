"""Telling whether two calls, perhaps in different processes, describe the same sweep.

Numbers are compared by digest. A function is compared by the digest of its program, constants
included, and since that text changes with JAX's version, also by its values at a few points.
"""

import hashlib
import json
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import _files
from .._lane import Request
from .._schedules import Schedule
from .._state import Layout
from .._types import Scalar, Tree, Vector
from ..prox import L1, ElasticNet, GroupLasso
from ._chunks import Grid


def fingerprint(r: Request, grid: Grid) -> dict[str, Any]:
    numbers = {
        "data": r.args,
        "start": (r.x0, r.fixed, r.v0),
        "schedules": r.dynamics,
        "method": r.method,
        "saving options": (r.save, r.every),
        "batch": sorted(grid.batch),
        "precision": jax.enable_x64.value,
    }
    first = grid.instance(r, 0)
    layout = Layout(first.x0, first.fixed)
    x = np.asarray(layout.flatten(first.x0))
    functions = {
        name: _describe(fn, x, first.args) for name, fn in _functions(first, layout).items()
    }
    return {
        "build": f"{jax.__version__} {jax.default_backend()}",
        "tolerance": float(np.finfo(x.dtype).eps ** 0.5),
        "numbers": {name: _digest(tree) for name, tree in numbers.items()},
        "functions": functions,
    }


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    if changed := [name for name in old["numbers"] if old["numbers"][name] != new["numbers"][name]]:
        return changed  # the functions were then tried on different inputs

    def same(a: dict[str, Any] | None, b: dict[str, Any] | None) -> bool:
        if not a or not b or (old["build"] == new["build"] and a["program"] != b["program"]):
            return False
        before, after = (np.array(entry["values"], float) for entry in (a, b))
        return before.shape == after.shape and np.allclose(
            before, after, new["tolerance"], 0, equal_nan=True
        )

    names = old["functions"] | new["functions"]
    return [n for n in names if not same(old["functions"].get(n), new["functions"].get(n))]


def _digest(tree: Tree) -> str:
    arrays: dict[str, np.ndarray] = {}
    outline = _files.encode(jax.tree.map(lambda leaf: leaf, tree), {})  # the map sorts dicts
    leaves = _files.encode(jax.tree.leaves(tree), arrays)  # with those that a partial holds
    digest = hashlib.sha256(json.dumps([outline, leaves]).encode())
    for array in arrays.values():
        digest.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def _functions(r: Request, layout: Layout) -> dict[str, Callable]:
    """The user's own code, each part as a function of (t, x, args).

    It is traced here and not by the oracle, whose program may change from release to release.
    """

    def objective(t: Scalar, x: Vector, args: tuple) -> Tree:
        return jax.value_and_grad(lambda x: 1.0 * r.f(layout.tree(x), *args))(x)

    found: dict[str, Callable] = {"objective": objective}
    if schedules := [s for s in (r.dynamics.eps, r.dynamics.alpha) if not isinstance(s, Schedule)]:
        found["schedules"] = lambda t, x, args: [schedule(t) for schedule in schedules]
    prox: Any = getattr(r.method, "prox", None)
    if prox is not None and type(prox) not in (L1, ElasticNet, GroupLasso):
        found["prox"] = lambda t, x, args: prox(layout.unflatten(x), t)
    if (g := getattr(r.method, "g", None)) is not None:
        found["g"] = lambda t, x, args: g(layout.unflatten(x))
    if (observe := r.observe) is not None:
        found["observe"] = lambda t, x, args: observe(t, layout.tree(x), layout.tree(x / t))
    return found


def _describe(fn: Callable, x0: np.ndarray, args: tuple) -> dict[str, Any]:
    data, rest = eqx.partition(args, eqx.is_array)

    def probe(t: Scalar, x: Vector, data: tuple) -> list:
        return list(map(jnp.asarray, jax.tree.leaves(fn(t, x, eqx.combine(data, rest)))))

    # Small moves stay within most domains, and large ones reach other branches.
    pattern = np.cos(np.arange(1.0, x0.size + 1) ** 2) * (1 + np.abs(x0))
    points = [
        (np.asarray(t, x0.dtype), (x0 + reach * pattern).astype(x0.dtype), data)
        for t, reach in ((0.3, 1e-3), (2.0, 0.1), (30.0, 2.0))
    ]
    lowered = jax.jit(probe).lower(*points[0])
    compiled = lowered.compile()
    values = [_sizes(leaf) for point in points for leaf in compiled(*point)]
    return {"program": hashlib.sha256(lowered.as_text().encode()).hexdigest(), "values": values}


def _sizes(leaf: Any) -> list[str]:
    """Two sums that cannot cancel, as text because they may not be finite."""
    flat = np.asarray(leaf, float).ravel()
    weights = 2 + np.cos(np.arange(flat.size))
    with np.errstate(all="ignore"):
        return [str(weights @ np.abs(flat)), str(weights @ (np.abs(flat) + flat / 2))]
