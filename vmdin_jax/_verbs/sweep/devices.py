"""Running chunks on several devices, one each at a time, by JAX's own sharding."""

from collections.abc import Generator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from vmdin_jax._runtime.compiling import Compiled, is_tracing
from vmdin_jax._runtime.workers import one_blas_thread
from vmdin_jax._verbs.request import Request
from vmdin_jax._verbs.sweep.chunks import Chunks
from vmdin_jax._verbs.trajectory import Trajectory

_BY_CHUNK, _EVERYWHERE = PartitionSpec("chunks"), PartitionSpec()


def mesh_of(devices: Sequence[Any] | None) -> Mesh | None:
    """None stands for JAX's default device."""
    if devices is None:
        # Inside the user's program or mesh, arrays may already be bound to devices.
        chosen = jax.default_device.value is not None or jax.sharding.get_abstract_mesh().shape
        if is_tracing() or chosen or jax.device_count() == 1:
            return None
        devices = jax.devices()
    if not (
        isinstance(devices, (tuple, list))
        and all(isinstance(device, jax.Device) for device in devices)
        and len(set(devices)) == len(devices) > 0
    ):
        raise TypeError(f"devices must be a list such as jax.local_devices(), not {devices!r}.")
    return Mesh(np.array(devices), ("chunks",))


def spans_processes(mesh: Mesh | None) -> bool:
    return mesh is not None and mesh.is_multi_process


def _padded(lanes: np.ndarray, mesh: Mesh) -> np.ndarray:
    """Spare devices repeat the last chunk."""
    return np.pad(lanes, ((0, -len(lanes) % mesh.size), (0, 0)), "edge")


@Compiled
def _run(r: Request, chunks: Chunks, lanes: Int[Array, "chunks size"], mesh: Mesh) -> Trajectory:
    arrays, rest = eqx.partition(r, eqx.is_array)
    return jax.shard_map(
        lambda arrays, own: chunks.run_in_turn(eqx.combine(arrays, rest), own),
        mesh=mesh,
        in_specs=(_EVERYWHERE, _BY_CHUNK),
        out_specs=_BY_CHUNK,
        check_vma=False,  # loops start from constants, and go on to values that vary by device
    )(arrays, lanes)


def run_in_rounds(r: Request, chunks: Chunks, lanes: np.ndarray, mesh: Mesh) -> Generator:
    """The result of each row of `lanes`, in order, as NumPy arrays on every process."""

    def replicate(leaf: Any) -> Any:
        if spans_processes(mesh) and getattr(leaf, "committed", False):
            leaf = np.asarray(leaf)  # JAX spreads only what is not bound to a device
        return (
            jax.device_put(leaf, NamedSharding(mesh, _EVERYWHERE)) if eqx.is_array(leaf) else leaf
        )

    def fetch(paths: Trajectory) -> Trajectory:
        if spans_processes(mesh):
            return multihost_utils.process_allgather(jax.block_until_ready(paths), tiled=True)
        return jax.tree.map(np.asarray, paths)

    r = jax.tree.map(replicate, r)
    rounds = _padded(lanes, mesh).reshape(-1, mesh.size, chunks.size)
    with one_blas_thread():
        for start, own in zip(range(0, len(lanes), mesh.size), rounds, strict=True):
            paths = fetch(_run(r, chunks, own, mesh))
            for i in range(min(mesh.size, len(lanes) - start)):
                yield jax.tree.map(lambda leaf, i=i: leaf[i], paths)


@Compiled
def run_in_one_program(r: Request, chunks: Chunks, mesh: Mesh | None) -> Trajectory:
    """All lanes. Each device takes its chunks one after another."""
    lanes = chunks.lanes()
    if mesh is None:
        paths = chunks.run_in_turn(r, jnp.asarray(lanes))
    else:
        lanes = _padded(lanes, mesh)
        paths = _run(r, chunks, jnp.asarray(lanes), mesh)
        paths = jax.lax.with_sharding_constraint(paths, NamedSharding(mesh, _EVERYWHERE))
    _, first = np.unique(lanes, return_index=True)

    def assemble(leaf: Any) -> Any:
        flat = leaf.reshape(lanes.size, *leaf.shape[2:])
        flat = flat if lanes.size == len(first) else flat[first]
        return flat.reshape(chunks.grid.shape + leaf.shape[2:])

    return jax.tree.map(assemble, paths)
