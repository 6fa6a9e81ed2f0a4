"""The file of a resumable run, and whether it belongs to a call.

The rule is that of a sweep: compare the fingerprints, and repeat some of the stored work. A run's
limits are no part of either, so a call with other limits goes on from the same file.
"""

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from vmdin_jax._jax.annotations import Vector
from vmdin_jax._storage import read_result, write_result
from vmdin_jax._sweep import fingerprint
from vmdin_jax._sweep.repeating import Series, nudged, rounding_accuracy, unrepeated
from vmdin_jax._sweep.trajectory import Trajectory
from vmdin_jax._train.monitor import Monitor
from vmdin_jax._train.policy import Policy, Round
from vmdin_jax._train.problem import TrainingProblem
from vmdin_jax._train.record import Record, as_rounds
from vmdin_jax._train.rounds import RunConfig, measures_of_batch, observed_at

# The arrays that make a result's file a checkpoint.
_STATES = "checkpoint/states"  # those that were kept
_ROWS = "checkpoint/rows"  # of each state, in the table of rounds
_FINGERPRINT = "checkpoint/fingerprint"  # as JSON

_REMEDY = "Use another checkpoint, or delete that one."
# What a user would change in a call to make each part of a fingerprint differ. Any other part is
# one of f, args and x0.
_OPTIONS = {"observe": "observe", "saving options": "value of every"}


def checkpoint_file(checkpoint: str | os.PathLike) -> Path:
    """Return the file that the argument `checkpoint` stands for, and create its folder."""
    path = Path(checkpoint)
    if path.suffix != ".npz" and path.is_file():
        raise ValueError(
            f"checkpoint must be a folder or an .npz file, but {path} is another file."
        )
    file = path if path.suffix == ".npz" else path / "train.npz"
    file.parent.mkdir(parents=True, exist_ok=True)
    return file


def stored_result(file: Path | None) -> Any:
    """Return the result in a checkpoint, or None if there is no such file yet."""
    if file is None or not file.exists():
        return None
    result, _ = read_result(file)
    return result


class RunCheckpoint:
    """The file of one run. `start` is the record of that run before its first step."""

    def __init__(
        self,
        file: Path,
        problem: TrainingProblem,
        start: Record,
        config: RunConfig,
        monitor: Monitor,
        policy: Policy,
    ):
        self._file = file
        self._names = problem.names
        self._start = start
        self._config = config
        self._monitor = monitor
        self._policy = policy

        # The dynamics and the method follow from the limits. The weights are left out too, since
        # they are computed, and another machine would round them otherwise.
        given = problem.given._replace(state=start.rounds[0].t, dynamics=None, method=None)
        terms = [(term.program, term.draws) for term in config.f.terms]
        times = [sampler and sampler.sampled.time for sampler in problem.samplers]
        self._programs = problem.traced._replace(f=(terms, times), dynamics=None, method=None)
        self._fingerprint = fingerprint.fingerprint(given, self._programs)

    def write(self, record: Record, path: Trajectory) -> None:
        """Write a result that `load` opens, and beside it the kept states as flat vectors."""
        beside = {
            _STATES: np.array(jax.device_get(list(record.states.values()))),
            _ROWS: np.array(list(record.states)),
            _FINGERPRINT: np.array(json.dumps(self._fingerprint)),
        }
        write_result(self._file, path, beside)

    def resume(self, script: Sequence[Round] | None) -> Record:
        """Return the stored record, or the start if there is no file. Refuse another run's.

        A `script` holds the rounds that the run is to repeat.
        """
        if not self._file.exists():
            return self._start
        path, arrays = read_result(self._file)
        if _STATES not in arrays:
            raise ValueError(
                f"{self._file} holds a saved result, but no checkpoint of train. {_REMEDY}"
            )
        old = json.loads(str(arrays[_FINGERPRINT]))
        self._refuse_any(fingerprint.changed_parts(old, self._fingerprint))
        self._refuse_any(self._misfits(path, arrays[_STATES]))

        record = self._record_of(path, arrays)
        if script is not None and not _begins_with(script, record.rounds):
            raise ValueError(f"{self._file} belongs to a run with other stages. {_REMEDY}")
        self._refuse_any(self._unrepeated_states(record, path))
        # Unlike the tests above, this one takes a compilation of its own.
        if not fingerprint.is_conclusive(old, self._fingerprint, self._programs):
            self._refuse_any(self._unrepeated_first_batch(record))
        return record

    def _refuse_any(self, parts: Sequence[str]) -> None:
        if not parts:
            return
        whose = f"{self._file} belongs to a run with another"
        if set(parts) <= _OPTIONS.keys():
            raise ValueError(f"{whose} {_OPTIONS[parts[0]]}. {_REMEDY}")
        raise ValueError(
            f"{whose} f, args or x0: it differs in its {' and '.join(parts)}. {_REMEDY} To train "
            "on from its x all the same, load it with vm.load and pass it as x0."
        )

    def _misfits(self, path: Trajectory, states: np.ndarray) -> list[str]:
        """Return the parts of the call that could not have made arrays like the stored ones."""
        x0, _ = self._start.state
        if path.losses is None or set(path.losses) != set(self._names):
            return ["terms"]
        if states.shape[-1] != x0.size or states.dtype != x0.dtype:
            return ["start"]
        rounds = as_rounds(path.stages, self._names)
        if rounds[0].t != self._start.rounds[0].t:
            return ["start"]
        if rounds[0].rows != self._start.rounds[0].rows:
            return ["size of batch"]
        ts = np.arange(rounds[0].t, rounds[-1].t, self._config.every).astype(x0.dtype)
        if not np.array_equal(path.ts[:-1], ts):
            return ["saving options"]
        if _row_shapes(path.observed) != _row_shapes(self._start.histories[0].get("observed")):
            return ["observe"]
        return []

    def _record_of(self, path: Trajectory, arrays: dict[str, np.ndarray]) -> Record:
        # The file may hold the user's classes in `observed` as mere records, so only leaves count.
        [empty] = self._start.histories
        leaves = jax.tree.leaves({name: getattr(path, name) for name in empty})
        # The last row of a result is that of its final point, which the next step saves again.
        history = jax.tree.unflatten(jax.tree.structure(empty), [leaf[:-1] for leaf in leaves])
        states = jax.device_put([(x, v) for x, v in arrays[_STATES]])
        return Record(
            rounds=tuple(map(self._policy.adopted, as_rounds(path.stages, self._names))),
            states=dict(zip(arrays[_ROWS].tolist(), states, strict=True)),
            histories=(history,),
        )

    def _unrepeated_states(self, record: Record, path: Trajectory) -> list[str]:
        """Measure the start and each stored state again, and return the parts that disagree."""
        start = self._start.state
        if 0 in record.states and not _repeats(record, record.states[0], start, lambda *xv: xv):
            return ["start"]

        def losses(x: Vector, v: Vector) -> Sequence[float]:
            return self._monitor.measure(x).losses

        for row, state in (record.states | {0: start}).items():
            if not _repeats(record, record.rounds[row].losses, state, losses):
                return ["losses"]

        observe: Any = self._config.observe
        # One that has effects may read a clock, or write a log.
        if observe is None or observe.code.jaxpr.effects:
            return []

        def observed(x: Vector, v: Vector) -> list:
            return jax.tree.leaves(observed_at(observe, path.ts[-1], x, v))

        last_rows = [rows[-1] for rows in jax.tree.leaves(path.observed)]
        return [] if _repeats(record, last_rows, record.state, observed) else ["observe"]

    def _unrepeated_first_batch(self, record: Record) -> list[str]:
        """Draw the batch of the first step again, which shows its seed, its size and its times."""
        first = next((done for done in record.rounds if done.steps), None)
        if first is None:
            return []
        [history] = record.histories
        stored = history["values"][0], history["grad_norms"][0]
        window = self._monitor.window(first)
        index = np.int32(record.rounds[0].t)

        stage = self._policy.schedule[first.stage]
        # A run in stages may have begun in one stage, with the batches of `solve`.
        for pool in stage.pool, 0:

            def measures(x: Vector, v: Vector, pool: int = pool) -> Sequence:
                return measures_of_batch(self._config, stage._replace(pool=pool), window, index, x)

            if _repeats(record, stored, self._start.state, measures):
                return []
        return ["first batch"]


def _repeats(
    record: Record,
    stored: Sequence,
    state: tuple[Vector, Vector],
    measure: Callable[[Vector, Vector], Sequence],
) -> bool:
    """Return whether `measure(x, v)` gives the `stored` numbers at this state of a run."""
    accuracy = rounding_accuracy(state)

    def histories(numbers: Sequence) -> list[Series]:
        return [Series("", np.asarray(number)[None], accuracy) for number in numbers]

    def repeat(share: float) -> list[Series]:
        return histories(measure(*nudged(state, record.state, share)))

    return not unrepeated(histories(stored), repeat, accuracy)


def _row_shapes(history: Any) -> list[tuple[int, ...]]:
    return [rows.shape[1:] for rows in jax.tree.leaves(history)]


def _begins_with(script: Sequence[Round], rounds: Sequence[Round]) -> bool:
    """Return whether these rounds were planned as the first ones of the script are."""

    def plans(rounds: Sequence[Round]) -> list[tuple]:
        return [(r.stage, r.origin, r.steps, r.horizon, r.cooling) for r in rounds]

    return len(rounds) <= len(script) and np.allclose(plans(script[: len(rounds)]), plans(rounds))
