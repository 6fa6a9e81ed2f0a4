import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import (
    DYNAMICS,
    by_autodiff,
    derivatives,
    power,
    relative_error,
    scheme,
    slow,
    stress,
)

import vmdin_jax as vm

SOLVERS = [vm.Dense(), vm.CG(), vm.SharedSpectrum(), vm.Eigenbasis()]
NEWTON = vm.VMDIN(vm.Power(0, 0), vm.Power(0, 0))  # in the form of DYNAMICS
each_solver = pytest.mark.parametrize("solver", SOLVERS, ids=lambda s: type(s).__name__)


def run(f, x0, solver=None, dynamics=DYNAMICS, steps=30, **options):
    return vm.solve(f, x0, dynamics, vm.SemiImplicit(0.1, steps, linear_solver=solver), **options)


def quadratic(x, weights, a, centre, slope):
    return weights @ (a @ (x - centre)) ** 2 + slope @ x


def run_quadratic(solver, x0, weights=1.0, a=None, centre=0.0, slope=0.0, dynamics=NEWTON):
    """All quadratics of one size share a program for each solver."""
    zeros = np.zeros(len(x0))
    args = weights + zeros, np.eye(len(x0)) if a is None else a, centre + zeros, slope + zeros
    return run(quadratic, x0, solver, dynamics, args=args)


@pytest.mark.slow
def test_the_default_fits_the_problem():
    def chosen(f, n, lanes):
        grid, method = vm.VMDIN(np.ones(lanes), 0.1), vm.SemiImplicit(0.1, 200)
        return jax.eval_shape(lambda: vm.sweep(f, jnp.ones(n), grid, method)).linear_solver

    assert chosen(lambda x: jnp.sum(x**4), 2, 64) == "Dense"
    assert chosen(lambda x: jnp.sum(x**4), 100, 64) == "Banded"
    assert chosen(lambda x: (x @ x) ** 2, 100, 64) == "SharedSpectrum"
    assert chosen(lambda x: jnp.sum(jnp.diff(x) ** 2) + x @ x, 100, 64) == "Eigenbasis"
    assert chosen(lambda x: jnp.sum(x**4), 10**5, 2) == "Banded"
    assert chosen(lambda x: (x @ x) ** 2, 10**5, 2) == "CG"


@each_solver
@pytest.mark.slow
def test_a_tiny_loss_in_float32_scales(solver):
    p = vm.problems.quadratic(16)
    a, x0 = p.args[0].astype("float32"), p.x0.astype("float32")

    def f(x, loss_scale):
        return loss_scale * p.f(x, a)

    for loss_scale, x_scale in (1.0, 1.0), (1e-15, 1.0), (1.0, 1e-25):
        path = run(f, x0 * x_scale, solver, vm.Newton(), args=(loss_scale,))
        assert path.ok and path.x.dtype == "float32"
        np.testing.assert_allclose(path.x / x_scale, 0.9**30 * x0, rtol=1e-3)
        matrix = np.asarray(a, float)
        gradient = np.linalg.norm(matrix.T @ matrix @ np.asarray(x0)) * loss_scale * x_scale
        np.testing.assert_allclose(path.grad_norms[0], gradient, rtol=1e-4)


@pytest.mark.parametrize(
    ("solver", "n"),
    [
        (vm.Dense(), 16),
        slow(vm.Dense(), 4),
        slow(vm.SharedSpectrum(), 16),
        stress(vm.SharedSpectrum(), 4),
    ],
    ids=str,
)
def test_an_indefinite_system_gets_the_schemes_answer(solver, n):
    def f(x):
        return jnp.sum(x**4 / 4 - x**2) + jnp.sum(x[1:] * x[:-1]) / 10

    x0 = np.linspace(-0.3, 0.4, n)
    x0[0] = 2.0
    path = run(f, x0, solver, vm.VMDIN(0.01, 0.0))
    truth = scheme(by_autodiff(f), x0, power(0.01, 0), power(0, 0), steps=30)
    assert relative_error(path.xs, truth) < 1e-8


def test_cg_reports_an_indefinite_system():
    with pytest.warns(RuntimeWarning, match="LINEAR_SOLVE"):
        path = run_quadratic(vm.CG(), np.ones(16), weights=-1.0)
    assert np.isfinite(path.x).all()


