"""The tuned parameters as one vector, in coordinates where every point is a valid run.

A positive parameter has its logarithm for a coordinate. An exponent is its own coordinate, and is
kept non-negative. A momentum or a decay b in [0, 1) has −log(1 − b), the logarithm of the length of
its memory. The knots of a spline that may not rise have the logarithm of the first, and then the
drop in logarithm to each next one. Any other vector has a coordinate for each entry.
"""

import dataclasses
import enum
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from vmdin_jax._equation.parameters import Row
from vmdin_jax._equation.schedules import Family, Schedule, Spline, Steps
from vmdin_jax._jax.annotations import Parameter
from vmdin_jax._methods.hessian_free import Metric
from vmdin_jax._methods.rule import Rule
from vmdin_jax._methods.rule.tracing import is_integer
from vmdin_jax._sweep.lane_parameters import changed, lane_parameters
from vmdin_jax._sweep.request import Request

Coordinates = Float[np.ndarray, " d"]
LowAndHigh = tuple[float, float] | None

_DECADE = np.log(10)
_LOG_LIMIT = 30 * _DECADE  # keeps the exponential of a coordinate finite in float32
_LARGEST_EXPONENT = 50.0  # of a `Power`, unless bounds say otherwise
_LONGEST_MEMORY = 6 * _DECADE  # keeps a fraction below 1 in float32
_NUM_BUMPS = 8  # smooth directions along the steps of a schedule

# In a request with dynamics, these names are positive numbers of the equation or of its scheme.
# Without dynamics they are parameters of a rule, and are treated as the user's own.
_POSITIVE = "beta", "scale", "tikhonov", "step_size", "lipschitz"


class Ranges(NamedTuple):
    """Where the search may go. Each field is a number for one coordinate, or an array for all."""

    given: Any  # the user's value, moved into the bounds; −inf for a logarithm of 0
    lower: Any  # the limits of the descent
    upper: Any
    sample_from: Any  # the range in which starts are sampled
    sample_to: Any

    def start(self) -> Coordinates:
        """Return the point within the limits that stands for the given one."""
        finite = np.where(np.isfinite(self.given), self.given, self.sample_from)
        return self.clip(finite)

    def clip(self, points: np.ndarray) -> np.ndarray:
        """Return the nearest points within the limits."""
        return np.clip(points, self.lower, self.upper)

    def sampled(self, shares: np.ndarray) -> np.ndarray:
        """Return the points of the range of starts that match these points of the unit cube."""
        return self.sample_from + (self.sample_to - self.sample_from) * shares


class _Kind(enum.Enum):
    SIZE = enum.auto()  # positive and of unknown magnitude, as ε₀ is: it is sampled widely
    POSITIVE = enum.auto()  # positive and near its given value, as a step size is
    EXPONENT = enum.auto()
    FRACTION = enum.auto()  # in [0, 1), as a momentum is
    KNOTS = enum.auto()  # the values of a spline that may not rise
    SIGNED = enum.auto()  # a parameter of the user's own that is not positive, or may cease to be


_TUNED_BY_DEFAULT = _Kind.SIZE, _Kind.FRACTION, _Kind.KNOTS, _Kind.SIGNED
_KIND_BY_FIELD = {"initial": _Kind.SIZE, "exponent": _Kind.EXPONENT, "values": _Kind.KNOTS}


class _TunedParameter(NamedTuple):
    name: str  # as in `lane_parameters`
    kind: _Kind
    bounds: LowAndHigh


