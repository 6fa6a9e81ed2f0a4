"""Schedules: the functions of time that serve as mass ε(t), damping α(t) and the like.

The built-in ones are formulas of their parameters, which compiled code can call as they are. A
function of the user's is first traced into a program, by `traced_schedule`.
"""

import abc
import contextlib
import itertools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from vmdin_jax._equation.parameters import Parametrised, Row, one_lane_of
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Parameter, Tree
from vmdin_jax._jax.compiling import split
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.tracing import replace, trace


class Schedule(Parametrised):
    """A schedule with parameters, which broadcast if they are arrays."""

    @abc.abstractmethod
    def __call__(self, t: Parameter) -> Parameter: ...

    def _traced(self, name: str, layout: Layout) -> "Schedule":
        """Return the schedule in a form that holds no Python code of the user's."""
        if type(self).__module__.startswith("vmdin_jax."):
            return self
        # A subclass is the user's code. It becomes a `Family` of those fields that hold numbers.
        family = Family(lambda t, **parameters: self._with(**parameters)(t))
        numbers = {key: value for key, value in self._parameters.items() if split(value)[0]}
        return family._with(**numbers)._traced(name, layout)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(show, vars(self).values()))})"


class Constant(Schedule):
    """A schedule that keeps the same value at all times. A plain number means the same.

        s(t) = initial

    >>> float(vm.Constant(0.5)(7.0))
    0.5
    """

    initial: Parameter

    def __init__(self, initial: Parameter):
        self.initial = checks.real("initial (the value of eps or alpha)", initial, "non-negative")

    def __call__(self, t: Parameter) -> Parameter:
        return self.initial + jnp.zeros_like(t)


class Power(Schedule):
    """A schedule that decays as a power of the time.

        s(t) = initial / (1 + t)^exponent

    The paper writes t in place of 1 + t.

    >>> float(vm.Power(8.0, 2.0)(3.0))
    0.5
    """

    initial: Parameter
    exponent: Parameter

    def __init__(self, initial: Parameter, exponent: Parameter):
        self.initial = checks.real("initial (eps or alpha at t = 0)", initial, "non-negative")
        self.exponent = checks.real("exponent", exponent)

    def __call__(self, t: Parameter) -> Parameter:
        return self.initial * jnp.power(1.0 + jnp.asarray(t), -self.exponent)


class Exponential(Schedule):
    """A schedule that decays exponentially in time.

        s(t) = initial · exp(−rate · t)

    >>> round(float(vm.Exponential(1.0, 0.5)(2.0)), 4)
    0.3679
    """

    initial: Parameter
    rate: Parameter

    def __init__(self, initial: Parameter, rate: Parameter):
        self.initial = checks.real("initial (eps or alpha at t = 0)", initial, "non-negative")
        self.rate = checks.real("rate", rate)

    def __call__(self, t: Parameter) -> Parameter:
        return self.initial * jnp.exp(-self.rate * jnp.asarray(t))


