"""The domain of a PDE, and its samplers."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vmdin_jax._jax import checks

Place = Float[Array, " axes"]
PlaceSampler = Callable[[Array], Place]


class Box(eqx.Module):
    """A rectangular domain, given by a named interval for each axis.

    The coordinates of a point are in the order of the arguments. An axis named t is the time.
    `inside`, `initial`, `boundary` and the result of `face` each draw one point from a random key,
    so you can pass them as the `data` of a `vm.Sampled`.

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
        ends = [_checked_interval(name, pair) for name, pair in intervals.items()]
        self.names = tuple(intervals)
        self.lower = tuple(lower for lower, _ in ends)
        self.upper = tuple(upper for _, upper in ends)

    def axis(self, name: str) -> int:
        """Return the index of the named coordinate in a point."""
        if name not in self.names:
            raise ValueError(f"The box has the axes {', '.join(self.names)}, and no {name!r}.")
        return self.names.index(name)

    def inside(self, key: Array) -> Place:
        """Draw a point uniformly from the box."""
        return self._at(jax.random.uniform(key, (len(self.names),)))

    def face(self, /, **fixed: float) -> PlaceSampler:
        """Return a function that draws points with some coordinates fixed, as in `face(x=1)`."""
        values = {self.axis(name): value for name, value in fixed.items()}
        for i, value in values.items():
            if not self.lower[i] <= value <= self.upper[i]:
                interval = f"[{self.lower[i]:g}, {self.upper[i]:g}]"
                raise ValueError(f"{self.names[i]} = {value} lies outside the box's {interval}.")
        axes = range(len(self.names))
        is_fixed = np.array([i in values for i in axes])
        coordinates = [values.get(i, 0.0) for i in axes]

        def sample(key: Array) -> Place:
            return jnp.where(is_fixed, jnp.array(coordinates, float), self.inside(key))

        return sample

    def initial(self, key: Array) -> Place:
        """Draw a point uniformly from the face where t is at its lower end."""
        return self.face(t=self.lower[self.axis("t")])(key)

    def boundary(self, key: Array) -> Place:
        """Draw a point from the spatial boundary, where a coordinate other than t is at an end.

        Every such face is equally likely, whatever the units of the axes.
        """
        space_axes = np.array([i for i, name in enumerate(self.names) if name != "t"])
        if not space_axes.size:
            raise ValueError("The box has no axis but t, and so no boundary. Use box.initial.")
        # One more uniform number picks the face: an axis, and its lower (0) or upper (1) end.
        *shares, choice = jax.random.uniform(key, (len(self.names) + 1,))
        face = (2 * space_axes.size * choice).astype(int)
        which_axis, end = jnp.divmod(face, 2)
        is_fixed = np.arange(len(self.names)) == jnp.asarray(space_axes)[which_axis]
        return self._at(jnp.where(is_fixed, end, jnp.stack(shares)))

    def time(self, point: Place) -> Array:
        """Return the point's coordinate t, for `vm.Sampled(..., time=box.time)`."""
        return point[self.axis("t")]

    def grid(self, count: int | Sequence[int] = 101) -> Float[np.ndarray, "*counts axes"]:
        """Return evenly spaced points, with `count` along each axis, the ends included."""
        counts = np.broadcast_to(count, len(self.names))
        axes = map(np.linspace, self.lower, self.upper, counts)
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)

    def _at(self, shares: Place) -> Place:
        """Return the point at these shares of the intervals, in a form exact at both ends."""
        return (1 - shares) * np.array(self.lower) + shares * np.array(self.upper)


def _checked_interval(name: str, pair: tuple[float, float]) -> tuple[float, float]:
    ends = checks.real(name, pair)
    if np.shape(ends) != (2,) or not ends[0] < ends[1]:  # type: ignore[index]
        raise ValueError(f"{name} must be a pair (lower, upper) that increases, not {pair!r}.")
    return float(pair[0]), float(pair[1])
