"""The folder of a resumable sweep: what the sweep is, and a file for each finished chunk."""

import uuid
from pathlib import Path

import jax
import numpy as np

from .. import _files
from .._lane import Request
from .._types import Tree
from ._chunks import Grid
from ._fingerprint import differences, fingerprint

_MANIFEST, _CHUNK = "vmdin_jax checkpoint", "vmdin_jax chunk"


class Checkpoint:
    """Opens or creates the folder. One that belongs to another sweep raises ValueError."""

    def __init__(self, folder: Path, r: Request, grid: Grid):
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {folder} is a file.")
        self._folder, file, found = folder, folder / "checkpoint.npz", fingerprint(r, grid)
        if not file.exists():
            if self._chunk_files():
                raise ValueError(f"{folder} holds chunks, but no {file.name}. Use another folder.")
            folder.mkdir(parents=True, exist_ok=True)
            _files.write(file, _MANIFEST, {"sweep": uuid.uuid4().hex, "fingerprint": found}, {})
        manifest, _ = _files.read(file, _MANIFEST)
        if changed := differences(manifest["fingerprint"], found):
            raise ValueError(
                f"{folder} belongs to another sweep, which differs in its {' and '.join(changed)}. "
                "Use another folder, or delete that one."
            )
        self._sweep = manifest["sweep"]

    def _chunk_files(self) -> list[Path]:
        return sorted(self._folder.glob("lanes-*.npz"))

    def keep(self, span: slice, whole: Tree) -> None:
        arrays: dict[str, np.ndarray] = {}
        part = _files.encode({name: a[span] for name, a in _named(whole).items()}, arrays)
        start, stop = int(span.start), int(span.stop)
        structure = {"sweep": self._sweep, "lanes": [start, stop], "part": part}
        _files.write(self._folder / f"lanes-{start:09}-{stop:09}.npz", _CHUNK, structure, arrays)

    def restore(self, done: np.ndarray, whole: Tree) -> None:
        """Fill in the finished lanes, and mark them. Those of a damaged file are computed anew."""
        targets = _named(whole)
        for file in self._chunk_files():
            try:
                structure, arrays = _files.read(file, _CHUNK)
            except _files.Damaged:
                continue
            if structure["sweep"] != self._sweep:
                raise ValueError(f"{file} belongs to another sweep. Move it out of the folder.")
            span, part = slice(*structure["lanes"]), _files.decode(structure["part"], arrays, {})
            if targets.keys() <= part.keys():
                for name, target in targets.items():
                    target[span] = part[name]
                done[span] = True


def _named(tree: Tree) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    _files.encode(jax.tree.map(np.asarray, tree), arrays)
    return arrays
