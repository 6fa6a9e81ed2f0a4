"""`Rule`: a user's own step as a method."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax._equation.parameters import by_name, with_named
from vmdin_jax._equation.schedules import number_or_schedule, show
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Count, Flag, Parameter, Tree, Vector
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.numerics import select
from vmdin_jax._jax.reading.jaxprs import primitives
from vmdin_jax._jax.tracing import replace
from vmdin_jax._linear.choice import checked
from vmdin_jax._linear.system import LinearSolver
from vmdin_jax._methods.counting import CountingOracle
from vmdin_jax._methods.fixed_step import FixedStep, Iterate, Move
from vmdin_jax._methods.rule.replacing import Replaceable
from vmdin_jax._methods.rule.tracing import (
    Answers,
    RuleCode,
    RulePrograms,
    is_integer,
    plain_keywords,
    step_number,
    trace_rule,
)
from vmdin_jax._methods.task import Method, Run, Task
from vmdin_jax._objectives.penalties import checked_penalty

# What each call of f is counted as.
_COUNTED_AS = {
    "value_and_grad": ("gradients",),
    "value": ("evaluations",),
    "hvp": ("hessian_products",),
    "prox": ("proxes",),
    "solve": ("solves", "cg_iterations", "factorizations"),
}
_ALWAYS_REPORTED = "gradients", "evaluations", "hessian_products", "proxes"

Domain = Literal["non-negative", "fraction"]  # a fraction lies in [0, 1)


class Rule(FixedStep, metaclass=Replaceable):
    """Turn a step function of your own into a method for `solve`, `sweep`, `tune` and `compare`.

        xₖ₊₁, sₖ₊₁ = step(f, xₖ, sₖ, k)

    Here s is a state that you define, such as the previous iterate. Write the step for a single
    run, with x as a flat vector. The library runs the loop, tests for stopping and sets the status.
    A rule takes no dynamics. In its result, the time t is the step number k, and v is xₖ − xₖ₋₁.

    The step reaches the objective through the object `f`. `f.value(x)`, `f.grad(x)` and
    `f.value_and_grad(x)` evaluate it, and `f.hvp(x, v)` returns ∇²f(x)v.
    `f.solve(x, shift, scale, b)` returns (shift·I + scale·∇²f(x))⁻¹b, by the library's linear
    solvers. `f.prox(x, scale)` and `f.g(x)` evaluate the non-smooth term; without a prox they
    return x and 0. `f.unflatten(x)` turns a flat vector into a pytree like x0, and
    `f.flatten(tree)` does the reverse.

    The result's `stats` count the calls that your rule makes. Calls that the library makes to
    record the histories are not counted.

    Args:
        step: a function `step(f, x, state, k, **parameters)` that returns the next x and the next
            state. k counts from 0. A subclass may pass None, and define `step` and `init` as
            methods.
        num_steps: how many steps to take.
        init: a function `init(f, x, **parameters)` that returns the first state, which is any
            pytree of arrays. Without `init`, the state is None.
        prox, g: the proximal operator `prox(x, scale)` of a non-smooth term g, and the function
            g(x), as in `HessianFree`.
        gtol, linear_solver: as in `SemiImplicit`.
        parameters: keywords for `step` and `init`. `tune` can tune a number, and `sweep` takes an
            array of values to try. A schedule, or any function of k, reaches the step as its value
            at k. A string, a Boolean or None is passed on unchanged. An integer is converted to a
            float, unless the rule then fails, as it would with a seed or a length. Such an integer
            stays an integer, and is not tuned.

    >>> def step(f, x, before, k, size, friction):
    ...     y = x + k / (k + friction) * (x - before)
    ...     return y - size * f.grad(y), x
    >>> rule = vm.Rule(step, 20, init=lambda f, x, **_: x, size=[0.1, 0.5], friction=3.0)
    >>> paths = vm.sweep(lambda x: (x - 2) ** 2, 0.0, method=rule)
    >>> paths.best.method.size.item(), paths.best.x.item(), paths.stats["gradients"].tolist()
    (0.5, 2.0, [20, 20])
    """

    _step: Any  # the user's function, or None in a subclass; once traced, its `RulePrograms`
    _init: Callable | None
    num_steps: int = eqx.field(static=True)
    prox: Callable | None
    g: Callable | None
    gtol: Parameter | None
    linear_solver: LinearSolver | None
    parameters: dict[str, Any]
    _settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    first_step: Parameter | None = None  # the k at which it continues another run
    needs_dynamics: ClassVar[bool] = False
    resumes: ClassVar[bool] = True
    # Whether the state hides gradients, which the next step subtracts from new ones.
    _compares_gradients: ClassVar[bool] = False
    # `_resume(f, x, v, state)` returns the x and the state from which a later run goes on.
    _resume: ClassVar[Callable | None] = None

    def __init__(
        self,
        step: Callable | None,
        num_steps: int,
        *,
        init: Callable | None = None,
        prox: Callable | None = None,
        g: Callable | None = None,
        gtol: float | None = None,
        linear_solver: LinearSolver | None = None,
        **parameters: Any,
    ):
        inherited = step is None and type(self).step is not Rule.step
        self._step = None if inherited else checks.function("step", step)
        self._init = None if init is None else checks.function("init", init)
        self.num_steps = checks.count("num_steps", num_steps)
        self.prox, self.g = checked_penalty(prox, g)
        self.gtol = checks.optional("gtol", gtol, "non-negative")
        self.linear_solver = checked(linear_solver)
        settings = {k: v for k, v in parameters.items() if isinstance(v, str | bool | None)}
        self._settings = tuple(settings.items())
        self.parameters = {
            name: _checked_parameter(name, value)
            for name, value in parameters.items()
            if name not in settings
        }
        self.first_step = None

    def step(self, *args: Any, **parameters: Any) -> Any:
        """Return the next x and state."""
        return self._step(*args, **parameters)

    def init(self, *args: Any, **parameters: Any) -> Any:
        """Return the first state."""
        return None if self._init is None else self._init(*args, **parameters)

    def __getattr__(self, name: str) -> Any:
        # Through `vars`, since JAX and pickle ask for attributes before the fields are set.
        given = vars(self).get("parameters", {}) | dict(vars(self).get("_settings", ()))
        if name not in given:
            raise AttributeError(f"{type(self).__name__} has no parameter or attribute {name!r}.")
        return given[name]

    def __repr__(self) -> str:
        given = self.parameters | dict(self._settings) | {"prox": self.prox, "gtol": self.gtol}
        named = [f"{name}={show(value)}" for name, value in given.items() if value is not None]
        step = [] if self._step is None else [checks.name_of(self._step)]
        return f"{type(self).__name__}({', '.join([*step, f'num_steps={self.num_steps}', *named])})"

    # A rule's time is the number of its step.

    @property
    def timing(self) -> tuple[Parameter, Parameter]:
        return (0.0 if self.first_step is None else self.first_step), 1.0

    def starting_at(self, t0: Parameter | None) -> Self:
        return replace(self, first_step=t0)

    def resembles(self, earlier: Any) -> bool:
        """Return whether `earlier` has the same class name, step name and settings as this rule.

        A saved file holds no code, so these are all that can be compared with a loaded rule.
        """
        if type(earlier).__name__ != type(self).__name__ or not isinstance(earlier, Rule):
            return False
        same_name = checks.name_of(earlier._step) == checks.name_of(self._step)
        return same_name and earlier._settings == self._settings

    @property
    def is_known_by_name(self) -> bool:
        """Whether its step holds no code of the user's, so that it cannot have been edited."""
        return self._step is None and type(self).__module__.startswith("vmdin_jax.")

    def domain(self, name: str) -> Domain | None:
        """Return where a parameter must stay when it is tuned, or None if that is not known."""
        return None

    # Tracing.

    def prepared(self, layout: Layout, has_lanes: bool) -> Self:
        """Prepare the rule for a run, converting integer parameters to floats where that works."""
        rule = super().prepared(layout, has_lanes)
        integers = {name: value for name, value in self.parameters.items() if is_integer(value)}
        if not integers:
            return rule
        floats = {name: checks.real(name, value) for name, value in integers.items()}
        if rule._with_parts(floats)._can_be_traced(layout):
            return rule._with_parts(floats)
        for name, value in floats.items():
            candidate = rule._with_parts({name: value})
            if candidate._can_be_traced(layout):
                rule = candidate
        return rule

    def _schedule_argument(self, layout: Layout) -> Any:
        return step_number()

    def _can_be_traced(self, layout: Layout) -> bool:
        try:
            self._programs(layout)
        except Exception:  # the call's own trace reports a real fault
            return False
        return True

    def traced(self, layout: Layout, args: tuple, forward_mode: bool) -> Method:
        """Return a plain `Rule` that holds programs and numbers, and no object of the user's.

        Its `parameters` are those that a lane may vary, under names such as "size.initial".
        """
        rule = object.__new__(Rule)  # with none of a subclass's own fields
        vars(rule).update(
            _step=self._programs(layout),
            _init=None,
            num_steps=self.num_steps,
            prox=self.prox,
            g=self.g,
            gtol=self.gtol,
            linear_solver=self.linear_solver,
            parameters=by_name(self.parameters),
            _settings=(),
            first_step=self.first_step,
        )
        return Method.traced(rule, layout, args, forward_mode)

    def _programs(self, layout: Layout) -> RulePrograms:
        # A Python integer is no parameter of a lane, and reaches the rule as a setting does.
        fixed = self.parameters | dict(self._settings)
        has_schedules = any(map(callable, self.parameters.values()))
        code = RuleCode(
            init=lambda f, x, keywords: self.init(f, x, **fixed | keywords),
            step=lambda f, x, state, k, keywords: self.step(f, x, state, k, **fixed | keywords),
            resume=None if self.first_step is None else self._resume,
            schedules=functools.partial(self._scheduled, layout.dtype) if has_schedules else None,
            remembers_objective=self._compares_gradients,
            ends_in_prox=self.ends_in_prox and self.is_known_by_name,  # a subclass may not
        )
        return trace_rule(code, by_name(self.parameters), layout)

    def _scheduled(self, dtype: Any, k: Any, values: dict[str, Tree]) -> dict[str, Any]:
        """Return the schedules at step k, given one lane's `values` as `by_name` names them."""
        lane = self.parameters | with_named(self.parameters, values)
        return {name: jnp.asarray(p(k), dtype) for name, p in lane.items() if callable(p)}

    def keywords_at(self, k: Any, dtype: Any) -> dict[str, Any]:
        """Return the keywords of `step` at k, for a rule that has one lane and is not traced."""
        return self.parameters | dict(self._settings) | self._scheduled(dtype, k, {})

    # Running, once it is traced.

    @property
    def _is_traced(self) -> bool:
        return isinstance(self._step, RulePrograms)

    @property
    def _questions(self) -> frozenset[str]:
        return self._step.questions if self._is_traced else frozenset()

    @property
    def solves(self) -> bool:  # type: ignore[override]
        return "solve" in self._questions

    @property
    def ends_in_prox(self) -> bool:  # type: ignore[override]
        return self._is_traced and self._step.ends_in_prox

    @property
    def second_order(self) -> bool:
        return self.solves or "hvp" in self._questions

    @property
    def counts(self) -> tuple[str, ...]:  # type: ignore[override]
        """The counters that the rule's calls of f can raise. The loop need not carry the rest."""
        asked = (kinds for call, kinds in _COUNTED_AS.items() if call in self._questions)
        return sum(asked, ())

    @property
    def has_reverse_mode(self) -> bool:
        return not self._is_traced or "while" not in primitives(self._step.step.code.jaxpr)

    def kept_shapes(self, x: Vector) -> list:
        return self._step.init.shapes if self._is_traced else []

    def run(self, task: Task) -> Run:
        rule = self
        if task.state is not None:
            task = task._replace(state=self._fitted(task.state, task.x0))
            if self._step.remembers_objective and self._step.reads_k:
                # A lane whose F has changed gets a new state from `init`, which is meant for k = 0.
                first_step, _ = self.timing
                rule = self.starting_at(jnp.where(task.same_objective, first_step, 0))
                task = task._replace(own_batches=True)
        run = FixedStep.run(rule, task)
        return run._replace(stats=dict.fromkeys(_ALWAYS_REPORTED, jnp.int32(0)) | run.stats)

    def _fitted(self, state: list, x: Vector) -> list:
        """Return the state of an earlier run in the dtypes of this one."""
        types = self.kept_shapes(x)
        if [leaf.shape for leaf in state] != [like.shape for like in types]:
            raise ValueError(
                "x0 is an earlier run of this rule, but its state has other shapes than init now "
                "returns, so it cannot be continued. To start afresh from its last point, pass "
                "x0.x."
            )
        return [leaf.astype(like.dtype) for leaf, like in zip(state, types, strict=True)]

    def start(self, f: CountingOracle, at: Iterate) -> Move:
        keywords = self._keywords(self._number(at))
        return Move(at.x, state=self._step.init.answered_by(Answers(f), at.x, keywords))

    def resume(self, f: CountingOracle, at: Iterate, kept: list, same_objective: Flag) -> Move:
        idle = f.counters
        x, state = at.x, kept
        if self._step.resume is not None:
            x, state = self._step.resume.answered_by(Answers(f), x, at.v, state)
        if self._step.remembers_objective:
            if_resumed, f.counters = f.counters, idle
            fresh = self.start(f, at)
            x, state, f.counters = select(
                same_objective, (x, state, if_resumed), (fresh.x, fresh.state, f.counters)
            )
        return Move(x, state=state)

    def advance(self, f: CountingOracle, at: Iterate, state: list) -> Move:
        k = self._number(at)
        x, state = self._step.step.answered_by(Answers(f), at.x, state, k, self._keywords(k))
        return Move(x, state=state)

    def _number(self, at: Iterate) -> Count:
        """Return the k that the rule sees, which counts on from any earlier run."""
        if self.first_step is None:
            return at.k
        return at.k + jnp.round(self.first_step).astype(at.k.dtype)

    def _keywords(self, k: Count) -> dict[str, Any]:
        schedules = self._step.schedules
        scheduled = {} if schedules is None else schedules(k, self.parameters)
        return plain_keywords(self.parameters) | scheduled

    # The parameters that sweep and tune.

    @property
    def _parts(self) -> dict[str, Any]:
        return self.parameters | {"prox": self.prox, self.name_of_first_step: self.first_step}

    @property
    def name_of_first_step(self) -> str:
        """The name of that field among the parameters, which may include a "first_step"."""
        taken = {name.partition(".")[0] for name in self.parameters}
        return "first_step_" if "first_step" in taken else "first_step"

    def _with_parts(self, parts: dict[str, Any]) -> Self:
        own = {name: part for name, part in parts.items() if name in self.parameters}
        fields = {name.removesuffix("_"): part for name, part in parts.items() if name not in own}
        return replace(self, parameters=self.parameters | own, **fields)

    @property
    def _parameters(self) -> dict[str, Tree]:
        # Tracing has already taken the rule's schedules apart into their parameters.
        taken_apart = self.parameters if self._is_traced else {}
        return taken_apart | super()._parameters

    def _with(self, values: Mapping[str, Tree]) -> Self:
        whole = {name: value for name, value in values.items() if name in self.parameters}
        others = {name: value for name, value in values.items() if name not in whole}
        return super()._with(others)._with_parts(whole)


def _checked_parameter(name: str, value: Any) -> Any:
    """Return a keyword as a number or a schedule. An integer stays one until it is `prepared`."""
    if "." in name:
        raise ValueError(
            f"A rule's parameter cannot be called {name!r}, since a dot marks a parameter of a "
            f"schedule, as in 'size.initial'. Call it {name.replace('.', '_')!r}."
        )
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"{name} is a random key, but a rule's parameters are numbers. Pass an integer, and "
            "make the key from it in init."
        )
    checked = number_or_schedule(name, value, "any")
    if callable(checked):
        return checked
    array = (jnp if checks.is_traced(value) else np).asarray(value)
    if not is_integer(array):
        return checked
    return array if array.ndim or checks.is_traced(array) else int(array)
