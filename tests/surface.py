"""The public names, parameters and flags, a line each. `python tests/surface.py` prints them."""

import contextlib
import dataclasses
import enum
import inspect
import io
import re

import vmdin_jax as vm
from vmdin_jax._cli import main

COMMANDS = "sweep", "tune", "compare", "minimize", "train", "reproduce"


def public():
    for name in dir(vm):
        item = getattr(vm, name)
        if inspect.ismodule(item):
            yield from ((f"{name}.{n}", getattr(item, n)) for n in item.__all__)
        else:
            yield name, item


def parameters(name, function):
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, p in enumerate(found):
        where = f"argument {place}" if p.kind is p.POSITIONAL_OR_KEYWORD else p.kind.description
        yield f"{name}({p.replace(annotation=p.empty)}) is {where}"


def members(name, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{member.name} is {member.value}" for member in cls)
    own = [base for base in cls.__mro__ if base.__module__.startswith("vmdin_jax")]
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for member in {*fields, *(key for base in own for key in vars(base))}:
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isfunction(method := getattr(cls, member, None)):
                yield from parameters(f"{name}.{member}", method)


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    for flag, choices in re.findall(r"^  (--[\w-]+)(?: \{(.*?)\})?", text.getvalue(), re.M):
        yield from (f"vmdin {command} {flag} {choice}".strip() for choice in choices.split(","))


def surface():
    lines = {line for command in COMMANDS for line in flags(command)}
    for name, item in public():
        lines.add(name)
        if inspect.isclass(item):
            lines.update(members(name, item))
        if not isinstance(item, enum.EnumType):
            is_module = inspect.isclass(item) and not issubclass(item, tuple)
            lines.update(parameters(name, item.__init__ if is_module else item))
    return lines


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
