"""The standard composite problems f + g, each as a family of seeded instances."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Matrix, Scalar, Vector
from vmdin_jax._objectives.penalties import L1, Projection
from vmdin_jax._objectives.projections import PositivePart


class Instances(NamedTuple):
    """Several instances of a problem, which share f, x0 and the prox, and differ in `args`.

    The leading axis of each array in `args` runs over the instances, so pass `batch="args"` to
    `sweep`, `tune` or `compare`. `lipschitz` is a Lipschitz constant of ∇f that holds for every
    instance.

    >>> p = vm.problems.lasso(10, 20, instances=3)
    >>> method = vm.methods.FISTA(1 / p.lipschitz, 9, p.prox)
    >>> vm.sweep(p.f, p.x0, method=method, args=p.args, batch="args").x.shape
    (3, 20)
    """

    f: Any
    x0: Any
    args: tuple
    prox: Callable
    lipschitz: float


def lasso(
    m: int = 125, n: int = 250, *, weight: float = 0.02, instances: int = 16, seed: int = 0
) -> Instances:
    """Return Lasso problems, which recover a sparse vector of length n from m measurements.

        F(x) = ½‖Ax − b‖² + weight·‖x‖₁

    All instances share the matrix A, which is Gaussian with columns of norm 1. Each has its own
    b = Az + noise of size 0.01. A tenth of the entries of z are Gaussian, and the rest are 0.

    >>> vm.problems.lasso(instances=4).args[0].shape
    (4, 125)
    """
    rng = _generator(seed, m=m, n=n, instances=instances)
    a = _unit_columns(rng.standard_normal((m, n)))
    truth = _sparse_vectors(rng, instances, n)
    return _regression(a, truth, L1(weight), rng)


def nonnegative_least_squares(
    m: int = 250, n: int = 125, *, instances: int = 16, seed: int = 0
) -> Instances:
    """Return least-squares problems whose coefficients must not be negative, as in unmixing.

        F(x) = ½‖Ax − b‖²,      x ≥ 0

    All instances share the matrix A. Its entries are absolute values of Gaussians, and its columns
    have norm 1. Each instance has its own b = Az + noise of size 0.01. A tenth of the entries of z
    are positive, and the rest are 0.

    >>> vm.problems.nonnegative_least_squares().prox(jnp.array([-1.0, 2.0]), 1.0).tolist()
    [0.0, 2.0]
    """
    rng = _generator(seed, m=m, n=n, instances=instances)
    a = _unit_columns(np.abs(rng.standard_normal((m, n))))
    truth = np.abs(_sparse_vectors(rng, instances, n))
    return _regression(a, truth, Projection(PositivePart()), rng)


def sparse_logistic(
    m: int = 200, n: int = 100, *, weight: float = 0.005, instances: int = 16, seed: int = 0
) -> Instances:
    """Return logistic regressions on m samples, with the Lasso's penalty.

        F(w) = mean(log(1 + exp(−yᵢ aᵢᵀw))) + weight·‖w‖₁

    Each instance has its own Gaussian features, of which the i-th and the j-th have a correlation
    of 0.8^|i − j|. The labels are drawn from the model, with a tenth of w Gaussian and the rest 0.
    For data of your own, see `logistic`.

    >>> p = vm.problems.sparse_logistic()
    >>> round(float(p.f(p.x0, p.args[0][0], p.args[1][0])), 4)
    0.6931
    """
    rng = _generator(seed, m=m, n=n, instances=instances)
    correlation = 0.8 ** np.abs(np.subtract.outer(range(n), range(n)))
    features = rng.standard_normal((instances, m, n)) @ np.linalg.cholesky(correlation).T
    truth = _sparse_vectors(rng, instances, n)
    margins = np.einsum("imn,in->im", features, truth)
    signs = np.sign(margins - rng.logistic(size=margins.shape))
    # The second derivative of the loss of a sample is at most 1/4.
    lipschitz = np.linalg.norm(features, 2, axis=(1, 2)).max() ** 2 / (4 * m)
    return Instances(
        f=_logistic,
        x0=jnp.zeros(n),
        args=(jnp.asarray(features), jnp.asarray(signs)),
        prox=L1(weight),
        lipschitz=float(lipschitz),
    )


def deblurring(
    side: int = 32, *, width: float = 1.0, instances: int = 16, seed: int = 0
) -> Instances:
    """Return problems of restoring a square image X, whose pixels cannot be negative.

        F(X) = ½‖KXK − B‖² + 0.0005‖X‖²,      X ≥ 0

    K is a Gaussian blur of that width in pixels, with norm 1. The truth is three bright rectangles
    on black, and B is its blur plus noise of 0.001.

    >>> vm.problems.deblurring(8, instances=2).args[0].shape
    (2, 8, 8)
    """
    rng = _generator(seed, side=side, instances=instances)
    width = checks.scalar("width", width, "positive")
    pixels = np.arange(side)
    blur = np.exp(-((np.subtract.outer(pixels, pixels) / width) ** 2) / 2)
    blur /= np.linalg.norm(blur, 2)
    truth = _rectangles(rng, instances, side)
    blurred = blur @ truth @ blur + 1e-3 * rng.standard_normal(truth.shape)
    return Instances(
        f=Partial(_deblurring, jnp.asarray(blur)),
        x0=jnp.zeros((side, side)),
        args=(jnp.asarray(blurred),),
        prox=Projection(PositivePart()),
        lipschitz=1.001,  # ‖K‖⁴, plus the curvature of the ridge
    )


def _rectangles(rng: np.random.Generator, instances: int, side: int) -> np.ndarray:
    """Return an image for each instance, which is the sum of three random rectangles."""
    # The axes are the two ends of a range, rows or columns, the instance, and the rectangle.
    first, last = np.sort(rng.integers(side, size=(2, 2, instances, 3, 1)), axis=0)
    pixels = np.arange(side)
    in_rows, in_columns = (first <= pixels) & (pixels <= last)
    brightness = rng.uniform(0.2, 1, (instances, 3))
    return np.einsum("ir,irp,irq->ipq", brightness, in_rows, in_columns)


def _generator(seed: int, **sizes: int) -> np.random.Generator:
    """Return the generator for a seed, after checking that each size is a positive count."""
    for name, size in sizes.items():
        checks.count(name, size, 1)
    return np.random.default_rng(checks.count("seed", seed))


def _unit_columns(a: np.ndarray) -> np.ndarray:
    return a / np.linalg.norm(a, axis=0)


def _sparse_vectors(rng: np.random.Generator, instances: int, n: int) -> np.ndarray:
    """Return a row for each instance, of which a random tenth is Gaussian and the rest is 0."""
    support = rng.permuted(np.tile(np.arange(n) < n / 10, (instances, 1)), axis=1)
    return support * rng.standard_normal((instances, n))


def _regression(
    a: np.ndarray, truth: np.ndarray, prox: Callable, rng: np.random.Generator
) -> Instances:
    """Return the least-squares problems of noisy measurements of each row of `truth`."""
    b = truth @ a.T + 0.01 * rng.standard_normal((len(truth), len(a)))
    return Instances(
        f=Partial(_squares, jnp.asarray(a)),  # A is shared, and `args` holds only what differs
        x0=jnp.zeros(a.shape[1]),
        args=(jnp.asarray(b),),
        prox=prox,
        lipschitz=float(np.linalg.norm(a, 2) ** 2),
    )


def _squares(a: Array, x: Vector, b: Array) -> Scalar:
    return jnp.sum((a @ x - b) ** 2) / 2


def _logistic(w: Vector, features: Array, signs: Array) -> Scalar:
    return jnp.mean(jax.nn.softplus(-signs * (features @ w)))


def _deblurring(blur: Matrix, x: Matrix, blurred: Matrix) -> Scalar:
    return jnp.sum((blur @ x @ blur - blurred) ** 2) / 2 + 5e-4 * jnp.sum(x**2)
