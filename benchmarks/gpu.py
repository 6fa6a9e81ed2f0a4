"""Checks the library on JAX's default device, and times large sweeps beside plain JAX there.

    make gpu

Each result is compared with NumPy or SciPy, in float64 and in float32. An error is the largest
difference, relative to the largest entry, and a ratio is plain JAX's warm time over ours. The exit
code is 1 if any check fails. On a CPU the sizes are tiny, and the times mean nothing.
"""

import sys
import traceback

import jax
import jax.numpy as jnp
import libsvm_data
import libsvm_peers as peers
import numpy as np
from common import header, row, timed
from jax.experimental.sparse import BCOO
from libsvm_peers import RIDGE, loss
from scipy.integrate import solve_ivp
from scipy.special import expit
from sweep import cholesky_solve, plain_lane

import vmdin_jax as vm

ON_CPU = jax.default_backend() == "cpu"
LANES, STEPS, GAMMA = (4, 3, 0.5) if ON_CPU else (256, 40, 0.5)
SMALL = libsvm_data.made(60, 16, 2)
TALL = SMALL if ON_CPU else libsvm_data.made(4000, 120, 14)
WIDE = SMALL if ON_CPU else libsvm_data.made(10_000, 20_000, 40)
CHECKED_LANES = [0, LANES // 2, LANES - 1]
# Products whose factors were rounded to three digits, as a GPU's are by default, would miss this.
TOLERANCES = {"float64": 1e-7, "float32": 1e-4}


def error(ours, truth):
    return float(np.abs(np.asarray(ours) - truth).max() / np.abs(truth).max())


def schedules(e0, a0):
    return vm.VMDIN(vm.Power(e0, 1.0), vm.Power(a0, 1.0))


def numpy_gradient(x, features, signs):
    return RIDGE * x - (signs * expit(-signs * (features @ x))) @ features / len(signs)


def seconds_beside(ours, plain):
    """Our first and warm times, plain JAX's warm time, and both last iterates."""
    first, warm, paths = timed(ours, 0 if ON_CPU else 2)
    with jax.default_matmul_precision("highest"):  # for equal accuracy
        _, plain_warm, plain_x = timed(plain, 0)
    assert paths.ok.all(), paths.message
    return (first, warm, plain_warm / warm), np.asarray(paths.x), np.asarray(plain_x)


def sparse_products():
    features, _ = WIDE
    xs = np.random.default_rng(0).standard_normal((8, features.shape[1]))
    gradient = jax.grad(lambda x, a: jnp.sum((a @ x) ** 2) / 2)
    matrix, truth = vm.SparseMatrix(features), xs @ features.T @ features
    one, many = gradient(xs[0], matrix), jax.jit(jax.vmap(gradient, (0, None)))(xs, matrix)
    return max(error(one, truth[0]), error(many, truth)), ()


def scheme_sweep(features):
    signs, masses = TALL[1], np.geomspace(0.1, 10, LANES)
    x0, method = jnp.zeros(features.shape[1]), vm.SemiImplicit(GAMMA, STEPS)
    dense_args = jax.device_put((TALL[0].toarray(), signs))

    def plain_end(args, e0):
        return plain_lane(loss, cholesky_solve, x0, args, e0, 0.1, GAMMA, 1.0, STEPS)[0]

    plain = jax.jit(jax.vmap(plain_end, (None, 0)))
    seconds, *ends = seconds_beside(
        lambda: vm.sweep(loss, x0, schedules(masses, 0.1), method, args=(features, signs)),
        lambda: plain(dense_args, masses),
    )
    truth = [
        peers.numpy_scheme(*TALL, e0, 0.1, GAMMA, STEPS, peers.sparse_hessian)
        for e0 in masses[CHECKED_LANES]
    ]
    return max(error(x[CHECKED_LANES], truth) for x in ends), seconds


def scheme_on_dense_data():
    return scheme_sweep(jnp.asarray(TALL[0].toarray()))


def scheme_on_sparse_data():
    return scheme_sweep(vm.SparseMatrix(TALL[0]))


def jitted_fista_on_sparse_data():
    features, signs = WIDE
    x0, sizes = jnp.zeros(features.shape[1]), np.geomspace(0.01, 1, LANES)

    def plain_end(args, size):
        def step(carry, _):
            x, y, t = carry
            new, t_next = y - size * jax.grad(loss)(y, *args), (1 + jnp.sqrt(1 + 4 * t * t)) / 2
            return (new, new + (t - 1) / t_next * (new - x), t_next), loss(new, *args)

        (x, _, _), values = jax.lax.scan(step, (x0, x0, jnp.ones(())), length=STEPS)
        return x, values

    def swept(args, sizes):
        return vm.sweep(loss, x0, method=vm.methods.FISTA(sizes, STEPS), args=args, save="values")

    ours, plain = jax.jit(swept), jax.jit(jax.vmap(plain_end, (None, 0)))
    matrix, bcoo = vm.SparseMatrix(features), BCOO.from_scipy_sparse(features)
    seconds, *ends = seconds_beside(
        lambda: ours((matrix, signs), sizes), lambda: plain((bcoo, signs), sizes)[0]
    )
    truth, _ = peers.scipy_fista(features, signs, sizes[CHECKED_LANES], STEPS)
    return max(error(x[CHECKED_LANES], truth.T) for x in ends), seconds


def tune():
    """The loss that it reports must be NumPy's, for the schedules that it returns."""
    x0, method = jnp.zeros(SMALL[0].shape[1]), vm.SemiImplicit(0.1, 10)
    tuned = vm.tune(loss, x0, schedules(1.0, 1.0), method, args=SMALL, starts=1, steps=5)
    assert tuned.loss < tuned.initial_loss, tuned
    e0, a0 = tuned.dynamics.eps.initial, tuned.dynamics.alpha.initial
    x = peers.numpy_scheme(*SMALL, e0, a0, 0.1, 10, peers.sparse_hessian)
    return error(np.exp(tuned.loss), np.linalg.norm(numpy_gradient(x, *SMALL))), ()


def flow():
    """With z = εẋ + ∇f and constant ε and α, the equation is ż = −αẋ − ∇f."""
    eps, alpha, n = 0.1, 0.5, SMALL[0].shape[1]

    def velocities(t, state):
        grad = numpy_gradient(state[:n], *SMALL)
        v = (state[n:] - grad) / eps
        return np.append(v, -alpha * v - grad)

    start = np.append(np.zeros(n), numpy_gradient(np.zeros(n), *SMALL))
    truth = solve_ivp(velocities, (0, 2), start, "Radau", rtol=1e-11, atol=1e-13).y[:n, -1]
    method = vm.Flow([0.0, 2.0], 1e-9 if jax.enable_x64.value else 1e-5)
    path = vm.solve(loss, jnp.zeros(n), vm.VMDIN(eps, alpha), method, args=SMALL)
    assert path.ok, path.message
    return error(path.x, truth), ()


def passes(check, dtype):
    """One failure must not hide the results of the other checks."""
    name = check.__name__.replace("_", " ")
    try:
        with jax.enable_x64(dtype == "float64"):
            worst, seconds = check()
    except Exception:
        traceback.print_exc()
        row(name, dtype, "FAILED", "", "", "", "")
        return False
    within = worst <= TOLERANCES[dtype]
    row(name, dtype, "ok" if within else "FAILED", f"{worst:.0e}", *(seconds or [""] * 3))
    return within


CHECKS = (
    sparse_products,
    scheme_on_dense_data,
    scheme_on_sparse_data,
    jitted_fista_on_sparse_data,
    tune,
    flow,
)

print(f"Device: {jax.devices()[0].device_kind}")
if ON_CPU:
    print("JAX sees no GPU, so the sizes are tiny. For a GPU, install JAX's CUDA build.")
    jax.config.update("jax_disable_most_optimizations", True)
header("check", "dtype", "result", "error", "first call, s", "warm, s", "ratio")
results = [passes(check, dtype) for check in CHECKS for dtype in TOLERANCES]
sys.exit(not all(results))
