"""Designs whose metric is corrected by secant pairs along the run.

Such a design is a `Metric`, and for each of its first few steps a mass, a damping that sets the
length, a β and a shift. All later steps are those of L-BFGS in that metric.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from vmdin_jax._equation.dynamics import VMDIN
from vmdin_jax._equation.schedules import Steps
from vmdin_jax._jax.tracing import replace
from vmdin_jax._methods.hessian_free import Metric
from vmdin_jax._methods.hessian_free.metric import flat_metric
from vmdin_jax._sweep.request import Request
from vmdin_jax._tune.curvature import curvature_downhill
from vmdin_jax._tune.family import SolvedFamily, usual_memory
from vmdin_jax._tune.judging import judged_runs

# Later steps differ too much between the instances to have values of their own.
_MOST_LEARNED_STEPS = 16
# A descent moves logarithms, so it cannot begin at 0.
_FIRST_MOMENTUM = 0.02  # ε/(γα)
_FIRST_BETA = 0.01  # β/γ

# The shift is searched for on a few instances: from these multiples of the largest eigenvalue, and
# then by each of those factors for as long as that helps.
_SHIFTS = 1e-3, 1e-1, 1e-5, 1e-8
_SHIFT_FACTORS = 10, 3
_MOST_MOVES = 4
_INSTANCES_FOR_SEARCH = 16
_SEARCHED_BY = 0.6  # of the time limit
# A step takes four products with the eigenvectors. So it is tried with these shares of them, which
# may cost it this many more steps, as a logarithm.
_SHARES_OF_RANK = 0.5, 0.25, 0.1
_AFFORDABLE_LOSS = 0.02


class SecantSteps:
    """The starts of such a design, and its forms for the descent and for the user."""

    minibatch_size = 16
    usual_steps = 100

    def __init__(self, family: SolvedFamily, parts: tuple[str, ...]):
        self._family = family
        self._parts = parts
        self._given = family.request.method
        self._num_learned = min(self._given.num_steps, _MOST_LEARNED_STEPS)

    def starts(self) -> Iterator[Request]:
        """Yield L-BFGS, which has no learned metric, and then the best start that has one."""
        if "metric" not in self._parts:
            yield self._plain_steps(self._given.metric)
            return
        unscaled = self._family.metric(None)
        yield self._plain_steps(_with_rank(unscaled, 0), shift=1.0)

        metrics = [unscaled]
        if self._family.uneven_diagonal is not None:
            metrics.append(self._family.metric(self._family.uneven_diagonal))
        if unscaled.values is None:  # the shift is then a mere factor, which the pairs undo
            yield from (self._plain_steps(metric, metric.shift) for metric in metrics[1:])
        elif unscaled.values[0] > 0:
            yield self._plain_steps(*self._best_metric(metrics))

    def _best_metric(self, metrics: list[Metric]) -> tuple[Metric, float]:
        """Return the one of the metrics that does best, perhaps truncated, and its best shift."""
        family = self._family
        instances = family.training[:_INSTANCES_FOR_SEARCH]

        def score_of(metric: Metric, shift: float) -> float:
            if family.watch.is_past(_SEARCHED_BY):
                return np.inf
            design = self._plain_steps(metric, shift)
            return judged_runs(family, design, instances, family.task.loss).scores.mean()

        least_shift = np.finfo(family.at_start.layout.dtype).eps ** 0.6
        grid = [(m, max(share, least_shift) * m.shift) for share in _SHIFTS for m in metrics]
        scores = [score_of(*setting) for setting in grid]
        metric, shift = grid[np.argmin(scores)]
        best = min(scores)

        for factor in _SHIFT_FACTORS:
            for direction in factor, 1 / factor:
                for _ in range(_MOST_MOVES):
                    score = score_of(metric, direction * shift)
                    if not score < best:
                        break
                    best = score
                    shift *= direction

        for share in _SHARES_OF_RANK:
            cheaper = _with_rank(metric, round(share * np.size(np.asarray(metric.values))))
            if not score_of(cheaper, shift) < best + _AFFORDABLE_LOSS:
                break
            metric = cheaper
        return metric, shift

    def _plain_steps(self, metric: Any, shift: float | None = None) -> Request:
        """Return L-BFGS in that metric. Its first step has no pair, and takes its length from f."""
        family = self._family
        ones = np.ones(self._num_learned + 1)
        if shift is not None:
            metric = replace(metric, shift=Steps(shift * ones))
        has_prox = self._given.prox is not None
        flat = None if metric is None else flat_metric(metric, family.at_start.layout, has_prox)
        curvature = curvature_downhill(family.at_start.first(_INSTANCES_FOR_SEARCH), flat)

        # With ε = β = 0, the length of a step is γ/α.
        alpha = self._given.step_size * np.append(curvature, ones[1:])
        dynamics = VMDIN(
            eps=Steps(0 * ones) if "eps" in self._parts else 0.0,
            alpha=Steps(alpha),
            beta=Steps(0 * ones) if "beta" in self._parts else 0.0,
        )
        memory = self._given.memory or usual_memory(self._given.prox)
        method = replace(self._given, metric=metric, memory=memory, lipschitz=None, fallback=None)
        return family.request._replace(dynamics=dynamics, method=method)

    def for_descent(self, start: Request) -> Request:
        """Return the start with a little mass and β, and with no more steps than are learned."""
        gamma = self._given.step_size
        ones = np.ones(self._num_learned + 1)
        dynamics = start.dynamics
        if "eps" in self._parts:
            dynamics = replace(dynamics, eps=Steps(_FIRST_MOMENTUM * gamma * dynamics.alpha.values))
        if "beta" in self._parts:
            dynamics = replace(dynamics, beta=Steps(_FIRST_BETA * gamma * ones))
        method = start.method
        if self._family.task.loss == "gap":  # any other loss may need the whole run
            method = replace(method, num_steps=self._num_learned, gtol=None)
        return start._replace(dynamics=dynamics, method=method)

    def finished(self, learned: Request, start: Request) -> Request:
        """Return the learned steps, followed by the plain ones of the start."""

        def then_plain(learned: Any, plain: Any) -> Any:
            if not isinstance(plain, Steps):
                return plain
            return Steps(np.append(learned.values[:-1], plain.values[-1]))

        schedules = {
            name: then_plain(getattr(learned.dynamics, name), getattr(start.dynamics, name))
            for name in ("eps", "alpha", "beta")
        }
        method = start.method
        if "metric" in self._parts:
            shift = then_plain(learned.method.metric.shift, method.metric.shift)
            method = replace(method, metric=replace(method.metric, shift=shift))
        return start._replace(dynamics=replace(start.dynamics, **schedules), method=method)


def secant_flops_per_variable(method: Any) -> int:
    """Return the operations that the eigenvectors and the pairs add to a step without a prox."""
    values = method.metric.values
    rank = 0 if values is None else np.count_nonzero(values)
    return 8 * (rank + method.memory)  # each is in four products, of two operations an entry


def _with_rank(metric: Metric, rank: int) -> Metric:
    """Return the metric with all but its largest eigenvalues set to 0, and its shapes kept."""
    if metric.values is None:
        return metric
    return replace(metric, values=np.where(np.arange(len(metric.values)) < rank, metric.values, 0))