class Spline(Schedule):
    """A smooth, positive schedule that passes through the knots (times[i], values[i]).

    log s(t) is a cubic Hermite spline. Its slope at an inner knot is the harmonic mean of the two
    neighbouring secants, so s is monotone between knots. The slope is 0 at a peak, at a dip and at
    the last knot. After the last knot s is constant, and before the first knot log s continues
    along the first secant. So s is continuously differentiable everywhere.

    Args:
        times: two or more strictly increasing times.
        values: a positive value for each time, along the last axis. Any leading axes hold different
            schedules for a `sweep`.
        rising: whether the values may increase, both as given and when they are tuned.

    >>> schedule = vm.Spline([0.0, 5.0, 20.0], [1.0, 0.1, 0.01])
    >>> round(float(schedule(5.0)), 6), round(float(schedule(99.0)), 6)
    (0.1, 0.01)
    """

    times: tuple[Parameter, ...]
    values: tuple[Parameter, ...]  # one leaf a knot, so that leaves broadcast like any parameter
    # It is True if the values may rise, as given or as tuned, and otherwise None.
    rising: bool | None = eqx.field(default=None, static=True)

    def __init__(self, times: Parameter, values: Parameter, *, rising: bool = False):
        self.rising = True if rising else None
        times = checks.real("times", times)
        values = checks.real("values", values, "positive")
        if np.ndim(times) != 1 or len(times) < 2 or np.shape(values)[-1:] != np.shape(times):
            raise ValueError(
                "Spline needs two or more times and a value for each, but times has shape "
                f"{np.shape(times)} and values {np.shape(values)}."
            )
        if not checks.is_traced(times) and np.any(np.diff(times) <= 0):
            raise ValueError("times must be strictly increasing: sort the knots.")
        if not rising and not checks.is_traced(values) and np.any(np.diff(values) > 0):
            raise ValueError(
                "values must not increase. To allow a rising spline, pass rising=True."
            )
        self.times = tuple(times[i] for i in range(len(times)))
        # `[()]` turns an array without axes into a number, and leaves any other as it is.
        self.values = tuple(values[..., i][()] for i in range(len(times)))

    def __call__(self, t: Parameter) -> Parameter:
        # The knots run along the first axis, and the axes of t and of the lanes follow.
        t, *leaves = jnp.broadcast_arrays(t, *self.times, *self.values)
        times, values = jnp.split(jnp.stack(leaves), 2)
        logs = jnp.log(values)
        widths = jnp.diff(times, axis=0)
        secants = jnp.diff(logs, axis=0) / widths
        slopes = self._slopes_at_knots(secants)

        # The cubic of every interval is evaluated, and the one that holds t is picked out.
        u = (t - times[:-1]) / widths
        cubics = logs[:-1] + widths * u * (
            secants * u * (3 - 2 * u) + (1 - u) * (slopes[:-1] * (1 - u) - slopes[1:] * u)
        )
        holds_t = (times[:-1] <= t) & (t < times[1:])
        inside = jnp.where(holds_t, cubics, 0).sum(axis=0)
        before = logs[0] + slopes[0] * (t - times[0])

        is_before = t < times[0]
        inside_or_after = jnp.where(t < times[-1], inside, logs[-1])
        return jnp.exp(jnp.where(is_before, before, inside_or_after))

    def _slopes_at_knots(self, secants: Parameter) -> Parameter:
        left = secants[:-1]
        right = secants[1:]
        # The harmonic mean is at most twice the smaller secant, so no cubic overshoots its knots.
        inner = 2 * left * right / jnp.where(left + right == 0, 1, left + right)
        if self.rising:  # secants of opposite signs meet at a peak or a dip
            inner = jnp.where(left * right > 0, inner, 0)
        return jnp.concatenate([secants[:1], inner, jnp.zeros_like(secants[:1])])

    @property
    def _parameters(self) -> dict[str, Tree]:
        return {"times": self.times, "values": self.values}

    def __repr__(self) -> str:
        option = ", rising=True" if self.rising else ""
        return f"Spline({show(self.times)}, {show(self.values)}{option})"


class Steps(Schedule):
    """A schedule that lists a value for each step of a fixed-step method.

        s at step k = values[k]

    It is called with the step number k, not with the time t. After the end of the list, the last
    value holds. The values may rise as well as fall. Use it as a coefficient of the dynamics, as a
    step size, or as a parameter of a `Rule`.

    The last axis of `values` runs over the steps. Any leading axes hold different schedules for a
    `sweep`.

    >>> method = vm.methods.GradientDescent(vm.Steps([0.25, 0.125]), 3)
    >>> vm.solve(lambda x: x**2, 16.0, method=method).xs.tolist()
    [16.0, 8.0, 6.0, 4.5]
    """

    values: Parameter

    def __init__(self, values: Parameter):
        self.values = checks.real("values", values)
        if np.ndim(self.values) == 0 or np.shape(self.values)[-1] == 0:
            raise ValueError("values must hold one or more steps, along the last axis.")

    def __call__(self, k: Parameter) -> Parameter:
        values = jnp.asarray(self.values)
        index = jnp.round(k).astype(np.int32)
        return jnp.take(values, index, axis=-1, mode="clip")

    @property
    def _parameters(self) -> dict[str, Tree]:
        return {"values": Row(self.values)}

    def _with(self, **parameters: Tree) -> Self:
        return replace(self, **{name: row.entries for name, row in parameters.items()})

    def __repr__(self) -> str:
        return f"Steps({_shown_whole(self.values)})"


