"""Run a grid of schedules, and rank them beside Newton and Levenberg–Marquardt.

The schedules are ε(t) = ε₀/(1+t)^a and α(t) = α₀/(1+t)^b. They are ranked by the final gradient
norm, or with --gtol by steps. A range is LOW:HIGH:COUNT, a list such as 0,0.1,1, or one number.
Writes sweep.csv, with a row for each run; sweep.png, with a heat map and convergence curves; and
sweep.npz, which vm.load opens.

examples:
  vmdin sweep power50 --n 50
  vmdin sweep gaussian --eps 0.01:10:32 --alpha 0.1 --eps-exponent 0:3:13
  vmdin sweep pseudo-huber --alpha 0.1 --step-size 0.02:2:9 --gtol 1e-8 --steps 1000
  vmdin sweep quadratic --method flow --eps 1e-8:1:9
  vmdin sweep my_model.py:loss --steps 500 --checkpoint chunks
  vmdin sweep my_model.py:loss --method hessian-free --prox l1:0.1
"""

import argparse
import csv
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from vmdin_jax._cli import flags, loading, report
from vmdin_jax._model.dynamics import VMDIN
from vmdin_jax._model.schedules import Power
from vmdin_jax._verbs.storage import save
from vmdin_jax._verbs.sweep import sweep
from vmdin_jax._verbs.trajectory import Trajectory, ranking

_AXES: dict[str, tuple[str, Callable, str]] = {
    "eps": ("ε₀, log-spaced", np.geomspace, "0.01:3:16"),
    "alpha": ("α₀, log-spaced", np.geomspace, "0.01:100:16"),
    "eps_exponent": ("a, evenly spaced", np.linspace, "1"),
    "alpha_exponent": ("b, evenly spaced", np.linspace, "2"),
}
_RANKINGS = "grad_norm", "value", "t", "steps", "gradients", "cg_iterations", "factorizations"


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
    group.add_argument(
        "--beta",
        type=flags.ranges(np.geomspace),
        default="1",
        metavar="RANGE",
        help="β, log-spaced (default: 1)",
    )
    flags.add_method(parser, swept=True)
    parser.add_argument(
        "--rank-by", choices=_RANKINGS, metavar="COLUMN", help=f"one of {', '.join(_RANKINGS)}"
    )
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
    # β and the step size become axes only if they vary.
    axes = {name: getattr(options, name) for name in (*_AXES, "beta", "step_size")}
    varied = {name: values for name, values in axes.items() if name in _AXES or len(values) > 1}
    spread = {name: values[0] for name, values in axes.items()} | dict(
        zip(varied, np.ix_(*varied.values()), strict=True)
    )
    e0, a0, a, b, beta, step_size = spread.values()
    runs = math.prod(map(len, varied.values()))
    method = flags.method(options, step_size, runs, "the COUNT of --eps, --alpha or another range")
    grid, p, by = VMDIN(Power(e0, a), Power(a0, b), beta), loading.load(options), options.rank_by
    counted = {"flow": ("gradients",), "hessian-free": ("cg_iterations", "factorizations")}
    if by in counted.get(options.method, ()):
        raise ValueError(f"--rank-by {by}: --method {options.method} does not count those.")
    options.out.mkdir(parents=True, exist_ok=True)

    start = time.perf_counter()
    paths = jax.device_get(
        sweep(p.f, p.x0, grid, method, args=p.args, checkpoint=options.checkpoint)
    )
    seconds = time.perf_counter() - start
    print(f"{options.problem}: {runs} schedules in {seconds:.1f} s, compilation included")
    with flags.outputs(options.out, paths.ok.any()) as folder:
        save(folder / "sweep.npz", paths)
        _write_csv(folder / "sweep.csv", paths)
        if not paths.ok.any():
            print(f"vmdin sweep: error: {paths.message.splitlines()[0]}", file=sys.stderr)
            return 1

        ranked, peers = paths.ranked(by), report.baselines(p, grid, method, by)
        leaders = {f"#{i + 1}": ranked[i] for i in range(min(options.top, paths.ok.sum()))}
        report.print_table(leaders | peers)
        if not paths.ok.all():
            print(paths.message)
        report.print_safeguard(ranked[0])
        report.print_other_levels(paths)
        _draw(folder / "sweep.png", options.problem, paths, list(varied), by, peers)
    return 0


def _write_csv(file: Path, paths: Trajectory) -> None:
    """The table, behind the four parameters under the names of their flags."""
    table = paths.table()
    own = "eps.initial", "alpha.initial", "eps.exponent", "alpha.exponent"
    leading = {flag: table[name] for flag, name in zip(_AXES, own, strict=True)}
    columns = leading | {name: table[name] for name in ("value", "grad_norm", "status")} | table
    with file.open("w", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(columns)
        writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))


def _draw(
    file: Path,
    title: str,
    paths: Trajectory,
    names: list[str],
    by: str | None,
    peers: dict[str, Trajectory],
) -> None:
    from matplotlib.figure import Figure

    from vmdin_jax import plot

    # The heat map is the plane through the best lane along two axes that vary: the mass and the
    # step size, if they do.
    order = sorted(
        range(len(names)), key=lambda i: (paths.shape[i] == 1, names[i] not in ("eps", "step_size"))
    )
    index = np.unravel_index(ranking(paths, by)[0], paths.shape)
    plane = tuple(slice(None) if axis in order[:2] else i for axis, i in enumerate(index))
    best, fixed_step = paths[index], hasattr(paths.method, "step_size")
    by_steps = fixed_step and (paths.method.gtol is not None or "step_size" in names)
    effort = ("steps" if fixed_step else "t") if paths.arrived.any() else "grad_norm"

    figure = Figure(figsize=(11, 5), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot.heatmap(paths[plane], left, quantity=by or effort)
    curves = {
        f"{name}: {report.label(path)}": path for name, path in ({"best": best} | peers).items()
    }
    plot.convergence(
        {"all schedules": paths} | curves, right, against="steps" if by_steps else "time"
    )
    if by_steps and best.arrived:
        arrivals = [int(path.stats["steps"]) for path in curves.values() if path.arrived]
        right.set(xlim=(0, 1.1 * max(*arrivals, 1)), ylim=(paths.method.gtol / 10 or None, None))
    figure.suptitle(f"{title}: {paths.ok.size} schedules", parse_math=False)
    figure.savefig(file, dpi=110)
