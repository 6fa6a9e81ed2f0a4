"""`train` beside its peers on the six standard PDEs, at equal time and from the same networks.

    python benchmarks/train.py                                  # everything, and the table
    python benchmarks/train.py run FILE METHOD PROBLEM SEEDS    # one cell, added to FILE
    python benchmarks/train.py report FILE

It takes over three hours in all. Compilation is timed apart, and counts for no method.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from common import TINY, geometric_mean, header, row
from pinn_peers import adam_then_lbfgs, one_stage, ssbroyden, ssbroyden_on_fewer

import vmdin_jax as vm

SECONDS, SEEDS = (0.05, 1) if TINY else (120, 3)
PROBLEMS = "standard_burgers", "allen_cahn", "korteweg_de_vries", "wave", "convection", "helmholtz"


def ours(p, seconds, seed):
    began = time.perf_counter()
    path = vm.train(p.f, p.x0, seconds=seconds, progress=False)
    notes = {"compile": time.perf_counter() - began - seconds, "status": path.status.name}
    return path.x, notes


METHODS = {
    "train": ours,
    "SSBroyden": ssbroyden,
    "SSBroyden-2000": ssbroyden_on_fewer,
    "Adam+L-BFGS": adam_then_lbfgs,
    "one-stage": one_stage,
}


def run(file, method, problem, seeds=SEEDS):
    for seed in range(int(seeds)):
        p = getattr(vm.problems, problem)(*([(3,)] if TINY else []), seed=seed)
        x, notes = METHODS[method](p, SECONDS, seed)
        result = {"method": method, "problem": problem, "seed": seed, "error": p.error(x), **notes}
        with open(file, "a") as stream:
            print(json.dumps(result), file=stream)


def report(file):
    results = [json.loads(line) for line in Path(file).read_text().splitlines()]

    def column(method, problem, name="error"):
        return [r[name] for r in results if (r["method"], r["problem"]) == (method, problem)]

    problems = [problem for problem in PROBLEMS if column("train", problem)]
    header("problem", "train", "its worst seed", "its compilation, s", *list(METHODS)[1:])
    medians = {m: np.array([np.median(column(m, k) or np.nan) for k in problems]) for m in METHODS}
    for i, problem in enumerate(problems):
        own, *peers = (f"{errors[i]:.1e}" for errors in medians.values())
        worst, compiling = max(column("train", problem)), max(column("train", problem, "compile"))
        row(problem, own, f"{worst:.1e}", round(compiling), *peers)
    ratios = [errors / medians["train"] for errors in list(medians.values())[1:]]
    row("ratio, geometric mean", "", "", "", *(f"{geometric_mean(r):.3g}×" for r in ratios))
    row("ratio, least", "", "", "", *(f"{r.min():.3g}×" for r in ratios))


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # a run that is not ok shows in its error
    if sys.argv[1:]:
        {"run": run, "report": report}[sys.argv[1]](*sys.argv[2:])
    else:
        Path("results.jsonl").unlink(missing_ok=True)
        for problem in PROBLEMS[-1:] if TINY else PROBLEMS:
            for method in METHODS:
                run("results.jsonl", method, problem)
        report("results.jsonl")
