"""`minimize` beside five peers on the unconstrained CUTEst problems of sif2jax.

    python benchmarks/cutest.py run results.jsonl [PART/PARTS]  # about an hour of one core; resumes
    python benchmarks/cutest.py report results.jsonl [profiles.png]

A problem is solved at ‖∇f‖∞ ≤ max(1e-6, 1e-10·‖∇f(x0)‖∞), within 20,000 calls: gradients plus
Hessian-vector products. Every solver stops at that tolerance, and the result is checked apart.
"""

import functools
import json
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from common import geometric_mean, header, row, timed
from minimisers import BUDGET, JAX_PEERS, SCIPY_PEERS, ours, with_scipy, within_budget

import vmdin_jax as vm

COSTLY = {
    "DMN15102LS", "DMN15103LS", "DRCAV1LQ", "DRCAV2LQ", "EIGENALS", "EIGENBLS", "EIGENCLS",
    "INTEQNELS", "MSQRTALS", "MSQRTBLS", "NONMSQRT", "SPARSINE",
}  # fmt: skip
OURS = ("default", "matrix-free")
PEERS = (*SCIPY_PEERS, *JAX_PEERS)
MASSES = (0.1, 0.5, 0.9)


def problems():
    import sif2jax  # takes two minutes

    found = sif2jax.unconstrained_minimisation_problems
    return [p for p in found if p.num_variables() <= 5000 and p.name not in COSTLY]


def measure(f, x0):
    """For each solver: whether it solved, its calls, its f, and its first and warm times."""
    value_and_grad = jax.jit(jax.value_and_grad(f))
    tolerance = max(1e-6, 1e-10 * np.abs(value_and_grad(x0)[1]).max())

    def judged(run, repeat=True):
        start = time.perf_counter()
        x, calls = jax.block_until_ready(run())
        first = time.perf_counter() - start
        value, grad = value_and_grad(x)
        solved = bool(np.abs(grad).max() <= tolerance and calls <= BUDGET and np.isfinite(value))
        seconds = timed(run, 0.05, 50)[1] if solved and repeat else first
        times = {"first": first, "seconds": seconds}
        return {"solved": solved, "calls": int(calls), "f": float(value)} | times

    results = {name: judged(run) for name, run in with_scipy(f, x0, tolerance).items()}
    for name, build in JAX_PEERS.items():
        run = build(f, tolerance)
        results[name] = judged(lambda run=run: run(x0))
    for name, solver in ("matrix-free", vm.CG()), ("default", None):
        if name == "default" and x0.size > 128:  # the same program
            results[name] = results["matrix-free"]
            break
        own, start = ours(f, tolerance, solver), time.perf_counter()
        jax.block_until_ready(own(x0, jax.numpy.zeros(2)))
        compiling = time.perf_counter() - start
        for mass in (0.0, *MASSES * (x0.size <= 128)):
            run = functools.partial(own, x0, within_budget(own, x0, mass))
            results[f"{name}, mass {mass}" if mass else name] = judged(run, repeat=not mass)
        results[name]["first"] += compiling
    return results


def run(file, part="1/1"):
    warnings.simplefilter("ignore")
    part, parts = map(int, part.split("/"))
    done = read(file) if Path(file).exists() else {}
    for p in problems()[part - 1 :: parts]:
        if p.name not in done:
            x0 = jax.numpy.asarray(p.y0, float)
            results = measure(lambda x, p=p: p.objective(x, p.args), x0)
            with open(file, "a") as stream:
                print(json.dumps([p.name, results | {"n": x0.size}]), file=stream)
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
    named = read(file)
    results = list(named.values())
    header(
        "solver", f"solved of {len(results)}", "calls against trust-krylov", "time against default",
        "against matrix-free", "its f lower, higher than default's", "median first call, s",
    )  # fmt: skip
    for name in OURS + PEERS:
        wins = [
            sum(lower(r, *pair) for r in results) for pair in [(name, OURS[0]), (OURS[0], name)]
        ]
        row(
            name,
            sum(r[name]["solved"] for r in results),
            ratio(results, "calls", name, "trust-krylov"),
            *(f"{ratio(results, 'seconds', name, own):.3g}×" for own in OURS),
            "{}, {}".format(*wins),
            float(np.median([r[name]["first"] for r in results])),
        )
    for r in results:
        r["best"] = min((r[name] for name in PEERS), key=lambda p: (not p["solved"], p["seconds"]))
    print()
    for label, some in [
        ("all", results),
        ("n ≤ 12", [r for r in results if r["n"] <= 12]),
        ("12 < n ≤ 128", [r for r in results if 12 < r["n"] <= 128]),
        ("n > 128", [r for r in results if r["n"] > 128]),
    ]:
        ratios = (
            f"{name} {ratio(some, 'seconds', name, OURS[0]):.3g}×" for name in (*PEERS, "best")
        )
        print(f"time against default, {label} ({len(some)}):", ", ".join(ratios))
    for own in OURS:
        print(f"{own} leaves unsolved:", *(k for k, r in named.items() if not r[own]["solved"]))
        beaten = [k for k, r in named.items() if any(lower(r, peer, own) for peer in PEERS)]
        print(f"a peer's f is lower than that of {own} on {len(beaten)}:", *beaten)

    small = [r for r in results if r["n"] <= 128]
    header("path", "mass", f"solved of {len(small)}", "calls against mass 0")
    for own in OURS:
        for mass, name in [(0, own), *((mass, f"{own}, mass {mass}") for mass in MASSES)]:
            row(own, mass, sum(r[name]["solved"] for r in small), ratio(small, "calls", name, own))
    if picture:
        draw(results, picture)


def draw(results, picture):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for axes, key in zip(figure.subplots(1, 2, sharey=True), ("calls", "seconds"), strict=True):
        costs = np.array(
            [[r[s][key] if r[s]["solved"] else 1e300 for s in OURS + PEERS] for r in results]
        )
        factors = np.where(costs < 1e300, costs / costs.min(axis=1, keepdims=True), np.inf)
        taus = np.geomspace(1, 100 if key == "calls" else 1000, 300)
        for name, column in zip(OURS + PEERS, factors.T, strict=True):
            share = (column[:, None] <= taus).mean(axis=0)
            axes.semilogx(taus, share, label=name, lw=2.5 if name in OURS else 1.2)
        axes.set(xlabel=f"{key}, as a multiple of the best solver's", ylim=(0, 1))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("share of problems solved")
    figure.axes[0].legend(loc="lower right")
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    {"run": run, "report": report}[sys.argv[1]](*sys.argv[2:])
