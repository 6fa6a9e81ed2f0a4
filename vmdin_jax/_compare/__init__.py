"""`compare`: several methods, each at its best, on the same problems."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from vmdin_jax._compare.competitors import (
    Competitor,
    TuningResult,
    checked_competitors,
    runs_by_instance,
)
from vmdin_jax._compare.contest import Contestant, Entry
from vmdin_jax._compare.instances import Roles, assign_roles, learned_instances, split_instances
from vmdin_jax._compare.reference import MEASURES, GapTarget, NormTarget
from vmdin_jax._compare.result import Comparison
from vmdin_jax._compare.table import in_words, shortfall
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.compiling import allowing_transfers, is_tracing
from vmdin_jax._jax.progress import progress_bar
from vmdin_jax._jax.tracing import replace
from vmdin_jax._jax.workers import Background
from vmdin_jax._methods.classics.proximal import GradientDescent
from vmdin_jax._objectives.losses import is_sampled
from vmdin_jax._sweep.trajectory import Trajectory

# On a non-convex F a run may find a lower minimum than F*, and the comparison then begins again.
_MOST_ATTEMPTS = 3


@allowing_transfers
def compare(
    f: Callable | None,
    x0: Tree,
    runs: Mapping[str, Any],
    *,
    args: tuple = (),
    batch: str | Sequence[str] = (),
    measure: str = "gap",
    tol: float = 1e-6,
    minimum: Any = None,
    holdout: float = 0.5,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run several methods on the same problems, and measure what each needs to solve them.

    An instance of the problem counts as solved once the relative gap is at most `tol`:

        gap = (F(xₖ) − F*) / (F(x₀) − F*),      F = f + g

    Here g is the non-smooth term, if the methods have a prox, and F* is the minimum of F. The
    result is a `Comparison`, which holds the steps, oracle calls and seconds that each method took.
    A method that fails, or never reaches `tol`, stays in the result and is marked.

    A method with array parameters is a grid of settings, as in `sweep`, and competes with its best
    setting. The best setting solves the most instances; ties go to the fewest oracle calls in
    geometric mean. It is chosen on some of the instances and scored on the others. `compare` warns
    if a best setting lies on the edge of its grid, or if F* is in doubt.

    One oracle call is a gradient with its value, a value alone, or a Hessian-vector product. A
    dense Hessian counts as n calls. The seconds exclude compilation. Each instance is timed on its
    own, with the stopping test made at every step, until it is solved.

    Args:
        f, x0, args, batch, checkpoint, progress: as in `sweep`.
        runs: a dictionary from names to competitors. A competitor is a method that needs no
            dynamics, a pair of dynamics and a fixed-step method, or the result of `tune`. If its
            parameters differ by instance, give a list with one competitor for each instance. All
            competitors must have the same prox, and x0 is first moved into the domain of g.
        measure: the quantity that must fall to `tol`: "gap", or "grad_norm" for ‖∇f‖. With
            "grad_norm", no F* is needed.
        tol: the level of the measure at which an instance counts as solved.
        minimum: F*, as one number or as a number for each instance. By default it is found by
            minimising F to full precision from x0, and again from any point at which a competitor
            gets lower.
        holdout: the fraction of the instances that is held out for scoring, taken from the end.
            With `holdout=0`, or with a single instance, the settings are chosen and scored on the
            same instances. An instance that x0 already solves is not scored. Unless `holdout=0`,
            neither is an instance on which `tune` trained one of the competitors.

    >>> p = vm.problems.lasso(20, 30, instances=4)
    >>> steps = np.array([0.3, 1, 4]) / p.lipschitz
    >>> runs = {"FISTA": vm.methods.FISTA(steps, 500, p.prox, restart="gradient")}
    >>> result = vm.compare(p.f, p.x0, runs, args=p.args, batch="args")
    >>> result.instances.tolist(), result.table()["solved"].tolist()
    ([2, 3], [2])
    """
    if is_tracing():
        raise TypeError(
            "compare measures the time of its runs, so it cannot be traced. Call it outside jit "
            "and grad."
        )
    if f is not None and is_sampled(f):
        raise TypeError(
            "compare needs the whole objective at each step, but a Sampled f gives only the value "
            "of a batch. Use vm.sweep, or pass the mean over all of the data as f."
        )
    if measure not in MEASURES:
        raise ValueError(f'measure must be "gap" or "grad_norm", not {measure!r}.')
    if measure == "grad_norm" and minimum is not None:
        raise ValueError('measure="grad_norm" has no use for minimum=. Leave it out.')
    tol = float(checks.scalar("tol", tol, "positive"))
    competitors = checked_competitors(f, x0, runs, args, batch, needs_values=measure == "gap")
    problem = next(iter(competitors.values()))  # all solve the same one
    minima = _checked_minima(minimum, problem.grid.instances)
    split_instances(problem.grid.instances, holdout)  # which checks it, before any work is done
    folder = None if checkpoint is None else Path(checkpoint)

    with progress_bar(None, "lane", progress) as bar, Background() as background:
        bar.set_description("compiling", refresh=False)
        start = _at_the_start(problem)
        contestants = [
            Contestant(name, _knowing_the_start(competitor, start), measure, folder)
            for name, competitor in competitors.items()
        ]
        for contestant in contestants:
            background.start(contestant.alone, contestant.alone.compile)

        target = NormTarget(start, tol)
        if measure == "gap":
            bar.set_description("finding F*", refresh=False)
            target = GapTarget(start, tol, problem, minima)
        is_learned = learned_instances(*problem, _training_digests(runs))
        roles = assign_roles(holdout, target.is_trivial, is_learned)

        bar.set_description("compiling", refresh=False)
        _compile(contestants, roles, background)
        entries = _run_until_minima_hold(contestants, target, roles, bar)
        bar.set_description("timing", refresh=False)
        result = _comparison(contestants, entries, target, roles, measure)

    for note in result.warnings:
        checks.warn(note, UserWarning)
    return result


