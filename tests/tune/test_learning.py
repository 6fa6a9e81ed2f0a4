"""`tune` on a family of non-negative least-squares problems, whose minima SciPy gives.

The units of f and x are data, so all tests that learn 8 steps share their compiled programs.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vmdin_jax as vm
from vmdin_jax._compare.competitors import Competitor
from vmdin_jax._tune import curvature, effort, stopwatch
from vmdin_jax._tune.meta_objective import MetaObjective
from vmdin_jax._tune.stopwatch import Stopwatch

RNG = np.random.default_rng(0)
A = np.abs(RNG.standard_normal((12, 6)))
# One of these has its minimum at the start, x = 0.
BS = (RNG.standard_normal((48, 6)) + 1) @ A.T + RNG.standard_normal((48, 12))
MINIMA = np.array([scipy.optimize.nnls(A, b)[1] ** 2 / 2 for b in BS])
FIRST = np.sum(BS**2, axis=1) / 2
L = np.linalg.norm(A, 2) ** 2


def f(x, b, unit, lengths):
    return unit * jnp.sum((A @ (x / lengths) - b) ** 2) / 2


def problem(unit=1.0, length=1.0):
    """Return f and x0, in those units of f and of each variable."""
    return jax.tree_util.Partial(f, unit=unit, lengths=length * np.ones(6)), np.zeros(6)


def positive(x, scale):
    return jnp.maximum(x, 0)


def learn(unit=1.0, length=1.0, method=None, bs=BS, **options):
    method = method or vm.HessianFree(1.0, 8, positive)
    options = {"steps": 40} | options
    return vm.tune(*problem(unit, length), method=method, args=(bs,), batch="args", **options)


def gaps(tuned, unit=1.0, length=1.0):
    """Return the true last gap of each instance, and the runs."""
    paths = vm.sweep(*problem(unit, length), tuned.dynamics, tuned.method, args=(BS,), batch="args")
    first_gaps = np.where(FIRST - MINIMA > 1e-9, FIRST - MINIMA, np.inf)
    return (paths.value / unit - MINIMA) / first_gaps, paths


@pytest.fixture(scope="module")
def tuned():
    return learn()


def test_the_design_beats_fista_and_reports_true_gaps(tuned):
    assert tuned.ok and tuned.instances.tolist() == list(range(36, 48))
    assert tuned.loss < tuned.initial_loss and tuned.dynamics.beta.values.shape == (8,)
    truth = gaps(tuned)[0][36:]
    np.testing.assert_allclose(tuned.gaps["tuned"][:, -1], truth, 1e-4, 1e-13)
    assert np.median(truth) < np.median(tuned.gaps["restarted FISTA"][:, -1]) / 100
    assert f"median {np.median(truth):.1e}  worst {truth.max():.1e}" in repr(tuned)

    sizes = np.geomspace(0.5, 2, 9) / L
    fista = vm.methods.FISTA(sizes, 8, positive, restart="gradient")
    values = vm.sweep(*problem(), method=fista, args=(BS[36:],), batch="args").value
    best = np.log((values - MINIMA[36:, None]) / (FIRST - MINIMA)[36:, None]).mean(axis=0).min()
    assert np.log(tuned.gaps["restarted FISTA"][:, -1]).mean() == pytest.approx(best, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [0.1, 10.0])
def test_it_converges_outside_the_family(tuned, unit):
    last, paths = gaps(tuned.extended(500), unit)
    assert paths.ok.all() and last.max() < 1e-12
    assert np.median(paths.stats["learned_steps"]) == (1 if unit > 1 else 8)


@pytest.mark.slow
def test_it_is_stored_run_again_compared_and_drawn(tuned):
    vm.save("tuned.npz", tuned)
    assert np.load("tuned.npz")["dynamics/eps/values"].shape == (8,)
    loaded = vm.load("tuned.npz")
    assert repr(loaded) == repr(tuned)
    loaded = dataclasses.replace(loaded, method=dataclasses.replace(loaded.method, prox=positive))
    np.testing.assert_array_equal(gaps(loaded)[0], gaps(tuned)[0])
    runs = {"learned": loaded.extended(500)}
    result = vm.compare(*problem(), runs, args=(BS,), batch="args", minimum=MINIMA, holdout=0)
    np.testing.assert_allclose(result.gaps["learned"][-12:, :9], tuned.gaps["tuned"], 1e-4, 1e-13)
    assert result.instances.tolist() == np.flatnonzero(FIRST - MINIMA > 1e-9).tolist()
    assert result.table()["solved"] == 47
    drawn = {line.get_label(): line.get_ydata() for line in vm.plot.schedule(loaded).lines}
    np.testing.assert_array_equal(drawn["mass ε"], tuned.dynamics.eps.values)
    median = vm.plot.convergence(loaded).lines[0].get_ydata()
    np.testing.assert_array_equal(median, np.median(tuned.gaps["tuned"], axis=0))


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "length"), [(2.0**60, 2.0**-30), (2.0**-60, 2.0**40)])
def test_the_units_of_f_and_x_do_not_matter(tuned, unit, length):
    assert learn(unit, length).loss == pytest.approx(tuned.loss, abs=0.5)


@pytest.mark.slow
def test_each_variable_may_have_its_own_unit(tuned):
    lengths = 10.0 ** np.linspace(-4, 4, 6)
    scaled = learn(length=lengths)
    np.testing.assert_allclose(
        scaled.gaps["tuned"][:, -1], gaps(scaled, 1.0, lengths)[0][36:], 1e-4, 1e-13
    )
    assert scaled.holdout_loss < 0.8 * tuned.holdout_loss


@pytest.mark.slow
def test_the_instances_held_out_have_no_say(tuned):
    other = learn(bs=np.vstack([BS[:36], 2 * BS[:12] + 1]))
    np.testing.assert_allclose(other.dynamics.eps.values, tuned.dynamics.eps.values, 1e-3)


@pytest.mark.slow
def test_ctrl_c_returns_a_safe_method(monkeypatch):
    step = effort.Budget.step

    def interrupted(self):
        step(self)
        if self.spent > 4e-4:
            raise KeyboardInterrupt

    monkeypatch.setattr(effort.Budget, "step", interrupted)
    with pytest.warns(RuntimeWarning, match="INTERRUPTED"):
        tuned = learn(steps=10**6)
    assert tuned.loss < tuned.initial_loss and gaps(tuned.extended(500), 10.0)[0].max() < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [300, 1000])
def test_seconds_bound_the_whole_call(seconds, monkeypatch):
    """On this clock, each batch of runs takes a second, and nothing else takes any time."""
    calls = []

    def counted(function):
        return lambda *args, **options: calls.append(1) or function(*args, **options)

    monkeypatch.setattr(MetaObjective, "of_each_run", counted(MetaObjective.of_each_run))
    monkeypatch.setattr(Competitor, "run_bare", counted(Competitor.run_bare))
    monkeypatch.setattr(Stopwatch, "elapsed", property(lambda self: len(calls)))
    assert learn(steps=None, seconds=seconds).ok
    assert 0.9 * seconds < len(calls) < 1.02 * seconds


def test_the_stopwatch_leaves_out_compiling(monkeypatch):
    now = 100.0
    monkeypatch.setattr(stopwatch, "time", type("Clock", (), {"time": lambda: now}))
    watch = Stopwatch(20, bar=None)
    for span in (102, 103), (104, 105), (101, 106), (110, 112):  # the third holds the first two
        watch.record("/jax/core/compile/jaxpr_trace_duration", *span)
    watch.record("/jax/another/event", 113, 116)
    now = 117.0
    assert watch.elapsed == 10 and watch.share == 0.5


def test_jax_still_reports_its_compiling_under_that_name(monkeypatch):
    events = []
    monkeypatch.setattr(Stopwatch, "record", lambda self, event, *_, **__: events.append(event))
    with stopwatch.running_stopwatch(None, progress=False):
        jax.jit(lambda x: x + 1)(1.0)
    assert events and all(event.startswith(stopwatch._COMPILING) for event in events)


@pytest.mark.slow
def test_an_instance_with_nan_is_named():
    spoiled = BS.copy()
    spoiled[7, 2] = np.nan
    with pytest.raises(ValueError, match="instance 7"):
        learn(bs=spoiled)


@pytest.mark.slow
def test_the_steps_of_a_classic_are_learned_on_minibatches(monkeypatch):
    """Of all n steps of gradient descent, those at the eigenvalues solve a quadratic."""
    batch_sizes = set()
    of_each_run = MetaObjective.of_each_run

    def spy(self, *args, with_grad=False):
        if with_grad:
            batch_sizes.add(len(self.instances))
        return of_each_run(self, *args, with_grad=with_grad)

    monkeypatch.setattr(MetaObjective, "of_each_run", spy)
    centres, curvatures = RNG.standard_normal((56, 2)), np.array([1.0, 10.0])
    method = vm.methods.GradientDescent(vm.Steps([0.05, 0.06]), 2)
    tuned = vm.tune(
        lambda x, c: curvatures @ (x - c) ** 2 / 2, np.zeros(2), method=method, args=(centres,),
        batch="args", loss="gap",
    )  # fmt: skip
    np.testing.assert_allclose(np.sort(tuned.method.step_size.values), [0.1, 1], 0.02)
    assert batch_sizes == {32}


@pytest.mark.slow
def test_it_says_when_it_gained_nothing():
    with pytest.warns(UserWarning, match="gained nothing"):
        tuned = learn(parameters="alpha", steps=0)
    assert "gained nothing" in repr(tuned)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "most_entries"),
    [
        (200, 2**11),  # some eigenvectors
        (200, 2**10),  # none
        pytest.param(4000, 2**18, marks=pytest.mark.stress),  # the same, with the true limit
        pytest.param(40_000, 2**18, marks=pytest.mark.stress),
    ],
)
def test_a_large_family_gets_what_it_can_afford(n, most_entries, monkeypatch):
    if most_entries < 2**18:
        monkeypatch.setattr(curvature, "_MOST_ENTRIES", most_entries)
    curvatures = np.geomspace(1e-4, 1, n)
    centres = np.random.default_rng(1).standard_normal((2, n)).astype(np.float32)

    def bowl(x, centre):
        return jnp.sum(curvatures.astype(np.float32) * (x["w"] - centre) ** 2)

    x0, method = {"w": np.zeros(n, np.float32)}, vm.HessianFree(1.0, 6)
    tuned = vm.tune(bowl, x0, method=method, args=(centres,), batch="args", steps=2)
    np.testing.assert_allclose(tuned.method.metric.diagonal, curvatures, 1e-3)
    assert tuned.gaps["tuned"][0, -1] < 1e-4
    assert np.size(tuned.method.metric.vectors) <= most_entries


@pytest.mark.slow
def test_parts_that_are_not_named_are_left_out():
    tuned = learn(parameters=["alpha", "eps"], steps=2)
    assert tuned.method.metric is None and tuned.dynamics.beta == 0
    assert np.log(np.maximum(gaps(tuned)[0][:36], 4e-15)).mean() == pytest.approx(
        tuned.loss, abs=0.05
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": "eps"}, '"alpha"'),
        ({"bounds": {"beta": (0, 1)}}, "needs dynamics"),
        ({"seconds": -1}, "seconds"),
        ({"method": vm.HessianFree(1.0, 8, restart="speed")}, "no restart"),
        ({"method": vm.HessianFree(1.0, 8, lambda x, scale: x / (1 + scale))}, "g= too"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        learn(**options)


@pytest.mark.slow
def test_one_problem_in_float32_with_a_metric_of_its_own_keeps_that_metric():
    a, b = A.astype(np.float32), BS[0].astype(np.float32)
    method = vm.HessianFree(0.5, 6, metric=a.T @ a, gtol=1e-4)
    tuned = vm.tune(lambda x: jnp.sum((a @ x - b) ** 2), np.zeros(6, "f"), method=method, steps=3)
    assert tuned.method.metric is method.metric and tuned.method.gtol == 1e-4
    assert tuned.gaps["tuned"][0, -1] < 1e-4 and "none is new" in repr(tuned)


@pytest.mark.slow
def test_a_design_for_a_loss_that_sees_only_the_end_is_scored_and_watched_at_each_step():
    tuned = learn(parameters=["alpha", "eps"], loss="grad_norm", steps=0)
    assert tuned.method.fallback.rises.shape == (8,) and tuned.gaps["tuned"].shape == (12, 9)
    np.testing.assert_allclose(tuned.gaps["tuned"][:, -1], gaps(tuned)[0][36:], 1e-4, 1e-13)
