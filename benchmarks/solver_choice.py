"""The default of `minimize` beside both forced solvers, at sizes where neither always wins."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import TINY, header, row, timed

import vmdin_jax as vm


def mixed(n, rows, condition):
    rng = np.random.default_rng(0)
    return (
        rng.normal(size=(rows, n))
        * np.geomspace(1, condition, n)
        @ np.linalg.qr(rng.normal(size=(n, n)))[0]
    )


def problems(n):
    yield "Rosenbrock", lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    yield (
        "chain",
        lambda x: (
            jnp.sum(jnp.cosh(x - 1))
            + jnp.sum(jnp.diff(x) ** 2 * jnp.cos(np.arange(n - 1)) ** 2)
            + x[0]
        ),
    )
    for condition in 1, 1e3:
        a = mixed(n, 10 * n, condition)
        yield (
            f"logistic, condition {condition**2:g}",
            lambda x, a=a: jnp.mean(jax.nn.softplus(a @ x)) + 1e-3 * x @ x,
        )


if __name__ == "__main__":
    header("problem", "n", "default, ms", "Dense, ms", "CG, ms")
    for n in map(int, sys.argv[1:] or ([4] if TINY else [16, 48, 128])):
        cases = list(problems(n))
        for name, f in cases[-1:] if TINY else cases:
            runs = [
                jax.jit(lambda x, f=f, s=s: vm.minimize(f, x, gtol=1e-8, linear_solver=s).x)
                for s in (None, vm.Dense(), vm.CG())
            ]
            row(
                name,
                n,
                *(1e3 * timed(lambda run=run, n=n: run(np.zeros(n)), 0.2)[1] for run in runs),
            )
