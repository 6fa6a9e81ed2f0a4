"""The shape of the package: its layers, and what is public."""

import ast
import importlib.util
import inspect
import re
from pathlib import Path

import vmdin_jax as vm

ROOT = Path(__file__).parents[1]


def test_imports_point_up_the_table_of_layers():
    rows = re.findall(
        r"^\| .*? \| (`.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M
    )
    order = [name for row in rows for name in re.findall(r"`(\w+)/?`", row)]
    wrong = []
    for file in ROOT.glob("vmdin_jax/**/*.py"):
        parts = file.relative_to(ROOT).with_suffix("").parts
        if parts[1].startswith("__"):
            continue
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                relative = "." * node.level + (node.module or "")
                base = importlib.util.resolve_name(relative, ".".join(parts[:-1]))
                targets = {f"{base}.{alias.name}".split(".")[1] for alias in node.names}
                wrong += [(file.name, t) for t in targets if order.index(t) > order.index(parts[1])]
    assert not wrong


def public():
    for name in dir(vm):
        item = getattr(vm, name)
        if inspect.ismodule(item):
            assert [n for n in dir(item) if not n.startswith("_")] == sorted(item.__all__)
            yield from ((f"{name}.{n}", getattr(item, n)) for n in item.__all__)
        else:
            yield name, item


def test_the_manual_lists_every_public_name_and_each_has_an_example():
    page = (ROOT / "docs/interface.md").read_text("utf-8")
    listed = set(re.findall(r"`([\w.]+)`", page[page.index("## Every public name") :]))
    names = dict(public())
    assert [name for name in names if name.rpartition(".")[2] not in listed] == []
    assert [name for name, item in names.items() if ">>>" not in (item.__doc__ or "")] == []
