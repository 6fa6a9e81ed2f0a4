"""What a call of `tune` is to tune, by which loss, and on which instances."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from vmdin_jax._jax.compiling import split
from vmdin_jax._jax.tracing import replace
from vmdin_jax._methods.fixed_step import FixedStep
from vmdin_jax._methods.task import Method
from vmdin_jax._objectives.losses import is_sampled
from vmdin_jax._sweep.grid import Grid
from vmdin_jax._sweep.request import Request, traced
from vmdin_jax._tune.coordinates import Space
from vmdin_jax._tune.endings import Ending, Endings
from vmdin_jax._tune.losses import LOSSES, GapLoss
from vmdin_jax._tune.meta_objective import MetaObjective, trace_loss
from vmdin_jax._tune.minibatches import evenly_spaced

# Minibatches are drawn from at most this many instances, since each is solved for its F*, and
# scored now and then.
_MOST_INSTANCES = 512
_TIMES_OF_A_FLOW = 51


class TuningTask(NamedTuple):
    grid: Grid
    training: np.ndarray
    held_out: np.ndarray
    parameters: Any  # as in `tune`; with none at all, a meta-objective runs a request as it is
    bounds: Mapping[str, tuple[float, float]] | None
    loss: Any  # a name, or the user's function
    minibatches: bool = False
    lowest: Ending | None = None  # F* of each instance and the way there, once those are known
    data: list | None = None  # the arrays of batched `args`, on the device

    def with_data_of(self, given: Request) -> "TuningTask":
        """Return the task with the instances on the device, from where calls need not copy them."""
        data, _ = split(given.args)
        return self._replace(data=jax.device_put(data)) if "args" in self.grid.batch else self

    def on_minibatches(self) -> "TuningTask":
        """Return the same task, for Adam on minibatches in place of BFGS from many starts."""
        training = evenly_spaced(self.training, _MOST_INSTANCES)
        return self._replace(training=training, minibatches=True)

    def program(self, given: Request) -> Request:
        """Return the request traced, with all its instances."""
        program = traced(given, self.grid.first(given))
        return program if self.data is None else program._replace(args=self.data)

    def meta_objective(self, given: Request) -> MetaObjective:
        """Return the loss as a function of the tuned parameters of that request."""
        is_fixed = self.parameters == ()
        space = Space(()) if is_fixed else Space.of(given, self.parameters, self.bounds)
        program = self.program(given)
        loss = self.loss
        if callable(loss):
            loss = trace_loss(loss, self.grid.first(given), self.grid.first(program), space)
        elif loss == "gap":
            loss = self._gap_loss(given.method)
            save = "values" if given.method.gtol is None else "summary"
            program = program._replace(save=save, every=1)
        elif loss == "tail" and is_sampled(given.f):
            loss = "grad_norm"  # only the last gradient is that of f, and not of a batch
        elif loss == "tail":
            program = program._replace(method=_with_even_times(program.method))

        endings = None
        measures_speed = isinstance(loss, str) and LOSSES[loss].measures_speed
        if measures_speed and "prox.weight" not in space.names:  # that would change F itself
            endings = Endings(self.grid.instances, self.loss == "tail", self.lowest)
        return MetaObjective(
            request=program,
            grid=self.grid,
            instances=self.training,
            space=space,
            loss=loss,
            many_starts=not self.minibatches,
            endings=endings,
        )

    def _gap_loss(self, method: Method) -> GapLoss:
        assert self.lowest is not None
        at_last_step = np.arange(method.intervals + 1) == method.intervals
        loss = GapLoss(minima=self.lowest.value, weights=at_last_step)
        # BFGS accepts a step by the loss, so it needs that gradient. Adam can follow a surrogate.
        return loss.with_horizon(1) if self.minibatches else loss


def _with_even_times(method: Any) -> Method:
    """Return a `Flow` whose saved times show the last tenth of its run, or a method as it is."""
    # A solver of the user's may step from each saved time to the next.
    if isinstance(method, FixedStep) or getattr(method, "solver", True) is not None:
        return method
    return replace(method, ts=np.linspace(method.ts[0], method.ts[-1], _TIMES_OF_A_FLOW))
