"""`tune`: schedules chosen by gradient."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax._methods.fixed_step import FixedStep
from vmdin_jax._methods.hessian_free import HessianFree
from vmdin_jax._methods.task import Method
from vmdin_jax._model.dynamics import VMDIN
from vmdin_jax._model.status import Status, warn_unless_ok
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Tree
from vmdin_jax._runtime.compiling import allowing_transfers, is_tracing
from vmdin_jax._verbs.lane_parameters import require_one_lane
from vmdin_jax._verbs.request import Request, request, traced
from vmdin_jax._verbs.sweep.chunks import Grid, with_grid
from vmdin_jax._verbs.tune import design
from vmdin_jax._verbs.tune.coordinates import Space
from vmdin_jax._verbs.tune.family import Problems
from vmdin_jax._verbs.tune.landscape import Landscape, trace_loss
from vmdin_jax._verbs.tune.losses import LOSSES, Gap
from vmdin_jax._verbs.tune.minibatches import MINIBATCH, spread
from vmdin_jax._verbs.tune.search import Effort, Record, search
from vmdin_jax._verbs.tuned import NO_GAIN, Tuned

_FEW_STEPS = 16  # values in `Steps`, up to which BFGS from many starts does well
_MOST_INSTANCES = 512  # to draw minibatches from; each is solved, and scored now and then

# Defaults that can be told from the same values given by hand, since a design has others.
_USUAL_LOSS, _USUAL_STEPS = type("Usual", (str,), {})("grad_norm"), type("Usual", (int,), {})(40)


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
    loss: str | Callable = _USUAL_LOSS,
    optimizer: Any = None,
    steps: int | None = _USUAL_STEPS,
    seconds: float | None = None,
    starts: int = 16,
    batch: str | Sequence[str] = (),
    holdout: float = 0.25,
    seed: int = 0,
    progress: bool | None = None,
) -> Tuned:
    """Minimise a loss of the trajectory over the parameters of the dynamics and the method.

    It samples settings widely, descends by gradients taken through the solver, and returns the best
    that it saw, also after Ctrl-C. That is never worse than the given setting, moved into `bounds`
    if it lies outside. Schedules stay positive, and non-increasing unless they are `Steps`, a
    rising `Spline` or your own.

    Given a `HessianFree` and no dynamics, it designs them for the instances in `batch`: ε, α and β
    for each step, a `Metric` from their mean Hessian, and a `Fallback` that keeps the result safe.

    Args:
        f, x0, dynamics, method, args, v0: as in `solve`.
        parameters: names such as "eps.initial", "alpha.exponent", "eps.rate", "eps.values" (the
            knots of a spline), "beta", and those of the method, such as "step_size". "eps" or
            "alpha" means all parameters of that schedule. Those of `Steps`, a `Family`, a
            `Feedback`, a `Rule` or one of the `methods` are tuned by default, and one that starts
            positive stays so, unless its lower bound is negative. Otherwise the default is ε₀ and
            α₀. A design has "eps", "alpha", "beta" and "metric", and does without those left out.
        bounds: maps some of those names to (low, high). Without bounds, sampling covers three
            decades either side of ε₀ and α₀, and the descent is free to go further.
        loss: "grad_norm", the log of ‖∇f‖ at the end, which is the default; "gap", that of
            (F − F*)/(F(x₀) − F*) with F = f + g, which is the default of a design; "area", the mean
            of log ‖∇f‖ over time; "steps", the log of the steps to the method's `gtol`,
            interpolated so that it is continuous; "newton" or "levenberg_marquardt", the log of the
            root-mean-square distance to that trajectory, with the same α and β; or a JAX function
            from a `Trajectory` to a scalar.
        optimizer: an optax optimiser, which sees the logs of positive parameters. The default is
            BFGS in a trust region, or Adam on minibatches of 32 instances. Those serve for a
            design, for over 16 values in `Steps`, and for over 32 instances if the loss is the gap
            or there are no dynamics. They are drawn from at most 512.
        steps: the most gradient steps from each start. Without `seconds`, the default is 40, and
            600 on minibatches.
        seconds: the most time for those steps, without compiling. Finding the minima and scoring
            the result come on top.
        starts: how many descents run side by side; on minibatches, only the best. With 1 nothing is
            sampled.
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
    steps = None if steps is _USUAL_STEPS else steps
    effort = Effort.of(optimizer, steps, seconds, starts, seed, progress)
    designing = dynamics is None and isinstance(method, HessianFree)
    loss = ("gap" if designing else "grad_norm") if loss is _USUAL_LOSS else loss
    _check_loss(loss, dynamics, method)
    save = "all" if callable(loss) else LOSSES[loss][1]
    given = request(f, x0, VMDIN(0, 1) if designing else dynamics, method, args, v0, save, 1, None)
    require_one_lane(given)
    given, grid = with_grid(given, batch)
    training, held_out = _split(grid.instances, holdout)

    if designing:
        parameters = design.checked_parts(given.method, parameters, bounds)
        minibatches = True
    else:
        space = Space.of(given, parameters, bounds)
        many = len(training) > MINIBATCH and (loss == "gap" or dynamics is None)
        minibatches = many or sum(space.steps(given)) > _FEW_STEPS
        if loss == "gap" and "prox.weight" in space.names:
            raise ValueError("The weight of the prox changes the problem, and with it the gap.")
    training = spread(training, _MOST_INSTANCES) if minibatches else training
    problems = None
    if designing or loss == "gap":
        problems = Problems(given, grid, training, held_out)
        given = problems.r
    if problems and loss == "gap":
        gap = Gap(
            problems.minima,
            np.arange(given.method.intervals + 1) == given.method.intervals,
            designing,
        )
        loss = gap.up_to(1) if minibatches else gap  # type: ignore[assignment]
    landscape_of = functools.partial(
        _landscape, grid, training, parameters, bounds, loss, not minibatches
    )
    if problems and designing:
        given = design.first_design(problems, parameters, landscape_of, effort.rng)  # type: ignore[arg-type]
        effort = effort._replace(starts=1)

    landscape = landscape_of(given)
    record = search(landscape, given, effort)
    chosen = (
        given
        if record.best is record.given and not bounds
        else landscape.space.moved(given, record.best)
    )
    tuned = _result(record, landscape, given, held_out)
    if problems and designing:
        chosen = design.finished(chosen, problems, parameters)  # type: ignore[arg-type]
    tuned = dataclasses.replace(tuned, dynamics=chosen.dynamics, method=chosen.method)
    if problems and isinstance(chosen.method, FixedStep) and chosen.method.num_steps:
        tuned = dataclasses.replace(tuned, **problems.report(chosen))
    warn_unless_ok(tuned)
    if designing and tuned.ok and tuned.verdict == NO_GAIN:
        checks.warn(tuned.verdict, UserWarning)
    return tuned


