"""`compare`, against closed forms and scikit-learn; its table, and its figures."""

import io
import re
import warnings

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
from matplotlib.figure import Figure
from reference import slow
from sklearn.linear_model import Lasso

import vmdin_jax as vm
from vmdin_jax._compare.gaps import Gaps
from vmdin_jax._compare.instances import split_instances
from vmdin_jax.methods import FISTA, LBFGS, GradientDescent

# The first two instances are best served by a step of 0.9, and the last two by one of 0.3.
CURVATURES, SIZES = np.array([1.0, 1.2, 2.0, 3.0]), np.array([0.1, 0.9, 0.3, 2.5])
FAMILY = {"args": (CURVATURES,), "batch": "args"}
NAMES = "tuned", "_fixed 50% & $5", "wild", "short"


def f(x, c):
    return c * (x - 1) ** 2 / 2 + c


def needed(size, c, tol=1e-6):
    return np.ceil(np.log(tol) / np.log((1 - size * c) ** 2))


@pytest.fixture(scope="module")
def result():
    methods = (GradientDescent(size, 200) for size in (SIZES, 0.2, 30.0, 1e-3))
    with pytest.warns(UserWarning, match="'wild' failed on 2 of 2|'tuned' failed on 1 of 2"):
        return vm.compare(f, 3.0, dict(zip(NAMES, methods, strict=True)), **FAMILY)


def test_a_setting_is_chosen_on_some_instances_and_scored_on_the_others(result):
    assert result.instances.tolist() == [2, 3] and result.best["tuned"][1].step_size == 0.9
    assert result.steps["tuned"].tolist() == [needed(0.9, 2), np.inf]
    np.testing.assert_array_equal(result.steps[NAMES[1]], needed(0.2, CURVATURES[2:]))
    np.testing.assert_array_equal(result.calls[NAMES[1]], result.steps[NAMES[1]])
    np.testing.assert_allclose(result.minimum, CURVATURES[2:], rtol=1e-15)
    np.testing.assert_allclose(result.gaps["short"][0], (1 - 2e-3) ** (2 * np.arange(201)))
    assert 0 < result.seconds["tuned"][0] < np.inf and result.seconds["tuned"][1] == np.inf


@pytest.mark.parametrize("number", [float, np.float32, jnp.asarray])
def test_a_holdout_of_whole_percents_holds_out_that_many_of_a_hundred(number):
    held_out = [len(split_instances(100, number(percent / 100))[1]) for percent in range(100)]
    assert held_out == list(range(100))


@pytest.mark.parametrize(("count", "holdout", "held"), [(3, 1 / 3, 1), (6, 5 / 6, 5), (4, 1e-9, 1)])
def test_other_shares_are_rounded_up(count, holdout, held):
    assert len(split_instances(count, holdout)[1]) == held


@pytest.mark.slow
def test_without_a_holdout_all_instances_choose():
    runs = {"tuned": GradientDescent(SIZES, 200)}
    result = vm.compare(f, 3.0, runs, **FAMILY, holdout=0, minimum=CURVATURES, tol=2e-6)
    np.testing.assert_array_equal(result.steps["tuned"], needed(0.3, CURVATURES, 2e-6))


def test_the_table_shows_who_failed_and_who_fell_short_and_survives_a_file(result):
    vm.save("result.npz", result)
    loaded = vm.load("result.npz")
    table = pd.DataFrame(loaded.table()).set_index("method")
    pd.testing.assert_frame_equal(table, pd.DataFrame(result.table()).set_index("method"))
    assert tuple(table.index) == NAMES and repr(loaded) == repr(result)
    assert (table.solved.tolist(), table.failed.tolist()) == ([1, 2, 0, 0], [1, 0, 2, 0])
    assert (
        table.status["wild"] == "failed on 2 of 2: NON_FINITE" and "short" in table.status["short"]
    )
    assert table.setting["tuned"] == "step_size = 0.9" and table.rate["wild"] == "unknown"
    assert 0.997**2 < result.rates["short"].value < 0.998**2


@pytest.mark.slow
def test_a_rate_leaves_out_the_steps_after_x_has_stopped_at_a_minimum_of_0():
    runs = {"descent": GradientDescent(0.1, 1000)}  # its steps round to nothing short of 0.7
    result = vm.compare(lambda x: (x - 0.7) ** 2 / 2, 3.0, runs, minimum=0.0)
    assert result.gaps["descent"][0, -1] > 0
    assert result.rates["descent"].kind == "linear"
    np.testing.assert_allclose(result.rates["descent"].value, 0.9**2, 1e-3)


