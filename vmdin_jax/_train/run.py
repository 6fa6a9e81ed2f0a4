"""A direct call of `train`: Python chooses each round, and compiled code takes its steps."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from vmdin_jax._equation.status import Status, mostly_skipped
from vmdin_jax._jax.annotations import Scalar, Tree, Vector
from vmdin_jax._jax.compiling import numpy_rules
from vmdin_jax._jax.progress import deferred_interrupt, progress_bar
from vmdin_jax._jax.workers import Background, one_blas_thread
from vmdin_jax._objectives.losses import Terms
from vmdin_jax._sweep.trajectory import Trajectory
from vmdin_jax._train.checkpoint import RunCheckpoint
from vmdin_jax._train.monitor import Monitor
from vmdin_jax._train.policy import Limits, Policy, Round, best_row, last_or_best_row, steps_taken
from vmdin_jax._train.problem import TrainingProblem, final_losses
from vmdin_jax._train.record import Record, as_rounds, last_round
from vmdin_jax._train.result import result_of_record
from vmdin_jax._train.rounds import (
    RoundConfig,
    RoundResult,
    RunConfig,
    method_of_run,
    observed_at,
    take_round,
)
from vmdin_jax._train.sampling import which_are_equations
from vmdin_jax._train.stages import FIRST, Stage, TermSize, batch_size_schedule, one_stage_schedule

_SECONDS_BETWEEN_SAVES = 1.0  # at least
_SAVING_SHARE = 0.02  # of the time, at most; a large checkpoint is written less often
_OVERDETERMINED = 4  # residuals for each variable, with which even large steps do not overfit
_ENOUGH_HELD_OUT = 64  # rows, to show overfitting
_OVERFITTED = 30  # a held-out loss this many times that of the batches shows overfitting


class TrainingRun:
    """The loop of rounds, with its clock, its checkpoints and its progress bar.

    Args:
        problem: what is trained.
        limits: when the run ends.
        earlier: the result that it continues, if any.
        one_stage: whether it stays in the user's own batches, and takes the steps of `solve`.
    """

    def __init__(
        self, problem: TrainingProblem, limits: Limits, earlier: Trajectory | None, one_stage: bool
    ):
        self._problem = problem
        self._limits = limits
        self._one_stage = one_stage
        request = problem.traced
        assert request.every is not None
        # The data go to the device once, and not for every round.
        f, samplers, args = jax.device_put((request.f, problem.samplers, request.args))
        cooldown = problem.given.method.cooldown if one_stage else None
        self._config = RunConfig(
            f=f,
            samplers=samplers,
            args=args,
            method=method_of_run(problem.scales, cooldown),
            observe=request.observe,
            every=request.every,
        )
        self._monitor = Monitor(self._config, problem.evaluation, holds_out=not one_stage)
        self._policy = Policy(
            schedule=self._schedule(),
            limits=limits,
            n=problem.x0.size,
            most_round_steps=self._config.most_round_steps,
            has_equation=any(which_are_equations(f, samplers)),
        )
        self._background = Background()
        self._compiled_stages: set[int] = set()
        self._record = self._first_record(earlier)
        self._began = time.perf_counter()

    def _schedule(self) -> dict[int, Stage]:
        """Return the stages that this run may use."""
        sizes = []
        for term, sampler in zip(self._config.f.terms, self._config.samplers, strict=True):
            rows = sum(term.sizes)
            if sampler is None:
                sizes.append(TermSize(batch_size=1, examples=1, rows_per_example=rows))
            else:
                examples = sampler.sampled._count or np.inf
                sizes.append(TermSize(sampler.sampled.batch_size, examples, rows))
        if self._one_stage:
            return one_stage_schedule(sizes)

        n = self._problem.x0.size
        schedule = batch_size_schedule(sizes, n)
        all_rows = sum(size.examples * size.rows_per_example for size in sizes)
        if all_rows < _OVERDETERMINED * n and self._monitor.rows_held_out < _ENOUGH_HELD_OUT:
            # Large steps could overfit, and nothing would show it.
            return {number: stage for number, stage in schedule.items() if number <= FIRST}
        return schedule

    def _first_record(self, earlier: Trajectory | None) -> Record:
        """Return a record whose one round takes no steps, and holds the losses at the start."""
        problem = self._problem
        x0 = problem.x0
        with numpy_rules():
            v0 = 0 * x0 if problem.given.v0 is None else problem.layout.flatten(problem.given.v0)
        first = self._policy.first_round(has_time=self._monitor.time_span is not None)
        if earlier is not None:
            first = first._replace(t=round(float(earlier.t)), horizon=1.0)
            if earlier.stages is not None:
                last = self._policy.adopted(last_round(earlier.stages))
                first = first._replace(stage=last.stage, highest=last.highest, horizon=last.horizon)
        first = first._replace(
            rows=self._policy.schedule[first.stage].rows, **self._monitor.measure(x0)._asdict()
        )
        empty_history = _without_rows(self._history_row(first, x0, v0, grad_norm=0.0))
        return Record(rounds=(first,), states={0: (x0, v0)}, histories=(empty_history,))

    def run(self, stages: Any, file: Path | None, progress: bool | None) -> Trajectory:
        """Train, and return the result. With `stages`, those rounds are repeated."""
        script = None if stages is None else self._rounds_to_repeat(stages)
        checkpoint = None
        if file:
            parts = self._config, self._monitor, self._policy
            checkpoint = RunCheckpoint(file, self._problem, self._record, *parts)
            self._record = checkpoint.resume(script)
            self._save(checkpoint)  # so a bad path fails early, and saving compiles off the clock
        self._began = time.perf_counter() - self._record.rounds[-1].seconds
        try:
            with self._progress_bar(progress) as bar, one_blas_thread(), self._background:
                self._take_rounds(script, checkpoint, bar)
        except KeyboardInterrupt:
            if checkpoint:  # before the return to the best state, which an unbroken run would lack
                self._save(checkpoint)
            self._end_at(best_row(self._record.rounds))
            path = self._result(Status.INTERRUPTED)
        else:
            if script is None and self._may_end_earlier():
                self._end_at(last_or_best_row(self._record.rounds))
            path = self._result(self._status())
            if checkpoint:
                checkpoint.write(self._record, path)
        if self._one_stage:  # only its checkpoint needs the table
            return dataclasses.replace(path, losses=None, stages=None)
        return path

    def _rounds_to_repeat(self, stages: Any) -> tuple[Round, ...]:
        rounds = as_rounds(stages, self._problem.names)
        rows = {number: stage.rows for number, stage in self._policy.schedule.items()}
        if any(rows.get(planned.stage) != planned.rows for planned in rounds):
            raise ValueError(
                "stages comes from a run with other batch sizes, or with an x0 of another size. "
                "Pass the same f and x0 as in that run."
            )
        return rounds

    def _save(self, checkpoint: RunCheckpoint) -> None:
        checkpoint.write(self._record, self._result(Status.INTERRUPTED))

    def _take_rounds(
        self, script: tuple[Round, ...] | None, checkpoint: RunCheckpoint | None, bar: tqdm
    ) -> None:
        # A script holds the rounds of an earlier run, to be repeated. It says in advance to which
        # rows it returns, and their states must be kept.
        keep = {plan.origin for row, plan in enumerate(script or ()) if plan.origin != row - 1}
        next_save = 0.0
        while True:
            plan = self._next_round(script)
            if plan is None:
                return
            if plan.steps:
                self._compile(plan)
            with deferred_interrupt():
                if plan.steps:
                    self._take(plan, keep)
                else:
                    self._return_to(plan.origin, keep)
            self._show(bar)
            now = time.perf_counter()
            if checkpoint and now >= next_save:
                self._save(checkpoint)
                seconds_to_save = time.perf_counter() - now
                next_save = now + max(_SECONDS_BETWEEN_SAVES, seconds_to_save / _SAVING_SHARE)

    def _next_round(self, script: tuple[Round, ...] | None) -> Round | None:
        rounds = self._record.rounds
        if not script:
            return self._policy.next_round(rounds, compiling=self._background.unfinished)
        return script[len(rounds)] if len(rounds) < len(script) else None

    def _compile(self, plan: Round) -> None:
        """Compile the stage of that round off the clock, and later ones on another core."""
        x, v = self._record.state

        def compile_stage(stage: int) -> None:
            self._steps(plan._replace(stage=stage, steps=0), x, v)

        def compile_result() -> None:
            self._problem.status(x)
            self._final_losses(x)

        if plan.stage not in self._compiled_stages:
            with self._off_the_clock():
                self._background.wait_for(plan.stage)
                compile_stage(plan.stage)
            self._compiled_stages.add(plan.stage)
        for stage in self._policy.expected_stages(self._record.rounds):
            self._background.start(stage, functools.partial(compile_stage, stage))
        if len(self._record.rounds) > 2:  # behind the stages, which are needed sooner
            self._background.start("result", compile_result)

    @contextlib.contextmanager
    def _off_the_clock(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._began += time.perf_counter() - began

    def _take(self, plan: Round, keep: set[int]) -> None:
        """Take the steps of a round, measure its end, and add it to the record."""
        record = self._record
        x, v = record.states[plan.origin]
        end = self._steps(plan, x, v)
        steps = int(end.steps)
        skipped = int(end.skipped)

        t = record.rounds[-1].t
        ts = np.arange(t + self._steps_until_saved(), t + steps, self._config.every)
        # A view would keep alive the whole of the round's buffer.
        history = jax.tree.map(lambda rows: np.asarray(rows)[: len(ts)].copy(), end.saved)
        history["ts"] = ts.astype(x.dtype)

        measurement = self._monitor.measure(end.x)
        done = plan._replace(
            steps=steps,
            rows=self._policy.schedule[plan.stage].rows,
            t=t + steps,
            seconds=time.perf_counter() - self._began,
            skipped=skipped,
            cg_iterations=int(end.cg_iterations),
            code=int(end.code),
            damping=float(end.extra_damping),
            batch_loss=float(end.total_loss) / (steps - skipped) if steps > skipped else np.nan,
            **measurement._asdict(),
        )
        self._record = record.after(done, (end.x, end.v), history, keep)

    def _return_to(self, row: int, keep: set[int]) -> None:
        """Add a round of no steps, which ends in the state of that row and repeats its losses."""
        record = self._record
        last = record.rounds[-1]
        done = record.rounds[row]._replace(
            origin=row, steps=0, t=last.t, seconds=last.seconds, skipped=0, cg_iterations=0
        )
        history = _without_rows(record.histories[0])
        self._record = record.after(done, record.states[row], history, keep)

    def _steps_until_saved(self) -> int:
        """Return how many steps come before the next that `every` puts into the histories."""
        return -steps_taken(self._record.rounds) % self._config.every

    def _steps(self, plan: Round, x: Vector, v: Vector, saves_first: bool = False) -> RoundResult:
        """Return where the steps of a round lead from x and v, without recording them."""
        rounds = self._record.rounds
        # These are NumPy's scalars, which are data. A Python integer would be part of the program.
        count: Any = np.int32
        real = x.dtype.type
        config = RoundConfig(
            first_step=count(rounds[-1].t),
            steps=count(plan.steps),
            steps_until_saved=count(0 if saves_first else self._steps_until_saved()),
            cooling=real(plan.cooling),
            extra_damping=real(rounds[plan.origin].damping),
            window=self._monitor.window(plan),
        )
        stage = self._policy.schedule[plan.stage]
        return jax.block_until_ready(take_round(self._config, stage, config, x, v))

    def _progress_bar(self, progress: bool | None) -> tqdm:
        if self._limits.seconds is None:
            return progress_bar(self._limits.steps, "step", progress)
        return progress_bar(100, "%", progress)

    def _show(self, bar: tqdm) -> None:
        rounds = self._record.rounds
        labels = self._problem.names if len(self._problem.names) > 1 else ("loss",)
        losses = zip(labels, rounds[-1].losses, strict=True)
        bar.set_postfix({label: f"{loss:.2g}" for label, loss in losses}, refresh=False)
        if self._limits.seconds is None:
            position = steps_taken(rounds)
        else:
            position = min(100, round(100 * self._limits.spent(rounds)))
        bar.update(position - bar.n)

    def _may_end_earlier(self) -> bool:
        """Return whether a better state on the way may take the place of the last."""
        last = self._record.rounds[-1]
        if self._one_stage:  # it must end where `solve` does
            return last.failed
        return not self._limits.is_target_met(last)

    def _end_at(self, row: int) -> None:
        if row != len(self._record.rounds) - 1:
            self._return_to(row, keep=set())

    def _status(self) -> Status:
        """Return the status of a run that has reached its end."""
        rounds = self._record.rounds
        limits = self._limits
        # A return to an earlier state does not hide the failure that came before it.
        with_steps = [done for done in rounds if done.steps]
        last_with_steps = with_steps[-1] if with_steps else rounds[0]
        if last_with_steps.failed:
            return Status(last_with_steps.code or Status.NON_FINITE)
        if mostly_skipped(sum(done.skipped for done in rounds), steps_taken(rounds)):
            return Status.NON_FINITE
        if self._one_stage and any(done.code for done in rounds):  # it has no damping to raise
            return Status.LINEAR_SOLVE
        is_target_met = limits.is_target_met(rounds[-1])
        if not limits.has_budget and limits.target is not None and not is_target_met:
            return Status.LITTLE_PROGRESS  # it was stuck
        if limits.steps == 0:
            return Status.OK
        x, _ = self._record.state
        return Status(int(self._problem.status(x, self._overfitted_loss(), is_target_met)))

    def _overfitted_loss(self) -> float:
        """Return the loss on the held-out rows of `Terms` if it shows overfitting, or else 0."""
        if not (self._monitor.rows_held_out and isinstance(self._problem.given.f, Terms)):
            return 0.0
        # The cooldown trains on those rows, so the last round before it is judged.
        judged = [done for done in self._record.rounds if done.cooling == 1][-1]
        if judged.fresh_loss > _OVERFITTED * judged.batch_loss:
            return judged.fresh_loss
        return 0.0

    def _history_row(self, last: Round, x: Vector, v: Vector, grad_norm: Any) -> dict[str, Tree]:
        """Return histories of one row, for the end of a round. Its value is the fresh loss."""
        numbers = {"ts": last.t, "values": last.fresh_loss, "grad_norms": grad_norm}
        row: dict[str, Tree] = {name: np.asarray(value, x.dtype) for name, value in numbers.items()}
        if self._config.observe is not None:
            row["observed"] = observed_at(self._config.observe, row["ts"], x, v)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], row)

    def _final_losses(self, x: Vector) -> tuple[list[Scalar], Scalar]:
        return final_losses(self._config.f, self._config.args, x, self._problem.evaluation)

    def _result(self, status: Status) -> Trajectory:
        last = self._record.rounds[-1]
        x, v = self._record.state
        losses, grad_norm = self._final_losses(x)
        last_row = self._history_row(last, x, v, grad_norm)
        if self._one_stage:  # as in `solve`, the last point is seen on the next batch
            one_more = self._steps(last._replace(steps=1), x, v, saves_first=True)
            last_row |= jax.tree.map(lambda rows: np.asarray(rows)[:1], one_more.saved)
        return result_of_record(
            self._problem,
            self._record,
            last_stage=self._policy.schedule[last.stage],
            status=status,
            last_row=last_row,
            losses=losses,
            grad_norm=grad_norm,
        )


def _without_rows(history: dict[str, Tree]) -> dict[str, Tree]:
    return jax.tree.map(lambda rows: rows[:0], history)
