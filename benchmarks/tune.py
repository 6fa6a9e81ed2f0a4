"""`tune`: a few parameters beside a grid and random search, and learned methods beside FISTA.

A method of 50 steps is learned on 128 instances with the defaults of `tune`, and runs on 1000 new
ones. A gap is the geometric mean over the instances of (F − F*)/(F(x₀) − F*). The goal is the gap
after the 50 learned steps, or 1e-13 if that comes sooner.
"""

import functools
import time
import warnings

import jax
import numpy as np
from common import (
    TINY,
    cases,
    families,
    geometric_mean,
    header,
    row,
    run_parts,
    smooth,
    timed,
    timed_once,
)
from common.smooth import schedules
from peers.first_order import fista, optax_lbfgs, scipy_lbfgsb

import vmdin_jax as vm

warnings.filterwarnings("ignore", "Tuning gained nothing")

SCHEME = vm.SemiImplicit(0.1, 200)

LEARNED_STEPS = 4 if TINY else 50
TRAINING_INSTANCES = 4 if TINY else 128
NEW_INSTANCES = 4 if TINY else 1000
SCIPY_INSTANCES = min(NEW_INSTANCES, 100)  # it takes them one by one
MOST_PEER_STEPS = 20 if TINY else 1500
FISTA_SIZES = 1, 1.15, 1.3, 1.6, 2, 2.5, 3, 4, 6, 8, 12, 16, 32  # of its step, in units of 1/L
FINEST_GOAL = 1e-13


def search():
    """Tune 200 steps of 0.1 at n = 100. A loss is the natural log of the final ‖∇f‖."""
    header(
        "problem", "32×32 grid", "tune ε₀, α₀", "seconds", "random search", "its samples",
        "tune all four", "seconds",
    )  # fmt: skip
    axis = np.geomspace(1e-3, 100, 32)
    for name in cases(smooth.PAPER):
        p = smooth.problem(name, 2 if TINY else 100)
        two_loss, two_seconds = warm_tune(p)
        four_loss, four_seconds = two_loss, two_seconds
        if not TINY:
            four_loss, four_seconds = warm_tune(p, parameters=("eps", "alpha"))
        random_loss, samples = random_search(p, four_seconds)
        grid_loss = best_loss(p, schedules(axis[:, None], axis))
        row(
            name, f"{grid_loss:.3f}", f"{two_loss:.3f}", two_seconds, f"{random_loss:.3f}", samples,
            f"{four_loss:.3f}", four_seconds,
        )  # fmt: skip


def best_loss(p, dynamics):
    paths = vm.sweep(p.f, p.x0, dynamics, SCHEME, args=p.args, save="last")
    return float(np.log(paths.best.grad_norm))


def warm_tune(p, **options):
    """Return the tuned loss, and the seconds of a search whose code has been compiled."""
    tune = functools.partial(
        vm.tune, p.f, p.x0, schedules(1.0, 0.1), SCHEME, args=p.args, loss="grad_norm", **options
    )
    if TINY:
        tune = functools.partial(tune, steps=1, starts=2)
    else:
        tune(steps=0)
    seconds, tuned = timed_once(tune)
    return tuned.loss, seconds


def random_search(p, seconds):
    """Return the best loss over the ranges that `tune` samples, and the number of samples.

    They run in batches of 256, and the time is rounded up to a whole batch.
    """
    rng = np.random.default_rng(0)

    def batch():
        eps0, alpha0 = 10 ** rng.uniform(-3, 3, (2, 256))
        eps_exponent, alpha_exponent = rng.uniform(0, 3, (2, 256))
        eps = vm.Power(eps0, eps_exponent)
        return best_loss(p, vm.VMDIN(eps, vm.Power(0.1 * alpha0, alpha_exponent)))

    losses = [batch()]  # the first, which compiles, is free
    start = time.perf_counter()
    while time.perf_counter() - start < seconds:
        losses.append(batch())
    return min(losses), 256 * len(losses)


