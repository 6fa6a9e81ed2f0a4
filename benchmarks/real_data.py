"""Logistic regression on sparse data: sweeps, single runs, memory and tuning.

FOLDER holds LIBSVM files. Without it, the data are made here. Each of our first calls is in a fresh
process. A ratio is the peer's time over ours, and an error is the largest difference from the
peer's last iterate, relative to its largest entry.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from common import (
    TINY,
    cases,
    header,
    in_fresh_process,
    libsvm,
    peak_gb,
    relative_error,
    row,
    run_parts,
    summary_rows,
    timed,
    timed_once,
)
from common.smooth import schedules
from peers import logistic
from peers.logistic import loss
from peers.scheme import cholesky_solve, plain_run
from threadpoolctl import threadpool_limits

import vmdin_jax as vm

SIDE = 2 if TINY else 8
LANES = SIDE**2
EPS0 = np.tile(np.geomspace(0.01, 10, SIDE), SIDE)
ALPHA0 = np.repeat(np.geomspace(0.01, 10, SIDE), SIDE)
GRID = schedules(EPS0, ALPHA0, 1.0)
GAMMA = 0.5
STEPS = 2 if TINY else 40
LONG_STEPS = 2 if TINY else 100

# A peer runs a few lanes, and its time is scaled up.
FOUR_LANES = slice(None, None, (LANES - 1) // 3)  # on the diagonal of the grid
TWO_LANES = slice(2)
LARGEST_HESSIAN = 3000  # variables, beyond which no peer forms one

# The least of many calls is below the least of few, so both sides get the same time for them.
warm_timed = functools.partial(timed, budget=3.0)


def scheme(folder=None):
    """Sweep 64 lanes of the scheme, beside plain JAX, NumPy's Hessians and SciPy's CG."""
    header(
        "data", "ours, s", "first call, s", "plain JAX, s", "NumPy, s", "SciPy's CG, s", "error",
        "warm", "first call", "warm, against CG",
    )  # fmt: skip
    summary_rows([scheme_row(name) for name in libsvm.names(folder)], blanks=6)


def scheme_row(name):
    first, warm, error = in_fresh_process(our_scheme, name)
    features, signs = libsvm.load(name)
    by_cg = numpy_seconds(features, signs, logistic.hessian_products, FOUR_LANES)
    plain = plain_first = closed_form = np.nan
    if features.shape[1] <= LARGEST_HESSIAN:
        dense = features.toarray()
        plain, plain_first = plain_jax_seconds(dense, signs)
        closed_form = min(
            numpy_seconds(dense, signs, logistic.dense_hessian, TWO_LANES),
            numpy_seconds(features, signs, logistic.sparse_hessian, TWO_LANES),
        )
    ratios = min(plain, closed_form) / warm, min(plain_first, closed_form) / first, by_cg / warm
    row(libsvm.label(name), warm, first, plain, closed_form, by_cg, f"{error:.0e}", *ratios)
    return ratios


def our_scheme(name):
    features, signs = libsvm.load(name)
    x0 = np.zeros(features.shape[1])
    method = vm.SemiImplicit(GAMMA, STEPS)
    first, warm, paths = warm_timed(
        lambda: vm.sweep(loss, x0, GRID, method, args=(features, signs))
    )
    assert paths.ok.all()
    lane = LANES // 2
    truth = logistic.numpy_scheme(
        features, signs, EPS0[lane], ALPHA0[lane], GAMMA, STEPS, logistic.hessian_products
    )
    return first, warm, relative_error(paths.x[lane], truth)


def numpy_seconds(features, signs, solver, lanes):
    """Return the seconds for all lanes, with one BLAS thread or with all, whichever is faster."""

    def run():
        for eps0, alpha0 in zip(EPS0[lanes], ALPHA0[lanes], strict=True):
            logistic.numpy_scheme(features, signs, eps0, alpha0, GAMMA, STEPS, solver)

    with threadpool_limits(1):
        *one_thread, _ = warm_timed(run)
    *all_threads, _ = warm_timed(run)
    return min(*one_thread, *all_threads) * LANES / len(EPS0[lanes])


def plain_jax_seconds(dense, signs):
    """Return the seconds for all lanes: warm, and with compiling."""
    from_any_start = plain_run(loss, cholesky_solve, GAMMA, STEPS, 1.0)

    def lane(args, eps0, alpha0):
        return from_any_start(jnp.zeros(dense.shape[1]), args, eps0, alpha0)

    run = jax.jit(jax.vmap(lane, (None, 0, 0)))
    args = jax.device_put((dense, signs))
    first, warm, _ = warm_timed(lambda: run(args, EPS0[TWO_LANES], ALPHA0[TWO_LANES]))
    for_all = warm * LANES / 2
    return for_all, for_all + first - warm


def fista(folder=None):
    """Run 100 steps of FISTA, in 64 lanes and alone, beside a SciPy loop that records F."""
    header(
        "data", "sweep, s", "one run, s", "error",
        "sweep", "sweep, F alone", "one run", "one run, F alone",
    )  # fmt: skip
    ratios = []
    for name in libsvm.names(folder):
        data = libsvm.load(name)
        step_sizes = np.geomspace(0.001, 0.1, LANES)
        sweep_seconds, sweep_error, sweep_ratios = fista_figures(vm.sweep, *data, step_sizes)
        run_seconds, run_error, run_ratios = fista_figures(vm.solve, *data, 0.1)
        ratios.append((*sweep_ratios, *run_ratios))
        error = f"{max(sweep_error, run_error):.0e}"
        row(libsvm.label(name), sweep_seconds, run_seconds, error, *ratios[-1])
    summary_rows(ratios, blanks=3)


def fista_figures(call, features, signs, step_sizes):
    """Return our warm time, the error, and the ratios by default and with F alone recorded."""
    _, peer, (truth, _) = warm_timed(
        lambda: logistic.scipy_fista(features, signs, step_sizes, LONG_STEPS)
    )
    method = vm.methods.FISTA(step_sizes, LONG_STEPS)
    x0 = np.zeros(features.shape[1])
    run = functools.partial(call, loss, x0, method=method, args=(features, signs))
    _, warm, paths = warm_timed(run)
    _, values_alone, _ = warm_timed(lambda: run(save="values"))
    return warm, relative_error(paths.x, truth.T), (peer / warm, peer / values_alone)


def memory(folder=None):
    """Measure a sweep's time and peak memory on the first data set, and on ten copies of it."""
    header("data", "form", "warm, s", "peak, GB", "ten times the rows: s", "GB")
    name = libsvm.names(folder)[0]
    for form in cases(["dense", "sparse"]):
        original = in_fresh_process(our_memory, name, form, 1)
        taller = in_fresh_process(our_memory, name, form, 1 if TINY else 10)
        row(libsvm.label(name), form, *original, *taller)


