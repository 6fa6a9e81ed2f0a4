"""The folder of a resumable sweep, with a file for each finished chunk.

Each file carries the fingerprint of its sweep. So the folder has no index that could be lost, or
that two processes could both try to create.
"""

import collections
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from vmdin_jax._files import archive, encoding, migrations
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.compiling import Compiled
from vmdin_jax._methods.hessian_free import HessianFree
from vmdin_jax._methods.rule import Rule
from vmdin_jax._sweep import fingerprint, repeating
from vmdin_jax._sweep.fingerprint import Fingerprint
from vmdin_jax._sweep.grid import Grid
from vmdin_jax._sweep.request import Request
from vmdin_jax._sweep.single_run import stationarity_at
from vmdin_jax._sweep.trajectory import Trajectory

SAVES = 8  # how often a small sweep tries to write to its checkpoint
_KIND = "vmdin_jax chunk"
_VOUCHER = "same-sweep"  # with a file of this name, the user vouches for what no digest can settle

# To be raised when the default safeguard of `HessianFree` comes to take other steps. It may act in
# a few lanes alone, and late, so that running others again would not show the change.
_SAFEGUARD_REVISION = 2

RunLanes = Callable[[Request, np.ndarray], Trajectory]


class _StoredChunk(NamedTuple):
    file: Path
    lanes: slice
    fingerprint: Fingerprint | None  # None if it is not known which sweep made the chunk
    safeguard_revision: int
    arrays: dict[str, np.ndarray]