class Instances:
    """The instances of one seed, with their minima: the lowest that a long run of FISTA finds."""

    def __init__(self, family, count, seed):
        self.p = family(count, seed)
        values = fista(self.p, 4 * MOST_PEER_STEPS)(self.p.args, 1 / self.p.lipschitz)
        self.minima = np.array(values).min(axis=1, keepdims=True)
        run = fista(self.p, MOST_PEER_STEPS)
        self.fista_values = functools.cache(lambda size: np.array(run(self.p.args, size)))

    def gaps(self, values):
        values = np.asarray(values)
        minima = self.minima[: len(values)]
        with np.errstate(all="ignore"):
            gaps = (values - minima) / (values[:, :1] - minima)
        return np.clip(np.nan_to_num(gaps, nan=np.inf), 1e-15, 1e300)  # so that logs are finite

    def steps_to(self, goal, values):
        """Return the first step whose gap meets the goal, or inf if there is none."""
        reached = np.log(self.gaps(values)).mean(axis=0) <= np.log(goal) + 1e-9
        return int(reached.argmax()) if reached.any() else np.inf

    def sweep(self, tuned):
        p = self.p
        options = {"args": p.args, "batch": "args", "save": "values"}
        return vm.sweep(p.f, p.x0, tuned.dynamics, tuned.method, **options)

    def learn(self):
        p = self.p
        method = vm.HessianFree(1.0, LEARNED_STEPS, p.prox)
        effort = {"steps": 1} if TINY else {}
        return vm.tune(p.f, p.x0, method=method, args=p.args, batch="args", holdout=0, **effort)


def against_fista(tuned, training, new):
    """Return the goal, our steps to it, FISTA's, and FISTA's step size, tuned on `training`."""
    values = new.sweep(tuned).values
    goal = max(geometric_mean(new.gaps(values)[:, -1]), FINEST_GOAL)
    sizes = np.divide(FISTA_SIZES, training.p.lipschitz)
    best = min(sizes, key=lambda size: training.steps_to(goal, training.fista_values(size)))
    # If that size fails on a new instance, FISTA may take the next smaller one.
    for size in sizes[sizes <= best][::-1]:
        fista_steps = new.steps_to(goal, new.fista_values(size))
        if fista_steps < np.inf:
            break
    return goal, new.steps_to(goal, values), min(fista_steps, MOST_PEER_STEPS), size


def learned(*names):
    """Learn a method for each family of `common/families.py`, or those named, beside its peers."""
    header(
        "family", "learning, s", "goal", "our steps", "restarted FISTA", "L-BFGS-B", "warm time",
        "ours, ms", "worst gap", "behind FISTA's 25", "safeguarded", "kind",
    )  # fmt: skip
    chosen = [getattr(families, name) for name in names] or families.ALL
    ratios = [learned_row(family) for family in cases(chosen)]
    row("geometric mean", "", "", "", *map(geometric_mean, np.transpose(ratios)))


def learned_row(family):
    training = Instances(family, TRAINING_INSTANCES, seed=1)
    new = Instances(family, NEW_INSTANCES, seed=2)
    p = new.p
    seconds, tuned = timed_once(training.learn)  # with compiling
    goal, our_steps, fista_steps, fista_size = against_fista(tuned, training, new)
    scipy_values = scipy_lbfgsb(p, SCIPY_INSTANCES, MOST_PEER_STEPS)
    scipy_steps = min(new.steps_to(goal, scipy_values), MOST_PEER_STEPS)

    paths = new.sweep(tuned)
    last_gaps = new.gaps(paths.values)[:, -1]
    plain_fista = fista(p, LEARNED_STEPS // 2, restart=False)
    behind = last_gaps > new.gaps(plain_fista(p.args, 1 / p.lipschitz))[:, -1]
    fell_back = np.count_nonzero(paths.stats["safeguarded_steps"])

    # For the warm times, each method takes just the steps that it needs to meet the goal.
    args = jax.device_put(p.args)
    peers = [functools.partial(fista(p, fista_steps, record=False), args, fista_size)]
    if p.prox is None:
        lbfgs_steps = new.steps_to(goal, optax_lbfgs(p, MOST_PEER_STEPS // 5)(args))
        if lbfgs_steps < np.inf:
            peers.append(functools.partial(optax_lbfgs(p, lbfgs_steps, record=False), args))
    shorter = tuned.extended(our_steps)
    _, our_seconds, _ = timed(lambda: new.sweep(shorter).x, 3)
    peer_seconds = min(timed(peer, 3)[1] for peer in peers)

    ratios = fista_steps / our_steps, scipy_steps / our_steps, peer_seconds / our_seconds
    row(
        family.__name__, seconds, goal, our_steps, *ratios, 1e3 * our_seconds,
        last_gaps.max(), behind.sum(), fell_back, "secant" if tuned.method.memory else "preset",
    )  # fmt: skip
    return ratios


if __name__ == "__main__":
    run_parts(search, learned)
