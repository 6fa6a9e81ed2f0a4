"""Steps from a stored Hessian, in a region where each variable moves in proportion to its size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from vmdin_jax._linear.dense import SMALL
from vmdin_jax._methods.trust_region.ball import Solution, minimise_on_ball
from vmdin_jax._methods.trust_region.quadratics import (
    Quadratic,
    SparseSymmetric,
    Squares,
    Symmetric,
    reduction,
)
from vmdin_jax._methods.trust_region.subproblem import Box, Point, Setup, Step, Subproblem
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Count, Flag, Mask, Scalar, Vector
from vmdin_jax._runtime.lanes import any_lane, in_turn_on_cpu
from vmdin_jax._runtime.numerics import magnitude, norm, select

_MIN_RELATIVE_SIZE = 0.1  # of the largest variable, for one that is small in value and in effect
_MAX_FACES = 8  # of the box, visited in one step


class DenseModel(NamedTuple):
    """It keeps the Hessian, so a step after a rejection takes no new derivative."""

    quadratic: Quadratic
    max_diagonal: Vector  # the largest so far

    @classmethod
    def init(cls, setup: Setup, at: Point) -> "DenseModel":
        rows, zeros = setup.objective.structure.rows, jnp.zeros_like(at.x)
        if o := setup.ordering:
            return cls(SparseSymmetric(o, jnp.zeros(o.entries, zeros.dtype), zeros), zeros)
        return cls(Squares.zeros(rows, at.x) if rows else Symmetric.zeros(at.x), zeros)

    @property
    def diagonal(self) -> Vector:
        return jnp.abs(self.quadratic.diagonal)

    def solve(self, setup: Setup, p: Subproblem) -> tuple[Step, "DenseModel"]:
        x = p.at.x
        quadratic = jax.lax.cond(
            any_lane(p.moved),
            lambda: self.quadratic.at(setup, p),
            lambda: self.quadratic,
        )
        model = DenseModel(quadratic, jnp.maximum(self.max_diagonal, quadratic.diagonal))
        sizes = _sizes(p.typical_x, model.diagonal) * x.size**0.5
        unit = jnp.maximum(
            magnitude(model.diagonal * sizes * sizes), magnitude(p.at.projected_grad * sizes)
        )
        q = model.quadratic.scaled(sizes, unit)
        box = setup.box and ((setup.box[0] - x) / sizes, (setup.box[1] - x) / sizes)

        # Lanes take turns at LAPACK, which also keeps each lane's loops as short as it needs.
        solve = _minimise_in_box if x.size <= SMALL else in_turn_on_cpu(_minimise_in_box)
        proximal = q if p.eps is None else q.proximal(p.eps / unit, p.previous.d / sizes)
        negligible = p.previous.predicted <= jnp.finfo(x.dtype).eps * jnp.abs(p.at.value)
        solution = solve(proximal, p.radius, p.previous.indefinite & negligible, p.at.free, box)
        step = Step(
            d=sizes * solution.y,
            length=norm(solution.y),
            predicted=unit * reduction(q, solution.y),
            alpha=unit * solution.alpha,
            interior=solution.interior,
            indefinite=solution.indefinite,
            products=p.moved * jnp.int32(setup.ordering.products if setup.ordering else x.size),
        )
        return step, model

    def optimality(self, objective: Oracle, at: Point) -> tuple[Scalar, Flag, Count]:
        # A column of J can vanish at a minimiser, where the curvature of f does not.
        diagonal = self.max_diagonal if objective.structure.rows else self.diagonal
        return at.decrement(diagonal), jnp.array(False), jnp.int32(0)


def _sizes(typical_x: Vector, diagonal: Vector) -> Vector:
    """Roughly |x|. A tiny entry is a choice of units if f is as sensitive to it as to the others.
    Otherwise it is merely near 0, and borrows a size from them."""
    roots = jnp.sqrt(diagonal)
    largest, effect = jnp.max(typical_x), jnp.max(typical_x * roots)
    borrowed = jnp.fmin(largest, jnp.where(effect > 0, effect / roots, largest))
    return jnp.where(largest > 0, jnp.maximum(typical_x, _MIN_RELATIVE_SIZE * borrowed), 1)


class _Face(NamedTuple):
    solution: Solution
    free: Mask
    blocked: Flag
    visits: Count


def _minimise_in_box(q: Quadratic, radius: Scalar, plateau: Flag, free: Mask, box: Box) -> Solution:
    """Variables that meet a bound stay there, and the others are solved for again."""
    zeros = jnp.zeros_like(q.b)
    if box is None:
        return minimise_on_ball(q.restricted(free, zeros), radius, plateau)

    def visit(face: _Face) -> _Face:
        start = face.solution.y
        found = minimise_on_ball(q.restricted(face.free, start), radius, plateau)
        target = jnp.where(face.free, found.y, start)
        projected = jnp.clip(target, *box)
        outside = projected != target
        fractions = jnp.where(outside, (projected - start) / (target - start), 1)
        first = outside & (fractions == jnp.min(fractions))
        truncated = jnp.where(first, projected, start + jnp.min(fractions) * (target - start))
        # Projecting meets many bounds at once, but only truncating is sure to descend.
        project = reduction(q, projected) >= reduction(q, truncated)
        y, met = select(project, (projected, outside), (truncated, first))
        blocked = jnp.any(outside)
        solution = found._replace(y=y, interior=found.interior & ~blocked)
        return _Face(solution, face.free & ~met, blocked, face.visits + 1)

    no = jnp.array(False)
    start = _Face(Solution(zeros, jnp.zeros_like(radius), no, no), free, ~no, jnp.int32(0))
    return jax.lax.while_loop(lambda f: f.blocked & (f.visits < _MAX_FACES), visit, start).solution
