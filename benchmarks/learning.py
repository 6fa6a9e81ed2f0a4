"""Methods that `tune` learns on real data, beside L-BFGS, FISTA and scikit-learn.

An instance is 1024 random rows of a data set, as in Xie, Yin and Wen (arXiv 2406.02006). FOLDER
holds LIBSVM files. Without it, the data are made here. `tune` gets 128 instances and 30 seconds, in
a fresh process. All figures are from other instances. A ratio is the peer's cost over ours.
"""

import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from common import (
    TINY,
    cases,
    geometric_mean,
    header,
    in_fresh_process,
    libsvm,
    row,
    run_parts,
    start_the_compiler,
    summary_rows,
    timed,
    timed_once,
)
from peers import to_tolerance
from sklearn.linear_model import LogisticRegression

import vmdin_jax as vm

ROWS = 8 if TINY else 1024
TRAINING = 4 if TINY else 128
NEW = 2 if TINY else 32
FOREIGN = 2 if TINY else 100  # instances of each other data set
LEARNED_STEPS = 4 if TINY else 50
MOST_STEPS = 20 if TINY else 3000
SECONDS = 30
MOST_COLUMNS = 1000  # the instances are dense arrays, so wider data are left out

# Each is a loss of the margin, a ridge, and the tolerance on ‖∇f‖.
LOSSES = {
    "logistic": (lambda margin: jax.nn.softplus(-margin), 0.0, 3e-4),
    "logistic, ridge": (lambda margin: jax.nn.softplus(-margin), 1e-4, 1e-6),
    "squared hinge": (lambda margin: jnp.maximum(1 - margin, 0) ** 2, 1e-3, 1e-6),
    "smoothed distance": (lambda margin: jnp.sqrt(0.01 + (1 - margin) ** 2), 1e-3, 1e-6),
}
L1_WEIGHTS = 1e-2, 1e-3
L1_GAP = 1e-8  # relative, at which runs with the penalty are compared


def objective(loss, factor=1.0):
    of_margin, ridge, _ = LOSSES[loss]
    return lambda x, rows: factor * (jnp.mean(of_margin(rows @ x)) + ridge * (x @ x) / 2)


@functools.cache
def signed_rows(name):
    features, signs = libsvm.load(name)
    return features.multiply(signs[:, None]).tocsr()


def data_sets(folder):
    return [name for name in libsvm.names(folder) if signed_rows(name).shape[1] <= MOST_COLUMNS]


def instances(name, count, seed, columns=None):
    """Return a stack of signed rows, filled up with zeros to so many columns."""
    rows = signed_rows(name)
    rng = np.random.default_rng(seed)
    stack = np.zeros((count, ROWS, columns or rows.shape[1]))
    for instance in stack:
        chosen = rng.choice(rows.shape[0], ROWS, replace=False)
        instance[:, : rows.shape[1]] = rows[chosen].toarray()
    return stack


def learn(name, loss, l1=0.0, columns=None):
    """Return the learned method, and the seconds of the call: apart from compiling, and in that."""
    stack = instances(name, TRAINING, 1, columns)
    if l1:
        method = vm.HessianFree(1.0, LEARNED_STEPS, vm.prox.L1(l1))
    else:
        method = vm.HessianFree(1.0, LEARNED_STEPS, gtol=LOSSES[loss][2])
    effort = {"steps": 1} if TINY else {"seconds": SECONDS}
    x0 = np.zeros(stack.shape[-1])
    start_the_compiler()
    spans = []
    jax.monitoring.register_event_time_span_listener(lambda _, *span, **__: spans.append(span))
    seconds, tuned = timed_once(
        lambda: vm.tune(objective(loss), x0, method=method, args=(stack,), batch="args", **effort)
    )
    compiling = length_of_union(spans)
    return jax.device_get(tuned), seconds - compiling, compiling


def length_of_union(spans):
    total = latest = 0.0
    for start, end in sorted(spans):
        total += max(end - max(start, latest), 0)
        latest = max(latest, end)
    return total


def our_runs(f, tuned, stack, steps=MOST_STEPS, save="last"):
    longer = tuned.extended(steps)
    x0 = np.zeros(stack.shape[-1])
    return vm.sweep(f, x0, longer.dynamics, longer.method, args=(stack,), batch="args", save=save)


def smooth(folder=None):
    """Learn four smooth losses on each data set, beside SciPy's L-BFGS-B and optax's L-BFGS."""
    header(
        "loss", "data", "learning, s", "compiling, s", "our gradients", "L-BFGS-B's", "ours, ms",
        "rank", "gradients", "optax's time",
    )  # fmt: skip
    families = [(loss, name) for loss in LOSSES for name in data_sets(folder)]
    summary_rows([smooth_row(*family) for family in cases(families)], blanks=7)


def smooth_row(loss, name):
    tuned, seconds, compiling = in_fresh_process(learn, name, loss)
    f = objective(loss)
    gtol = LOSSES[loss][2]
    new = jax.device_put(instances(name, NEW, seed=2))
    _, our_seconds, paths = timed(lambda: our_runs(f, tuned, new), to_tolerance.WARM_SECONDS)
    assert TINY or paths.arrived.all()
    ours = float(paths.stats["gradients"].mean())
    theirs = to_tolerance.lbfgsb_gradients(f, new, gtol, MOST_STEPS).mean()
    optax_seconds = to_tolerance.optax_seconds(f, new, gtol, MOST_STEPS)

    ratios = theirs / ours, optax_seconds / our_seconds
    rank = np.size(tuned.method.metric.values) if tuned.method.metric.values is not None else 0
    milliseconds = 1e3 * our_seconds / NEW
    row(loss, libsvm.label(name), seconds, compiling, ours, theirs, milliseconds, rank, *ratios)
    return ratios


