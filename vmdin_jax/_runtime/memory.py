"""Refusing at once what the machine cannot hold."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax


def require(size: float, what: str, remedy: str) -> None:
    """Raise unless `size` bytes fit, with room for the one copy that assembling them takes."""
    if 2 * size > _capacity():
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, too much for {_capacity() / 1e9:,.1f} GB "
            f"of memory. {remedy}"
        )


def require_hessian(size: float, n: int) -> None:
    require(
        size, f"A dense Hessian at n = {n:,}", "Use linear_solver=vm.CG(), which needs no matrix."
    )


@functools.cache
def _capacity() -> float:
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)]
    with contextlib.suppress(AttributeError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):  # a container's limit, or "max"
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
