"""The public face of `sweep`."""

from collections.abc import Callable, Sequence
from typing import Literal

from .._dynamics import VMDIN
from .._jit import is_tracing
from .._lane import complete, request
from .._methods import Method
from .._status import warn_unless_ok
from .._trajectory import Trajectory
from .._types import Tree
from ._chunks import Grid, plan, run_in_one_program
from ._workers import cores, run_on_workers


def sweep(
    f: Callable,
    x0: Tree,
    dynamics: VMDIN,
    method: Method,
    *,
    args: tuple = (),
    v0: Tree = None,
    save: Literal["all", "summary", "last"] = "summary",
    every: int = 1,
    observe: Callable | None = None,
    batch: str | Sequence[str] = (),
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Trajectory:
    """`solve` for every lane of `dynamics`, whose array parameters broadcast as in NumPy.

    Every array of the result gains that leading shape. Lanes run in chunks of bounded memory on
    all cores, and a lane that fails leaves the others untouched. It composes with `jit` and
    `grad`; inside those, chunks run one after another.

    Args:
        f, x0, dynamics, method, args, v0, save, every, observe: as in `solve`.
        batch: which of "x0", "v0" and "args" have a leading axis of instances, the same length in
            all their arrays. Each instance meets each schedule, and that axis leads the result.
        chunk_size: the most lanes in one chunk. None chooses for speed.
        progress: whether to show a bar. None shows one on a terminal, after a second.

    >>> e0, a0 = np.logspace(-2, 0, 4), np.logspace(-2, 0, 3)
    >>> grid = vm.VMDIN(vm.Power(e0[:, None], 1.0), vm.Power(a0[None, :], 2.0))
    >>> paths = vm.sweep(lambda x: jnp.cosh(x).sum(), jnp.ones(2), grid, vm.SemiImplicit(0.1, 50))
    >>> paths.x.shape, paths.grad_norms.shape, paths.best_index
    ((4, 3, 2), (4, 3, 51), (3, 1))
    """
    r = request(f, x0, dynamics, method, args, v0, save, every, observe)
    grid = Grid.of(r, batch)
    chunks = plan(r, grid, chunk_size, workers=1 if is_tracing() else cores())
    if is_tracing() or (chunks.size == grid.size and not progress):
        paths = run_in_one_program(r, chunks)
    else:
        paths = run_on_workers(r, chunks, progress)
    paths = complete(paths, r)
    warn_unless_ok(paths)
    return paths
