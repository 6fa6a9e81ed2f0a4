"""Compiling a small program as a single CPU kernel.

XLA's CPU runtime launches each operation of a loop by itself, which at n = 2 takes ten times as
long as the arithmetic. It can compile a call as one kernel instead, if the call is marked and
holds nothing that needs a library. JAX 0.12 finds such calls by itself; this file serves 0.10.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ._structure import equations

_MOST_ELEMENTS = 2**13  # in a factor of a product; with more, launches do not matter
_OPTIONS = {  # a kernel can call neither a library nor the thread pool
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_PLAIN = {
    "abs", "add", "add_any", "and", "argmax", "broadcast_in_dim", "clamp", "concatenate",
    "convert_element_type", "cos", "cosh", "custom_jvp_call", "custom_linear_solve", "div",
    "dot_general", "dynamic_slice", "eq", "exp", "expm1", "gather", "ge", "gt", "integer_pow",
    "iota", "is_finite", "jit", "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "name",
    "ne", "neg", "not", "or", "pad", "pow", "reduce_and", "reduce_max", "reduce_or", "reduce_sum",
    "rem", "remat2", "reshape", "rsqrt", "scan", "select_n", "sign", "sin", "sinh", "slice",
    "split", "sqrt", "square", "squeeze", "stack", "stop_gradient", "sub", "tanh", "transpose",
    "unstack",
}  # fmt: skip


def suits_one_kernel(jaxpr: Any) -> bool:
    if jax.default_backend() != "cpu" or jax.__version_info__[:2] != (0, 10):
        return False
    eqns = list(equations(jaxpr))
    products = [eqn for eqn in eqns if eqn.primitive.name in ("dot_general", "mul")]
    return (
        all(eqn.primitive.name in _PLAIN for eqn in eqns)
        and all(var.aval.size <= _MOST_ELEMENTS for eqn in products for var in eqn.invars)
        and all(v.aval.size and jnp.issubdtype(v.aval.dtype, jnp.number) for v in jaxpr.invars)
    )


def as_one_kernel(fn: Callable, example: list) -> Callable:
    """`fn` as one kernel, or `fn` as it is if XLA declines. Only for use outside any trace."""
    from jax.experimental.xla_metadata import set_xla_metadata  # later versions may move it

    @jax.jit
    def body(data: list) -> Any:
        # XLA aborts on a marked call that ignores an argument, so every one is read.
        return fn(data), sum(jnp.ravel(array)[0] for array in data)

    def marked(data: list) -> Any:
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            return body(data)

    kernel = jax.jit(marked, compiler_options=_OPTIONS)
    try:
        kernel.lower(example).compile()
    except jax.errors.JaxRuntimeError:
        return fn
    return lambda data: kernel(data)[0]
