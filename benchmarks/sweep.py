"""`sweep` with default settings beside three ways to write the scheme by hand.

    python benchmarks/sweep.py [n:lanes ...] [digits] [logistic] [poisson] [rosenbrock]

n:lanes runs the paper's four objectives. The other cases have 128 lanes.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import PROBLEMS, TINY, analytic, dynamics, grid, header, row, timed
from scipy.linalg.lapack import dposv
from scipy.optimize import rosen_der, rosen_hess
from scipy.special import expit

import vmdin_jax as vm

GAMMA, STEPS = 0.1, 200
SIZES = "2:4" if TINY else "100:256 2:256 10:256 1000:256 2:1 10:1 100:1 1000:1"


def cholesky_solve(matrix, b):
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix, lower=True), b)


@functools.partial(jax.jit, static_argnums=(0, 1, 7, 8))
def plain_lane(f, solve, x0, args, e0, a0, gamma=GAMMA, exponent=2, steps=STEPS):
    def step(carry, t):
        x, d = carry
        eps, alpha = e0 / (1 + t), a0 / (1 + t) ** exponent
        value, grad = jax.value_and_grad(f)(x, *args)
        matrix = (eps + gamma * alpha) * jnp.eye(len(x)) + gamma * jax.hessian(f)(x, *args)
        d = solve(matrix, eps * d - gamma**2 * grad)
        return (x + d, d), (value, jnp.linalg.norm(grad))

    (x, _), summary = jax.lax.scan(step, (x0, 0 * x0), gamma * jnp.arange(steps))
    return x, summary


@functools.partial(jax.jit, static_argnums=(0, 1))
def plain_jax(f, solve, x0, args, e0, a0):
    return jax.vmap(functools.partial(plain_lane, f, solve, x0, args))(e0, a0)


def numpy_loop(grad, hessian, x0, e0, a0):
    ends, diagonal = [], np.diag_indices(len(x0))
    for e, a in zip(e0.tolist(), a0.tolist(), strict=True):
        x, d = x0, 0 * x0
        for k in range(STEPS):
            eps, alpha = e / (1 + GAMMA * k), a / (1 + GAMMA * k) ** 2
            matrix = hessian(x)
            matrix[diagonal] += eps / GAMMA + alpha
            b = eps / GAMMA * d - GAMMA * grad(x)
            _, d, indefinite = dposv(matrix.T, b, lower=True, overwrite_a=True)
            if indefinite:  # the attempt has overwritten the matrix
                d = np.linalg.solve(hessian(x) + (eps / GAMMA + alpha) * np.eye(len(x)), b)
            x = x + d
        ends.append(x)
    return np.array(ends), None


def paper(name, n):
    """A problem, and its gradient and Hessian in NumPy."""
    p = getattr(vm.problems, name)(n)
    return p, *analytic(name, *p.args)


def digits():
    """Logistic regression of whether a digit is above 4: 1797 images of 64 pixels."""
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    return with_derivatives(vm.problems.logistic(images / 16, labels > 4))


def tall_data():
    """1500 samples of 60 features whose scales differ tenfold, a linear predictor, and the rest of
    the random numbers."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=(1500, 60)) * np.geomspace(0.1, 1, 60)
    return a, a @ rng.normal(size=60) / 3, rng


def logistic():
    a, z, rng = tall_data()
    return with_derivatives(vm.problems.logistic(a, z > rng.logistic(size=len(a))))


def poisson():
    a, z, rng = tall_data()
    y = 1.0 * rng.poisson(np.exp(z / 2))

    def f(w, a, y):
        z = a @ w
        return jnp.mean(jnp.exp(z) - y * z) + 1e-3 * w @ w / 2

    return (
        vm.problems.Problem(f, jnp.zeros(60), (jnp.asarray(a), jnp.asarray(y))),
        lambda w: (np.exp(a @ w) - y) @ a / len(a) + 1e-3 * w,
        lambda w: (a.T * np.exp(a @ w)) @ a / len(a) + 1e-3 * np.eye(60),
    )


def with_derivatives(p):
    """Of a logistic regression."""
    a, signs, l2 = map(np.asarray, p.args)

    def grad(w):
        return l2 * w - (signs * expit(-signs * (a @ w))) @ a / len(a)

    def hessian(w):
        chance = expit(a @ w)
        return (a.T * (chance * (1 - chance))) @ a / len(a) + l2 * np.eye(len(w))

    return p, grad, hessian


def rosenbrock():
    def f(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return vm.problems.Problem(f, jnp.asarray(np.tile([-1.2, 1.0], 25))), rosen_der, rosen_hess


CASES = {case.__name__: case for case in (digits, logistic, poisson, rosenbrock)}


def compare(name, p, grad, hessian, lanes=2 if TINY else 128):
    (e0, a0), n = grid(lanes), p.x0.size
    schedules, method = dynamics(e0, a0), vm.SemiImplicit(GAMMA, STEPS)
    first, ours, paths = timed(lambda: vm.sweep(p.f, p.x0, schedules, method, args=p.args))
    assert paths.ok.all()

    # At n = 1000 a peer takes seconds for each lane, so it runs two and is charged pro rata.
    some = slice(None, None, max(1, lanes - 1) if n >= 1000 else 1)
    e, a = e0[some], a0[some]
    on_device = p.x0, p.args, jnp.asarray(e), jnp.asarray(a)
    peers = [
        timed(lambda: plain_jax(p.f, jnp.linalg.solve, *on_device)),
        timed(lambda: plain_jax(p.f, cholesky_solve, *on_device)),
        timed(lambda: numpy_loop(grad, hessian, np.asarray(p.x0), e, a)),
    ]
    truth = peers[2][2][0]
    error = np.max(np.linalg.norm(paths.x[some] - truth, axis=1) / np.linalg.norm(truth, axis=1))
    ratios = [
        f"{warm * lanes / len(e) / ours:.3g}×" if np.isfinite(x).all() else "fails"
        for _, warm, (x, _) in peers
    ]
    cost = ours / lanes / STEPS * 1e6
    row(name, n, lanes, paths.linear_solver, cost, *ratios, f"{error:.0e}", first)


if __name__ == "__main__":
    header(
        "problem", "n", "lanes", "solver", "µs a lane and step",
        "against LU", "against Cholesky", "against NumPy", "error", "first call, s",
    )  # fmt: skip
    for case in sys.argv[1:] or [*SIZES.split(), *CASES]:
        if ":" in case:
            size, count = map(int, case.split(":"))
            for problem in PROBLEMS[: 1 if TINY else None]:
                compare(problem, *paper(problem, size), count)
        else:
            compare(case, *CASES[case]())
