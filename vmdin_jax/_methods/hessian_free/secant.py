"""Steps in a metric that secant pairs correct along the run, and the test that F has fallen.

The matrix B of a step starts as a multiple of the user's metric M, and `pairs.py` corrects it. So
it stands in for ∇²f, and the step is Newton-like at the price of one gradient. Every step is tried
once. If F did not fall, the run stays where it was, and tries a shorter step with the new pair.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vmdin_jax._jax.annotations import Count, Flag, Parameter, Scalar, Vector
from vmdin_jax._jax.derivatives import zero_unless
from vmdin_jax._jax.numerics import computed_once, magnitude, select, sums
from vmdin_jax._methods.hessian_free.fallback import Visit, rounding_error
from vmdin_jax._methods.hessian_free.metric import StepMetric
from vmdin_jax._methods.hessian_free.pairs import LinearMap, SecantPairs
from vmdin_jax._methods.hessian_free.update import plus

# The factors on the length of the next step.
_AFTER_ONE_REJECTION = 0.8  # the new pair has already corrected most of the error
_AFTER_MORE_REJECTIONS = 1 / 3
_AFTER_A_WILD_STEP = 0.1
_AFTER_NO_CHANGE = 4  # the step may have been lost in the rounding of x

_MOST_REJECTIONS = 4  # in a row, after which a plain gradient step is tried
_MOST_FAILURES = 30  # steps into non-finite values, after which the edge of f's domain is assumed
# `_growth_of_curvature` is 1 for a quadratic, this for x⁸, and tends to 4 for an exponential.
_WILD_GROWTH = 3.25
_LARGEST_CORRECTION = 10  # that growth is trusted from the inverse of this number up to it
_LEAST_BEND = 0.05  # a pair puts the minimum along its line at most 1/this many steps away
_FORGETTING = 0.8  # the factor on the evidence against the metric, for each new pair
_TOLERATED_MISFIT = 0.01  # so that rounding error drops no metric that is as good as the identity

# With a prox, ADMM minimises the model of F. It starts from the last subgradient of g, so its work
# adds up over the steps.
_ADMM_ITERATIONS = 12
_RELAXATION = 1.6


class SecantState(NamedTuple):
    """What the secant steps of one lane have learned of f."""

    pairs: SecantPairs
    scale: Scalar  # the first inverse is H₀ = scale·M⁻¹, or scale·I if the metric is dropped
    curvature: Scalar  # along the last move, in the units that the metric's diagonal sets
    misfit: Scalar  # how much worse the metric has explained the pairs than the identity has
    stretch: Scalar  # the factor on the next step's length, which is 1 unless a step went wrong
    first_length: Scalar  # of the first step, which holds until a pair sets the scale; then 0
    rejections: Count  # in a row
    failures: Count  # steps into non-finite values, since F last fell
    first: Scalar  # F(x₀), which sets the rounding error of F

    @classmethod
    def of(cls, memory: int, start: Visit, metric: StepMetric, length: Scalar) -> "SecantState":
        one = jnp.ones_like(start.total)
        return cls(
            pairs=SecantPairs.none(memory, start.x),
            scale=one,
            curvature=one * metric.typical_eigenvalue,
            misfit=0 * one,
            stretch=one,
            first_length=length,
            rejections=jnp.int32(0),
            failures=jnp.int32(0),
            first=start.total,
        )

    @property
    def drops_metric(self) -> Flag:
        return self.misfit > _TOLERATED_MISFIT

    @property
    def gives_up(self) -> Flag:
        return self.failures > _MOST_FAILURES

    def step(
        self,
        prox: Callable | None,
        x: Vector,
        coast: Vector,
        length: Scalar,
        uphill: Vector,
        metric: StepMetric,
        subgradient: Vector | None,
    ) -> tuple[Vector, Vector, Vector | None]:
        """Return what `update.step` does, for the step in the corrected metric B:

        x⁺ = argmin over z of g(z) + ⟨uphill, z⟩ + ‖z − x − coast‖²_B/(2·length)
        """
        length = self.stretch * jnp.where(self.first_length > 0, self.first_length, length)
        diagonal = self.curvature * self._units(metric)
        # Rounding, or an unfinished ADMM, may keep B's step from descending at any length. A short
        # enough step in a diagonal metric always descends.
        is_plain = self.rejections >= _MOST_REJECTIONS
        if prox is None:
            solve = self.pairs.inverse(self._first_inverse(metric, 0))
            move = coast - length * jnp.where(is_plain, uphill / diagonal, solve(uphill))
            return x + move, move, None

        solve = self.pairs.shifted_inverse(self._first_inverse(metric, self.curvature), diagonal)
        centre = x + coast
        prox_scale = length / diagonal

        def iterate(_: Count, last: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            z, subgradient = last
            pull = diagonal * (z - centre)
            by_model = centre + solve(pull - length * (uphill + subgradient))
            ahead = z + _RELAXATION * (by_model - z) + prox_scale * subgradient
            ahead = jnp.where(is_plain, centre - prox_scale * uphill, ahead)
            z = prox(ahead, prox_scale)
            return z, (ahead - z) / prox_scale

        new, subgradient = jax.lax.fori_loop(0, _ADMM_ITERATIONS, iterate, (centre, subgradient))
        return new, new - x, subgradient

    def _units(self, metric: StepMetric) -> Parameter:
        """Return the diagonal S² of the metric in use."""
        return 1.0 if metric.root is None else jnp.where(self.drops_metric, 1, metric.root**2)

    def _first_inverse(self, metric: StepMetric, shift: Parameter) -> LinearMap:
        """Return b ↦ (H₀⁻¹ + shift·S²)⁻¹b."""
        shift = shift * self.scale

        def solve(b: Vector) -> Vector:
            without_metric = b / (1 + shift)
            if metric.shift is None:
                return self.scale * without_metric
            with_metric = metric._replace(shift=metric.shift + shift).solve(b)
            return self.scale * jnp.where(self.drops_metric, without_metric, with_metric)

        return solve

    def after(
        self, metric: StepMetric, old: Visit, new: Visit, subgradient: Vector | None
    ) -> tuple["SecantState", Flag]:
        """Return itself after a step from `old`, and whether the run goes on from `new`.

        `subgradient` is that of g at the new point.
        """
        finite = new.found.finite & jnp.isfinite(new.total)
        new = select(finite, new, old)  # which keeps NaN out of all below
        move = new.x - old.x
        change = new.found.grad - old.found.grad
        slope = plus(old.found.grad, subgradient)
        bend, promised = sums(change * move, -slope * move)

        # Where rounding hides the change of F, the slopes at both ends still show it.
        noise = rounding_error(self.first, old.total)
        rise = new.total - old.total
        has_fallen = jnp.where(abs(rise) > noise, rise, bend / 2 - promised) <= 0
        kept = computed_once(finite & has_fallen)

        # The far end of a wild step says nothing of the curvature here.
        growth = _growth_of_curvature(old, new, bend, noise)
        is_tame = jnp.isfinite(bend) & (kept | (growth <= _WILD_GROWTH))
        is_wild = ~(finite & is_tame)

        # A pair holds the mean curvature over the step, and the next step needs that at its end
        # (Biggs, 1971). Going halfway there has done best.
        factor = jnp.sqrt(jnp.clip(growth, 1 / _LARGEST_CORRECTION, _LARGEST_CORRECTION))
        factor = jnp.where(kept, factor, 1)
        # Powell's damping: where f is nearly flat or concave, the pair would promise an endless
        # step. So it gains curvature along the slope.
        lacking = _LEAST_BEND * promised - factor * bend
        is_damped = kept & (promised > 0) & (lacking > 0)
        damping = jnp.where(is_damped, lacking, 0) / jnp.where(is_damped, promised, 1)
        change = zero_unless(~is_wild, factor * change - damping * slope)

        learned, has_pair = self._with_pair(metric, move, change, abs(promised) > noise)
        # At a minimiser of f + g the two parts of the slope cancel, and no step is long enough.
        has_slope = slope @ slope > jnp.finfo(bend.dtype).eps * (old.found.grad @ old.found.grad)
        return learned._replace(
            stretch=self._next_stretch(kept, is_wild, has_pair, has_slope),
            rejections=jnp.where(kept, 0, self.rejections + 1),
            failures=jnp.where(rise < -noise, 0, self.failures + ~finite),
        ), kept

    def _with_pair(
        self, metric: StepMetric, move: Vector, change: Vector, above_noise: Flag
    ) -> tuple["SecantState", Flag]:
        """Return itself with that pair, if it shows positive curvature, and whether it does.

        The pair counts for or against the metric only if the step was `above_noise`.
        """
        unit = magnitude(move)  # so that no product underflows as the run converges
        move = move / unit
        change = change / unit
        bend, size_of_terms = sums(move * change, abs(move * change))
        usable = computed_once(bend > 100 * jnp.finfo(bend.dtype).eps * size_of_terms)
        normaliser = jax.lax.rsqrt(jnp.where(usable, bend, 1))
        move, change = zero_unless(usable, (normaliser * move, normaliser * change))

        def unless_unusable(squares: Sequence[Scalar]) -> tuple:
            return tuple(jnp.where(usable & (square > 0), square, 1) for square in squares)

        # With ⟨s, y⟩ = 1, the product of these two squares is 1 if y is a multiple of Ms, and
        # otherwise larger. So it measures the misfit of M, whatever the size of M.
        move_squared, change_squared = unless_unusable(metric.squared_norms(move, change))
        misfit = self.misfit
        if metric.shift is not None:
            plain = unless_unusable(StepMetric().squared_norms(move, change))
            excess = jnp.log(move_squared * change_squared / (plain[0] * plain[1]))
            misfit = jax.lax.stop_gradient(
                jnp.where(above_noise, _FORGETTING * misfit + excess, misfit)
            )
            change_squared = jnp.where(misfit > _TOLERATED_MISFIT, plain[1], change_squared)

        learned = self._replace(
            misfit=misfit, scale=1 / change_squared, first_length=jnp.zeros_like(misfit)
        )
        units = learned._units(metric)
        length_squared, slope_squared = unless_unusable(sums(move**2 * units, change**2 / units))
        learned = learned._replace(curvature=jnp.sqrt(slope_squared) / jnp.sqrt(length_squared))
        pairs = self.pairs.with_pair(move, change)  # an unusable pair enters as zeros
        return select(usable, learned, self)._replace(pairs=pairs), usable

    def _next_stretch(self, kept: Flag, is_wild: Flag, has_pair: Flag, has_slope: Flag) -> Scalar:
        cut = jnp.where(self.rejections == 0, _AFTER_ONE_REJECTION, _AFTER_MORE_REJECTIONS)
        cut = jnp.where(has_pair, cut, _AFTER_MORE_REJECTIONS)
        # A new pair sets the scale anew, which ends any lengthening.
        before = jnp.where(has_pair, jnp.minimum(self.stretch, 1), self.stretch)
        shorter = jnp.where(is_wild, _AFTER_A_WILD_STEP, cut) * before
        longer = jnp.where(has_pair | ~has_slope, 1, _AFTER_NO_CHANGE * self.stretch)
        limit = jnp.finfo(before.dtype).max ** 0.25  # far from overflow, also in a square
        return jnp.clip(jnp.where(kept, longer, shorter), 1 / limit, limit)


def _growth_of_curvature(old: Visit, new: Visit, bend: Scalar, noise: Scalar) -> Scalar:
    """Return the curvature of f at the end of a step, over its mean `bend` along the step.

    That of the cubic through the values and slopes at both ends stands for it. Where the values are
    too close for their rounding error, the ratio is 1.
    """
    mean_grad = (old.found.grad + new.found.grad) / 2
    trapezoid_error = mean_grad @ (new.x - old.x) - (new.found.value - old.found.value)
    is_measurable = bend > 100 * noise
    return 1 + 6 * (
        jnp.where(is_measurable, trapezoid_error, 0) / jnp.where(is_measurable, bend, 1)
    )
