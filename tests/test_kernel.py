"""A small program may compile as one kernel. It must equal the same program in many."""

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


@pytest.mark.parametrize("f", [OBJECTIVES[i] for i in (0, 2, 3)])
def test_a_search_on_constants_equals_one_lane_of_a_batch(f):
    def search(x0):
        return vm.minimize(f, x0, (1.0,), gtol=1e-9).x

    x0 = np.array([0.3, 0.2, 0.1])
    np.testing.assert_allclose(jax.jit(lambda: search(x0))(), jax.vmap(search)(x0[None])[0])


@pytest.mark.parametrize(("links", "size"), [(10, 150), (40, 1000)])
def test_a_long_fusion_compiles_on_either_side_of_the_limit(links, size):
    t = np.linspace(0, 1, size)

    def f(x):
        y = x * t
        for _ in range(links):
            y = y * t + x
        return jnp.sum((y - 1) ** 2)

    slope = t ** (links + 1) + np.polyval(np.ones(links), t)
    np.testing.assert_allclose(vm.minimize(f, 0.3).x, slope.sum() / (slope @ slope))


@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="later versions need no mark")
def test_a_small_search_is_marked_and_a_batch_is_not():
    def search(x0):
        return vm.minimize(OBJECTIVES[2], x0, (1.0,)).x

    def main(run, x0):
        text = jax.jit(run).lower(x0).as_text()
        return text.split("func.func private @_minimize")[1].split("func.func")[0]

    alone, batch = main(search, np.zeros(3)), main(jax.vmap(search), np.zeros((2, 3)))
    assert "xla_cpu_small_call" in alone and "stablehlo.while" not in alone
    assert "xla_cpu_small_call" not in batch and "stablehlo.while" in batch
