"""Logistic regression on sparse data: sweeps, single runs, memory and tuning.

    python benchmarks/libsvm.py [FOLDER] [--only scheme fista memory tune]

FOLDER holds LIBSVM files. Without it, the data are made here. Each of our first calls is in a fresh
process with no cache on disk. A ratio is the peer's time over ours, and an error is the largest
difference from the peer's last iterate, relative to its largest entry.
"""

import argparse
import sys
import time

import jax
import jax.numpy as jnp
import libsvm_data
import libsvm_peers as peers
import numpy as np
import scipy.sparse
from common import TINY, geometric_mean, header, in_fresh_process, peak_gb, row, timed
from libsvm_peers import loss
from sweep import cholesky_solve, plain_lane
from threadpoolctl import threadpool_limits

import vmdin_jax as vm

SIDE = 2 if TINY else 8
E0, A0 = (axis.ravel() for axis in np.meshgrid(*[np.geomspace(0.01, 10, SIDE)] * 2))
GAMMA, STEPS = 0.5, 2 if TINY else 40
LONG_STEPS = 2 if TINY else 100
STEP_SIZES = np.geomspace(0.001, 0.1, SIDE**2)
PEER_LANES = slice(None, None, (SIDE**2 - 1) // 3)  # on the diagonal; a peer's time is scaled up
LARGEST_HESSIAN = 3000  # variables


def schedules(e0, a0):
    return vm.VMDIN(vm.Power(e0, 1.0), vm.Power(a0, 1.0))


def error(ours, theirs):
    return float(np.abs(ours - theirs).max() / np.abs(theirs).max())


def once(run):
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def summarise(ratios, blanks):
    """A column has NaN where it has no peer."""
    columns = [column[~np.isnan(column)] for column in np.transpose(ratios)]
    row("geometric mean", *[""] * blanks, *map(geometric_mean, columns))
    row("worst", *[""] * blanks, *(float(column.min()) for column in columns))


def our_scheme(features, signs):
    x0, method = np.zeros(features.shape[1]), vm.SemiImplicit(GAMMA, STEPS)
    first, warm, paths = timed(
        lambda: vm.sweep(loss, x0, schedules(E0, A0), method, args=(features, signs)), 5
    )
    lane = len(E0) // 2
    truth = peers.numpy_scheme(
        features, signs, E0[lane], A0[lane], GAMMA, STEPS, peers.hessian_products
    )
    assert paths.ok.all()
    return first, warm, error(paths.x[lane], truth)


def numpy_seconds(features, signs, solver, lanes=PEER_LANES):
    """For all lanes, with one BLAS thread or with all, whichever is faster."""

    def run():
        for e0, a0 in zip(E0[lanes], A0[lanes], strict=True):
            peers.numpy_scheme(features, signs, e0, a0, GAMMA, STEPS, solver)

    with threadpool_limits(1):
        *alone, _ = timed(run, 2)
    *shared, _ = timed(run, 0)
    return min(*alone, *shared) * len(E0) / len(E0[lanes])


def plain_jax_seconds(dense, signs):
    """Warm, and with compiling."""

    def lane(args, e0, a0):
        x0 = jnp.zeros(dense.shape[1])
        return plain_lane(loss, cholesky_solve, x0, args, e0, a0, GAMMA, 1.0, STEPS)

    run, args = jax.jit(jax.vmap(lane, (None, 0, 0))), jax.device_put((dense, signs))
    first, warm, _ = timed(lambda: run(args, E0[:2], A0[:2]), 0)
    for_all = warm * len(E0) / 2
    return for_all, for_all + first - warm


def scheme(names):
    header(
        "data", "ours, s", "first call, s", "plain JAX, s", "NumPy, s", "SciPy's CG, s", "error",
        "warm", "first call", "warm, against CG",
    )  # fmt: skip
    ratios = []
    for name in names:
        first, warm, worst_error = in_fresh_process("--child", "our_scheme", name)
        features, signs = libsvm_data.load(name)
        by_cg = numpy_seconds(features, signs, peers.hessian_products)
        plain = plain_first = closed_form = np.nan
        if features.shape[1] <= LARGEST_HESSIAN:
            dense, two_lanes = features.toarray(), slice(2)
            plain, plain_first = plain_jax_seconds(dense, signs)
            closed_form = min(
                numpy_seconds(dense, signs, peers.dense_hessian, two_lanes),
                numpy_seconds(features, signs, peers.sparse_hessian, two_lanes),
            )
        ratios.append(
            (min(plain, closed_form) / warm, min(plain_first, closed_form) / first, by_cg / warm)
        )
        seconds = warm, first, plain, closed_form, by_cg
        row(libsvm_data.label(name), *seconds, f"{worst_error:.0e}", *ratios[-1])
    summarise(ratios, 6)


def fista_ratios(features, signs, step_sizes):
    """Our warm time, the error, and the ratios by default and with F alone recorded."""
    verb, x0 = vm.sweep if np.ndim(step_sizes) else vm.solve, np.zeros(features.shape[1])
    method = vm.methods.FISTA(step_sizes, LONG_STEPS)
    _, peer, (truth, _) = timed(lambda: peers.scipy_fista(features, signs, step_sizes, LONG_STEPS))
    _, warm, paths = timed(lambda: verb(loss, x0, method=method, args=(features, signs)), 3)
    _, lean, _ = timed(
        lambda: verb(loss, x0, method=method, args=(features, signs), save="values"), 3
    )
    return warm, error(paths.x, truth.T), peer / warm, peer / lean


def fista(names):
    header(
        "data", "sweep, s", "one run, s", "error",
        "sweep", "sweep, F alone", "one run", "one run, F alone",
    )  # fmt: skip
    ratios = []
    for name in names:
        data = libsvm_data.load(name)
        swept, single = fista_ratios(*data, STEP_SIZES), fista_ratios(*data, 0.1)
        ratios.append((*swept[2:], *single[2:]))
        worst_error = f"{max(swept[1], single[1]):.0e}"
        row(libsvm_data.label(name), swept[0], single[0], worst_error, *ratios[-1])
    summarise(ratios, 3)


def our_memory(features, signs, form, copies):
    features, signs = scipy.sparse.vstack([features] * int(copies)), np.tile(signs, int(copies))
    args = features.toarray() if form == "dense" else features, signs
    x0, method = np.zeros(features.shape[1]), vm.SemiImplicit(0.1, LONG_STEPS)
    _, warm, _ = timed(lambda: vm.sweep(loss, x0, schedules(E0, A0), method, args=args), 0)
    return warm, peak_gb()


def memory(names):
    """On the first data set alone, whose rows are then repeated."""
    header("data", "form", "warm, s", "peak, GB", "ten times the rows: s", "GB")
    for form in ["dense"] if TINY else ["dense", "sparse"]:
        figures = (in_fresh_process("--child", "our_memory", names[0], form, k) for k in (1, 10))
        row(libsvm_data.label(names[0]), form, *(figure for pair in figures for figure in pair))


def our_tuning(features, signs):
    x0, method = np.zeros(features.shape[1]), vm.SemiImplicit(0.1, LONG_STEPS)
    args, effort = (features, signs), {"steps": 1, "starts": 1} if TINY else {}
    seconds, tuned = once(
        lambda: vm.tune(loss, x0, schedules(1.0, 1.0), method, args=args, **effort)
    )
    axis = np.geomspace(1e-3, 1e3, SIDE)  # the range that tune samples
    grid = vm.sweep(loss, x0, schedules(axis[:, None], axis), method, args=args)
    return seconds, tuned.losses.shape[1], tuned.loss, np.log(grid.best.grad_norm)


def tune(names):
    header("data", "seconds, with compiling", "starts", "tuned log ‖∇f‖", "the best of a grid")
    for name in names:
        seconds, starts, *losses = in_fresh_process("--child", "our_tuning", name)
        row(libsvm_data.label(name), seconds, int(starts), *(f"{value:.3f}" for value in losses))


if sys.argv[1:2] == ["--child"]:
    job, name, *options = sys.argv[2:]
    jax.config.update("jax_enable_compilation_cache", TINY)
    print(*map(float, globals()[job](*libsvm_data.load(name), *options)))
else:
    tables = {table.__name__: table for table in (scheme, fista, memory, tune)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    options = parser.parse_args()
    for table in options.only:
        tables[table](libsvm_data.names(options.folder))