@dataclasses.dataclass(frozen=True)
class Space:
    """The map from coordinates to the tuned parameters of a request.

    It holds no array, so compiled code takes it as a constant. The sizes of the parameters come
    from the request that each method is given.
    """

    parameters: tuple[_TunedParameter, ...]

    @classmethod
    def of(
        cls,
        request: Request,
        parameters: str | Sequence[str] | None,
        bounds: Mapping[str, tuple[float, float]] | None,
    ) -> "Space":
        """Return the space that these arguments of `tune` describe, after checking them."""
        bounds = dict(bounds or {})
        kinds = {}
        for name in lane_parameters(request):
            kind = _kind_of(request, name, bounds.get(name))
            if kind is not None:
                kinds[name] = kind
        names = _tuned_names(parameters, kinds)

        for name, pair in bounds.items():
            if name not in names:
                raise ValueError(f"bounds names {name!r}, but the tuned parameters are {names}.")
            least = -np.inf if kinds[name] is _Kind.SIGNED else 0
            if np.shape(pair) != (2,) or not least <= pair[0] <= pair[1]:
                raise ValueError(f"bounds[{name!r}] must be (low, high) with 0 ≤ low ≤ high.")
            bounds[name] = float(pair[0]), float(pair[1])
        for name in names:  # the knots of a spline keep their own coordinates
            if _domain(request, name) == "fraction" and isinstance(_owner(request, name), Spline):
                bounds.setdefault(name, (0.0, -np.expm1(-_LONGEST_MEMORY)))
        return cls(tuple(_TunedParameter(name, kinds[name], bounds.get(name)) for name in names))

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    def size(self, request: Request) -> int:
        """Return the number of coordinates."""
        return sum(_size(request, name) for name in self.names)

    def ranges(self, request: Request) -> Ranges:
        """Return the request's own point, the limits, and the range in which to sample starts."""
        typical_size = _typical_size(request)
        by_coordinate = []
        for name, kind, bounds in self.parameters:
            entries = _entries(request, name)
            if kind is _Kind.KNOTS:
                by_coordinate.append(_range_of(kind, entries[0], typical_size, bounds))
                by_coordinate += _ranges_of_drops(entries)
            else:
                by_coordinate += [_range_of(kind, entry, typical_size, bounds) for entry in entries]
        return Ranges(*(np.array(column) for column in zip(*by_coordinate, strict=True)))

    def parameters_at(self, request: Request, points: Parameter) -> dict[str, Any]:
        """Return the parameters by name, for the coordinates along the last axis of `points`."""
        xp = np if isinstance(points, np.ndarray) else jnp
        values = {}
        offset = 0
        for name, kind, bounds in self.parameters:
            size = _size(request, name)
            value = points[..., offset : offset + size]
            offset += size
            if kind is _Kind.KNOTS:
                # The logarithm of a knot is the first coordinate less the drops up to that knot.
                # The running sum also subtracts the first coordinate, so that is doubled.
                value = xp.maximum(2 * value[..., :1] - xp.cumsum(value, axis=-1), -_LOG_LIMIT)
            if kind is _Kind.FRACTION:
                value = -xp.expm1(-value)
            elif kind not in (_Kind.EXPONENT, _Kind.SIGNED):
                value = xp.exp(value)
            is_vector = isinstance(lane_parameters(request)[name], tuple)
            if not is_vector:
                value = value[..., 0]
            if bounds:
                # The limits of the coordinates keep all values within bounds, except for rounding
                # and for the knots after the first. `clip` would halve the gradient on a bound.
                low, high = bounds
                value = xp.where(value < low, low, xp.where(value > high, high, value))
            values[name] = value
        return values

    def request_at(self, request: Request, point: Parameter) -> Request:
        """Return the request with the parameters at that point, each in the form that it had."""

        def number(value: Any) -> Any:
            return float(value) if isinstance(point, np.ndarray) else value

        values: dict[str, Any] = {}
        for name, value in self.parameters_at(request, point).items():
            if isinstance(lane_parameters(request)[name], Row):
                values[name] = Row(value)
            elif np.ndim(value):
                values[name] = tuple(number(entry) for entry in value)
            else:
                values[name] = number(value)
        return request._replace(**changed(request, values))

    def num_step_values(self, request: Request) -> int:
        """Return how many of the coordinates are values of a `Steps`."""
        return sum(_size(request, name) for name in self.names if _is_by_step(request, name))

    def shared_basis(self, request: Request) -> Float[np.ndarray, "d parameters"]:
        """Return for each parameter the direction that moves all its entries alike."""
        sizes = [_size(request, name) for name in self.names]
        return np.repeat(np.eye(len(sizes)), sizes, axis=0)

    def smooth_basis(self, request: Request) -> Any:
        """Return a sparse matrix whose columns are the directions in which Adam moves.

        Each coordinate is one. A long `Steps` also has some that move neighbouring steps together.
        """
        from scipy import sparse  # slow to import

        blocks = []
        for name in self.names:
            size = _size(request, name)
            block = sparse.eye_array(size)
            if _is_by_step(request, name) and size > _NUM_BUMPS:
                block = sparse.hstack([_smooth_directions(size), block])
            blocks.append(block)
        return sparse.block_diag(blocks, format="csr")


