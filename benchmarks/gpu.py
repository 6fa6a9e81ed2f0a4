"""Check the library on JAX's default device, and time large sweeps beside plain JAX there.

`make gpu` runs both parts. On a CPU the sizes are tiny, each check runs in one dtype at most, and
the times mean nothing.
"""

import functools
import itertools
import sys
import traceback

import jax
import jax.numpy as jnp
import numpy as np
from common import header, libsvm, relative_error, row, run_parts, timed
from common.smooth import schedules
from jax.experimental.sparse import BCOO
from peers import logistic
from peers.logistic import RIDGE, loss
from peers.scheme import cholesky_solve, plain_run
from scipy.integrate import solve_ivp
from scipy.special import expit

import vmdin_jax as vm

ON_CPU = jax.default_backend() == "cpu"
LANES = 4 if ON_CPU else 256
STEPS = 3 if ON_CPU else 40
FISTA_STEPS = 3 if ON_CPU else 200
GAMMA = 0.5
MOST_DENSE_COLUMNS = 1000
SMALL = libsvm.made(60, 16, 2)
TALL = SMALL if ON_CPU else libsvm.made(4000, 120, 14)
WIDE = SMALL if ON_CPU else libsvm.made(10_000, 20_000, 40)
CHECKED_LANES = [0, LANES // 2, LANES - 1]
# Products whose factors were rounded to three digits, as a GPU's are by default, would miss this.
TOLERANCES = {"float64": 1e-7, "float32": 1e-4}


def numpy_gradient(x, features, signs):
    return RIDGE * x - (signs * expit(-signs * (features @ x))) @ features / len(signs)


# Each check returns its error.


def sparse_products():
    features, _ = WIDE
    xs = np.random.default_rng(0).standard_normal((8, features.shape[1]))
    gradient = jax.grad(lambda x, a: jnp.sum((a @ x) ** 2) / 2)
    matrix = vm.SparseMatrix(features)
    truth = xs @ features.T @ features
    one = gradient(xs[0], matrix)
    many = jax.jit(jax.vmap(gradient, (0, None)))(xs, matrix)
    return max(relative_error(one, truth[0]), relative_error(many, truth))


def our_scheme(args, masses, solver=None):
    method = vm.SemiImplicit(GAMMA, STEPS, linear_solver=solver)
    x0 = np.zeros(args[0].shape[1], jnp.result_type(float))
    return vm.sweep(loss, x0, schedules(masses, 0.1, 1.0), method, args=args)


def scheme_error(features, solver):
    masses = np.geomspace(0.1, 10, LANES)
    paths = our_scheme((features, TALL[1]), masses, solver)
    assert paths.ok.all(), paths.message
    truth = [
        logistic.numpy_scheme(*TALL, eps0, 0.1, GAMMA, STEPS, logistic.sparse_hessian)
        for eps0 in masses[CHECKED_LANES]
    ]
    return relative_error(np.asarray(paths.x)[CHECKED_LANES], truth)


def scheme_by_factorisation():
    return scheme_error(jnp.asarray(TALL[0].toarray()), vm.Dense())


def scheme_by_a_shared_spectrum():
    return scheme_error(vm.SparseMatrix(TALL[0]), vm.SharedSpectrum())


def our_fista(args, sizes, steps):
    x0 = np.zeros(args[0].shape[1], jnp.result_type(float))
    return vm.sweep(loss, x0, method=vm.methods.FISTA(sizes, steps), args=args, save="values")


def jitted_fista_on_sparse_data():
    features, signs = WIDE
    sizes = np.geomspace(0.01, 1, LANES)
    paths = jax.jit(our_fista, static_argnums=2)((vm.SparseMatrix(features), signs), sizes, STEPS)
    assert paths.ok.all(), paths.message
    truth, _ = logistic.scipy_fista(features, signs, sizes[CHECKED_LANES], STEPS)
    return relative_error(np.asarray(paths.x)[CHECKED_LANES], truth.T)


def tune():
    """The loss that it reports must be NumPy's, for the schedules that it returns."""
    x0 = jnp.zeros(SMALL[0].shape[1])
    method = vm.SemiImplicit(0.1, 10)
    given = schedules(1.0, 1.0, 1.0)
    tuned = vm.tune(loss, x0, given, method, args=SMALL, loss="grad_norm", starts=1, steps=5)
    assert tuned.loss < tuned.initial_loss, tuned
    eps0 = tuned.dynamics.eps.initial
    alpha0 = tuned.dynamics.alpha.initial
    x = logistic.numpy_scheme(*SMALL, eps0, alpha0, 0.1, 10, logistic.sparse_hessian)
    return relative_error(np.exp(tuned.loss), np.linalg.norm(numpy_gradient(x, *SMALL)))


def flow():
    """With z = εẋ + ∇f and constant ε and α, the equation is ż = −αẋ − ∇f."""
    eps = 0.1
    alpha = 0.5
    n = SMALL[0].shape[1]

    def velocities(t, state):
        grad = numpy_gradient(state[:n], *SMALL)
        v = (state[n:] - grad) / eps
        return np.append(v, -alpha * v - grad)

    start = np.append(np.zeros(n), numpy_gradient(np.zeros(n), *SMALL))
    truth = solve_ivp(velocities, (0, 2), start, "Radau", rtol=1e-11, atol=1e-13).y[:n, -1]
    method = vm.Flow([0.0, 2.0], 1e-9 if jax.enable_x64.value else 1e-5)
    path = vm.solve(loss, jnp.zeros(n), vm.VMDIN(eps, alpha), method, args=SMALL)
    assert path.ok, path.message
    return relative_error(path.x, truth)


def passes(check, dtype):
    """One failure must not hide the results of the other checks."""
    name = check.__name__.replace("_", " ")
    try:
        with jax.enable_x64(dtype == "float64"):
            worst = check()
    except Exception:
        traceback.print_exc()
        row(name, dtype, "FAILED", "")
        return False
    within = worst <= TOLERANCES[dtype]
    row(name, dtype, "ok" if within else "FAILED", f"{worst:.0e}")
    return within


CHECKS = (
    sparse_products,
    scheme_by_factorisation,
    scheme_by_a_shared_spectrum,
    jitted_fista_on_sparse_data,
    tune,
    flow,
)


def check():
    """Compare results with NumPy's or SciPy's, in float64 and in float32, and fail if one differs.

    An error is the largest difference, relative to the largest entry.
    """
    runs = itertools.product(CHECKS, TOLERANCES)
    if ON_CPU:  # this then only shows that the script works, and compiling is all its cost
        runs = zip(CHECKS, itertools.cycle(TOLERANCES))
    header("check", "dtype", "result", "error")
    results = [passes(*run) for run in runs]
    if not all(results):
        sys.exit("A check failed.")


def speed(folder=None):
    """Time sweeps of logistic regression in float64, on the LIBSVM files in FOLDER or on made data.

    Both sides get the same matrix: a dense one if it has few columns, and otherwise a sparse one.
    A ratio is plain JAX's warm time over ours, and an error is the difference in the last iterates.
    """
    header("method", "data", "lanes", "solver", "first call, s", "warm, ms", "ratio", "error")
    if ON_CPU:
        data_sets = {"tiny": SMALL}
    else:
        data_sets = {libsvm.label(name): libsvm.load(name) for name in libsvm.names(folder)}
    for name, (features, signs) in data_sets.items():
        if features.shape[1] <= MOST_DENSE_COLUMNS:
            args = jax.device_put((features.toarray(), signs))
            scheme_rows(name, args)
            fista_row(name, args, args)
        else:
            plain_args = BCOO.from_scipy_sparse(features), signs
            fista_row(name, (vm.SparseMatrix(features), signs), plain_args)


def scheme_rows(name, args):
    """Plain JAX holds all its lanes in memory at once, so it runs some and is charged pro rata."""
    x0 = jnp.zeros(args[0].shape[1])
    lane = plain_run(loss, cholesky_solve, GAMMA, STEPS, 1.0)
    plain = jax.jit(jax.vmap(lambda args, eps0: lane(x0, args, eps0, 0.1)[0], (None, 0)))
    for factor in [1] if ON_CPU else [1, 16]:
        masses = np.geomspace(0.01, 10, factor * LANES)
        first, warm, paths = timed(functools.partial(our_scheme, args, masses))
        assert paths.ok.all(), paths.message
        _, plain_warm, plain_x = timed(functools.partial(plain, args, masses[::factor]))
        error = relative_error(np.asarray(paths.x)[::factor], np.asarray(plain_x))
        figures = first, 1e3 * warm, factor * plain_warm / warm, f"{error:.0e}"
        row("the scheme", name, len(masses), paths.linear_solver, *figures)


def plain_fista(args, size):
    def step(carry, _):
        x, y, t = carry
        x_next = y - size * jax.grad(loss)(y, *args)
        t_next = (1 + jnp.sqrt(1 + 4 * t * t)) / 2
        y_next = x_next + (t - 1) / t_next * (x_next - x)
        return (x_next, y_next, t_next), loss(x_next, *args)

    x0 = jnp.zeros(args[0].shape[1])
    (x, _, _), values = jax.lax.scan(step, (x0, x0, jnp.ones(())), length=FISTA_STEPS)
    return x, values


def fista_row(name, args, plain_args):
    sizes = np.geomspace(0.001, 0.1, LANES)
    first, warm, paths = timed(lambda: our_fista(args, sizes, FISTA_STEPS))
    assert paths.ok.all(), paths.message
    plain = jax.jit(jax.vmap(plain_fista, (None, 0)))
    _, plain_warm, (plain_x, _) = timed(lambda: plain(plain_args, sizes))
    error = relative_error(paths.x, np.asarray(plain_x))
    row("FISTA", name, LANES, "", first, 1e3 * warm, plain_warm / warm, f"{error:.0e}")


if __name__ == "__main__":
    print(f"Device: {jax.devices()[0].device_kind}")
    if ON_CPU:
        print("JAX sees no GPU, so the sizes are tiny. For a GPU, install JAX's CUDA build.")
        jax.config.update("jax_disable_most_optimizations", True)
    run_parts(check, speed)
