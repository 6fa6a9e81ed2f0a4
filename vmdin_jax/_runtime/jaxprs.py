"""Walking a jaxpr, and telling its data from its structure."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal


def opened(closed: Any) -> Any:
    """The jaxpr, with its constants as leading inputs. It then keeps no array or tracer alive."""
    jaxpr = closed.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def inner_jaxprs(eqn: Any) -> list:
    items = [i for p in eqn.params.values() for i in (p if isinstance(p, tuple) else (p,))]
    return [getattr(item, "jaxpr", item) for item in items if hasattr(item, "eqns")]


def equations(jaxpr: Any) -> Iterator[Any]:
    """All equations of a jaxpr, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from equations(inner)


def primitives(jaxpr: Any) -> set[str]:
    return {eqn.primitive.name for eqn in equations(jaxpr)}


def bodies(eqn: Any) -> list:
    """The programs inside a call, a loop or a branch. Their numbers are data, like any others."""
    match eqn.primitive.name:
        case "jit" | "scan" | "remat2":
            return [eqn.params["jaxpr"]]
        case "while":
            return [eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]]
        case "cond" if "branches_platforms" not in eqn.params:
            return list(eqn.params["branches"])
    return []


def value_of(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def is_number(atom: Any, eqn: Any = None) -> bool:
    """Whether this operand or result is a literal that may change without compiling again.

    Indices and whole exponents may not: the compiler turns them into slices and products.
    """
    if not isinstance(atom, Literal):
        return False
    name = eqn and eqn.primitive.name
    if jnp.issubdtype(value_of(atom).dtype, jnp.inexact):
        return not (name == "pow" and atom is eqn.invars[1] and float(atom.val.real).is_integer())
    return name in ("convert_element_type", "jit", "random_seed")


def apply(eqn: Any, operands: list) -> list:
    """The results of one equation."""
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return results if eqn.primitive.multiple_results else [results]
