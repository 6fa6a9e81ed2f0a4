"""A round: some steps of the scheme in one compiled call."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from vmdin_jax._linear.choice import choose_stateless
from vmdin_jax._linear.geodesic import Geodesic
from vmdin_jax._linear.squares import NormalEquations, Woodbury
from vmdin_jax._linear.system import LinearSolver
from vmdin_jax._methods.counted import Tally
from vmdin_jax._methods.driver import Driver
from vmdin_jax._methods.lane import Lane, Move
from vmdin_jax._methods.semi_implicit import SemiImplicit
from vmdin_jax._model.gauss_newton import GaussNewton
from vmdin_jax._model.traced_objective import TracedObjective
from vmdin_jax._runtime.annotations import Count, Flag, Scalar, Tree, Vector
from vmdin_jax._runtime.compiling import Compiled
from vmdin_jax._runtime.tracing import replace
from vmdin_jax._verbs.train.sampling import Source, Window, draw
from vmdin_jax._verbs.train.stages import PATIENCE, Stage, dynamics_of

_MOST_STEPS = 4096  # in a round
_MOST_OBSERVED = 64
_RELAXATION = 1.3  # of the extra damping, after each step that was taken whole
_MOST_DAMPING = 1e12


class Setup(NamedTuple):
    """What all rounds of a run share."""

    f: TracedObjective
    sources: list[Source | None]
    args: Tree
    scales: Vector | None
    observe: Callable | None
    every: int

    @property
    def most_steps(self) -> int:
        if self.observe is None:
            return _MOST_STEPS
        return min(_MOST_STEPS, _MOST_OBSERVED * self.every)


class Steps(NamedTuple):
    """What the steps of one round do."""

    t0: Count  # the index of the first
    until_saved: Count  # how many come before the next that is saved
    length: Count
    cooling: Scalar  # the share of v that x moves by
    damping: Scalar  # the factor on the stage's own, at the first
    window: Window


class End(NamedTuple):
    x: Vector
    v: Vector
    saved: dict[str, Tree]  # only its first rows are filled
    steps: Count  # fewer than asked for, after a failure
    skipped: Count
    total: Scalar  # of the other steps' losses
    code: Count
    damping: Scalar


@Compiled
def advance(setup: Setup, stage: Stage, steps: Steps, x: Vector, v: Vector) -> End:
    f, args, zero = setup.f, setup.args, jnp.zeros((), x.dtype)
    method = replace(SemiImplicit(1.0, _MOST_STEPS), _scales=setup.scales)

    def record(s: Lane, k: Count) -> dict[str, Tree]:
        saved = {"values": s.last.value, "grad_norms": s.last.grad_norm}
        if setup.observe is not None:
            saved["observed"] = setup.observe(zero + steps.t0 + k, s.last.x, s.last.v)
        return saved

    def step(carry: tuple[Lane, End]) -> tuple[Lane, End]:
        s, end = carry
        k = end.steps
        batches = [
            draw(term, source, args, s.move.x, steps.t0 + k, size, stage.pool, steps.window)
            for term, source, size in zip(f.terms, setup.sources, stage.sizes, strict=True)
        ]
        objective = f.on(batches, args, x, second_order=False)
        assert isinstance(objective, GaussNewton)
        solver = _solver(objective, stage, s.move.x, setup.scales, zero + steps.cooling)
        # A cooldown of length 1, placed so that this step has the round's share.
        cooldown = k + steps.cooling - 1, k + steps.cooling
        cooled, dynamics = replace(method, cooldown=cooldown), dynamics_of(stage, end.damping)
        s = Driver(cooled, dynamics, None, solver, x, PATIENCE).step(objective, k, None, s, k)

        row, phase = jnp.divmod(k - steps.until_saved, setup.every)

        def save() -> Tree:
            return jax.tree.map(lambda rows, new: rows.at[row].set(new), end.saved, record(s, k))

        saved, skipped = jax.lax.cond(phase == 0, save, lambda: end.saved), s.bad_batches > 0
        total = end.total + jnp.where(skipped, 0, s.last.value)
        # A step that had to be shortened, or that rounding spoiled, asks for more damping.
        report = s.tally.report
        doublings = bool(stage.corrections) * report.iterations + ~report.converged
        factor = jnp.where(doublings > 0, 2 ** (zero + doublings), 1 / _RELAXATION)
        damping = jnp.clip(factor * end.damping, 1, _MOST_DAMPING)
        return s, End(
            s.move.x, s.move.v, saved, k + 1, end.skipped + skipped, total, s.code, damping
        )

    def is_due(carry: tuple[Lane, End]) -> Flag:
        return carry[0].running & (carry[1].steps < steps.length)

    start, none = Lane.before(Move(x, v), zero, v, Tally.empty(method.counts, v)), jnp.int32(0)
    rows = -(-setup.most_steps // setup.every)
    blank = jax.tree.map(
        lambda a: jnp.zeros((rows, *a.shape), a.dtype), jax.eval_shape(record, start, none)
    )
    end = End(x, v, blank, none, none, zero, none, steps.damping)
    return jax.lax.while_loop(is_due, step, (start, end))[1]


def _solver(
    f: GaussNewton, stage: Stage, x: Vector, scales: Vector | None, cooling: Scalar
) -> LinearSolver:
    if not stage.corrections:
        return choose_stateless(f, x.size)

    def residual_after(d: Vector) -> Vector:
        return f.residuals(x + (d if scales is None else scales * d))

    direct = Woodbury(f.rows) if f.rows < x.size else NormalEquations(f.rows)
    return Geodesic(f.rows, direct, residual_after, cooling, stage.corrections)
