"""Sweeps of the paper's scheme, with default settings, beside the scheme written by hand.

Plain JAX is `jit`, `vmap` and `scan` over `jax.hessian` and `jnp.linalg.solve`. A ratio is the
peer's time over ours.
"""

import functools
import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import (
    TINY,
    cases,
    geometric_mean,
    header,
    in_fresh_process,
    nonconvex,
    peak_gb,
    row,
    run_parts,
    smooth,
    start_the_compiler,
    summary_rows,
    timed,
    timed_once,
)
from common import cutest as cutest_problems
from common.smooth import grid, schedules
from peers import scheme

import vmdin_jax as vm

warnings.simplefilter("ignore", RuntimeWarning)  # some lanes of a wide grid diverge

GAMMA = 0.1
N = 2 if TINY else 100
LANES = 4 if TINY else 256
STEPS = 4 if TINY else 200

# The wide grid, on which both ε and α fall as 1/(1+t).
SIDE = 2 if TINY else 8
WIDE_EPS0 = np.geomspace(0.01, 10, SIDE)[:, None]
WIDE_ALPHA0 = np.geomspace(0.1, 100, SIDE)
DENSE_STEPS = 4 if TINY else 60
CHECKED_STEP = 3  # many runs on the wide grid are chaotic, so later steps cannot be compared


def flat_lanes(*axes):
    return [axis.ravel() for axis in np.broadcast_arrays(*axes)]


def dense(which="aside"):
    """Sweep 64 lanes of 60 steps on the dense objectives set "aside", or those "developed" on.

    Each first call is in a fresh process. `solve` and `HessianFree` are first calls of one lane,
    beside a plain scan. The error is the largest relative one in ‖∇f‖ after three steps. A lane is
    lost if `Dense()` ends it `ok` and the default does not.
    """
    objectives = {"aside": nonconvex.SET_ASIDE, "developed": nonconvex.DEVELOPED_ON}[which]
    header(
        "objective", "n", "warm, ms", "first call, s", "warm", "first call", "best forced solver",
        "solve", "HessianFree", "lanes lost", "error",
    )  # fmt: skip
    summary_rows([dense_row(make.__name__) for make in cases(objectives)], blanks=3)


def dense_problem(name):
    if TINY:  # the problem of the other parts, so that they share their programs
        return vm.problems.quadratic(N)
    return nonconvex.problem(name)


def dense_row(name):
    first, warm, forced, lost, norms = in_fresh_process(our_dense_sweep, name)
    peer_first, peer_warm, peer_norms = in_fresh_process(plain_dense_sweep, name)
    one_lane = np.divide(in_fresh_process(plain_lanes, name), in_fresh_process(our_lanes, name))
    ratios = peer_warm / warm, peer_first / first, forced / warm, *one_lane
    error = np.nanmax(np.abs(norms / peer_norms - 1))
    row(name, dense_problem(name).x0.size, 1e3 * warm, first, *ratios, lost, f"{error:.0e}")
    return ratios


def our_dense_sweep(name):
    p = dense_problem(name)
    dynamics = schedules(*flat_lanes(WIDE_EPS0, WIDE_ALPHA0), 1.0)
    start_the_compiler()

    def with_solver(solver):
        method = vm.SemiImplicit(GAMMA, DENSE_STEPS, linear_solver=solver)
        return lambda: vm.sweep(p.f, p.x0, dynamics, method, args=p.args)

    first, warm, paths = timed(with_solver(None))
    _, forced, by_dense = timed(with_solver(vm.Dense()))
    _, cg_seconds, by_cg = timed(with_solver(vm.Dense() if TINY else vm.CG()))
    if np.all(by_cg.ok >= by_dense.ok):  # CG counts only where it loses no lane
        forced = min(forced, cg_seconds)
    lost = int(np.sum(by_dense.ok > paths.ok))
    return first, warm, forced, lost, np.asarray(paths.grad_norms[:, CHECKED_STEP])


def plain_dense_sweep(name):
    p = dense_problem(name)
    lanes = flat_lanes(WIDE_EPS0, WIDE_ALPHA0)
    start_the_compiler()
    run = scheme.plain_sweep(p.f, jnp.linalg.solve, GAMMA, DENSE_STEPS, 1.0)
    first, warm, (_, (_, norms)) = timed(lambda: run(p.x0, p.args, *lanes))
    return first, warm, np.asarray(norms[:, CHECKED_STEP])


def first_calls(*runs):
    """Return the seconds of each first call, with nothing left over from the one before."""
    start_the_compiler()
    seconds = []
    for run in runs:
        seconds.append(timed_once(run)[0])
        if not TINY:
            jax.clear_caches()
    return seconds


def our_lanes(name):
    p = dense_problem(name)
    dynamics = schedules(1.0, 1.0, 1.0)

    def solve(method):
        return vm.solve(p.f, p.x0, dynamics, method, args=p.args)

    return first_calls(
        lambda: solve(vm.SemiImplicit(GAMMA, DENSE_STEPS)),
        lambda: solve(vm.HessianFree(GAMMA, DENSE_STEPS)),
    )


