"""A call outside any trace may compile as one kernel. It must equal the same call under jit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vmdin_jax as vm

TABLE = np.random.default_rng(0).normal(size=(300, 3))
OBJECTIVES = [
    lambda x, c: 1.0,
    lambda x, c: x[0] + 0 * c,
    lambda x, c: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (c - x[:-1]) ** 2),
    lambda x, c: jnp.mean(jax.nn.softplus(TABLE @ x)) + x @ x,
    lambda x, c: jax.nn.logsumexp(x) + jnp.sum(jnp.sqrt(1 + jnp.outer(x, x) ** 2)),
]


@pytest.mark.parametrize(
    "method",
    [
        *(vm.SemiImplicit(0.1, steps) for steps in (0, 1, 7)),
        vm.HessianFree(0.1, 3, vm.prox.L1(0.1)),
    ],
    ids=["0", "1", "7", "prox"],
)
@pytest.mark.parametrize("f", OBJECTIVES)
def test_eager_equals_traced_even_with_unused_arguments(f, method):
    def run():
        dynamics = vm.VMDIN(vm.Power(1, 1), 0.5)
        return vm.solve(f, [0.3, 0.2, 0.1], dynamics, method, args=(1.0,)).xs

    np.testing.assert_allclose(run(), jax.jit(run)(), rtol=1e-12)
