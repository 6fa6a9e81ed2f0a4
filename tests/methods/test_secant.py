"""`HessianFree` with secant pairs, against BFGS on whole matrices, SciPy and scikit-learn."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from scipy.special import expit
from sklearn.linear_model import Lasso

import vmdin_jax as vm
from vmdin_jax._methods.hessian_free.pairs import SecantPairs

N = 12
MEMORY = 8
PLAIN = vm.VMDIN(0.0, 1.0, 0.0)
RNG = np.random.default_rng(0)


def logistic(x, rows, unit):
    return unit * (jnp.mean(jax.nn.softplus(-rows @ x)) + 5e-4 * x @ x)


def numpy_logistic(x, rows):
    margins = rows @ x
    value = np.logaddexp(0, -margins).mean() + 5e-4 * x @ x
    return value, 1e-3 * x - expit(-margins) @ rows / len(rows)


def data_sets(count, seed):
    """Return instances whose columns are correlated in one way, which depends on the seed."""
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.standard_normal((N, N))).Q
    return (rng.standard_normal((count, 80, N)) + 0.2) * np.geomspace(0.05, 3, N) @ rotation


def metric_of(data):
    return vm.Metric(np.einsum("kij,kil->jl", data, data) / (8 * 80 * len(data)), shift=2e-3)


def bfgs(matrix, pairs):
    for s, y in pairs:
        image = matrix @ s
        matrix = matrix - np.outer(image, image) / (s @ image) + np.outer(y, y) / (s @ y)
    return matrix


def lbfgsb_gradients(rows, tol):
    norms = []

    def counted(x):
        value, grad = numpy_logistic(x, rows)
        norms.append(np.linalg.norm(grad))
        return value, grad

    options = {"ftol": 0, "gtol": tol / 100}
    scipy.optimize.minimize(counted, np.zeros(N), jac=True, method="L-BFGS-B", options=options)
    return 1 + np.flatnonzero(np.array(norms) <= tol)[0]


def swept(data, metric, units=1.0):
    method = vm.HessianFree(1.0, 300, metric=metric, memory=20, gtol=1e-6)
    args = data, units * np.ones(len(data))
    return vm.sweep(logistic, np.zeros(N), PLAIN, method, args=args, batch="args", save="summary")


@pytest.mark.parametrize("count", [0, 3, 11])
def test_the_pairs_solve_with_the_matrix_of_bfgs(count):
    first = np.diag(RNG.uniform(1, 9, N))
    diagonal = RNG.uniform(0.1, 3, N)
    given = []
    pairs = SecantPairs.none(MEMORY, jnp.zeros(N))
    for _ in range(count):
        s = RNG.standard_normal(N)
        y = RNG.uniform(0.1, 10, N) * s
        given.append((s, y))
        pairs = pairs.with_pair(s / np.sqrt(s @ y), y / np.sqrt(s @ y))
    matrix = bfgs(first, given[-MEMORY:])
    b = RNG.standard_normal(N)

    solve = pairs.inverse(lambda b: b / first.diagonal())
    np.testing.assert_allclose(matrix @ solve(b), b, atol=1e-10)
    solve = pairs.shifted_inverse(lambda b: b / (first.diagonal() + diagonal), diagonal)
    np.testing.assert_allclose((matrix + np.diag(diagonal)) @ solve(b), b, atol=1e-10)


@pytest.mark.parametrize("coefficients", [(0.0, 1.0, 0.0), (0.2, 1.1, 0.1)])
def test_its_steps_are_the_formula_with_the_corrected_metric(coefficients):
    eps, alpha, beta = coefficients
    rotation = np.linalg.qr(RNG.standard_normal((N, N))).Q
    curvatures = np.geomspace(1e-3, 1, N)
    hessian = rotation * curvatures @ rotation.T
    metric = rotation * (curvatures * RNG.uniform(1, 2, N)) @ rotation.T
    x0 = np.linalg.solve(hessian, RNG.standard_normal(N))
    method = vm.HessianFree(1.0, 6, metric=metric, memory=3)
    path = vm.solve(lambda x: x @ hessian @ x / 2, x0, vm.VMDIN(eps, alpha, beta), method)

    xs, move, pairs, scale = [x0], np.zeros(N), [], 1.0
    for _ in range(6):
        force = hessian @ (xs[-1] + beta * move)
        newton_like = np.linalg.solve(bfgs(metric / scale, pairs[-3:]), force)
        move = (eps * move - newton_like) / (eps + alpha)
        change = hessian @ move
        pairs.append((move, change))
        scale = move @ change / (change @ np.linalg.solve(metric, change))
        xs.append(xs[-1] + move)
    assert path.stats["rejected_steps"] == 0 and path.stats["learned_steps"] == 6
    np.testing.assert_allclose(path.xs, xs, atol=1e-8)


def test_the_metric_of_a_family_beats_lbfgsb_and_a_foreign_one_is_dropped():
    data = data_sets(200, seed=1)
    peer = np.array([lbfgsb_gradients(rows, 1e-6) for rows in data])
    own = swept(data, metric_of(data))
    assert own.arrived.all() and own.stats["gradients"].mean() < 0.5 * peer.mean()
    assert np.all(np.diff(own.values)[own.grad_norms[:, 1:] > 0] <= 1e-13)

    foreign = swept(data, metric_of(data_sets(200, seed=2)))
    assert foreign.arrived.all() and np.all(foreign.stats["gradients"] < 1.5 * peer)
    assert foreign.stats["safeguarded_steps"].sum() > 0.5 * foreign.stats["steps"].sum()


@pytest.mark.parametrize("unit", [1e-4, 10.0, 1e6])
def test_it_finds_the_unit_of_f_in_a_few_steps(unit):
    data = data_sets(200, seed=1)
    metric = metric_of(data)
    paths = swept(data, metric, unit)
    np.testing.assert_allclose(paths.value / unit, swept(data, metric).value, atol=1e-2)
    assert paths.arrived.all() and paths.stats["gradients"].max() < 90


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_with_a_prox_it_finds_the_lasso_in_any_units(dtype):
    data = data_sets(100, seed=3)
    targets = np.random.default_rng(0).standard_normal((100, 80))
    units = np.geomspace(1e-4, 1e4, 100)
    lasso = Lasso(0.02, fit_intercept=False, tol=1e-14, max_iter=10**6)
    truth = [lasso.fit(a, b).coef_.copy() for a, b in zip(data, targets, strict=True)]

    def f(x, a, b, unit):
        return unit * jnp.mean((a @ x - b) ** 2) / 2

    prox = vm.prox.Weighted(vm.prox.L1(0.02), per_instance=lambda a, b, unit: unit)
    method = vm.HessianFree(1.0, 80, prox, metric=metric_of(data), memory=MEMORY)
    args = tuple(array.astype(dtype) for array in (data, targets, units))
    paths = vm.sweep(f, np.zeros(N, dtype), PLAIN, method, args=args, batch="args")
    assert paths.ok.all()
    np.testing.assert_allclose(paths.x, truth, atol=1e-9 if dtype is np.float64 else 1e-3)
    np.testing.assert_array_equal(paths.x == 0, np.equal(truth, 0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "spread"),
    [
        (lambda x: jnp.sum(jnp.cosh(x - 1)), 30),
        (lambda x: jnp.sum(jnp.sqrt(1 + (x - 1) ** 2)), 1e4),
        (lambda x: jnp.sum(x - jnp.log(x)), None),
        (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, 3),
        (lambda x: 1e12 + jnp.sum((x - 1) ** 2 * jnp.array([1, 100])), 3),
    ],
    ids=["steep", "flat", "bounded domain", "Rosenbrock", "large constant"],
)
def test_it_arrives_from_hundreds_of_starts(f, spread):
    shares = np.random.default_rng(0).uniform(-1, 1, (300, 2))
    starts = 1000**shares if spread is None else spread * shares
    method = vm.HessianFree(1.0, 400, memory=20, gtol=1e-9)
    paths = vm.sweep(f, starts, PLAIN, method, batch="x0", save="last")
    assert paths.arrived.all()
    np.testing.assert_allclose(paths.x, 1, atol=1e-7)


@pytest.mark.slow
def test_a_run_into_the_edge_of_the_domain_is_not_ok():
    def f(x):
        return jnp.where(x > 0, x, jnp.nan)

    with pytest.warns(RuntimeWarning, match="NON_FINITE"):
        path = vm.solve(f, 1.0, PLAIN, vm.HessianFree(1.0, 400, memory=3))
    assert 0 < path.x < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("prox", [None, vm.prox.L1(0.01)])
def test_it_continues_is_stored_runs_in_optax_and_has_derivatives(prox):
    data = data_sets(8, seed=1)
    args = data[0], 1.0
    method = vm.HessianFree(1.0, 4, prox, metric=metric_of(data), memory=3)
    dynamics = vm.VMDIN(0.1, 1.0, 0.05)

    def run(start, dynamics=dynamics, method=method):
        return vm.solve(logistic, start, dynamics, method, args=args)

    whole = run(np.zeros(N), method=dataclasses.replace(method, num_steps=8))
    vm.save("half.npz", run(np.zeros(N)))
    half = vm.load("half.npz")
    np.testing.assert_allclose(run(half, method=half.method).x, whole.x, atol=1e-10)

    optimizer = vm.interop.optax_hessian_free(dynamics, method)

    @jax.jit
    def update(x, state):
        value, grad = jax.value_and_grad(logistic)(x, *args)
        move, state = optimizer.update(grad, state, x, value=value)
        return optax.apply_updates(x, move), state

    x, state = jnp.zeros(N), optimizer.init(jnp.zeros(N))
    for _ in range(8):
        x, state = update(x, state)
    np.testing.assert_allclose(x, whole.x, atol=1e-10)

    def last_value(alpha):
        return run(np.zeros(N), vm.VMDIN(0.1, alpha, 0.05)).value

    difference = (last_value(1 + 1e-6) - last_value(1 - 1e-6)) / 2e-6
    assert float(jax.grad(last_value)(1.0)) == pytest.approx(float(difference), rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"memory": 0}, {"lipschitz": 1.0}, {"restart": "speed"}, {"fallback": vm.Fallback([1.0])}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match="memory"):
        vm.HessianFree(1.0, 5, **{"memory": 5} | options)
