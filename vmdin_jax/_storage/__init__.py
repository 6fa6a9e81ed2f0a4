"""`save` and `load`: a result as one .npz file."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from vmdin_jax._compare.result import Comparison
from vmdin_jax._equation.dynamics import VMDIN, LevenbergMarquardt, Newton, Zero
from vmdin_jax._equation.feedback import Feedback
from vmdin_jax._equation.schedules import Constant, Exponential, Family, Power, Spline, Steps
from vmdin_jax._files import archive, encoding, migrations
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.layout import float_paths, restore, split_start, with_floats_at, without_repeats
from vmdin_jax._linear.cg import CG
from vmdin_jax._linear.dense import Dense
from vmdin_jax._linear.eigenbasis import Eigenbasis
from vmdin_jax._linear.sparse import Sparse
from vmdin_jax._linear.spectrum import SharedSpectrum
from vmdin_jax._methods.classics.adaptive import AdaptiveProximalGradient, BacktrackingFISTA
from vmdin_jax._methods.classics.from_optax import LBFGS, Optax
from vmdin_jax._methods.classics.inertial import IGAHD, INNA, HeavyBall
from vmdin_jax._methods.classics.proximal import FISTA, POGM, GradientDescent
from vmdin_jax._methods.hessian_free import Fallback, HessianFree, Metric
from vmdin_jax._methods.rescaled import RescaledSemiImplicit
from vmdin_jax._methods.rule import Rule
from vmdin_jax._methods.semi_implicit import SemiImplicit
from vmdin_jax._minimize import Minimum
from vmdin_jax._objectives.penalties import L1, ElasticNet, GroupLasso, Projection, Weighted
from vmdin_jax._objectives.projections import PositivePart
from vmdin_jax._pde.box import Box
from vmdin_jax._pde.network import Network
from vmdin_jax._sweep.lane_parameters import lane_shape
from vmdin_jax._sweep.trajectory import STATES, Trajectory
from vmdin_jax._tune.result import Tuned

_KIND = "vmdin_jax result"
_RESULTS = Trajectory, Minimum, Tuned, Comparison

# The names of these classes and of their fields are the file format. To change one, raise the
# version, and add a step to `_files/migrations.py`.
_STORED = (
    *_RESULTS, VMDIN, LevenbergMarquardt, Newton, Zero, Constant, Exponential, Power, Spline,
    Steps, Family, Feedback, Metric, Fallback,
    SemiImplicit, RescaledSemiImplicit, HessianFree,
    Rule, GradientDescent, HeavyBall, FISTA, POGM, IGAHD, INNA, LBFGS,
    BacktrackingFISTA, AdaptiveProximalGradient,
    Optax, CG, Dense, Eigenbasis, SharedSpectrum, Sparse,
    Projection, PositivePart, L1, ElasticNet, GroupLasso, Weighted, Box, Network,
)  # fmt: skip


def _stored_classes() -> dict[str, type]:
    # These two need diffrax, which `save` should not wait for.
    from vmdin_jax._methods.flow import Flow
    from vmdin_jax._methods.flow.rosenbrock import Rosenbrock

    return {cls.__name__: cls for cls in (*_STORED, Flow, Rosenbrock)}


def save(path: str | os.PathLike, result: Trajectory | Minimum | Tuned | Comparison) -> None:
    """Write a result, with the dynamics and method that made it, to an .npz file at `path`.

    `load` reads the file back, and `numpy.load` opens it without pickle. Functions, such as a
    schedule of your own, are stored by name only. If writing fails, any earlier file at `path`
    stays intact. A read-only file is never replaced.

    >>> vm.save("run.npz", vm.solve(jnp.cosh, 1.0, vm.Newton(), vm.SemiImplicit(0.1, 5)))
    >>> np.load("run.npz")["xs"].shape
    (6,)
    """
    if not isinstance(result, _RESULTS):
        raise TypeError(
            "Call vm.save(path, result) with the result of solve, sweep, tune, compare, minimize "
            f"or train, not a {type(result).__name__}."
        )
    if checks.is_traced(result):
        raise TypeError("result is traced. Return it from jit, vmap or grad, and save it then.")
    write_result(Path(path), result, {})


def write_result(path: Path, result: Any, beside: dict[str, np.ndarray]) -> None:
    """Write a result, and `beside` it further arrays, which `load` passes over."""
    arrays = dict(beside)
    structure = encoding.encode(result, arrays)
    encoding.require_stored_keys(structure)
    archive.write(path, _KIND, structure, arrays)


def read_result(path: Path) -> tuple[Any, dict[str, np.ndarray]]:
    """Return the result, and all arrays of the file."""
    contents = archive.read(path, _KIND)
    arrays = contents.arrays

    def decode(structure: Any) -> Any:
        return encoding.decode(structure, arrays, _stored_classes())

    try:
        migrations.upgrade_result(contents, lambda run: lane_shape(decode(run)))
        result = decode(contents.structure)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged: its arrays do not match its description of the result ({error!r})."
        ) from error
    if not isinstance(result, _RESULTS):
        raise ValueError(f"{path} is damaged: it holds no result.")
    return result, arrays


def load(path: str | os.PathLike, *, like: Tree = None) -> Any:
    """Read a result that `save` wrote.

    The arrays are NumPy arrays, so they keep float64 even if it is turned off in JAX. Loading runs
    no stored code, and imports no module that the file names. If x holds a class of your own, it is
    restored as that class if you have imported its module, and otherwise as a named tuple of its
    fields.

    Args:
        path: the file. A `ValueError` is raised if it is truncated, was not written by `save`, or
            has a newer format.
        like: a pytree like the x0 of the run, such as a new instance of the model. The loaded x and
            v take their classes and functions from it.

    >>> vm.save("run.npz", vm.solve(jnp.cosh, 1.0, vm.Newton(2.0), vm.SemiImplicit(0.1, 5)))
    >>> vm.load("run.npz").dynamics
    Newton(beta=2.0)
    """
    result, _ = read_result(Path(path))
    if like is None:
        return result
    restored = {}
    for name in STATES:
        state = getattr(result, name, None)
        if state is not None:
            restored[name] = _shaped_as(like, state)
    return dataclasses.replace(result, **restored)


def _shaped_as(like: Tree, state: Tree) -> Tree:
    """Return the arrays of `state` that moved, inside the classes and functions of `like`."""
    like = with_floats_at(like, float_paths(state))
    like = restore(*split_start(like, "like"))  # as a run sees x0, with numbers as arrays
    moving, fixed = eqx.partition(like, eqx.is_inexact_array)
    wanted, treedef = jax.tree.flatten(moving)
    found = list(filter(eqx.is_inexact_array, jax.tree.leaves(state)))

    def fits(stored: Any, start: Any) -> bool:  # axes of lanes and of times may come first
        return stored.shape[stored.ndim - start.ndim :] == start.shape

    if len(found) != len(wanted) or not all(map(fits, found, wanted)):
        raise ValueError(
            f"like must be shaped as the x0 of the run, but holds {[a.shape for a in wanted]} "
            f"where the file's x holds {[a.shape for a in found]}."
        )
    state = eqx.combine(jax.tree.unflatten(treedef, found), fixed)
    # The file holds a tied variable once for each of its places. These two make it one again.
    state = without_repeats(state, like)
    return restore(*eqx.partition(state, eqx.is_inexact_array))
