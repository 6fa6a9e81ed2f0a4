"""Networks of several kinds, on which a step of `train` is timed: name ↦ (seed ↦ Case)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import TINY
from sklearn.datasets import load_digits, load_sample_image

import vmdin_jax as vm
from vmdin_jax.pde import derivative
from vmdin_jax.problems._networks import first_weights, network

M = 128  # residuals a step
POOL = 2**11 if TINY else 2**17  # examples that are drawn for the peers


class Case(NamedTuple):
    f: Any
    x0: Any
    args: tuple
    error: Any  # x ↦ the relative L² error on points that no optimiser has seen


def pool(f, seed):
    """Examples in random order, drawn in advance so that no peer pays for drawing them."""
    if callable(f.data):
        return jax.vmap(f.data)(jax.random.split(jax.random.key(seed), POOL))
    rng, size = np.random.default_rng(seed), len(f.data[0])
    order = np.concatenate([rng.permutation(size) for _ in range(-(-POOL // size))])[:POOL]
    return jax.tree.map(lambda leaf: jnp.asarray(leaf[order]), f.data)


def against(points, truth):
    return lambda x: float(np.linalg.norm(network(x, points) - truth) / np.linalg.norm(truth))


def built_in(make, widths, seed):
    p = make(widths, batch_size=M // 2, seed=seed)
    return Case(p.f, p.x0, p.args, p.error)


def dirichlet(operator, exact, dimension, widths, seed):
    """operator(u) = operator(exact) on the unit cube, with u = exact on its boundary."""

    def draw(key):
        inside, edge, (side, *_) = jax.random.uniform(key, (3, dimension))
        face = jnp.floor(2 * dimension * side)
        return inside, jnp.where(np.arange(dimension) == face // 2, face % 2, edge)

    def residual(x, points):
        (inside, edge), u = points, functools.partial(network, x)
        return operator(u, inside) - operator(exact, inside), u(edge) - exact(edge)

    points = np.random.default_rng(0).random((10_000, dimension))
    f = vm.Sampled(vm.LeastSquares(residual), draw, M // 2, seed)
    return Case(
        f,
        first_weights((dimension, *widths, 1), seed),
        (),
        against(points, jax.vmap(exact)(points)),
    )


def laplacian(u, point):
    return jnp.trace(jax.jacfwd(jax.jacfwd(u))(point))


def allen_cahn(u, point):
    return derivative(u, 0, 0)(point) + derivative(u, 1, 1)(point) + 10 * (u(point) - u(point) ** 3)


def fit(x, example):
    return network(x, example[0]) - example[1]


def regression(exact, dimension, widths, seed):
    points = np.random.default_rng(0).uniform(-1, 1, (110_000, dimension))
    values = np.asarray(jax.vmap(exact)(points))
    f = vm.Sampled(vm.LeastSquares(fit), (points[10_000:], values[10_000:]), M, seed)
    return Case(
        f,
        first_weights((dimension, *widths, 1), seed),
        (),
        against(points[:10_000], values[:10_000]),
    )


def measured(inputs, values, widths, seed):
    """A fifth of the data is held out."""
    order = np.random.default_rng(0).permutation(len(values))
    test, train = np.split(order, [len(order) // 5])
    values = (values - values.mean()) / values.std()
    f = vm.Sampled(vm.LeastSquares(fit), (inputs[train], values[train]), M, seed)
    return Case(
        f,
        first_weights((inputs.shape[1], *widths, 1), seed),
        (),
        against(inputs[test], values[test]),
    )


def photograph(seed):
    """Brightness from position, in scikit-learn's picture of a flower (by vultilion, CC BY 2.0)."""
    grey = load_sample_image("flower.jpg")[::2, ::2].mean(axis=2)
    places = np.stack(np.meshgrid(*(np.linspace(-3, 3, k) for k in grey.shape), indexing="ij"), -1)
    return measured(places.reshape(-1, 2), grey.ravel(), (48, 48), seed)


def digits(seed):
    """The value of a handwritten digit from its pixels (Alpaydin and Kaynak's data)."""
    pixels, labels = load_digits(return_X_y=True)
    return measured(pixels / 8 - 1, 1.0 * labels, (32, 32), seed)


CASES = {
    "Poisson, 2-D": functools.partial(built_in, vm.problems.poisson, (32, 32)),
    "Burgers": functools.partial(built_in, vm.problems.burgers, (32, 32)),
    "regression, 4-D": functools.partial(
        regression,
        lambda z: jnp.sin(2 * z[0] * z[1]) + jnp.exp(z[2]) * jnp.cos(2 * z[3]),
        4,
        (32, 32),
    ),
    "photograph": photograph,
    "Poisson, 5-D": functools.partial(
        dirichlet, laplacian, lambda z: jnp.sum(jnp.cos(np.pi * z)), 5, (48, 48)
    ),
    "Allen–Cahn": functools.partial(
        dirichlet, allen_cahn, lambda z: jnp.tanh(3 * (z[0] - z[1] ** 2)), 2, (40, 40, 40)
    ),
    "regression, 3-D": functools.partial(
        regression, lambda z: 1 / (1 + 2 * z @ z) + z[0] * jnp.sin(3 * z[1]), 3, (96, 96)
    ),
    "digits": digits,
}
if TINY:
    CASES = {"Poisson, 2-D": functools.partial(built_in, vm.problems.poisson, (4,))}
