"""Running the Python files that the command line names."""

import runpy
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any


def lookup(spec: str) -> tuple[Any, dict[str, Any]]:
    """What FILE.py:NAME names, and all that the file defines."""
    file, _, name = spec.rpartition(":")
    if not Path(file).is_file():
        raise ValueError(f"no such file: {file}")
    sys.path.insert(0, str(Path(file).resolve().parent))  # lets it import its neighbours
    module = guarded(file, lambda: runpy.run_path(file))
    if name not in module:
        raise ValueError(f"{file} defines no {name!r}.")
    return module[name], module


def guarded(what: str, action: Callable[[], Any]) -> Any:
    """Run the user's code, and turn whatever it raises into one line that says where."""
    try:
        return action()
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [
            f for f in frames if not any(s in f.filename for s in ("-packages", "vmdin_jax", "<"))
        ]
        place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
        raise ValueError(f"{what} raised {type(error).__name__}{place}: {error}") from error