def test_latex_escapes_names_unless_they_are_mathematics(result):
    rows = result.to_latex().splitlines()[4:8]
    assert rows[1].startswith(r"\_fixed 50\% \& \$5 & 2/2 & 0 & $\mathbf{11}$")
    assert rows[2].startswith("wild & 0/2 & 2 & -- & --")
    assert {len(re.findall(r"(?<!\\)&", row)) for row in rows} == {6}
    assert r"tuned: step\_size = 0.9." in result.to_latex()
    assert NAMES[1] in result.to_latex(math=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"runs": {"a": GradientDescent([0.2, 0.1, 0.3, 0.15], 200)}},
            "step_size of 'a', 0.3.*edge",
        ),
        ({"minimum": CURVATURES + 0.1}, "in doubt on 2 of 4.*too high"),
        ({"minimum": 99.0}, "too high"),
        ({"tol": 1e-17}, "rounding error"),
    ],
)
@pytest.mark.slow
def test_a_reason_for_doubt_is_a_warning(options, message):
    call = {"f": f, "x0": 3.0, "runs": {"a": GradientDescent(0.2, 200)}, "minimum": CURVATURES}
    with pytest.warns(UserWarning, match=message):
        assert re.search(message, *vm.compare(**call | options, **FAMILY).warnings)


@pytest.mark.slow
def test_the_minimum_of_a_lasso_is_scikit_learns_however_poor_the_runs():
    p = vm.problems.lasso(20, 30, instances=100)
    runs = {"idle": FISTA(1e-9, 3, p.prox)}
    with warnings.catch_warnings(action="error"):
        result = vm.compare(p.f, p.x0, runs, args=p.args, batch="args", holdout=0)
    a, peer = (
        np.asarray(p.f.args[0]),
        Lasso(0.02 / 20, fit_intercept=False, tol=1e-14, max_iter=10**6),
    )
    for b, minimum in zip(np.asarray(p.args[0]), result.minimum, strict=True):
        x = peer.fit(a, b).coef_
        assert minimum == pytest.approx(
            np.sum((a @ x - b) ** 2) / 2 + 0.02 * np.abs(x).sum(), rel=1e-12
        )


@pytest.mark.slow
def test_an_infeasible_start_is_moved_into_the_domain_for_all():
    p = vm.problems.nonnegative_least_squares(9, 5, instances=1)
    a, b, box = np.asarray(p.f.args[0]), -p.args[0][0].at[0].set(-9), optax.projections
    runs = {
        "FISTA": FISTA(1 / p.lipschitz, 300, p.prox),
        "ours": (vm.VMDIN(1, 1), vm.HessianFree(1.0, 300, box.projection_non_negative)),
    }
    result = vm.compare(p.f, np.linalg.lstsq(a, b)[0], runs, args=(b,))
    assert result.minimum[0] == pytest.approx(scipy.optimize.nnls(a, b)[1] ** 2 / 2, rel=1e-12)
    assert all(0 < steps[0] < np.inf for steps in result.steps.values()) and not result.warnings


@pytest.mark.slow
def test_a_hessian_counts_as_n_calls_and_a_line_search_as_its_trials():
    def rosenbrock(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    x0, newton = np.array([-1.2, 1.0]), (vm.Newton(), vm.SemiImplicit(1.0, 9))
    tuned = vm.tune(rosenbrock, x0, method=GradientDescent(1e-3, 9), steps=0, starts=1)
    result = vm.compare(rosenbrock, x0, {"N": newton, "L": LBFGS(60), "T": tuned}, minimum=0)
    assert result.calls["N"] == 1 + (1 + 2) * result.steps["N"] and result.steps["T"] == np.inf
    alone = vm.solve(rosenbrock, x0, method=LBFGS(int(result.steps["L"][0])))
    assert result.calls["L"] == alone.stats["gradients"] > result.steps["L"] + 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": [FISTA(0.1, 9)]}, "map names"),
        ({"runs": {"a": vm.SemiImplicit(0.1, 9)}}, "pair of dynamics"),
        ({"runs": {"a": FISTA(0.1, 9, vm.prox.L1(1.0)), "b": LBFGS(9)}}, "different functions"),
        ({"runs": {k: FISTA(0.1, 9, vm.prox.L1(len(k))) for k in ("a", "bb")}}, "different"),
        ({"runs": {"a": FISTA(0.1, 9, lambda x, s: x / (1 + s))}}, "pass g="),
        ({"runs": {"a": FISTA(0.1, 9, vm.prox.Weighted(vm.prox.L1(1), [1, 2]))}}, "the problem"),
        ({"minimum": [1, 2]}, "one for each of the 4"),
        ({"holdout": 1}, "holdout"),
        ({"measure": "speed"}, "grad_norm"),
        ({"measure": "grad_norm", "minimum": 0}, "no use for minimum"),
        ({"runs": {"a": [FISTA(0.1, 9)] * 3}}, "one for each of the 4"),
        ({"runs": {"a": [FISTA(0.1, n) for n in (9, 9, 9, 8)]}}, "may differ only"),
        slow({"f": lambda x, c: -c * x}, 'no minimum on 4 of 4.*measure="grad_norm"'),
        slow({"x0": 1.0}, "nothing to compare"),
    ],
)
def test_an_unfair_or_faulty_call_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        vm.compare(**{"f": f, "x0": 3.0, "runs": {"a": FISTA(0.1, 9)}} | options, **FAMILY)


