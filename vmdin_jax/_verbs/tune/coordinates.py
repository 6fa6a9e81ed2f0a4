"""Coordinates in which every point is a positive, non-increasing schedule."""

import dataclasses
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from vmdin_jax._model.dynamics import VMDIN, with_parameters
from vmdin_jax._model.dynamics import parameters as parameters_of
from vmdin_jax._model.schedules import Schedule
from vmdin_jax._runtime.annotations import Parameter

Point = Float[np.ndarray, " d"]

_DECADE = np.log(10)
_LOG_LIMIT = 30 * _DECADE  # keeps exp(u) finite in float32


class _Axis(NamedTuple):
    given: float
    lower: float  # hard limits
    upper: float
    first: float  # the range in which to look for starts
    last: float


@dataclasses.dataclass(frozen=True)
class Space:
    """An exponent is its own coordinate, kept at 0 or above, and a positive parameter has its log.

    The knots of a spline have the log of the first, and then the drop in log to each next one.
    """

    names: tuple[str, ...]
    bounds: tuple[tuple[float, float] | None, ...]

    @classmethod
    def of(
        cls,
        dynamics: VMDIN,
        parameters: str | Sequence[str] | None,
        bounds: Mapping[str, tuple[float, float]] | None,
    ) -> "Space":
        known = [name for name in parameters_of(dynamics) if not name.endswith(".times")]
        if parameters is None:
            parameters = [name for name in known if name.endswith(("initial", "values"))]
        names: list[str] = []
        for wanted in [parameters] if isinstance(parameters, str) else parameters:
            matches = [name for name in known if wanted in (name, name.partition(".")[0])]
            if not matches:
                raise ValueError(f"parameters names {wanted!r}, but {dynamics} has only {known}.")
            names += [name for name in matches if name not in names]
        if not names:
            raise ValueError(f"Nothing to tune: pass parameters= from {known}, or use vm.Power.")
        bounds = dict(bounds or {})
        for name, pair in bounds.items():
            if name not in names:
                raise ValueError(f"bounds names {name!r}, but the tuned parameters are {names}.")
            if np.shape(pair) != (2,) or not 0 <= pair[0] <= pair[1]:
                raise ValueError(f"bounds[{name!r}] must be (low, high) with 0 ≤ low ≤ high.")
            bounds[name] = float(pair[0]), float(pair[1])
        return cls(tuple(names), tuple(bounds.get(name) for name in names))

    def axes(self, dynamics: VMDIN) -> tuple[Point, ...]:
        """The given point, the lower and upper limits, and the ends of the range of starts."""
        sizes = [float(s(0.0)) for s in (dynamics.eps, dynamics.alpha) if isinstance(s, Schedule)]
        usual = max(sizes, default=0.0) or 1.0  # stands in for a parameter given as 0
        axes = []
        for name, bounds in zip(self.names, self.bounds, strict=True):
            value = np.asarray(parameters_of(dynamics)[name], float).ravel()
            if name.endswith("exponent"):
                low, high = bounds or (0.0, 50.0)
                axes.append(_Axis(np.clip(value[0], low, high), low, high, low, min(high, low + 3)))
            elif name.endswith(("initial", "values")):
                axes.append(_log_axis(value[0], usual, bounds, decades=3))
            else:
                axes.append(_log_axis(value[0], 0.1, bounds, decades=1))
            widest = 2 * _DECADE / max(1, len(value) - 1)
            axes += [_Axis(np.log(a / b), 0, _LOG_LIMIT, 0, widest) for a, b in pairwise(value)]
        return tuple(np.array(column) for column in zip(*axes, strict=True))

    def values(self, dynamics: VMDIN, u: Parameter) -> dict[str, Any]:
        """The parameters at the coordinates in the last axis of `u`."""
        xp, values, i = np if isinstance(u, np.ndarray) else jnp, {}, 0
        for name, bounds in zip(self.names, self.bounds, strict=True):
            if name.endswith("values"):
                knots = len(parameters_of(dynamics)[name])
                logs = 2 * u[..., i, None] - xp.cumsum(u[..., i : i + knots], axis=-1)
                value, i = xp.exp(xp.maximum(logs, -_LOG_LIMIT)), i + knots
            else:
                value, i = u[..., i] if name.endswith("exponent") else xp.exp(u[..., i]), i + 1
            if bounds:  # rounding aside, this acts on later knots alone
                low, high = bounds
                value = xp.where(value < low, low, xp.where(value > high, high, value))
            values[name] = value
        return values

    def dynamics(self, dynamics: VMDIN, u: Parameter) -> VMDIN:
        """`dynamics` moved to the point `u`."""
        plain = float if isinstance(u, np.ndarray) else lambda value: value
        values = [
            tuple(map(plain, value)) if np.ndim(value) else plain(value)
            for value in self.values(dynamics, u).values()
        ]
        return with_parameters(dynamics, dict(zip(self.names, values, strict=True)))


def _log_axis(value: float, usual: float, bounds: tuple | None, decades: int) -> _Axis:
    with np.errstate(divide="ignore"):
        given, low, high = np.log([value, *(bounds or (0, np.inf))])
    lower, upper = np.clip([low, high], -_LOG_LIMIT, _LOG_LIMIT)
    centre = np.clip(np.log(value or usual), lower, upper)
    first = lower if np.isfinite(low) else centre - decades * _DECADE
    last = upper if np.isfinite(high) else centre + decades * _DECADE
    return _Axis(np.clip(given, low, high), lower, upper, first, last)
