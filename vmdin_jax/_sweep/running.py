"""Running the chunks of a sweep.

`run_at_once` makes one program of them all, which `jit` or `grad` can surround. `run_from_host`
calls one chunk at a time from Python, which can use threads, show progress and keep a checkpoint.
"""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int

from vmdin_jax._jax.compiling import Compiled, is_tracing, split, transferred_once
from vmdin_jax._jax.hardware import Hardware
from vmdin_jax._jax.workers import Brake, run_all
from vmdin_jax._methods.fixed_step import FixedStep
from vmdin_jax._sweep.checkpoint import Checkpoint
from vmdin_jax._sweep.chunks import Chunks
from vmdin_jax._sweep.request import Request
from vmdin_jax._sweep.trajectory import Trajectory

_BY_CHUNK = PartitionSpec("chunks")
_EVERYWHERE = PartitionSpec()
_ALIGNMENT = 64  # bytes, as XLA needs of an array that it is to use in place
_LONG = 4000  # steps, from which a chunk may take too long to wait for after Ctrl-C
_MOST_STORED_CHUNKS = 4  # whose steps a backward pass keeps at the same time


def mesh_of(devices: Sequence[Any] | None, home: Any) -> Mesh | None:
    """Return the devices as a mesh, or None to run on the `home` of the arrays or the default."""
    if devices is None:
        # Inside the user's program or mesh, arrays may already be bound to devices.
        has_mesh = bool(jax.sharding.get_abstract_mesh().shape)
        user_has_chosen = has_mesh or jax.default_device.value is not None
        devices = jax.devices(None if home is None else home.platform)
        if is_tracing() or user_has_chosen or len(devices) == 1:
            return None
    if not (
        isinstance(devices, (tuple, list))
        and all(isinstance(device, jax.Device) for device in devices)
        and len(set(devices)) == len(devices) > 0
    ):
        raise TypeError(f"devices must be a list such as jax.local_devices(), not {devices!r}.")
    return Mesh(np.array(devices), ("chunks",))


@Compiled
def _run(
    request: Request, chunks: Chunks, lanes: Int[Array, "k size"], mesh: Mesh | None
) -> Trajectory:
    """Run k chunks. Each device takes its share of them, one after another."""
    arrays, rest = eqx.partition(request, eqx.is_array)

    def in_turn(arrays: Request, lanes: Array) -> Trajectory:
        def one(lanes: Array) -> Trajectory:
            return chunks.run(eqx.combine(arrays, rest), lanes)

        # With many chunks, reverse mode runs each again instead of storing the steps of all.
        many = len(lanes) > _MOST_STORED_CHUNKS
        return jax.lax.map(jax.checkpoint(one) if many else one, lanes)

    if mesh is None:
        return in_turn(arrays, lanes)
    paths = jax.shard_map(
        in_turn,
        mesh=mesh,
        in_specs=(_EVERYWHERE, _BY_CHUNK),
        out_specs=_BY_CHUNK,
        check_vma=False,  # loops start from constants, and go on to values that vary by device
    )(arrays, lanes)
    return jax.lax.with_sharding_constraint(paths, NamedSharding(mesh, _EVERYWHERE))


def _in_rounds(
    lanes: np.ndarray, mesh: Mesh | None, per_call: int = 1
) -> Int[np.ndarray, "rounds chunks size"]:
    """Arrange the chunks in rounds: one for each device, or without a mesh `per_call` of them.

    Spare places repeat the last chunk.
    """
    per_round = mesh.size if mesh else per_call
    lanes = np.pad(lanes, ((0, -len(lanes) % per_round), (0, 0)), "edge")
    return lanes.reshape(-1, per_round, lanes.shape[1])


