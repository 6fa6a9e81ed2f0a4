"""What every script for a physics-informed network needs: a domain, a network, and derivatives.

A point is a vector of coordinates. Any sampler or model of your own serves as well.
"""

import itertools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vmdin_jax._runtime import checks

__all__ = ["Box", "Network", "derivative"]

Point = Float[Array, " axes"]
Sampler = Callable[[Array], Point]


def __dir__() -> list[str]:
    return __all__


class Box(eqx.Module):
    """A product of named intervals. Its samplers take a random key, as `vm.Sampled` wants.

    A point has its coordinates in the order given. An axis named t is the time.

    >>> box = vm.pde.Box(t=(0, 1), x=(-1, 1))
    >>> key = jax.random.key(0)
    >>> box.inside(key).shape, float(box.initial(key)[0]), float(abs(box.boundary(key)[1]))
    ((2,), 0.0, 1.0)
    >>> float(box.face(x=-1)(key)[1]), box.grid(11).shape
    (-1.0, (11, 11, 2))
    """

    names: tuple[str, ...] = eqx.field(static=True)
    lower: tuple[float, ...] = eqx.field(static=True)
    upper: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, /, **intervals: tuple[float, float]):
        if not intervals:
            raise ValueError("Box needs an axis, as in vm.pde.Box(t=(0, 1), x=(-1, 1)).")
        ends = [_interval(name, pair) for name, pair in intervals.items()]
        self.names = tuple(intervals)
        self.lower, self.upper = zip(*ends, strict=True)

    def axis(self, name: str) -> int:
        """The place of that coordinate in a point."""
        if name not in self.names:
            raise ValueError(f"The box has the axes {', '.join(self.names)}, and no {name!r}.")
        return self.names.index(name)

    def inside(self, key: Array) -> Point:
        """A uniform point."""
        return self._at(jax.random.uniform(key, (len(self.names),)))

    def face(self, /, **fixed: float) -> Sampler:
        """The sampler of uniform points that have these coordinates, such as `face(x=1)`."""
        values = dict(zip(map(self.axis, fixed), fixed.values(), strict=True))
        for i, value in values.items():
            if not self.lower[i] <= value <= self.upper[i]:
                interval = f"[{self.lower[i]:g}, {self.upper[i]:g}]"
                raise ValueError(f"{self.names[i]} = {value} lies outside the box's {interval}.")
        axes = range(len(self.names))
        mask, point = np.array([i in values for i in axes]), [values.get(i, 0.0) for i in axes]
        return lambda key: jnp.where(mask, jnp.array(point, float), self.inside(key))

    def initial(self, key: Array) -> Point:
        """A uniform point at the first time."""
        return self.face(t=self.lower[self.axis("t")])(key)

    def boundary(self, key: Array) -> Point:
        """A point on one of the faces at which a coordinate other than t is at an end.

        Each of those faces is as likely as any other, whatever the units of the axes.
        """
        space = np.array([i for i, name in enumerate(self.names) if name != "t"])
        if not space.size:
            raise ValueError("The box has no axis but t, and so no boundary. Use box.initial.")
        *shares, choice = jax.random.uniform(key, (len(self.names) + 1,))
        which, end = jnp.divmod((2 * space.size * choice).astype(int), 2)
        on_face = np.arange(len(self.names)) == jnp.asarray(space)[which]
        return self._at(jnp.where(on_face, end, jnp.stack(shares)))

    def time(self, point: Point) -> Array:
        """Its coordinate t, for `vm.Sampled(..., time=box.time)`."""
        return point[self.axis("t")]

    def grid(self, count: int | Sequence[int] = 101) -> Float[np.ndarray, "*counts axes"]:
        """Even points, with `count` along each axis, the ends included."""
        counts = np.broadcast_to(count, len(self.names))
        axes = map(np.linspace, self.lower, self.upper, counts)
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)

    def _at(self, shares: Point) -> Point:
        """Exact at both ends."""
        return (1 - shares) * np.array(self.lower) + shares * np.array(self.upper)


def _interval(name: str, pair: tuple[float, float]) -> tuple[float, float]:
    ends = checks.real(name, pair)
    if np.shape(ends) != (2,) or not ends[0] < ends[1]:  # type: ignore[index]
        raise ValueError(f"{name} must be a pair (lower, upper) that increases, not {pair!r}.")
    return float(pair[0]), float(pair[1])


class Network(eqx.Module):
    """A tanh network on a box, whose inputs are scaled to z in [−1, 1].

        u = Wₖ tanh(… tanh(W₁ z + b₁) …) + bₖ

    It takes a point, or an array of points along leading axes.

    Args:
        box: the domain.
        widths: of the hidden layers. For a given number of weights, deep and narrow does best.
        outputs: how many numbers it returns, as a vector. None is one scalar.
        periodic: the axes along which it is exactly periodic. Each enters as cos πz and sin πz.
        sines: a frequency s, which makes the first layer sin(s W₁ z + b₁). It suits waves, with s
            about half of their largest wavenumber in z.
        seed: of the first weights.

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
        names = [periodic] if isinstance(periodic, str) else periodic
        self.box, self.periodic = box, tuple(sorted(set(map(box.axis, names))))
        self.outputs = None if outputs is None else checks.count("outputs", outputs, 1)
        self.sines = None if sines is None else float(checks.scalar("sines", sines, "positive"))
        hidden = [checks.count("widths", width, 1) for width in widths]
        sizes = len(box.names) + len(self.periodic), *hidden, self.outputs or 1
        rng = np.random.default_rng(checks.count("seed", seed))
        weights = [rng.normal(0, a**-0.5, (a, b)) for a, b in itertools.pairwise(sizes)]
        biases = [rng.normal(0, 0.1, size) for size in sizes[1:]]
        if self.sines and hidden:
            biases[0] = rng.uniform(-np.pi, np.pi, hidden[0]) / self.sines
        self.weights, self.biases = jax.tree.map(jnp.asarray, (weights, biases))

    def __call__(self, point: Float[Array, "*points axes"]) -> Array:
        h = self._inputs(jnp.asarray(point))
        for i, (weight, bias) in enumerate(zip(self.weights[:-1], self.biases, strict=False)):
            h = h @ weight + bias
            h = jnp.sin(self.sines * h) if self.sines and i == 0 else jnp.tanh(h)
        h = h @ self.weights[-1] + self.biases[-1]
        return h[..., 0] if self.outputs is None else h

    def _inputs(self, point: Array) -> Array:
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
            angle = np.pi * z[..., i]
            columns += [jnp.cos(angle), jnp.sin(angle)] if i in self.periodic else [z[..., i]]
        return jnp.stack(columns, axis=-1)


def derivative(u: Callable, *axes: int | str) -> Callable:
    """The partial derivative of u along each of `axes` in turn, as a function of a point.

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
    for index in [_index(u, axis) for axis in axes]:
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
    def partial(point: Point) -> Array:
        point = jnp.asarray(point)
        point = point if eqx.is_inexact_array(point) else point.astype(float)
        if point.ndim == 0 or index >= point.shape[-1]:
            raise ValueError(f"A point of shape {point.shape} has no coordinate {index}.")
        direction = jnp.broadcast_to(np.eye(point.shape[-1], dtype=point.dtype)[index], point.shape)
        return jax.jvp(u, (point,), (direction,))[1]

    return partial