@pytest.mark.parametrize(
    ("solver", "n"),
    [
        *((solver, 16) for solver in SOLVERS),
        (vm.Dense(), 3),
        (vm.SharedSpectrum(), 3),
        stress(vm.CG(), 3),
        stress(vm.Eigenbasis(), 3),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_singular_system_is_a_status(solver, n):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    with pytest.warns(RuntimeWarning, match="LINEAR_SOLVE"):
        path = run_quadratic(solver, np.ones(n), np.arange(n) > 0, basis, slope=basis[0])
    assert not path.ok and np.isfinite(path.x).all()


@pytest.mark.parametrize("n", [5, 16])
@pytest.mark.slow
def test_no_singular_system_passes_by_the_luck_of_rounding(n):
    def ok(basis):
        def f(x):
            y = basis @ x
            return y[0] + jnp.sum(y[1:] ** 2)

        return run(f, jnp.ones(n), vm.Dense(), vm.Newton(), steps=1).ok

    bases = np.linalg.qr(np.random.default_rng(1).normal(size=(300, n, n)))[0]
    assert not jax.lax.map(ok, bases).any()


@pytest.mark.slow
def test_a_missed_tolerance_shows_and_the_run_goes_on():
    p = vm.problems.log_sum_exp(20)
    with pytest.warns(RuntimeWarning, match="missed its tolerance"):
        path = run(p.f, p.x0, vm.CG(max_steps=2), args=p.args)
    assert path.status == vm.Status.LINEAR_SOLVE
    assert path.stats["steps"] == 30 and path.stats["cg_iterations"] <= 3 * 30


@pytest.mark.slow
def test_a_preconditioner_sees_pytrees_and_args_and_saves_work():
    def f(x, w):
        return w @ x["a"] ** 2 / 2 + jnp.sum(jnp.cosh(x["a"]))

    def jacobi(r, x, shift, scale, w):
        return {"a": r["a"] / (shift + scale * (w + jnp.cosh(x["a"])))}

    x0, args = {"a": jnp.ones(60)}, (jnp.logspace(0, 4, 60),)
    plain, helped = (run(f, x0, vm.CG(preconditioner=m), args=args) for m in (None, jacobi))
    assert relative_error(helped.xs["a"], plain.xs["a"]) < 1e-7
    assert helped.stats["cg_iterations"] <= 2 * 30 < plain.stats["cg_iterations"] / 10


@pytest.mark.slow
def test_the_reference_is_refreshed_when_it_goes_stale():
    p = vm.problems.power50(40)
    grid = vm.VMDIN(vm.Power(np.geomspace(0.01, 1, 32), 1.0), 0.1)
    stats = vm.sweep(p.f, p.x0, grid, vm.SemiImplicit(0.1, 200), args=p.args).stats
    assert stats["factorizations"].min() > 3
    assert stats["cg_iterations"].max() < 8 * 200


@pytest.mark.slow
def test_lanes_that_need_equally_many_iterations_do_not_all_turn_direct():
    """Here each takes about 50, and a direct solve costs over 100."""
    n, i = 200, np.arange(1, 201)

    def f(x):
        return jnp.sum((i * (jnp.cos(x) + jnp.sin(x)) + jnp.sum(jnp.cos(x)) - n - i) ** 2)

    masses, dampings = np.geomspace(0.01, 10, 8)[:, None], np.geomspace(0.1, 100, 8)
    grid = vm.VMDIN(vm.Power(masses, 1.0), vm.Power(dampings, 1.0))
    paths = vm.sweep(f, np.full(n, 1 / n), grid, vm.SemiImplicit(0.1, 25), chunk_size=32)
    assert paths.ok.all() and paths.stats["factorizations"].mean() < 15  # refreshes included


@pytest.mark.slow
def test_ill_conditioning_hides_no_error():
    for solver in vm.SharedSpectrum(), vm.Eigenbasis():
        path = run_quadratic(solver, np.zeros(16), np.logspace(-13, 0, 16), centre=1.0)
        np.testing.assert_allclose(path.x, 1 - 0.9**30, rtol=1e-8)


@pytest.mark.slow
def test_a_false_declaration_still_gives_the_right_answer():
    p = vm.problems.gaussian(16)
    path = run(p.f, p.x0, vm.Eigenbasis(), args=p.args)
    truth = scheme(derivatives("gaussian", *p.args), p.x0, power(1, 1), power(0.1, 2), steps=30)
    assert relative_error(path.xs, truth) < 1e-8


@pytest.mark.slow
def test_the_eigenbasis_keeps_accuracy_far_from_the_origin():
    (a,) = vm.problems.quadratic(16).args
    x0 = np.full(16, 1e5 + 1)
    path, dense = (
        run_quadratic(solver, x0, a=a, centre=1e5, dynamics=DYNAMICS)
        for solver in (vm.Eigenbasis(), vm.Dense())
    )
    assert path.stats["cg_iterations"] == 0 and (path.xs[0] == x0).all()
    np.testing.assert_allclose(path.values, dense.values, rtol=1e-8)
    np.testing.assert_allclose(path.xs - 1e5, dense.xs - 1e5, atol=1e-9)


@pytest.mark.parametrize("ridge", [1e-6, 1e-3, 1.0])
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.slow
def test_the_eigenbasis_resolves_short_steps_towards_a_far_minimiser(ridge, start):
    c, x0 = np.linspace(1, 2, 20, dtype="float32"), np.full(20, start, "float32")
    method = vm.SemiImplicit(0.01, 100, linear_solver=vm.Eigenbasis())
    path = vm.solve(lambda x: c @ x + ridge * (x @ x) / 2, x0, vm.VMDIN(1.0, 1.0), method)

    def at(x):
        return c + ridge * x, ridge * np.eye(20)

    truth = scheme(at, x0, power(1, 0), power(1, 0), gamma=0.01)
    assert path.ok and path.stats["cg_iterations"] == 0
    assert relative_error(path.xs[1:], truth[1:]) < 1e-5
    np.testing.assert_allclose(path.values, truth @ c + ridge * np.sum(truth**2, 1) / 2, rtol=1e-4)


@pytest.mark.slow
def test_a_run_that_leaves_the_quadratic_region_is_repeated_without_the_eigenbasis():
    def f(x):  # quadratic at the start and at the minimiser, but not beyond
        return x @ x / 2 + jnp.sum(jnp.minimum(x + 0.1, 0) ** 4)

    path = run(f, np.ones(16), vm.Eigenbasis(), vm.VMDIN(1.0, 0.0, 0.0))
    truth = scheme(by_autodiff(f), np.ones(16), power(1, 0), power(0, 0), beta=0, steps=30)
    assert relative_error(path.xs, truth) < 1e-8
