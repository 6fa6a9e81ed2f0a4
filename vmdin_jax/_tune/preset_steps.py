"""Designs whose steps are all fixed in advance.

Such a design is a value of ε, α and β for each step, with a `Metric`. It is trained without a
safeguard, and is then given a `Fallback`. Here γ is the step size, and L the largest curvature of
the family.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from vmdin_jax._equation.dynamics import VMDIN
from vmdin_jax._equation.schedules import Steps
from vmdin_jax._jax.tracing import replace
from vmdin_jax._methods.hessian_free import Fallback, Metric
from vmdin_jax._methods.hessian_free.metric import flat_metric
from vmdin_jax._sweep.request import Request
from vmdin_jax._tune.family import SolvedFamily
from vmdin_jax._tune.minibatches import MINIBATCH, best_start

_ALMOST_0 = 0.01  # a descent moves logarithms, so it cannot begin at 0

# The start is the best of the constant settings on this grid.
_MOMENTA = 0.2, 0.5, 0.8, 0.9  # ε/(ε + γα)
_BETAS = 0.03, 0.3  # β/γ
_STEP_LENGTHS = 0.25, 0.5, 1, 2  # γ²/(ε + γα), in the metric
_SHIFTS = 100, 10, *np.geomspace(1, 1e-4, 9), 1e-6  # of a learned metric, times L
_CURVATURES = 100, 10, 1, 1 / 16  # times L; without a learned metric, these divide the step length

# Designs are compared by the logarithm of their relative gap, which is negative if F has fallen.
# A metric with fewer eigenvectors is kept if it gains this share of the full one's digits.
_ENOUGH_DIGITS = 0.8
_STEP_FLOPS_PER_VARIABLE = 400  # of a step, apart from f and the metric
_CHOSEN_BY = 0.5  # of the time limit, after which that metric is not tried

# The fallback allows this multiple of the rises of F that training saw, within the two limits
# below. A rise is relative, as `Fallback` defines it.
_RISE_MARGIN = 10
_HARMLESS_RISE = 1e-6
_LARGEST_RISE = 2  # a run that rises further seldom ends well


class PresetSteps:
    """The start of such a design, and its forms for the descent and for the user."""

    minibatch_size = MINIBATCH
    usual_steps = 600

    def __init__(self, family: SolvedFamily, parts: tuple[str, ...], fista_step_size: float):
        self._fista_step_size = fista_step_size
        self._family = family
        self._parts = parts

    def starts(self) -> Iterator[Request]:
        """Yield the best constant setting, and before it FISTA if the parts allow for that."""
        family = self._family
        if "metric" not in self._parts:
            given = family.request.method.metric
            # A metric or a fallback changes how the first subgradient is found. So with
            # the identity `Metric()`, the training runs start as the finished method will.
            yield self._best_with(Metric() if given is None else given)[0]
            return

        eigenpairs = family.hessian.eigenpairs(None)
        rank = 0 if eigenpairs is None else int(np.count_nonzero(eigenpairs[0]))
        metric = _with_largest(Metric(eigenpairs), rank) if rank else Metric()
        design, loss = self._best_with(metric)
        cheaper_metric = _with_fewer_eigenvectors(metric, family)
        if cheaper_metric is not None and not family.watch.is_past(_CHOSEN_BY):
            cheaper, cheaper_loss = self._best_with(cheaper_metric)
            if cheaper_loss <= _ENOUGH_DIGITS * loss:
                design = cheaper
        if {"eps", "beta"} <= set(self._parts):
            yield self._like_fista(design)
        yield design

    def _like_fista(self, design: Request) -> Request:
        """Return Nesterov's method with FISTA's tuned step size, in the shapes of that design.

        It is the equation with the momentum μ = k/(k + 3) as ε and β, and 1 − μ as α.
        """
        method = design.method
        gamma = method.step_size
        steps = np.arange(method.num_steps)
        momenta = np.maximum(steps, _ALMOST_0) / (steps + 3)
        dynamics = VMDIN(
            eps=Steps(gamma**2 * momenta),
            alpha=Steps(gamma * (1 - momenta)),
            beta=Steps(gamma * momenta),
        )
        metric = replace(method.metric, shift=Steps(np.full(len(steps), 1 / self._fista_step_size)))
        if metric.values is not None:
            metric = replace(metric, values=0 * metric.values)
        return design._replace(dynamics=dynamics, method=replace(method, metric=metric))

    def _best_with(self, metric: Any) -> tuple[Request, float]:
        family = self._family
        designs = _constant_designs(family, self._parts, metric)
        objective = family.task.meta_objective(designs[0])  # they differ in their numbers alone
        points = np.array([objective.space.ranges(design).given for design in designs])
        point, loss = best_start(objective, points, family.watch)
        return objective.space.request_at(designs[0], point), loss

    def for_descent(self, start: Request) -> Request:
        return start

    def finished(self, learned: Request, start: Request) -> Request:
        """Return the user's own method, with the learned metric and a fallback."""
        family = self._family
        objective = family.task._replace(loss="gap").meta_objective(learned)
        point = objective.space.ranges(learned).given
        gaps = objective.of_each_run(point[None]).curves.gaps[:, 0]

        given = family.request.method
        metric = learned.method.metric if "metric" in self._parts else given.metric
        method = replace(given, metric=metric, lipschitz=None, fallback=_fallback_for(gaps))
        return learned._replace(method=method)