class Checkpoint:
    """The folder of one sweep. Call `resume` once, and then `keep` for each finished chunk."""

    def __init__(self, folder: Path, given: Request, traced: Request, grid: Grid):
        self._folder = folder
        self._given = given
        self._traced = traced
        self._grid = grid
        self._fingerprint = fingerprint.fingerprint(given, traced, grid)
        self._arrays: dict[str, np.ndarray] = {}  # those of the result, by name

    def resume(self, done: np.ndarray, whole: Trajectory, run_lanes: RunLanes) -> None:
        """Copy the finished lanes into `whole`, and mark them in `done`. Refuse another sweep's.

        `whole` holds NumPy arrays with one axis of lanes. `run_lanes(request, lanes)` computes
        some lanes of a traced request.
        """
        folder = self._folder
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {folder} is a file.")
        folder.mkdir(parents=True, exist_ok=True)
        self._arrays = _by_name(whole)
        vouched = (folder / _VOUCHER).exists()

        # Chunks have different fingerprints if the sweep has been resumed by another build.
        lanes_by_fingerprint: dict[str, list[int]] = collections.defaultdict(list)
        strays: dict[Path, list[str]] = {}
        unnamed = []
        for chunk in self._chunks(sorted(folder.glob("lanes-*.npz"))):
            if chunk.fingerprint is None and not vouched:
                raise ValueError(
                    f"{chunk.file} holds finished lanes, but does not record which sweep made "
                    f"them. Move it out of the folder. {self._how_to_vouch()}"
                )
            if changed := self._changed_parts(chunk):
                strays[chunk.file] = changed
            elif self._arrays.keys() <= chunk.arrays.keys():
                self._require_present_safeguard(chunk)
                for name, array in self._arrays.items():
                    array[chunk.lanes] = chunk.arrays[name]
                done[chunk.lanes] = True
                lanes = range(chunk.lanes.start, chunk.lanes.stop)
                lanes_by_fingerprint[json.dumps(chunk.fingerprint)] += lanes
                if chunk.fingerprint is None:
                    unnamed.append(chunk.lanes)
        if strays and not done.any():
            raise ValueError(self._refusal(" and ".join(strays[min(strays)])))

        if not vouched:
            for text, stored_lanes in lanes_by_fingerprint.items():
                self._require_repeated(json.loads(text), whole, np.array(stored_lanes), run_lanes)
        if strays:  # only now is it known that the other chunks are this sweep's
            file = min(strays)
            raise ValueError(
                f"{file} belongs to another sweep, which differs in its "
                f"{' and '.join(strays[file])}. Move it out of the folder."
            )
        if not done.all() and not os.access(folder, os.W_OK):  # before any work is lost
            raise PermissionError(f"Cannot write in {folder}. Use another folder.")
        self._measure_blank_lanes(whole, done)
        for span in unnamed:  # from here on, digests protect them
            self.keep(span)

    def keep(self, span: slice) -> None:
        """Write these lanes of the result that `resume` was given."""
        start = int(span.start)
        stop = int(span.stop)
        file = self._folder / f"lanes-{start:09}-{stop:09}.npz"
        # Another sweep may have begun in this folder while it was still empty.
        for earlier in self._chunks([file] if file.exists() else []):
            if changed := self._changed_parts(earlier):
                raise ValueError(self._refusal(" and ".join(changed)))

        arrays: dict[str, np.ndarray] = {}
        part = encoding.encode({name: array[span] for name, array in self._arrays.items()}, arrays)
        structure = {
            "fingerprint": self._fingerprint,
            "safeguard": _SAFEGUARD_REVISION,
            "lanes": [start, stop],
            "part": part,
        }
        archive.write(file, _KIND, structure, arrays)

    def _chunks(self, files: list[Path]) -> Iterator[_StoredChunk]:
        """Read the chunks one by one. A damaged one is left out, and so is computed again."""
        for file in files:
            try:
                contents = archive.read(file, _KIND)
                migrations.upgrade_chunk(contents, self._folder)
                structure = contents.structure
                arrays = encoding.decode(structure["part"], contents.arrays, {})
                migrations.add_later_state(arrays, self._arrays)
                migrations.blank_earlier_measure(arrays, self._arrays)
            except (archive.Unreadable, KeyError):
                continue
            lanes = slice(*structure["lanes"])
            yield _StoredChunk(
                file, lanes, structure["fingerprint"], structure["safeguard"], arrays
            )

    def _changed_parts(self, chunk: _StoredChunk) -> list[str]:
        """Return the parts of the call in which the chunk's sweep is known to differ."""
        if chunk.fingerprint is not None:
            # Other numbers often change a program too, by its shapes, but they are the cause.
            if changed := fingerprint.changed_numbers(chunk.fingerprint, self._fingerprint):
                return changed
            if changed := fingerprint.changed_programs(chunk.fingerprint, self._fingerprint):
                return [self._in_users_words(program) for program in changed]
        if _observed_shapes(chunk.arrays) != _observed_shapes(self._arrays):
            return ["observe"]
        return []

    def _require_present_safeguard(self, chunk: _StoredChunk) -> None:
        method = self._given.method
        if not isinstance(method, HessianFree) or chunk.safeguard_revision == _SAFEGUARD_REVISION:
            return
        if method.lipschitz is None and not method.watches_values:
            raise ValueError(
                f"{chunk.file} is from a release in which the safeguard of HessianFree took other "
                "steps, so its lanes cannot be mixed with new ones. Use another folder, or delete "
                "that one."
            )

    def _measure_blank_lanes(self, whole: Trajectory, done: np.ndarray) -> None:
        """Give each lane without a `prox_scale` one, and the final `grad_norm` that ranks it."""
        if whole.prox_scale is None:
            return
        is_blank = done & np.isnan(whole.prox_scale)
        if not np.any(is_blank & whole.ok):
            return
        if self._given.method.gtol is not None:
            raise ValueError(
                f"{self._folder} is from a release in which gtol had another meaning with a prox, "
                "so its lanes cannot be mixed with new ones. Use another folder, or delete "
                "that one."
            )
        lanes = np.flatnonzero(is_blank)
        ends = jax.tree.map(lambda x: x[lanes], whole.x)
        scales, grad_norms = _stationarities(self._traced, self._grid, lanes, ends)
        self._arrays["prox_scale"][lanes] = scales
        self._arrays["grad_norm"][lanes] = grad_norms

    def _require_repeated(
        self, old: Fingerprint, whole: Trajectory, lanes: np.ndarray, run_lanes: RunLanes
    ) -> None:
        """Run some of the `lanes` with the fingerprint `old` again, and refuse another result."""
        many = not fingerprint.is_conclusive(old, self._fingerprint, self._traced)
        lanes = repeating.telling_lanes(whole, self._grid.shape, lanes, many)
        stored = jax.tree.map(lambda array: array[lanes], whole)
        found = repeating.unrepeated_lanes(stored, self._traced, lambda run: run_lanes(run, lanes))
        if not found:
            return
        lane = lanes[min(found)]
        fields = found[min(found)]
        suspects = ["observe"] if fields == {"observed"} else self._suspects(old)
        raise ValueError(
            f"{self._refusal(' or '.join(suspects))} As a check, lane {lane} was run again, and "
            f"its {' and '.join(sorted(fields))} did not match the stored results. This also "
            f"happens if the method has changed between releases. {self._how_to_vouch()}"
        )

    def _suspects(self, old: Fingerprint) -> list[str]:
        """Return the programs with other digests, or if none has, all that shape the run."""
        programs = self._fingerprint["programs"]
        names = ["objective", "method"]
        if self._given.dynamics is not None:
            names.insert(1, "schedules")
        changed = [name for name in names if old["programs"].get(name) != programs[name]]
        return [self._in_users_words(name) for name in changed or names]

    def _in_users_words(self, program: str) -> str:
        """Return what the user calls the functions in one program of the fingerprint."""
        if program != "method":
            return program
        method = self._given.method
        parts = ["rule"] if isinstance(method, Rule) else []
        parts += [name for name in ("prox", "g") if getattr(method, name) is not None]
        return " or ".join(parts) or "method"

    def _refusal(self, parts: str) -> str:
        return (
            f"{self._folder} belongs to another sweep, which differs in its {parts}. "
            "Use another folder, or delete that one."
        )

    def _how_to_vouch(self) -> str:
        return (
            "If you are sure that this same call wrote the chunks, create an empty file "
            f"{self._folder / _VOUCHER} and run it again to keep them."
        )


@Compiled
def _stationarities(request: Request, grid: Grid, lanes: np.ndarray, ends: Tree) -> Tree:
    """Return `stationarity_at` for each of these lanes and its end."""

    def of_lane(lane_and_end: Tree) -> Tree:
        lane, end = lane_and_end
        return stationarity_at(grid.lane(grid.instance(request, lane // grid.settings), lane), end)

    return jax.lax.map(of_lane, (lanes, ends))


def _by_name(tree: Tree) -> dict[str, np.ndarray]:
    """Return the arrays of `tree`, and not copies, under the names that they have in a file."""
    arrays: dict[str, np.ndarray] = {}
    encoding.encode(jax.tree.map(np.asarray, tree), arrays)
    return arrays


def _observed_shapes(arrays: dict[str, np.ndarray]) -> dict[str, tuple[int, ...]]:
    """Return the shapes that one lane has of the results of `observe`."""
    return {name: array.shape[1:] for name, array in arrays.items() if name.startswith("observed")}
