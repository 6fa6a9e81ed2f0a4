"""Which instances choose the settings, and which are scored."""

import hashlib
import math
from collections.abc import Collection
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from vmdin_jax._jax import checks, signature
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.sparse.args import without_layout
from vmdin_jax._objectives.traced_objective import trace_objective
from vmdin_jax._sweep.grid import Grid
from vmdin_jax._sweep.request import Request


def split_instances(count: int, holdout: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the training instances, at least one, and of those held out."""
    if not 0 <= checks.scalar("holdout", holdout) < 1:
        raise ValueError(f"holdout must be at least 0 and below 1, but got {holdout}.")
    first_held_out = max(1, count - _share_of(count, holdout))
    return np.arange(first_held_out), np.arange(first_held_out, count)


def _share_of(count: int, share: float) -> int:
    """Return that share of the count, rounded up."""
    # Rounding error must not add an instance: 0.07·100 is above 7 in floats.
    slack = float(np.finfo(np.float32).eps)
    return math.ceil(float(share) * count * (1 - slack))


def digests_of_instances(run: Request, grid: Grid, instances: np.ndarray) -> tuple[str, ...]:
    """Return a digest that identifies each of those instances, in any order or subset.

    If `args` is batched, an instance is identified by its data, whatever its start. Otherwise it is
    identified by its start and by the data that all share. Without a batch there are no digests.
    """
    if not grid.batch:
        return ()
    if "args" in grid.batch:
        return tuple(_digest(without_layout(grid.instance(run, i).args)) for i in instances)
    first = grid.first(run)
    closed_over = trace_objective(run.f, first.args, Layout(first.x0, run.fixed))
    shared = _digest((without_layout(run.args), closed_over))
    return tuple(shared + _digest(grid.instance(run, i).x0) for i in instances)


def _digest(tree: Tree) -> str:
    arrays = filter(eqx.is_array, jax.tree.leaves(tree))
    return hashlib.sha256(repr(list(map(signature.fingerprint, arrays))).encode()).hexdigest()[:16]


class Roles(NamedTuple):
    """The indices of the instances in each role."""

    choosing: np.ndarray
    scored: np.ndarray
    notes: tuple[str, ...]  # on those that were left out


def assign_roles(holdout: float, is_trivial: np.ndarray, is_learned: np.ndarray) -> Roles:
    """Split the instances, and leave out those that would flatter a competitor.

    Args:
        holdout: as in `compare`.
        is_trivial: whether x0 already solves each instance, so that all methods would tie.
        is_learned: whether a competitor was tuned on it.
    """
    count = len(is_trivial)
    if is_trivial.all():
        raise ValueError(
            "x0 already meets tol on every instance, as far as rounding error can tell, so there "
            "is nothing to compare. Start elsewhere, or lower tol."
        )
    _, held_out = split_instances(count, holdout)
    notes = []
    if is_trivial.any():
        notes.append(f"{is_trivial.sum()} of {count} instances are left out, since x₀ solves them.")
    is_learned = is_learned & ~is_trivial
    learned = f"A competitor was tuned on {is_learned.sum()} of {count} instances"
    if not len(held_out):  # holdout is 0, or there is only one instance
        if is_learned.any():
            notes.append(f"{learned}, and is scored on them too.")
        return Roles(np.flatnonzero(~is_trivial), np.flatnonzero(~is_trivial), tuple(notes))

    candidates = np.flatnonzero(~is_trivial & ~is_learned)
    if not len(candidates):
        raise ValueError(
            "A competitor was tuned on all the instances that could be scored. Compare on new "
            "instances, or pass holdout=0 to score it on its training instances."
        )
    if is_learned.any():
        notes.append(f"{learned}, which are not scored.")
    scored = np.intersect1d(candidates, held_out)
    if not len(scored):  # no held-out instance can be scored, so the last candidates are
        scored = candidates[-_share_of(len(candidates), holdout) :]
    choosing = np.setdiff1d(np.flatnonzero(~is_trivial), scored)
    if not len(choosing):
        notes.append("The settings are chosen on the scored instances, since no others are left.")
        choosing = scored
    return Roles(choosing, scored, tuple(notes))


def learned_instances(run: Request, grid: Grid, digests: Collection[str]) -> np.ndarray:
    """Return whether each instance has one of the digests of what `tune` was trained on."""
    if not digests or not grid.batch:
        return np.zeros(grid.instances, bool)
    own = digests_of_instances(run, grid, np.arange(grid.instances))
    return np.array([digest in digests for digest in own])
