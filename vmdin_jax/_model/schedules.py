"""Schedules: the functions of time that serve as mass ε(t) and damping α(t)."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from vmdin_jax._model.layout import Layout
from vmdin_jax._model.parameters import Parametrised
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Parameter, Scalar, Tree
from vmdin_jax._runtime.compiling import split
from vmdin_jax._runtime.tracing import replace, trace


class Schedule(Parametrised):
    """A schedule with parameters, which broadcast if they are arrays."""

    @abc.abstractmethod
    def __call__(self, t: Parameter) -> Parameter: ...

    def _traced(self, name: str, layout: Layout) -> "Schedule":
        if type(self).__module__.startswith("vmdin_jax."):
            return self
        # A subclass is the user's code.
        family = Family(lambda t, **parameters: self._with(**parameters)(t))
        numbers = {k: v for k, v in self._parameters.items() if split(v)[0]}
        return family._with(**numbers)._traced(name, layout)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(show, vars(self).values()))})"


class Constant(Schedule):
    """A schedule that does not change. A plain number in its place means the same.

        s(t) = initial

    >>> float(vm.Constant(0.5)(7.0))
    0.5
    """

    initial: Parameter

    def __init__(self, initial: Parameter):
        self.initial = checks.real("initial (the value of eps or alpha)", initial, "non-negative")

    def __call__(self, t: Parameter) -> Parameter:
        return self.initial + jnp.zeros_like(t)

    __repr__ = Schedule.__repr__


class Power(Schedule):
    """A power of the time. The paper writes t in place of 1 + t.

        s(t) = initial / (1 + t)^exponent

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

    __repr__ = Schedule.__repr__


