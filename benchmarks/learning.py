"""Learned methods of 50 steps against restarted FISTA and L-BFGS, on 1000 new instances a family.

    python benchmarks/learning.py [developed | aside | parts] [FAMILY ...]

Each learns on 128 instances with the defaults of `tune`. A gap is the geometric mean over the
instances of (F − F*)/(F(x₀) − F*). The goal is the gap after 50 learned steps, or 1e-13 if that
comes sooner. `parts` leaves out one part of the design at a time.
"""

import dataclasses
import functools
import sys
import time
import warnings

import families
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from common import TINY, geometric_mean, header, row, timed

import vmdin_jax as vm

STEPS, LEARNED_ON, NEW, LONGEST = (4, 4, 4, 20) if TINY else (50, 128, 1000, 1500)
EFFORT = {"steps": 1} if TINY else {}
FOR_SCIPY = 100  # of the new instances, since it takes them one by one
SIZES = 1, 1.15, 1.3, 1.6, 2, 2.5, 3, 4, 6, 8, 12, 16, 32  # of FISTA's step, times 1/L
FINEST = 1e-13


def total(p, x, args):
    return p.f(x, *args) + p.l1 * jnp.sum(jnp.abs(x))


def fista(p, steps, restart=True, record=True):
    """In plain JAX: (args, step size) ↦ F at each step of each instance, or else the last x."""
    prox = p.prox or (lambda x, scale: x)

    def one(args, size):
        def step(state, _):
            x, y, t = state
            new = prox(y - size * jax.grad(p.f)(y, *args), size)
            t = jnp.where(jnp.vdot(y - new, new - x) > 0, 1, t) if restart else t
            t_next = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
            state = new, new + (t - 1) / t_next * (new - x), t_next
            return state, total(p, x, args) if record else None

        (x, _, _), values = jax.lax.scan(step, (p.x0, p.x0, 1.0), length=steps)
        return jnp.append(values, total(p, x, args)) if record else x

    return jax.jit(jax.vmap(one, (0, None)))


def optax_lbfgs(p, steps, record=True):
    def one(args):
        optimiser, f = optax.lbfgs(), lambda x: p.f(x, *args)

        def step(carry, _):
            x, state = carry
            value, grad = optax.value_and_grad_from_state(f)(x, state=state)
            move, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=f)
            return (x + move, state), value

        (x, _), values = jax.lax.scan(step, (p.x0, optimiser.init(p.x0)), length=steps)
        return values if record else x

    return jax.jit(jax.vmap(one))


