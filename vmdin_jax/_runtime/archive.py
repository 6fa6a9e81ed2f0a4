"""Writing an .npz so that it is whole or absent, and reading one that may be neither."""

import contextlib
import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 1
_HEADER = ("format", "version", "structure")


class Damaged(ValueError):
    """A file that was cut short or corrupted."""


def write(path: Path, kind: str, structure: Any, arrays: dict[str, np.ndarray]) -> None:
    """Write beside `path`, then rename, so that any earlier file stays whole until this one is."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    path = path.resolve()  # a link keeps pointing at the result
    header = dict(zip(_HEADER, (kind, VERSION, json.dumps(structure)), strict=True))
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as stream:
            np.savez(stream, **header, **arrays)  # type: ignore[arg-type]
            stream.flush()
            os.fsync(stream.fileno())
        with contextlib.suppress(FileNotFoundError):
            partial.chmod(path.stat().st_mode)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: Path, kind: str) -> tuple[Any, dict[str, np.ndarray]]:
    """The structure and the arrays. Raises ValueError for a damaged, foreign or newer file."""
    foreign = f"{path} is not a {kind} file"
    with path.open("rb") as stream:
        if not b"PK\x03\x04".startswith(stream.read(4)):
            raise ValueError(f"{foreign}: it is not an .npz archive.")
        stream.seek(0)
        try:
            with np.load(stream, allow_pickle=False) as archive:
                found = str(archive["format"]) if "format" in archive else None
                if found == kind and (version := int(archive["version"])) <= VERSION:
                    arrays = {name: archive[name] for name in archive if name not in _HEADER}
                    return json.loads(str(archive["structure"])), arrays
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, ValueError) as error:
            raise Damaged(f"{path} is truncated or damaged ({error}).") from error
    if found != kind:
        raise ValueError(f"{foreign}. numpy.load opens it.")
    raise ValueError(
        f"{path} has format version {version}, newer than the {VERSION} that this release reads. "
        "Upgrade vmdin_jax."
    )
