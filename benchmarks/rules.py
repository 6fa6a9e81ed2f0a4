"""A sweep of a user's `Rule` beside the same rule in plain JAX, and beside `SemiImplicit`.

    python benchmarks/rules.py [first-order] [held-out] [newton] [memory]

Plain JAX is `jit`, `vmap` and `scan`, and records f + g at each step. Ours also records ‖∇f‖, and
watches each lane for failure. The driver was tuned on the problems of first-order, and not on those
of held-out.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import TINY, geometric_mean, header, in_fresh_process, peak_gb, row, timed

import vmdin_jax as vm

LANES = 4 if TINY else 256
SIZES = {4: 3} if TINY else {60: 1000, 10_000: 100}  # n, and the steps for it


def momentum(f, x, before, k, size, friction):
    """Takes its gradient at the iterate."""
    return f.prox(x - size * f.grad(x) + k / (k + friction) * (x - before) / 2, size), x


def extrapolated(f, x, before, k, size, friction):
    """Takes it elsewhere, so that recording ‖∇f‖ costs us a second one."""
    y = x + k / (k + friction) * (x - before)
    return f.prox(y - size * f.grad(y), size), x


def design(n):
    rng, rows = np.random.default_rng(0), min(2 * n, 200)
    a = rng.normal(size=(rows, n))
    return a / np.linalg.norm(a, 2), rng.normal(size=rows)


def lasso(n):
    return (lambda x, a, b: jnp.sum((a @ x - b) ** 2) / 2), design(n), vm.prox.L1(0.01)


def chain(n):
    """Nesterov's worst function in the world."""

    def f(x):
        return (x[0] ** 2 + jnp.sum(jnp.diff(x) ** 2) + x[-1] ** 2) / 8 - x[0] / 4

    return f, (), None


def separable(n):
    return (lambda x, w: w @ jnp.sqrt(1 + (x - 1) ** 2)), (np.geomspace(1e-3, 1, n),), None


def logistic(n):
    def f(x, a, b):
        return jnp.sum(jax.nn.softplus(-jnp.sign(b) * (a @ x))) + 1e-3 * x @ x

    return f, design(n), None


def denoising(n):
    """With a smoothed total variation, and a sparse signal."""

    def f(x, b):
        return jnp.sum((x - b) ** 2) / 4 + jnp.sum(jnp.sqrt(1 + jnp.diff(x) ** 2)) / 8

    return f, (np.random.default_rng(0).normal(size=n),), vm.prox.L1(0.1)


def rosenbrock(n):
    def f(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2) / 2000

    return f, (), None


class Plain:
    """The f of a rule, as one would write it."""

    def __init__(self, f, args, prox):
        self.grad = lambda x: jax.grad(f)(x, *args)
        self.prox = prox or (lambda x, scale: x)
        self.total = lambda x: f(x, *args) + (prox.value(x) if prox else 0)


def plain_lane(step, f, prox, steps, x0, args, size, friction):
    oracle = Plain(f, args, prox)

    def one(carry, k):
        return step(oracle, *carry, k, size, friction), oracle.total(carry[0])

    (x, _), values = jax.lax.scan(one, (x0, x0), jnp.arange(steps))
    return x, values


