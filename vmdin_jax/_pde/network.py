"""A network on a box, and partial derivatives."""

import itertools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vmdin_jax._jax import checks
from vmdin_jax._pde.box import Box, Place


class Network(eqx.Module):
    """A fully connected tanh network on a `Box`, which scales its input point to z in [−1, 1].

        u = Wₖ tanh(… tanh(W₁ z + b₁) …) + bₖ

    Call it with one point, or with an array of points whose last axis holds the coordinates.

    Args:
        box: the domain.
        widths: the widths of the hidden layers. For a given number of weights, a deep and narrow
            network does best.
        outputs: the length of the output vector. By default the output is a scalar.
        periodic: the names of the axes along which the network is exactly periodic. Such a
            coordinate enters the first layer as cos πz and sin πz.
        sines: a frequency s, which turns the first layer into sin(s W₁ z + b₁). Use it for waves,
            with s near their largest wavenumber in z.
        seed: the seed of the initial weights.

    >>> box = vm.pde.Box(t=(0, 1), x=(0, 2))
    >>> u = vm.pde.Network(box, (16, 16), periodic="x")
    >>> bool(jnp.isclose(u([0.5, 0.0]), u([0.5, 2.0]))), u(box.grid(5)).shape
    (True, (5, 5))
    """

    weights: list[Array]
    biases: list[Array]
    box: Box = eqx.field(static=True)
    outputs: int | None = eqx.field(static=True)
    periodic: tuple[int, ...] = eqx.field(static=True)
    sines: float | None = eqx.field(static=True)

    def __init__(
        self,
        box: Box,
        widths: Sequence[int] = (14,) * 6,
        *,
        outputs: int | None = None,
        periodic: str | Sequence[str] = (),
        sines: float | None = None,
        seed: int = 0,
    ):
        if not isinstance(box, Box):
            raise TypeError(f"box must be a vm.pde.Box, not {box!r}.")
        if np.ndim(widths) != 1:
            raise TypeError(f"widths must be a sequence such as (16, 16, 16), not {widths!r}.")
        periodic_names = [periodic] if isinstance(periodic, str) else periodic
        self.box = box
        self.periodic = tuple(sorted({box.axis(name) for name in periodic_names}))
        self.outputs = None if outputs is None else checks.count("outputs", outputs, 1)
        self.sines = None if sines is None else float(checks.scalar("sines", sines, "positive"))
        hidden = [checks.count("widths", width, 1) for width in widths]
        inputs = len(box.names) + len(self.periodic)  # a periodic axis gives two
        sizes = inputs, *hidden, self.outputs or 1

        rng = np.random.default_rng(checks.count("seed", seed))
        # A variance of 1/fan-in keeps each layer's values of the order of its inputs.
        weights = [
            rng.normal(0, fan_in**-0.5, (fan_in, fan_out))
            for fan_in, fan_out in itertools.pairwise(sizes)
        ]
        biases = [rng.normal(0, 0.1, size) for size in sizes[1:]]
        if self.sines and hidden:  # the phases of the sines, s·b, cover a whole period
            biases[0] = rng.uniform(-np.pi, np.pi, hidden[0]) / self.sines
        self.weights = [jnp.asarray(weight) for weight in weights]
        self.biases = [jnp.asarray(bias) for bias in biases]

    def __call__(self, point: Float[Array, "*points axes"]) -> Array:
        h = self._inputs(jnp.asarray(point))
        for i, (weight, bias) in enumerate(zip(self.weights[:-1], self.biases[:-1], strict=True)):
            h = h @ weight + bias
            h = jnp.sin(self.sines * h) if self.sines and i == 0 else jnp.tanh(h)
        h = h @ self.weights[-1] + self.biases[-1]
        return h[..., 0] if self.outputs is None else h

    def _inputs(self, point: Array) -> Array:
        """Return the coordinates scaled to [−1, 1], with each periodic one on a circle."""
        if point.shape[-1:] != (len(self.box.names),):
            raise ValueError(
                f"A point must have the coordinates {', '.join(self.box.names)} along its last "
                f"axis, but has shape {point.shape}."
            )
        lower, upper = np.array([self.box.lower, self.box.upper], self.weights[0].dtype)
        z = (point - (lower + upper) / 2) * (2 / (upper - lower))
        if not self.periodic:
            return z
        columns = []
        for i in range(z.shape[-1]):
            if i in self.periodic:
                angle = np.pi * z[..., i]
                columns += [jnp.cos(angle), jnp.sin(angle)]
            else:
                columns.append(z[..., i])
        return jnp.stack(columns, axis=-1)


def derivative(u: Callable, *axes: int | str) -> Callable:
    """Return the partial derivative of u along each of `axes` in turn, as a function of a point.

    An axis is the index of a coordinate, or its name if u is a `Network`. u may return an array or
    a pytree, which is differentiated entry by entry.

    >>> u = lambda point: point[0] * point[1] ** 3
    >>> float(vm.pde.derivative(u, 0, 1, 1)([5.0, 2.0]))  # 6x
    12.0
    >>> net = vm.pde.Network(vm.pde.Box(t=(0, 1), x=(0, 1)), (8,), outputs=2)
    >>> vm.pde.derivative(net, "x", "x")([0.5, 0.5]).shape
    (2,)
    """
    if not callable(u):
        raise TypeError(f"u must be a function of a point, not {u!r}.")
    indices = [_index(u, axis) for axis in axes]  # first, since a derivative knows no names
    for index in indices:
        u = _along(u, index)
    return u


def _index(u: Callable, axis: int | str) -> int:
    if not isinstance(axis, str):
        return checks.count("An axis", axis)
    if not isinstance(u, Network):
        raise TypeError(
            f"Only a vm.pde.Network knows its axes by name. Give the index, box.axis({axis!r})."
        )
    return u.box.axis(axis)


def _along(u: Callable, index: int) -> Callable:
    """Return the derivative along one axis. Forward mode gives it for all outputs in one pass."""

    def partial(point: Place) -> Array:
        point = jnp.asarray(point)
        if not eqx.is_inexact_array(point):
            point = point.astype(float)
        if point.ndim == 0 or index >= point.shape[-1]:
            raise ValueError(f"A point of shape {point.shape} has no coordinate {index}.")
        unit_vector = np.eye(point.shape[-1], dtype=point.dtype)[index]
        _, slope = jax.jvp(u, (point,), (jnp.broadcast_to(unit_vector, point.shape),))
        return slope

    return partial