def _checked_minima(minimum: Any, num_instances: int) -> np.ndarray | None:
    """Return the user's F* for each instance, or None if it is to be found."""
    if minimum is None:
        return None
    minimum = checks.real("minimum", minimum)
    if np.shape(minimum) not in ((), (num_instances,)):
        raise ValueError(
            f"minimum must be one number, or one for each of the {num_instances} instances, but "
            f"has shape {np.shape(minimum)}."
        )
    return np.full(num_instances, minimum, float)


def _at_the_start(problem: Competitor) -> Trajectory:
    """Return a run of no steps on each instance, which has F and ‖∇f‖ at x0."""
    given = problem.request.method
    return problem.with_method(None, GradientDescent(1.0, 0, given.prox, g=given.g)).run()


def _knowing_the_start(competitor: Competitor, start: Trajectory) -> Competitor:
    """Hand a competitor what each of its lanes would otherwise compile and compute at x0."""
    known = {"prox_scale": start.prox_scale, "baseline": start._baseline}
    if competitor.grid.batch:
        return competitor.with_each_instance(**known)
    only = jax.tree.map(lambda by_instance: by_instance[0], known)
    return competitor._replace(request=competitor.request._replace(**only))


def _training_digests(runs: Mapping[str, Any]) -> set[str]:
    """Return the digests of the instances on which any of the runs was tuned."""
    all_runs = [one for run in runs.values() for one in runs_by_instance(run)]
    tuned = [run for run in all_runs if isinstance(run, TuningResult)]
    return {digest for run in tuned for digest in run.trained_on or ()}


def _compile(contestants: list[Contestant], roles: Roles, background: Background) -> None:
    """Compile all runs, with this thread and the spare core working from opposite ends."""
    for contestant in contestants:
        contestant.prepare_grid(roles)
    grids = [contestant.grid for contestant in contestants if contestant.grid is not None]
    for grid in grids:
        background.start(grid, grid.compile)
    for runner in reversed([contestant.alone for contestant in contestants] + grids):
        background.wait_for(runner)
        runner.compile()


def _run_until_minima_hold(
    contestants: list[Contestant], target: NormTarget, roles: Roles, bar: tqdm
) -> list[Entry]:
    for attempt in range(_MOST_ATTEMPTS):
        bar.total = bar.n + sum(contestant.num_lanes(roles) for contestant in contestants)
        entries = [contestant.run(target, roles, attempt, bar) for contestant in contestants]
        if attempt == _MOST_ATTEMPTS - 1 or not target.can_be_lowered:
            break
        lower_runs = [
            contestant.on_all_instances(setting)
            for contestant, entry in zip(contestants, entries, strict=True)
            for setting in entry.witnesses
        ]
        if not lower_runs or not target.lowered_by(lower_runs):
            break
    return entries


def _comparison(
    contestants: list[Contestant],
    entries: list[Entry],
    target: NormTarget,
    roles: Roles,
    measure: str,
) -> Comparison:
    """Time the winners, and return the result."""
    scored = roles.scored
    pairs = {one.name: (one, entry) for one, entry in zip(contestants, entries, strict=True)}

    def of_each(part: Callable[[Contestant, Entry], Any]) -> dict[str, Any]:
        return {name: part(*pair) for name, pair in pairs.items()}

    calls = of_each(Contestant.calls_so_far)
    seconds = of_each(lambda one, entry: one.seconds_so_far(entry, target, scored))
    chosen = of_each(lambda one, entry: one.chosen(entry, scored))
    result = Comparison(
        tol=target.tol,
        measure=measure,
        gaps=of_each(lambda _, entry: target.curves(entry.paths, scored)),
        calls_so_far=calls,
        seconds_so_far=seconds,
        seconds_per_call={
            name: float(seconds[name][:, -1].sum() / np.maximum(calls[name][:, -1].sum(), 1))
            for name in pairs
        },
        compile_seconds=of_each(lambda one, _: one.alone.compile_seconds),
        status=of_each(lambda _, entry: np.asarray(entry.paths._code)),
        best=of_each(lambda one, entry: one.best(entry, scored)),
        chosen={name: values for name, (values, _) in chosen.items()},
        linear_solver=of_each(lambda _, entry: entry.paths.linear_solver),
        instances=scored,
        minimum=target.minima[scored],
        resolution=target.resolution[scored],
        undecided=~target.is_known[scored],
        warnings=(),
        notes=roles.notes,
    )

    lowest = np.fmin.reduce([entry.lowest for entry in entries])
    doubts = target.doubts(lowest, used=np.union1d(roles.choosing, scored))
    edges = [
        f"The best {parameter} of {name!r}, {in_words(values[parameter])}, lies on the edge of its "
        "grid. Widen the grid, or the comparison may be unfair to it."
        for name, (values, at_edge) in chosen.items()
        for parameter in at_edge
    ]
    failed = [name for name, codes in result.status.items() if codes.any()]
    failures = [f"{name!r} {shortfall(result, name)}." for name in failed]
    return replace(result, warnings=(*doubts, *edges, *failures))