class Family(Schedule):
    """A schedule of your own, `fn(t, **parameters)`, whose parameters can be swept and tuned.

    In a `sweep`, an array parameter lists the values to try. Each run calls `fn` with one of those
    numbers, so `fn` does not have to broadcast.

    A parameter may also be a vector that `fn` needs whole. `sweep` detects this when `fn` fails on
    a single number, for example because it indexes the parameter. `fn` then receives the last axis
    of the array, and only the other axes are swept. `solve` and `tune` always pass the whole
    vector.

    >>> round(float(vm.Family(lambda t, e0: e0 / jnp.log2(2 + t), e0=3.0)(6.0)), 6)
    1.0
    """

    fn: Callable
    parameters: dict[str, Parameter]
    # The parameters that `fn` sees whole.
    _vectors: tuple[str, ...] | None = eqx.field(default=None, static=True)

    def __init__(self, fn: Callable, /, **parameters: Parameter):
        self.fn = checks.function("fn", fn)
        self.parameters = {name: checks.real(name, value) for name, value in parameters.items()}
        self._vectors = None

    def __call__(self, t: Parameter) -> Parameter:
        return self.fn(t, **self.parameters)

    @property
    def _parameters(self) -> dict[str, Tree]:
        rows = {name: Row(self.parameters[name]) for name in self._vectors or ()}
        return self.parameters | rows

    def _with(self, **parameters: Tree) -> Self:
        return replace(self, parameters=self.parameters | self._plain(parameters))

    @staticmethod
    def _plain(parameters: dict[str, Tree]) -> dict[str, Tree]:
        """Return the parameters as `fn` takes them, with an array in place of each `Row`."""
        return {
            name: value.entries if isinstance(value, Row) else value
            for name, value in parameters.items()
        }

    def _traced(self, name: str, layout: Layout) -> Self:
        parameters = self._plain(one_lane_of(self._parameters, layout.dtype))
        # As an argument of the `Partial`, any arrays inside `fn` are traced as data.
        call = Partial(lambda fn, t, parameters: fn(t, **parameters), self.fn)
        return replace(self, fn=trace(name, call, layout.scalar, parameters))

    def _with_scalar_result(self, name: str, layout: Layout, has_lanes: bool, time: Any) -> Self:
        """Return the family, marked with the vectors that make it a scalar at such a `time`."""

        def works(family: Family) -> bool:
            def value(t: Parameter, parameters: dict[str, Tree]) -> Parameter:
                return family._with(**parameters)(t)

            one_lane = one_lane_of(family._parameters, layout.dtype)
            return trace(name, value, time, one_lane).shapes.shape == ()

        return self._with_vectors_found(works, has_lanes)

    def _with_vectors_found(self, works: Callable[["Family"], bool], has_lanes: bool) -> Self:
        """Return the family, marked with the fewest arrays that `fn` must see whole to work."""
        arrays = [name for name, value in self.parameters.items() if np.ndim(value)]
        if not arrays or self._vectors is not None:
            return self
        fewest = 0 if has_lanes else len(arrays)  # without lanes, an array can only be a vector
        for num_vectors in range(fewest, len(arrays) + 1):
            for names in itertools.combinations(arrays, num_vectors):
                candidate = replace(self, _vectors=names or None)
                with contextlib.suppress(Exception):  # the call's own trace reports a real fault
                    if works(candidate):
                        return candidate
        return self

    def __repr__(self) -> str:
        arguments = [show(self.fn)]
        for name, value in self.parameters.items():
            text = _shown_whole(value) if name in (self._vectors or ()) else show(value)
            arguments.append(f"{name}={text}")
        return f"{type(self).__name__}({', '.join(arguments)})"


def as_schedule(name: str, value: Any) -> Callable:
    """Check a non-negative coefficient, and return it as a function of time."""
    value = number_or_schedule(name, value, "non-negative")
    return value if callable(value) else Constant(value)


def number_or_schedule(name: str, value: Any, sign: checks.Sign) -> Any:
    """Check a coefficient that may stay a number. The sign of a function is taken on trust."""
    if isinstance(value, Steps):
        checks.real(name, value.values, sign)
    if callable(value):
        return checks.function(name, value)
    return checks.real(name, value, sign)


def traced_schedule(name: str, schedule: Any, layout: Layout) -> Any:
    """Return the schedule with any function of the user's as a program. A number stays as it is."""
    if isinstance(schedule, Schedule):
        return schedule._traced(name, layout)
    if callable(schedule):
        return trace(name, schedule, layout.scalar)
    return schedule


def show(value: Any) -> str:
    """Return a parameter or a schedule as short text. For one lane it can be pasted as Python."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(show, value))}]"
    if isinstance(value, jax.tree_util.Partial):
        return getattr(value.func, "__name__", "<function>")
    if not isinstance(value, (float, np.generic, np.ndarray, jax.Array)):
        return repr(value)
    if np.ndim(value) or checks.is_traced(value):
        return f"<array {np.shape(value)}>"
    return str(np.asarray(value))


def _shown_whole(vector: Any) -> str:
    """Return a short vector as the list of its entries, and any other as `show` does."""
    is_short = np.ndim(vector) == 1 and len(vector) <= 8
    if is_short and not checks.is_traced(vector):
        return show(tuple(np.asarray(vector)))
    return show(vector)
