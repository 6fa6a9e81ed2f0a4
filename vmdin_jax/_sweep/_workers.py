"""Running chunks side by side, one thread for each core.

XLA keeps a loop of small operations on one core, but runs calls from different threads at once.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from .._jit import Compiled
from .._lane import Request
from .._trajectory import Trajectory
from ._chunks import Chunks


def cores() -> int:
    """How many chunks can run at once."""
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@Compiled
def _run_chunk(r: Request, chunks: Chunks) -> Trajectory:
    return chunks.run(r)


def progress_bar(total: int, unit: str, progress: bool | None) -> tqdm:
    hide = None if progress is None else not progress
    return tqdm(total=total, unit=unit, disable=hide, delay=0 if progress else 1)


def run_on_workers(r: Request, chunks: Chunks, progress: bool | None) -> Trajectory:
    all_lanes, grid = chunks.lanes(), chunks.grid
    parts = run_all(_run_chunk, lambda i: (chunks.take(r, all_lanes[i]), chunks), len(all_lanes))
    whole = None
    with progress_bar(grid.size, "lane", progress) as bar:
        for lanes, part in zip(all_lanes, parts, strict=True):
            if whole is None:
                whole = jax.tree.map(lambda a: np.empty((grid.size, *a.shape[1:]), a.dtype), part)
            start, stop = lanes[0], lanes[-1] + 1
            for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                target[start:stop] = leaf[: stop - start]
            bar.update(stop - start)
    return jax.device_put(jax.tree.map(lambda a: a.reshape(grid.shape + a.shape[1:]), whole))


def run_all(program: Compiled, arguments: Callable[[int], tuple], count: int) -> Iterator:
    """`program(*arguments(i))` for each i below `count`, in order and as NumPy arrays."""

    def compute(i: int) -> Any:
        return jax.tree.map(np.asarray, program(*arguments(i)))

    workers = min(cores(), count)
    if workers == 1:
        yield from map(compute, range(count))
        return
    program.prepare(*arguments(0))  # once, not in each thread
    settings: list[Any] = [jax.enable_x64, jax.default_device, jax.default_matmul_precision]
    values = [setting.value for setting in settings]

    def in_worker(i: int) -> Any:
        with contextlib.ExitStack() as stack:  # JAX's context managers are local to a thread
            for setting, value in zip(settings, values, strict=True):
                stack.enter_context(setting(value))
            return compute(i)

    # LAPACK's own threads would only spin on the cores that the workers need.
    with _blas().limit(limits=1, user_api="blas"), ThreadPoolExecutor(workers) as pool:
        yield from pool.map(in_worker, range(count))


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  loads the LAPACK that JAX calls

    return ThreadpoolController()
