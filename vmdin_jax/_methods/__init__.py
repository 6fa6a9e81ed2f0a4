"""The ways to discretise the dynamics."""

from ._base import Method, Point, Run, Saving, Task, kept
from ._flow import Flow
from ._quadratic import run
from ._semi_implicit import SemiImplicit

__all__ = ["Flow", "Method", "Point", "Run", "Saving", "SemiImplicit", "Task", "kept", "run"]
