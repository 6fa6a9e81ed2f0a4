"""Running the Python files that the command line names."""

import contextlib
import itertools
import sys
import traceback
import types
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any


def lookup(spec: str) -> tuple[Any, dict[str, Any]]:
    """What FILE.py:NAME names, and all that the file defines."""
    file, _, name = spec.rpartition(":")
    if not Path(file).is_file():
        raise ValueError(f"no such file: {file}")
    path = Path(file).resolve()
    module = as_script(file, lambda: _run(path))
    if name not in module:
        raise ValueError(f"{file} defines no {name!r}.")
    return module[name], module


def _run(file: Path) -> dict[str, Any]:
    """As a module of its package, or of one made up for its folder, so relative imports work."""
    sys.path.insert(0, str(file.parent))  # lets it import its neighbours
    parents = list(itertools.takewhile(lambda p: (p / "__init__.py").exists(), file.parents))
    root = parents[-1] if parents else file.parent
    package = types.ModuleType(f"vmdin_model_{uuid.uuid4().hex}")
    package.__path__ = [str(root)]
    sys.path += [str(root.parent)] * bool(parents)
    module = types.ModuleType(
        ".".join([package.__name__, *file.relative_to(root).parts[:-1], "__model__"])
    )
    vars(module).update(__file__=str(file), __package__=module.__name__.rpartition(".")[0])
    sys.modules.update({package.__name__: package, module.__name__: module})
    exec(compile(file.read_bytes(), file, "exec"), vars(module))
    return vars(module)


def as_script(file: str, action: Callable[[], Any]) -> Any:
    """Run code of that file with no arguments of ours, and from its folder if it needs that."""
    folder, arguments = Path(file).resolve().parent, sys.argv

    def attempt() -> Any:
        try:
            return action()
        except FileNotFoundError:
            with contextlib.chdir(folder):
                return action()

    sys.argv = [file]
    try:
        return guarded(file, attempt)
    finally:
        sys.argv = arguments


def guarded(what: str, action: Callable[[], Any]) -> Any:
    """Run the user's code, and turn whatever it raises into one line that says where."""
    try:
        return action()
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [
            f for f in frames if not any(s in f.filename for s in ("-packages", "vmdin_jax", "<"))
        ]
        place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
        raise ValueError(f"{what} raised {type(error).__name__}{place}: {error}") from error
