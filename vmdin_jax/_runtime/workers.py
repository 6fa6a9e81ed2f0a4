"""Running chunks side by side, one thread for each core.

XLA keeps a loop of small operations on one core, but runs calls from different threads at once.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

from vmdin_jax._runtime.compiling import Compiled


def cores() -> int:
    """How many chunks can run at once."""
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_all(program: Compiled, arguments: Callable[[int], tuple], count: int) -> Generator:
    """`program(*arguments(i))` for each i below `count`, in order and as NumPy arrays."""

    workers = min(cores(), count)
    if workers <= 1:
        yield from (jax.device_get(program(*arguments(i))) for i in range(count))
        return
    executable, x64 = program.executable(*arguments(0)), jax.enable_x64.value

    def compute(inputs: tuple) -> Any:
        with jax.enable_x64(x64):  # which is local to a thread, and types the inputs
            return jax.device_get(executable(*inputs))

    with one_blas_thread(), ThreadPoolExecutor(workers) as pool:
        yield from pool.map(compute, map(arguments, range(count)))


_blas_lock = threading.Lock()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """LAPACK's own threads would only spin on the cores that XLA needs.

    The limit is the whole process's, and only the thread that set it can lift it. So a caller that
    finds it set leaves it alone.
    """
    with contextlib.ExitStack() as stack:
        if _blas_lock.acquire(blocking=False):
            stack.callback(_blas_lock.release)
            stack.enter_context(_blas().limit(limits=1, user_api="blas"))
        yield


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  loads the LAPACK that JAX calls

    return ThreadpoolController()