def lbfgsb(p, count):
    """The lowest F after each gradient. With an l1 penalty, x is split into two positive parts."""
    n, value_and_grad = p.x0.size, jax.jit(jax.value_and_grad(p.f))

    def run(args):
        values = []

        def fun(z):
            x = z[:n] - z[n:] if p.l1 else z
            value, grad = value_and_grad(x.reshape(p.x0.shape), *args)
            values.append(float(value) + p.l1 * z.sum())
            grad = np.ravel(grad)
            return values[-1], np.r_[p.l1 + grad, p.l1 - grad] if p.l1 else grad

        bounds = [(0, None)] * 2 * n if p.l1 else [p.bounds] * n
        options = {"ftol": 0, "gtol": 0, "maxfun": LONGEST, "maxiter": LONGEST}
        start = np.zeros(len(bounds))
        scipy.optimize.minimize(
            fun, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        lowest = np.minimum.accumulate([values[0], *values])[: LONGEST + 1]
        return np.pad(lowest, (0, LONGEST + 1 - len(lowest)), "edge")

    return np.array([run([jnp.asarray(a[i]) for a in p.args]) for i in range(count)])


class Instances:
    """Those of one seed, with their minima: the lowest that a long run of FISTA finds."""

    def __init__(self, family, count, seed):
        self.p = p = family(count, seed)
        values = np.array(fista(p, 4 * LONGEST)(p.args, 1 / p.lipschitz))
        self.minima = values.min(axis=1, keepdims=True)

    def gaps(self, values):
        minima = self.minima[: len(values)]
        with np.errstate(all="ignore"):
            gaps = (np.asarray(values) - minima) / (np.asarray(values)[:, :1] - minima)
        return np.clip(np.nan_to_num(gaps, nan=np.inf), 1e-15, 1e300)

    def sweep(self, tuned, **options):
        p = self.p
        return vm.sweep(
            p.f, p.x0, tuned.dynamics, tuned.method, args=p.args, batch="args", **options
        )

    def steps_to(self, goal, values):
        """Inf if it is never reached."""
        reached = np.log(self.gaps(values)).mean(axis=0) <= np.log(goal) + 1e-9
        return int(reached.argmax()) if reached.any() else np.inf


def learn(p, dynamics=None, method=None, **options):
    method = method or vm.HessianFree(1.0, STEPS, p.prox)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Tuning gained nothing")
        return vm.tune(
            p.f, p.x0, dynamics, method, args=p.args, batch="args", holdout=0, **EFFORT | options
        )


def against_fista(tuned, old, new):
    """The goal, our steps to it, and FISTA's, with the step size that did best on the old ones."""
    values = new.sweep(tuned, save="values").values
    goal = max(geometric_mean(new.gaps(values)[:, -1]), FINEST)
    size = min(old.curves, key=lambda size: old.steps_to(goal, old.curves[size]))
    # A size that fails on a new instance gives way to the next smaller one.
    for size in sorted((s for s in old.curves if s <= size), reverse=True):
        if (steps := new.steps_to(goal, new.curve(size))) < np.inf:
            break
    return goal, new.steps_to(goal, values), min(steps, LONGEST), size


def prepared(family):
    old, new = Instances(family, LEARNED_ON, 1), Instances(family, NEW, 2)
    run = fista(old.p, LONGEST)
    old.curves = {
        size: np.array(run(old.p.args, size)) for size in np.divide(SIZES, old.p.lipschitz)
    }
    new.curve = functools.cache(functools.partial(run, new.p.args))
    return old, new


def targets(family):
    old, new = prepared(family)
    p, (first, warm, _) = new.p, timed(lambda: learn(old.p, steps=1), 0)
    began, tuned = time.perf_counter(), learn(old.p)
    seconds = time.perf_counter() - began
    goal, ours, fistas, size = against_fista(tuned, old, new)
    scipys = min(new.steps_to(goal, lbfgsb(p, min(NEW, FOR_SCIPY))), LONGEST)

    paths = new.sweep(tuned, save="values")
    last = new.gaps(paths.values)[:, -1]
    behind = last > new.gaps(fista(p, STEPS // 2, restart=False)(p.args, 1 / p.lipschitz))[:, -1]

    data, shorter = jax.device_put(p.args), tuned.extended(ours)
    peers = [functools.partial(fista(p, fistas, record=False), data, size)]
    if (
        p.prox is None
        and (steps := new.steps_to(goal, optax_lbfgs(p, LONGEST // 5)(data))) < np.inf
    ):
        peers.append(functools.partial(optax_lbfgs(p, steps, record=False), data))
    own = timed(lambda: new.sweep(shorter, save="values").x, 3)[1]
    ratios = fistas / ours, scipys / ours, min(timed(peer, 3)[1] for peer in peers) / own
    fallen = np.count_nonzero(paths.stats["safeguarded_steps"])
    row(
        family.__name__, seconds, first - warm, goal, ours, *ratios, 1e3 * own, last.max(),
        behind.sum(), fallen, tuned.method.metric,
    )  # fmt: skip
    return ratios


def parts(family):
    """FISTA's gradients over ours."""
    old, new = prepared(family)
    whole = learn(old.p)
    designs = [whole] + [
        learn(
            old.p, parameters=[name for name in ("eps", "alpha", "beta", "metric") if name != left]
        )
        for left in ("eps", "beta", "metric")
    ]
    d, metric = whole.dynamics, whole.method.metric
    eps, alpha, beta, shift = (
        geometric_mean(s.values) for s in (d.eps, d.alpha, d.beta, metric.shift)
    )
    pairs = None if metric.values is None else (metric.values, metric.vectors)
    metric = vm.Metric(pairs, shift, diagonal=metric.diagonal)
    method = vm.HessianFree(1.0, STEPS, old.p.prox, metric=metric, lipschitz=0.0)
    names = "eps", "alpha", "beta", "metric"
    constant = learn(old.p, vm.VMDIN(eps, alpha, beta), method, parameters=names, loss="gap")
    guarded = dataclasses.replace(
        constant.method, lipschitz=None, fallback=vm.Fallback(np.ones(STEPS))
    )
    designs.append(dataclasses.replace(constant, method=guarded))
    counts = [against_fista(tuned, old, new)[1:3] for tuned in designs]
    row(family.__name__, *(fistas / max(ours, 1) for ours, fistas in counts))


what, *names = sys.argv[1:] or ["developed"]
chosen = families.SET_ASIDE if what == "aside" else families.DEVELOPED_ON
chosen = [families.logistic] if TINY else [getattr(families, name) for name in names] or chosen
if what == "parts":
    header("family", "all", "no mass", "no β", "no metric", "the same at all steps")
    for family in chosen:
        parts(family)
else:
    header(
        "family", "learning, s", "compiling, s", "goal", "our steps", "restarted FISTA", "L-BFGS-B",
        "warm time", "ours, ms", "worst gap", "behind FISTA's 25", "fell back", "metric",
    )  # fmt: skip
    means = map(geometric_mean, zip(*map(targets, chosen), strict=True))
    row("geometric mean", "", "", "", "", *means)
