"""`tune`: schedules chosen by gradient."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from vmdin_jax._methods.fixed_step import FixedStep
from vmdin_jax._methods.task import Method
from vmdin_jax._model.dynamics import VMDIN
from vmdin_jax._model.status import Outcome, Status, warn_unless_ok
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Tree
from vmdin_jax._runtime.compiling import allowing_transfers, is_tracing
from vmdin_jax._runtime.encoding import added
from vmdin_jax._runtime.memory import require
from vmdin_jax._runtime.progress import progress_bar
from vmdin_jax._verbs.lane_parameters import require_one_lane
from vmdin_jax._verbs.request import request, traced
from vmdin_jax._verbs.sweep.chunks import with_grid
from vmdin_jax._verbs.tune.coordinates import Space
from vmdin_jax._verbs.tune.descent import quasi_newton, sampled_starts, with_optax
from vmdin_jax._verbs.tune.landscape import Landscape, trace_loss
from vmdin_jax._verbs.tune.losses import LOSSES

_MOST_STARTS = 50_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuned(Outcome):
    """The result of `tune`. It is `ok` if any schedule that it tried ran to the end.

    Attributes:
        dynamics, method, loss: the best seen, and its loss. Either may have tuned parameters.
        initial_loss: the loss of the dynamics that was given.
        history: the best loss so far; first the given one, then after each step.
        losses: the loss of each start at each step.
        trails: maps each tuned parameter to its value for each start at each step.
        holdout_loss, initial_holdout_loss: both losses on the instances held out, or None.

    >>> tuned = vm.tune(jnp.cosh, 1.0, vm.VMDIN(9.0, 9.0), vm.SemiImplicit(0.1, 20), steps=3)
    >>> tuned.history.shape, tuned.trails["eps.initial"].shape
    ((5,), (4, 16))
    """

    dynamics: VMDIN | None
    loss: float
    initial_loss: float
    history: Float[np.ndarray, " steps+2"]
    losses: Float[np.ndarray, "steps+1 starts"]
    trails: dict[str, np.ndarray]
    holdout_loss: float | None
    initial_holdout_loss: float | None
    method: Any = added()  # noqa: RUF009  it makes a field

    def __repr__(self) -> str:
        text = f"loss {self.initial_loss:.4g} → {self.loss:.4g}"
        if self.holdout_loss is not None:
            text += f", held out {self.initial_holdout_loss:.4g} → {self.holdout_loss:.4g}"
        return f"Tuned({self.status.name}, {text}, {self.dynamics or self.method})"


@allowing_transfers
def tune(
    f: Callable | None,
    x0: Tree,
    dynamics: VMDIN | None = None,
    method: Method | None = None,
    *,
    args: tuple = (),
    v0: Tree = None,
    parameters: str | Sequence[str] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    loss: str | Callable = "grad_norm",
    optimizer: Any = None,
    steps: int = 40,
    starts: int = 16,
    batch: str | Sequence[str] = (),
    holdout: float = 0.25,
    seed: int = 0,
    progress: bool | None = None,
) -> Tuned:
    """Minimise a loss of the trajectory, by default log ‖∇f(x(T))‖, over ε₀ and α₀.

    It samples schedules widely, descends from the best and from the given one by gradients
    taken through the solver, and returns the best that it saw. That is never worse than the given
    dynamics, moved into `bounds` if it lies outside. Schedules stay positive, and non-increasing
    unless they are `Steps`, a rising `Spline` or your own.

    Args:
        f, x0, dynamics, method, args, v0: as in `solve`.
        parameters: names such as "eps.initial", "alpha.exponent", "eps.rate", "eps.values" (the
            knots of a spline), "beta", and those of the method, such as "step_size". "eps" or
            "alpha" means all parameters of that schedule. Those of `Steps`, a `Family`, a
            `Feedback`, a `Rule` or one of the `methods` are tuned by default, and one that starts
            positive stays so, unless its lower bound is negative.
        bounds: maps some of those names to (low, high). Without bounds, sampling covers three
            decades either side of ε₀ and α₀, and the descent is free to go further.
        loss: "grad_norm"; "area", the mean of log ‖∇f‖ over time; "steps", the log of the steps
            to the method's `gtol`, interpolated so that it is continuous; "newton" or
            "levenberg_marquardt", the log of the root-mean-square distance to that trajectory,
            with the same α and β; or a JAX function from a `Trajectory` to a scalar.
        optimizer: an optax optimiser, which sees the logs of positive parameters. The default is
            BFGS in a trust region.
        steps: the most gradient steps from each start.
        starts: how many descents run side by side. With 1 nothing is sampled.
        batch: as in `sweep`. The loss is then the mean over the instances.
        holdout: the share of those instances, from the end, that is only used to score the result.
        seed: of the sampling.
        progress: as in `sweep`.

    >>> p, method = vm.problems.gaussian(3), vm.SemiImplicit(0.1, 100)
    >>> tuned = vm.tune(p.f, p.x0, vm.VMDIN(vm.Power(0.1, 1), 1.0), method, args=p.args)
    >>> tuned.loss < tuned.initial_loss - 1
    True
    """
    if is_tracing():
        raise TypeError("tune runs its own loop and compiles itself. Call it outside jit and grad.")
    if not callable(loss) and loss not in LOSSES:
        raise ValueError(f"loss must be a function or one of {list(LOSSES)}, not {loss!r}.")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be one such as optax.adam(0.1), not {optimizer!r}.")
    if not 0 <= checks.scalar("holdout", holdout) < 1:
        raise ValueError(f"holdout must be at least 0 and below 1, but got {holdout}.")
    steps, starts = checks.count("steps", steps), checks.count("starts", starts, 1)
    if starts > _MOST_STARTS:
        raise ValueError(
            f"starts must be at most {_MOST_STARTS:,}, since 40 runs are sampled for each. "
            "To scan a wide range, use vm.sweep."
        )
    save = "all" if callable(loss) else LOSSES[loss][1]
    given_request = request(f, x0, dynamics, method, args, v0, save, 1, None)
    method = given_request.method
    require_one_lane(given_request)
    if dynamics is None and loss in ("newton", "levenberg_marquardt"):
        raise ValueError(f'loss="{loss}" needs dynamics, whose α and β it takes.')
    if loss == "steps" and not (isinstance(method, FixedStep) and method.gtol is not None):
        raise ValueError('loss="steps" needs a fixed-step method with gtol=.')
    given_request, grid = with_grid(given_request, batch)
    space = Space.of(given_request, parameters, bounds)
    first_instance = grid.instance(given_request, 0)
    r = traced(given_request, first_instance)
    instances = [grid.instance(r, i) for i in range(grid.instances)]
    split = max(1, len(instances) - math.ceil(holdout * len(instances)))
    if callable(loss):
        loss = trace_loss(loss, first_instance, instances[0], space)
    landscape = Landscape(instances[:split], space, loss)

    axes = space.axes(given_request)
    given, lower, upper, first, _ = axes
    # The sampled points with their neighbours, each start's matrix, and the trails.
    size = 8 * starts * len(given) * (400 + 4 * len(given) + 3 * steps)
    require(size, f"A search from {starts:,} starts", "Lower starts or steps.")
    with progress_bar(steps + 1, "step", progress) as bar:
        initial_loss = landscape.values(given[None])[0]
        us = np.clip(np.where(np.isfinite(given), given, first), lower, upper)[None]
        if starts > 1:
            sampled = sampled_starts(landscape, axes, starts, np.random.default_rng(seed))
            us = np.vstack([us, sampled[:-1]])
        if optimizer is None:
            descent = quasi_newton(landscape, us, lower, upper)
        else:
            descent = with_optax(optimizer, landscape, us, lower, upper)
        iterates = []
        for iterate in itertools.islice(descent, steps + 1):
            iterates.append(iterate)
            bar.set_postfix(loss=min(losses.min() for _, losses in iterates), refresh=False)
            bar.update()

    points, losses = map(np.array, zip(*iterates, strict=True))
    history = np.minimum.accumulate([initial_loss, *losses.min(axis=1)])
    best = points.reshape(-1, len(given))[losses.argmin()] if history[-1] < initial_loss else given
    held = [None, None]
    if instances[split:]:
        held = Landscape(instances[split:], space, loss).values(np.array([best, given])).tolist()
    chosen = given_request if best is given and not bounds else space.moved(given_request, best)
    tuned = Tuned(
        _code=jnp.int32(Status.OK if np.isfinite(history[-1]) else Status.NON_FINITE),
        dynamics=chosen.dynamics,
        method=chosen.method,
        loss=float(history[-1]),
        initial_loss=float(initial_loss),
        history=history,
        losses=losses,
        trails=space.values(given_request, points),
        holdout_loss=held[0],
        initial_holdout_loss=held[1],
    )
    warn_unless_ok(tuned)
    return tuned
