"""`train`: the paper's scheme on small batches, under a closed loop that needs no tuning."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from vmdin_jax._methods.semi_implicit import SemiImplicit
from vmdin_jax._model.dynamics import VMDIN
from vmdin_jax._model.losses import LeastSquares, Sampled
from vmdin_jax._model.schedules import Feedback, Snapshot
from vmdin_jax._model.status import warn_unless_ok
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Parameter, Scalar, Tree
from vmdin_jax._runtime.compiling import allowing_transfers, is_tracing
from vmdin_jax._runtime.progress import progress_bar, watching
from vmdin_jax._runtime.workers import one_blas_thread
from vmdin_jax._verbs.request import complete, request, traced
from vmdin_jax._verbs.single_run import compiled_trajectory, plan_for
from vmdin_jax._verbs.trajectory import Trajectory

# The error changes little within a factor of 2 of these. The manual says how they were chosen.
_MOMENTUM = 0.97  # μ = ε/(ε + γα)
_RATE = 0.2  # η = γ/β
_DAMPING = 0.5  # λ/‖r‖², where λ = (ε + γα)/γβ. However large r is, it then moves p by under 1
_COOLDOWN = 0.7  # the share of the run over which the steps shrink to nothing
_PATIENCE = 50  # bad batches in a row; each halves the velocity, so by then none is left


def loss_proportional(state: Snapshot, c: Parameter) -> Scalar:
    """c·‖r‖², which makes a step independent of the scale of the residual."""
    # An exact fit has no gradient, and any damping will do.
    return 2 * c * jnp.where(state.value == 0, 1, state.value)


def recipe(num_steps: int) -> tuple[VMDIN, SemiImplicit]:
    shift = _DAMPING / _RATE  # (ε + γα)/‖r‖² at γ = 1
    dynamics = VMDIN(
        eps=Feedback(loss_proportional, c=_MOMENTUM * shift),
        alpha=Feedback(loss_proportional, c=(1 - _MOMENTUM) * shift),
        beta=1 / _RATE,
    )
    cooldown = ((1 - _COOLDOWN) * num_steps, num_steps) if num_steps else None
    return dynamics, SemiImplicit(1.0, num_steps, cooldown=cooldown, patience=_PATIENCE)


@allowing_transfers
def train(
    f: Sampled,
    x0: Tree,
    num_steps: int,
    args: tuple = (),
    *,
    every: int = 1,
    observe: Callable | None = None,
    progress: bool | None = None,
) -> Trajectory:
    """Fit a network, or any other model, to a sampled sum of squares. There is no rate to choose.

    It is `solve` with `SemiImplicit`, the curvature JᵀJ of each batch, and a mass and a damping in
    proportion to that batch's loss. With p = −βv, λ = ‖r‖²/2, μ = 0.97 and η = 0.2, a step is

        p⁺ = μp + Jᵀ (λI + JJᵀ)⁻¹ (r − μJp),      x⁺ = x − η p⁺,

    and η falls to 0 towards the end. This is the SPRING method of Goldshlager, Abrahamsen and Lin,
    with another damping. A batch that is not finite is skipped.

    The result's `dynamics` and `method` repeat the run in `solve`, and are a start for `sweep` and
    `tune`. Its `values` are those of the batches, and its `value` that of the evaluation batch.

    Args:
        f: `Sampled(LeastSquares(residual), data, batch_size)`. About 128 residuals a batch suit it.
        x0, args, every, observe: as in `solve`. x0 may be an equinox or a flax model.
        num_steps: how many batches.
        progress: whether to show a bar. None shows one on a terminal, after a second.

    >>> t = np.linspace(0, 1, 500)
    >>> residual = lambda w, example: jnp.polyval(w, example[0]) - example[1]
    >>> f = vm.Sampled(vm.LeastSquares(residual), (t, 3 * t**2 - 1), batch_size=16)
    >>> (vm.train(f, np.zeros(3), 300).x.round(6) + 0).tolist()
    [3.0, 0.0, -1.0]
    """
    if not (isinstance(f, Sampled) and isinstance(f.term, LeastSquares)):
        raise TypeError(
            "f must be vm.Sampled(vm.LeastSquares(residual), data, batch_size). Without batches, "
            "use vm.minimize; for another loss, vm.solve."
        )
    dynamics, method = recipe(checks.count("num_steps", num_steps))
    given = request(f, x0, dynamics, method, args, None, "summary", every, observe)
    r = traced(given, given)
    plan = plan_for(r)
    if is_tracing():
        path = compiled_trajectory(r, plan)
    else:
        with (
            progress_bar(num_steps, "step", progress) as bar,
            watching(bar) as watch,
            one_blas_thread(),
        ):
            path = jax.block_until_ready(compiled_trajectory(r._replace(watch=watch), plan))
    path = complete(path, given)
    warn_unless_ok(path)
    return path
