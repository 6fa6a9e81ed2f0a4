"""Learning a `HessianFree` for a family: its candidates, and the choice among them.

A design is the dynamics and the method that are learned. There are two kinds. Secant steps
(`secant_steps.py`) adapt to each instance. Preset steps (`preset_steps.py`) are cheaper, and suit
a family with one Hessian and a prox, or an f that costs far less than a secant step.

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
from vmdin_jax._tune.coordinates import Space
from vmdin_jax._tune.curvature import have_one_hessian
from vmdin_jax._tune.effort import Budget, Effort
from vmdin_jax._tune.family import SolvedFamily
from vmdin_jax._tune.judging import JudgedRuns, TunedFista, curves_of, judged_runs, with_scores
from vmdin_jax._tune.minibatches import minibatch_descent
from vmdin_jax._tune.preset_steps import PresetSteps, plain_flops_per_variable
from vmdin_jax._tune.result import NO_GAIN, PEER, PLAIN, Tuned, verdict_on
from vmdin_jax._tune.secant_steps import SecantSteps, secant_flops_per_variable
from vmdin_jax._tune.task import TuningTask

PARTS = "eps", "alpha", "beta", "metric"

# Of the training instances, the descent never sees these, so they show what it does for new ones.
_VALIDATION_SHARE = 0.25
_MOST_FOR_VALIDATION = 24
# Preset steps do not scale the variables, since their fallback could not drop a scaling that hurts.
# So variables whose curvatures span more than this ratio get secant steps.
_MOST_UNEVEN_FOR_PRESET_STEPS = 1000
# If a secant step takes this many times the operations of a preset one, preset steps are tried too.
_COSTLY_SECANT_STEP = 4
# They are kept if they need at most this many times the steps of the secant design.
_AFFORDABLE_STEPS = 1.3

DesignKind = SecantSteps | PresetSteps


def learn(given: Request, task: TuningTask, effort: Effort) -> Tuned:
    """Return the best design that there was time for, with its scores."""
    parts = _checked_parts(given.method, task.parameters, task.bounds)
    family = SolvedFamily(given, task._replace(parameters=parts).on_minibatches(), effort)
    effort.watch.announce("tuning FISTA")
    fista = TunedFista(family)
    peers = {PEER: fista.gaps(family.scored)}

    choice = _Choice(family)
    status = Status.OK
    try:
        effort.watch.announce("choosing a start")
        for kind in _kinds(family, parts, fista):
            if choice.history and choice.beats(fista):
                break
            for start in kind.starts():
                choice.consider(kind, start)
        effort.watch.announce("descending")
        cheaper = _cheaper_design(family, choice, fista, effort)
        if cheaper is None:
            _descend(family, choice, effort)
        else:
            choice = cheaper
    except KeyboardInterrupt:
        if not choice.history:
            raise
        status = Status.INTERRUPTED

    effort.watch.announce("scoring")
    return _result(family, choice, status, peers)


def _checked_parts(
    method: HessianFree, parameters: str | Sequence[str] | None, bounds: Any
) -> tuple[str, ...]:
    """Return the names of the parts to design. A metric that the method already has is kept."""
    if callable(method.step_size) or method.restart or not method.num_steps:
        raise ValueError(
            "To learn a method, tune needs a HessianFree with one step_size, at least one step and "
            "no restart. To tune this method as it is, pass dynamics too."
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


def _kinds(family: SolvedFamily, parts: tuple[str, ...], fista: TunedFista) -> list[DesignKind]:
    """Return the kinds of design that the call allows, with the more promising one first."""
    method = family.request.method
    secant = SecantSteps(family, parts)
    preset = PresetSteps(family, parts, fista.step_size)
    if method.memory is not None:
        return [secant]
    if "metric" not in parts and method.metric is None:  # pairs would be a metric too
        return [preset]
    if method.prox is None:
        return [secant]

    # If f is one quadratic, pairs have nothing to correct. Each iteration by which a secant step
    # minimises its model then costs as much as a whole preset step.
    is_one_quadratic = have_one_hessian(family.at_start.first(2), family.near_minimum.first(4))
    return [preset, secant] if _is_even(family) and is_one_quadratic else [secant, preset]


def _is_even(family: SolvedFamily) -> bool:
    """Return whether the variables are alike enough in their curvatures for preset steps."""
    diagonal = family.uneven_diagonal
    return diagonal is None or diagonal.min() > 1 / _MOST_UNEVEN_FOR_PRESET_STEPS


class _Choice:
    """The best of the candidates so far, and the losses of all of them.

    Attributes:
        fitting, validation: the training instances that the descent sees, and the others.
        first, best: the first candidate, which has no learned metric, and the best.
        kind, start: those of the best start.
        history: the loss of the best so far, after each candidate.
        trail: the best start and each later candidate, with its loss.
    """

    def __init__(self, family: SolvedFamily):
        self._family = family
        count = len(family.training)
        num_fitting = count - min(int(_VALIDATION_SHARE * count), _MOST_FOR_VALIDATION)
        self._unseen = slice(num_fitting if num_fitting < count else 0, None)
        self.fitting = family.training[:num_fitting]
        self.validation = family.training[self._unseen]
        self._first_runs: JudgedRuns
        self._best_runs: JudgedRuns
        self.history: list[float] = []
        self.trail: list[tuple[Request, float]] = []
        self.seconds_per_instance = 0.0

    def consider(self, kind: DesignKind, start: Request) -> None:
        """Judge a start, and keep it if it is the best."""
        candidate = kind.finished(start, start)
        loss = self.offer(candidate)
        if self.best is candidate:
            self.kind = kind
            self.start = start
            self.trail = [(candidate, loss)]

    def offer(self, candidate: Request) -> float:
        """Judge a finished method, keep it if it is the best, and return its loss."""
        family = self._family
        before = family.watch.elapsed
        runs = judged_runs(family, candidate, family.training, family.task.loss)
        self.seconds_per_instance = (family.watch.elapsed - before) / len(family.training)
        if not self.history:
            self.first = candidate
            self._first_runs = runs
        if not self.history or runs.beat(self._best_runs, self._unseen):
            self.best = candidate
            self._best_runs = runs
        self.history.append(self._best_runs.losses.mean())
        family.watch.bar.set_postfix(loss=self.history[-1], refresh=False)
        return runs.losses.mean()

    def beats(self, fista: TunedFista) -> bool:
        curves = self._best_runs.curves
        if curves is None:  # the loss is not the gap, by which FISTA was tuned
            return True
        gaps = curves.gaps[self._unseen]
        steps = curves.stats["steps"][self._unseen]
        resolution = curves.resolution[self._unseen]
        return verdict_on(gaps, fista.gaps(self.validation), steps, resolution) != NO_GAIN

    def nearly_matches(self, other: "_Choice") -> bool:
        """Return whether its best beats the other's L-BFGS, and is near the other's best."""
        more_steps = np.exp(self._best_runs.scores.mean() - other._best_runs.scores.mean())
        beats_first = self._best_runs.beat(other._first_runs, self._unseen)
        return beats_first and more_steps <= _AFFORDABLE_STEPS


def _cheaper_design(
    family: SolvedFamily, secant: _Choice, fista: TunedFista, effort: Effort
) -> _Choice | None:
    """Return preset steps, if they do nearly as well as secant steps that cost several times more.

    Only a descent shows what they can do, so this is tried only where it could pay.
    """
    given = family.request.method
    parts = family.task.parameters
    # A run to a tolerance may outlast the learned steps, and is then better off with pairs.
    is_for_a_budget = given.gtol is None and family.task.loss == "gap"
    leaves_the_choice = given.memory is None and "metric" in parts
    # With a prox, `_kinds` has already ordered the two kinds.
    if not (given.prox is None and is_for_a_budget and leaves_the_choice and _is_even(family)):
        return None
    plain_flops = plain_flops_per_variable(family)
    secant_flops = plain_flops + secant_flops_per_variable(secant.best.method)
    if secant_flops < _COSTLY_SECANT_STEP * plain_flops:
        return None

    preset = PresetSteps(family, parts, fista.step_size)
    rival = _Choice(family)
    for start in preset.starts():
        rival.consider(preset, start)
    _descend(family, rival, effort)
    return rival if rival.nearly_matches(secant) else None


def _descend(family: SolvedFamily, choice: _Choice, effort: Effort) -> None:
    """Descend from the best start, and offer points on the way as candidates."""
    kind = choice.kind
    given = kind.for_descent(choice.start)
    objective = family.task.meta_objective(given).on(choice.fitting)
    ranges = objective.space.ranges(given)
    steps = kind.usual_steps if effort.steps is None and effort.seconds is None else effort.steps
    # What is left to do afterwards is to judge the last point, and to score it and the baseline.
    runs_afterwards = len(family.training) + 3 * len(family.scored)
    budget = Budget(steps, effort.watch, runs_afterwards * choice.seconds_per_instance)

    def judged(point: np.ndarray) -> float:
        learned = objective.space.request_at(given, point)
        candidate = kind.finished(learned, choice.start)
        choice.trail.append((candidate, choice.offer(candidate)))
        return choice.trail[-1][1]

    size = kind.minibatch_size
    for _ in minibatch_descent(objective, ranges.start(), ranges, effort, budget, judged, size):
        pass  # `judged` has kept all that is needed


def _result(family: SolvedFamily, choice: _Choice, status: Status, peers: dict) -> Tuned:
    """Return the best candidate, scored on instances that had no say in any choice."""
    best = choice.best
    scored = judged_runs(family, best, family.scored, family.task.loss)
    holdout_loss = initial_holdout_loss = None
    if len(family.task.held_out):
        holdout_loss = float(scored.losses.mean())
        first = judged_runs(family, choice.first, family.scored, family.task.loss)
        initial_holdout_loss = float(first.losses.mean())

    candidates, losses = zip(*choice.trail, strict=True)
    space = Space.of(best, family.task.parameters, None)
    points = np.array([space.ranges(candidate).given for candidate in candidates])
    history = np.array([choice.history[0], *choice.history[-len(losses) :]])
    if status == Status.OK and not np.isfinite(history[-1]):
        status = Status.NON_FINITE
    method = best.method
    if "metric" in family.task.parameters:
        method = replace(method, metric=_without_idle_parts(method.metric))
    tuned = Tuned(
        _code=jnp.int32(status),
        dynamics=best.dynamics,
        method=method,
        loss=float(history[-1]),
        initial_loss=float(history[0]),
        history=history,
        losses=np.array(losses)[:, None],
        trails=space.parameters_at(best, points[:, None]),
        holdout_loss=holdout_loss,
        initial_holdout_loss=initial_holdout_loss,
    )
    curves = curves_of(family, best, family.scored) if scored.curves is None else scored.curves
    family.warn_of_doubts(curves)
    first_method = choice.first.method
    if first_method.memory and first_method.prox is None and family.request.method.metric is None:
        peers = peers | {PLAIN: curves_of(family, choice.first, family.scored).gaps}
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
