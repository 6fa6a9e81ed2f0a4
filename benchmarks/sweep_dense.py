"""Sweeps of 64 lanes and 60 steps on dense objectives, mostly non-convex, beside plain JAX.

    python benchmarks/sweep_dense.py [developed | aside]

It runs on JAX's default device, so on a GPU this one command gives the whole table. Each first call
is in a fresh process with no cache on disk. `solve` and `HessianFree` are first calls of one lane,
beside a plain scan. The error is the largest relative one in ‖∇f‖ after three steps, since many of
these runs are chaotic later. A lane is lost if `Dense()` ends it `ok` and the default does not.
"""

import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import objectives
from common import TINY, geometric_mean, header, in_fresh_process, row, timed
from sweep import plain_lane

import vmdin_jax as vm

SIDE, STEPS = (2, 4) if TINY else (8, 60)
E0, A0 = (
    a.ravel()
    for a in np.broadcast_arrays(
        np.geomspace(0.01, 10, SIDE)[:, None], np.geomspace(0.1, 100, SIDE)
    )
)
ONE = vm.VMDIN(vm.Power(1.0, 1.0), vm.Power(1.0, 1.0))


def ours(p, solver=None):
    grid = vm.VMDIN(vm.Power(E0, 1.0), vm.Power(A0, 1.0))
    method = vm.SemiImplicit(0.1, STEPS, linear_solver=solver)
    return lambda: vm.sweep(p.f, p.x0, grid, method, args=p.args)


def plain(p, e0=E0, a0=A0):
    def lane(x0, args, e0, a0):
        return plain_lane(p.f, jnp.linalg.solve, x0, args, e0, a0, 0.1, 1.0, STEPS)

    run = jax.jit(jax.vmap(lane, (None, None, 0, 0)) if np.ndim(e0) else lane)
    return lambda: run(p.x0, p.args, e0, a0)


def plain_momentum(p):
    @jax.jit
    def run(x0, args):
        def step(carry, t):
            (x, move, before), mass = carry, 10 / (1 + t)
            value, grad = jax.value_and_grad(p.f)(x, *args)
            move = (mass * move - 0.1 * grad - (grad - before)) / (mass + 1 / (1 + t))
            return (x + move, move, grad), (value, jnp.linalg.norm(grad))

        return jax.lax.scan(step, (x0, 0 * x0, 0 * x0), 0.1 * jnp.arange(STEPS))

    return lambda: run(p.x0, p.args)


def first_call(run):
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def our_sweep(p):
    first, warm, paths = timed(ours(p))
    (_, dense, by_dense), (_, cg, by_cg) = (timed(ours(p, s), 0) for s in (vm.Dense(), vm.CG()))
    forced = min(dense, cg if np.all(by_cg.ok >= by_dense.ok) else np.inf)
    return first, warm, forced, np.sum(by_dense.ok > paths.ok), *paths.grad_norms[:, 3]


def plain_sweep(p):
    first, warm, (_, (_, norms)) = timed(plain(p), 0)
    return first, warm, *norms[:, 3]


def our_lanes(p):
    scheme = first_call(lambda: vm.solve(p.f, p.x0, ONE, vm.SemiImplicit(0.1, STEPS), args=p.args))
    jax.clear_caches()
    return scheme, first_call(
        lambda: vm.solve(p.f, p.x0, ONE, vm.HessianFree(0.1, STEPS), args=p.args)
    )


def plain_lanes(p):
    scheme = first_call(plain(p, 1.0, 1.0))
    jax.clear_caches()
    return scheme, first_call(plain_momentum(p))


def compare(name):
    first, warm, forced, lost, *norms = in_fresh_process("one", name, "our_sweep")
    peer_first, peer_warm, *peer_norms = in_fresh_process("one", name, "plain_sweep")
    lanes = np.divide(
        *(in_fresh_process("one", name, side) for side in ("plain_lanes", "our_lanes"))
    )
    ratios = peer_warm / warm, peer_first / first, forced / warm, *lanes
    error = np.nanmax(np.abs(np.divide(norms, peer_norms) - 1))
    row(
        name,
        objectives.problem(name).x0.size,
        1e3 * warm,
        first,
        *ratios,
        int(lost),
        f"{error:.0e}",
    )
    return ratios


if sys.argv[1:2] == ["one"]:
    warnings.simplefilter("ignore", RuntimeWarning)  # lanes that fail
    jax.config.update("jax_enable_compilation_cache", False)
    problem = objectives.problem(sys.argv[2])
    jax.jit(jnp.sin)(np.ones(3)).block_until_ready()  # which starts the compiler
    print(*map(float, globals()[sys.argv[3]](problem)))
else:
    chosen = objectives.SET_ASIDE if sys.argv[1:] == ["aside"] else objectives.DEVELOPED_ON
    print(jax.devices()[0].device_kind)
    header(
        "objective", "n", "warm, ms", "first call, s", "warm", "first call", "best forced solver",
        "solve", "HessianFree", "lanes lost", "error",
    )  # fmt: skip
    ratios = np.array([compare(make.__name__) for make in chosen[: 1 if TINY else None]])
    row("geometric mean", "", "", "", *map(geometric_mean, ratios.T))
    row("worst", "", "", "", *ratios.min(axis=0))
