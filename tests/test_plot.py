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
