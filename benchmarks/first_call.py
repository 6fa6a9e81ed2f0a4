"""The first call, which traces and compiles, beside that of the code one would write instead.

    python benchmarks/first_call.py [REPEATS [CASE ...]]

Each call runs in a fresh process with no disk cache, after the imports and after one small program
has started the compiler. The problem is log-sum-exp at n = 100. Times are medians.
"""

import sys
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import TINY, dynamics, grid, header, in_fresh_process, row
from minimisers import optax_lbfgs
from sweep import GAMMA, STEPS, plain_jax, plain_lane

import vmdin_jax as vm

N, LANES, REPEATS = (2, 4, 1) if TINY else (100, 256, 5)
P = vm.problems.log_sum_exp(N)
SCHEME, TS, (E0, A0) = vm.SemiImplicit(GAMMA, STEPS), np.linspace(0, 20, 201), grid(LANES)
FLOW = vm.Flow(TS, 1e-6, 1e-8)


@jax.jit
def kvaerno5(x0, a):
    """On the Hessian-free system, as in flow.py."""

    def field(t, y, _):
        (x, w), eps, alpha = y, 1 / (1 + t), 0.1 / (1 + t) ** 2
        grad = jax.grad(P.f)(x, a)
        dx = (w - grad) / eps
        return dx, (-(eps**2) - alpha) * dx - grad

    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Kvaerno5(),
        t0=0,
        t1=20,
        dt0=None,
        y0=(x0, jax.grad(P.f)(x0, a)),
        saveat=diffrax.SaveAt(ts=TS),
        stepsize_controller=diffrax.PIDController(1e-6, 1e-8),
    ).ys[0]


CASES = {
    "sweep": (
        lambda: vm.sweep(P.f, P.x0, dynamics(E0, A0), SCHEME, args=P.args),
        "vmap of a scan",
        lambda: plain_jax(P.f, jnp.linalg.solve, P.x0, P.args, E0, A0),
    ),
    "solve": (
        lambda: vm.solve(P.f, P.x0, dynamics(1.0, 0.1), SCHEME, args=P.args),
        "a jitted scan",
        lambda: plain_lane(P.f, jnp.linalg.solve, P.x0, P.args, 1.0, 0.1),
    ),
    "minimize": (
        lambda: vm.minimize(P.f, P.x0, P.args, gtol=1e-8),
        "optax's L-BFGS",
        lambda: optax_lbfgs(lambda x: P.f(x, *P.args), 1e-8)(P.x0),
    ),
    "Flow": (
        lambda: vm.solve(P.f, P.x0, dynamics(1.0, 0.1), FLOW, args=P.args),
        "diffrax's Kvaerno5",
        lambda: kvaerno5(P.x0, *P.args),
    ),
}


def stages(call):
    """Seconds in all, lowering and compiling. Programs that compile side by side all count."""
    spent = {"jaxpr_to_mlir_module_duration": 0.0, "backend_compile_duration": 0.0}

    def listen(event, seconds, **_):
        if (name := event.rpartition("/")[2]) in spent:
            spent[name] += seconds

    jax.config.update("jax_enable_compilation_cache", False)
    jax.jit(jnp.sin)(np.ones(3)).block_until_ready()
    jax.monitoring.register_event_duration_secs_listener(listen)
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start, *spent.values()


def compare(name, repeats):
    runs = [[in_fresh_process("one", name, side) for side in (0, 2)] for _ in range(repeats)]
    (total, lowering, compiling), (peer, _, _) = np.median(runs, axis=0).tolist()
    row(name, total, lowering, compiling, CASES[name][1], peer, f"{peer / total:.2f}×")


if __name__ == "__main__":
    if sys.argv[1:2] == ["one"]:
        print(*stages(CASES[sys.argv[2]][int(sys.argv[3])]))
    else:
        header("call", "s", "lowering", "compiling", "peer", "s", "ratio")
        for case in sys.argv[2:] or CASES:
            compare(case, int(sys.argv[1]) if sys.argv[1:] else REPEATS)
