"""The one place where a user's function runs.

Each call of the library traces the function afresh into a `Program`, so it is seen as it is at that
moment. A program has two parts: its code, which is the operations and their shapes, and its
numbers. Compiled code is looked up by the first part alone. So two lambdas that differ only in a
constant share one compilation, and the Python object that they came from does not matter.

`trace` makes a program, `signature.describe` separates its two parts, and `replay` joins them
again when the program is called.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal

from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.compiling import is_table, join, numpy_rules, split, under_numpy_rules
from vmdin_jax._jax.data import Labelled, with_closure_named
from vmdin_jax._jax.precise_product import asks_for_highest, precise_product_p
from vmdin_jax._jax.queries import Answerer, holds_queries, query_p, rebuilt_with_counters
from vmdin_jax._jax.reading import jaxprs
from vmdin_jax._jax.reading.rewriting import without_repeated_work
from vmdin_jax._jax.signature import describe
from vmdin_jax._jax.sparse.args import advice_on_sparse_matrices
from vmdin_jax._jax.sparse.matrix import as_given

T = TypeVar("T")

_NO_DERIVATIVE_BY_CLOSURE = (
    "A custom derivative rule in {0} closes over a traced value, so the result cannot be "
    "differentiated with respect to the values that {0} closes over. Pass the value to the rule "
    "as an argument."
)


@dataclasses.dataclass(frozen=True)
class Code:
    """The part of a program by which JAX's cache finds its compiled form."""

    signature: tuple = dataclasses.field(repr=False)
    results: Any  # the treedef of the result
    # Any jaxpr with this signature will do, since `replay` replaces the numbers in it.
    jaxpr: Any = dataclasses.field(compare=False, repr=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A traced function: a pytree whose leaves are its numbers, and which can be called.

    Of its arguments it reads only the arrays and floats, in order. All else about them was fixed
    when it was traced.
    """

    closure: list  # the arrays and floats that the function held or closed over
    literals: list  # the numbers that were written in its body, such as the 2 of 2.0 * x
    code: Code = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Tree, **keywords: Tree) -> Tree:
        return self.answered_by(None, args, keywords)

    def answered_by(self, answerer: Answerer | None, *args: Tree) -> Tree:
        """Call the program, and hand any queries that it holds to the answerer."""
        jaxpr = self.code.jaxpr
        data, _ = split(args)
        inputs = [
            _as_traced(value, var)
            for value, var in zip(self.closure + data, jaxpr.invars, strict=True)
        ]
        results = replay(jaxpr, self.literals, *inputs, answerer=answerer)
        return self.code.results.unflatten(map(jnp.asarray, results))

    @property
    def shapes(self) -> Tree:
        """The shapes and dtypes of the result."""
        return self.code.results.unflatten(var.aval for var in self.code.jaxpr.outvars)


def _as_traced(value: Any, var: Any) -> Any:
    """Give an input the type that this variable of the jaxpr had when it was traced."""
    if isinstance(var.aval, jax.ref.AbstractRef):
        # The program holds the contents of a mutable array, and each call gets a new one.
        return jax.new_ref(value)
    if jax.typeof(value).dtype == var.aval.dtype:
        return value
    return jnp.astype(value, var.aval.dtype)


def trace(name: str, fn: Callable, *args: Tree, merge: bool = False) -> Program:
    """Return the program of `fn`, for arguments like these.

    Args:
        name: what an error message calls the function.
        fn: the user's function. If it is a pytree, its arrays and floats are traced too.
        args: its arguments, or their shapes.
        merge: whether repeated work is done once. Which of the numbers are equal then becomes a
            part of the code.
    """
    run, data = _as_function_of_data(fn, args)
    try:
        with numpy_rules(data):
            closed, shapes = _jaxpr_of(run, data)
            jaxpr = jaxprs.opened(closed)
            if merge:
                jaxpr = without_repeated_work(jaxpr, closed.consts)
            signature, literals, captured = describe(jaxpr)
            consts = [_contents(const) for const in closed.consts]

            if _belong_to_this_trace(captured, run, data):
                closed, _ = _jaxpr_of(_differentiated_afresh(run), data)
                jaxpr = jaxprs.opened(closed)
                signature, literals, _ = describe(jaxpr, order=0)
                # Its derivatives run the user's Python, so it may share code with no other program.
                signature += (object(),)
                message = _NO_DERIVATIVE_BY_CLOSURE.format(name)
                consts = eqx.internal.nondifferentiable(closed.consts, msg=message)
    except (TypeError, ValueError) as error:
        explained = _explained(name, fn, error)
        if explained is error:
            raise
        raise explained from error

    held_by_fn, _ = split(fn)
    code = Code(signature=signature, results=jax.tree.structure(shapes), jaxpr=jaxpr)
    return Program(closure=[*consts, *held_by_fn], literals=literals, code=code)


def _as_function_of_data(fn: Callable, args: tuple) -> tuple[Callable[[list], Tree], list]:
    """Return the call fn(*args) as a function of a list of arrays and floats, and that list."""
    data, structure = split((fn, args))
    # A model's Python floats, such as a rate of dropout, are settings that it may branch on. So it
    # is given those floats themselves, in place of their tracers.
    settings = [
        leaf if type(leaf) is float and _is_users_model(node) else None
        for node in jax.tree.leaves((fn, args), is_leaf=_is_users_model)
        for leaf in split(node)[0]
    ]

    @under_numpy_rules
    def run(tracers: list) -> Tree:
        leaves = [
            tracer if setting is None else setting
            for tracer, setting in zip(tracers, settings, strict=True)
        ]
        return _call_in_either_form(*join(leaves, structure))

    return run, data


def _call_in_either_form(fn: Callable, args: tuple) -> Tree:
    """Return fn(*args). If that fails, try it with the other form of its tables and matrices.

    JAX may have refused a table, which it accepts as a `Labelled`. A `SparseMatrix` may have lacked
    an operation of the `BCOO` that it stands in for.
    """
    try:
        return fn(*args)
    except Exception:
        call = fn, args
        with_originals = as_given(call)
        has_tables = any(map(is_table, jax.tree.leaves(call)))
        has_stand_ins = jax.tree.structure(with_originals) != jax.tree.structure(call)  # type: ignore[operator]
        if not has_tables and not has_stand_ins:
            raise
    fn, args = jax.tree.map(
        lambda leaf: Labelled.of(leaf) if is_table(leaf) else leaf, with_originals
    )
    return fn(*args)


def _is_users_model(node: Any) -> bool:
    """Return whether it is an equinox module of the user's, whose Python floats are settings.

    The floats in the library's own modules may vary by lane, so they have to be traced.
    """
    if not isinstance(node, eqx.Module):
        return False
    return not any(cls.__module__.startswith("vmdin_jax.") for cls in type(node).__mro__)


def _jaxpr_of(run: Callable, data: list) -> tuple[Any, Tree]:
    """Return the closed jaxpr of run(data), and the shapes of its result."""
    # Without a new lambda JAX would recognise `run`, and return its last trace.
    return jax.make_jaxpr(lambda data: run(data), return_shape=True)(data)


def _contents(const: Any) -> Any:
    return const[...] if isinstance(const, jax.Ref) else const


def _belong_to_this_trace(captured: list, run: Callable, data: list) -> bool:
    """Return whether any tracer that a custom rule closes over was made while `run` was traced.

    The others belong to the caller's own `jit` or `grad`, and do no harm. They can be told apart
    because a second trace finds the very same ones.
    """
    if not captured:
        return False
    second_trace, _ = _jaxpr_of(run, data)
    captured_again = describe(second_trace).captured
    return not set(map(id, captured)) <= set(map(id, captured_again))


def _differentiated_afresh(fn: Callable) -> Callable:
    """Return `fn`, a function of one pytree, in a form that is run again for each derivative.

    Its custom rules then run at once. In a jaxpr they would run later, when the traced values that
    they close over no longer exist.
    """
    call = jax.custom_vjp(fn)

    def forward(primals: Tree) -> Tree:
        inputs = jax.tree.map(lambda primal: primal.value, primals)
        result = call(inputs)
        # JAX keeps one structure of residuals for all cases, so a shape has to tell whether an
        # input is perturbed: its marker has one entry if so, and otherwise none.
        markers = jax.tree.map(lambda primal: jnp.zeros(int(primal.perturbed)), primals)
        return result, (inputs, markers)

    def backward(residuals: Tree, cotangents: Tree) -> Tree:
        inputs, markers = residuals
        perturbed = jax.tree.map(lambda marker: marker.size > 0, markers)
        nonzero = jax.tree.map(lambda leaf: not isinstance(leaf, SymbolicZero), cotangents)

        def pull_back(inputs_and_cotangents: Tree) -> Tree:
            inputs, cotangents = inputs_and_cotangents
            varying, constant = eqx.partition(inputs, perturbed)

            def needed_results(varying: Tree) -> Tree:
                return eqx.filter(fn(eqx.combine(varying, constant)), nonzero)

            _, vjp = jax.vjp(needed_results, varying)
            return vjp(cotangents)

        # The next derivative meets the same rules, so it is treated in the same way.
        return _differentiated_afresh(pull_back)((inputs, eqx.filter(cotangents, nonzero)))

    call.defvjp(forward, backward, symbolic_zeros=True)
    return call


def _explained(name: str, fn: Callable, error: Exception) -> Exception:
    """Return an error that names the remedy for what `fn` raised, or else that error itself."""
    advice = advice_on_sparse_matrices(name, error)
    if advice:
        return TypeError(advice)
    if isinstance(error, jax.errors.TracerArrayConversionError):
        text = f"{name} passes a traced value to NumPy or SciPy. Use jax.numpy and jax.scipy in it."
        return with_closure_named(name, fn, TypeError(text))
    branching = jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError
    if isinstance(error, branching):
        return TypeError(
            f"{name} branches on a traced value, or turns one into a Python number. Use jnp.where "
            "or jax.lax.cond in place of `if`, and jax.numpy in place of `math` and `float`."
        )
    return with_closure_named(name, fn, error)


def replay(program: Any, numbers: list, *inputs: Any, answerer: Answerer | None = None) -> list:
    """Evaluate a jaxpr with other numbers than those that it was traced with.

    `numbers` take the places of those that `describe` lists, so the two must walk a jaxpr in the
    same order. Queries go to the `answerer`.
    """
    jaxpr = jaxprs.without_consts(program)
    remaining = iter(numbers)
    values = {var: next(remaining) for var in jaxpr.constvars}
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any, eqn: Any = None) -> Any:
        if not isinstance(atom, Literal):
            return values[atom]
        return next(remaining) if jaxprs.is_number(atom, eqn) else atom.val

    def take_numbers_of(body: Any) -> list:
        count = len(describe(body, order=0).numbers)
        return list(itertools.islice(remaining, count))

    for eqn in jaxpr.eqns:
        operands = [read(atom, eqn) for atom in eqn.invars]
        numbers_by_body = [take_numbers_of(body) for body in jaxprs.bodies(eqn)]
        results = _replay_equation(eqn, operands, numbers_by_body, answerer)
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _replay_equation(
    eqn: Any, operands: list, numbers_by_body: list[list], answerer: Answerer | None
) -> list:
    """Return the results of one equation. A call, a loop or a branch has bodies to replay too."""
    bodies = jaxprs.bodies(eqn)
    functions = [
        functools.partial(replay, body, numbers, answerer=answerer)
        for body, numbers in zip(bodies, numbers_by_body, strict=True)
    ]
    if answerer is not None:
        if eqn.primitive is query_p:
            return list(answerer.answer(eqn.params["question"], *operands))
        if holds_queries(eqn):
            return rebuilt_with_counters(eqn, functions, operands, answerer)
    if asks_for_highest(eqn):
        return [precise_product_p.bind(*operands, **eqn.params)]

    # Rebuilding traces the bodies again, so it is done only where something in them is replaced.
    inner_equations = (inner for body in bodies for inner in jaxprs.equations(body))
    if any(numbers_by_body) or any(map(asks_for_highest, inner_equations)):
        return jaxprs.rebuilt(eqn, functions, operands)
    return jaxprs.apply(eqn, operands)


def replace(module: T, **fields: Any) -> T:
    """Return a copy of a frozen object with other fields.

    Its constructor is not called, so the fields are not checked, and shapes may stand for arrays.
    """
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed
