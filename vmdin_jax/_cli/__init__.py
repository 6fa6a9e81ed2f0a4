"""The `vmdin` command. It parses, calls the library, and prints."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

import jax

from vmdin_jax._cli import (
    minimize_command,
    reproduce_command,
    sweep_command,
    train_command,
    tune_command,
)

_COMMANDS = {
    "sweep": sweep_command,
    "tune": tune_command,
    "minimize": minimize_command,
    "train": train_command,
    "reproduce": reproduce_command,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(
        prog="vmdin",
        description="Inertial Newton dynamics with variable mass: "
        "ε(t) x'' + α(t) x' + β ∇²f(x) x' + ∇f(x) = 0. All commands compute in float64.",
    )
    parser.add_argument("--version", action="version", version=f"vmdin {version('vmdin_jax')}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, module in _COMMANDS.items():
        text = module.__doc__ or ""
        module.configure(
            commands.add_parser(
                name,
                help=text.splitlines()[0],
                description=text,
                formatter_class=argparse.RawDescriptionHelpFormatter,
            )
        )
    if hasattr(sys.stdout, "reconfigure"):  # a console without Greek letters must not crash
        sys.stdout.reconfigure(errors="replace")
    options = parser.parse_args(_with_negative_values(sys.argv[1:] if argv is None else argv))
    if options.command is None:
        parser.print_help()
        return 0
    jax.config.update("jax_enable_x64", True)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=RuntimeWarning, module="vmdin_jax")
            return _COMMANDS[options.command].run(options)  # which prints statuses itself
    except (ValueError, TypeError, OSError) as error:
        print(f"vmdin {options.command}: error: {str(error).splitlines()[0]}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        advice = "; the same command resumes" if getattr(options, "checkpoint", None) else ""
        print(f"vmdin {options.command}: interrupted{advice}", file=sys.stderr)
        return 130


def _with_negative_values(words: Sequence[str]) -> list[str]:
    """argparse would take the value in `--x0 -1.2,1` for a flag."""
    joined: list[str] = []
    for word in words:
        if re.match(r"-[\d.]", word) and joined and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
