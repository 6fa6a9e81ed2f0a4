"""The one loop of the fixed-step methods.

Step k evaluates f at xₖ, records it, decides whether the lane goes on, and only then asks the
method for xₖ₊₁. A lane that has stopped goes through the motions beside the others, and its results
are discarded.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from vmdin_jax._linear.eigenbasis import Eigenbasis
from vmdin_jax._linear.squares import SquaresSolver
from vmdin_jax._linear.system import LastSolve, LinearSolver
from vmdin_jax._methods.clock import Clock, coefficients_at, is_restart_due
from vmdin_jax._methods.counted import CountedOracle, Evaluation, Solves, Surroundings, Tally
from vmdin_jax._methods.marching import march, while_running
from vmdin_jax._methods.task import Point, Run, Task, saved_indices
from vmdin_jax._model.composite import Penalty
from vmdin_jax._model.dynamics import schedules
from vmdin_jax._model.feedback import Feedback, Snapshot
from vmdin_jax._model.gauss_newton import expanded
from vmdin_jax._model.oracle import Oracle, evaluate, finite_for_derivatives, guarded
from vmdin_jax._model.status import Status, first_failure
from vmdin_jax._runtime.annotations import Count, Flag, Scalar, Tree, Vector
from vmdin_jax._runtime.derivatives import isolated, zero_unless
from vmdin_jax._runtime.lanes import lane_max
from vmdin_jax._runtime.numerics import quick_norm, select

if TYPE_CHECKING:
    from vmdin_jax._methods.fixed_step import FixedStep

_SOLVER_WORK = "cg_iterations", "factorizations"  # which count even in a step that fails


class Iterate(NamedTuple):
    """Where a step begins."""

    k: Count  # steps since the start of this run
    t: Scalar
    gamma: Scalar  # the time of this step
    x: Vector
    v: Vector
    dynamics: Any
    clock: Clock | None
    next_t: Scalar
    restarted: Any = False  # whether v has just been set to 0
    coefficients: Any = None  # those of the dynamics, here

    @property
    def schedule_times(self) -> tuple[Scalar, Scalar]:
        """What the schedules' clock reads at both ends of the step."""
        if self.clock is None:
            return self.t, self.next_t
        return self.clock.reading(self.t), self.clock.reading(self.next_t)


class Move(NamedTuple):
    """Where a step ends."""

    x: Vector
    v: Any = None  # None is the difference of the iterates, over the time of the step
    state: Tree = None  # the method's own, for its next step
    evaluation: Evaluation | None = None  # of f at x, if the method has it
    failed: Any = False  # whether it has given up on finding a point where f is finite


class Lane(NamedTuple):
    """Between step k − 1 and step k."""

    move: Move  # to xₖ, which has yet to be judged
    last: Point  # the last iterate at which f was finite
    running: Flag
    code: Count  # the first `Status` that was not OK
    bad_batches: Count  # in a row
    steps: Count
    skipped: Count
    counts: Int[Array, " kinds"]  # up to `last`
    tally: Tally  # of the step after `last`
    clock: Clock | None = None
    restarts: Count | None = None

    @classmethod
    def before(cls, move: Move, t0: Scalar, v0: Vector, tally: Tally) -> "Lane":
        """Before step 0. `tally` is that of the start."""
        none, unknown = jnp.int32(0), jnp.zeros_like(t0)
        return cls(
            move=move._replace(failed=jnp.asarray(move.failed)),
            last=Point(t0, move.x, v0, unknown, unknown),
            running=jnp.array(True),
            code=first_failure((~jnp.all(jnp.isfinite(v0)), Status.NON_FINITE)),
            bad_batches=none,
            steps=none,
            skipped=none,
            counts=tally.counts,
            tally=tally._replace(counts=0 * tally.counts),
        )


