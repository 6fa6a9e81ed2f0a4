"""`train` beside Adam, L-BFGS and full-batch Levenberg–Marquardt, at equal wall time.

    python benchmarks/train.py run results.jsonl [STEPS]   # resumes
    python benchmarks/train.py report results.jsonl [train.png]
    python benchmarks/train.py                             # both

Each peer gets the time that `train` takes, compilation apart, and the best of its settings on the
first seed. `train` gets no tuning. The best schedules with and without mass get as many steps.
"""

import functools
import json
import sys
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg  # noqa: F401  loads the LAPACK that JAX calls, so that it can be limited
from common import TINY, geometric_mean, header, row
from jax.flatten_util import ravel_pytree
from networks import HELD_OUT, POOL, TUNING, pool
from threadpoolctl import threadpool_limits

import vmdin_jax as vm
from vmdin_jax.problems._networks import first_weights

SEEDS, MARKS, STEPS = (1, 2, 4) if TINY else (3, 8, 1600)
WITH_MASS = [(c, mu, eta) for c in (0.2, 2) for mu, eta in ((0.9, 0.4), (0.97, 0.2), (0.99, 0.1))]
WITHOUT = [(c, 0, eta) for c in (1e-3, 1e-2, 0.1) for eta in (0.5, 1)]  # λ/‖r‖², μ and η


def adam(loss, residual, batch):
    def start(x, data, rate):
        return x, optax.scale_by_adam().init(x)

    def step(state, data, rate, k, total):
        x, moments = state
        place = k % (POOL // batch) * batch
        examples = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, place, batch), data)
        updates, moments = optax.scale_by_adam().update(jax.grad(loss)(x, examples), moments)
        rate *= (1 + jnp.cos(np.pi * k / total)) / 2
        return jax.tree.map(lambda x, u: x - rate * u, x, updates), moments

    return start, step, [(POOL, rate) for rate in (1e-3, 3e-3, 1e-2, 3e-2)]


def lbfgs(loss, residual, batch):
    optimizer = optax.lbfgs(memory_size=50)

    def step(state, data, _, k, total):
        (x, inner), fn = state, functools.partial(loss, examples=data)
        value, grad = optax.value_and_grad_from_state(fn)(x, state=inner)
        updates, inner = optimizer.update(grad, inner, x, value=value, grad=grad, value_fn=fn)
        return optax.apply_updates(x, updates), inner

    return (
        lambda x, *_: (x, optimizer.init(x)),
        step,
        [(size, 0.0) for size in (3 * batch, 10 * batch)],
    )


def levenberg_marquardt(loss, residual, batch):
    def step(state, data, _, k, total):
        (x, unravel), damping = ravel_pytree(state[0]), state[1]
        parts = jax.vmap(lambda e: jax.jacrev(lambda x: residual(unravel(x), e))(x))(data)
        j = jnp.vstack([part.reshape(-1, x.size) for part in jax.tree.leaves(parts)])
        r = jnp.hstack(jax.tree.leaves(jax.vmap(lambda e: residual(state[0], e))(data)))
        factor = jax.scipy.linalg.cho_factor(j @ j.T + damping * jnp.eye(r.size))
        trial = x - jax.scipy.linalg.cho_solve(factor, r) @ j
        better = loss(unravel(trial), data) < loss(state[0], data)
        return unravel(jnp.where(better, trial, x)), damping * jnp.where(better, 1 / 3, 2)

    return lambda x, *_: (x, jnp.ones(())), step, [(size, 0.0) for size in (3 * batch, 8 * batch)]


PEERS = {"Adam": adam, "L-BFGS": lbfgs, "full-batch LM": levenberg_marquardt}


def peer_curves(build, case, starts, seconds):
    """For each seed, (time, error) at a few marks."""

    def loss(x, examples):
        return jnp.mean(jax.vmap(lambda e: case.f.term(x, e, *case.args))(examples))

    start, step, settings = build(
        loss, lambda x, e: case.f.term.residual(x, e, *case.args), case.f.batch_size
    )
    settings = settings[:1] if TINY else settings

    @jax.jit
    def advance(state, data, rate, first, last, total):
        return jax.lax.fori_loop(first, last, lambda k, s: step(s, data, rate, k, total), state)

    def curve(seed, size, rate):
        data = jax.tree.map(lambda a: a[:size], pool(case.f, seed))
        state, spent, k, points = start(starts[seed], data, rate), 0, 0, []
        state = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), state)
        for count in 1, 200 if size == POOL else 3:  # to compile, and then to time a step
            begun = time.perf_counter()
            jax.block_until_ready(advance(state, data, rate, 0, count, 1e9))
        pace = (time.perf_counter() - begun) / count
        for mark in range(1, MARKS + 1):
            more = max(1, round((seconds * mark / MARKS - spent) / pace))
            begun, total = time.perf_counter(), k + more + (MARKS - mark) * seconds / MARKS / pace
            state = jax.block_until_ready(advance(state, data, rate, k, k + more, total))
            spent, k = spent + time.perf_counter() - begun, k + more
            pace = spent / k
            points.append((spent, case.error(state[0])))
        return points

    tried = [curve(0, *setting) for setting in settings]
    best = int(np.nanargmin([points[-1][1] for points in tried]))
    return [tried[best], *(curve(seed, *settings[best]) for seed in range(1, SEEDS))]


