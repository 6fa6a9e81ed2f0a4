"""Coordinates in which every point is a valid run, and built-in schedules never increase."""

import dataclasses
import enum
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from vmdin_jax._model.schedules import Family, Schedule
from vmdin_jax._runtime.annotations import Parameter
from vmdin_jax._verbs.lane_parameters import changed, lane_parameters
from vmdin_jax._verbs.request import Request

Point = Float[np.ndarray, " d"]

_DECADE = np.log(10)
_LOG_LIMIT = 30 * _DECADE  # keeps exp(u) finite in float32
_TIMES = "t0", "first_step"
_POSITIVE = (
    "beta",
    "step_size",
    "lipschitz",
)  # beside a dynamics. Any other number is the user's own


class _Axis(NamedTuple):
    given: float
    lower: float  # hard limits
    upper: float
    first: float  # the range in which to look for starts
    last: float


class _Kind(enum.Enum):
    SIZE = enum.auto()  # of ε or α, which is sampled over more decades than the next
    POSITIVE = enum.auto()
    EXPONENT = enum.auto()
    KNOTS = enum.auto()
    SIGNED = enum.auto()  # a parameter of the user's own that is not positive, or may cease to be


@dataclasses.dataclass(frozen=True)
class Space:
    """A positive parameter has its log for a coordinate. An exponent is its own, kept ≥ 0.

    The knots of a spline have the log of the first, and then the drop in log to each next one.
    """

    names: tuple[str, ...]
    kinds: tuple[_Kind, ...]
    bounds: tuple[tuple[float, float] | None, ...]

    @classmethod
    def of(
        cls,
        r: Request,
        parameters: str | Sequence[str] | None,
        bounds: Mapping[str, tuple[float, float]] | None,
    ) -> "Space":
        bounds = dict(bounds or {})
        kinds = {n: kind for n in lane_parameters(r) if (kind := _kind(r, n, bounds.get(n)))}
        known = list(kinds)
        if parameters is None:
            parameters = [n for n in known if kinds[n] in (_Kind.SIZE, _Kind.KNOTS, _Kind.SIGNED)]
        names: list[str] = []
        for wanted in [parameters] if isinstance(parameters, str) else parameters:
            matches = [name for name in known if wanted in (name, name.partition(".")[0])]
            if not matches:
                raise ValueError(f"parameters names {wanted!r}, but there are only {known}.")
            names += [name for name in matches if name not in names]
        if not names:
            remedy = (
                f"pass parameters= from {known}, or use vm.Power"
                if known
                else "the method has no parameter"
            )
            raise ValueError(f"Nothing to tune: {remedy}.")
        for name, pair in bounds.items():
            if name not in names:
                raise ValueError(f"bounds names {name!r}, but the tuned parameters are {names}.")
            least = -np.inf if kinds[name] is _Kind.SIGNED else 0
            if np.shape(pair) != (2,) or not least <= pair[0] <= pair[1]:
                raise ValueError(f"bounds[{name!r}] must be (low, high) with 0 ≤ low ≤ high.")
            bounds[name] = float(pair[0]), float(pair[1])
        return cls(tuple(names), tuple(kinds[n] for n in names), tuple(map(bounds.get, names)))

    def axes(self, r: Request) -> tuple[Point, ...]:
        """The given point, the lower and upper limits, and the ends of the range of starts."""
        schedules = () if r.dynamics is None else (r.dynamics.eps, r.dynamics.alpha)
        sizes = [
            float(s(0.0))
            for s in schedules
            if isinstance(s, Schedule) and not isinstance(s, Family)
        ]
        typical = max(sizes, default=0.0) or 1.0  # stands in for a parameter given as 0
        axes = []
        for name, kind, bounds in zip(self.names, self.kinds, self.bounds, strict=True):
            value = np.asarray(lane_parameters(r)[name], float).ravel()
            if kind is _Kind.EXPONENT:
                low, high = bounds or (0.0, 50.0)
                axes.append(_Axis(np.clip(value[0], low, high), low, high, low, min(high, low + 3)))
            elif kind is _Kind.SIGNED:
                low, high = bounds or (-np.inf, np.inf)
                given, radius = np.clip(value[0], low, high), max(1, abs(value[0]))
                first, last = max(low, given - radius), min(high, given + radius)
                axes.append(_Axis(given, low, high, first, last))
            elif kind is _Kind.POSITIVE:
                axes.append(_log_axis(value[0], 0.1, bounds, decades=1))
            else:
                axes.append(_log_axis(value[0], typical, bounds, decades=3))
            widest = 2 * _DECADE / max(1, len(value) - 1)
            axes += [_Axis(np.log(a / b), 0, _LOG_LIMIT, 0, widest) for a, b in pairwise(value)]
        return tuple(np.array(column) for column in zip(*axes, strict=True))

    def values(self, r: Request, u: Parameter) -> dict[str, Any]:
        """The parameters at the coordinates in the last axis of `u`."""
        xp, values, i = np if isinstance(u, np.ndarray) else jnp, {}, 0
        for name, kind, bounds in zip(self.names, self.kinds, self.bounds, strict=True):
            if kind is _Kind.KNOTS:
                knots = len(lane_parameters(r)[name])
                logs = 2 * u[..., i, None] - xp.cumsum(u[..., i : i + knots], axis=-1)
                value, i = xp.exp(xp.maximum(logs, -_LOG_LIMIT)), i + knots
            else:
                linear = kind in (_Kind.EXPONENT, _Kind.SIGNED)
                value, i = u[..., i] if linear else xp.exp(u[..., i]), i + 1
            if bounds:  # rounding aside, this acts on later knots alone
                low, high = bounds
                value = xp.where(value < low, low, xp.where(value > high, high, value))
            values[name] = value
        return values

    def moved(self, r: Request, u: Parameter) -> Request:
        """The request at the point `u`."""
        plain = float if isinstance(u, np.ndarray) else lambda value: value
        values = {
            name: tuple(map(plain, value)) if np.ndim(value) else plain(value)
            for name, value in self.values(r, u).items()
        }
        return r._replace(**changed(r, values))


def _kind(r: Request, name: str, bounds: Any) -> _Kind | None:
    part, _, field = name.partition(".")
    if name in _TIMES or field == "times":
        return None
    owner = getattr(r.dynamics, part, r.method._parts.get(part))
    if isinstance(owner, Family) or not (field or (r.dynamics and name in _POSITIVE)):
        signed = lane_parameters(r)[name] <= 0 or (np.size(bounds) == 2 and bounds[0] < 0)
        return _Kind.SIGNED if signed else _Kind.SIZE
    kinds = {"initial": _Kind.SIZE, "exponent": _Kind.EXPONENT, "values": _Kind.KNOTS}
    return kinds.get(field, _Kind.POSITIVE)


def _log_axis(value: float, typical: float, bounds: tuple | None, decades: int) -> _Axis:
    with np.errstate(divide="ignore"):
        given, low, high = np.log([value, *(bounds or (0, np.inf))])
    lower, upper = np.clip([low, high], -_LOG_LIMIT, _LOG_LIMIT)
    centre = np.clip(np.log(value or typical), lower, upper)
    first = lower if np.isfinite(low) else centre - decades * _DECADE
    last = upper if np.isfinite(high) else centre + decades * _DECADE
    return _Axis(np.clip(given, low, high), lower, upper, first, last)
