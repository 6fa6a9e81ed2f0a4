"""`minimize` on many seeds of small statistical fits, in both dtypes, with and without bounds.

    python benchmarks/soak.py [SEEDS [FIRST]]

SciPy then tries to improve on each result, in float64 and within 1% of it.
"""

import sys

import jax
import numpy as np
import scipy.optimize
from common import TINY, header, row
from fits import FITS, data

import vmdin_jax as vm


def soak(name, dtype, bounded, seeds):
    """How many are not ok, the most steps, and how many SciPy improves beyond the dtype's reach."""
    f, _, x0, box = FITS[name]
    args = [column.astype(dtype) for column in data(name, seeds)]
    with jax.enable_x64(dtype == "float64"):
        found = jax.device_get(
            jax.vmap(lambda *args: vm.minimize(f, x0, args, bounds=box if bounded else None))(*args)
        )
    value_and_grad, improved = jax.jit(jax.value_and_grad(f)), 0
    for x, *own in zip(*(a.astype(float) for a in (found.x, *args)), strict=True):
        near = np.stack([x - 0.01 * (1 + abs(x)), x + 0.01 * (1 + abs(x))])
        near = np.clip(near, *np.array(box, dtype)) if bounded else near
        peer = scipy.optimize.minimize(
            value_and_grad, x, tuple(own), "L-BFGS-B", True, bounds=near.T, tol=1e-15
        )
        slack = 1e-12 if dtype == "float64" else 1e-6
        improved += value_and_grad(x, *own)[0] - peer.fun > slack * abs(peer.fun)
    return int(np.sum(~found.ok)), int(found.stats["steps"].max()), int(improved)


if __name__ == "__main__":
    count, first = (*map(int, sys.argv[1:]), *(2 if TINY else 1000, 0)[len(sys.argv) - 1 :])
    cases = [(dtype, bounded) for dtype in ("float64", "float32") for bounded in (False, True)]
    cases = cases[-1:] if TINY else cases
    print("Each entry: not ok, most steps, improved by SciPy.")
    header("fit", *(dtype + ", bounded" * bounded for dtype, bounded in cases))
    for name in ["decay"] if TINY else FITS:
        results = (soak(name, *case, range(first, first + count)) for case in cases)
        row(name, *("{}, {}, {}".format(*result) for result in results))
