"""A whole search: choose its units, take its steps, and report in the units of the user."""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vmdin_jax._methods.trust_region.iteration import Search, advance, start
from vmdin_jax._methods.trust_region.subproblem import Setup
from vmdin_jax._methods.trust_region.units import MOST_TRIED, find_units, is_out_of_scale
from vmdin_jax._model.status import Status
from vmdin_jax._runtime.annotations import Count, Flag, Mask, Scalar, Vector

COLUMNS = "value", "grad_norm", "eps", "alpha"
History = Float[Array, "rows columns"]


class Recording(NamedTuple):
    rows: int  # of the history
    progress: bool


class End(NamedTuple):
    x: Vector
    free: Mask
    grad_norm: Scalar
    code: Count
    counts: dict[str, Count]
    history: History
    unfinished: Flag  # whether it must go on in other units


def search(setup: Setup, x: Vector, can_stray: bool, recording: Recording) -> End:
    """Nearly always in one set of units. A fit that began far above its data needs several."""
    none = jnp.int32(0)
    before = End(
        x=x,
        free=jnp.ones(x.shape, bool),
        grad_norm=jnp.zeros((), x.dtype),
        code=none,
        counts=dict.fromkeys(("steps", "rejected_steps", "gradients", "hessian_products"), none),
        history=jnp.full((recording.rows, len(COLUMNS)), jnp.nan, x.dtype),
        unfinished=jnp.array(True),
    )

    def go_on(before: End) -> End:
        return _in_one_set_of_units(setup, before, can_stray, recording)

    return jax.lax.while_loop(lambda end: end.unfinished, go_on, before)


def _in_one_set_of_units(given: Setup, before: End, can_stray: bool, recording: Recording) -> End:
    x, counts = before.x, before.counts
    given = given._replace(resumed=counts["steps"] > 0)
    units, x0 = find_units(given, x, can_stray and x.size <= MOST_TRIED)
    setup = units.applied(given).with_constant_hessian(x)

    def record(s: Search, eps: Scalar | None, history: History) -> tuple[Search, History]:
        alpha = s.problem.previous.alpha
        value, eps, alpha = units.value(jnp.stack([s.at.value, 0 if eps is None else eps, alpha]))
        row = jnp.stack([value, units.grad_norm(s.at), eps, alpha])
        if recording.progress:
            jax.debug.callback(_print_row, s.steps, row)
        if recording.rows:
            history = jax.lax.dynamic_update_index_in_dim(history, row, s.steps, 0)
        return s, history

    def step(run: tuple[Search, History]) -> tuple[Search, History]:
        s, history = run
        return record(advance(setup, s), s.problem.eps, history)

    first = start(setup, x0)
    first = first._replace(
        steps=counts["steps"],
        rejections=counts["rejected_steps"],
        gradients=counts["gradients"] + first.gradients,
        products=counts["hessian_products"],
    )
    s, history = jax.lax.while_loop(
        lambda run: ~run[0].done, step, record(first, None, before.history)
    )
    x = jnp.clip(s.at.x * units.x, *(given.box or (None, None)))  # a tiny bound may underflow
    unfinished = (first.steps < s.steps) & (s.steps < setup.max_steps)
    unfinished &= is_out_of_scale(setup, s.problem)
    unfinished &= s.code != Status.UNBOUNDED  # a fresh start far down a tail would not see it
    if setup.gtol is not None:
        unfinished &= ~setup.meets_tolerance(s.at)
    return End(x, s.at.free, units.grad_norm(s.at), s.code, s.counts, history, unfinished)


def _print_row(steps: Array, row: Array) -> None:
    text = "step {:>4}   f {:<24.16g} ‖∇f‖ {:<10.3g} ε {:<10.3g} α {:.3g}"
    print(text.format(int(steps), *np.asarray(row)), file=sys.stderr)
