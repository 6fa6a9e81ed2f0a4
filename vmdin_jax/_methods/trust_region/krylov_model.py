"""Steps from Hessian-vector products alone, in a Euclidean ball."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from vmdin_jax._linear.cg import conjugate_gradients
from vmdin_jax._methods.trust_region.lbfgs import Memory
from vmdin_jax._methods.trust_region.steihaug import truncated_cg
from vmdin_jax._methods.trust_region.subproblem import (
    Check,
    Point,
    Step,
    Subproblem,
    coordinate_gain,
    finite_part,
    typical,
)
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Flag, Scalar, Vector
from vmdin_jax._runtime.lanes import any_lane
from vmdin_jax._runtime.numerics import magnitude, patternless, reductions, select, sums

_MOST_PRODUCTS = 1000  # in one step
_FINAL_RTOL = 1e-3  # a step that x can barely resolve may end the search, so it must not be rough
_ROUNDING = 16  # units of roundoff in a gradient, relative to the terms that cancel in it
_PROBE_STEPS, _PROBE_SHIFT = 10, 1e-3  # of the look for a saddle; the shift is relative to ‖∇²f‖


class KrylovModel(NamedTuple):
    memory: Memory
    unbounded: Step  # the last one, before it was projected on the box
    first_steepest: Scalar

    @classmethod
    def blank(cls, objective: Oracle, at: Point) -> "KrylovModel":
        steepest = magnitude(at.steepest)
        memory = Memory.blank(jnp.full_like(at.x, steepest / (1 + magnitude(at.x))))
        return cls(memory, Step.none(at.x), steepest)

    @property
    def diagonal(self) -> Vector:
        return self.memory.diagonal

    def propose(self, p: Subproblem) -> tuple[Step, "KrylovModel"]:
        """A rejected step is cut shorter, which costs nothing. One with momentum may point uphill,
        however short it is, so then the step is solved for again."""
        fresh = p.moved | (p.eps is not None)
        new = jax.lax.cond(any_lane(fresh), lambda: self._solve(p, fresh), lambda: self)
        step = jax.lax.cond(
            any_lane(~fresh),
            lambda: select(fresh, new.unbounded, _shortened(self.unbounded, p)),
            lambda: new.unbounded,
        )
        return _projected(step, p), new._replace(unbounded=step)

    def _solve(self, p: Subproblem, wanted: Flag) -> "KrylovModel":
        x, free, grad = p.at.x, p.at.free, p.at.projected_grad
        eps, roundoff = jnp.zeros_like(p.radius) if p.eps is None else p.eps, jnp.finfo(x.dtype).eps
        product, triangle = _product(p.objective, p.at), self.memory.triangle()

        def precondition(r: Vector) -> Vector:
            if p.preconditioner is None:
                return jnp.where(free, self.memory.apply(triangle, r), 0)
            return jnp.where(free, p.preconditioner(r, x, eps, jnp.ones_like(eps)), 0)

        largest, terms, squares = reductions(
            maxima=[jnp.abs(x), self.diagonal * jnp.abs(x)], totals=[typical(x, p.extent) ** 2]
        )

        def rtol(length: Scalar) -> Scalar:
            final = length < (roundoff * x.size) ** 0.5 * largest
            return jnp.where(final, jnp.minimum(p.forcing, _FINAL_RTOL), p.forcing)

        # A product measures what rounding x does to the gradient, if the solve may get that far.
        terms = jnp.maximum(terms, self.first_steepest)
        deep = p.forcing * p.at.steepest < _ROUNDING**2 * roundoff * terms
        cancelled = jax.lax.cond(
            any_lane(deep), lambda: product(patternless(x.size, x.dtype) * x), lambda: 0 * x
        )
        b = jnp.where(wanted & free, eps * p.previous.d - grad, 0)
        noise = _ROUNDING * roundoff * (jnp.abs(jnp.where(deep, cancelled, 0)) + jnp.abs(b))

        # A ball guards no single variable's sign, so it may be twice as wide as the dense region.
        unit = jnp.where(
            largest + squares > 0,
            2 * jnp.clip(jnp.sqrt(squares), largest, jnp.finfo(x.dtype).max ** 0.5),
            1,
        )
        most, radius = min(2 * x.size + 10, _MOST_PRODUCTS), p.radius * unit
        end = truncated_cg(
            lambda v: product(v) + eps * v, precondition, b, noise, radius, rtol, most, self.memory
        )
        d, length = end.d, radius * jnp.sqrt(end.square)
        push, slope, bend = sums(d * end.residual, d * grad, d * (b - end.residual - eps * d))
        step = Step(
            d=d,
            length=length / unit,
            predicted=-slope - finite_part(bend) / 2,
            alpha=jnp.where(end.inside, 0, jnp.fmax(push / length / length, 0)),
            interior=end.inside & (end.products <= most),
            concave=jnp.array(False),
            products=end.products + deep,
        )
        return self._replace(memory=end.memory, unbounded=step)

    def handed_over(self, *_: Any) -> tuple["KrylovModel", Flag]:
        return self, jnp.array(False)

    def check(self, objective: Oracle, at: Point) -> Check:
        """The learnt diagonal may be far off, so a product measures the curvature along the
        gradient too. CG never leaves a ridge that the gradient does not point off, so it looks for
        one from a fixed vector."""
        product, most = _product(objective, at), min(at.x.size, _PROBE_STEPS)
        downhill = at.projected_grad / magnitude(at.grad_norm)
        gain = at.grad_norm * (at.grad_norm / magnitude(downhill @ product(downhill)))

        b = jnp.where(at.free, patternless(at.x.size, at.x.dtype), 0)
        size = magnitude(product(b))
        _, report = conjugate_gradients(
            lambda v: product(v) / size + _PROBE_SHIFT * v,
            lambda r: r,
            b,
            None,
            lambda d, r: r @ r <= jnp.finfo(r.dtype).eps ** 0.5,
            most + 1,
        )
        return Check(
            gain=jnp.maximum(gain, coordinate_gain(at, self.diagonal)),
            saddle=~report.converged & (report.iterations <= most),
            products=report.iterations + 2,
        )


def _product(objective: Oracle, at: Point) -> Callable[[Vector], Vector]:
    product = objective.curvature(at.x)
    return lambda v: jnp.where(at.free, finite_part(product(v)), 0)


def _shortened(last: Step, p: Subproblem) -> Step:
    share, slope = jnp.fmin(p.radius / last.length, 1), p.at.projected_grad @ last.d
    return last._replace(
        d=share * last.d,
        length=share * last.length,
        predicted=-share * slope + share**2 * (last.predicted + slope),
        interior=jnp.array(False),
        products=jnp.int32(0),
    )


def _projected(step: Step, p: Subproblem) -> Step:
    """Half the slope stands in for the model's prediction, which would take another product."""
    if p.box is None:
        return step
    d = jnp.clip(step.d, p.box[0] - p.at.x, p.box[1] - p.at.x)
    cut = jnp.any(d != step.d)
    predicted = jnp.where(cut, -(p.at.projected_grad @ d) / 2, step.predicted)
    return step._replace(d=d, predicted=predicted, interior=step.interior & ~cut)