def measure(case, steps):
    sizes = [len(case.x0[0]["w"]), *(len(layer["b"]) for layer in case.x0)]
    starts, curves = [first_weights(sizes, seed) for seed in range(SEEDS)], []
    for seed in 0, *range(SEEDS):  # the first compiles
        f, begun = eqx.tree_at(lambda f: f.seed, case.f, np.uint32(seed)), time.perf_counter()
        path = vm.train(
            f,
            starts[seed],
            steps,
            case.args,
            every=steps // MARKS,
            observe=lambda t, x, v: x,
            progress=False,
        )
        jax.block_until_ready(path.x)
        seconds = time.perf_counter() - begun
        xs = (jax.tree.map(lambda a, i=i: a[i], path.observed) for i in range(1, len(path.ts)))
        curves.append(
            [
                (float(seconds * t / steps), case.error(x))
                for t, x in zip(path.ts[1:], xs, strict=True)
            ]
        )
    seconds = float(np.mean([points[-1][0] for points in curves[1:]]))
    result = {"n": ravel_pytree(case.x0)[0].size, "first": curves[0][-1][0], "train": curves[1:]}
    result |= {name: peer_curves(build, case, starts, seconds) for name, build in PEERS.items()}

    c, mu, eta = np.array(WITH_MASS + WITHOUT).T
    law = path.dynamics.eps.fn
    grid = vm.VMDIN(
        vm.Feedback(law, c=c * mu / eta), vm.Feedback(law, c=c * (1 - mu) / eta), 1 / eta
    )
    paths = vm.sweep(
        case.f, starts[0], grid, path.method, args=case.args, save="last", chunk_size=1
    )
    errors = np.array([case.error(paths[i].x) for i in range(len(c))])
    return result | {"mass": np.nanmin(errors[mu > 0]), "no mass": np.nanmin(errors[mu == 0])}


def read(file):
    return dict(map(json.loads, Path(file).read_text().splitlines()))


def run(file, steps=STEPS):
    done = read(file) if Path(file).exists() else {}
    for name, make in (TUNING | HELD_OUT).items():
        if name not in done:
            with threadpool_limits(
                1, "blas"
            ):  # as `train` has it, and which speeds up the peers too
                result = measure(make(0), int(steps))
            with open(file, "a") as stream:
                print(json.dumps([name, result]), file=stream)


def report(file, picture=None):
    results = read(file)

    def error(name, method):
        return geometric_mean(points[-1][1] for points in results[name][method])

    header(
        "problem", "n", "seconds", "first call", "train", *PEERS, "best with mass", "best without"
    )
    for label, names in ("tuning", TUNING), ("held out", HELD_OUT):
        for name in names:
            r = results[name]
            errors = *(error(name, method) for method in ("train", *PEERS)), r["mass"], r["no mass"]
            row(
                name,
                r["n"],
                r["train"][0][-1][0],
                r["first"],
                *(f"{e:.2g}" if e > 0.01 else f"{e:.1e}" for e in errors),
            )
        ratios = [
            geometric_mean(error(n, peer) / error(n, "train") for n in names) for peer in PEERS
        ]
        mass = geometric_mean(results[n]["no mass"] / results[n]["mass"] for n in names)
        row(
            f"**{label}**",
            "",
            "",
            "",
            "1×",
            *(f"{ratio:.3g}×" for ratio in ratios),
            "1×",
            f"{mass:.2g}×",
        )
    if picture:
        draw(results, picture)


def draw(results, picture):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 5.6), layout="constrained")
    panels = figure.subplots(2, len(results) // 2).ravel()
    for axes, (name, result) in zip(panels, results.items(), strict=True):
        for i, method in enumerate(("train", *PEERS)):
            for seed, points in enumerate(result[method]):
                axes.semilogy(
                    *np.array(points).T, color=f"C{i}", lw=1.2, label=None if seed else method
                )
        axes.set(title=name, xlabel="seconds")
    figure.supylabel("relative $L^2$ error")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    if sys.argv[1:]:
        {"run": run, "report": report}[sys.argv[1]](*sys.argv[2:])
    else:
        run("results.jsonl")
        report("results.jsonl", "train.png")
