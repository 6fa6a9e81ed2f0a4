"""Running chunks side by side, one thread for each core.

XLA keeps a loop of small operations on one core, but runs calls from different threads at once.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Generator, Iterator, Sequence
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


def run_all(program: Compiled, calls: Sequence[tuple], threads: bool = True) -> Generator:
    """`program(*arguments)` for each of `calls`, in order and as NumPy arrays."""
    workers = min(cores(), len(calls)) if threads else 1
    with one_blas_thread() if len(calls) > 1 or not threads else contextlib.nullcontext():
        if workers <= 1:
            yield from (jax.device_get(program(*arguments)) for arguments in calls)
            return
        executable, x64 = program.executable(*calls[0]), jax.enable_x64.value

        def compute(arguments: tuple) -> Any:
            with jax.enable_x64(x64), jax.transfer_guard("allow"):  # both are local to a thread
                return jax.device_get(executable(*arguments))

        with ThreadPoolExecutor(workers) as pool:
            yield from pool.map(compute, calls)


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