@Compiled
def run_at_once(request: Request, chunks: Chunks, mesh: Mesh | None) -> Trajectory:
    """Run all lanes in one program, which a transformation can surround."""
    lanes = _in_rounds(chunks.lanes(), mesh).reshape(-1, chunks.size)
    # Lanes may be dealt out, and spare places repeat one. This is where each first occurs.
    _, places = np.unique(lanes, return_index=True)
    in_order = np.array_equal(places, np.arange(lanes.size))

    def assembled(by_chunk: Array) -> Array:
        own_shape = by_chunk.shape[2:]
        by_place = by_chunk.reshape(lanes.size, *own_shape)
        by_lane = by_place if in_order else by_place[places]
        return by_lane.reshape(chunks.grid.shape + own_shape)

    return jax.tree.map(assembled, _run(request, chunks, jnp.asarray(lanes), mesh))


def is_long(request: Request, hardware: Hardware) -> bool:
    """Say whether the loop of a run should look out for Ctrl-C.

    That has a price: JAX keeps no such program on disk, and an accelerator would wait for the host.
    """
    return (
        not hardware.accelerator
        and isinstance(request.method, FixedStep)
        and request.method.num_steps >= _LONG
    )


def _for_the_host(
    request: Request, chunks: Chunks, mesh: Mesh | None
) -> tuple[Request, Brake | None]:
    """Return the request with its arrays in place, and with a brake if it needs one."""
    brake = Brake() if mesh is None and is_long(request, chunks.plan.hardware) else None
    request = request._replace(interrupted=None if brake is None else brake.is_pulled)
    return _with_arrays_placed(request, mesh), brake


def _with_arrays_placed(request: Request, mesh: Mesh | None) -> Request:
    return jax.tree.map(lambda leaf: _placed(leaf, mesh) if eqx.is_array(leaf) else leaf, request)


def compile_for_host(request: Request, chunks: Chunks, mesh: Mesh | None) -> None:
    """Compile what `run_from_host` will need."""
    request, brake = _for_the_host(request, chunks, mesh)
    _run.executable(request, chunks, _in_rounds(chunks.lanes(), mesh, chunks.per_call)[0], mesh)
    if brake is not None:
        brake.pull()


def seconds_of_chunks(request: Request, chunks: Chunks, rows: np.ndarray) -> np.ndarray:
    """Run the chunks with these `rows` of lanes one after another, and return the time of each."""
    if is_long(request, chunks.plan.hardware):
        # Its records and its brake would cost time by the length of the budget, and not of the run.
        request = request._replace(every=None)
    request = _with_arrays_placed(request, None)
    calls = [(request, chunks, _placed(row[None], None), None) for row in rows]
    # The arguments are taken apart beforehand, which in a short run takes as long as the steps.
    executable = _run.lowered(*calls[0]).compile()
    seconds = []
    for data, _ in map(split, calls):
        start = time.perf_counter()
        jax.block_until_ready(executable(data))
        seconds.append(time.perf_counter() - start)
    return np.array(seconds)


def run_from_host(
    request: Request,
    chunks: Chunks,
    mesh: Mesh | None,
    checkpoint: Checkpoint | None,
    report: Callable[[int], None],
    wanted: Bool[np.ndarray, " lanes"] | None = None,
) -> Trajectory:
    """Run a chunk on each core or device at a time, and gather the results in NumPy.

    `report` is told how many lanes are done. A chunk without any `wanted` lane is left as zeros.
    """
    grid = chunks.grid
    lanes = chunks.lanes()
    request, brake = _for_the_host(request, chunks, mesh)

    shapes = _run.shapes(request, chunks, _in_rounds(lanes, mesh, chunks.per_call)[0], mesh)
    whole = jax.tree.map(lambda a: _aligned_zeros((grid.size, *a.shape[2:]), a.dtype), shapes)
    done = np.zeros(grid.size, bool)
    # The first process alone touches the folder.
    keeper = checkpoint if not _spans_processes(mesh) or jax.process_index() == 0 else None
    if checkpoint is not None:
        done, whole = _resume(keeper, chunks, mesh, done, whole)
    to_do = ~done if wanted is None else wanted & ~done
    lanes = lanes[to_do[lanes].any(axis=1)]
    report(done.sum())

    def each_chunk() -> Generator:
        """Yield the leaves of each chunk's result, in the order of `lanes`."""
        rounds: Any = _in_rounds(lanes, mesh, chunks.per_call) if len(lanes) else []
        calls = [(request, chunks, of_round, mesh) for of_round in rounds]
        results = run_all(
            _run,
            calls,
            chunks.plan.workers,
            threads=mesh is None,
            patient=keeper is not None,  # after Ctrl-C, wait for the running chunks and keep them
            brake=brake,
        )
        for of_round in results:
            yield from zip(*jax.tree.leaves(of_round), strict=True)

    # Closing stops the workers, which an interrupt here would otherwise leave running.
    with contextlib.closing(each_chunk()) as results:
        for chunk, leaves in zip(lanes, results, strict=False):  # spare places yield more
            for target, leaf in zip(jax.tree.leaves(whole), leaves, strict=True):
                target[chunk] = leaf
            if keeper is not None:
                keeper.keep(slice(chunk[0], chunk[-1] + 1))
            done[chunk] = True
            report(done.sum())
    return jax.tree.map(lambda a: a.reshape(grid.shape + a.shape[1:]), whole)


