"""The time loop of the fixed-step methods, with checkpoints for reverse mode."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from vmdin_jax._methods.task import FixedStep, Point, Run, Task, saved_indices
from vmdin_jax._model.oracle import KEEP
from vmdin_jax._model.status import Status, first_failure
from vmdin_jax._runtime.annotations import Count, Flag, Scalar, Tree
from vmdin_jax._runtime.lanes import any_lane, in_groups, lane_max
from vmdin_jax._runtime.numerics import select

_TAPE_BYTES = 2**28  # above this, the backward pass recomputes steps instead of storing them


def while_running(
    task: Task, running: Flag, step: Callable[[Tree], Tree], state: Tree, effort: Count | int = 0
) -> Tree:
    """step(state), which must leave a lane as it is unless that lane is `running`.

    Lanes are regrouped, so that stopped ones cost nothing and those that take a similar `effort` go
    together. The backward pass stores the inputs of the step, its solves and the values named KEEP.
    """
    named = jax.checkpoint_policies.save_only_these_names(KEEP)

    def policy(primitive: object, *args: object, **params: object) -> bool:
        return primitive is jax.lax.linear_solve_p or named(primitive, *args, **params)

    def unless_stopped(state: Tree) -> Tree:
        if task.group < task.lanes:
            return in_groups(running * (1 + jnp.int32(effort)), task.group, step, state)
        return jax.lax.cond(any_lane(running), step, lambda state: state, state)

    return jax.checkpoint(unless_stopped, policy=policy, prevent_cse=False)(state)


def march(
    method: FixedStep,
    task: Task,
    step: Callable[[Tree, Count], Tree],
    point: Callable[[Tree], Point],
    running: Callable[[Tree], Flag],
    state: Tree,
    step_bytes: int,
) -> tuple[Tree, Tree]:
    """The last state, and the records of the saved times.

    `step(state, k)` leaves a state whose `point` is xₖ, for k = 0, …, num_steps. It may be called
    beyond that, and must then do nothing. Records after a lane has stopped mean nothing.
    """
    count = method.num_steps + 1
    every = task.saving.every or count
    every = count if every >= max(2, method.num_steps) else every
    # Without a tolerance, the lanes of a chunk seldom all stop early.
    may_finish = method.gtol is not None

    def stretch(state: Tree, i: Count) -> tuple[Tree, Tree]:
        """`every` steps, and the record of the first."""
        if every == 1:
            state = step(state, i)
            return state, task.saving.record(point(state))

        def one(carry: tuple[Tree, Point], j: Count) -> tuple[tuple[Tree, Point], None]:
            state = step(carry[0], jnp.where(j < every, i * every + j, count))
            return (state, select(j == 0, point(state), carry[1])), None

        inner = (lambda carry: running(carry[0])) if may_finish else None
        (state, first), _ = _scan(one, (state, point(state)), every, step_bytes, inner)
        return state, task.saving.record(first)

    outer = running if may_finish else None
    state, saved = _scan(stretch, state, -(-count // every), every * step_bytes, outer)
    if method.num_steps % every:
        last = task.saving.record(point(state))
        saved = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), saved, last)
    return state, saved


def first_index(t0: Scalar, gamma: Scalar) -> Count:
    """The number of the first step, which picks its batch. All lanes see the same."""
    return lane_max(jnp.where(gamma > 0, jnp.round(t0 / gamma), 0).astype(np.int32))


def fixed_step_run(
    method: FixedStep, task: Task, end: Point, saved: Tree, code: Count, stats: dict[str, Count]
) -> Run:
    """The result of a method that has marched for stats["steps"] of its steps."""
    gamma, t0 = (jnp.asarray(value, end.t.dtype) for value in (method.step_size, method.t0))
    ks = jnp.asarray(saved_indices(method.num_steps, task.saving.every), jnp.int32)
    non_finite = ~jnp.isfinite(end.value + end.grad_norm)
    code = first_failure((code != 0, code), (non_finite, Status.NON_FINITE))
    return Run(end, t0 + ks * gamma, saved, ks <= stats["steps"], code, stats)


def _scan(
    body: Callable, state: Tree, length: int, step_bytes: int, running: Callable | None
) -> tuple[Tree, Tree]:
    """`lax.scan` over 0, …, length − 1 and perhaps beyond, in blocks of about √length if that
    helps. A finished run skips a block at a time, and a long tape keeps one state a block."""
    fits = length * step_bytes <= _TAPE_BYTES
    if length <= 1 or (running is None and fits):
        return jax.lax.scan(body, state, jnp.arange(length, dtype=np.int32))

    size = math.isqrt(length)
    blocks = -(-length // size)

    def block(state: Tree, indices: Array) -> tuple[Tree, Tree]:
        def run(state: Tree) -> tuple[Tree, Tree]:
            return jax.lax.scan(body, state, indices)

        if running is None:
            return run(state)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, state)[1])
        needed = (indices[0] == 0) | any_lane(running(state))
        return jax.lax.cond(needed, run, lambda state: (state, zeros), state)

    indices = jnp.arange(blocks * size, dtype=np.int32).reshape(blocks, size)
    each = block if fits else jax.checkpoint(block, prevent_cse=False)
    state, outputs = jax.lax.scan(each, state, indices)
    return state, jax.tree.map(lambda a: a.reshape(blocks * size, *a.shape[2:])[:length], outputs)
