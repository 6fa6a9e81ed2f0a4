import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
import scipy.optimize

import vmdin_jax as vm

X0 = np.array([-1.2, 1.0])


def rosenbrock(x, a):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (a - x[0]) ** 2


def by_scipy(f=rosenbrock, args=(1.0,), **options):
    return scipy.optimize.minimize(f, X0, args, method=vm.interop.scipy_method, **options)


@pytest.fixture(scope="module")
def native():
    return vm.minimize(rosenbrock, X0, (1.0,), gtol=1e-8, history=True)


def test_optimistix_takes_the_native_steps(native):
    def f(y, a):
        return rosenbrock(y, a), rosenbrock(y, a)

    solver = vm.interop.OptimistixSolver(atol=1e-8)
    full = optx.minimise(f, solver, X0, 1.0, has_aux=True)
    assert full.stats["num_steps"] == native.stats["steps"] and full.stats["status"] == 0
    np.testing.assert_allclose(full.value, native.x, rtol=1e-12)
    cut = optx.minimise(f, solver, X0, 1.0, has_aux=True, max_steps=7, throw=False)
    assert cut.result == optx.RESULTS.nonlinear_max_steps_reached
    np.testing.assert_allclose(cut.aux, native.history["value"][7], rtol=1e-9)


def test_optimistix_differentiates_bounds_and_reports_a_saddle():
    def solution(a):
        return optx.least_squares(
            lambda y, a: {"r": jnp.exp(y["u"]) - a},
            vm.interop.OptimistixSolver(1e-12),
            {"u": 0.0},
            a,
        ).value["u"]

    assert float(jax.grad(solution)(4.0)) == pytest.approx(0.25)
    found = optx.minimise(
        lambda y, _: y[0] ** 2 + jnp.cos(y[1]), vm.interop.OptimistixSolver(linear_solver=vm.CG()),
        jnp.array([3.0, 0]), options={"lower": jnp.array([1, -9])}, throw=False,
    )  # fmt: skip
    assert found.value.tolist() == [1, 0] and found.stats["status"] == vm.Status.SADDLE
    assert found.result != optx.RESULTS.successful


def test_scipy_takes_the_native_steps_and_serves_both_callbacks(native):
    points, values = [], []
    result = by_scipy(tol=1e-8, callback=points.append)
    by_scipy(tol=1e-8, callback=lambda intermediate_result: values.append(intermediate_result.fun))
    accepted = np.unique(native.history["value"][1 : result.nit + 1])[::-1]
    np.testing.assert_allclose(values, accepted[-len(values) :], rtol=1e-6, atol=1e-18)
    assert values == pytest.approx([rosenbrock(x, 1) for x in points])
    assert result.success and result.nit == native.stats["steps"] > len(values) > 10
    np.testing.assert_allclose(result.jac, scipy.optimize.rosen_der(result.x), atol=1e-12)


def test_scipy_stops_when_told():
    def stop(x):
        raise StopIteration

    stopped, cut = by_scipy(tol=1e-8, callback=stop), by_scipy(tol=1e-8, options={"maxiter": 3})
    assert (stopped.status, stopped.success) == (99, False)
    assert (cut.status, cut.success, cut.nit) == (vm.Status.MAX_STEPS, False, 3)


def test_scipy_bounds_in_both_forms_with_a_paired_gradient():
    paired = jax.value_and_grad(rosenbrock)
    for bounds in [(None, 0.5), (0, None)], scipy.optimize.Bounds([-np.inf, 0], [0.5, np.inf]):
        np.testing.assert_allclose(by_scipy(paired, jac=True, bounds=bounds).x, [0.5, 0.25])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": {"type": "eq", "fun": np.sum}}, "no constraints"),
        ({"constraints": [scipy.optimize.LinearConstraint([1, 1], 0, 1)]}, "no constraints"),
        ({"f": lambda x: np.sum(np.sin(x)), "args": ()}, "jax.numpy"),
        ({"f": scipy.optimize.rosen, "args": ()}, "jax.numpy"),
        ({"bounds": [(0, 1)] * 3}, "bounds"),
    ],
)
def test_scipy_refuses_what_it_cannot_honour(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        by_scipy(**options)
