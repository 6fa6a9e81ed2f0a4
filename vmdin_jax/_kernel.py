"""Compiling a small program as a single CPU kernel.

XLA's CPU runtime launches each operation of a loop by itself, which at n = 2 takes ten times as
long as the arithmetic. It can compile a call as one kernel instead, if the call is marked and
needs neither a library nor the thread pool. JAX 0.12 finds such calls by itself. This file serves
0.10.2, the last release for Python 3.11, and its limits are those of that compiler.
"""

import functools
import os
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from ._structure import equations, inner_jaxprs

T = TypeVar("T")

_MOVES = {
    "broadcast_in_dim", "concatenate", "copy", "custom_jvp_call", "custom_linear_solve",
    "dynamic_slice", "gather", "iota", "jit", "name", "pad", "remat2", "reshape", "rev", "scan",
    "slice", "split", "squeeze", "stack", "stop_gradient", "transpose", "unstack",
}  # fmt: skip
_SIMPLE = {
    "abs", "add", "add_any", "and", "clamp", "convert_element_type", "cos", "div", "dot_general",
    "eq", "exp", "ge", "gt", "is_finite", "le", "log", "lt", "max", "min", "mul", "ne", "neg",
    "not", "or", "pow", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum", "rem",
    "rsqrt", "select_n", "sign", "sin", "sqrt", "square", "sub", "xor",
}  # fmt: skip
_COMPOUND = {
    "argmax", "argmin", "atan", "atan2", "cosh", "expm1", "integer_pow", "log1p", "logistic",
    "sinh", "tan", "tanh",
}  # fmt: skip
_PLAIN = _MOVES | _SIMPLE | _COMPOUND
_SEARCHES = {
    "bitcast_convert_type", "cond", "custom_vmap_call", "dynamic_update_slice",
    "optimization_barrier", "reduce", "shift_right_arithmetic", "shift_right_logical", "while",
    "xla_metadata_value",
}  # fmt: skip


def suits_one_kernel(jaxpr: Any) -> bool:
    """Whether `as_one_kernel` is worth a try. With large products, launches do not matter."""
    eqns = list(equations(jaxpr)) if _available() else None
    return (
        eqns is not None
        and all(eqn.primitive.name in _PLAIN for eqn in eqns)
        and all(_largest(e) <= 2**13 for e in eqns if e.primitive.name in ("dot_general", "mul"))
        and all(map(_readable, jaxpr.invars))
    )


def as_one_kernel(fn: Callable, example: list) -> Callable:
    """`fn` as one kernel, or `fn` as it is if XLA declines. Only for use outside any trace."""
    options = {
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    kernel = jax.jit(functools.partial(_marked, fn), compiler_options=options)
    try:
        kernel.lower(example).compile()
    except jax.errors.JaxRuntimeError:
        return fn
    return kernel


def fused(fn: Callable[..., T], *args: Any) -> T:
    """fn(*args) within a trace, as one kernel if it is small. It has no derivative.

    The options of the compiler are the caller's, so this keeps to what XLA would not hand to a
    library or to threads anyway. Lanes of a `vmap` share their launches, and go without.
    """
    if not _available():
        return fn(*args)
    closed, shapes = jax.make_jaxpr(lambda: fn(*args), return_shape=True)()
    plain = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
    marked = custom_vmap(lambda inputs: _marked(plain, inputs))

    @marked.def_vmap
    def _(size: int, batched: list, inputs: list) -> tuple[list, list]:
        results = jax.vmap(plain, ([0 if has_axis else None for has_axis in batched[0]],))(inputs)
        return results, [True] * len(results)

    run = marked if _stays_plain(closed.jaxpr) else plain
    return jax.tree.unflatten(jax.tree.structure(shapes), run(closed.consts))


def _available() -> bool:
    return (
        jax.__version_info__ == (0, 10, 2)
        and jax.default_backend() == "cpu"
        and jax.device_count() == 1  # a kernel cannot exchange the shards of an array
        and not re.search("[xy]nn|onednn", os.environ.get("XLA_FLAGS", ""))  # more libraries
    )


def _marked(fn: Callable, inputs: list) -> Any:
    from jax.experimental.xla_metadata import set_xla_metadata  # later versions may move it

    @jax.jit
    def kernel(inputs: list) -> Any:
        return fn(inputs), sum(jnp.ravel(array)[0].astype(float) for array in inputs)

    # XLA aborts on a marked call that ignores an argument. So every one is read, and barriers keep
    # XLA from folding a constant one into the call, and JAX from dropping what was read.
    results, read = kernel(jax.lax.optimization_barrier(inputs))
    read = set_xla_metadata(read, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier((results, read))[0]


def _stays_plain(jaxpr: Any) -> bool:
    """XLA has a library for products of matrices and for reductions of 4096 numbers. It has
    threads for a fusion of 18,000 operations."""
    eqns = list(equations(jaxpr))
    products = [eqn.invars for eqn in eqns if eqn.primitive.name == "dot_general"]
    return (
        {eqn.primitive.name for eqn in eqns} <= _PLAIN | _SEARCHES
        and all(min(a.aval.ndim, b.aval.ndim) <= 1 for a, b in products)
        and all(_largest(eqn) < 4000 for eqn in eqns)
        and _operations(jaxpr) < 18_000
        and all(map(_readable, jaxpr.constvars))
        and bool(jaxpr.constvars)
    )


def _operations(jaxpr: Any) -> int:
    """A bound on those of one fusion, which spans no loop, branch or marked call."""
    here, apart = 0, [0]
    for eqn in jaxpr.eqns:
        name, inside = eqn.primitive.name, map(_operations, inner_jaxprs(eqn))
        if name in _SEARCHES:
            apart += inside
        else:
            here += sum(inside) + _largest(eqn) * ((name in _SIMPLE) + 8 * (name in _COMPOUND))
    return max(here, *apart)


def _largest(eqn: Any) -> int:
    return max((var.aval.size for var in (*eqn.invars, *eqn.outvars)), default=0)


def _readable(var: Any) -> bool:
    kinds = jnp.floating, jnp.integer, jnp.bool_
    return var.aval.size > 0 and any(jnp.issubdtype(var.aval.dtype, kind) for kind in kinds)
