"""Tracing a user's rule into programs, in which each call of f stays an open query."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from vmdin_jax._equation.parameters import one_lane_of
from vmdin_jax._jax import queries
from vmdin_jax._jax.annotations import Scalar, Tree, Vector
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.reading import jaxprs
from vmdin_jax._jax.tracing import Program, trace
from vmdin_jax._methods.counting import Counters, CountingOracle
from vmdin_jax._methods.rule.objective import RuleObjective


class RulePrograms(eqx.Module):
    """A rule's own code, traced. Its state is a flat list of plain arrays."""

    init: Program  # (x, keywords) ↦ the state
    step: Program  # (x, state, k, keywords) ↦ the next x and state
    resume: Program | None  # (x, v, state) ↦ the x and state from which a later run goes on
    # Kept apart, so that `step` is the same program whatever schedules the rule is given.
    schedules: Program | None  # (k, parameters) ↦ the keywords that are schedules, at k
    questions: frozenset[str] = eqx.field(static=True)  # the methods of f that they call
    remembers_objective: bool = eqx.field(static=True)  # whether the state is no use for another F
    reads_k: bool = eqx.field(static=True)
    ends_in_prox: bool = eqx.field(static=True)


class RuleCode(NamedTuple):
    """The Python functions behind those programs. The first three also take f."""

    init: Callable
    step: Callable
    resume: Callable | None
    schedules: Callable | None
    remembers_objective: bool  # whether the rule says so itself
    ends_in_prox: bool


class Answers:
    """Answers the queries of those programs from the run's oracle. It is an `Answerer`."""

    def __init__(self, f: CountingOracle):
        self._f = f
        self.active = f.active

    @property
    def counters(self) -> Counters:
        return self._f.counters

    @counters.setter
    def counters(self, counters: Counters) -> None:
        self._f.counters = counters

    def answer(self, question: str, *operands: Any) -> Sequence:
        if question == "value_and_grad":
            found = self._f.evaluate(*operands)
            return found.value, found.grad
        return [getattr(self._f, question)(*operands)]


def step_number() -> jax.ShapeDtypeStruct:
    """Return the type of k. Weakly typed, k/(k + 3) has all the digits of x, and its dtype."""
    return jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int), weak_type=True)


def plain_keywords(parameters: dict[str, Tree]) -> dict[str, Tree]:
    """Return those of a rule's parameters, named as by `by_name`, that belong to no schedule."""
    return {name: value for name, value in parameters.items() if "." not in name}


def trace_rule(code: RuleCode, parameters: dict[str, Tree], layout: Layout) -> RulePrograms:
    """Trace a rule for one lane."""
    f = RuleObjective(layout)
    k = step_number()
    one_lane = one_lane_of(parameters, layout.dtype)
    for name, value in plain_keywords(parameters).items():
        if is_integer(value):
            one_lane[name] = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(value.dtype))
    keywords = plain_keywords(one_lane)
    schedules = None
    if code.schedules is not None:
        schedules = trace("A schedule of the rule", code.schedules, k, one_lane)
        keywords |= jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), schedules.shapes)

    # The types of the state that the loop carries, and of the one that a step returns.
    carried: Tree = _UNKNOWN
    returned: Tree = _UNKNOWN

    def first_state(x: Vector, keywords: dict) -> list:
        nonlocal carried
        state = _as_arrays("init", code.init(f, x, keywords), layout)
        if carried is _UNKNOWN:
            carried = jax.tree.map(jax.typeof, state)
        return _as_leaves(state, carried)

    def next_state(x: Vector, leaves: list, k: Scalar, keywords: dict) -> tuple[Vector, list]:
        nonlocal returned
        state = _from_leaves(leaves, carried)
        with _missing_init_named(state):
            result = code.step(f, x, state, k, keywords)
        x, state = _checked(result, layout)
        _require_alike(state, carried)
        returned = jax.tree.map(_widest, carried, jax.tree.map(jax.typeof, state))
        return x, _as_leaves(state, returned)

    def resumed(x: Vector, v: Vector, leaves: list) -> tuple[Vector, list]:
        assert code.resume is not None
        x, state = _checked(code.resume(f, x, v, _from_leaves(leaves, carried)), layout)
        return x, _as_leaves(state, carried)

    # A state that starts as the integer 0 and goes on as a float must be a float from the start.
    # So both are traced again until the types stop changing.
    x = layout.vector
    while True:
        init = trace("init", first_state, x, keywords)
        leaves = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in init.shapes]
        step = trace("step", next_state, x, leaves, k, keywords)
        if returned == carried:
            break
        carried = returned
    resume = None if code.resume is None else trace("resume", resumed, x, x, leaves)

    questions: set[str] = set()
    for program in init, step:
        _require_countable(program)
        _require_integer_seeds(program)
        questions |= queries.questions(program.code.jaxpr)
    k_variable = step.code.jaxpr.invars[-1 - len(keywords)]
    return RulePrograms(
        init=init,
        step=step,
        resume=resume,
        schedules=schedules,
        questions=frozenset(questions),
        remembers_objective=code.remembers_objective or _may_remember_objective(init, step),
        ends_in_prox=code.ends_in_prox,
        reads_k=k_variable in queries.used_variables(step.code.jaxpr),
    )