def our_memory(name, form, copies):
    features, signs = libsvm.load(name)
    features = scipy.sparse.vstack([features] * copies)
    args = features.toarray() if form == "dense" else features, np.tile(signs, copies)
    x0 = np.zeros(features.shape[1])
    method = vm.SemiImplicit(0.1, LONG_STEPS)
    _, warm, _ = timed(lambda: vm.sweep(loss, x0, GRID, method, args=args), 0)
    return warm, peak_gb()


def tune(folder=None):
    """Tune ε₀ and α₀ with the defaults of `tune`, beside the best of a grid of 8 × 8."""
    header("data", "seconds, with compiling", "starts", "tuned log ‖∇f‖", "the best of a grid")
    for name in libsvm.names(folder):
        seconds, starts, tuned_loss, grid_loss = in_fresh_process(our_tuning, name)
        row(libsvm.label(name), seconds, starts, f"{tuned_loss:.3f}", f"{grid_loss:.3f}")


def our_tuning(name):
    args = libsvm.load(name)
    x0 = np.zeros(args[0].shape[1])
    method = vm.SemiImplicit(0.1, LONG_STEPS)
    effort = {"steps": 0, "starts": 1} if TINY else {}
    given = schedules(1.0, 1.0, 1.0)
    seconds, tuned = timed_once(
        lambda: vm.tune(loss, x0, given, method, args=args, loss="grad_norm", **effort)
    )
    axis = np.geomspace(1e-3, 1e3, SIDE)  # the range that `tune` samples
    paths = vm.sweep(loss, x0, schedules(axis[:, None], axis, 1.0), method, args=args)
    return seconds, tuned.losses.shape[1], float(tuned.loss), float(np.log(paths.best.grad_norm))


if __name__ == "__main__":
    run_parts(scheme, fista, memory, tune)
