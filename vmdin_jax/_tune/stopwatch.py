"""The time that a call of `tune` has taken apart from compiling, and the bar that shows it."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from vmdin_jax._jax.progress import progress_bar

_COMPILING = "/jax/core/compile/"  # JAX's events for tracing, lowering and compiling begin so


class Stopwatch:
    """Counts the seconds since it was made, and leaves out those in which JAX was compiling."""

    def __init__(self, seconds: float | None, bar: tqdm):
        self.bar = bar
        self.limit = math.inf if seconds is None else seconds
        self._started_at = time.time()  # JAX reports its events by this clock
        self._pauses: list[tuple[float, float]] = []  # in order, and without overlap

    @property
    def elapsed(self) -> float:
        paused = sum(end - start for start, end in self._pauses)
        return time.time() - self._started_at - paused

    @property
    def share(self) -> float:
        """The share of the limit that has been used, which is 0 if there is no limit."""
        return self.elapsed / self.limit

    def is_past(self, share: float) -> bool:
        return self.share > share

    def as_far_as_time_allows(
        self, losses_at: Callable, points: np.ndarray, block_size: int, share: float
    ) -> np.ndarray:
        """Return the losses at the points, or inf where that share of the limit did not suffice."""
        if self.limit == math.inf:
            return losses_at(points)
        deadline = self.elapsed + share * self.limit
        losses = np.full(len(points), np.inf)
        # A shuffle spreads the points that there is time for over the whole of a grid.
        order = np.append(0, 1 + np.random.default_rng(0).permutation(len(points) - 1))
        for block in np.split(order, range(block_size, len(points), block_size)):
            losses[block] = losses_at(points[block])
            if self.elapsed > deadline:
                break
        return losses

    def announce(self, stage: str) -> None:
        self.bar.set_description(stage, refresh=False)

    def record(self, event: str, start_time: float, end_time: float, **_: Any) -> None:
        """Take note of an event that has just ended. It may span others, as nested traces do."""
        if not event.startswith(_COMPILING):
            return
        earlier = [pause for pause in self._pauses if pause[1] < start_time]
        overlapped = self._pauses[len(earlier) :]
        start = min([start_time, *(pause[0] for pause in overlapped)])
        self._pauses = [*earlier, (max(start, self._started_at), end_time)]


@contextlib.contextmanager
def running_stopwatch(seconds: float | None, progress: bool | None) -> Iterator[Stopwatch]:
    with progress_bar(None, "step", progress) as bar:
        stopwatch = Stopwatch(seconds, bar)
        jax.monitoring.register_event_time_span_listener(stopwatch.record)
        try:
            yield stopwatch
        finally:
            jax.monitoring.unregister_event_time_span_listener(stopwatch.record)
