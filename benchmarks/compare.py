"""`compare` beside the same work in hand-written `vmap` and `scan`; and what it finds.

    python benchmarks/compare.py [speed] [findings]

speed: six methods with 30 settings each, on 64 lassos of 125 × 250, for 500 steps. By hand, each
setting runs on each instance and records F; F* and the timing of the winners are left out, though
`compare` includes them. "By hand, in two passes" runs the grids on half of the instances, and only
the winners on the others, as `compare` does.

findings: the competitors of `vmdin compare`, on its built-in problems.
"""

import functools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import TINY, header, in_fresh_process, peak_gb, row, timed

import vmdin_jax as vm
from vmdin_jax._cli import main

M, N, INSTANCES, STEPS = (4, 6, 2, 5) if TINY else (125, 250, 64, 500)
WEIGHT, SHARES = 0.02, np.geomspace(0.3, 3, 30)


def f(x, a, b):
    return jnp.sum((a @ x - b) ** 2) / 2


def lassos(own_matrices):
    """The matrix or matrices, the measurements, and L."""
    count = INSTANCES if own_matrices else 1
    each = [vm.problems.lasso(M, N, instances=INSTANCES // count, seed=s) for s in range(count)]
    a = jnp.stack([p.f.args[0] for p in each]) if own_matrices else each[0].f.args[0]
    return a, jnp.concatenate([p.args[0] for p in each]), max(p.lipschitz for p in each)


def shrink(x, size):
    return x - jnp.clip(x, -size * WEIGHT, size * WEIGHT)


def ista(grad, x, state, s):
    return shrink(x - s * grad(x), s), state


def fista(grad, x, state, s, restart=False):
    y, t = state
    new = shrink(y - s * grad(y), s)
    t_next = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
    if restart:
        t, t_next = jnp.where((y - new) @ (new - x) > 0, 1, jnp.stack([t, t_next]))
    return new, (new + (t - 1) / t_next * (new - x), t_next)


def pogm(grad, x, state, s, restart=False):
    u, subgradient, y, t = state
    t_next, g = (1 + jnp.sqrt(1 + 4 * t**2)) / 2, grad(x)
    a, b, u_next = (t - 1) / t_next, t / t_next, x - s * g
    z, zeta = u_next + a * (u_next - u) + b * (u_next - x) + a * s * subgradient, s * (1 + a + b)
    new = shrink(z, zeta)
    subgradient = (z - new) / zeta
    if restart:
        before, y = y, x - s * (g + subgradient)
        t_next = jnp.where((g + subgradient) @ (y - before) > 0, 1, t_next)
    return new, (u_next, subgradient, y, t_next)


def momentum(grad, x, before, s):
    """`HessianFree` with ε = 0.7/s, α = 0.3/s and β = 0."""
    return shrink(x - s * grad(x) + 0.7 * (x - before), s), x


ZERO = np.zeros(N)
BY_HAND = [
    (ista, None),
    *((functools.partial(fista, restart=r), (ZERO, 1.0)) for r in (False, True)),
    *((functools.partial(pogm, restart=r), (ZERO, ZERO, ZERO, 1.0)) for r in (False, True)),
    (momentum, ZERO),
][: 1 if TINY else None]


def by_hand(a, b, sizes, in_two_passes):
    def compiled(step, state):
        def lane(a, b, s):
            def one(carry, _):
                x = carry[0]
                value = f(x, a, b) + WEIGHT * jnp.abs(x).sum()
                return step(lambda x: jax.grad(f)(x, a, b), *carry, s), value

            return jax.lax.scan(one, (ZERO, state), None, STEPS)[1]

        return jax.jit(
            jax.vmap(jax.vmap(lane, (None, None, 0)), (0 if a.ndim == 3 else None, 0, None))
        )

    def two_passes(run):
        (a1, a2), (b1, b2) = jnp.split(a, 2) if a.ndim == 3 else (a, a), jnp.split(b, 2)
        best = np.nanargmin(np.asarray(run(a1, b1, sizes))[..., STEPS // 10].mean(axis=0))
        return run(a2, b2, sizes[best, None])

    runs = [compiled(*method) for method in BY_HAND]
    return lambda: [two_passes(run) if in_two_passes else run(a, b, sizes) for run in runs]


def by_compare(a, b, sizes):
    prox, methods = vm.prox.L1(WEIGHT), vm.methods
    runs = {"ISTA": methods.GradientDescent(sizes, STEPS, prox)}
    for method in () if TINY else (methods.FISTA, methods.POGM):
        for restart in None, "gradient":
            runs[f"{method.__name__} {restart}"] = method(sizes, STEPS, prox, restart=restart)
    if not TINY:
        method = vm.HessianFree(1.0, STEPS, prox, lipschitz=0.0)
        runs["HessianFree"] = vm.VMDIN(0.7 / sizes, 0.3 / sizes, 0.0), method
    objective, args = (f, (a, b)) if a.ndim == 3 else (lambda x, b: f(x, a, b), (b,))
    return lambda: vm.compare(objective, ZERO, runs, args=args, batch="args").steps


def measure(who, own_matrices):
    a, b, lipschitz = lassos(own_matrices)
    sizes = SHARES / lipschitz
    run = by_compare(a, b, sizes) if who == "compare" else by_hand(a, b, sizes, who == "two")
    print(*timed(run, 0)[:2], peak_gb())


def speed():
    header("matrix", "by", "warm, s", "against ours", "first call, s", "peak, GB")
    names = {"compare": "`compare`", "one": "by hand", "two": "by hand, in two passes"}
    for own in (0,) if TINY else (0, 1):
        results = {who: in_fresh_process("measure", who, own) for who in [*names][: 3 - TINY]}
        for who, (first, warm, peak) in results.items():
            ratio = f"{warm / results['compare'][1]:.2f}×"
            row("its own" if own else "shared", names[who], warm, ratio, first, peak)


def findings():
    for name in (
        "lasso",
        "nonnegative-least-squares",
        "sparse-logistic",
        "deblurring",
        "log-sum-exp",
    ):
        print(f"\n{name}")
        main(["compare", name, "--steps", "2000", "--no-cache", "--out", name])


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # the grids are not tuned to the problems
    if sys.argv[1:2] == ["measure"]:
        measure(sys.argv[2], int(sys.argv[3]))
    else:
        for part in sys.argv[1:] or (["speed"] if TINY else ["speed", "findings"]):
            {"speed": speed, "findings": findings}[part]()