def ablation(folder=None):
    """Count the gradients on the logistic loss with a ridge, as one part is added after another."""
    header("data", "L-BFGS", "with the metric", "and tuned lengths and shifts", "and ε and β")
    loss = "logistic, ridge"
    f = objective(loss)
    gtol = LOSSES[loss][2]
    for name in data_sets(folder):
        stack = instances(name, TRAINING, seed=1)
        new = instances(name, NEW, seed=2)
        x0 = np.zeros(stack.shape[-1])
        plain = vm.HessianFree(1.0, MOST_STEPS, memory=20, gtol=gtol)
        runs = [vm.sweep(f, x0, vm.VMDIN(0, 1, 0), plain, args=(new,), batch="args", save="last")]
        for options in cases([{"steps": 0}, {"parameters": ["alpha", "metric"]}, {}]):
            method = vm.HessianFree(1.0, LEARNED_STEPS, gtol=gtol)
            tuned = vm.tune(f, x0, method=method, args=(stack,), batch="args", **options)
            runs.append(our_runs(f, tuned, new))
        row(libsvm.label(name), *(float(paths.stats["gradients"].mean()) for paths in runs))


def sparse(folder=None):
    """Learn logistic regression with an ℓ₁ penalty, beside FISTA, L-BFGS-B and scikit-learn."""
    header(
        "weight", "data", "learning, s", "compiling, s", "our gradients", "ours, ms",
        "FISTA's gradients", "L-BFGS-B's gradients", "FISTA's time", "scikit-learn's time",
    )  # fmt: skip
    families = [(weight, name) for weight in L1_WEIGHTS for name in data_sets(folder)]
    summary_rows([sparse_row(*family) for family in cases(families)], blanks=5)


def sparse_row(weight, name):
    tuned, seconds, compiling = in_fresh_process(learn, name, "logistic", weight)
    f = objective("logistic")
    new = jax.device_put(instances(name, NEW, seed=2))
    peers = to_tolerance.WithPenalty(f, weight, new, L1_GAP, MOST_STEPS)
    values = our_runs(f, tuned, new, MOST_STEPS // 10, save="values").values
    ours = 1 + peers.steps_to_goal(values)  # the first gradient is that at the start
    _, our_seconds, _ = timed(
        lambda: our_runs(f, tuned, new, round(ours.mean())), to_tolerance.WARM_SECONDS
    )
    fista, fista_seconds = peers.tuned_fista()

    ratios = (
        fista.mean() / ours.mean(),
        peers.lbfgsb_gradients().mean() / ours.mean(),
        fista_seconds / our_seconds,
        liblinear_seconds(np.asarray(new), weight, peers) / our_seconds,
    )
    milliseconds = 1e3 * our_seconds / NEW
    row(weight, libsvm.label(name), seconds, compiling, ours.mean(), milliseconds, *ratios)
    return ratios


def liblinear_seconds(stack, weight, peers):
    """Return scikit-learn's time on sparse matrices, at the loosest tolerance that suffices."""
    signs = np.resize([1.0, -1.0], ROWS)  # it needs both classes, so half the rows change sign
    matrices = [scipy.sparse.csr_matrix(rows * signs[:, None]) for rows in stack]
    for tol in np.geomspace(1e-3, 1e-10, 8):
        model = LogisticRegression(
            C=1 / (weight * ROWS), l1_ratio=1, solver="liblinear", fit_intercept=False, tol=tol
        )
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            ends = [model.fit(matrix, signs).coef_[0].copy() for matrix in matrices]
        seconds = time.perf_counter() - start
        if np.median(peers.gaps_at(np.array(ends))) <= L1_GAP:
            break
    return seconds


def safety(folder=None):
    """Run each learned method on the other data sets, and on an f ten times steeper.

    The entries are our gradients over those of SciPy's L-BFGS-B, so here lower is better.
    """
    header("loss", "learned on", "runs on", "instances", "arrived", "mean", "worst")
    names = data_sets(folder)
    columns = max(signed_rows(name).shape[1] for name in names)
    worst = []
    for loss in cases(list(LOSSES)[:2]):
        gtol = LOSSES[loss][2]

        @functools.cache
        def peer_gradients(name, factor, loss=loss, gtol=gtol):
            stack = instances(name, FOREIGN, 3, columns)
            return to_tolerance.lbfgsb_gradients(objective(loss, factor), stack, gtol, MOST_STEPS)

        for home in names:
            tuned, _, _ = in_fresh_process(learn, home, loss, 0.0, columns)
            for name in names:
                factor = 10.0 if name == home else 1.0
                stack = instances(name, FOREIGN, 3, columns)
                paths = our_runs(objective(loss, factor), tuned, stack)
                ratios = paths.stats["gradients"] / peer_gradients(name, factor)
                worst.append(float(ratios.max()))
                where = "10 f" if name == home else libsvm.label(name)
                arrived = int(paths.arrived.sum())
                mean = geometric_mean(ratios)
                row(loss, libsvm.label(home), where, FOREIGN, arrived, mean, worst[-1])
    row("worst", *[""] * 5, max(worst))


if __name__ == "__main__":
    run_parts(smooth, ablation, sparse, safety)
