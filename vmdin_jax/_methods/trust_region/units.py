"""The units in which a search runs, so that those of the user do not matter.

All are powers of 2, so a change of units is exact. A problem of ordinary size keeps its own.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from vmdin_jax._methods.trust_region.dense_model import DenseModel
from vmdin_jax._methods.trust_region.sizes import guessed_sizes, tried_sizes
from vmdin_jax._methods.trust_region.subproblem import Point, Setup, Subproblem
from vmdin_jax._model.gauss_newton import GaussNewton
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Count, Flag, Mask, Scalar, Vector
from vmdin_jax._runtime.lanes import any_lane
from vmdin_jax._runtime.numerics import norm, patternless

_ORDINARY = 2.0**8  # a variable within this factor of 1 keeps its unit
_WIDE = 8  # the same for a large variable, if CG has it beside small ones
_MIXED = 4  # the least `_mixture` that counts; by chance, a random x and ∇f have about 2
_ULPS = 16  # by which x is moved, to see whether f is mere rounding error
MOST_TRIED = 128  # variables, up to which each is tried alone


class Units(NamedTuple):
    x: Vector
    residual: Scalar  # f has its square as a unit

    def applied(self, setup: Setup) -> Setup:
        gtol = setup.gtol
        return setup._replace(
            objective=setup.objective.in_units(self.x, self.residual),
            box=setup.box and (setup.box[0] / self.x, setup.box[1] / self.x),
            preconditioner=setup.preconditioner and partial(self._solve, setup.preconditioner),
            gtol=None if gtol is None else gtol / self.residual * (self.x / self.residual),
        )

    def _solve(self, given: Callable, r: Vector, x: Vector, shift: Scalar, scale: Scalar) -> Vector:
        """A preconditioner that is `given` in the user's units.

        One number cannot carry a unit for each variable, so `shift` takes only that of f. The
        mismatch can cost CG steps, but does not change the system that CG solves.
        """
        ratio = self.residual / self.x
        return ratio * given(ratio * r, self.x * x, self.value(shift), scale)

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


def find_units(setup: Setup, x: Vector, try_each: bool) -> tuple[Units, Start]:
    """A variable's size is |x|, unless `try_each` finds that far too small."""
    objective, scale = setup.objective, jnp.ones((), x.dtype)
    if isinstance(objective, GaussNewton):  # whose squares may be out of range
        scale = _power_of_2(_or_1(jnp.max(jnp.abs(objective.residuals(x)))))
        objective = objective.in_units(jnp.ones_like(x), scale)
    value, grad = objective.value_and_grad(x)
    # Roughly √|f|, even if f has underflowed, or is 0 by cancellation.
    root = jnp.max(jnp.sqrt(jnp.abs(grad)) * jnp.sqrt(jnp.abs(x)))
    root = jnp.maximum(root, jnp.sqrt(jnp.abs(value)))
    # The distance at which a variable's slope would cancel f.
    reach = jnp.where((root > 0) & (grad != 0), root * (root / jnp.abs(grad)), jnp.inf)

    if try_each:
        sizes, evaluations = tried_sizes(objective, x, setup.box, value, grad, reach)
    else:
        sizes, evaluations = guessed_sizes(x, reach), jnp.int32(0)
    residual = _unit_of_residual(objective, root * scale)
    units = Units(_units_of_x(setup, sizes, grad, reach), residual)
    factor = scale / units.residual
    value, grad = value * factor * factor, grad * factor * units.x * factor
    return units, Start(x / units.x, value, grad, sizes / units.x, evaluations)