def plain_lanes(name):
    p = dense_problem(name)
    with_hessians = jax.jit(scheme.plain_run(p.f, jnp.linalg.solve, GAMMA, DENSE_STEPS, 1.0))
    hessian_free = scheme.plain_hessian_free(p.f, DENSE_STEPS)
    return first_calls(
        lambda: with_hessians(p.x0, p.args, 1.0, 1.0), lambda: hessian_free(p.x0, p.args)
    )


WIDE_COLUMNS = (
    "problem", "n", "solver", "ms", "against plain JAX", "compiling, s", "steps taken",
    "median error", "worst error",
)  # fmt: skip


def cutest():
    """Sweep 64 lanes of 100 steps on the unconstrained CUTEst problems with n from 20 to 300.

    Those of over 1000 operations, which take minutes to compile, are left out. The errors are
    relative ones in ‖∇f‖ after three steps, in the lanes where both are finite.
    """
    header(*WIDE_COLUMNS)
    method = vm.SemiImplicit(GAMMA, STEPS if TINY else 100)
    ratios = []
    for given in cutest_problems.unconstrained():
        p = vm.problems.Problem(*cutest_problems.objective_and_start(given))
        has_the_size = TINY or 20 <= p.x0.size <= 300
        if has_the_size and len(jax.make_jaxpr(p.f)(p.x0).eqns) <= 1000:
            ratios.append(wide_row(given.name, p, WIDE_EPS0, WIDE_ALPHA0, 1, method))
    mean = geometric_mean(ratios)
    print(f"\n{len(ratios)} problems: {mean:.3g}× in geometric mean, {min(ratios):.3g}× at worst")


def early():
    """Sweep lanes that stop early. Plain JAX cannot stop a lane, and takes all 1000 steps."""
    header(*WIDE_COLUMNS)
    side = 2 if TINY else 17
    masses = np.geomspace(0.01, 100, side)
    method = vm.SemiImplicit(np.geomspace(0.02, 2, side), STEPS if TINY else 1000, gtol=1e-8)
    p = vm.problems.pseudo_huber(N if TINY else 50)
    wide_row("pseudo-Huber", p, masses[:, None], 1.0, 2, method)


def wide_row(name, p, eps0, alpha0, alpha_exponent, method):
    dynamics = schedules(eps0, alpha0, alpha_exponent)
    first, warm, paths = timed(lambda: vm.sweep(p.f, p.x0, dynamics, method, args=p.args))

    options = {"alpha_exponent": float(alpha_exponent), "steps": method.num_steps}
    lane = functools.partial(scheme.plain_lane, p.f, jnp.linalg.solve, **options)
    plain = jax.jit(jax.vmap(lane, (None, None, 0, 0, 0)))
    lanes = jax.device_put(flat_lanes(eps0, alpha0, method.step_size))
    _, peer, (_, (_, norms)) = timed(lambda: plain(p.x0, p.args, *lanes))

    errors = np.abs(np.ravel(paths.grad_norms[..., CHECKED_STEP]) / norms[:, CHECKED_STEP] - 1)
    share_of_steps = paths.stats["steps"].mean() / method.num_steps
    row(
        name, p.x0.size, paths.linear_solver, 1e3 * warm, f"{peer / warm:.3g}×", first - warm,
        f"{share_of_steps:.0%}", f"{np.nanmedian(errors):.0e}", f"{np.nanmax(errors):.0e}",
    )  # fmt: skip
    if not TINY:
        jax.clear_caches()
    return peer / warm


