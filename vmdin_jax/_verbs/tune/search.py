"""The search of `tune`: its starts, its descent, and the record of both."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from vmdin_jax._runtime import checks
from vmdin_jax._runtime.memory import require
from vmdin_jax._runtime.progress import progress_bar
from vmdin_jax._runtime.workers import Background
from vmdin_jax._verbs.request import Request
from vmdin_jax._verbs.tune.budget import Budget
from vmdin_jax._verbs.tune.coordinates import Coordinates
from vmdin_jax._verbs.tune.descent import Descent, quasi_newton, sampled_starts, with_optax
from vmdin_jax._verbs.tune.landscape import Landscape
from vmdin_jax._verbs.tune.minibatches import best_start, on_minibatches

_MOST_STARTS = 50_000
_STEPS, _STEPS_ON_MINIBATCHES = 40, 600


class Effort(NamedTuple):
    """The checked arguments of `tune` that steer the search."""

    optimizer: Any
    steps: int | None
    seconds: float | None
    starts: int
    rng: np.random.Generator
    progress: bool | None

    @classmethod
    def of(
        cls, optimizer: Any, steps: Any, seconds: Any, starts: Any, seed: Any, progress: Any
    ) -> "Effort":
        if optimizer is not None and not hasattr(optimizer, "update"):
            raise TypeError(f"optimizer must be one such as optax.adam(0.1), not {optimizer!r}.")
        if checks.count("starts", starts, 1) > _MOST_STARTS:
            raise ValueError(
                f"starts must be at most {_MOST_STARTS:,}, since 40 runs are sampled for each. "
                "To scan a wide range, use vm.sweep."
            )
        steps = None if steps is None else checks.count("steps", steps)
        seconds = None if seconds is None else float(checks.scalar("seconds", seconds, "positive"))
        return cls(optimizer, steps, seconds, starts, np.random.default_rng(seed), progress)


class Findings(NamedTuple):
    given: Coordinates
    best: Coordinates  # `given` itself, unless another is better
    points: Float[np.ndarray, "scored starts d"]
    losses: Float[np.ndarray, "scored starts"]
    history: Float[np.ndarray, " scored+1"]
    interrupted: bool


def search(landscape: Landscape, r: Request, effort: Effort) -> Findings:
    """From the setting of `r`."""
    axes, steps = landscape.space.axes(r), effort.steps
    if steps is None and effort.seconds is None:
        steps = _STEPS if landscape.many_starts else _STEPS_ON_MINIBATCHES
    given, iterates, interrupted = axes[0], [], False
    if landscape.many_starts:  # the sampled points, each start's matrix, and the trails
        size = 8 * effort.starts * len(given) * (400 + 4 * len(given) + 3 * (steps or 0))
        require(size, f"A search from {effort.starts:,} starts", "Lower starts or steps.")

    with progress_bar(steps, "step", effort.progress) as bar, Background() as background:
        descend: Callable = _from_the_best_start
        if landscape.many_starts:  # which take a while to sample
            like_starts = np.tile(given, (effort.starts, 1))
            background.start("gradient", lambda: landscape.compile_grads(like_starts))
            descend = functools.partial(_from_many_starts, background=background)
        initial_loss, budget = landscape.values(given[None])[0], Budget(steps, effort.seconds, bar)
        try:
            for iterate in descend(landscape, axes, effort, budget):
                iterates.append(iterate)
                bar.set_postfix(loss=min(losses.min() for _, losses in iterates), refresh=False)
        except KeyboardInterrupt:
            iterates, interrupted = iterates or [(given[None], initial_loss[None])], True

    points, losses = map(np.array, zip(*iterates, strict=True))
    history = np.minimum.accumulate([initial_loss, *losses.min(axis=1)])
    # Of gaps at rounding error, the later was reached in fewer steps.
    order = slice(None, None, 1 if landscape.many_starts else -1)
    best = points.reshape(-1, len(given))[order][losses.ravel()[order].argmin()]
    gained = history[-1] < initial_loss or (
        not landscape.many_starts and losses.min() == initial_loss < np.inf
    )
    return Findings(given, best if gained else given, points, losses, history, interrupted)


def _within_limits(axes: tuple[Coordinates, ...]) -> Coordinates:
    given, lower, upper, first, _ = axes
    return np.clip(np.where(np.isfinite(given), given, first), lower, upper)


def _from_many_starts(
    landscape: Landscape,
    axes: tuple[Coordinates, ...],
    effort: Effort,
    budget: Budget,
    background: Background,
) -> Descent:
    us, (lower, upper) = _within_limits(axes)[None], axes[1:3]
    if effort.starts > 1:
        us = np.vstack([us, sampled_starts(landscape, axes, effort.starts, effort.rng)[:-1]])
    background.wait_for("gradient")
    if effort.optimizer is None:
        descent: Iterator = quasi_newton(landscape, us, lower, upper)
    else:
        descent = with_optax(effort.optimizer, landscape, us, lower, upper)
    yield next(descent)
    while budget.spent < 1 and (iterate := next(descent, None)):
        yield iterate
        budget.step()


def _from_the_best_start(
    landscape: Landscape, axes: tuple[Coordinates, ...], effort: Effort, budget: Budget
) -> Descent:
    u, (_, lower, upper, first, last) = _within_limits(axes), axes
    if effort.starts > 1:
        from scipy.stats.qmc import Halton  # slow to import

        basis = landscape.space.shared_basis(landscape.r)
        shares = Halton(basis.shape[1], seed=effort.rng).random(16 * effort.starts - 1) @ basis.T
        u = best_start(landscape, np.vstack([u, first + (last - first) * shares]))[0]
    return on_minibatches(effort.optimizer, landscape, u, (lower, upper), budget, effort.rng)