class Driver(NamedTuple):
    """What stays the same throughout a run."""

    method: "FixedStep"
    dynamics: Any
    penalty: Penalty | None
    solver: LinearSolver | None
    x0: Vector
    patience: int = 0  # how many batches in a row may be non-finite
    clock: Clock | None = None  # at the start
    varying: tuple[Vector, Vector] | None = (
        None  # the time and the size of each step, if that varies
    )
    measures: bool = True  # whether anything reads ‖∇f‖ on the way

    @classmethod
    def of(cls, method: "FixedStep", task: Task) -> "Driver":
        t0, size = method.timing
        earlier = task.state["clock"] if isinstance(task.state, dict) else None
        t0, patience = (
            jnp.asarray(t0, task.x0.dtype),
            (method.patience or 0) * task.objective.sampled,
        )
        clock, varying = Clock.of(method, task.dynamics, t0, earlier), None
        if clock is not None and callable(size):
            ks = (clock.taken + jnp.arange(method.num_steps + 2)).astype(t0.dtype)
            sizes = jax.vmap(lambda k: jnp.asarray(size(k), t0.dtype))(ks)
            varying = t0 + jnp.append(0, jnp.cumsum(sizes[:-1])), sizes
        closed = task.dynamics and any(
            isinstance(s, Feedback) for s in schedules(task.dynamics).values()
        )
        measures = bool(
            task.saving.grad_norms or method.gtol is not None or method.solves or closed
        )
        parts = task.dynamics, task.penalty, task.solver, task.x0
        return cls(method, *parts, patience, clock, varying, measures)

    def time(self, k: Count | int) -> tuple[Scalar, Scalar]:
        """tₖ and γ."""
        if self.varying is not None:
            return self.varying[0][k], self.varying[1][k]
        t0, gamma = (jnp.asarray(time, self.x0.dtype) for time in self.method.timing)
        return t0 + k * gamma, gamma

    def first_batch(self) -> Count:
        """The number of the first step, which picks its batch. All lanes see the same."""
        if self.clock is not None and self.varying is not None:
            return lane_max(self.clock.taken)
        t0, gamma = self.time(0)
        return lane_max(jnp.where(gamma > 0, jnp.round(t0 / gamma), 0).astype(np.int32))

    def start(self, f: Oracle, index: Count, v0: Vector, state: Tree = None) -> Lane:
        """On the batch of that index. `state` is the method's from an earlier run, to go on
        from."""
        (t0, gamma), none = self.time(0), jnp.int32(0)
        around = Surroundings.at(f, self.x0, self.solver, index)
        guess = None if self.solver is None else v0
        counted = CountedOracle(around, self.penalty, self.method.counts, guess=guess)
        at = Iterate(none, t0, gamma, self.x0, v0, self.dynamics, self.clock, t0 + gamma)
        move = self.method.start(counted, at) if state is None else Move(self.x0, state=state)
        lane = Lane.before(move, t0, v0, counted.tally)
        return lane._replace(clock=self.clock, restarts=none if self.method.restart_test else None)

    def step(self, f: Oracle, index: Count, memory: Tree, s: Lane, k: Count) -> Lane:
        """Judge xₖ on the batch of that index, and find xₖ₊₁ unless the lane ends here."""
        (t, gamma), first, method = self.time(k), k == 0, self.method
        batch = f.batch(index, without_missing=self.patience > 0)
        local, x, found = self._evaluate(batch, s.move, jnp.where(first, 0, self.x0))

        # The start is kept whatever f is there, and a later point if f is finite.
        kept = s.running & (found.finite | first)
        v = s.move.v
        if v is None:
            v = jnp.where(first, s.last.v, (s.move.x - s.last.x) / self.time(k - 1)[1])
        here = Point(t, s.move.x, v, *self.measure(s.move.x, found, s.running))
        here = here if self.measures else here._replace(grad_norm=jnp.zeros_like(t))
        last, restarted = select(kept, here, s.last), jnp.array(False)
        if method.restart_test:
            s, last, restarted = self._restarted(s, last, found.grad, kept & ~first)

        # A batch that is not finite is skipped, while patience lasts.
        bad_batches = jnp.where(found.finite, 0, s.bad_batches + 1)
        lost = (bad_batches > self.patience) | (s.code == Status.NON_FINITE.value)
        reached = s.running & ~lost
        skipped = reached & ~found.finite
        if self.patience:
            last = last._replace(t=jnp.where(skipped, t, last.t), v=jnp.where(skipped, v, last.v))
        arrived = False if method.gtol is None else last.grad_norm <= method.gtol
        continuing = reached & (k < method.num_steps) & ~jnp.asarray(arrived)

        stepping = continuing & ~skipped
        at = Iterate(
            k, t, gamma, last.x, last.v, self.dynamics, s.clock, self.time(k + 1)[0], restarted
        )
        around = Surroundings(f, index, batch, local, x, self.solver, memory)
        guess = s.tally.solves and s.tally.solves.solution
        measures = last.value, last.grad_norm
        own = method, self.penalty, at, measures, found, s.move.state, guess, stepping
        move, tally, clock, valid = _isolated(f, _advance, stepping, own, around)
        tally, report = jax.lax.stop_gradient(tally), tally.report
        moving = stepping & valid & report.finite & ~move.failed
        if self.patience:  # x itself may be to blame
            counted = CountedOracle(around, self.penalty, method.counts, guess=guess)
            retaken = method.retake(counted, at, s.move.state)._replace(failed=move.failed)
            move, tally = select(skipped, (retaken, counted.tally), (move, tally))
            moving |= continuing & skipped

        solver_work = np.isin(method.counts, _SOLVER_WORK)
        return Lane(
            move=select(moving, move, s.move._replace(x=last.x)),
            last=last,
            running=moving,
            code=first_failure(
                ((s.code != 0) | ~s.running, s.code),
                (lost, Status.NON_FINITE),
                (stepping & ~valid, Status.BAD_SCHEDULE),
                (stepping & ~report.converged, Status.LINEAR_SOLVE),
                (move.failed, Status.NON_FINITE),
            ),
            bad_batches=bad_batches,
            steps=jnp.where(reached, k, s.steps),
            skipped=s.skipped + (skipped & ~first),
            counts=s.counts
            + solver_work * tally.counts
            + (reached & ~solver_work) * s.tally.counts,
            tally=tally,
            clock=select(moving & stepping, clock, s.clock),
            restarts=s.restarts,
        )

    def measure(self, x: Vector, found: Evaluation, wanted: Flag) -> tuple[Scalar, Scalar]:
        """f + g, and how far it is from stationary: the same for every lane and method."""
        if self.penalty is None:
            return measured(None, x, found)

        def sound_if_finite(own: tuple, _: None) -> tuple[Tree, Flag]:
            return measured(*own), own[-1].finite

        return isolated(sound_if_finite, wanted, (self.penalty, x, found))

    def _restarted(self, s: Lane, last: Point, grad: Vector, may: Flag) -> tuple[Lane, Point, Flag]:
        """The lane and its new point after the test for a restart, and whether that called for
        one."""
        assert s.clock is not None and s.restarts is not None
        uphill = grad if self.penalty is None else self.penalty.residual(last.x, grad)
        due = may & is_restart_due(self.method.restart_test, s.last, last, uphill)
        s = s._replace(clock=s.clock.set_back(due, last.t), restarts=s.restarts + due)
        return s, last._replace(v=jnp.where(due, 0, last.v)), due

    def _evaluate(
        self, f: Oracle, move: Move, fallback: Vector
    ) -> tuple[Oracle, Vector, Evaluation]:
        """The function and the point for second derivatives, and f and ∇f."""
        if move.evaluation is not None:
            found = move.evaluation
        elif isinstance(self.solver, SquaresSolver):  # it reuses the r and J of the gradient
            (value, grad, f), finite = guarded(expanded, f, move.x, fallback)
            f, found = zero_unless(finite, f), Evaluation(value, grad, finite)
        else:
            found = Evaluation(*evaluate(f, move.x, fallback))
            if (
                not self.measures
            ):  # the compiler then drops the gradient, unless the method takes it
                found = found._replace(finite=jnp.isfinite(found.value + 0 * jnp.sum(move.x)))
        return f, finite_for_derivatives(move.x, found.finite, fallback), found


