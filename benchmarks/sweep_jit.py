"""A sweep under `jit` over a direct one: as it is, and with a CPU device for each core."""

import os
import sys

import jax
from common import TINY, dynamics, grid, header, in_fresh_process, row, timed
from sweep import CASES, paper

import vmdin_jax as vm

SETTINGS = {"JAX_NUM_CPU_DEVICES": str(os.cpu_count()), "OPENBLAS_NUM_THREADS": "1"}


def seconds(name, how):
    p, *_ = paper(name, 2 if TINY else 100) if name == "log_sum_exp" else CASES[name]()
    devices, (e0, a0) = jax.devices() if how == "devices" else None, grid(4 if TINY else 256)

    def run(e0):
        method = vm.SemiImplicit(0.1, 200)
        return vm.sweep(p.f, p.x0, dynamics(e0, a0), method, args=p.args, devices=devices)

    run = run if how == "direct" else jax.jit(run)
    return timed(lambda: run(e0), 3)[1]


if sys.argv[1:]:
    print(seconds(*sys.argv[1:]))
else:
    header("problem", "direct, ms", "under jit", "with devices")
    for name in ["log_sum_exp"] if TINY else ("log_sum_exp", "poisson", "rosenbrock"):
        (direct,), (jitted,) = (in_fresh_process(name, how) for how in ("direct", "jit"))
        (spread,) = in_fresh_process(name, "devices", **SETTINGS)
        row(name, 1e3 * direct, f"{jitted / direct:.2f}×", f"{spread / direct:.2f}×")
