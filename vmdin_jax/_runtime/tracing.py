"""The one place where a user's function runs.

Each call traces it afresh into a `Program`, so it is seen as it is now. Compiled code is looked up
by the program's signature, so the Python object that it came from does not matter.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from vmdin_jax._runtime.annotations import Tree
from vmdin_jax._runtime.compiling import is_table, join, numpy_rules, split, tables_as_arrays
from vmdin_jax._runtime.jaxprs import opened
from vmdin_jax._runtime.replay import replay
from vmdin_jax._runtime.signature import describe

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Code:
    signature: tuple = dataclasses.field(repr=False)
    results: Any  # their treedef
    jaxpr: Any = dataclasses.field(compare=False, repr=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A pure function. Of its arguments it reads the arrays and floats, in order."""

    closure: list  # the arrays and floats that the function held or closed over
    literals: list
    code: Code = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Tree, **keywords: Tree) -> Tree:
        jaxpr, inputs = self.code.jaxpr, self.closure + split((args, keywords))[0]
        inputs = [_conformed(*pair) for pair in zip(inputs, jaxpr.invars, strict=True)]
        results = replay(jaxpr, self.literals, *inputs)
        return self.code.results.unflatten(map(jnp.asarray, results))

    @property
    def shapes(self) -> Tree:
        """Of the result."""
        return self.code.results.unflatten(var.aval for var in self.code.jaxpr.outvars)


def _conformed(value: Any, var: Any) -> Any:
    if isinstance(var.aval, jax.ref.AbstractRef):
        return jax.new_ref(value)
    return value if jax.typeof(value).dtype == var.aval.dtype else jnp.astype(value, var.aval.dtype)


def trace(name: str, fn: Callable, *args: Tree) -> Program:
    """`fn` on arguments like these. If `fn` is a pytree, its arrays and floats are traced too."""
    data, structure = split((fn, args))

    def fresh(*data: Any) -> Tree:  # JAX would recognise `fn` itself, and not run it again
        fn, args = join(data, structure)
        try:
            return fn(*args)
        except Exception:
            if not any(map(is_table, jax.tree.leaves((fn, args)))):
                raise
        # A function that cannot use its tables as they are, by column say, wants them as arrays.
        fn, args = tables_as_arrays((fn, args), jnp.asarray)
        return fn(*args)

    try:
        with numpy_rules():
            closed, shapes = jax.make_jaxpr(fresh, return_shape=True)(*data)
            jaxpr = opened(closed)
            signature, literals = describe(jaxpr)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} passes a traced value to NumPy or SciPy. Use jax.numpy and jax.scipy in it."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} branches on a traced value, or turns one into a Python number. Use jnp.where "
            "or jax.lax.cond in place of `if`, and jax.numpy in place of `math` and `float`."
        ) from error
    code = Code(signature, jax.tree.structure(shapes), jaxpr)
    held = [const[...] if isinstance(const, jax.Ref) else const for const in closed.consts]
    return Program([*held, *split(fn)[0]], literals, code)


def replace(module: T, **fields: Any) -> T:
    """A copy of a frozen object with other fields, which its constructor does not check again."""
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed
