"""Logistic regression on scikit-learn's unscaled data, to ‖∇f‖∞ ≤ 1e-8.

f is scikit-learn's objective at C = 1 with an intercept: the mean log loss plus ‖w‖²/(2·samples).
"""

import warnings

import jax
import jax.numpy as jnp
import minimisers
import numpy as np
from common import TINY, header, row, timed
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.linear_model import LogisticRegression

import vmdin_jax as vm

TOLERANCE = 1e-8
minimisers.BUDGET = 200_000


def loss(x, features, labels):
    w, intercept = x[:-1], x[-1]
    logits = features @ w + intercept
    if w.ndim == 1:
        losses = jax.nn.softplus(jnp.where(labels, -logits, logits))
    else:
        losses = jax.nn.logsumexp(logits, axis=1) - jnp.sum(logits * labels, axis=1)
    return jnp.mean(losses) + jnp.sum(w**2) / (2 * len(labels))


def compare(name, features, classes):
    many = len(set(classes)) > 2
    args = jnp.asarray(features), jnp.asarray(np.eye(10)[classes] if many else classes == 1)
    x0 = jnp.zeros((features.shape[1] + 1, 10) if many else features.shape[1] + 1)

    def fit(solver):
        model = LogisticRegression(solver=solver, tol=TOLERANCE, max_iter=10 if TINY else 2000)
        model.fit(features, classes)
        return np.vstack([model.coef_.T, model.intercept_]).reshape(x0.shape)

    lbfgs = minimisers.optax_lbfgs(lambda x: loss(x, *args), TOLERANCE)
    runs = {
        "minimize": lambda: vm.minimize(loss, x0, args, gtol=TOLERANCE).x,
        "optax L-BFGS": lambda: lbfgs(x0)[0],
        **{s: lambda s=s: fit(s) for s in ("newton-cholesky", "newton-cg", "lbfgs")},
    }
    own = None
    for solver, run in runs.items():
        first, seconds, x = timed(run)
        reached = float(np.abs(jax.grad(loss)(x, *args)).max())
        own = own or seconds
        row(name, x0.size, solver, 1e3 * seconds, f"{seconds / own:.3g}×", f"{reached:.0e}", first)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header("data", "n", "solver", "ms", "against minimize", "‖∇f‖∞", "first call, s")
    pixels, digits = load_digits(return_X_y=True)
    if TINY:
        pixels, digits = pixels[:30, 2:4], digits[:30]
    else:
        compare("breast cancer", *load_breast_cancer(return_X_y=True))
    compare("digits, below 5 or not", pixels, (digits >= 5).astype(int))
    compare("digits, ten classes", pixels, digits)
