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


def run_on_workers(r: Request, chunks: Chunks, progress: bool | None) -> Trajectory:
    all_lanes, grid = chunks.lanes(), chunks.grid

    def compute(lanes: np.ndarray) -> Trajectory:
        return jax.tree.map(np.asarray, _run_chunk(chunks.take(r, lanes), chunks))

    whole = None
    hide = None if progress is None else not progress
    with tqdm(total=grid.size, unit="lane", disable=hide, delay=0 if progress else 1) as bar:
        for lanes, part in zip(all_lanes, _parallel_map(compute, all_lanes), strict=True):
            if whole is None:
                whole = jax.tree.map(lambda a: np.empty((grid.size, *a.shape[1:]), a.dtype), part)
            start, stop = lanes[0], lanes[-1] + 1
            for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                target[start:stop] = leaf[: stop - start]
            bar.update(stop - start)
    return jax.device_put(jax.tree.map(lambda a: a.reshape(grid.shape + a.shape[1:]), whole))


def _parallel_map(fn: Callable, items: Any) -> Iterator:
    workers = min(cores(), len(items))
    if workers == 1:
        yield from map(fn, items)
        return
    settings = jax.enable_x64, jax.default_device, jax.default_matmul_precision
    values = [setting.value for setting in settings]

    def in_worker(item: Any) -> Any:
        with contextlib.ExitStack() as stack:  # JAX's context managers are local to a thread
            for setting, value in zip(settings, values, strict=True):
                stack.enter_context(setting(value))
            return fn(item)

    # LAPACK's own threads would only spin on the cores that the workers need.
    with _blas().limit(limits=1, user_api="blas"), ThreadPoolExecutor(workers) as pool:
        yield from pool.map(in_worker, items)


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  loads the LAPACK that JAX calls

    return ThreadpoolController()