def _check_loss(loss: Any, dynamics: Any, method: Any) -> None:
    if not callable(loss) and loss not in LOSSES:
        raise ValueError(f"loss must be a function or one of {list(LOSSES)}, not {loss!r}.")
    if dynamics is None and loss in ("newton", "levenberg_marquardt"):
        raise ValueError(f'loss="{loss}" needs dynamics, whose α and β it takes.')
    if loss == "steps" and not (isinstance(method, FixedStep) and method.gtol is not None):
        raise ValueError('loss="steps" needs a fixed-step method with gtol=.')


def _split(count: int, holdout: float) -> tuple[np.ndarray, np.ndarray]:
    """The instances to tune on, and those held out."""
    if not 0 <= checks.scalar("holdout", holdout) < 1:
        raise ValueError(f"holdout must be at least 0 and below 1, but got {holdout}.")
    first_held = max(1, count - math.ceil(holdout * count))
    return np.arange(first_held), np.arange(first_held, count)


def _landscape(
    grid: Grid,
    instances: np.ndarray,
    parameters: Any,
    bounds: Any,
    loss: Any,
    many_starts: bool,
    given: Request,
) -> Landscape:
    space, first = Space.of(given, parameters, bounds), grid.first(given)
    r = traced(given, first)
    if callable(loss):
        loss = trace_loss(loss, first, grid.first(r), space)
    # Each call then takes the data of the instances from there, without a copy.
    r = r._replace(**jax.device_put({name: getattr(r, name) for name in grid.batch}))
    return Landscape(r, grid, instances, space, loss, many_starts)


def _result(record: Record, landscape: Landscape, given: Request, held_out: np.ndarray) -> Tuned:
    held = [None, None]
    if len(held_out):
        held = landscape.on(held_out).values(np.array([record.best, record.given])).tolist()
    status = Status.OK if np.isfinite(record.history[-1]) else Status.NON_FINITE
    return Tuned(
        _code=jnp.int32(Status.INTERRUPTED if record.interrupted else status),
        dynamics=None,
        loss=float(record.history[-1]),
        initial_loss=float(record.history[0]),
        history=record.history,
        losses=record.losses,
        trails=landscape.space.values(given, record.points),
        holdout_loss=held[0],
        initial_holdout_loss=held[1],
    )
