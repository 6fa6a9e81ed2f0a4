"""All that a plan needs to know of its device, and the refusal of what the device cannot hold."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from vmdin_jax._jax.annotations import Tree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Hardware:
    """The kind and the size of a device.

    On a CPU, lanes side by side cost as much as lanes in turn, so a plan saves work. On an
    accelerator they cost nearly nothing and a launch costs much, so a plan saves launches and
    waits.
    """

    accelerator: bool
    threads: int  # the number of calls that can run at once
    cache_bytes: float  # one state of all the lanes that run side by side should fit in this
    chunk_bytes: float  # the limit on everything that a chunk holds while it runs
    memory: float  # in bytes

    @classmethod
    def of(cls, platform: str, memory: float) -> "Hardware":
        """Return the description of a device of that platform, with so many bytes of memory."""
        if platform == "cpu":
            return cls(
                accelerator=False,
                threads=cores(),
                cache_bytes=2**17,
                chunk_bytes=2**28,
                memory=memory,
            )
        return cls(
            accelerator=True,
            threads=1,
            cache_bytes=math.inf,
            # The rest is for the data, for the chunk that is being fetched, and for XLA's copies.
            chunk_bytes=memory / 4,
            memory=memory,
        )


def home_of(arrays: Tree) -> Any:
    """Return the device that some of the arrays are bound to, or None unless there is just one."""
    devices = set()
    for leaf in jax.tree.leaves(arrays):
        is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        if is_concrete and leaf.committed:
            devices.update(leaf.devices())
    return devices.pop() if len(devices) == 1 else None


def hardware_for(arrays: Tree = None, devices: Sequence[Any] | None = None) -> Hardware:
    """Describe the first of the `devices`, or else the arrays' own device, or JAX's default."""
    device = devices[0] if devices else home_of(arrays)
    if device is None:
        device = jax.default_device.value
    if device is None:
        return Hardware.of(jax.default_backend(), _memory(jax.local_devices()[0]))
    if isinstance(device, str):  # the default may be the name of a platform
        device = jax.local_devices(backend=device)[0]
    # Only a device of this process can report its memory.
    is_local = device.process_index == jax.process_index()
    return Hardware.of(device.platform, _memory(device if is_local else jax.local_devices()[0]))


def cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _memory(device: Any) -> float:
    """Return the bytes that both the device and the host can hold. Results end on the host."""
    statistics = device.memory_stats() or {}
    limits = [statistics.get("bytes_limit", math.inf)]
    with contextlib.suppress(AttributeError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):  # a container's limit, or the word "max"
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require(size: float, what: str, remedy: str, hardware: Hardware | None = None) -> None:
    """Raise an error unless twice `size` bytes fit into memory."""
    memory = (hardware or hardware_for()).memory
    if 2 * size > memory:  # an array that is assembled from parts exists twice for a moment
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, too much for {memory / 1e9:,.1f} GB "
            f"of memory. {remedy}"
        )


def require_hessian(size: float, n: int, hardware: Hardware | None = None) -> None:
    """Raise an error unless the `size` bytes for dense Hessians in n variables fit into memory."""
    remedy = "Use linear_solver=vm.CG(), which needs no matrix."
    require(size, f"A dense Hessian at n = {n:,}", remedy, hardware)
