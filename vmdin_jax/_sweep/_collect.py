"""Gathering the chunks of a sweep on the host, from a checkpoint or as they are computed."""

import contextlib
from collections.abc import Generator
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from .._jit import Compiled
from .._lane import Request
from .._trajectory import Trajectory
from .._types import Tree
from ._checkpoint import Checkpoint
from ._chunks import Chunks
from ._devices import run_in_rounds, spans_processes
from ._workers import progress_bar, run_all


@Compiled
def _run_chunk(r: Request, chunks: Chunks) -> Trajectory:
    return chunks.run(r)


def collect(
    r: Request, chunks: Chunks, mesh: Mesh | None, folder: Path | None, progress: bool | None
) -> Trajectory:
    lanes, grid = chunks.lanes(), chunks.grid
    shapes = _run_chunk.shapes(chunks.take(r, lanes[0]), chunks)
    whole = jax.tree.map(lambda a: np.zeros((grid.size, *a.shape[1:]), a.dtype), shapes)
    done, checkpoint = np.zeros(grid.size, bool), None
    if folder is not None:
        checkpoint, done, whole = _resume(folder, r, chunks, mesh, done, whole)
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
            if checkpoint is not None:
                checkpoint.keep(span, whole)
            bar.update(np.sum(~done[span]))
    return jax.device_put(jax.tree.map(lambda a: a.reshape(grid.shape + a.shape[1:]), whole))


def _resume(
    folder: Path, r: Request, chunks: Chunks, mesh: Mesh | None, done: np.ndarray, whole: Tree
) -> tuple[Checkpoint | None, np.ndarray, Tree]:
    """The first process alone touches the folder, and tells the others what it found."""
    checkpoint, failure = None, None
    if not spans_processes(mesh) or jax.process_index() == 0:
        try:
            checkpoint = Checkpoint(folder, r, chunks.grid)
            checkpoint.restore(done, whole)
        except (OSError, ValueError) as error:
            failure = error
    failed = failure is not None
    if spans_processes(mesh):
        failed, done = multihost_utils.broadcast_one_to_all((np.array(failed), done))
        if done.any() and not failed:
            whole = jax.tree.map(_from_first_process, whole)
    if failed:
        raise failure or ValueError(f"Process 0 cannot use the checkpoint {folder}; see its error.")
    return checkpoint, np.asarray(done, bool), whole


def _from_first_process(array: np.ndarray) -> np.ndarray:
    """As bytes, since the broadcast is a sum, which would turn −0 into 0 and widen Booleans."""
    received = multihost_utils.broadcast_one_to_all(array.reshape(-1).view(np.uint8))
    return np.array(received, np.uint8).view(array.dtype).reshape(array.shape)
