"""Wide sweeps, whose lanes drift apart, turn indefinite and stop, beside plain JAX.

    python benchmarks/sweep_wide.py [readme] [cutest]

readme: the README's first sweep. Plain JAX has no way to stop a lane, and takes all 1000 steps.

cutest: every unconstrained problem of sif2jax with n from 20 to 300 at its default size, less those
that cutest.py lists as costly and those of over 1000 operations, which take minutes to compile.
64 lanes take 100 steps of 0.1, with ε₀ from 0.01 to 10 and α₀ from 0.1 to 100, both over 1 + t.

Many of these runs are chaotic, so the error is the relative difference in ‖∇f‖ after three steps,
in the lanes where both are finite.
"""

import sys
import warnings

import jax
import numpy as np
from common import TINY, geometric_mean, header, row, timed
from cutest import problems
from sweep import plain_lane

import vmdin_jax as vm


def compare(name, p, e0, a0, exponent, method):
    dynamics = vm.VMDIN(vm.Power(e0, 1.0), vm.Power(a0, exponent))
    first, ours, paths = timed(lambda: vm.sweep(p.f, p.x0, dynamics, method, args=p.args))

    def lane(x0, args, e0, a0, gamma):
        options = gamma, float(exponent), method.num_steps
        return plain_lane(p.f, jax.numpy.linalg.solve, x0, args, e0, a0, *options)

    lanes = [jax.numpy.ravel(a) for a in np.broadcast_arrays(e0, a0, method.step_size)]
    plain = jax.jit(jax.vmap(lane, (None, None, 0, 0, 0)))
    _, peer, (_, (_, norms)) = timed(lambda: plain(p.x0, p.args, *lanes))
    errors = np.abs(np.ravel(paths.grad_norms[..., 3]) / norms[:, 3] - 1)
    accuracy = f"{np.nanmedian(errors):.0e}", f"{np.nanmax(errors):.0e}"
    share = f"{paths.stats['steps'].mean() / method.num_steps:.0%}"
    times = 1e3 * ours, f"{peer / ours:.3g}×", first - ours
    row(name, p.x0.size, paths.linear_solver, *times, share, *accuracy)
    jax.clear_caches()
    return peer / ours


def readme():
    n, side, steps = (3, 2, 5) if TINY else (50, 17, 1000)
    masses, step_sizes = np.geomspace(0.01, 100, side), np.geomspace(0.02, 2, side)
    method = vm.SemiImplicit(step_sizes, steps, gtol=1e-8)
    compare("README", vm.problems.pseudo_huber(n), masses[:, None], 1.0, 2, method)


def cutest():
    e0, a0, ratios = np.geomspace(0.01, 10, 8)[:, None], np.geomspace(0.1, 100, 8), []
    for given, bounds in problems():
        x0 = jax.numpy.asarray(given.y0, float)
        p = vm.problems.Problem(lambda x, given=given: given.objective(x, given.args), x0)
        sized = bounds is None and (TINY or 20 <= x0.size <= 300)
        if sized and len(jax.make_jaxpr(p.f)(x0).eqns) <= 1000:
            ratios.append(compare(given.name, p, e0, a0, 1, vm.SemiImplicit(0.1, 100)))
    mean = geometric_mean(ratios)
    print(f"\n{len(ratios)} problems: {mean:.3g}× in geometric mean, {min(ratios):.3g}× at worst")


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # lanes that diverge
    header(
        "problem", "n", "solver", "ms", "against plain JAX", "compiling, s",
        "steps taken", "median error", "worst error",
    )  # fmt: skip
    for part in sys.argv[1:] or ("readme", "cutest"):
        {"readme": readme, "cutest": cutest}[part]()
