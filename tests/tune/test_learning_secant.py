"""`tune` on logistic regressions of scikit-learn's digits, where each instance has its own Hessian.

The ridge and the unit of f are data, so the tests share their compiled programs.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.special import expit
from sklearn.datasets import load_digits

import vmdin_jax as vm

pytestmark = pytest.mark.slow

IMAGES, DIGITS = load_digits(return_X_y=True)
PIXELS = IMAGES[:, 16:48] / 16
X0 = np.zeros(32)
GTOL = 1e-6
STEPS = 20


def draw(count, seed, is_positive=DIGITS % 2 == 0, pixels=PIXELS):
    rows = pixels * np.where(is_positive, 1, -1)[:, None]
    rng = np.random.default_rng(seed)
    return np.stack([rng.choice(rows, 300, replace=False) for _ in range(count)])


def logistic(x, rows, ridge, unit):
    return unit * (jnp.mean(jax.nn.softplus(-rows @ x)) + ridge * (x @ x) / 2)


def objective(ridge=1e-4, unit=1.0):
    return jax.tree_util.Partial(logistic, ridge=ridge, unit=unit)


def by_lbfgsb(rows, ridge=1e-4, unit=1.0):
    """Return the gradients that SciPy takes to `GTOL`, and the minimum."""
    norms = []

    def value_and_grad(x):
        grad = unit * (ridge * x - expit(-rows @ x) @ rows / len(rows))
        norms.append(np.linalg.norm(grad))
        return unit * (np.logaddexp(0, -rows @ x).mean() + ridge * (x @ x) / 2), grad

    options = {"ftol": 0, "gtol": 1e-10}
    end = scipy.optimize.minimize(value_and_grad, X0, jac=True, method="L-BFGS-B", options=options)
    return 1 + np.flatnonzero(np.array(norms) <= GTOL)[0], end.fun


def learn(stack, prox=None, gtol=GTOL, **problem):
    method = vm.HessianFree(1.0, STEPS, prox, gtol=gtol)
    return vm.tune(objective(**problem), X0, method=method, args=(stack,), batch="args", steps=8)


def run(tuned, stack, steps=20 * STEPS, **problem):
    longer = tuned.extended(steps)
    options = {"args": (stack,), "batch": "args", "save": "values"}
    return vm.sweep(objective(**problem), X0, longer.dynamics, longer.method, **options)


FAMILY = draw(32, seed=0)
NEW = draw(100, seed=1)


@pytest.fixture(scope="module")
def tuned():
    return learn(FAMILY)


def test_it_needs_a_third_of_the_gradients_of_lbfgsb_on_new_instances(tuned):
    paths = run(tuned, NEW)
    peer = [by_lbfgsb(rows)[0] for rows in NEW]
    assert paths.arrived.all() and 3 * paths.stats["gradients"].mean() < np.mean(peer)


def test_each_loss_is_that_of_the_method_that_is_returned(tuned):
    minima = np.array([by_lbfgsb(rows)[1] for rows in FAMILY])
    gaps = (run(tuned, FAMILY, STEPS).value - minima) / (np.log(2) - minima)
    assert tuned.loss == pytest.approx(np.log(gaps[:24]).mean(), abs=1e-3)
    assert tuned.holdout_loss == pytest.approx(np.log(gaps[24:]).mean(), abs=1e-3)
    assert tuned.history[-1] == tuned.loss and tuned.loss in tuned.losses
    np.testing.assert_allclose(tuned.gaps["tuned"][:, -1], gaps[24:], rtol=1e-2)
    assert np.log(tuned.gaps["L-BFGS"][:, -1]).mean() == pytest.approx(tuned.initial_holdout_loss)


def test_the_instances_held_out_have_no_say(tuned):
    other = learn(np.concatenate([FAMILY[:24], 3 * NEW[:8, :, ::-1]]))
    for ours, theirs in zip(
        *(jax.tree.leaves((t.dynamics, t.method)) for t in (tuned, other)), strict=True
    ):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize(
    ("stack", "unit"),
    [(draw(100, 2, DIGITS < 5, IMAGES[:, :31:-1] / 16), 1.0), (NEW, 10.0)],
    ids=["other data", "steeper"],
)
def test_elsewhere_it_arrives_within_twice_the_gradients_of_lbfgsb(tuned, stack, unit):
    paths = run(tuned, stack, unit=unit)
    peer = np.array([by_lbfgsb(rows, unit=unit)[0] for rows in stack])
    assert paths.arrived.all() and np.all(paths.stats["gradients"] < 2 * peer)


def test_a_family_without_a_minimum_is_learned():
    separable = PIXELS @ np.resize([1.0, -1.0], 32) > 0
    with warnings.catch_warnings(action="error"):
        tuned = learn(draw(32, 3, separable), ridge=0.0)
    new = draw(100, 4, separable)
    paths = run(tuned, new, ridge=0.0)
    peer = [by_lbfgsb(rows, ridge=0.0)[0] for rows in new]
    assert tuned.ok and paths.arrived.all() and paths.stats["gradients"].mean() < np.mean(peer)


def test_with_an_l1_penalty_it_needs_a_third_of_the_steps_of_any_fista():
    prox = vm.prox.L1(1e-3)
    ours = run(learn(FAMILY, prox, gtol=None), NEW[:16], 100).values
    fista = vm.methods.FISTA(np.geomspace(0.5, 16, 11), 400, prox, restart="gradient")
    theirs = vm.sweep(objective(), X0, method=fista, args=(NEW[:16],), batch="args").values
    goal = ours[:, -1] + 1e-9
    assert np.all(np.nanmin(theirs, axis=(1, 2)) > ours[:, -1] - 1e-13)
    steps = np.sum(ours > goal[:, None], axis=-1).mean()
    fista_steps = np.sum(~(np.fmin.accumulate(theirs, axis=-1) <= goal[:, None, None]), axis=-1)
    assert 3 * steps < fista_steps.mean(axis=0).min()


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "has_pairs"), [(0, True), (300, False)])
def test_a_cheap_f_gets_preset_steps_only_if_they_nearly_match_secant_steps(steps, has_pairs):
    def denoising(x, signal):
        return jnp.sum((x - signal) ** 2) / 2 + jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 4e-4)) / 20

    signals = np.random.default_rng(0).normal(size=(16, 256)).cumsum(axis=1) / 10
    method = vm.HessianFree(1.0, 20)
    options = {"args": (signals,), "batch": "args", "steps": steps}
    tuned = vm.tune(denoising, np.zeros(256), method=method, **options)
    assert (tuned.method.memory is not None) == has_pairs