def _units_of_x(setup: Setup, sizes: Vector, grad: Vector, reach: Vector) -> Vector:
    """A tiny x is in tiny units only if f is that sensitive to it, and not merely near 0."""
    units = _or_1(jnp.where(grad == 0, sizes, jnp.fmax(sizes, jnp.fmin(reach, 1))))
    if setup.model is DenseModel:  # whose region follows the size of each variable anyway
        return jnp.where(_is_extreme(units), _power_of_2(units), 1)

    # Once a search has made the gradient small, it says nothing of sizes.
    units = jnp.where(setup.resumed & (sizes > 0), sizes, units)
    needed = _is_extreme(units)
    if setup.matrix_free and (setup.preconditioner or not setup.objective.structure.rows):
        # Such an x is often a field, and a unit for each entry would spoil its conditioning.
        # So it gets them only if its units differ by a third of the digits.
        mixture = _mixture(jnp.where(grad == 0, sizes, units), grad)
        needed &= setup.resumed | (mixture > jnp.finfo(grad.dtype).eps ** (-1 / 3))
    # A ball as wide as the large variables would let the small ones run off.
    needed |= (sizes > _WIDE) & (_mixture(sizes, grad) > _MIXED)
    return jnp.where(needed, _power_of_2(units), 1)


def _is_extreme(units: Vector) -> Mask:
    return (units > _ORDINARY) | (units < 1 / _ORDINARY)


def _mixture(sizes: Vector, grad: Vector) -> Scalar:
    """max|x| max|∇f| / max|x ∇f|. It is small if all variables have one unit, and otherwise near
    the ratio of their units, since the large ones then have the small slopes."""
    return 1 / jnp.max(sizes / jnp.max(sizes) * (jnp.abs(grad) / jnp.max(jnp.abs(grad))))


def _unit_of_residual(objective: Oracle, root: Scalar) -> Scalar:
    """The nearest to 1 in which `root`, which is √|f|, is in range and has room to fall."""
    root, info = _or_1(root), jnp.finfo(root.dtype)
    unit = root / jnp.clip(root, info.tiny ** (1 / 8), info.max ** (3 / 8))
    if not isinstance(objective, GaussNewton):  # it has not overflowed, and is divided by a square
        unit = jnp.clip(unit, info.tiny**0.5, 1)
    return _power_of_2(unit)


def is_out_of_scale(setup: Setup, p: Subproblem) -> Flag:
    """Whether a fit began so far above its data that its units cannot resolve them.

    Then f and some variables have shrunk to nothing, and yet f is neither rounding error, nor 0
    without those variables. CG loses them sooner, since the curvature that it learnt goes stale.
    """
    f, x, eps = setup.objective, p.at.x, jnp.finfo(p.at.x.dtype).eps
    nothing = eps if setup.model is DenseModel else eps**0.5
    fallen = jnp.abs(p.at.value) < nothing**2 * p.initial.value
    vanished = fallen & p.at.free & (jnp.abs(x) < nothing * p.x_max)

    def misfit(x: Vector) -> Scalar:
        x = jnp.clip(x, *(setup.box or (None, None)))
        return jnp.max(jnp.abs(f.residuals(x) if isinstance(f, GaussNewton) else f(x)))

    def has_data() -> Flag:
        nudge = _ULPS * eps * patternless(x.size, x.dtype) * x
        points = jnp.stack([x, jnp.where(vanished, 0, x), x + nudge, x - nudge])
        here, without, ahead, behind = jax.lax.map(misfit, points)
        # If a few ulps either way double the misfit, x already fits as well as the dtype allows.
        is_rounding = jnp.minimum(ahead, behind) > 2 * here
        return jnp.any(vanished) & (without != 0) & ~is_rounding

    return jax.lax.cond(any_lane(jnp.any(vanished)), has_data, lambda: jnp.array(False))


def _or_1(size: Array) -> Array:
    return jnp.where((size > 0) & jnp.isfinite(size), size, 1)


def _power_of_2(size: Array) -> Array:
    """The nearest whose reciprocal is a normal number too."""
    info = jnp.finfo(size.dtype)
    size = jnp.clip(size, info.tiny, 1 / info.tiny)
    return jax.lax.reduce_precision(size, exponent_bits=info.nexp, mantissa_bits=0)
