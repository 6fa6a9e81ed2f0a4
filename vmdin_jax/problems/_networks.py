"""Physics-informed networks: a tanh network u whose residuals are a PDE and its boundary values."""

import functools
import itertools
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Scalar, Tree
from vmdin_jax._objectives.least_squares import LeastSquares
from vmdin_jax._objectives.losses import Sampled
from vmdin_jax.pde import derivative
from vmdin_jax.problems._convex import Problem

Places = Float[np.ndarray, "*points 2"]


class PDEProblem(Problem):
    """A PDE in two variables with a known solution, as a `Problem` whose x is a network.

    >>> p = vm.problems.poisson()
    >>> p.grid().shape, p.predict(p.x0).shape, p.error(p.x0) > 0.5
    ((101, 101, 2), (101, 101), True)
    """

    _ranges: ClassVar[dict[str, tuple[float, float]]]

    @property
    def variables(self) -> tuple[str, ...]:
        """Return the names of the two coordinates."""
        return tuple(self._ranges)

    def grid(self) -> Places:
        """Return evenly spaced points over the domain."""
        axes = (np.linspace(*ends, 101) for ends in self._ranges.values())
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)

    def predict(self, x: Tree) -> np.ndarray:
        """Return the network x on the grid."""
        return np.asarray(network(x, self.grid()))

    def solution(self) -> np.ndarray:
        """Return the true solution on the grid."""
        raise NotImplementedError

    def error(self, x: Tree) -> float:
        """Return the relative L² error of the network x on the grid."""
        truth = self.solution()
        return float(np.linalg.norm(self.predict(x) - truth) / np.linalg.norm(truth))


def poisson(widths: Sequence[int] = (32, 32), *, batch_size: int = 64, seed: int = 0) -> PDEProblem:
    """Return Poisson's equation on the unit square, with u = 0 on its boundary.

        −Δu = 2π² sin πx sin πy

    The solution is sin πx sin πy. Each training example is a pair of random points, one inside the
    square and one on its boundary.

    Args:
        widths: the widths of the hidden layers.
        batch_size: the number of examples in a step. Each example gives two residuals.
        seed: the seed of the initial weights and of the points.

    >>> p = vm.problems.poisson((16,))
    >>> p.error(vm.train(p.f, p.x0, 500).x) < 0.05
    True
    """
    f = Sampled(LeastSquares(_poisson_residual), _poisson_points, batch_size, seed)
    return _Poisson(f, first_weights((2, *widths, 1), seed))


def burgers(
    widths: Sequence[int] = (32, 32),
    *,
    viscosity: float = 0.1 / np.pi,
    batch_size: int = 64,
    seed: int = 0,
) -> PDEProblem:
    """Return Burgers' equation for t in [0, 1] and x in [−1, 1].

        u_t + u u_x = ν u_xx,      u(0, x) = −sin πx,      u(t, ±1) = 0

    A front forms at x = 0, about ν wide. The solution is known by the Cole–Hopf transformation.
    The default ν is ten times that of `standard_burgers`. Other arguments are those of `poisson`.

    >>> p = vm.problems.burgers()
    >>> bool(np.allclose(p.solution()[0], -np.sin(np.pi * p.grid()[0, :, 1])))
    True
    """
    f = Sampled(LeastSquares(_burgers_residual), _burgers_points, batch_size, seed)
    viscosity = checks.scalar("viscosity", viscosity, "positive")
    return _Burgers(f, first_weights((2, *widths, 1), seed), args=(viscosity,))


class _Poisson(PDEProblem):
    _ranges: ClassVar = {"x": (0, 1), "y": (0, 1)}

    def solution(self) -> np.ndarray:
        return np.prod(np.sin(np.pi * self.grid()), axis=-1)


class _Burgers(PDEProblem):
    _ranges: ClassVar = {"t": (0, 1), "x": (-1, 1)}

    def solution(self) -> np.ndarray:
        t, x = np.moveaxis(self.grid(), -1, 0)
        (viscosity,) = self.args
        return cole_hopf(t, x, viscosity)


