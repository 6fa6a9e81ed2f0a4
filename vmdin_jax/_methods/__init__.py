"""The ways to discretise the dynamics."""

from . import _hessian_free_step as hessian_free_step
from ._base import Method, Point, Run, Saving, Task, kept
from ._composite import Projection, checked_prox
from ._flow import Flow, Rosenbrock
from ._hessian_free import HessianFree
from ._quadratic import run
from ._semi_implicit import SemiImplicit
from ._semi_implicit import velocity as semi_implicit_velocity

__all__ = [
    "Flow",
    "HessianFree",
    "Method",
    "Point",
    "Projection",
    "Rosenbrock",
    "Run",
    "Saving",
    "SemiImplicit",
    "Task",
    "checked_prox",
    "hessian_free_step",
    "kept",
    "run",
    "semi_implicit_velocity",
]
