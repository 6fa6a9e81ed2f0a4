"""How often the 95% intervals of a fit cover the truth, over simulated data sets.

A decay of three parameters is measured at 40 times, with errors that grow fivefold. The intervals
are x ± t·stderr, with Student's t. Outliers are every tenth point, with 20 times the error.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from common import TINY, header, row

import vmdin_jax as vm

SETS = 4 if TINY else 20_000
T, TRUTH = np.linspace(0, 4, 40), np.array([2.0, 1.3, 0.5])
SIGMA = 0.01 + 0.01 * T


def decay(p):
    return p[0] * jnp.exp(-p[1] * T) + p[2]


def coverage(gaps=False, fixed=False, outliers=False, loss=None):
    """In percent, for each parameter that is free; and the number of fits that are not ok."""
    rng = np.random.default_rng(1)
    errors = SIGMA * np.where(outliers & (np.arange(T.size) % 10 == 5), 20, 1)
    ys = np.array(decay(TRUTH) + errors * rng.normal(size=(SETS, T.size)))
    ys[gaps & (rng.random(ys.shape) < 0.4)] = np.nan
    free = np.array([True, True, not fixed])
    bounds = np.where(free, -np.inf, TRUTH), np.where(free, np.inf, TRUTH)

    def fit(y):
        f = vm.LeastSquares(lambda p: decay(p) - y, sigma=SIGMA, where=jnp.isfinite(y), loss=loss)
        return vm.minimize(f, np.ones(3), bounds=bounds, covariance=True)

    found = jax.device_get(jax.vmap(fit)(ys))
    quantiles = scipy.stats.t.ppf(0.975, np.isfinite(ys).sum(axis=1) - free.sum())
    covered = np.abs(found.x - TRUTH) <= quantiles[:, None] * found.stderr
    return 100 * covered.mean(axis=0)[free], int(np.sum(~found.ok))


CASES = {
    "all points": {},
    "40% gaps": {"gaps": True},
    "a fixed offset": {"fixed": True},
    "both": {"gaps": True, "fixed": True},
    **{f"{loss}": {"loss": loss} for loss in ("soft_l1", "huber", "cauchy")},
    **{
        f"outliers, {loss or 'squares'}": {"loss": loss, "outliers": True}
        for loss in (None, "soft_l1", "huber", "cauchy")
    },
}

if __name__ == "__main__":
    header(f"{SETS:,} data sets", "covered, %", "not ok")
    for name, options in list(CASES.items())[: 1 if TINY else None]:
        shares, failures = coverage(**options)
        row(name, ", ".join(f"{share:.1f}" for share in shares), failures)
