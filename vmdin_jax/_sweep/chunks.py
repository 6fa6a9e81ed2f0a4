"""Cutting the lanes of a sweep into equal chunks, and running one chunk.

A chunk is the lanes of one compiled call, which a `vmap` runs side by side. It should be wide
enough to share the reading of f's data, and narrow enough for the cache and the memory.
"""

import dataclasses
import math
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from vmdin_jax._jax import checks
from vmdin_jax._jax.compiling import is_tracing
from vmdin_jax._jax.hardware import Hardware
from vmdin_jax._sweep.grid import Grid
from vmdin_jax._sweep.plan import Plan, plan_for
from vmdin_jax._sweep.request import Request
from vmdin_jax._sweep.single_run import trajectory
from vmdin_jax._sweep.trajectory import Trajectory

_FULL_WIDTH = 128  # lanes, at which a product with a shared matrix runs at full speed
_LEAST_WIDTH = 8  # lanes, that make it worth a chunk's while to share anything
_OWN_DATA = 8  # times the cache for states, for the data of lanes that each have their own instance
_CALLS_PER_THREAD = 3  # at least, so that the threads end at about the same time
_MOST_PER_CALL = 8  # chunks, after which the cost of the call no longer counts
_BRIEF_FLOPS = 1e9  # less work than this needs no progress bar
_THREAD_FLOPS = 2e7  # less work than this is done before the workers have started


