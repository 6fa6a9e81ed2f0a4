"""`tune` against a grid, against random search, and on instances that it has not seen.

All runs are 200 steps of 0.1 at n = 100. Losses are the natural log of the final gradient norm.
"""

import time

import numpy as np
from common import PROBLEMS, TINY, dynamics, header, row

import vmdin_jax as vm

N, NAMES, EFFORT = (2, ["gaussian"], {"steps": 1, "starts": 2}) if TINY else (100, PROBLEMS, {})
METHOD, GIVEN = vm.SemiImplicit(0.1, 200), dynamics(1.0, 0.1)


def best_loss(p, schedules):
    paths = vm.sweep(p.f, p.x0, schedules, METHOD, args=p.args, save="last")
    return float(np.log(paths.best.grad_norm))


def warm_tune(p, **options):
    vm.tune(p.f, p.x0, GIVEN, METHOD, args=p.args, **EFFORT | {"steps": 0}, **options)
    start = time.perf_counter()
    tuned = vm.tune(p.f, p.x0, GIVEN, METHOD, args=p.args, **EFFORT, **options)
    return tuned.loss, time.perf_counter() - start


def random_search(p, seconds):
    """Over the ranges that `tune` samples, in batches of 256, rounding the time up."""
    rng = np.random.default_rng(0)

    def batch():
        (e0, a0), (a, b) = 10 ** rng.uniform(-3, 3, (2, 256)), rng.uniform(0, 3, (2, 256))
        return best_loss(p, vm.VMDIN(vm.Power(e0, a), vm.Power(0.1 * a0, b)))

    losses, start = [batch()], time.perf_counter()  # the first, which compiles, is free
    while time.perf_counter() - start < seconds:
        losses.append(batch())
    return min(losses), 256 * len(losses)


def held_out(make):
    """The factor by which tuning on 6 instances lowers the final gradient norm on 6 others."""
    problems = [make(N, seed=seed) for seed in range(12)]
    f, x0 = problems[0].f, np.stack([p.x0 for p in problems])
    data = {
        "args": (np.stack([p.args[0] for p in problems]),),
        "batch": ("x0", "args"),
        "holdout": 0.5,
        **EFFORT,
    }
    tuned = vm.tune(f, x0, GIVEN, METHOD, parameters=("eps", "alpha"), **data)
    # Levenberg–Marquardt gets its own tuning; Newton has nothing to tune.
    rival = vm.tune(f, x0, vm.LevenbergMarquardt(GIVEN.alpha), METHOD, parameters="alpha", **data)
    newton = np.mean([best_loss(p, vm.Newton()) for p in problems[6:]])
    gains = (f"{np.exp(loss - tuned.holdout_loss):.3g}×" for loss in (newton, rival.holdout_loss))
    eps, alpha = tuned.dynamics.eps, tuned.dynamics.alpha
    return *(f"{s.initial:.3g}/(1+t)^{s.exponent:.3g}" for s in (eps, alpha)), *gains


header(
    "problem", "32×32 grid", "tune ε₀, α₀", "seconds", "random search", "its samples",
    "tune all four", "seconds",
)  # fmt: skip
for name in NAMES:
    p = getattr(vm.problems, name)(N)
    axis = np.geomspace(1e-3, 100, 32)
    two, four = warm_tune(p), warm_tune(p, parameters=("eps", "alpha"))
    random, samples = random_search(p, four[1])
    losses = best_loss(p, dynamics(axis[:, None], axis)), two[0], random, four[0]
    grid, tuned, random, tuned_four = (f"{loss:.3f}" for loss in losses)
    row(name, grid, tuned, two[1], random, samples, tuned_four, four[1])

header("problem", "ε", "α", "gain over Newton", "gain over Levenberg–Marquardt")
for name in NAMES:
    row(name, *held_out(getattr(vm.problems, name)))
