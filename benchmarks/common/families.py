"""Families of convex problems to learn a method on. All start from 0.

A family draws its shared data from a fixed seed, and its instances from the seed that it is given.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.ndimage
from sklearn.datasets import load_breast_cancer, load_digits

import vmdin_jax as vm


class Family(NamedTuple):
    f: Callable
    x0: np.ndarray
    args: tuple
    lipschitz: float  # for all of these instances
    prox: Callable | None = None
    l1: float = 0.0  # this and the next say what the prox is, for L-BFGS-B
    bounds: tuple = (None, None)


def lasso(count, seed):
    a = np.random.default_rng(0).standard_normal((125, 250))
    a /= np.linalg.norm(a, axis=0)
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((count, 250)) * (rng.random((count, 250)) < 0.1)
    b = truth @ a.T + 0.01 * rng.standard_normal((count, 125))

    def f(x, b):
        return jnp.sum((a @ x - b) ** 2) / 2

    return Family(f, np.zeros(250), (b,), np.linalg.norm(a, 2) ** 2, vm.prox.L1(0.02), l1=0.02)


def logistic(count, seed):
    """Two random classes of scikit-learn's digits, with 50 images of each."""
    images, labels = load_digits(return_X_y=True)
    features, rng = np.c_[images / 16, np.ones(len(images))], np.random.default_rng(seed)

    def signed_rows():
        classes = rng.choice(10, 2, replace=False)
        plus, minus = (rng.choice(features[labels == c], 50, replace=False) for c in classes)
        return np.r_[plus, -minus]

    def f(x, rows):
        return jnp.mean(jax.nn.softplus(-rows @ x)) + 5e-5 * x @ x

    rows = np.array([signed_rows() for _ in range(count)])
    return Family(f, np.zeros(65), (rows,), np.linalg.norm(rows, 2, (1, 2)).max() ** 2 / 400 + 1e-4)


def deblurring(count, seed):
    """Digits enlarged to 16 × 16, with pixels that cannot be negative."""
    rng, pixels = np.random.default_rng(seed), np.arange(16)
    blur = np.exp(-(np.subtract.outer(pixels, pixels) ** 2) / 2)
    blur /= np.linalg.norm(blur, 2)
    truth = np.kron(rng.choice(load_digits().images, count) / 16, np.ones((2, 2)))
    blurred = blur @ truth @ blur + 1e-3 * rng.standard_normal(truth.shape)

    def f(x, blurred):
        return jnp.sum((blur @ x @ blur - blurred) ** 2) / 2 + 5e-4 * jnp.sum(x**2)

    def positive(x, scale):
        return jnp.maximum(x, 0)

    return Family(f, np.zeros((16, 16)), (blurred,), 1.001, positive, bounds=(0, None))


def control(count, seed):
    """Six masses on springs, brought to rest by three bounded forces over 30 steps of 0.5, from a
    random state (after Wang and Boyd, IEEE Trans. Control Syst. Technol. 18, 2010)."""
    springs = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    forces = np.zeros((6, 3))
    forces[[0, 2, 3], range(3)], forces[[1, 4, 5], range(3)] = 1, -1
    generator = np.zeros((15, 15))
    generator[:6, 6:12], generator[6:12, :6], generator[6:12, 12:] = np.eye(6), springs, forces
    a, b = np.split(scipy.linalg.expm(0.5 * generator)[:12], [12], axis=1)
    powers = [np.linalg.matrix_power(a, k) for k in range(31)]
    free = np.vstack(powers[1:])
    forced = np.block([[(j <= k) * powers[k - j] @ b for j in range(30)] for k in range(30)])

    def f(u, state):
        return jnp.sum((free @ state + forced @ u) ** 2) / 2 + u @ u / 2

    def clip(u, scale):
        return jnp.clip(u, -0.5, 0.5)

    states = np.random.default_rng(seed).uniform(-1.5, 1.5, (count, 12))
    lipschitz = np.linalg.norm(forced, 2) ** 2 + 1
    return Family(f, np.zeros(90), (states,), lipschitz, clip, bounds=(-0.5, 0.5))


def inpainting(count, seed):
    """Digits enlarged to 16 × 16, from a random 60% of their noisy pixels, by smoothed total
    variation."""
    rng = np.random.default_rng(seed)
    truth = scipy.ndimage.zoom(rng.choice(load_digits().images, count) / 16, (1, 2, 2), order=1)
    seen = 1.0 * (rng.random(truth.shape) < 0.6)
    noisy = truth + 0.05 * rng.standard_normal(truth.shape)

    def f(x, seen, noisy):
        edges = (jnp.sqrt(jnp.diff(x, axis=axis) ** 2 + 0.02**2) for axis in (0, 1))
        return jnp.sum(seen * (x - noisy) ** 2) / 2 + 0.05 * sum(map(jnp.sum, edges))

    return Family(f, np.zeros((16, 16)), (seen, noisy), 1 + 8 * 0.05 / 0.02)


def bootstrap(count, seed):
    """Sparse logistic regression on resamples of scikit-learn's breast cancer data."""
    features, labels = load_breast_cancer(return_X_y=True)
    rows = (2 * labels[:, None] - 1) * (features - features.mean(0)) / features.std(0)
    shares = np.random.default_rng(seed).multinomial(569, np.full(569, 1 / 569), count) / 569

    def f(x, shares):
        return shares @ jax.nn.softplus(-rows @ x)

    lipschitz = max(np.linalg.eigvalsh(rows.T * s @ rows)[-1] for s in shares) / 4
    return Family(f, np.zeros(30), (shares,), lipschitz, vm.prox.L1(0.005), l1=0.005)


ALL = control, lasso, deblurring, logistic, inpainting, bootstrap