@pytest.mark.parametrize("against", ["steps", "calls", "seconds"])
@pytest.mark.slow
def test_the_curves_are_medians_in_a_band_and_take_a_curve_from_elsewhere(result, against):
    ax, theirs = Figure().subplots(), {"theirs": ([0, 9], [1, 1e-3])}
    vm.plot.convergence(result, ax, against=against, curves=theirs).figure.savefig(io.BytesIO())
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels[1:] == [NAMES[1], "wild (failed on 2 of 2)", "short", "theirs"]
    per_step = result.seconds[NAMES[1]] / result.steps[NAMES[1]] if against == "seconds" else 1
    effort, median = ax.lines[1].get_xydata()[3]
    steps = np.floor(effort / per_step + 1e-9)
    assert median == pytest.approx(np.mean(np.array([0.6, 0.4]) ** (2 * steps))) and median < 0.5
    assert len(ax.collections) == 4


def test_the_profile_is_dolan_and_mores(result):
    tuned, fixed, wild, _ = vm.plot.profile(result, Figure().subplots()).lines
    assert tuned.get_xydata()[:2].tolist() == [[1, 0], [needed(0.9, 2) / needed(0.2, 2), 0.5]]
    assert set(fixed.get_ydata()) == {1} and set(wild.get_ydata()) == {0}


def test_the_observed_rate_tells_linear_from_power_on_random_curves():
    rng, k = np.random.default_rng(0), np.arange(400.0)
    for rho, power, period, size in rng.uniform([0.7, 0.5, 3, -9], [0.99, 4, 12, 9], (300, 4)):
        wobble = 10**size * (0.01 + np.cos(k * np.pi / period) ** 2)
        floor = 10 ** (size - 16)
        linear = vm.theory.observed_rate(np.maximum(rho**k * wobble, floor), 100 * floor)
        assert linear.kind == "linear" and np.log(linear.value) == pytest.approx(np.log(rho), 0.1)
        slow = vm.theory.observed_rate(wobble / (k + 1) ** power)
        assert slow.kind == "power" and slow.value == pytest.approx(power, abs=0.6)
    assert {vm.theory.observed_rate(curve).kind for curve in ([1, 0.1], np.ones(50))} == {"unknown"}


@pytest.mark.slow
@pytest.mark.parametrize("steps", [20, 500])  # far up but finite, and overflowed
def test_the_minimum_is_right_when_every_run_climbs(steps):
    p = vm.problems.lasso(20, 30, instances=2)
    runs = {"too long": vm.methods.FISTA(20 / p.lipschitz, steps, p.prox)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = vm.compare(p.f, p.x0, runs, args=p.args, batch="args", holdout=0)
    stable = vm.methods.FISTA(1 / p.lipschitz, 3000, p.prox, restart="gradient")
    least = vm.sweep(p.f, p.x0, method=stable, args=p.args, batch="args").value
    np.testing.assert_allclose(result.minimum, least, rtol=1e-10)
    assert not any("in doubt" in warning for warning in result.warnings)


def test_a_start_within_rounding_error_of_the_minimum_has_no_gap_and_one_below_it_solves_nothing():
    eps = np.finfo(float).eps
    values = np.array([[3, 2, 1, np.nan], [1 + eps, 1, 1 + eps, 1], [0.5, 0.5, 0.5, 0.5]])
    gaps = Gaps.of(values, 1.0, float)
    assert gaps.relative.tolist() == [[1, 0.5, 0, np.inf], [0] * 4, [np.inf] * 4]
    assert gaps.floored[:2].tolist() == [[1, 0.5, 24 * eps, np.inf], [16 * eps] * 4]
