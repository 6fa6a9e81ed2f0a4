"""Curve fits: how often a far start reaches the true fit, and how fast many fits run under `vmap`.

python benchmarks/curve_fits.py [far [SEED] | many]
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize
from common import TINY, header, row, timed
from curves import CURVES, instances
from fits import FITS, TIMES, data

import vmdin_jax as vm

MODELS, STARTS, DECAYS = (["decay"], 2, 4) if TINY else (list(CURVES), 60, 10_000)


def solvers(residual):
    """Each maps a start and the data to a fit."""

    def f(p, y):
        return jnp.sum(residual(p, y) ** 2)

    both, hessian, r, jacobian = map(
        jax.jit, (jax.value_and_grad(f), jax.hessian(f), residual, jax.jacfwd(residual))
    )

    def general(method, **more):
        return lambda p, y: (
            scipy.optimize.minimize(both, p, (y,), method, True, tol=1e-10, **more).x
        )

    def squares(method):
        return lambda p, y: scipy.optimize.least_squares(r, p, jacobian, method=method, args=(y,)).x

    return {
        "minimize": jax.jit(lambda p, y: vm.minimize(f, p, (y,)).x),
        "minimize, LeastSquares": jax.jit(
            lambda p, y: vm.minimize(vm.LeastSquares(residual), p, (y,)).x
        ),
        "BFGS": general("BFGS"),
        "trust-exact": general("trust-exact", hess=lambda p, y: np.asarray(hessian(p, y))),
        "least_squares, trf": squares("trf"),
        "least_squares, lm": squares("lm"),
    }


def far(seed=0):
    """A fit is true if it is at least as good as the parameters that made the data."""
    warnings.simplefilter("ignore")
    header(f"of {STARTS} starts", *solvers(jnp.subtract))
    table = []
    for name in MODELS:
        model, _, t = CURVES[name]
        cases = list(zip(*instances(name, STARTS, int(seed)), strict=True))

        def reaches(fit, y, start, best, model=model, t=t):
            try:
                return bool(np.sum((model(fit(start, y), t) - y) ** 2) <= best)
            except (ValueError, OverflowError, np.linalg.LinAlgError):
                return False  # SciPy, on a value that is not finite

        fits = solvers(lambda p, y, model=model, t=t: model(p, t) - y).values()
        table.append([[reaches(fit, *case) for case in cases] for fit in fits])
        row(name, *np.sum(table[-1], axis=1))
    _, own, _, _, peer, _ = found = np.concatenate(table, axis=1)
    row("all", *found.sum(axis=1))
    print(
        f"\nLeastSquares alone reaches {np.sum(own & ~peer)}, and trf alone {np.sum(peer & ~own)}."
    )


def many():
    f, _, x0, _ = FITS["decay"]
    _, ys = data("decay", range(DECAYS))

    def residual(w, y):
        return w[0] * jnp.exp(-w[1] * TIMES) + w[2] - y

    lm = optx.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
    fits = {
        "optimistix": lambda y: optx.least_squares(residual, lm, x0, y, throw=False).value,
        "minimize": lambda y: vm.minimize(f, x0, (TIMES, y)).x,
        "minimize, LeastSquares": lambda y: vm.minimize(vm.LeastSquares(residual), x0, (y,)).x,
    }

    def r(w, y):
        return w[0] * np.exp(-w[1] * TIMES) + w[2] - y

    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    truth = [
        scipy.optimize.least_squares(r, x0, "cs", method="lm", args=(y,), **tight).x for y in ys
    ]
    header(f"{DECAYS:,} decay fits", "ms", "within 1e-6 of SciPy", "first call, s")
    for name, fit in fits.items():
        run = jax.jit(jax.vmap(fit))
        first, seconds, xs = timed(lambda run=run: run(ys))
        row(
            name, 1e3 * seconds, int(np.sum(np.abs(xs - np.array(truth)).max(axis=1) < 1e-6)), first
        )


if __name__ == "__main__":
    for part in sys.argv[1:2] or ("far", "many"):
        {"far": far, "many": many}[part](*sys.argv[2:])