def first_order(problems):
    header(
        "problem",
        "n",
        "rule",
        "ms",
        "against plain JAX",
        'with save="values"',
        "first call, s",
        "plain JAX's",
    )
    sizes, frictions, ratios = np.linspace(0.1, 1, LANES), np.linspace(3, 30, LANES), []
    for problem, (n, steps), step in (
        (p, size, step)
        for size in SIZES.items()
        for p in problems
        for step in (momentum, extrapolated)
    ):
        f, args, prox = problem(n)
        x0, args = jnp.zeros(n), jax.device_put(args)
        options = {"prox": prox, "size": sizes, "friction": frictions}
        rule = vm.Rule(step, steps, init=lambda f, x, **_: x, **options)
        lane = functools.partial(plain_lane, step, f, prox, steps)
        plain = jax.jit(jax.vmap(lane, (None, None, 0, 0)))
        sweep = functools.partial(vm.sweep, f, x0, method=rule, args=args)
        first, ours, paths = timed(sweep)
        lean = timed(functools.partial(sweep, save="values"))[1]
        peer_first, peer, (x, _) = timed(functools.partial(plain, x0, args, sizes, frictions))
        np.testing.assert_allclose(paths.x, x, atol=1e-8)
        ratios.append([peer / ours, peer / lean])
        cells = (f"{ratio:.2f}×" for ratio in ratios[-1])
        row(problem.__name__, n, step.__name__, 1e3 * ours, *cells, first, peer_first)
    for name, own in zip(("default", "values"), np.transpose(ratios), strict=True):
        print(f"\n{name}: {geometric_mean(own):.2f}× in geometric mean, {min(own):.2f}× at worst")


def scheme(f, x, v, k, mass, damping):
    """The paper's own, with a step of 0.1."""
    eps, alpha = mass / (1 + 0.1 * k), damping / (1 + 0.1 * k) ** 2
    v = f.solve(x, eps + 0.1 * alpha, 0.1, eps * v - 0.1 * f.grad(x))
    return x + 0.1 * v, v


def newton():
    header("problem", "n", "solver", "the rule, ms", "in units of SemiImplicit's", "its solver")
    masses, dampings = np.geomspace(0.01, 1, LANES), np.geomspace(1, 0.01, LANES)
    grid, steps = vm.VMDIN(vm.Power(masses, 1.0), vm.Power(dampings, 2.0)), 3 if TINY else 200
    rule = vm.Rule(scheme, steps, init=lambda f, x, **_: 0 * x, mass=masses, damping=dampings)
    cases = [("log_sum_exp", 100), ("gaussian", 100), ("pseudo_huber", 50), ("power50", 8)]
    cases += [("quadratic", 100)]
    problems = {(name, n): getattr(vm.problems, name)(n) for name, n in cases}
    problems["logistic", 60] = vm.problems.Problem(logistic(60)[0], jnp.zeros(60), design(60))
    problems["rosenbrock", 1000] = vm.problems.Problem(rosenbrock(1000)[0], jnp.zeros(1000))
    for (name, n), p in list(problems.items())[3:4] if TINY else problems.items():
        run = functools.partial(vm.sweep, p.f, p.x0, args=p.args)
        _, ours, paths = timed(functools.partial(run, method=rule), 2)
        _, built_in, truth = timed(functools.partial(run, grid, vm.SemiImplicit(0.1, steps)), 2)
        np.testing.assert_allclose(paths.values[:, :4], truth.values[:, :4], rtol=1e-8)
        row(name, n, paths.linear_solver, 1e3 * ours, ours / built_in, truth.linear_solver)


def peak(lanes, n=4 if TINY else 2000):
    """Of this process, and the size of the result, in GB."""
    f, args, prox = lasso(n)
    method = vm.methods.FISTA(np.linspace(0.1, 1, lanes), 10, prox)
    paths = vm.sweep(f, jnp.zeros(n), method=method, args=args, save="last")
    print(peak_gb(), sum(getattr(a, "nbytes", 0) for a in jax.tree.leaves(paths)) / 1e9)


def memory():
    header("lanes", "peak, GB", "result, GB")
    for lanes in (2,) if TINY else (256, 4096, 32_768):
        row(lanes, *in_fresh_process("peak", lanes))


PARTS = {
    "first-order": lambda: first_order([lasso] if TINY else [lasso, chain, separable]),
    "held-out": lambda: first_order([logistic, denoising, rosenbrock]),
    "newton": newton,
    "memory": memory,
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["peak"]:
        peak(int(sys.argv[2]))
    else:
        for part in sys.argv[1:] or (["first-order", "newton"] if TINY else PARTS):
            PARTS[part]()
