"""`sweep`: many trajectories at once."""

import contextlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import jax

from vmdin_jax._equation.dynamics import VMDIN
from vmdin_jax._equation.status import warn_unless_ok
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.compiling import allowing_transfers, is_tracing
from vmdin_jax._jax.hardware import hardware_for, home_of
from vmdin_jax._jax.progress import progress_bar, reporting_to
from vmdin_jax._methods.task import Method
from vmdin_jax._sweep.checkpoint import SAVES, Checkpoint
from vmdin_jax._sweep.chunks import chunked
from vmdin_jax._sweep.continuation import (
    as_sequel,
    continuing,
    with_identity,
    without_foreign_state,
)
from vmdin_jax._sweep.grid import Grid, lane_by_lane, with_grid
from vmdin_jax._sweep.request import (
    Request,
    complete,
    explained,
    request,
    state_of,
    traced,
)
from vmdin_jax._sweep.running import is_long, mesh_of, run_at_once, run_from_host
from vmdin_jax._sweep.trajectory import Trajectory, with_instances


@allowing_transfers
def sweep(
    f: Callable | None,
    x0: Tree,
    dynamics: VMDIN | None = None,
    method: Method | None = None,
    *,
    args: tuple = (),
    v0: Tree = None,
    save: Literal["all", "summary", "values", "last"] = "summary",
    every: int = 1,
    observe: Callable | None = None,
    batch: str | Sequence[str] = (),
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> Trajectory:
    """Run `solve` for every setting in a grid of parameters, and return one `Trajectory`.

    To make the grid, put arrays in place of numbers in `dynamics` and `method`. The arrays
    broadcast against each other as in NumPy. Each entry of the broadcast shape is one run, called a
    lane, and that shape leads every array of the result.

    The lanes run on all cores or devices, in groups (chunks) that are sized to bound the memory. A
    lane that fails does not affect the others. `sweep` also works inside `jit` and `grad`, where
    each device runs its chunks one after another.

    Args:
        f, x0, dynamics, method, args, v0, save, every, observe: as in `solve`. If x0 is the result
            of an earlier sweep, each lane continues from where it ended.
        batch: the names of the inputs, among "x0", "v0" and "args", that hold several problem
            instances. Every array in those inputs needs a leading axis with one entry for each
            instance; sparse matrices are passed as a list. Every setting runs on every instance,
            and the instances form the first axis of the result.
        chunk_size: the largest number of lanes in one chunk. By default it is chosen for speed.
        devices: the JAX devices to run on. The default is all devices of the kind that holds the
            input arrays; inside `jit` or `grad` it is the default device only. If you give one
            device, the result stays on it. Under `jax.distributed`, every process must make the
            same call, and each receives the whole result.
        checkpoint: a folder in which to store finished chunks. If you repeat the call after an
            interruption, it computes only the missing chunks. A folder that belongs to another
            sweep is refused.
        progress: whether to show a progress bar. By default a bar appears after one second, in a
            terminal or a notebook.

    >>> e0, a0 = np.logspace(-2, 0, 4), np.logspace(-2, 0, 3)
    >>> grid = vm.VMDIN(vm.Power(e0[:, None], 1.0), vm.Power(a0[None, :], 2.0))
    >>> paths = vm.sweep(lambda x: jnp.cosh(x).sum(), jnp.ones(2), grid, vm.SemiImplicit(0.1, 50))
    >>> paths.x.shape, paths.grad_norms.shape, paths.best_index
    ((4, 3, 2), (4, 3, 51), (3, 1))
    """
    x0, v0, earlier = state_of(x0, v0, method)
    given = request(
        f, x0, dynamics, method, args, v0, save, every, observe, has_lanes=True, batch=batch
    )
    given, grid = with_grid(given, batch)
    if earlier is not None:
        given, grid = lane_by_lane(continuing(given, earlier), grid, earlier)
    if is_tracing() and checkpoint is not None:
        raise TypeError(
            "checkpoint writes files, which a traced call cannot do. Call sweep outside jit and "
            "grad, or leave checkpoint out."
        )

    # `devices` overrules a mesh that the caller has set.
    keeps_mesh = devices is None or is_tracing()
    with contextlib.nullcontext() if keeps_mesh else jax.set_mesh(None):
        program = traced(given, grid.first(given))
        if earlier is not None:
            given, program = without_foreign_state(given, program, earlier)
        folder = None if checkpoint is None else Checkpoint(Path(checkpoint), given, program, grid)
        paths = complete(run_lanes(program, grid, chunk_size, devices, folder, progress), given)

    paths = with_identity(paths, given, program)
    if grid.batch:
        paths = with_instances(paths, one_f="args" not in grid.batch)
    if earlier is not None:
        paths = as_sequel(paths, earlier)
    paths = explained(paths, given, program)
    warn_unless_ok(paths)
    return paths


def run_lanes(
    program: Request,
    grid: Grid,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    folder: Checkpoint | None = None,
    progress: bool | None = False,
) -> Trajectory:
    """Run all lanes of a traced request."""
    home = home_of(program)
    mesh = mesh_of(devices, home)
    hardware = hardware_for(program, devices)
    workers = None
    if mesh is not None:
        workers = mesh.size
    elif is_tracing():  # the caller's program has no threads of ours
        workers = 1
    chunks = chunked(
        program,
        grid,
        hardware,
        chunk_size,
        workers,
        pieces=1 if folder is None else SAVES,
    )
    if chunks.size == grid.size and devices is None and folder is None:
        mesh = None  # one chunk has nothing to share out

    needs_python = mesh or folder or progress or is_long(program, hardware) or not chunks.is_brief
    if is_tracing() or not needs_python:
        return run_at_once(program, chunks, mesh)
    if devices is not None and len(devices) == 1:
        home = devices[0]
    with progress_bar(grid.size, "lane", progress) as bar:
        paths = run_from_host(program, chunks, mesh, folder, reporting_to(bar))
    return jax.device_put(paths, home)
