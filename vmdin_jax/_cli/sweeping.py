"""`vmdin sweep`: a grid of schedules, or of the parameters of a method without dynamics."""

import argparse
import importlib
import math
import threading
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import vmdin_jax as vm
from vmdin_jax._cli import flags, loading, pictures, report
from vmdin_jax._cli.method_choice import chosen_discretisation, chosen_rule
from vmdin_jax._cli.output_folder import outputs, require_writable, write_csv

# The columns of --rank-by that a --method does not count.
_UNCOUNTED = {
    "flow": ("gradients",),
    **dict.fromkeys(["hessian-free", *flags.CLASSICS], ("cg_iterations", "factorizations")),
}

# A run has converged if its gradient has shrunk to this share. Two runs end at different levels if
# they are further apart than this share of the whole fall in f.
_CONVERGED = 1e-3


def sweep(options: argparse.Namespace) -> str | None:
    if options.top < 1:
        raise ValueError(f"--top must be at least 1, but is {options.top}.")
    dynamics, method = _grid(options)
    problem = loading.objective(options)
    if options.rank_by in _UNCOUNTED.get(options.method, ()):
        raise ValueError(
            f"--rank-by {options.rank_by} does not apply, since --method {options.method} does "
            "not count that kind of work. Rank by another quantity."
        )
    require_writable(options.out, "sweep")

    start = time.perf_counter()
    # matplotlib is slow to import, so a thread imports it while this one waits for the compiler.
    threading.Thread(target=importlib.import_module, args=["matplotlib.figure"]).start()
    paths = vm.sweep(
        problem.f, problem.x0, dynamics, method, args=problem.args, checkpoint=options.checkpoint
    )
    paths = jax.device_get(paths)
    seconds = time.perf_counter() - start
    lanes = f"{paths.ok.size} {report.word_for_lanes(paths)}"
    print(f"{options.problem}: {lanes} in {seconds:.1f} s, compilation included")

    with outputs(options.out, ok=bool(paths.ok.any())) as folder:
        vm.save(folder / "sweep.npz", paths)
        write_csv(folder / "sweep.csv", _csv_columns(paths))
        if not paths.ok.any():
            return paths.message.splitlines()[0]
        _report(options, problem, paths, folder)
    return None


def _grid(options: argparse.Namespace) -> tuple[vm.VMDIN | None, Any]:
    """Return the dynamics, or None for a method without any, and the method."""
    if options.method not in flags.DISCRETISATIONS:
        return None, chosen_rule(options)
    if options.set:
        raise ValueError(
            f"--set does not apply to --method {options.method}. Give its parameters by their own "
            "flags, such as --step-size."
        )

    # The four numbers of the schedules are always axes; β and the step size only if they vary.
    ranges = {name: getattr(options, name) for name in (*flags.POWER_LAW, "beta", "step_size")}
    axes = {name: row for name, row in ranges.items() if name in flags.POWER_LAW or len(row) > 1}
    grid = {name: row[0] for name, row in ranges.items()}
    grid.update(zip(axes, np.ix_(*axes.values()), strict=True))

    method = chosen_discretisation(
        options,
        grid["step_size"],
        runs=math.prod(map(len, axes.values())),
        runs_set_by="the COUNT of --eps, --alpha or another range",
    )
    eps = vm.Power(grid["eps"], grid["eps_exponent"])
    alpha = vm.Power(grid["alpha"], grid["alpha_exponent"])
    return vm.VMDIN(eps, alpha, grid["beta"]), method


def _csv_columns(paths: vm.Trajectory) -> dict[str, np.ndarray]:
    """Return the table of the sweep, as the columns of sweep.csv.

    With dynamics, the four numbers of the schedules come first, under the names of their flags,
    and then the outcome of each run.
    """
    table = paths.table()
    if paths.dynamics is None:
        return table
    leading = {flag: table[about.column] for flag, about in flags.POWER_LAW.items()}
    outcome = {name: table[name] for name in ("value", "grad_norm", "status")}
    return leading | outcome | table


def _report(
    options: argparse.Namespace, problem: vm.problems.Problem, paths: vm.Trajectory, folder: Path
) -> None:
    """Print the best lanes beside the baselines, and draw the picture."""
    by = options.rank_by if options.rank_by in paths.table() else None
    ranked = paths.ranked(by)
    top = {f"#{i + 1}": ranked[i] for i in range(min(options.top, paths.ok.sum()))}
    baselines = report.baselines(problem, paths.dynamics, paths.method, by)
    report.print_table(top | baselines)
    if not paths.ok.all():
        print(paths.message)
    if paths.dynamics is not None:
        report.print_safeguard(ranked[0])
        _print_other_levels(paths)
    pictures.sweep(folder / "sweep.png", options.problem, paths, by, baselines)


def _print_other_levels(paths: vm.Trajectory) -> None:
    """Point out lanes that settle at a higher f. A small gradient may be that of a saddle."""
    ok = np.asarray(paths.ok)
    values = np.asarray(paths.value)
    lowest = values[ok].min()
    whole_fall = np.abs(paths.values[..., 0] - lowest)
    converged = ok & (paths.grad_norm <= _CONVERGED * paths.grad_norms[..., 0])
    higher = converged & (values - lowest > _CONVERGED * whole_fall)
    if higher.any():
        print(
            f"Schedules end at different f: the lowest is {lowest:.6g}, and {higher.sum()} settle "
            f"at up to {values[higher].max():.6g}, perhaps a saddle or another minimum."
        )