def is_integer(value: Any) -> bool:
    """Return whether it is an integer, or an array of them."""
    return eqx.is_array_like(value) and jnp.issubdtype(jnp.result_type(value), jnp.integer)


def _may_remember_objective(init: Program, step: Program) -> bool:
    """Return whether the state may hold a value or a gradient that a later step takes on trust.

    It may if `init` calls f, or if the step reads values of F, or stores a gradient as it is. Any
    other rule has only momentum, which serves for any F.
    """
    if not init.shapes:
        return False
    reads_values = queries.used_answers(step.code.jaxpr) & _VALUES
    stores_gradient = "value_and_grad" in queries.returned_answers(step.code.jaxpr)
    return bool(queries.questions(init.code.jaxpr) or reads_values or stores_gradient)


@contextlib.contextmanager
def _missing_init_named(state: Tree) -> Iterator[None]:
    """Explain an error that comes from using a state of None as if it held something."""
    try:
        yield
    except (AttributeError, TypeError, ValueError) as error:
        if state is not None or "None" not in str(error):
            raise
        raise TypeError(
            f"step failed, and its state was None: {error}\nThe first state is what init returns. "
            "Pass an init, as in vm.Rule(step, 100, init=lambda f, x, **parameters: (x, 1.0))."
        ) from error


_VALUES = {("value", 0), ("value_and_grad", 0), ("g", 0)}  # the answers that are parts of F
_UNKNOWN = object()  # since None is the type of a rule without a state


def _require_countable(program: Program) -> None:
    operation = queries.out_of_reach(program.code.jaxpr)
    if operation is not None:
        raise TypeError(
            f"The rule calls f inside an operation ({operation}) where the calls cannot be "
            "counted. For a linear system use f.solve, with linear_solver=vm.CG() if you like; or "
            "write the loop with jax.lax.while_loop or fori_loop."
        )


def _require_integer_seeds(program: Program) -> None:
    """Refuse a float as a random seed, which JAX would do only once the run is compiled."""
    for eqn in jaxprs.equations(program.code.jaxpr):
        if eqn.primitive.name == "random_seed" and eqn.invars[0].aval.dtype.kind == "f":
            raise TypeError(
                "The rule makes a random key from a float. Pass the seed as an integer, such as "
                "seed=0 and not 0.0, and the rule will receive an integer."
            )


def _checked(result: Any, layout: Layout) -> tuple[Vector, Tree]:
    """Return the x and the state in what `step` returned."""
    if not (isinstance(result, (tuple, list)) and len(result) == 2):
        raise TypeError(
            "step must return a pair: the next x, and the next state. Without a state, write "
            "`return x, None`."
        )
    x, state = result
    shape = layout.vector.shape
    if getattr(x, "shape", None) != shape or not jnp.issubdtype(x.dtype, jnp.floating):
        found = f"{x.dtype} of shape {x.shape}" if eqx.is_array(x) else f"a {type(x).__name__}"
        raise ValueError(f"step must return x as a flat real vector of shape {shape}, not {found}.")
    return jnp.asarray(x, layout.dtype), _as_arrays("step", state, layout)


def _as_arrays(name: str, state: Tree, layout: Layout) -> Tree:
    """Return the state with arrays for its numbers. Python's floats take the dtype of x."""

    def as_array(leaf: Any) -> Any:
        if not eqx.is_array_like(leaf):
            raise TypeError(
                f"The state that {name} returns must hold arrays and numbers alone, not {leaf!r}."
            )
        array = jnp.asarray(leaf)
        if _is_key(array):
            return array
        python_float = eqx.is_inexact_array(array) and jax.typeof(array).weak_type
        return array.astype(layout.dtype if python_float else array.dtype)  # drops any weak type

    return jax.tree.map(as_array, state)


def _require_alike(state: Tree, before: Tree) -> None:
    def outline(tree: Tree) -> Tree:
        return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]

    def described(tree: Tree) -> Tree:
        return jax.tree.map(lambda leaf: f"shape {leaf.shape}", tree)

    if outline(state) != outline(before):
        raise ValueError(
            "step must return a state with the structure and shapes of the one it was given, "
            f"{described(before)}, but returned {described(state)}. The first state comes from "
            "init=, or else is None."
        )


def _widest(before: Any, after: Any) -> Any:
    """Return the type to carry. A float keeps its dtype, whatever the step promotes it to."""
    was_float = jnp.issubdtype(before.dtype, jnp.floating)
    becomes_float = jnp.issubdtype(after.dtype, jnp.floating)
    return after if becomes_float and not was_float else before


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _as_leaves(state: Tree, types: Tree) -> list:
    """Return the state as plain arrays, which NumPy and a file can hold too."""
    pairs = zip(jax.tree.leaves(state), jax.tree.leaves(types), strict=True)
    return [
        jax.random.key_data(leaf) if _is_key(leaf) else leaf.astype(like.dtype)
        for leaf, like in pairs
    ]


def _from_leaves(leaves: list, types: Tree) -> Tree:
    """Undo `_as_leaves`."""

    def restored(leaf: Any, like: Any) -> Any:
        if not _is_key(like):
            return leaf
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(jnp.zeros((), like.dtype)))

    likes, structure = jax.tree.flatten(types)
    return jax.tree.unflatten(structure, map(restored, leaves, likes))
