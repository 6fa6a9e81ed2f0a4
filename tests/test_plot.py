import io
import types

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import vmdin_jax as vm


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def paths():
    grid = vm.VMDIN(vm.Power(np.array([1, 0.1, 0.01])[:, None], 1), 0.0, np.array([0.0, 0.5, 1.0]))
    with pytest.warns(RuntimeWarning):
        return vm.sweep(jnp.cosh, 3.0, grid, vm.SemiImplicit(0.2, 30))


def test_the_heat_map_puts_each_lane_in_its_cell(paths, ax):
    assert vm.plot.heatmap(paths, ax) is ax
    assert (ax.get_xlabel(), ax.get_xscale()) == ("ε₀", "log")
    assert (ax.get_ylabel(), ax.get_yscale()) == ("β", "linear")
    cells = ax.collections[0].get_array()
    expected = np.where(paths.ok, paths.grad_norm, np.nan)[::-1].T
    np.testing.assert_allclose(cells.filled(np.nan), expected)
    best = paths.best.dynamics
    assert ax.lines[0].get_xydata().tolist() == [[best.eps.initial, best.beta]]


def test_convergence_draws_the_ok_lanes_and_the_best(paths, ax):
    vm.plot.convergence(paths, ax)
    assert len(ax.lines) == paths.ok.sum() + 1
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), paths.best.grad_norms)


def test_a_heat_map_needs_two_axes(paths, ax):
    with pytest.raises(ValueError, match="two axes"):
        vm.plot.heatmap(paths[0], ax)


@pytest.mark.slow
def test_zero_beside_powers_of_ten_leaves_every_column_visible(ax):
    grid = vm.VMDIN(np.array([10, 0, 0.01, 0.1, 1])[:, None], 0.0, np.array([1.0, 2]))
    paths = vm.sweep(jnp.cosh, 1.0, grid, vm.SemiImplicit(0.5, 60, gtol=1e-6))
    mesh = vm.plot.heatmap(paths, ax, quantity="steps").collections[0]
    assert np.ptp(np.diff(mesh.get_coordinates()[0, :, 0])) == 0
    assert [text.get_text() for text in ax.get_xticklabels()] == ["0", "0.01", "0.1", "1", "10"]
    steps = np.where(paths.arrived, paths.stats["steps"], np.nan)[[1, 2, 3, 4, 0]]
    np.testing.assert_array_equal(mesh.get_array().filled(np.nan).T, steps)


@pytest.mark.slow
def test_runs_are_compared_by_steps_or_calls_and_by_the_gap_in_f(ax):
    runs = {
        "dense": vm.solve(
            lambda x: jnp.cosh(x).sum(), np.ones(3), vm.Newton(), vm.SemiImplicit(1.0, 8)
        ),
        "first order": vm.solve(
            jnp.cosh, 1.0, vm.VMDIN(1, 1), vm.HessianFree(0.1, 8, lipschitz=0), every=4
        ),
    }
    with pytest.warns(UserWarning, match="'first order' goes"):
        dense, first_order = vm.plot.convergence(runs, ax, against="calls", minimum=3.0).lines
    assert dense.get_xdata().tolist() == list(range(1, 34, 4))
    assert first_order.get_xdata().tolist() == [1, 5, 9]
    assert dense.get_ydata()[0] == pytest.approx(3 * np.cosh(1) - 3) and np.isnan(
        dense.get_ydata()[-1]
    )
    by_steps = vm.plot.convergence(runs, Figure().subplots(), against="steps")
    assert by_steps.lines[1].get_xdata().tolist() == [0, 4, 8]


@pytest.fixture(scope="module")
def batch():
    """A step of 1 solves the first instance at once, and 0.4 is best on average."""
    method = vm.methods.GradientDescent([0.1, 0.4, 1.0], 9)
    curvatures = np.array([1.0 + 1e-3, 1.9, 2.2, 2.4])
    return vm.sweep(
        lambda x, c: c * x**2 / 2 + c, 1.0, method=method, args=(curvatures,), batch="args"
    )


@pytest.mark.slow
def test_the_best_on_average_is_not_the_best_lane(batch):
    best = batch.best_on_average()
    assert batch.best.method.step_size == 1 and best.method.step_size == 0.4
    assert best.instance.tolist() == [0, 1, 2, 3] and best.x.tolist() == batch.x[:, 1].tolist()
    assert batch.best_on_average(lambda paths: -paths.value).method.step_size == 1
    with pytest.raises(ValueError, match="batch="):
        batch[0].best_on_average()


@pytest.mark.slow
def test_two_sweeps_have_a_colour_each(batch, ax):
    lines = vm.plot.convergence({"a": batch[0], "b": batch[1]}, ax).lines
    assert len({line.get_color() for line in lines}) == 2


@pytest.mark.slow
def test_the_minimum_may_differ_by_instance_and_one_too_high_is_a_warning(batch, ax):
    minima = np.array([1.0 + 1e-3, 1.9, 2.2, 2.4])
    lines = vm.plot.convergence({"all": batch[:, 0]}, ax, minimum=minima).lines
    np.testing.assert_allclose([line.get_ydata()[0] for line in lines], minima / 2)
    with pytest.warns(UserWarning, match="too high"):
        vm.plot.convergence(batch, ax, minimum=minima + 0.1)
    with pytest.raises(ValueError, match="one for each instance"):
        vm.plot.convergence(batch, ax, minimum=minima[:2])


@pytest.mark.slow
def test_a_name_appears_as_typed_unless_it_is_declared_mathematics(batch, ax):
    names = [r"$\bad$", "cost $5 to $10", "_hidden"]
    vm.plot.convergence(dict.fromkeys(names, batch[0, 0]), ax)
    vm.plot.convergence({r"$\alpha$": batch[0, 0]}, ax, math=True).figure.savefig(io.BytesIO())
    texts = [(text.get_text(), text.get_parse_math()) for text in ax.get_legend().get_texts()]
    assert texts == [*((name, False) for name in names), (r"$\alpha$", True)]


@pytest.mark.slow
def test_the_trail_of_a_negative_parameter_is_visible(ax):
    def step(f, x, state, k, size, shift):
        return x - size * f.grad(x) + shift, state

    rule = vm.Rule(step, 3, size=0.1, shift=-0.1)
    tuned = vm.tune(jnp.cosh, 1.0, method=rule, steps=3, starts=1)
    vm.plot.tuning(tuned, ax, x="size", y="shift")
    low, high = ax.get_ylim()
    assert low < tuned.trails["shift"].min() < 0 and tuned.trails["shift"].max() < high
    assert ax.lines[-1].get_xydata().tolist() == [[tuned.method.size, tuned.method.shift]]


@pytest.mark.parametrize(("mass", "scale"), [(0.01, "log"), (0.0, "symlog")])
def test_a_schedule_that_spans_decades_keeps_its_small_values_visible(mass, scale, ax):
    dynamics = vm.VMDIN(vm.Steps([0.02, mass]), vm.Steps([30.0, 1.0]))
    tuned = types.SimpleNamespace(dynamics=dynamics, method=None)
    assert vm.plot.schedule(tuned, ax).get_yscale() == scale
