"""A step of `train` beside plain `vmap(grad)`, JJᵀ and Cholesky; and its growth with n."""

import sys

import jax
import jax.numpy as jnp
import scipy.linalg  # noqa: F401  loads the LAPACK that JAX calls, so that it can be limited
from common import TINY, header, in_fresh_process, peak_gb, row, timed
from jax.flatten_util import ravel_pytree
from networks import CASES, M, pool, regression
from threadpoolctl import threadpool_limits

import vmdin_jax as vm

STEPS = 4 if TINY else 200
SIZES = [(4, 4)] if TINY else [(30, 200), (100, 200), (316, 200), (30, 5000)]  # width and steps


def plain(case):
    x0, unravel = ravel_pytree(case.x0)
    order = jnp.arange(STEPS * case.f.batch_size).reshape(STEPS, -1)
    batches = jax.tree.map(lambda a: a[order], pool(case.f, 0))  # which it gets for nothing

    def step(state, batch):
        def residual(x, example):
            return case.f.term.residual(unravel(x), example, *case.args)

        (x, p), root = state, case.f.batch_size**0.5
        r = jnp.hstack(jax.tree.leaves(jax.vmap(residual, (None, 0))(x, batch))) / root
        parts = len(r) // case.f.batch_size
        rows = [
            jax.grad(lambda x, e, i=i: jax.tree.leaves(residual(x, e))[i]) for i in range(parts)
        ]
        j = jnp.vstack([jax.vmap(one, (None, 0))(x, batch) for one in rows]) / root
        factor = jax.scipy.linalg.cho_factor(j @ j.T + r @ r / 2 * jnp.eye(M))
        p = 0.97 * p + jax.scipy.linalg.cho_solve(factor, r - 0.97 * (j @ p)) @ j
        return (x - 0.2 * p, p), None

    run = jax.jit(lambda x, batches: jax.lax.scan(step, (x, 0 * x), batches)[0][0])
    return timed(lambda: run(x0, batches))[1] / STEPS


def ours(case, steps=STEPS):
    """The final evaluation is included."""
    run = jax.jit(lambda x: vm.train(case.f, x, steps, case.args, every=steps).x)
    return timed(lambda: run(case.x0))[1] / steps


def wide(width):
    return regression(lambda z: jnp.sin(z @ z), 3, (width, width), 0)


threadpool_limits(1, "blas")  # for both; a direct call of `train` does this itself
if sys.argv[1:]:
    width, steps = map(int, sys.argv[1:])
    print(ours(wide(width), steps), peak_gb())
else:
    header("problem", "train, ms", "plain, ms", "ratio")
    for name, make in CASES.items():
        own, peer = ours(make(0)), plain(make(0))
        row(name, 1e3 * own, 1e3 * peer, f"{peer / own:.2f}×")
    header("n", "steps", "ms a step", "peak GB")
    for width, steps in SIZES:
        seconds, memory = in_fresh_process(width, steps)
        row(width * (width + 6) + 1, steps, 1e3 * seconds, memory)