class Exponential(Schedule):
    """Exponential decay.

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

    __repr__ = Schedule.__repr__


class Spline(Schedule):
    """A positive, non-increasing curve through the knots (times[i], values[i]).

    log s(t) is a cubic Hermite spline. Its slope at an inner knot is the harmonic mean of the two
    neighbouring secants, which keeps it monotone. It is flat at the last knot and constant beyond
    it, and continues along the first secant before the first knot, so s is C¹ everywhere.

    The last axis of `values` runs over the knots; leading axes are lanes of a sweep.

    >>> schedule = vm.Spline([0.0, 5.0, 20.0], [1.0, 0.1, 0.01])
    >>> round(float(schedule(5.0)), 6), round(float(schedule(99.0)), 6)
    (0.1, 0.01)
    """

    times: tuple[Parameter, ...]
    values: tuple[Parameter, ...]  # one leaf a knot, so that leaves broadcast like any parameter

    def __init__(self, times: Parameter, values: Parameter):
        times, values = checks.real("times", times), checks.real("values", values, "positive")
        if np.ndim(times) != 1 or len(times) < 2 or np.shape(values)[-1:] != np.shape(times):
            raise ValueError(
                "Spline needs two or more times and a value for each, but times has shape "
                f"{np.shape(times)} and values {np.shape(values)}."
            )
        if not checks.is_traced(times) and np.any(np.diff(times) <= 0):
            raise ValueError("times must be strictly increasing: sort the knots.")
        if not checks.is_traced(values) and np.any(np.diff(values) > 0):
            raise ValueError("values must not increase. For a rising schedule, pass a function.")
        self.times = tuple(times[i] for i in range(len(times)))
        self.values = tuple(values[..., i][()] for i in range(len(times)))

    def __call__(self, t: Parameter) -> Parameter:
        t, *leaves = jnp.broadcast_arrays(t, *self.times, *self.values)
        times, values = jnp.split(jnp.stack(leaves), 2)
        logs, widths = jnp.log(values), jnp.diff(times, axis=0)
        secants = jnp.diff(logs, axis=0) / widths
        left, right = secants[:-1], secants[1:]
        inner = 2 * left * right / jnp.where(left + right == 0, 1, left + right)
        slopes = jnp.concatenate([secants[:1], inner, jnp.zeros_like(secants[:1])])

        u = (t - times[:-1]) / widths
        cubics = logs[:-1] + widths * u * (
            secants * u * (3 - 2 * u) + (1 - u) * (slopes[:-1] * (1 - u) - slopes[1:] * u)
        )
        inside = jnp.where((times[:-1] <= t) & (t < times[1:]), cubics, 0).sum(axis=0)
        before = logs[0] + slopes[0] * (t - times[0])
        return jnp.exp(jnp.where(t < times[0], before, jnp.where(t < times[-1], inside, logs[-1])))

    __repr__ = Schedule.__repr__


class Family(Schedule):
    """Your own schedule `fn(t, **parameters)`, whose parameters sweep and tune.

    `fn` sees one number for each parameter, so it need not broadcast.

    >>> round(float(vm.Family(lambda t, e0: e0 / jnp.log2(2 + t), e0=3.0)(6.0)), 6)
    1.0
    """

    fn: Callable
    parameters: dict[str, Parameter]

    def __init__(self, fn: Callable, /, **parameters: Parameter):
        self.fn = checks.function("fn", fn)
        self.parameters = {name: checks.real(name, value) for name, value in parameters.items()}

    def __call__(self, t: Parameter) -> Parameter:
        return self.fn(t, **self.parameters)

    @property
    def _parameters(self) -> dict[str, Tree]:
        return self.parameters

    def _with(self, **parameters: Tree) -> Self:
        return replace(self, parameters=self.parameters | parameters)

    def _traced(self, name: str, layout: Layout) -> Self:
        one_lane = jax.tree.map(lambda _: layout.scalar, self.parameters)
        call = Partial(lambda fn, t, parameters: fn(t, **parameters), self.fn)
        return replace(self, fn=trace(name, call, layout.scalar, one_lane))

    def __repr__(self) -> str:
        named = (f"{name}={show(value)}" for name, value in self.parameters.items())
        return f"{type(self).__name__}({', '.join([show(self.fn), *named])})"


class Snapshot(NamedTuple):
    """What a `Feedback` sees. x, v and grad are pytrees like x0."""

    t: Scalar
    x: Tree
    v: Tree
    value: Scalar
    grad: Tree
    grad_norm: Scalar


class Feedback(Family):
    """A closed-loop schedule `fn(state, **parameters)`, for the fixed-step methods.

    `state` has `t`, `x`, `v`, `value`, `grad` and `grad_norm` at the start of the step. Those of a
    `Sampled` objective are of that step's batch. The parameters sweep and tune, and derivatives of
    a run pass through the state. The paper's theorems do not cover closed loops.

    >>> alpha = vm.Feedback(lambda state, c: c * state.grad_norm**0.5, c=1.0)
    >>> path = vm.solve(lambda x: x**2, 2.0, vm.LevenbergMarquardt(alpha), vm.SemiImplicit(1.0, 1))
    >>> float(path.x.round(12))  # α = √4, so the step is 4/(2 + 2)
    1.0
    """

    def __init__(self, fn: Callable, /, **parameters: Parameter):
        super().__init__(fn, **parameters)

    def __call__(self, state: Any) -> Parameter:
        if not hasattr(state, "grad_norm"):
            raise TypeError(
                "A Feedback schedule is no function of time. It needs the state of a run of "
                "vm.SemiImplicit or vm.HessianFree."
            )
        return self.fn(state, **self.parameters)

    def _traced(self, name: str, layout: Layout) -> Self:
        def call(fn: Callable, layout: Layout, flat: Snapshot, parameters: dict) -> Tree:
            trees = {part: layout.tree(getattr(flat, part)) for part in ("x", "v", "grad")}
            return fn(flat._replace(**trees), **parameters)

        vector, scalar = layout.vector, layout.scalar
        state = Snapshot(t=scalar, x=vector, v=vector, value=scalar, grad=vector, grad_norm=scalar)
        one_lane = jax.tree.map(lambda _: scalar, self.parameters)
        return replace(self, fn=trace(name, Partial(call, self.fn, layout), state, one_lane))

    __repr__ = Family.__repr__


def as_schedule(name: str, value: Any) -> Callable:
    if callable(value):
        return checks.function(name, value)
    return Constant(checks.real(name, value, "non-negative"))


def show(value: Any) -> str:
    """A parameter or schedule as short text: Python that can be pasted, where it is one lane."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(show, value))}]"
    if isinstance(value, jax.tree_util.Partial):
        return getattr(value.func, "__name__", "<function>")
    if not isinstance(value, (float, np.generic, np.ndarray, jax.Array)):
        return repr(value)
    if np.ndim(value) or checks.is_traced(value):
        return f"<array {np.shape(value)}>"
    return str(np.asarray(value))
