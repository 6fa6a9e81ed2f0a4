"""The shifted solve (shift·I + scale·∇²f(x)) d = b, behind every second-order method."""

from ._cg import CG
from ._choice import checked, choose
from ._dense import Dense
from ._eigenbasis import Eigenbasis, diagonalise
from ._spectrum import SharedSpectrum
from ._system import LinearSolver, Report, System, invert

__all__ = [
    "CG",
    "Dense",
    "Eigenbasis",
    "LinearSolver",
    "Report",
    "SharedSpectrum",
    "System",
    "checked",
    "choose",
    "diagonalise",
    "invert",
]
