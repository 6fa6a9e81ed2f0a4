"""How hard `tune` searches: what the user asks for, and otherwise what the runs' cost allows."""

from typing import Any, NamedTuple

import numpy as np

from vmdin_jax._jax import checks
from vmdin_jax._tune.meta_objective import MetaObjective
from vmdin_jax._tune.stopwatch import Stopwatch

# The defaults, where runs are cheap.
STARTS = 16
STEPS = 40
_STEPS_ON_MINIBATCHES = 600

_FEWEST_STARTS = 2  # the given setting, and the best that was sampled
_EFFICIENT_STARTS = 8  # fewer side by side take nearly as long
_FEWEST_STEPS = 10
_MOST_STARTS = 50_000
# One evaluation of the loss at all starts may take this many operations. A search then takes about
# half a minute on two cores. It is not set in seconds, so a busy machine gives the same result.
_AFFORDABLE_FLOPS = 8e9
_USUAL_SECONDS = 30  # a shorter limit affords less in proportion


class Effort(NamedTuple):
    """The checked arguments of `tune` that steer the search."""

    optimizer: Any  # None is BFGS, or Adam on minibatches
    steps: int | None
    seconds: float | None
    starts: Any  # a number, or None until it is `fitted_to` a meta-objective
    rng: np.random.Generator
    watch: Any = None  # the `Stopwatch` of the call, once it runs
    stops_early: bool = False  # whether runs are so costly that the descent ends once it stagnates

    @classmethod
    def checked(
        cls,
        *,
        optimizer: Any = None,
        steps: Any = None,
        seconds: Any = None,
        starts: Any = None,
        seed: Any = 0,
    ) -> "Effort":
        """Check these arguments of `tune`. None stands for one that the user has left open."""
        if optimizer is not None and not hasattr(optimizer, "update"):
            raise TypeError(f"optimizer must be one such as optax.adam(0.1), not {optimizer!r}.")
        if starts is not None and checks.count("starts", starts, 1) > _MOST_STARTS:
            raise ValueError(
                f"starts must be at most {_MOST_STARTS:,}, since 40 runs are sampled for each. "
                "To scan a wide range, use vm.sweep."
            )
        if steps is not None:
            steps = checks.count("steps", steps)
        if seconds is not None:
            seconds = float(checks.scalar("seconds", seconds, "positive"))
        return cls(
            optimizer=optimizer,
            steps=steps,
            seconds=seconds,
            starts=starts,
            rng=np.random.default_rng(seed),
        )

    def affordable_starts(self, objective: MetaObjective) -> float:
        """Return how many descents could run side by side in the usual time, or in the limit."""
        share = min(1, (self.seconds or _USUAL_SECONDS) / _USUAL_SECONDS)
        return share * _AFFORDABLE_FLOPS / max(objective.flops_per_point(), 1)

    def fitted_to(self, objective: MetaObjective) -> "Effort":
        """Fill in the numbers of starts and of steps that the user has left open."""
        has_limit = self.steps is not None or self.seconds is not None
        if not objective.many_starts:
            steps = self.steps if has_limit else _STEPS_ON_MINIBATCHES
            return self._replace(starts=self.starts or STARTS, steps=steps)

        affordable_starts = self.affordable_starts(objective)
        starts = self.starts or int(np.clip(affordable_starts, _FEWEST_STARTS, STARTS))
        if has_limit:
            return self._replace(starts=starts)
        # A step of a few starts takes nearly as long as one of many, so steps are given up too.
        steps = int(np.clip(STEPS * affordable_starts / _EFFICIENT_STARTS, _FEWEST_STEPS, STEPS))
        # The test for stagnation takes each start's loss never to rise, as holds for BFGS alone.
        stops_early = affordable_starts < STARTS and self.optimizer is None
        return self._replace(starts=starts, steps=steps, stops_early=stops_early)


class Budget:
    """The steps or the seconds that a descent may take, whichever end first.

    Its seconds are those that are left of the call's, less a `reserve` for what comes after it.
    """

    def __init__(self, steps: int | None, watch: Stopwatch, reserve: float):
        self._most_steps = steps
        self._watch = watch
        self._started_at = watch.elapsed
        self._most_seconds = max(watch.limit - reserve - self._started_at, 0)
        self._steps_taken = 0
        watch.bar.total = steps

    def step(self) -> None:
        """Count a step that has just ended."""
        self._steps_taken += 1
        self._watch.bar.update()

    @property
    def spent(self) -> float:
        """The share of the budget that is spent. It is 1 once another step would overrun it."""
        seconds = self._watch.elapsed - self._started_at
        if self._steps_taken and seconds * (1 + 1 / self._steps_taken) > self._most_seconds:
            return 1.0
        return max(_share(self._steps_taken, self._most_steps), _share(seconds, self._most_seconds))


def _share(used: float, limit: float | None) -> float:
    if limit is None:
        return 0.0
    if limit == 0:
        return 1.0
    return used / limit
