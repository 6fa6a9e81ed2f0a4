"""The shifted solve (shift·I + scale·∇²f(x)) d = b, behind every second-order method."""

from ._cg import CG
from ._choice import checked, checked_stateless, choose, choose_stateless
from ._dense import SMALL, Dense
from ._eigenbasis import Eigenbasis, diagonalise
from ._spectrum import SharedSpectrum
from ._system import LinearSolver, Report, System, invert
from ._trust import Step, Subproblem
from ._trust_cg import KrylovModel, finds_concavity
from ._trust_dense import DenseModel

__all__ = [
    "CG",
    "SMALL",
    "Dense",
    "DenseModel",
    "Eigenbasis",
    "KrylovModel",
    "LinearSolver",
    "Report",
    "SharedSpectrum",
    "Step",
    "Subproblem",
    "System",
    "checked",
    "checked_stateless",
    "choose",
    "choose_stateless",
    "diagonalise",
    "finds_concavity",
    "invert",
]