@dataclasses.dataclass(frozen=True)
class Chunks:
    """Equal chunks, so that one compilation serves all. Spare places repeat the last lane."""

    grid: Grid
    size: int  # lanes in each
    by_instance: bool  # whether each chunk stays within one instance, and so shares its data
    plan: Plan
    dealt: bool  # whether lanes are dealt out in turn, so that the chunks take equally long
    per_call: int = 1  # chunks that a thread runs one after another, in one compiled call

    @property
    def is_brief(self) -> bool:
        """Whether it is one chunk, and on a CPU too short a wait to need a progress bar."""
        quick = self.plan.hardware.accelerator or self.size * self.plan.flops < _BRIEF_FLOPS
        return self.size == self.grid.size and quick

    def lanes(self) -> Int[np.ndarray, "chunks size"]:
        """Return the numbers of the lanes in each chunk."""
        pool = self.grid.settings if self.by_instance else self.grid.size  # may share a chunk
        places = math.ceil(pool / self.size) * self.size
        within_pool = np.minimum(np.arange(places), pool - 1)
        if self.dealt:
            within_pool = within_pool.reshape(self.size, -1).T.ravel()
        pool_starts = np.arange(0, self.grid.size, pool)
        return (pool_starts[:, None] + within_pool).reshape(-1, self.size)

    def run(self, request: Request, lanes: Int[Array, " size"]) -> Trajectory:
        """Run the chunk that has these lanes."""
        grid = self.grid
        side_by_side = 1 if self.plan.serial else self.size
        if self.by_instance:  # outside the vmap, so that the data have no axis of lanes
            request = grid.instance(request, lanes[0] // grid.settings)

        def run_lane(index: Array) -> Trajectory:
            own = request if self.by_instance else grid.instance(request, index // grid.settings)
            path = trajectory(grid.lane(own, index), self.plan, side_by_side)
            return _outcome(path) if request.outcome_only else path

        return jax.vmap(run_lane)(lanes) if side_by_side > 1 else jax.lax.map(run_lane, lanes)


def _outcome(path: Trajectory) -> Trajectory:
    """Return the run without its vectors. A checkpoint still needs something of x to know it by."""
    sizes = jax.tree.map(lambda leaf: jnp.max(jnp.abs(leaf), initial=0), path.x)
    return dataclasses.replace(path, x=sizes, v=None, _state=None)


def chunked(
    request: Request,
    grid: Grid,
    hardware: Hardware,
    chunk_size: int | None,
    workers: int | None,
    pieces: int,
) -> Chunks:
    """Return chunks that suit the cache and the memory bound, and that the workers share evenly.

    Args:
        chunk_size: the user's bound on the lanes in a chunk, which overrules all that follows.
        workers: how many chunks run at once. None leaves that to the plan.
        pieces: how many chunks there should be at least, if each then still runs at full speed.
    """
    data_vary = "args" in grid.batch
    lanes_per_data_set = grid.settings if data_vary else grid.size
    first_lane = grid.lane(grid.instance(request, 0), 0)
    full_width = sys.maxsize if hardware.accelerator else _FULL_WIDTH
    plan = plan_for(
        first_lane,
        lanes=min(lanes_per_data_set, full_width),
        in_all=grid.size,
        args_vary=data_vary,
        for_grad=is_tracing(),  # a derivative may yet be taken of the caller's program
        hardware=hardware,
    )

    worth_sharing = grid.settings >= _LEAST_WIDTH and not hardware.accelerator
    by_instance = data_vary and (plan.shared_bytes > 0 or worth_sharing)
    is_race = request.goal is not None and grid.settings > 1
    if is_race and not hardware.accelerator:  # the first to solve an instance stops the rest
        by_instance = True
    own_data_bytes = 0
    if data_vary and not by_instance:  # each lane carries its data, which regrouping would copy
        own_data_bytes = data_bytes(first_lane)
        plan = dataclasses.replace(plan, lanes_per_group=None)

    # A pool is the lanes that may share a chunk. `count` is the number of chunks in each pool.
    pool = grid.settings if by_instance else grid.size
    pools = grid.size // pool
    if chunk_size is not None:
        count = math.ceil(pool / checks.count("chunk_size", chunk_size, 1))
    else:
        widest = _widest(plan, request.method.solves, lanes_per_data_set, own_data_bytes)
        count = math.ceil(pool / widest)
        # Each chunk pays for its own shared factorisation, so few lanes stay together.
        narrowest = _LEAST_WIDTH if plan.shared_bytes else 1
        count = max(count, min(pieces // pools, pool // (4 * narrowest)))

        workers = workers or plan.threads
        worth_threads = grid.size * plan.flops > _THREAD_FLOPS and pool >= workers * narrowest
        if worth_threads and pools < workers:  # so that no worker is idle at the end
            count = min(pool, math.ceil(count / workers) * workers)

    # Neighbours share a spectrum better, and a checkpoint stores ranges of lanes. But neighbours
    # are alike in effort, so where efforts differ, one chunk of them would outlast the others.
    stops_early = request.method.gtol is not None or is_race
    uneven = stops_early or (plan.narrow and plan.lanes_per_group is not None)
    dealt = uneven and chunk_size is None and pieces == 1
    chunks = Chunks(grid, math.ceil(pool / count), by_instance, plan, dealt)
    # Lanes with their own data make many narrow chunks, each of which may take no longer than
    # Python needs to call it. A checkpoint and a comparison need their chunks one by one.
    may_bundle = pieces == 1 and request.goal is None and not hardware.accelerator
    if own_data_bytes and may_bundle:
        per_call = count // (_CALLS_PER_THREAD * plan.threads)
        return dataclasses.replace(chunks, per_call=int(np.clip(per_call, 1, _MOST_PER_CALL)))
    return chunks


def data_bytes(lane: Request) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(lane.args) if eqx.is_array(leaf))


def lanes_with_own_data(plan: Plan, own_data_bytes: int) -> int:
    """Return how many lanes stay in the cache, if each reads so many bytes of its own a step."""
    if not own_data_bytes or plan.hardware.accelerator:
        return sys.maxsize
    return max(1, int(_OWN_DATA * plan.hardware.cache_bytes / own_data_bytes))


def _widest(plan: Plan, solves: bool, lanes_per_data_set: int, own_data_bytes: int) -> int:
    """Return the most lanes that a chunk should have."""
    shares_data = lanes_per_data_set > 1
    within_cache = plan.hardware.cache_bytes / plan.state_bytes
    fastest: float
    if plan.serial:  # the width then only spreads the cost of a call
        fastest = _LEAST_WIDTH
    elif plan.sparse_width and not plan.shared_bytes:
        fastest = plan.sparse_width
    elif plan.shared_bytes or (plan.products and shares_data and not solves):
        fastest = max(within_cache, _FULL_WIDTH)  # wide products gain more than the cache loses
    else:
        fastest = within_cache
    if not solves:
        fastest = min(fastest, lanes_with_own_data(plan, own_data_bytes))
    return max(1, int(min(fastest, plan.most_lanes(shares_data, own_data_bytes))))