def _with_largest(metric: Any, rank: int) -> Metric:
    return replace(metric, values=metric.values[:rank], vectors=metric.vectors[:, :rank])


def plain_flops_per_variable(family: SolvedFamily) -> int:
    """Return the operations of a step that has neither eigenvectors nor secant pairs."""
    return int(family.near_minimum.gradient_flops_per_variable() + _STEP_FLOPS_PER_VARIABLE)


def _with_fewer_eigenvectors(metric: Any, family: SolvedFamily) -> Metric | None:
    """Return a truncated metric, or None unless this one costs more than the rest of a step."""
    other_flops = plain_flops_per_variable(family)
    # A step takes two products with the eigenvectors, which is 4 operations for each entry. So this
    # many cost half as much as the rest of the step.
    rank = other_flops // 8
    if metric.values is None or len(metric.values) <= 2 * rank:
        return None
    return _with_largest(metric, rank)


def _constant_designs(family: SolvedFamily, parts: tuple[str, ...], metric: Any) -> list[Request]:
    """Return a request for each setting of the grid, with the same value at each step."""
    given = family.request.method
    gamma = given.step_size
    learns_metric = "metric" in parts
    if learns_metric:  # its shift is set against the curvature of f itself
        lipschitz = family.lipschitz()
    else:
        has_prox = given.prox is not None
        lipschitz = family.lipschitz(flat_metric(metric, family.at_start.layout, has_prox))

    def at_each_step(value: float) -> Steps:
        return Steps(np.full(given.num_steps, value))

    def design(momentum: float, beta: float, step_length: float, times_lipschitz: float) -> Request:
        inertia = gamma**2 / step_length  # ε + γα
        if learns_metric:  # the metric then carries the factor L, so ε and α do not
            own_metric = replace(metric, shift=at_each_step(times_lipschitz * lipschitz))
        else:
            own_metric = metric
            inertia *= lipschitz * times_lipschitz
        dynamics = VMDIN(
            eps=at_each_step(momentum * inertia) if momentum else 0.0,
            alpha=at_each_step((1 - momentum) * inertia / gamma),
            beta=at_each_step(gamma * beta) if beta else 0.0,
        )
        # `lipschitz=0` turns the safeguard off, since it would hide unstable steps from the loss.
        gtol = given.gtol if family.task.loss == "steps" else None
        method = replace(given, metric=own_metric, lipschitz=0.0, fallback=None, gtol=gtol)
        return family.request._replace(dynamics=dynamics, method=method)

    settings = itertools.product(
        _MOMENTA if "eps" in parts else [0],
        _BETAS if "beta" in parts else [0],
        _STEP_LENGTHS,
        _SHIFTS if learns_metric else _CURVATURES,
    )
    return [design(*setting) for setting in settings]


def _fallback_for(gaps: np.ndarray) -> Fallback:
    """Return a fallback that allows the rises of F in these relative gaps, by instance and step."""
    lowest = np.minimum.accumulate(gaps, axis=1)
    # The rises of a diverging run must not be allowed. So a run counts only if it ends within a
    # factor 100 of its lowest gap, and keeps half of the digits that it had gained.
    ended_well = gaps[:, -1] <= np.minimum(100 * lowest[:, -1], np.sqrt(lowest[:, -1]))
    gaps = gaps[ended_well]
    lowest_before = lowest[ended_well, :-1]

    # A `Fallback` measures a rise in max(F(x₀) − F_best, |F(x₁) − F(x₀)|), and the first gap is 1.
    unit = np.maximum(1 - lowest_before, np.abs(gaps[:, 1:2] - 1))
    rises = (gaps[:, 1:] - lowest_before) / np.where(unit > 0, unit, np.inf)
    largest = np.max(rises, axis=0, initial=0)

    # A rise is allowed at a step if it was seen at the step before, or at any later one. The
    # first rise is its own unit, so to allow one there is to allow any.
    from_here_on = np.maximum.accumulate(largest[::-1])[::-1]
    allowed = np.append(largest[0], from_here_on[:-1])
    return Fallback(np.clip(_RISE_MARGIN * allowed, _HARMLESS_RISE, _LARGEST_RISE))
