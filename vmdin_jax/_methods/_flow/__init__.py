"""The ODE itself, through diffrax."""

from ._fields import HessianFreeField, LevenbergMarquardtField, PositionVelocityField, Source
from ._method import Flow
from ._rosenbrock import Rosenbrock

__all__ = [
    "Flow",
    "HessianFreeField",
    "LevenbergMarquardtField",
    "PositionVelocityField",
    "Rosenbrock",
    "Source",
]
