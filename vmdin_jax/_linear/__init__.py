"""The shifted solve (shift·I + scale·∇²f(x)) d = b, behind every second-order method."""

from ._cg import CG
from ._choice import checked, choose, choose_stateless
from ._dense import SMALL, Dense
from ._eigenbasis import Eigenbasis, diagonalise
from ._spectrum import SharedSpectrum
from ._system import LinearSolver, Report, System, invert

__all__ = [
    "CG",
    "SMALL",
    "Dense",
    "Eigenbasis",
    "LinearSolver",
    "Report",
    "SharedSpectrum",
    "System",
    "checked",
    "choose",
    "choose_stateless",
    "diagonalise",
    "invert",
]
