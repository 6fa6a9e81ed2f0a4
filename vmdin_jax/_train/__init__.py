"""`train`: the paper's scheme on batches, under a closed loop that needs no tuning.

`problem` traces f, and `balancing` weighs it. A `run` is a sequence of rounds: the `policy` plans
each from those before it, and `rounds` takes its steps in one compiled call, with batches from
`sampling` and the settings in `stages`. The `monitor` measures each round, the `record` keeps it,
and the `verdict` judges the end, by the loss and by the `cancellation` in each equation. A
`checkpoint` stores the record, and knows its own run.
"""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from vmdin_jax._equation.status import warn_unless_ok
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.compiling import allowing_transfers, is_tracing
from vmdin_jax._objectives.losses import Sampled, Terms
from vmdin_jax._sweep.request import explained, request, state_of
from vmdin_jax._sweep.trajectory import Trajectory
from vmdin_jax._train.checkpoint import checkpoint_file, stored_result
from vmdin_jax._train.policy import Limits
from vmdin_jax._train.problem import TrainingProblem, prepare, require_squares
from vmdin_jax._train.record import is_in_stages
from vmdin_jax._train.result import result_by_solve
from vmdin_jax._train.run import TrainingRun
from vmdin_jax._train.stages import recipe


@allowing_transfers
def train(
    f: Sampled | Terms,
    x0: Tree,
    num_steps: int | None = None,
    args: tuple = (),
    *,
    seconds: float | None = None,
    target: float | None = None,
    checkpoint: str | os.PathLike | None = None,
    stages: Mapping[str, Any] | None = None,
    every: int = 1,
    observe: Callable | None = None,
    progress: bool | None = None,
) -> Trajectory:
    """Fit a network, or any other model, to a minibatch sum of squares, with no learning rate.

    The method is `SemiImplicit` with the Gauss–Newton matrix JᵀJ, where r is the residual on a
    batch and J is its Jacobian. The mass and the damping are proportional to the batch's loss. With
    the momentum p = −βv and λ = c‖r‖², a step is

        p⁺ = μp + (λI + JᵀJ)⁻¹ Jᵀ (r − μJp),      x⁺ = x − η p⁺,

    `train` chooses c, μ and the step size η, and lowers η to 0 towards the end of the run. It also
    weights the `Terms`, draws more points where the residual is large, and fits early times first.
    When progress stalls, it moves on to a stage with larger batches, of up to two residuals for
    each parameter, and adds geodesic acceleration to the steps.

    The batches stay uniform and keep their size if f is a single `Sampled` without `time`, and
    `num_steps` is the only limit. `solve` can then repeat the run from the result's `dynamics` and
    `method`, which are also a starting point for `sweep` and `tune`. Inside `jit` or `vmap`, the
    batches always keep their size.

    The result is a `Trajectory`. It is `ok` only if the loss on fresh points confirms the fit. Its
    `values` are the losses of the training batches, and its `value` is the loss on the evaluation
    batch that `Sampled` describes. Ctrl-C ends the run and returns the best state so far.

    Args:
        f: `Sampled(LeastSquares(residual), data,
            batch_size)`, or a `Terms` of such objectives and of plain `LeastSquares`. A good batch
            has about 128 residuals, over all terms.
        x0: the start, such as an equinox or a flax model. To continue a run, pass its result.
        num_steps, seconds, target: limits on the steps, the time and the loss. The run ends at the
            first limit that it reaches. `seconds` excludes compilation, and `target` is compared
            with `value`.
        args, every, observe: as in `solve`.
        checkpoint: a folder or an .npz file, to which the run is saved as it goes. If you repeat
            the call, it continues from there, and you may change the limits. A call that differs in
            any other way is refused. `load` can open the file.
        stages: the `stages` of an earlier result, to repeat that run exactly. Give no limits with
            it.
        progress: whether to show a progress bar. By default a bar appears after one second, in a
            terminal.

    >>> t = np.linspace(0, 1, 500)
    >>> residual = lambda w, example: jnp.polyval(w, example[0]) - example[1]
    >>> f = vm.Sampled(vm.LeastSquares(residual), (t, 3 * t**2 - 1), batch_size=16)
    >>> (vm.train(f, np.zeros(3), target=1e-20).x.round(6) + 0).tolist()
    [3.0, 0.0, -1.0]
    """
    require_squares(f)
    limits = _checked_limits(num_steps, seconds, target, stages)
    x0, v0, earlier = state_of(x0, None, None)
    if earlier is not None and earlier.shape:
        raise ValueError("x0 is a sweep. Continue one of its lanes, such as x0.best.")
    has_only_steps = seconds is None and target is None and stages is None
    if is_tracing() and not (has_only_steps and checkpoint is None):
        raise TypeError(
            "seconds, target, checkpoint and stages do not work in a traced call. Call train "
            "outside jit, vmap and grad, or give num_steps alone."
        )
    dynamics, method = recipe(limits.steps or 0, t0=0.0 if earlier is None else earlier.t)
    given = request(f, x0, dynamics, method, args, v0, "summary", every, observe)
    problem = prepare(given, earlier)

    if is_tracing():
        path = result_by_solve(problem)
    else:
        file = None if checkpoint is None else checkpoint_file(checkpoint)
        # A run that began in stages goes on in them.
        began_in_stages = is_in_stages(earlier) or is_in_stages(stored_result(file))
        one_stage = has_only_steps and _solve_can_repeat(problem) and not began_in_stages
        path = TrainingRun(problem, limits, earlier, one_stage).run(stages, file, progress)
    path = explained(path, problem.given, problem.traced)
    warn_unless_ok(path)
    return path


def _solve_can_repeat(problem: TrainingProblem) -> bool:
    """Return whether the problem needs no weights, and no other batches than `solve` draws."""
    f = problem.given.f
    if not isinstance(f, Sampled) or f.time is not None:
        return False
    if f.batch_size != f._count:
        return True
    # `solve` leaves rows with a NaN out of a batch that it draws, but not out of a batch that holds
    # all of the data. So it can repeat such a run only if no row is missing.
    (sampler,) = problem.samplers
    assert sampler is not None
    return not np.any(sampler.missing)


def _checked_limits(num_steps: Any, seconds: Any, target: Any, stages: Any) -> Limits:
    if num_steps is not None:
        num_steps = checks.count("num_steps", num_steps)
    seconds = checks.optional("seconds", seconds, "positive")
    target = checks.optional("target", target, "non-negative")
    has_limit = num_steps is not None or seconds is not None or target is not None
    if stages is not None and has_limit:
        raise ValueError(
            "stages already fixes the length of the run. Leave out num_steps, seconds and target."
        )
    if stages is None and not has_limit:
        raise ValueError("train needs a limit. Give num_steps, seconds or target.")
    return Limits(steps=num_steps, seconds=seconds, target=target)
