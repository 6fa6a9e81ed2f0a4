"""Learning a `HessianFree` for a family: its candidates, and the choice among them.

There are two kinds of design. Secant steps (`secant_steps.py`) adapt to each instance. Steps that
are fixed in advance (`fixed_steps.py`) are cheaper, and suit a family with one Hessian and a prox.
A kind gives its starts, and Adam descends from the best. The starts and the points of the descent
are all candidates, and each is judged as the method that the user would get.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from vmdin_jax._equation.status import Status
from vmdin_jax._jax.tracing import replace
from vmdin_jax._methods.hessian_free import HessianFree, Metric
from vmdin_jax._sweep.request import Request
from vmdin_jax._tune.curvature import have_one_hessian
from vmdin_jax._tune.effort import Budget, Effort
from vmdin_jax._tune.family import SolvedFamily
from vmdin_jax._tune.fixed_steps import FixedSteps
from vmdin_jax._tune.judging import Runs, TunedFista, curves_of, judged_runs, with_scores
from vmdin_jax._tune.minibatches import minibatch_descent
from vmdin_jax._tune.result import NO_GAIN, PEER, PLAIN, Tuned, verdict_on
from vmdin_jax._tune.secant_steps import SecantSteps
from vmdin_jax._tune.task import TuningTask

PARTS = "eps", "alpha", "beta", "metric"

# Of the training instances, the descent never sees these, so they show what it does for new ones.
_VALIDATION_SHARE = 0.25
_MOST_FOR_VALIDATION = 24
# The fallback of fixed steps never drops a diagonal metric. So they take none, and variables whose
# curvatures span more than this ratio get secant steps.
_MOST_UNEVEN_FOR_FIXED_STEPS = 1000

Kind = SecantSteps | FixedSteps


def learn(given: Request, task: TuningTask, effort: Effort) -> Tuned:
    """Return the best design that there was time for, with its scores."""
    parts = _checked_parts(given.method, task.parameters, task.bounds)
    family = SolvedFamily(given, task._replace(parameters=parts).on_minibatches(), effort)
    effort.watch.announce("tuning FISTA")
    fista = TunedFista(family)
    peers = {PEER: fista.gaps(family.scored)}

    effort.watch.announce("choosing a start")
    choice = _Choice(family)
    for kind in _kinds(family, parts):
        for start in kind.starts():
            choice.consider(kind, start)
        if choice.beats(fista):
            break
    if given.method.prox is None and given.method.metric is None and choice.first.method.memory:
        peers[PLAIN] = curves_of(family, choice.first, family.scored).gaps

    trails, interrupted = _descend(family, choice, effort)
    effort.watch.announce("scoring")
    return _result(family, choice, trails, interrupted, peers)


def _checked_parts(
    method: HessianFree, parameters: str | Sequence[str] | None, bounds: Any
) -> tuple[str, ...]:
    """Return the names of the parts to design. A metric that the method already has is kept."""
    if callable(method.step_size) or method.restart or not method.num_steps:
        raise ValueError(
            "To design dynamics, tune needs a HessianFree with one step_size, at least one step "
            "and no restart. Or pass dynamics to tune."
        )
    if bounds:
        raise ValueError("bounds needs dynamics, whose parameters it names.")
    if parameters is None:
        parameters = PARTS
    elif isinstance(parameters, str):
        parameters = [parameters]
    if set(parameters) - set(PARTS) or "alpha" not in parameters:
        raise ValueError(f'Without dynamics, parameters must be "alpha" and any of {PARTS}.')
    return tuple(part for part in parameters if part != "metric" or method.metric is None)


def _kinds(family: SolvedFamily, parts: tuple[str, ...]) -> list[Kind]:
    """Return the kinds of design that the call allows, with the more promising one first."""
    method = family.request.method
    secant = SecantSteps(family, parts)
    fixed = FixedSteps(family, parts)
    if method.memory is not None:
        return [secant]
    if "metric" not in parts and method.metric is None:  # pairs would be a metric too
        return [fixed]
    if method.prox is None:
        return [secant, fixed]

    # If f is one quadratic, pairs have nothing to correct. Each iteration by which a secant step
    # minimises its model then costs as much as a whole fixed step.
    diagonal = family.uneven_diagonal
    is_even = diagonal is None or diagonal.min() > 1 / _MOST_UNEVEN_FOR_FIXED_STEPS
    is_one_quadratic = have_one_hessian(family.at_start.first(2), family.near_minimum.first(4))
    return [fixed, secant] if is_even and is_one_quadratic else [secant, fixed]


class _Choice:
    """The best of the candidates so far, and the losses of all of them.

    Attributes:
        fitting, validation: the training instances that the descent sees, and the others.
        first, best: the first candidate, which is a plain baseline, and the best.
        kind, start: those of the best start.
        history: the loss of the best so far, after each candidate.
    """

    def __init__(self, family: SolvedFamily):
        self._family = family
        count = len(family.training)
        num_fitting = count - min(int(_VALIDATION_SHARE * count), _MOST_FOR_VALIDATION)
        self._unseen = slice(num_fitting if num_fitting < count else 0, None)
        self.fitting = family.training[:num_fitting]
        self.validation = family.training[self._unseen]
        self._best_runs: Runs
        self.history: list[float] = []
        self.seconds_per_instance = 0.0

    def consider(self, kind: Kind, start: Request) -> None:
        """Judge a start, and keep it if it is the best."""
        if self.offer(kind.finished(start, start))[1]:
            self.kind = kind
            self.start = start

    def offer(self, candidate: Request) -> tuple[float, bool]:
        """Judge a finished method. Return its loss, and whether it is now the best."""
        family = self._family
        before = family.watch.elapsed
        runs = judged_runs(family, candidate, family.training, family.task.loss)
        self.seconds_per_instance = (family.watch.elapsed - before) / len(family.training)
        if not self.history:
            self.first = candidate
        wins = not self.history or runs.beat(self._best_runs, self._unseen)
        if wins:
            self.best = candidate
            self._best_runs = runs
        self.history.append(self._best_runs.losses.mean())
        family.watch.bar.set_postfix(loss=self.history[-1], refresh=False)
        return runs.losses.mean(), wins

    def beats(self, fista: TunedFista) -> bool:
        curves = self._best_runs.curves
        if curves is None:  # the loss is not the gap, by which FISTA was tuned
            return True
        gaps = curves.gaps[self._unseen]
        steps = curves.stats["steps"][self._unseen]
        resolution = curves.resolution[self._unseen]
        return verdict_on(gaps, fista.gaps(self.validation), steps, resolution) != NO_GAIN


def _descend(family: SolvedFamily, choice: _Choice, effort: Effort) -> tuple[Any, bool]:
    """Descend from the best start, and offer points on the way as candidates.

    Return their parameters and losses, and whether Ctrl-C has ended it.
    """
    kind = choice.kind
    given = kind.for_descent(choice.start)
    objective = family.task.meta_objective(given).on(choice.fitting)
    ranges = objective.space.ranges(given)
    steps = kind.usual_steps if effort.steps is None and effort.seconds is None else effort.steps
    # What is left to do afterwards is to judge the last point, and to score the winner.
    runs_afterwards = 2 * len(family.training) + len(family.scored)
    budget = Budget(steps, effort.watch, runs_afterwards * choice.seconds_per_instance)

    def judged(point: np.ndarray) -> float:
        learned = objective.space.request_at(given, point)
        return choice.offer(kind.finished(learned, choice.start))[0]

    points = [ranges.start()]
    losses = [choice.history[-1]]
    interrupted = False
    effort.watch.announce("descending")
    try:
        for iterates in minibatch_descent(
            objective, points[0], ranges, effort, budget, judged, kind.minibatch_size
        ):
            points.append(iterates.points[0])
            losses.append(iterates.losses[0])
    except KeyboardInterrupt:
        interrupted = True
    parameters = objective.space.parameters_at(given, np.array(points)[:, None])
    return (parameters, np.array(losses)[:, None]), interrupted


def _result(
    family: SolvedFamily, choice: _Choice, trails: Any, interrupted: bool, peers: dict
) -> Tuned:
    """Return the best candidate, scored on instances that had no say in any choice."""
    best = choice.best
    scored = judged_runs(family, best, family.scored, family.task.loss)
    holdout_loss = initial_holdout_loss = None
    if len(family.task.held_out):
        holdout_loss = float(scored.losses.mean())
        first = judged_runs(family, choice.first, family.scored, family.task.loss)
        initial_holdout_loss = float(first.losses.mean())

    parameters, losses = trails
    history = np.array([choice.history[0], *choice.history[-len(losses) :]])
    status = Status.OK if np.isfinite(history[-1]) else Status.NON_FINITE
    method = best.method
    if "metric" in family.task.parameters:
        method = replace(method, metric=_without_idle_parts(method.metric))
    tuned = Tuned(
        _code=jnp.int32(Status.INTERRUPTED if interrupted else status),
        dynamics=best.dynamics,
        method=method,
        loss=float(history[-1]),
        initial_loss=float(history[0]),
        history=history,
        losses=losses,
        trails=parameters,
        holdout_loss=holdout_loss,
        initial_holdout_loss=initial_holdout_loss,
    )
    curves = curves_of(family, best, family.scored) if scored.curves is None else scored.curves
    return with_scores(tuned, family, curves, peers)


def _without_idle_parts(metric: Any) -> Metric:
    """Return the same metric without eigenvalues of 0 or a diagonal of ones, which only cost time.

    The candidates had them so that all would share a compilation.
    """
    if metric.diagonal is not None and np.all(metric.diagonal == 1):
        metric = replace(metric, diagonal=None)
    rank = 0 if metric.values is None else np.count_nonzero(metric.values)
    if rank == 0:
        return replace(metric, values=None, vectors=None)
    return replace(metric, values=metric.values[:rank], vectors=metric.vectors[:, :rank].copy())