def _smooth_directions(num_steps: int) -> Float[np.ndarray, "steps directions"]:
    """Return a constant and some hat functions, evenly spaced in the logarithm of the step.

    So the hats are closest at the start of a run, where a schedule changes most.
    """
    log_steps = np.log1p(np.arange(num_steps))
    centres = np.linspace(0, log_steps[-1], _NUM_BUMPS)
    hats = [np.interp(log_steps, centres, heights) for heights in np.eye(_NUM_BUMPS)]
    return np.transpose([np.ones(num_steps), *hats])


def _tuned_names(wanted: str | Sequence[str] | None, kinds: dict[str, _Kind]) -> list[str]:
    """Return the full names of the parameters that the user means, of those in `kinds`."""
    known = list(kinds)
    if wanted is None:
        wanted = [name for name in known if kinds[name] in _TUNED_BY_DEFAULT]
    elif isinstance(wanted, str):
        wanted = [wanted]

    names: list[str] = []
    for word in wanted:  # "eps" stands for "eps.initial", "eps.exponent" and so on
        matches = [name for name in known if word in (name, name.partition(".")[0])]
        if not matches:
            raise ValueError(f"parameters names {word!r}, but there are only {known}.")
        names += [name for name in matches if name not in names]
    if not known:
        raise ValueError("Nothing to tune: the method has no parameter.")
    if not names:
        raise ValueError(f"Nothing to tune: pass parameters= from {known}, or use vm.Power.")
    return names


def _kind_of(request: Request, name: str, bounds: Any) -> _Kind | None:
    """Return how a parameter is tuned, or None if it cannot be. `bounds` are not checked yet."""
    _, _, field = name.partition(".")
    owner = _owner(request, name)
    has_dynamics = request.dynamics is not None
    method = request.method
    start_time = method.name_of_first_step if isinstance(method, Rule) else "t0"
    if name == start_time or field == "times" or is_integer(owner):
        return None

    # A rule may know where its own parameters belong. The user's bounds or value overrule it.
    domain = _domain(request, name)
    entries = _entries(request, name)
    holds_values = field in ("", "initial", "values") and not isinstance(owner, Family | Spline)
    if domain is not None and holds_values and bounds is None and entries.min() >= 0:
        return _Kind.FRACTION if domain == "fraction" and entries.max() < 1 else _Kind.SIZE

    if isinstance(owner, Spline) and owner.rising:
        return _Kind.SIZE
    if isinstance(owner, Steps) and has_dynamics:
        return _Kind.SIZE  # a coefficient of the equation is never negative, even if it is 0 here

    is_known = bool(field) or (has_dynamics and name in _POSITIVE)
    if is_known and not isinstance(owner, Family | Steps):
        return _KIND_BY_FIELD.get(field, _Kind.POSITIVE)

    # Nothing is known of the user's own parameter. If it starts positive it stays so, unless its
    # bounds say otherwise.
    starts_signed = entries.min() <= 0
    may_turn_negative = np.size(bounds) == 2 and bounds[0] < 0
    return _Kind.SIGNED if starts_signed or may_turn_negative else _Kind.SIZE


