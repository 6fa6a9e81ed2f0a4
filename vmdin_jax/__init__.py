"""Inertial Newton dynamics with variable mass: ε(t) ẍ + α(t) ẋ + β ∇²f(x) ẋ + ∇f(x) = 0."""

import importlib as _importlib
import typing as _typing

from ._dynamics import VMDIN, LevenbergMarquardt, Newton
from ._linear import CG, Dense, Eigenbasis, SharedSpectrum
from ._methods import Flow, HessianFree, SemiImplicit
from ._minimize import Minimum, minimize
from ._schedules import Constant, Exponential, Power, Spline
from ._solve import solve
from ._status import Status
from ._storage import load, save
from ._sweep import sweep
from ._trajectory import Trajectory
from ._tune import Tuned, tune

if _typing.TYPE_CHECKING:
    from . import interop as interop
    from . import ode as ode
    from . import plot as plot
    from . import problems as problems
    from . import prox as prox
    from . import theory as theory

__all__ = [
    "CG",
    "VMDIN",
    "Constant",
    "Dense",
    "Eigenbasis",
    "Exponential",
    "Flow",
    "HessianFree",
    "LevenbergMarquardt",
    "Minimum",
    "Newton",
    "Power",
    "SemiImplicit",
    "SharedSpectrum",
    "Spline",
    "Status",
    "Trajectory",
    "Tuned",
    "load",
    "minimize",
    "save",
    "solve",
    "sweep",
    "tune",
]

_SUBMODULES = ("interop", "ode", "plot", "problems", "prox", "theory")


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
