"""`tune`: the parameters of a method, chosen by gradients taken through its runs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from vmdin_jax._compare.instances import digests_of_instances, split_instances
from vmdin_jax._equation.dynamics import VMDIN
from vmdin_jax._equation.status import Status, warn_unless_ok
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.compiling import allowing_transfers, is_tracing
from vmdin_jax._jax.tracing import replace
from vmdin_jax._methods.fixed_step import FixedStep
from vmdin_jax._methods.hessian_free import HessianFree
from vmdin_jax._methods.task import Method
from vmdin_jax._sweep.grid import with_grid
from vmdin_jax._sweep.lane_parameters import require_one_lane
from vmdin_jax._sweep.request import Request, request
from vmdin_jax._tune.coordinates import Space
from vmdin_jax._tune.design import learn
from vmdin_jax._tune.effort import STARTS, STEPS, Effort
from vmdin_jax._tune.family import SolvedFamily
from vmdin_jax._tune.judging import TunedFista, curves_of, with_scores
from vmdin_jax._tune.losses import LOSSES
from vmdin_jax._tune.minibatches import MINIBATCH
from vmdin_jax._tune.result import NO_GAIN, NO_VERDICT, PEER, Tuned
from vmdin_jax._tune.search import search
from vmdin_jax._tune.stopwatch import running_stopwatch
from vmdin_jax._tune.task import TuningTask

# Up to this many values in `Steps`, BFGS from many starts does well. Adam takes on any more.
_MOST_STEP_VALUES_FOR_BFGS = 16


class _UsualLoss(str):
    """The default `loss`. A design takes "gap" in its place, but keeps a "tail" passed in."""


class _UsualCount(int):
    """The default `steps` or `starts`. It adapts to the task, and a number passed in does not."""


_USUAL_LOSS = _UsualLoss("tail")
_USUAL_STEPS = _UsualCount(STEPS)
_USUAL_STARTS = _UsualCount(STARTS)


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
    starts: int = _USUAL_STARTS,
    batch: str | Sequence[str] = (),
    holdout: float = 0.25,
    seed: int = 0,
    progress: bool | None = None,
) -> Tuned:
    """Improve the parameters of a run by gradient, or learn a method for similar problems.

    Given dynamics, or a method that needs none, `tune` minimises a loss of the trajectory. It
    samples settings widely, descends from the best ones by gradients taken through the runs, and
    returns the best setting that it saw, also after Ctrl-C. The result is never worse than the
    given setting, which is first moved into `bounds`. With the default loss, the result also ends
    at no higher a value of F = f + g, where g is the term of the prox. Schedules stay positive.
    They also stay non-increasing, unless they are `Steps`, a rising `Spline` or your own.

    Given a `HessianFree` and no dynamics, `tune` learns a method for the instances in `batch`. The
    method has a `Metric` made from their mean Hessian, secant pairs that correct the metric along a
    run, and its own ε, α and β for each of its first steps. If all instances share one quadratic f
    and there is a prox, the method has no pairs, but values for every step and a `Fallback`.

    Args:
        f, x0, dynamics, method, args, v0: as in `solve`.
        parameters: the names of what to tune, such as "eps.initial", "alpha.exponent", "eps.rate",
            "eps.values" (the knots of a spline), "beta" or "step_size". "eps" or "alpha" means all
            parameters of that schedule. The default is ε₀ and α₀, and all parameters of `Steps`, a
            `Family`, a `Feedback`, a `Rule` or one of the `methods`. Such a parameter that starts
            positive stays so, unless its lower bound is negative. A learned method has "eps",
            "alpha", "beta" and "metric", and does without any that are left out.
        bounds: maps some of those names to (low, high). Without bounds, the samples cover three
            decades on either side of ε₀ and α₀, and the descent is free to go further.
        loss: a JAX function from a `Trajectory` to a scalar, or the name of a built-in loss. Each
            built-in loss is a logarithm. "tail", the default, takes the largest ‖∇f‖ in the last
            tenth of the run. "grad_norm" takes the last ‖∇f‖, and "area" averages log ‖∇f‖ over
            time. "steps" counts the steps to the method's `gtol`, interpolated to be continuous.
            These four penalise a run that comes to rest above the lowest F that any run reached.
            "gap", the default for learning a method, takes the last (F − F*)/(F(x₀) − F*), where
            F* is the minimum. "newton" and "levenberg_marquardt" take the root-mean-square
            distance to the trajectory of that method, with the same α and β.
        optimizer: an optax optimiser, which sees the logarithms of positive parameters. The default
            is BFGS in a trust region, on all instances. Adam, on minibatches drawn from at most 512
            instances, takes its place in three cases: to learn a method, for more than 16 values
            in `Steps`, and for more than 32 instances if the loss is the gap or the method has no
            dynamics.
        steps: the most steps of the optimiser from each start. Without `seconds`, the default is 40
            for BFGS and 600 for Adam, or 100 to learn a method with secant pairs. Where runs are
            costly BFGS takes as few as 10, and ends once no start is on course to beat the best.
        seconds: the most time for the whole call, apart from compiling. If it does not suffice to
            find F* of all instances, fewer of them are used.
        starts: how many descents of BFGS run side by side. 40 settings are sampled for each, or
            none if there is one start. Where runs are costly, the default falls from 16 to as few
            as 2. Adam descends from the best sampled setting alone.
        batch: as in `sweep`. The loss is then the mean over the instances.
        holdout: the share of those instances, from the end, that is only used to score the result.
        seed: the seed of all random sampling.
        progress: as in `sweep`.

    >>> p, method = vm.problems.gaussian(3), vm.SemiImplicit(0.1, 100)
    >>> tuned = vm.tune(p.f, p.x0, vm.VMDIN(vm.Power(10, 1), 10.0), method, args=p.args)
    >>> tuned.loss < tuned.initial_loss - 1
    True
    """
    if is_tracing():
        raise TypeError("tune runs its own loop and compiles itself. Call it outside jit and grad.")
    effort = Effort.checked(
        optimizer=optimizer,
        steps=None if steps is _USUAL_STEPS else steps,
        seconds=seconds,
        starts=None if starts is _USUAL_STARTS else starts,
        seed=seed,
    )
    is_design = dynamics is None and isinstance(method, HessianFree)
    if loss is _USUAL_LOSS:
        loss = "gap" if is_design else "tail"
    _check_loss(loss, dynamics, method)

    if is_design:
        dynamics = VMDIN(0, 1)  # a placeholder, since a request for a `HessianFree` needs some
    save = "all" if callable(loss) else LOSSES[loss].save
    with running_stopwatch(effort.seconds, progress) as watch:
        effort = effort._replace(watch=watch)
        given = request(
            f, x0, dynamics, method, args, v0, save=save, every=1, observe=None, batch=batch
        )
        require_one_lane(given)
        given, grid = with_grid(given, batch)
        training, held_out = split_instances(grid.instances, holdout)
        digests = digests_of_instances(given, grid, training)
        task = TuningTask(grid, training, held_out, parameters, bounds, loss).with_data_of(given)
        tuned = learn(given, task, effort) if is_design else _improve(given, task, effort)

    tuned = replace(tuned, trained_on=digests)
    warn_unless_ok(tuned)
    if is_design and tuned.ok and tuned.verdict.startswith((NO_GAIN, NO_VERDICT)):
        checks.warn(tuned.verdict, UserWarning)
    return tuned


def _check_loss(loss: Any, dynamics: Any, method: Any) -> None:
    if not callable(loss) and loss not in LOSSES:
        raise ValueError(f"loss must be a function or one of {list(LOSSES)}, not {loss!r}.")
    if dynamics is None and loss in ("newton", "levenberg_marquardt"):
        raise ValueError(f'loss="{loss}" needs dynamics, whose α and β it takes.')
    if loss == "steps" and not (isinstance(method, FixedStep) and method.gtol is not None):
        raise ValueError('loss="steps" needs a fixed-step method with gtol=.')


def _improve(given: Request, task: TuningTask, effort: Effort) -> Tuned:
    """Tune the parameters of the dynamics and the method that the user gave."""
    space = Space.of(given, task.parameters, task.bounds)
    by_gap = task.loss == "gap"
    many_instances = len(task.training) > MINIBATCH and (by_gap or given.dynamics is None)
    many_parameters = space.num_step_values(given) > _MOST_STEP_VALUES_FOR_BFGS
    if many_instances or many_parameters:
        task = task.on_minibatches()
    if not by_gap:
        return _descend_from(given, task, effort)

    if "prox.weight" in space.names:
        raise ValueError("The weight of the prox changes the problem, and with it the gap.")
    family = SolvedFamily(given, task, effort)
    # FISTA is given as many steps as the tuned method, so that must have some.
    peers = {}
    if isinstance(given.method, FixedStep) and given.method.num_steps:
        effort.watch.announce("tuning FISTA")
        peers[PEER] = TunedFista(family).gaps(family.scored)
    tuned = _descend_from(family.request, family.task, effort)
    best = family.request._replace(dynamics=tuned.dynamics, method=tuned.method)
    curves = curves_of(family, best, family.scored)
    family.warn_of_doubts(curves)
    return with_scores(tuned, family, curves, peers) if peers else tuned


def _descend_from(given: Request, task: TuningTask, effort: Effort) -> Tuned:
    """Search from the setting of that request, and score the best on the instances held out."""
    objective = task.meta_objective(given)
    found = search(objective, given, effort, len(task.held_out))
    best_point = found.given if found.better is None else found.better

    holdout_loss = None
    initial_holdout_loss = None
    if len(task.held_out):
        losses = objective.on(task.held_out).values(np.array([best_point, found.given]))
        holdout_loss, initial_holdout_loss = losses.tolist()

    if found.better is None and not task.bounds:
        best = given  # the user's own objects, which a trip through logarithms would round
    else:
        best = objective.space.request_at(given, best_point)

    if found.interrupted:
        status = Status.INTERRUPTED
    elif np.isfinite(found.history[-1]):
        status = Status.OK
    else:
        status = Status.NON_FINITE
    return Tuned(
        _code=jnp.int32(status),
        dynamics=best.dynamics,
        method=best.method,
        loss=float(found.history[-1]),
        initial_loss=float(found.history[0]),
        history=found.history,
        losses=found.losses,
        trails=objective.space.parameters_at(given, found.points),
        holdout_loss=holdout_loss,
        initial_holdout_loss=initial_holdout_loss,
    )
