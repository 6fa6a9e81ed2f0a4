"""Running a jaxpr on other numbers than those it was traced with."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal

from vmdin_jax._runtime.jaxprs import apply, bodies, is_number
from vmdin_jax._runtime.signature import describe_body


def replay(program: Any, numbers: list, *inputs: Any) -> list:
    """`numbers` stand in for those that `describe` lists."""
    jaxpr, supply = getattr(program, "jaxpr", program), iter(numbers)
    values = {var: next(supply) for var in jaxpr.constvars}
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any, eqn: Any = None) -> Any:
        if isinstance(atom, Literal):
            return next(supply) if is_number(atom, eqn) else atom.val
        return values[atom]

    for eqn in jaxpr.eqns:
        operands, inner = [read(atom, eqn) for atom in eqn.invars], bodies(eqn)
        shares = [list(itertools.islice(supply, len(describe_body(b).numbers))) for b in inner]
        if any(shares):
            functions = [functools.partial(replay, *b) for b in zip(inner, shares, strict=True)]
            results = _rebuilt(eqn, functions, operands)
        else:
            results = apply(eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _rebuilt(eqn: Any, functions: Sequence[Callable], operands: list) -> list:
    """A call, a loop or a branch, with `functions` for its bodies."""
    params = eqn.params
    match eqn.primitive.name:
        case "cond":
            return jax.lax.switch(operands[0], functions, *operands[1:])
        case "while":
            (test, body), first = functions, params["cond_nconsts"]
            second = first + params["body_nconsts"]
            return jax.lax.while_loop(
                lambda carry: test(*operands[:first], *carry)[0],
                lambda carry: body(*operands[first:second], *carry),
                operands[second:],
            )
        case "scan":
            return _scan(eqn, functions[0], operands)
        case "remat2":
            return jax.checkpoint(functions[0], policy=params["policy"])(*operands)
    return functions[0](*operands)


def _scan(eqn: Any, body: Callable, operands: list) -> list:
    """Operands are constants, the carry and slices, and results are the carry and stacks. What is
    sliced or stacked has one more axis outside than inside."""
    params, inside = eqn.params, eqn.params["jaxpr"].jaxpr

    def unstacked(outer: list, inner: list) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    carried, whole = unstacked(eqn.outvars, inside.outvars), unstacked(eqn.invars, inside.invars)

    def step(carry: list, slices: list) -> tuple[list, list]:
        results = body(*operands[: whole - carried], *carry, *slices)
        return results[:carried], results[carried:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, stacks = jax.lax.scan(
        step, operands[whole - carried : whole], operands[whole:], **options
    )
    return [*carry, *stacks]
