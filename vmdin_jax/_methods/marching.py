"""The fixed-step time loop, with thinning and with checkpoints for reverse mode."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax._methods.task import Point, Run, Task, kept
from vmdin_jax._model.oracle import KEEP
from vmdin_jax._runtime.annotations import Count, Tree

_TAPE_BYTES = 2**28  # above this, the backward pass recomputes steps instead of storing them


def lean(step: Callable) -> Callable:
    """`step`, storing for its backward pass only its inputs, its solves and values named KEEP."""
    named = jax.checkpoint_policies.save_only_these_names(KEEP)

    def policy(primitive: object, *args: object, **params: object) -> bool:
        return primitive is jax.lax.linear_solve_p or named(primitive, *args, **params)

    return jax.checkpoint(step, policy=policy, prevent_cse=False)


def march(
    step: Callable[[Tree, Count], Tree],
    record: Callable[[Tree], Tree],
    state: Tree,
    num_steps: int,
    every: int | None,
    step_bytes: int,
) -> tuple[Tree, Tree]:
    """Apply `step` for k = 0, …, num_steps − 1; `record` at each `every`-th k and at the end."""
    every = max(1, min(every or num_steps, num_steps))

    def guarded(state: Tree, k: Count) -> tuple[Tree, None]:
        if num_steps % every == 0:
            return step(state, k), None
        return jax.lax.cond(k < num_steps, step, lambda state, _: state, state, k), None

    def stretch(state: Tree, i: Count) -> tuple[Tree, Tree]:
        if every == 1:
            state = step(state, i)
        else:
            state, _ = _scan(lambda s, j: guarded(s, i * every + j), state, every, step_bytes)
        return state, record(state)

    first = record(state)
    state, rest = _scan(stretch, state, -(-num_steps // every), every * step_bytes)
    return state, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)


def fixed_step_run(
    method: Any, task: Task, end: Point, saved: Tree, code: Count, stats: dict[str, Count]
) -> Run:
    """The result of a method that has marched for stats["steps"] of its steps."""
    gamma, t0 = (jnp.asarray(value, end.t.dtype) for value in (method.step_size, method.t0))
    ks = jnp.asarray(kept(method.num_steps, task.saving.every), jnp.int32)
    return Run(end, t0 + ks * gamma, saved, ks <= stats["steps"], code, stats)


def _scan(body: Callable, state: Tree, length: int, step_bytes: int) -> tuple[Tree, Tree]:
    """`lax.scan` over 0, …, length − 1. A long one keeps O(√length) states for reverse mode."""
    if length * step_bytes <= _TAPE_BYTES or length == 1:
        return jax.lax.scan(body, state, jnp.arange(length, dtype=np.int32))

    root = math.isqrt(length)
    size = next((m for m in range(root, root // 2, -1) if length % m == 0), root)
    blocks = -(-length // size)

    def padded(state: Tree, i: Count) -> tuple[Tree, Tree]:
        if length % size == 0:
            return body(state, i)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(body, state, i)[1])
        return jax.lax.cond(i < length, body, lambda state, _: (state, blank), state, i)

    block = jax.checkpoint(lambda state, ks: jax.lax.scan(padded, state, ks), prevent_cse=False)
    ks = jnp.arange(blocks * size, dtype=np.int32).reshape(blocks, size)
    state, outputs = jax.lax.scan(block, state, ks)
    return state, jax.tree.map(lambda a: a.reshape(blocks * size, *a.shape[2:])[:length], outputs)