def _aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return zeros that JAX on a CPU can take over, so that the result is never held twice."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def _spans_processes(mesh: Mesh | None) -> bool:
    return mesh is not None and mesh.is_multi_process


def _placed(leaf: Any, mesh: Mesh | None) -> Array:
    """Put an array where the chunks run, so that it is not copied there for each."""
    if mesh is None:
        return transferred_once(leaf)
    if _spans_processes(mesh) and isinstance(leaf, jax.Array) and leaf.committed:
        leaf = np.asarray(leaf)  # JAX spreads only what is not bound to a device
    return jax.device_put(leaf, NamedSharding(mesh, _EVERYWHERE))


def _resume(
    checkpoint: Checkpoint | None,
    chunks: Chunks,
    mesh: Mesh | None,
    done: np.ndarray,
    whole: Trajectory,
) -> tuple[np.ndarray, Trajectory]:
    """Return which lanes are done, and their results. The first process tells the others."""
    failure = None
    if checkpoint is not None:
        try:
            checkpoint.resume(done, whole, functools.partial(_run_again, chunks))
        except (OSError, ValueError) as error:
            failure = error
    failed = failure is not None
    if _spans_processes(mesh):
        failed, done = multihost_utils.broadcast_one_to_all((np.array(failed), done))
        if done.any() and not failed:
            whole = jax.tree.map(_from_first_process, whole)
    if failed:
        raise failure or ValueError("Process 0 cannot use the checkpoint; see its error.")
    return np.array(done, bool), whole


def _run_again(chunks: Chunks, request: Request, lanes: np.ndarray) -> Trajectory:
    """Run these lanes in this process, for a checkpoint to compare with the stored ones."""
    hardware = chunks.plan.hardware
    brake = Brake() if is_long(request, hardware) else None
    request = request._replace(interrupted=None if brake is None else brake.is_pulled)
    if request.goal is None:
        size = 1 if chunks.by_instance else min(len(lanes), chunks.size)
        rows = np.pad(lanes, (0, -len(lanes) % size), "edge").reshape(-1, size)
    else:  # in a race, the other lanes of its chunk decide when a lane stops
        rows = chunks.lanes()
        rows = rows[np.isin(rows, lanes).any(axis=1)]
    chunks = dataclasses.replace(chunks, size=rows.shape[1])
    calls = [(request, chunks, row[None], None) for row in rows]
    places = np.argmax(rows.ravel() == lanes[:, None], axis=1)

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts, axis=1)[0, places]

    return jax.tree.map(joined, *run_all(_run, calls, chunks.plan.workers, brake=brake))


def _from_first_process(array: np.ndarray) -> np.ndarray:
    """Broadcast an array as bytes. JAX does it by a sum, which turns −0 into 0 and widens flags."""
    received = multihost_utils.broadcast_one_to_all(array.reshape(-1).view(np.uint8))
    return np.array(received, np.uint8).view(array.dtype).reshape(array.shape)
