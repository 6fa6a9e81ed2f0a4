"""What a warm direct call costs beyond the same call under `jit`: tracing the user's functions."""

import jax
import jax.numpy as jnp
from common import dynamics, grid, header, row, timed

import vmdin_jax as vm


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


SCHEME, ONE, MANY = vm.SemiImplicit(0.1, 50), dynamics(1.0, 0.1), dynamics(*grid(16))
LASSO = vm.HessianFree(0.1, 50, vm.prox.L1(0.1))
CALLS = {
    "solve": lambda x: vm.solve(rosenbrock, x, ONE, SCHEME).x,
    "solve, with a prox": lambda x: vm.solve(rosenbrock, x, ONE, LASSO).x,
    "sweep of 16": lambda x: vm.sweep(rosenbrock, x, MANY, SCHEME).x,
    "minimize": lambda x: vm.minimize(rosenbrock, x).x,
}

if __name__ == "__main__":
    header("call", "direct, ms", "under jit, ms")
    x0 = jnp.array([0.5, 0.5])
    for name, call in CALLS.items():
        row(name, *(1e3 * timed(lambda fn=fn: fn(x0))[1] for fn in (call, jax.jit(call))))