def measured(penalty: Penalty | None, x: Vector, found: Evaluation) -> tuple[Scalar, Scalar]:
    if penalty is None:
        return found.value, quick_norm(found.grad)
    return found.value + penalty.value(x), quick_norm(penalty.residual(x, found.grad))


def snapshot(penalty: Penalty | None, at: Iterate, found: Evaluation) -> Snapshot:
    value, grad_norm = measured(penalty, at.x, found)
    return Snapshot(at.t, at.x, at.v, value, found.grad, grad_norm)


def _advance(own: tuple, around: Surroundings) -> tuple[tuple, Flag]:
    """The method's step, its tally, the clock, and whether it had valid coefficients; and whether
    it is sound."""
    method, penalty, at, (value, grad_norm), found, state, guess, stepping = own
    valid, clock = at.gamma > 0, at.clock
    if at.dynamics is not None:
        now = Snapshot(at.t, at.x, at.v, value, found.grad, grad_norm)
        c, clock = coefficients_at(at.dynamics, clock, now)
        at, valid = at._replace(coefficients=c), valid & c.admissible
    known, active = (at.x, found), stepping & valid
    f = CountedOracle(around, penalty, method.counts, active=active, known=known, guess=guess)
    move = method.advance(f, at, state)
    tally = f.tally._replace(counts=active * f.tally.counts)
    move = move._replace(failed=jnp.asarray(move.failed))
    return (move, tally, clock, valid), valid & jnp.isfinite(jnp.sum(move.x))