def _domain(request: Request, name: str) -> str | None:
    part, _, _ = name.partition(".")
    return request.method.domain(part) if isinstance(request.method, Rule) else None


def _owner(request: Request, name: str) -> Any:
    """Return the schedule, or the other part of the request, that holds this parameter."""
    part, _, _ = name.partition(".")
    owner = getattr(request.dynamics, part, request.method._parts.get(part))
    return owner.shift if isinstance(owner, Metric) else owner


def _is_by_step(request: Request, name: str) -> bool:
    return isinstance(_owner(request, name), Steps)


def _size(request: Request, name: str) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(lane_parameters(request)[name]))


def _entries(request: Request, name: str) -> Coordinates:
    return np.asarray(lane_parameters(request)[name], float).ravel()


def _typical_size(request: Request) -> float:
    """Return the larger of ε(0) and α(0), or else 1. It stands in for a size given as 0."""
    if request.dynamics is None:
        return 1.0
    sizes = [
        float(schedule(0.0))
        for schedule in (request.dynamics.eps, request.dynamics.alpha)
        if isinstance(schedule, Schedule) and not isinstance(schedule, Family)
    ]
    return max(sizes, default=0.0) or 1.0


def _range_of(kind: _Kind, value: float, typical_size: float, bounds: LowAndHigh) -> Ranges:
    """Return the ranges of the one coordinate that stands for this value."""
    if kind is _Kind.EXPONENT:
        low, high = bounds or (0.0, _LARGEST_EXPONENT)
        given = np.clip(value, low, high)
        return Ranges(given, low, high, sample_from=low, sample_to=min(high, low + 3))
    if kind is _Kind.SIGNED:
        low, high = bounds or (-np.inf, np.inf)
        given = np.clip(value, low, high)
        radius = max(1, abs(value))  # so that the sample reaches 0, unless bounds forbid it
        sample_from = max(low, given - radius)
        sample_to = min(high, given + radius)
        return Ranges(given, low, high, sample_from, sample_to)
    if kind is _Kind.FRACTION:
        given = -np.log1p(-value)
        upper = max(_LONGEST_MEMORY, given)
        return Ranges(given, 0.0, upper, sample_from=0.0, sample_to=min(upper, given + _DECADE))
    if kind is _Kind.POSITIVE:
        return _log_range(value, bounds, in_place_of_0=0.1, decades=1)
    return _log_range(value, bounds, in_place_of_0=typical_size, decades=3)


def _log_range(value: float, bounds: LowAndHigh, in_place_of_0: float, decades: int) -> Ranges:
    """Return the ranges of a logarithm. Without bounds, `decades` either side are sampled."""
    with np.errstate(divide="ignore"):
        given, low, high = np.log([value, *(bounds or (0, np.inf))])
    log_size = np.log(value or in_place_of_0)
    # In extreme units the value itself is near the usual limit or past it, and needs room to move.
    limit = max(_LOG_LIMIT, abs(log_size) + 6 * _DECADE)
    lower, upper = np.clip([low, high], -limit, limit)
    centre = np.clip(log_size, lower, upper)
    return Ranges(
        given=np.clip(given, low, high),
        lower=lower,
        upper=upper,
        sample_from=lower if np.isfinite(low) else centre - decades * _DECADE,
        sample_to=upper if np.isfinite(high) else centre + decades * _DECADE,
    )


def _ranges_of_drops(knots: Coordinates) -> list[Ranges]:
    """Return the ranges of the drop in logarithm from each knot of a spline to the next."""
    largest_sampled = 2 * _DECADE / (len(knots) - 1)  # a sampled spline falls two decades at most
    return [
        Ranges(np.log(knot / following), 0, _LOG_LIMIT, sample_from=0, sample_to=largest_sampled)
        for knot, following in pairwise(knots)
    ]
