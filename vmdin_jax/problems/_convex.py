"""The objectives of the paper's Section 5, one more like them, and logistic regression.

The paper's objectives all contain ½‖Ax‖². Here A is symmetric, with a seeded random eigenbasis,
and AᵀA has a log-spaced spectrum. The start has seeded entries ±1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Matrix, Scalar, Vector
from vmdin_jax._jax.sparse.matrix import SparseMatrix, is_sparse


class Problem(NamedTuple):
    """A test problem: the objective `f(x, *args)`, the start `x0`, and the data `args`.

    `minimizer` is the exact minimiser, or None if it is not known.

    >>> p = vm.problems.quadratic(5)
    >>> float(p.f(p.minimizer, *p.args))
    0.0
    """

    f: Any
    x0: Any
    args: tuple = ()
    minimizer: Any = None


def quadratic(n: int = 100, *, condition: float = 100.0, seed: int = 0) -> Problem:
    """Return a quadratic, where AᵀA has its spectrum in [0.1, 0.1·condition].

        f(x) = ½‖Ax‖²

    >>> (a,) = vm.problems.quadratic(10, condition=50).args
    >>> round(float(jnp.linalg.cond(a.T @ a)))
    50
    """
    return _with_random_matrix(_quadratic, n, lowest=0.1, condition=condition, seed=seed)


def gaussian(n: int = 100, *, condition: float = 100.0, seed: int = 0) -> Problem:
    """Return a bump on a quadratic, where AᵀA has its spectrum in [2.5, 2.5·condition].

        f(x) = exp(−‖x‖²) + ½‖Ax‖²

    The Hessian at 0 is AᵀA − 2I, so strong convexity needs the spectrum above 2.

    >>> p = vm.problems.gaussian(3)
    >>> float(p.f(p.minimizer, *p.args))
    1.0
    """
    return _with_random_matrix(_gaussian, n, lowest=2.5, condition=condition, seed=seed)


def log_sum_exp(n: int = 100, *, condition: float = 100.0, seed: int = 0) -> Problem:
    """Return a soft maximum plus a quadratic, with the spectrum of AᵀA in [0.1, 0.1·condition].

        f(x) = log Σ(exp(xᵢ) + exp(−xᵢ)) + ½‖Ax‖²

    >>> p = vm.problems.log_sum_exp(3)
    >>> round(float(jnp.exp(p.f(p.minimizer, *p.args))), 4)
    6.0
    """
    return _with_random_matrix(_log_sum_exp, n, lowest=0.1, condition=condition, seed=seed)


def power50(n: int = 100, *, condition: float = 100.0, seed: int = 0) -> Problem:
    """Return a steep wall around a quadratic, with the spectrum of AᵀA in [0.1, 0.1·condition].

        f(x) = Σxᵢ⁵⁰ + ½‖Ax‖²

    >>> p = vm.problems.power50(1)
    >>> round(float(p.f(p.x0, *p.args)), 4)
    1.05
    """
    return _with_random_matrix(_power50, n, lowest=0.1, condition=condition, seed=seed)


def pseudo_huber(n: int = 100, *, condition: float = 100.0, seed: int = 0) -> Problem:
    """Return a smoothed absolute value, where AᵀA has its spectrum in [0.1, 0.1·condition].

        f(x) = Σ√(1 + (Ax)ᵢ²)

    Its curvature fades away from 0, so Newton's method overshoots unless its steps are short.

    >>> p = vm.problems.pseudo_huber(3)
    >>> float(p.f(p.minimizer, *p.args))
    3.0
    """
    return _with_random_matrix(_pseudo_huber, n, lowest=0.1, condition=condition, seed=seed)


def logistic(features: Any, labels: Any, *, l2: float = 1e-3) -> Problem:
    """Return a logistic regression that starts from w = 0.

        f(w) = mean(log(1 + exp(−yᵢ aᵢᵀw))) + l2·‖w‖²/2

    `features` has one row aᵢ for each sample, and may be a SciPy or JAX sparse matrix. For an
    intercept, add a column of ones. `labels` must take exactly two values, which may be numbers or
    text. The value that sorts last becomes yᵢ = 1, and the other becomes yᵢ = −1.

    >>> p = vm.problems.logistic([[1.0, 2.0], [1.0, -1.0]], [1, 0])
    >>> round(float(p.f(p.x0, *p.args)), 4)
    0.6931
    """
    features = _checked_features(features)
    labels = np.asarray(labels)
    if features.ndim != 2 or labels.shape != features.shape[:1]:
        raise ValueError(
            "features must have shape (samples, n) and labels (samples,), "
            f"but they have {features.shape} and {labels.shape}."
        )
    dtype = jnp.result_type(features.dtype, 1.0)  # counts and flags become floats
    signs = jnp.asarray(_signs(labels), dtype)
    penalty = jnp.asarray(checks.scalar("l2", l2, "non-negative"), dtype)
    return Problem(_logistic, jnp.zeros(features.shape[1], dtype), args=(features, signs, penalty))


def _checked_features(features: Any) -> Any:
    """Return the features as a JAX array or a `SparseMatrix`, with finite real entries."""
    if not is_sparse(features):
        return jnp.asarray(checks.real("features", features))
    matrix = features if isinstance(features, SparseMatrix) else SparseMatrix(features)
    if matrix.dtype != bool:
        checks.real("features", matrix._values)
    return matrix


def _signs(labels: np.ndarray) -> np.ndarray:
    """Return 1 for each label of the class that sorts last, and −1 for the others."""
    # Only NaN differs from itself. `np.isnan` would refuse labels that are text.
    if any(label is None or label != label for label in labels.tolist()):
        raise ValueError("labels holds NaN or None. Leave out the samples that have no label.")
    classes = np.unique(labels).tolist()
    if len(classes) == 2:
        return np.where(labels == classes[1], 1, -1)
    if classes in ([-1], [0], [1]):  # the usual labels tell which class it is, even on their own
        return np.where(labels > 0, 1, -1)
    raise ValueError(
        f"labels must take two values, but take {len(classes)}, among them {classes[:5]}. "
        "For one class against the rest, pass labels == that class."
    )


def _with_random_matrix(f: Callable, n: int, lowest: float, condition: float, seed: int) -> Problem:
    """Return the problem of f(x, A), where the least eigenvalue of AᵀA is `lowest`."""
    n = checks.count("n", n, 1)
    if checks.scalar("condition", condition) < 1:
        raise ValueError(f"condition must be at least 1, but got {condition}.")
    rng = np.random.default_rng(checks.count("seed", seed))
    basis, _ = np.linalg.qr(rng.standard_normal((n, n)))
    spectrum = np.geomspace(lowest, lowest * condition, n)
    a = (basis * np.sqrt(spectrum)) @ basis.T
    x0 = jnp.asarray(rng.choice([-1.0, 1.0], n))
    return Problem(f, x0, args=(jnp.asarray(a),), minimizer=jnp.zeros_like(x0))


def _quadratic(x: Vector, a: Matrix) -> Scalar:
    return jnp.sum((a @ x) ** 2) / 2


def _gaussian(x: Vector, a: Matrix) -> Scalar:
    return jnp.exp(-(x @ x)) + _quadratic(x, a)


def _log_sum_exp(x: Vector, a: Matrix) -> Scalar:
    # The shift keeps the exponentials in range. It cancels, so its derivative is not needed.
    top = jax.lax.stop_gradient(jnp.max(jnp.abs(x)))
    return top + jnp.log(jnp.sum(jnp.exp(x - top) + jnp.exp(-x - top))) + _quadratic(x, a)


def _power50(x: Vector, a: Matrix) -> Scalar:
    return jnp.sum(x**50) + _quadratic(x, a)


def _pseudo_huber(x: Vector, a: Matrix) -> Scalar:
    return jnp.sum(jnp.sqrt(1 + (a @ x) ** 2))


def _logistic(
    w: Vector, features: Float[Array, "samples n"], signs: Float[Array, " samples"], l2: Scalar
) -> Scalar:
    return jnp.mean(jax.nn.softplus(-signs * (features @ w))) + l2 * (w @ w) / 2
