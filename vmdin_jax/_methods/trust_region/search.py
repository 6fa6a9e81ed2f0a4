"""A whole search with one solver: its steps, their history, and any fresh starts."""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vmdin_jax._methods.trust_region.bounds import clipped
from vmdin_jax._methods.trust_region.iteration import Search, advance, start, taken_over
from vmdin_jax._methods.trust_region.subproblem import Settings
from vmdin_jax._model.gauss_newton import GaussNewton
from vmdin_jax._model.status import Status
from vmdin_jax._runtime.annotations import Flag, Scalar, Vector
from vmdin_jax._runtime.lanes import any_lane
from vmdin_jax._runtime.numerics import generic_vector

COLUMNS = "value", "grad_norm", "eps", "alpha"
_ULPS = 16  # by which x is moved, to see whether f is mere rounding error


class Recording(NamedTuple):
    rows: int  # of the history
    progress: bool


class Recorded(NamedTuple):
    search: Search
    history: Float[Array, "rows columns"]


def search(settings: Settings, recording: Recording, origin: Vector | Recorded) -> Recorded:
    """From a start; or from where another solver ended, if it gave way."""

    def recorded(s: Search, eps: Scalar | None, history: Array) -> Recorded:
        value, eps, alpha = s.in_users_unit(
            jnp.stack([s.at.value, 0 if eps is None else eps, s.problem.previous.alpha])
        )
        row = jnp.stack([value, s.grad_norm, eps, alpha])
        if recording.progress:
            jax.debug.callback(_print_row, s.steps, row)
        if recording.rows:
            history = jax.lax.dynamic_update_index_in_dim(history, row, s.steps, 0)
        return Recorded(s, history)

    def afresh(run: Recorded) -> Recorded:
        return recorded(start(settings, run.search.at.x, run.search.counts), None, run.history)

    def step(run: Recorded) -> Recorded:
        return recorded(advance(settings, run.search), run.search.problem.eps, run.history)

    def in_one_scaling(state: tuple[Recorded, Flag]) -> tuple[Recorded, Flag]:
        run, is_new = state
        run = jax.lax.cond(is_new, afresh, lambda run: run, run) if takes_over else afresh(run)
        end = jax.lax.while_loop(lambda run: ~run.search.done, step, run)
        return end, (run.search.steps < end.search.steps) & _is_out_of_scale(settings, end.search)

    if takes_over := isinstance(origin, Recorded):
        run = origin._replace(search=taken_over(settings, origin.search))
        state = in_one_scaling((run, jnp.array(False)))
    else:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda x: start(settings, x), origin))
        blank = blank._replace(problem=blank.problem._replace(at=blank.at._replace(x=origin)))
        history = jnp.full((recording.rows, len(COLUMNS)), jnp.nan, origin.dtype)
        state = Recorded(blank, history), jnp.array(True)
    return jax.lax.while_loop(lambda state: state[1], in_one_scaling, state)[0]


def _is_out_of_scale(settings: Settings, s: Search) -> Flag:
    """Whether a fit began so far above its data that its scaling cannot resolve them.

    Then f and some variables have shrunk to nothing, and yet f is neither rounding error, nor 0
    without those variables. A floor that fell along with f could not tell those cases apart, and
    would leave CG with the curvature that it learnt far away. So the search starts afresh.
    """
    p, x, eps = s.problem, s.at.x, jnp.finfo(s.at.x.dtype).eps
    f = settings.objective.divided(p.scaling.unit)
    nothing = eps**0.5 if settings.matrix_free else eps
    vanished = s.at.free & (jnp.abs(x) < 10 * nothing * p.scaling.floor)
    suspect = (jnp.abs(s.at.value) < nothing**2 * p.initial.value) & jnp.any(vanished)
    suspect &= (s.steps < settings.max_steps) & ~s.gave_way
    suspect &= s.code != Status.UNBOUNDED  # a fresh start far down a tail would not see it
    if settings.gtol is not None:
        suspect &= ~s.at.converged

    def misfit(x: Vector) -> Scalar:
        x = clipped(x, settings.bounds)
        return jnp.max(jnp.abs(f.residuals(x) if isinstance(f, GaussNewton) else f(x)))

    def has_data() -> Flag:
        nudge = _ULPS * eps * generic_vector(x.size, x.dtype) * x
        points = jnp.stack([x, jnp.where(vanished, 0, x), x + nudge, x - nudge])
        here, without, ahead, behind = jax.lax.map(misfit, points)
        # If a few ulps either way double the misfit, x already fits as well as the dtype allows.
        is_rounding = jnp.minimum(ahead, behind) > 2 * here
        return suspect & (without != 0) & ~is_rounding

    return jax.lax.cond(any_lane(suspect), has_data, lambda: jnp.array(False))


def _print_row(steps: Array, row: Array) -> None:
    text = "step {:>4}   f {:<24.16g} ‖∇f‖ {:<10.3g} ε {:<10.3g} α {:.3g}"
    print(text.format(int(steps), *np.asarray(row)), file=sys.stderr)
