"""The verdicts on a search that need no repeating at each step."""

import jax
import jax.numpy as jnp

from vmdin_jax._methods.trust_region.iterate import Setup, State, free_variables
from vmdin_jax._methods.trust_region.krylov_model import finds_concavity
from vmdin_jax._model.status import Status, first_failure
from vmdin_jax._runtime.lanes import any_lane
from vmdin_jax._runtime.numerics import magnitude, select


def finish(setup: Setup, s: State) -> State:
    at, code, products = s.at, s.code, s.products
    free, roots = free_variables(setup.box, at.x, at.grad), s.model.scales
    # A search that stalls where the gradient is mere rounding error has in fact arrived.
    noise = 2 * jnp.finfo(at.x.dtype).eps * at.x.size**0.5 * roots * magnitude(roots * at.x)
    arrived = (code == Status.STALLED.value) & jnp.all(jnp.abs(free * at.grad) <= noise)
    code = jnp.where(arrived, setup.at_the_limit.value, code)
    # But rounding error also ends a search far along a valley that falls for ever.
    vanished = setup.is_met_at(at) | (at.steepest <= s.first.steepest / 1000)
    far = at.largest * jnp.finfo(at.x.dtype).eps ** 0.75 > 1 + s.first.largest
    code = jnp.where(
        (code == setup.at_the_limit.value) & far & ~vanished, Status.UNBOUNDED.value, code
    )
    if not setup.dense:  # CG never leaves a ridge that the gradient does not point off
        concave, spent = finds_concavity(setup.objective, at.x, free)
        code = first_failure((code != 0, code), (concave, Status.SADDLE))
        products += spent
    return s._replace(code=code, products=products)


def finish_if_done(setup: Setup, s: State) -> State:
    """For a host that takes the steps one by one."""
    end = jax.lax.cond(any_lane(s.done), lambda: finish(setup, s), lambda: s)
    code, products = select(s.done, (end.code, end.products), (s.code, s.products))
    return s._replace(code=code, products=products)
