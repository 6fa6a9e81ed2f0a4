import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx

import vmdin_jax as vm
from vmdin_jax._cli import main
from vmdin_jax.problems._networks import first_weights, network

T = np.random.default_rng(0).uniform(-1, 1, (1000, 1))
Y = np.sin(3 * T[:, 0])
X0 = first_weights((1, 24, 1), 0)


def misfit(x, example, scale):
    return scale * (network(x, example[0]) - example[1])


def objective(y=Y):
    return vm.Sampled(vm.LeastSquares(misfit), (T, y), 32)


def error(x):
    return np.abs(network(x, T) - Y).max()


@pytest.fixture(scope="module")
def trained():
    return vm.train(objective(), X0, 400, (1.0,))


def test_it_reaches_high_precision_whatever_the_scale_of_the_residual(trained):
    assert error(trained.x) < 1e-4
    for scale in 2.0**-40, 2.0**40:
        scaled = vm.train(objective(), X0, 400, (scale,))
        jax.tree.map(np.testing.assert_allclose, scaled.x, trained.x)


@pytest.mark.slow
def test_its_dynamics_and_method_repeat_the_run_and_can_be_tuned(trained):
    again = vm.solve(objective(), X0, trained.dynamics, trained.method, args=(1.0,), save="summary")
    np.testing.assert_array_equal(again.values, trained.values)
    tuned = vm.tune(
        objective(), X0, trained.dynamics, vm.SemiImplicit(1.0, 5), args=(1.0,), steps=2, starts=2
    )
    assert tuned.loss < tuned.initial_loss and set(tuned.trails) == {"eps.c", "alpha.c"}


def test_noise_is_averaged_out():
    noisy = Y + 0.1 * np.random.default_rng(1).normal(size=1000)
    x = vm.train(objective(noisy), X0, 400, (1.0,)).x
    assert np.std(network(x, T) - Y) < 0.025


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e12])
@pytest.mark.slow
def test_bad_batches_do_not_end_the_run(bad):
    for place in range(0, 1000, 50):  # one of which is in the first batch
        place = place or int(np.flatnonzero(objective()._batch(0)[1][0] == Y)[0])
        path = vm.train(objective(np.where(np.arange(1000) == place, bad, Y)), X0, 400, (1.0,))
        assert path.ok and (path.stats["skipped_steps"] > 0) == (bad != 1e12)
        assert error(path.x) < 1e-2


def test_data_that_is_all_bad_fails():
    with pytest.warns(RuntimeWarning, match="NON_FINITE"):
        vm.train(objective(np.nan * Y), X0, 400, (1.0,))


def test_a_start_that_fits_exactly_stays():
    f = vm.Sampled(vm.LeastSquares(lambda w, t: w[0] * t), T, 2)
    assert vm.train(f, np.zeros(9), 5).x.tolist() == [0] * 9


@pytest.mark.parametrize("library", ["equinox", "nnx", "linen"])
@pytest.mark.slow
def test_models_train_in_float32_with_a_progress_bar(library, capsys):
    with jax.enable_x64(False):
        model = linen.Sequential([linen.Dense(24), jnp.tanh, linen.Dense(1)])
        rngs, key = nnx.Rngs(0), jax.random.key(0)
        x0 = {
            "equinox": lambda: eqx.nn.MLP(1, 1, 24, 1, jnp.tanh, key=key),
            "nnx": lambda: nnx.Sequential(
                nnx.Linear(1, 24, rngs=rngs), jnp.tanh, nnx.Linear(24, 1, rngs=rngs)
            ),
            "linen": lambda: model.init(key, T[0]),
        }[library]()

        def residual(x, example):
            return (model.apply(x, example[0]) if library == "linen" else x(example[0])) - example[
                1
            ]

        path = vm.train(vm.Sampled(vm.LeastSquares(residual), (T, Y), 32), x0, 500, progress=True)
    assert (
        path.value.dtype == "float32" and path.value < 1e-7 and "500/500" in capsys.readouterr().err
    )


@pytest.mark.slow
def test_the_optax_transformation_takes_the_same_steps():
    f, optimizer = objective(), vm.interop.optax_train(10)

    @jax.jit
    def step(x, state, batch):
        updates, state = optimizer.update(
            None, state, x, residual_fn=misfit, batch=batch, args=(1.0,)
        )
        return optax.apply_updates(x, updates), state

    x, state = X0, optimizer.init(X0)
    for k in range(10):
        x, state = step(x, state, f._batch(k))
    jax.tree.map(np.testing.assert_allclose, x, vm.train(f, X0, 10, (1.0,)).x)
    same, state = step(x, state, (T[:32], np.nan * Y[:32]))
    assert state.skipped == 1 and eqx.tree_equal(same, x)


def test_the_solution_of_burgers_solves_it():
    p = vm.problems.burgers(viscosity=0.2)
    u = p.solution()
    u_t, u_x = np.gradient(u, 0.01, 0.02)
    assert np.abs(u_t + u * u_x - 0.2 * np.gradient(u_x, 0.02, axis=1))[2:-2, 2:-2].max() < 0.02
    assert np.abs(u[:, [0, -1]]).max() < 1e-12


@pytest.mark.parametrize("problem", ["poisson", "burgers"])
@pytest.mark.slow
def test_the_command_solves_a_pde(problem, capsys, tmp_path):
    assert (
        main(["train", problem, "--steps", "600", "--widths", "12,12", "--batch-size", "24"]) == 0
    )
    error = getattr(vm.problems, problem)().error(vm.load("vmdin-train/train.npz").x)
    assert error < 0.05 and f"{error:.2e}" in capsys.readouterr().out
    assert (tmp_path / "vmdin-train/train.png").stat().st_size > 10_000


def test_the_command_trains_a_model_from_a_file(tmp_path):
    (tmp_path / "model.py").write_text(
        "import numpy as np, vmdin_jax as vm\n"
        "f = vm.Sampled(vm.LeastSquares(lambda w, t: w * t - 3 * t), np.arange(1.0, 9), 2)\n"
        "x0 = 0.0\n"
    )
    assert main(["train", "model.py:f", "--steps", "300"]) == 0
    assert float(vm.load("vmdin-train/train.npz").x) == pytest.approx(3)


def test_a_run_that_skips_most_of_its_batches_is_not_ok():
    with pytest.warns(RuntimeWarning, match="NON_FINITE"):
        path = vm.train(objective(np.where(np.arange(1000) % 25, Y, np.nan)), X0, 400, (1.0,))
    assert path.stats["steps"] == 400 and path.stats["skipped_steps"] > 200