def convex(*problems):
    """Sweep 200 steps beside plain JAX, the same with Cholesky's method, and a NumPy loop.

    A problem is "N:LANES", for the paper's four objectives, or "digits" or "logistic", with 128
    lanes. The default is 100:256 digits logistic.
    """
    header(
        "problem", "n", "lanes", "solver", "µs a lane and step",
        "against LU", "against Cholesky", "against NumPy", "error", "first call, s",
    )  # fmt: skip
    for case in problems or cases([f"{N}:{LANES}", "digits", "logistic"]):
        if ":" in case:
            n, lanes = map(int, case.split(":"))
            for name in cases(smooth.PAPER):
                p = smooth.problem(name, n)
                convex_row(name, p, scheme.paper_derivatives(name, *p.args), lanes)
        else:
            p = {"digits": smooth.digits, "logistic": smooth.logistic}[case]()
            convex_row(case, p, scheme.logistic_derivatives(*p.args), LANES // 2)


def convex_row(name, p, derivatives, lanes):
    eps0, alpha0 = grid(lanes)
    dynamics = schedules(eps0, alpha0)
    method = vm.SemiImplicit(GAMMA, STEPS)
    first, warm, paths = timed(lambda: vm.sweep(p.f, p.x0, dynamics, method, args=p.args))
    assert paths.ok.all()

    # At n = 1000 a peer takes seconds for each lane, so it runs two and is charged pro rata.
    some = slice(None, None, max(1, lanes - 1) if p.x0.size >= 1000 else 1)
    eps0 = eps0[some]
    alpha0 = alpha0[some]
    on_device = p.x0, p.args, jnp.asarray(eps0), jnp.asarray(alpha0)
    peers = []
    for solve in jnp.linalg.solve, scheme.cholesky_solve:
        plain = scheme.plain_sweep(p.f, solve, GAMMA, STEPS, 2)
        _, seconds, (ends, _) = timed(functools.partial(plain, *on_device))
        peers.append((seconds, ends))
    _, seconds, truth = timed(
        lambda: scheme.numpy_sweep(*derivatives, np.asarray(p.x0), eps0, alpha0, GAMMA, STEPS)
    )
    peers.append((seconds, truth))

    error = np.max(np.linalg.norm(paths.x[some] - truth, axis=1) / np.linalg.norm(truth, axis=1))
    ratios = [
        f"{seconds * lanes / len(eps0) / warm:.3g}×" if np.isfinite(ends).all() else "fails"
        for seconds, ends in peers
    ]
    microseconds = warm / lanes / STEPS * 1e6
    row(name, p.x0.size, lanes, paths.linear_solver, microseconds, *ratios, f"{error:.0e}", first)


def chain(n=100_000):
    """Sweep 16 lanes of 20 steps on a chain of N variables, in a process of its own."""
    n = 8 if TINY else int(n)
    header("n", "seconds", "peak, GB")
    row(n, *in_fresh_process(chain_sweep, n))


def chain_sweep(n):
    def f(x):
        return jnp.sum(jnp.cosh(x)) + jnp.sum(jnp.diff(x) ** 2)

    x0 = jnp.sin(jnp.arange(n))
    dynamics = schedules(*grid(16))
    method = vm.SemiImplicit(1.0, 20)
    _, seconds, paths = timed(lambda: vm.sweep(f, x0, dynamics, method, save="last"), 5)
    assert paths.ok.all()
    return seconds, peak_gb()


def jit():
    """Time 256 lanes under `jit`, over a direct sweep: as it is, and with a device a core."""
    device_a_core = {"JAX_NUM_CPU_DEVICES": str(os.cpu_count()), "OPENBLAS_NUM_THREADS": "1"}
    header("problem", "direct, ms", "under jit", "with devices")
    for name in ["quadratic"] if TINY else ["log_sum_exp", "poisson", "rosenbrock"]:
        direct = in_fresh_process(sweep_seconds, name, "direct")
        jitted = in_fresh_process(sweep_seconds, name, "jit")
        spread = in_fresh_process(sweep_seconds, name, "devices", **device_a_core)
        row(name, 1e3 * direct, f"{jitted / direct:.2f}×", f"{spread / direct:.2f}×")


def sweep_seconds(name, how):
    p = smooth.problem(name, N)
    eps0, alpha0 = grid(LANES)
    devices = jax.devices() if how == "devices" else None

    def sweep(eps0):
        method = vm.SemiImplicit(GAMMA, STEPS)
        return vm.sweep(p.f, p.x0, schedules(eps0, alpha0), method, args=p.args, devices=devices)

    run = sweep if how == "direct" else jax.jit(sweep)
    return timed(lambda: run(eps0), 3)[1]


def gradient():
    """Time the value and gradient with respect to ε₀ and α₀, over the run. Both are under `jit`."""
    header("problem", "method", "lanes", "run, ms", "gradient, ms", "ratio", "first call, s")
    the_scheme = vm.SemiImplicit(GAMMA, STEPS)
    runs = [(name, LANES, the_scheme) for name in (*smooth.PAPER, "poisson", "rosenbrock")]
    runs += [("log_sum_exp", 1, the_scheme), ("log_sum_exp", 1, vm.Flow([0, 20]))]
    for name, lanes, method in cases(runs):
        figures = gradient_figures(smooth.problem(name, N), lanes, method)
        row(name, type(method).__name__, lanes, *figures)


def gradient_figures(p, lanes, method):
    def loss(eps0, alpha0, x0, args):
        paths = vm.sweep(p.f, x0, schedules(eps0, alpha0), method, args=args)
        return jnp.log(paths.grad_norms[..., -1]).sum()

    forward = jax.jit(loss)
    backward = jax.jit(jax.value_and_grad(loss, (0, 1)))
    inputs = *grid(lanes), p.x0, p.args
    _, run_seconds, _ = timed(lambda: forward(*inputs), 0.5)
    first, gradient_seconds, (_, grads) = timed(lambda: backward(*inputs), 0.5)
    assert np.isfinite(grads).all()
    ratio = gradient_seconds / run_seconds
    return 1e3 * run_seconds, 1e3 * gradient_seconds, f"{ratio:.2f}×", first


if __name__ == "__main__":
    run_parts(dense, cutest, early, convex, chain, jit, gradient)
