"""The cost of a gradient with respect to ε₀ and α₀, and its memory on a long run.

python benchmarks/gradient.py [short]  # which leaves out the long run
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import PROBLEMS, TINY, dynamics, grid, header, in_fresh_process, peak_gb, row, timed
from scaling import chain
from sweep import CASES

import vmdin_jax as vm


def ratio(p, lanes, method):
    def loss(e0, a0, x0, args):
        paths = vm.sweep(p.f, x0, dynamics(e0, a0), method, args=args)
        return jnp.log(paths.grad_norms[..., -1]).sum()

    forward, backward = jax.jit(loss), jax.jit(jax.value_and_grad(loss, (0, 1)))
    inputs = *grid(lanes), p.x0, p.args
    _, run, _ = timed(lambda: forward(*inputs), 0.5)
    first, gradient, (_, grads) = timed(lambda: backward(*inputs), 0.5)
    assert np.isfinite(grads).all()
    return run * 1e3, gradient * 1e3, f"{gradient / run:.2f}×", first


def long_run():
    size = 10 if TINY else 10_000
    x0, method = jnp.sin(jnp.arange(size)), vm.SemiImplicit(0.002, size)

    def loss(e0):
        return jnp.log(vm.solve(chain, x0, dynamics(e0, 0.1), method, save="summary").grad_norm)

    slope = float(jax.grad(loss)(1.0))
    memory = peak_gb()
    print(memory, slope, (loss(1.001) - loss(0.999)) / 0.002)


if sys.argv[1:] == ["long"]:
    long_run()
else:
    header("problem", "method", "lanes", "run, ms", "gradient, ms", "ratio", "first call, s")
    n, scheme = 2 if TINY else 100, vm.SemiImplicit(0.1, 200)
    cases = {name: getattr(vm.problems, name)(n) for name in PROBLEMS}
    cases |= {name: CASES[name]()[0] for name in ("poisson", "rosenbrock")}
    for name in ["gaussian"] if TINY else cases:
        row(name, "scheme", 256, *ratio(cases[name], 256, scheme))
    row("log_sum_exp", "scheme", 1, *ratio(cases["log_sum_exp"], 1, scheme))
    row("log_sum_exp", "flow", 1, *ratio(cases["log_sum_exp"], 1, vm.Flow([0, 20])))
    if not sys.argv[1:]:
        report = "\n10⁴ steps at n = 10⁴: peak {:.2f} GB, gradient {:.6f}, by differences {:.6f}"
        print(report.format(*in_fresh_process("long")))
