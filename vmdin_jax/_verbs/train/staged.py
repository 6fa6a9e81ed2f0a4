"""A run in stages: Python chooses each round, and compiled code takes its steps."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from vmdin_jax._methods.semi_implicit import SemiImplicit
from vmdin_jax._model.losses import Terms
from vmdin_jax._model.status import Status
from vmdin_jax._runtime.annotations import Tree, Vector
from vmdin_jax._runtime.compiling import Compiled, numpy_rules
from vmdin_jax._runtime.progress import deferred_interrupt, progress_bar
from vmdin_jax._runtime.tracing import Program, replace
from vmdin_jax._runtime.workers import one_blas_thread
from vmdin_jax._verbs.request import complete
from vmdin_jax._verbs.train.monitor import Monitor
from vmdin_jax._verbs.train.policy import Budget, Policy, Round, best_of, sound_end
from vmdin_jax._verbs.train.problem import Training, final_losses
from vmdin_jax._verbs.train.record import (
    Record,
    as_rounds,
    as_table,
    last_round,
    read_checkpoint,
    write_checkpoint,
)
from vmdin_jax._verbs.train.rounds import End, Setup, Steps, advance
from vmdin_jax._verbs.train.sampling import Window, equations
from vmdin_jax._verbs.train.stages import FIRST, PATIENCE, Supply, dynamics_of, ladder
from vmdin_jax._verbs.trajectory import Trajectory

_SAVE_EVERY = 1.0  # seconds between checkpoints, at least
_SAVE_SHARE = 0.02  # of the time, at most
_OVERDETERMINED = 4  # residuals for each variable
_TELLING = 64  # held-out rows, enough to show overfitting
_OVERFITTED = 30  # the ratio of the losses on held-out rows and on the others

_observed = Compiled(Program.__call__)


class StagedRun:
    def __init__(self, p: Training, budget: Budget, earlier: Trajectory | None):
        r, self._p, self._budget = p.traced, p, budget
        assert r.every is not None
        f, sources, args = jax.device_put((r.f, p.sources, r.args))  # once, not for every round
        self._setup = Setup(f, sources, args, p.scales, r.observe, r.every)
        self._monitor = Monitor(self._setup)
        supplies = [
            Supply(1, 1, sum(term.sizes))
            if source is None
            else Supply(source.sampled.batch_size, source.sampled._count or np.inf, sum(term.sizes))
            for term, source in zip(r.f.terms, sources, strict=True)
        ]
        self._ladder, n = ladder(supplies, p.x0.size), p.x0.size
        sees_fresh = any(source and source.is_endless for source in sources)
        sees_fresh |= self._monitor.rows_held_out >= _TELLING
        if not sees_fresh and sum(s.available * s.rows for s in supplies) < _OVERDETERMINED * n:
            del self._ladder[FIRST + 1 :]  # large steps could overfit, and nothing would show it
        has_equation = any(equations(r.f, sources))
        self._policy = Policy(self._ladder, budget, n, self._setup.most_steps, has_equation)
        self._compiled: set[int] = set()
        self._record = self._start(earlier)
        self._began = time.perf_counter()

    def _start(self, earlier: Trajectory | None) -> Record:
        """A first round of no steps."""
        p, first = self._p, self._policy.first(timed=self._monitor.span is not None)
        with numpy_rules():
            v = 0 * p.x0 if p.given.v0 is None else p.layout.flatten(p.given.v0)
        if earlier is not None:
            first = first._replace(t=round(float(earlier.t)), horizon=1.0)
        if earlier is not None and earlier.stages is not None:
            last = last_round(earlier.stages)
            stage, highest = (min(i, first.highest) for i in (last.stage, last.highest))
            first = first._replace(stage=stage, highest=highest, horizon=last.horizon)
        losses, fresh, median = self._monitor(p.x0)
        first = first._replace(losses=tuple(losses), fresh_loss=fresh, median_loss=median)
        first = first._replace(rows=self._ladder[first.stage].rows)
        blank = jax.tree.map(lambda row: row[:0], self._last_row(first, p.x0, v, 0.0))
        return Record((first,), {0: (p.x0, v)}, (blank,))

    def run(self, stages: Any, checkpoint: Path | None, progress: bool | None) -> Trajectory:
        """With `stages`, those rounds are repeated, and none is chosen."""
        script = None if stages is None else self._script(stages)
        if checkpoint and checkpoint.exists():
            self._record = read_checkpoint(checkpoint, self._record, self._p.names)
        if checkpoint:
            self._save(checkpoint)  # a fault shows now, and what it needs is compiled
        self._began = time.perf_counter() - self._record.rounds[-1].seconds
        try:
            with self._bar(progress) as bar, one_blas_thread():
                self._take_rounds(script, checkpoint, bar)
        except KeyboardInterrupt:
            self._return_to(best_of(self._record.rounds))
            path = self._result(Status.INTERRUPTED)
        else:
            if script is None and not self._budget.is_met(self._record.rounds[-1]):
                self._return_to(sound_end(self._record.rounds))
            path = self._result(self._status())
        if checkpoint:
            write_checkpoint(checkpoint, self._record, path)
        return path

    def _script(self, stages: Any) -> tuple[Round, ...]:
        rounds = as_rounds(stages, self._p.names)
        sizes = dict(enumerate(stage.rows for stage in self._ladder))
        if any(sizes.get(r.stage) != r.rows for r in rounds):
            raise ValueError("stages are those of a run with other batches, or another size of x0.")
        return rounds

    def _take_rounds(
        self, script: tuple[Round, ...] | None, checkpoint: Path | None, bar: tqdm
    ) -> None:
        origins = {r.origin for i, r in enumerate(script or ()) if r.origin != i - 1}
        save_at = 0.0
        while True:
            rounds = self._record.rounds
            plan = next(iter(script[len(rounds) :]), None) if script else self._policy.next(rounds)
            if plan is None:
                return
            with deferred_interrupt():
                self._take(plan, origins)
            self._show(bar)
            if checkpoint and (began := time.perf_counter()) >= save_at:
                self._save(checkpoint)
                save_at = began + max(_SAVE_EVERY, (time.perf_counter() - began) / _SAVE_SHARE)

    def _take(self, plan: Round, keep: set[int]) -> None:
        record, every = self._record, self._setup.every
        x, v = record.states[plan.origin]
        t, t0 = record.rounds[-1].t, record.rounds[0].t
        if plan.steps and plan.stage not in self._compiled:
            with self._off_the_clock():
                self._advance(plan._replace(steps=0), x, v)
            self._compiled.add(plan.stage)
        if not plan.steps:
            again = record.rounds[plan.origin]._replace(origin=plan.origin, steps=0, skipped=0, t=t)
            blank = jax.tree.map(lambda rows: rows[:0], record.saved[0])
            again = again._replace(seconds=record.rounds[-1].seconds)
            self._record = record.after(again, (x, v), blank, keep)
            return

        end = self._advance(plan, x, v)
        steps, skipped = int(end.steps), int(end.skipped)
        ts = np.arange(t + (t0 - t) % every, t + steps, every).astype(x.dtype)
        saved = jax.tree.map(lambda rows: np.asarray(rows)[: len(ts)].copy(), end.saved)
        losses, fresh, median = self._monitor(end.x)
        done = plan._replace(
            steps=steps,
            rows=self._ladder[plan.stage].rows,
            t=t + steps,
            seconds=time.perf_counter() - self._began,
            skipped=skipped,
            code=int(end.code),
            damping=float(end.damping),
            batch_loss=float(end.total) / (steps - skipped) if steps > skipped else np.nan,
            fresh_loss=fresh,
            median_loss=median,
            losses=tuple(losses),
        )
        self._record = record.after(done, (end.x, end.v), saved | {"ts": ts}, keep)

    def _advance(self, plan: Round, x: Vector, v: Vector) -> End:
        t, t0 = self._record.rounds[-1].t, self._record.rounds[0].t
        start, stop = self._monitor.span or (0, 0)
        until = start + plan.horizon * (stop - start) if plan.horizon < 1 else np.inf
        index, until_saved, length = np.array(
            [t, (t0 - t) % self._setup.every, plan.steps], "int32"
        )
        cooling, damping = np.array(
            [plan.cooling, self._record.rounds[plan.origin].damping], x.dtype
        )
        window = Window(float(until), np.bool_(plan.cooling < 1))
        steps = Steps(index, until_saved, length, cooling, damping, window)
        return jax.block_until_ready(advance(self._setup, self._ladder[plan.stage], steps, x, v))

    def _return_to(self, row: int) -> None:
        if row != len(self._record.rounds) - 1:
            self._take(self._record.rounds[row]._replace(origin=row, steps=0), set())

    @contextlib.contextmanager
    def _off_the_clock(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._began += time.perf_counter() - began

    def _save(self, file: Path) -> None:
        write_checkpoint(file, self._record, self._result(Status.INTERRUPTED))

    def _bar(self, progress: bool | None) -> tqdm:
        if self._budget.seconds is None:
            return progress_bar(self._budget.steps, "step", progress)
        return progress_bar(100, "%", progress)

    def _show(self, bar: tqdm) -> None:
        rounds, names = self._record.rounds, self._p.names
        losses = zip(names if len(names) > 1 else ["loss"], rounds[-1].losses, strict=True)
        bar.set_postfix({name: f"{loss:.2g}" for name, loss in losses}, refresh=False)
        if self._budget.seconds is None:
            bar.update(rounds[-1].t - rounds[0].t - bar.n)
        else:
            bar.update(min(100, round(100 * self._budget.spent(rounds))) - bar.n)

    def _status(self) -> Status:
        rounds, budget = self._record.rounds, self._budget
        steps, met = rounds[-1].t - rounds[0].t, budget.is_met(rounds[-1])
        stopped = [r for r in rounds if r.steps][-1:] or rounds
        if stopped[0].failed:
            return Status(stopped[0].code or Status.NON_FINITE)
        if 2 * sum(r.skipped for r in rounds) > steps:
            return Status.NON_FINITE
        if budget.is_open and budget.target is not None and not met:
            return Status.LITTLE_PROGRESS
        if budget.steps == 0:
            return Status.OK
        judged = [r for r in rounds if r.cooling == 1][-1]  # while the held-out rows were unseen
        overfitted = (
            self._monitor.rows_held_out and judged.fresh_loss > _OVERFITTED * judged.batch_loss
        )
        between = judged.fresh_loss if overfitted and isinstance(self._p.given.f, Terms) else 0.0
        return Status(int(self._p.status(self._record.state[0], between, content=met)))

    def _last_row(self, last: Round, x: Vector, v: Vector, grad_norm: Any) -> dict[str, Tree]:
        """Of the histories. It has no batch, and takes the loss on fresh points."""
        numbers = {"ts": last.t, "values": last.fresh_loss, "grad_norms": grad_norm}
        row: dict[str, Tree] = {name: np.asarray(value, x.dtype) for name, value in numbers.items()}
        if self._setup.observe is not None:
            row["observed"] = _observed(self._setup.observe, row["ts"], x, v)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], row)

    def _result(self, status: Status) -> Trajectory:
        p, (rounds, _, saved), (x, v) = self._p, self._record, self._record.state
        last, t0 = rounds[-1], rounds[0].t
        losses, grad_norm = final_losses(self._setup.f, self._setup.args, x)
        pieces = *saved, self._last_row(last, x, v, grad_norm)
        history = jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)
        steps, skipped = last.t - t0, sum(r.skipped for r in rounds)
        counts = {"steps": steps, "skipped_steps": skipped, "cg_iterations": 0}
        counts |= {"gradients": steps, "factorizations": steps - skipped}
        arrays = {
            "_code": np.int32(status),
            "t": history["ts"][-1],
            "value": np.sum(losses),
            "stats": {name: np.int32(count) for name, count in counts.items()},
            "observed": None,
            **history,
        }
        path = Trajectory(
            **jax.device_put(arrays),
            x=p.layout.unflatten(x),
            v=p.layout.unflatten(v),
            grad_norm=grad_norm,
            xs=None,
            vs=None,
            dynamics=None,
            method=None,
            linear_solver="Woodbury" if last.rows < x.size else "NormalEquations",
        )
        # These describe the last stage, and cannot repeat the run.
        cooldown = last.t - 1.0, float(last.t)
        method = SemiImplicit(1.0, steps, t0=float(t0), cooldown=cooldown, patience=PATIENCE)
        dynamics, method = dynamics_of(self._ladder[last.stage]), replace(method, _scales=p.scales)
        return dataclasses.replace(
            complete(path, p.given._replace(dynamics=dynamics, method=method)),
            losses=dict(zip(p.names, losses, strict=True)),
            weights=p.weights,
            stages=as_table(rounds, p.names),
        )
