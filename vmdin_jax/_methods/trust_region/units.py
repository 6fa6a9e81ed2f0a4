"""The units in which a search runs, so that those of the user do not matter.

All are powers of 2, so a change of units is exact. A problem of ordinary size keeps its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from vmdin_jax._methods.trust_region.sizes import tried_sizes
from vmdin_jax._methods.trust_region.subproblem import Box, Point, Setup, Subproblem
from vmdin_jax._model.gauss_newton import GaussNewton
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Count, Flag, Scalar, Vector
from vmdin_jax._runtime.lanes import any_lane
from vmdin_jax._runtime.numerics import norm

_ORDINARY = 2.0**8  # a variable within this factor of 1 keeps its unit
MOST_TRIED = 128  # variables, up to which each is tried alone


class Units(NamedTuple):
    x: Vector
    residual: Scalar  # f has its square as a unit

    def applied(self, setup: Setup) -> Setup:
        gtol = setup.gtol
        return setup._replace(
            objective=setup.objective.in_units(self.x, self.residual),
            box=setup.box and (setup.box[0] / self.x, setup.box[1] / self.x),
            gtol=None if gtol is None else gtol / self.residual * (self.x / self.residual),
        )

    def value(self, value: Array) -> Array:
        """In the user's units, as is the next."""
        return value * self.residual * self.residual

    def grad_norm(self, at: Point) -> Scalar:
        return norm(at.projected_grad * (self.residual / self.x) * self.residual)


class Start(NamedTuple):
    """x0 in those units."""

    x: Vector
    value: Scalar
    grad: Vector
    sizes: Vector  # how far each variable may have to move
    evaluations: Count  # of f alone, to find them

    @classmethod
    def at(cls, objective: Oracle, x: Vector) -> "Start":
        return cls(x, *objective.value_and_grad(x), jnp.abs(x), jnp.int32(0))


def find_units(objective: Oracle, x: Vector, box: Box, try_each: bool) -> tuple[Units, Start]:
    """A variable's size is |x|, unless `try_each` finds that far too small."""
    scale = jnp.ones((), x.dtype)
    if isinstance(objective, GaussNewton):  # whose squares may be out of range
        scale = _power_of_2(_or_1(jnp.max(jnp.abs(objective.residuals(x)))))
        objective = objective.in_units(jnp.ones_like(x), scale)
    value, grad = objective.value_and_grad(x)
    # Roughly √|f|, even if f has underflowed, or is 0 by cancellation.
    root = jnp.max(jnp.sqrt(jnp.abs(grad)) * jnp.sqrt(jnp.abs(x)))
    root = jnp.maximum(root, jnp.sqrt(jnp.abs(value)))
    # The distance at which a variable's slope would cancel f.
    reach = jnp.where((root > 0) & (grad != 0), root * (root / jnp.abs(grad)), jnp.inf)

    sizes, evaluations = jnp.abs(x), jnp.int32(0)
    if try_each:
        sizes, evaluations = tried_sizes(objective, x, box, value, grad, reach)
    units = Units(_units_of_x(sizes, grad, reach), _unit_of_residual(objective, root * scale))
    factor = scale / units.residual
    value, grad = value * factor * factor, grad * factor * units.x * factor
    return units, Start(x / units.x, value, grad, sizes / units.x, evaluations)


def _units_of_x(sizes: Vector, grad: Vector, reach: Vector) -> Vector:
    """A tiny x is in tiny units only if f is that sensitive to it, and not merely near 0."""
    units = _or_1(jnp.where(grad == 0, sizes, jnp.fmax(sizes, jnp.fmin(reach, 1))))
    return jnp.where((units > _ORDINARY) | (units < 1 / _ORDINARY), _power_of_2(units), 1)


def _unit_of_residual(objective: Oracle, root: Scalar) -> Scalar:
    """The nearest to 1 in which `root`, which is √|f|, is in range and has room to fall."""
    root, info = _or_1(root), jnp.finfo(root.dtype)
    unit = root / jnp.clip(root, info.tiny ** (1 / 8), info.max ** (3 / 8))
    if not isinstance(objective, GaussNewton):  # it has not overflowed, and is divided by a square
        unit = jnp.clip(unit, info.tiny**0.5, 1)
    return _power_of_2(unit)


def is_out_of_scale(setup: Setup, p: Subproblem) -> Flag:
    """Whether a fit began so far above its data that its units cannot resolve them.

    Then f and some variables have shrunk to nothing, and yet f is not 0 without those variables.
    """
    f, x, eps = setup.objective, p.at.x, jnp.finfo(p.at.x.dtype).eps
    fallen = jnp.abs(p.at.value) < eps**2 * p.initial.value
    vanished = fallen & p.at.free & (jnp.abs(x) < eps * p.x_max)

    def has_data() -> Flag:
        without = jnp.clip(jnp.where(vanished, 0, x), *(setup.box or (None, None)))
        rest = f.residuals(without) if isinstance(f, GaussNewton) else f(without)
        return jnp.any(rest != 0) & jnp.any(vanished)

    return jax.lax.cond(any_lane(jnp.any(vanished)), has_data, lambda: jnp.array(False))


def _or_1(size: Array) -> Array:
    return jnp.where((size > 0) & jnp.isfinite(size), size, 1)


def _power_of_2(size: Array) -> Array:
    """The nearest whose reciprocal is a normal number too."""
    info = jnp.finfo(size.dtype)
    size = jnp.clip(size, info.tiny, 1 / info.tiny)
    return jax.lax.reduce_precision(size, exponent_bits=info.nexp, mantissa_bits=0)
