"""`minimize` beside its peers on the CUTEst problems of sif2jax, without bounds and with them.

    python benchmarks/cutest.py run results.jsonl [PART/PARTS]  # half an hour of one core; resumes
    python benchmarks/cutest.py report results.jsonl [profiles.png]
    python benchmarks/cutest.py                                 # both

A problem is solved at ‖∇f‖∞ ≤ max(1e-6, 1e-10·‖∇f(x0)‖∞), within 20,000 calls: gradients plus
Hessian-vector products. Every solver stops at that tolerance, and the result is checked apart.
"""

import functools
import json
import sys
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
from common import TINY, geometric_mean, header, row, timed
from minimisers import BUDGET, JAX_PEERS, SCIPY_PEERS, ours, projected, with_scipy

COSTLY = {
    "DMN15102LS", "DMN15103LS", "DRCAV1LQ", "DRCAV2LQ", "EIGENALS", "EIGENBLS", "EIGENCLS",
    "INTEQNELS", "MSQRTALS", "MSQRTBLS", "NONMSQRT", "SPARSINE",
}  # fmt: skip
PEERS = (*SCIPY_PEERS, *JAX_PEERS)


def rosenbrock(x, a):
    return (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def problems():
    """Each with its bounds, or None."""
    if TINY:  # a stand-in, to save the import
        p = SimpleNamespace(name="Rosenbrock", y0=[-1.2, 1], args=1.0, objective=rosenbrock)
        return [(p, None), (p, (np.full(2, -2.0), np.full(2, 0.5)))]
    import sif2jax  # takes a minute or two

    free = [p for p in sif2jax.unconstrained_minimisation_problems if p.name not in COSTLY]
    found = [(p, None) for p in free if p.num_variables() <= 5000]
    bounded = [p for p in sif2jax.bounded_minimisation_problems if p.num_variables() <= 5476]
    return found + [(p, tuple(np.asarray(side, float) for side in p.bounds)) for p in bounded]


def measure(f, x0, box):
    """For each solver: whether it solved, its calls, its f, and its first and warm times."""
    value_and_grad = jax.jit(jax.value_and_grad(f))

    def steepest(x):
        return np.abs(projected(np.asarray(value_and_grad(x)[1]), np.asarray(x), box)).max()

    tolerance = max(1e-6, 1e-10 * steepest(x0))

    def judged(run, compiling=0.0):
        start = time.perf_counter()
        x, calls = jax.block_until_ready(run())
        first, value = time.perf_counter() - start, value_and_grad(x)[0]
        solved = bool(steepest(x) <= tolerance and calls <= BUDGET and np.isfinite(value))
        seconds = timed(run, 0.05, 50)[1] if solved and first < 0.3 else first
        times = {"first": first + compiling, "seconds": seconds}
        return {"solved": solved, "calls": int(calls), "f": float(value)} | times

    results = {name: judged(run) for name, run in with_scipy(f, x0, tolerance, box).items()}
    for name, build in JAX_PEERS.items() if box is None else ():
        start, run = time.perf_counter(), build(f, tolerance).lower(x0)
        results[name] = judged(functools.partial(run.compile(), x0), time.perf_counter() - start)
    return results | {"minimize": judged(*ours(f, tolerance, x0, bounds=box))}


def run(file, part="1/1"):
    warnings.simplefilter("ignore")
    part, parts = map(int, part.split("/"))
    done = read(file) if Path(file).exists() else {}
    for p, box in problems()[part - 1 :: parts]:
        if (name := p.name + "*" * bool(box)) not in done:
            x0 = jax.numpy.clip(jax.numpy.asarray(p.y0, float), *(box or (None, None)))
            results = measure(lambda x, p=p: p.objective(x, p.args), x0, box)
            with open(file, "a") as stream:
                print(json.dumps([name, results | {"n": x0.size}]), file=stream)
            jax.clear_caches()


def read(file):
    return dict(map(json.loads, Path(file).read_text().splitlines()))


def ratio(results, key, top, bottom):
    """The geometric mean over the problems that both solve."""
    both = [r for r in results if r[top]["solved"] and r[bottom]["solved"]]
    return geometric_mean(r[top][key] / r[bottom][key] for r in both)


def lower(r, name, than):
    a, b = r[name], r[than]
    return a["solved"] and b["solved"] and b["f"] - a["f"] > 1e-4 * (1 + abs(a["f"]))


def report(file, picture=None):
    for bounded, peers in (False, PEERS), (True, ("L-BFGS-B",)):
        named = {name: r for name, r in read(file).items() if name.endswith("*") == bounded}
        results = list(named.values())
        header(
            "solver",
            f"solved of {len(results)}",
            "calls",
            "warm time",
            "its f lower, higher",
            "median first call, s",
        )
        for name in "minimize", *peers:
            pairs = (name, "minimize"), ("minimize", name)
            row(
                name,
                sum(r[name]["solved"] for r in results),
                *(f"{ratio(results, key, name, 'minimize'):.3g}×" for key in ("calls", "seconds")),
                "{}, {}".format(*(sum(lower(r, *pair) for r in results) for pair in pairs)),
                float(np.median([r[name]["first"] for r in results])),
            )
        print("\nunsolved:", *(name for name, r in named.items() if not r["minimize"]["solved"]))
        for low, high in (0, 12), (12, 128), (128, 10_000):
            if not (some := [r for r in results if low < r["n"] <= high]):
                continue
            times = (f"{name} {ratio(some, 'seconds', name, 'minimize'):.3g}×" for name in peers)
            print(f"warm time, {low} < n ≤ {high} ({len(some)}):", ", ".join(times))
        if picture and not bounded:
            draw(results, picture)


def draw(results, picture):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for axes, key in zip(figure.subplots(1, 2, sharey=True), ("calls", "seconds"), strict=True):
        costs = np.array(
            [
                [r[s][key] if r[s]["solved"] else 1e300 for s in ("minimize", *PEERS)]
                for r in results
            ]
        )
        factors = np.where(costs < 1e300, costs / costs.min(axis=1, keepdims=True), np.inf)
        taus = np.geomspace(1, 100 if key == "calls" else 1000, 300)
        for name, column in zip(("minimize", *PEERS), factors.T, strict=True):
            share = (column[:, None] <= taus).mean(axis=0)
            axes.semilogx(taus, share, label=name, lw=2.5 if name == "minimize" else 1.2)
        axes.set(xlabel=f"{key}, as a multiple of the best solver's", ylim=(0, 1))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("share of problems solved")
    figure.axes[0].legend(loc="lower right")
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    if sys.argv[1:]:
        {"run": run, "report": report}[sys.argv[1]](*sys.argv[2:])
    else:
        run("results.jsonl")
        report("results.jsonl", "profiles.png")