def _isolated(f: Oracle, fn: Any, wanted: Flag, own: Tree, shared: Tree) -> Tree:
    if f.structure.mutable:  # JAX cannot compile a `Ref` under a custom derivative
        return zero_unless(wanted, fn(own, shared)[0])
    return isolated(fn, wanted, own, shared)


class _Carry(NamedTuple):
    lane: Lane
    memory: Tree  # the linear solver's
    before: Int[Array, " kinds"]  # the lane's counts before its last step


def run(method: "FixedStep", task: Task) -> Run:
    f, solver, x0, last_step = task.objective, task.solver, task.x0, method.num_steps
    driver = Driver.of(method, task)
    first, patience = driver.first_batch(), driver.patience

    def step(carry: _Carry, k: Count) -> _Carry:
        s, memory, before = carry.lane, carry.memory, carry.lane.counts
        effort = s.tally.report.iterations
        if memory is not None:
            s, memory = _refreshed(driver, f.batch(first + k), memory, s, k < last_step)
        due = s.running & (k <= last_step)

        def advance(s: Lane) -> Lane:
            return driver.step(f, first + k, memory, s, k)

        return _Carry(while_running(task, due, advance, s, effort, may_idle), memory, before)

    def point(carry: _Carry) -> Point:
        """With the work that led to it. The lane's counts hold the next step's solves too."""
        counts = jnp.where(np.isin(method.counts, _SOLVER_WORK), carry.before, carry.lane.counts)
        return carry.lane.last._replace(stats=dict(zip(method.counts, counts, strict=True)))

    # Without a tolerance, the lanes of a chunk seldom all stop early.
    may_finish = method.gtol is not None
    may_idle = may_finish or solver is not None or (task.saving.every or 1) > 1
    earlier = task.state if method.resumes else None
    if earlier is not None and [a.shape for a in earlier] != [a.shape for a in method.kept_state]:
        raise ValueError(
            "x0 is a run of this rule whose state has other shapes. To start afresh, pass its x."
        )
    lane = driver.start(f, first, task.v0, earlier)
    start = _Carry(lane, solver and solver.init(f, x0), lane.counts)
    (end, _, _), saved = march(
        task, last_step, step, point, start, _step_bytes(task, lane), may_finish
    )

    last = end.last
    if f.sampled or not driver.measures:
        finite_at = jax.lax.stop_gradient(last.x) if patience else None
        found = Evaluation(*evaluate(f.evaluation(finite_at), last.x, x0))
        value, grad_norm = driver.measure(last.x, found, jnp.array(True))
        last = last._replace(value=value, grad_norm=grad_norm)
    stats = {"steps": end.steps} | dict(zip(method.counts, end.counts, strict=True))
    if patience:
        stats["skipped_steps"] = end.skipped
    if end.restarts is not None:
        stats["restarts"] = end.restarts
    spoiled = (end.skipped > last_step / 2) | ~jnp.isfinite(last.value + last.grad_norm)
    code = first_failure((end.code != 0, end.code), (spoiled, Status.NON_FINITE))
    ks = jnp.asarray(saved_indices(last_step, task.saving.every), np.int32)
    state = end.move.state if method.resumes else None
    if end.clock is not None:  # with varying steps, the saved times do not show `every`
        state = {"clock": end.clock._asdict(), "every": ks[min(1, len(ks) - 1)]}
    return Run(last, driver.time(ks)[0], saved, ks <= end.steps, code, stats, state)


def _refreshed(driver: Driver, f: Oracle, memory: Tree, s: Lane, due: Flag) -> tuple[Lane, Tree]:
    """The solver's memory for the next step. All lanes share it, so it is outside their groups."""
    assert driver.solver is not None
    solves: Solves = s.tally.solves  # type: ignore[assignment]
    rank = jnp.where(s.running & due, jnp.log(s.last.grad_norm + 1e-30), jnp.nan)
    inputs = memory, f, s.move.x, LastSolve(*solves, rank)
    memory, factorised = driver.solver.update(*jax.lax.stop_gradient(inputs))
    more = np.isin(driver.method.counts, "factorizations") & factorised & s.running
    return s._replace(counts=s.counts + more), memory


def _step_bytes(task: Task, s: Lane) -> int:
    """What the backward pass stores for a step of all lanes."""
    lane, shared = sum(leaf.nbytes for leaf in jax.tree.leaves((s.move, s.last))), 0
    if task.solver is not None:
        storage = task.solver.storage(task.x0.size)
        lane += storage.per_lane * task.x0.itemsize
        shared = storage.shared * task.x0.itemsize
    # In the eigenbasis, repeating a step is cheaper than storing it.
    return (task.lanes * lane + shared) * (64 if isinstance(task.solver, Eigenbasis) else 1)
