"""Run a grid of schedules, and rank them beside Newton and Levenberg–Marquardt.

The schedules are ε(t) = ε₀/(1+t)^a and α(t) = α₀/(1+t)^b, ranked by the final gradient norm.
A range is LOW:HIGH:COUNT, a list such as 0,0.1,1, or one number. Writes sweep.csv, with a
row for each schedule; sweep.png, with a heat map and convergence curves; and sweep.npz, which
vm.load opens.

examples:
  vmdin sweep power50 --n 50
  vmdin sweep gaussian --eps 0.01:10:32 --alpha 0.1 --eps-exponent 0:3:13
  vmdin sweep quadratic --method flow --eps 1e-8:1:9
  vmdin sweep my_model.py:loss --steps 500 --checkpoint chunks
  vmdin sweep my_model.py:loss --method hessian-free --prox l1:0.1
"""

import argparse
import csv
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from vmdin_jax._cli import flags, loading, report
from vmdin_jax._model.dynamics import VMDIN
from vmdin_jax._model.schedules import Power
from vmdin_jax._model.status import Status
from vmdin_jax._verbs.storage import save
from vmdin_jax._verbs.sweep import sweep
from vmdin_jax._verbs.trajectory import Trajectory, ranking

_AXES: dict[str, tuple[str, Callable, str]] = {
    "eps": ("ε₀, log-spaced", np.geomspace, "0.01:3:16"),
    "alpha": ("α₀, log-spaced", np.geomspace, "0.01:100:16"),
    "eps_exponent": ("a, evenly spaced", np.linspace, "1"),
    "alpha_exponent": ("b, evenly spaced", np.linspace, "2"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    loading.add_options(parser)
    group = parser.add_argument_group("schedules")
    for name, (meaning, spacing, default) in _AXES.items():
        group.add_argument(
            "--" + name.replace("_", "-"),
            type=flags.ranges(spacing),
            default=default,
            metavar="RANGE",
            help=f"{meaning} (default: {default})",
        )
    group.add_argument("--beta", type=float, default=1.0, help="β (default: 1)")
    flags.add_method(parser)
    parser.add_argument("--top", type=int, default=5, help="schedules to print (default: 5)")
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FOLDER",
        help="keep finished chunks there; the same command again computes only the rest",
    )
    flags.add_output(parser, "vmdin-sweep")


def run(options: argparse.Namespace) -> int:
    if options.top < 1:
        raise ValueError(f"--top must be at least 1, but is {options.top}.")
    axes = [getattr(options, name) for name in _AXES]
    e0, a0, a, b = np.ix_(*axes)
    grid, method = VMDIN(Power(e0, a), Power(a0, b), options.beta), flags.method(options)
    p = loading.load(options)
    options.out.mkdir(parents=True, exist_ok=True)

    start = time.perf_counter()
    paths = sweep(p.f, p.x0, grid, method, args=p.args, checkpoint=options.checkpoint)
    seconds = time.perf_counter() - start
    print(f"{options.problem}: {paths.ok.size} schedules in {seconds:.1f} s, compilation included")
    save(options.out / "sweep.npz", paths)
    _write_csv(options.out / "sweep.csv", paths, axes)
    if not paths.ok.any():
        print(f"vmdin sweep: error: {paths.message.splitlines()[0]}", file=sys.stderr)
        return 1

    ok = np.ravel(paths.ok)
    order = np.asarray(ranking(paths))
    leaders = [paths[np.unravel_index(i, paths.shape)] for i in order[: min(options.top, ok.sum())]]
    peers = report.peers(p, leaders[0].dynamics, method)

    report.print_table({f"#{rank}": path for rank, path in enumerate(leaders, 1)} | peers)
    if not ok.all():
        print(paths.message)
    report.print_safeguard(leaders[0])
    _draw(options.out / "sweep.png", options.problem, paths, peers)
    print(f"wrote {options.out / 'sweep.png'}, and sweep.csv and sweep.npz beside it")
    return 0


def _write_csv(file: Path, paths: Trajectory, axes: list[np.ndarray]) -> None:
    numbers = *np.meshgrid(*axes, indexing="ij"), paths.value, paths.grad_norm
    statuses = [Status(code).name for code in np.ravel(paths.status)]
    with file.open("w", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow([*_AXES, "value", "grad_norm", "status"])
        writer.writerows(zip(*(np.ravel(a).tolist() for a in numbers), statuses, strict=True))


def _draw(file: Path, title: str, paths: Trajectory, peers: dict[str, Trajectory]) -> None:
    from matplotlib.figure import Figure

    from vmdin_jax import plot

    # The heat map is the plane through the best lane, along the first two axes that vary.
    shown = sorted(range(len(paths.shape)), key=lambda axis: paths.shape[axis] == 1)[:2]
    plane = tuple(slice(None) if axis in shown else i for axis, i in enumerate(paths.best_index))
    best = paths.best

    figure = Figure(figsize=(11, 5), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot.heatmap(paths[plane], left)
    plot.convergence(
        {"all schedules": paths, f"best: {report.label(best.dynamics)}": best} | peers, right
    )
    figure.suptitle(f"{title}: {paths.ok.size} schedules up to t = {best.t:.4g}")
    figure.savefig(file, dpi=110)
