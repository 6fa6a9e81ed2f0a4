"""Gathering the chunks of a sweep on the host, from a checkpoint or as they are computed."""

import contextlib
from collections.abc import Generator

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from vmdin_jax._runtime.annotations import Tree
from vmdin_jax._runtime.compiling import Compiled
from vmdin_jax._runtime.progress import progress_bar
from vmdin_jax._runtime.workers import run_all
from vmdin_jax._verbs.request import Request
from vmdin_jax._verbs.sweep.checkpoint import Checkpoint
from vmdin_jax._verbs.sweep.chunks import Chunks
from vmdin_jax._verbs.sweep.devices import run_in_rounds, spans_processes
from vmdin_jax._verbs.trajectory import Trajectory


@Compiled
def _run_chunk(r: Request, chunks: Chunks) -> Trajectory:
    return chunks.run(r)


def collect(
    r: Request,
    chunks: Chunks,
    mesh: Mesh | None,
    checkpoint: Checkpoint | None,
    progress: bool | None,
) -> Trajectory:
    lanes, grid = chunks.lanes(), chunks.grid
    shapes = _run_chunk.shapes(chunks.take(r, lanes[0]), chunks)
    whole = jax.tree.map(lambda a: np.zeros((grid.size, *a.shape[1:]), a.dtype), shapes)
    done = np.zeros(grid.size, bool)
    if checkpoint is not None:
        done, whole = _resume(checkpoint, mesh, done, whole)
    lanes = lanes[~done[lanes].all(axis=1)]

    parts: Generator
    if mesh is None:
        parts = run_all(_run_chunk, lambda i: (chunks.take(r, lanes[i]), chunks), len(lanes))
    else:
        parts = run_in_rounds(r, chunks, lanes, mesh)
    # Closing stops the workers, which an interrupt here would otherwise leave running.
    with progress_bar(grid.size, "lane", progress, done.sum()) as bar, contextlib.closing(parts):
        for own, part in zip(lanes, parts, strict=True):
            span = slice(own[0], own[-1] + 1)
            for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                target[span] = leaf[: span.stop - span.start]
            if checkpoint is not None and _is_keeper(mesh):
                checkpoint.keep(span)
            bar.update(np.sum(~done[span]))
    return jax.device_put(jax.tree.map(lambda a: a.reshape(grid.shape + a.shape[1:]), whole))


def _is_keeper(mesh: Mesh | None) -> bool:
    """The first process alone touches the folder."""
    return not spans_processes(mesh) or jax.process_index() == 0


def _resume(
    checkpoint: Checkpoint, mesh: Mesh | None, done: np.ndarray, whole: Tree
) -> tuple[np.ndarray, Tree]:
    """The keeper of the folder tells the other processes what it found."""
    failure = None
    if _is_keeper(mesh):
        try:
            checkpoint.resume(done, whole)
        except (OSError, ValueError) as error:
            failure = error
    failed = failure is not None
    if spans_processes(mesh):
        failed, done = multihost_utils.broadcast_one_to_all((np.array(failed), done))
        if done.any() and not failed:
            whole = jax.tree.map(_from_first_process, whole)
    if failed:
        raise failure or ValueError("Process 0 cannot use the checkpoint; see its error.")
    return np.asarray(done, bool), whole


def _from_first_process(array: np.ndarray) -> np.ndarray:
    """As bytes, since the broadcast is a sum, which would turn −0 into 0 and widen Booleans."""
    received = multihost_utils.broadcast_one_to_all(array.reshape(-1).view(np.uint8))
    return np.array(received, np.uint8).view(array.dtype).reshape(array.shape)
