"""What makes two traced programs the same: their operations and shapes, but not their numbers."""

import enum
import hashlib
import types
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Primitive

from vmdin_jax._runtime.jaxprs import apply, bodies, is_number, value_of


class Description(NamedTuple):
    signature: tuple
    numbers: list  # the constants, and then the literals in the order of `replay`


_described: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def describe_body(body: Any) -> Description:
    """`describe`, once for each program that JAX itself has cached."""
    if body not in _described:
        _described[body] = describe(body)
    return _described[body]


def describe(program: Any, rules: tuple = ()) -> Description:
    """`rules` are the custom derivatives being described, which may well call themselves."""
    jaxpr, numbers = getattr(program, "jaxpr", program), list(getattr(program, "consts", ()))
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    places = {var: i for i, var in enumerate(inputs)}
    signature: list = [tuple(var.aval for var in inputs)]

    def operand(atom: Any, is_data: bool) -> Hashable:
        if not isinstance(atom, Literal):
            return places[atom]
        if not is_data:
            return _frozen(value_of(atom), rules)
        numbers.append(value_of(atom))
        return atom.aval

    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        operands = tuple(operand(atom, is_number(atom, eqn)) for atom in eqn.invars)
        inner = [describe(b, rules) if rules else describe_body(b) for b in bodies(eqn)]
        numbers += [number for body in inner for number in body.numbers]
        skipped = _LAZY if name in _DERIVATIVES else _INLINED if inner else ()
        params: tuple = tuple(
            (k, _frozen(v, rules)) for k, v in eqn.params.items() if k not in skipped
        )
        if name in _DERIVATIVES and (eqn.primitive, params) not in rules:
            params += (_derivative(eqn, (*rules, (eqn.primitive, params))),)
        signature.append((eqn.primitive, operands, params, *(b.signature for b in inner), eqn.ctx))
        places.update({var: len(places) + i for i, var in enumerate(eqn.outvars)})
    signature.append(tuple(operand(atom, is_number(atom)) for atom in jaxpr.outvars))
    return Description(tuple(signature), numbers)


_INLINED = "name", "jaxpr", "branches", "cond_jaxpr", "body_jaxpr"
_DERIVATIVES = "custom_jvp_call", "custom_vjp_call"
_LAZY = "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"


def _derivative(eqn: Any, rules: tuple) -> Hashable:
    """A custom rule is Python that JAX runs later, so it is traced here as well."""
    shapes = [atom.aval for atom in eqn.invars]
    first = eqn.params["num_consts"]
    moving = [i for i, a in enumerate(shapes) if i >= first and jnp.issubdtype(a.dtype, np.inexact)]

    def derivative(*inputs: Any) -> Any:
        def call(*values: Any) -> list:
            given = dict(zip(moving, values, strict=True))
            return apply(eqn, [given.get(i, value) for i, value in enumerate(inputs)])

        point = [inputs[i] for i in moving]
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(call, point, point)
        outputs, pull_back = jax.vjp(call, *point)
        return outputs, pull_back(outputs)

    try:
        examples = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in shapes]
        return _frozen(jax.make_jaxpr(derivative)(*examples), rules)
    except Exception as error:  # a rule that forbids differentiation, in any library's words
        return type(error).__name__


def _frozen(value: Any, rules: tuple) -> Hashable:
    """A parameter of an operation. Any numbers in it count as part of the program."""
    if value is None or isinstance(value, (int, str)):
        return value
    if isinstance(value, (tuple, list)):
        return tuple(_frozen(item, rules) for item in value)
    if hasattr(value, "eqns"):
        signature, numbers = describe(value, rules)
        return signature, _frozen(numbers, rules)
    if isinstance(value, (np.ndarray, jax.Array)) and not isinstance(value, jax.core.Tracer):
        return fingerprint(value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


class _Identity:
    """Compares an unhashable object, and keeps it alive so that its address is not reused."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def fingerprint(array: Any) -> str:
    """The dtype, the shape, and a digest of the entries."""
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return f"{array.dtype}{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"


def digest(signature: Hashable) -> str:
    """The signature as text that another process can compare. Of a callback it has no trace."""

    def text(part: Any) -> str:
        if isinstance(part, tuple):
            return f"({','.join(map(text, part))})"
        if isinstance(part, (types.NoneType, int, float, str, np.dtype, enum.Enum, Primitive)):
            return str(part)
        return f"{part.dtype}{part.shape}" if isinstance(part, jax.core.ShapedArray) else "?"

    return hashlib.sha256(text(signature).encode()).hexdigest()