def cole_hopf(t: np.ndarray, x: np.ndarray, viscosity: float, nodes: int = 401) -> np.ndarray:
    """Return the solution of Burgers' equation from u₀ = −sin πx.

    It is a mean of u₀, weighted by the heat kernel and by exp(−∫u₀/2ν). The mean is taken over
    equally spaced offsets from x, in units of the kernel's width.
    """
    limit = 6 + (np.pi * viscosity) ** -0.5  # beyond which the weights are below rounding
    offsets = np.linspace(-limit, limit, nodes)
    kernel_width = np.sqrt(4 * viscosity * t[..., None])
    phases = np.pi * (x[..., None] - kernel_width * offsets)
    log_weights = -(offsets**2) - np.cos(phases) / (2 * np.pi * viscosity)
    # At a small viscosity the weights themselves would overflow.
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return -np.sum(weights * np.sin(phases), axis=-1) / np.sum(weights, axis=-1)


def first_weights(sizes: Sequence[int], seed: int) -> list[dict[str, Array]]:
    """Return the layers of a network with these sizes, from its input to its output."""
    rng = np.random.default_rng(checks.count("seed", seed))
    sizes = [checks.count("widths", size, 1) for size in sizes]
    layers = []
    for inputs, outputs in itertools.pairwise(sizes):
        weights = rng.normal(0, inputs**-0.5, (inputs, outputs))  # which keeps the variance
        biases = rng.normal(0, 0.1, outputs)
        layers.append({"w": jnp.asarray(weights), "b": jnp.asarray(biases)})
    return layers


def network(layers: Tree, point: Array | np.ndarray) -> Array:
    """Return the output of a tanh network, at one point or at each of an array of them."""
    activations = point
    for layer in layers[:-1]:
        activations = jnp.tanh(activations @ layer["w"] + layer["b"])
    return (activations @ layers[-1]["w"] + layers[-1]["b"])[..., 0]


def _poisson_points(key: Array) -> tuple[Array, Array]:
    """Draw a point inside the unit square, and one on its boundary."""
    x, y, along, side = jax.random.uniform(key, (4,))
    # The quarters of `side` choose the bottom, the top, the left and the right.
    horizontal = jnp.stack([along, jnp.floor(4 * side) % 2])
    return jnp.stack([x, y]), jnp.where(side < 0.5, horizontal, horizontal[::-1])


def _poisson_residual(layers: Tree, points: tuple[Array, Array]) -> tuple[Array, Array]:
    inside, edge = points
    u = functools.partial(network, layers)
    laplacian = derivative(u, 0, 0)(inside) + derivative(u, 1, 1)(inside)
    source = 2 * np.pi**2 * jnp.prod(jnp.sin(np.pi * inside))
    return laplacian + source, u(edge)


def _burgers_points(key: Array) -> tuple[Array, Array]:
    """Draw a point inside, and one at t = 0 or at x = ±1."""
    t, x, along, side = jax.random.uniform(key, (4,))
    # Half of them are initial points, and a quarter lie on each wall.
    is_initial = side < 0.5
    initial = jnp.stack([0, 2 * along - 1])
    on_a_wall = jnp.stack([along, jnp.sign(side - 0.75)])
    edge = jnp.where(is_initial, initial, on_a_wall)
    return jnp.stack([t, 2 * x - 1]), edge


def _burgers_residual(
    layers: Tree, points: tuple[Array, Array], viscosity: Scalar
) -> tuple[Array, Array]:
    inside, edge = points
    u = functools.partial(network, layers)
    u_t = derivative(u, 0)(inside)
    u_x = derivative(u, 1)(inside)
    u_xx = derivative(u, 1, 1)(inside)
    # −sin πx is 0 on the walls, so it serves for both conditions.
    return u_t + u(inside) * u_x - viscosity * u_xx, u(edge) + jnp.sin(np.pi * edge[1])
