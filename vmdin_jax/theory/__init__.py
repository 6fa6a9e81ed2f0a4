"""The paper's results as functions. They take one schedule at a time, and compute in float64."""

from ._assumptions import Assumptions, assumptions
from ._bounds import Bound, general_bound, newton_bound, simple_newton_bound
from ._energy import dissipation, energy, velocity_bound
from ._quadratic import Approximation, LogPath, Quadratic
from ._speed import Speed, compare_speed

__all__ = [
    "Approximation",
    "Assumptions",
    "Bound",
    "LogPath",
    "Quadratic",
    "Speed",
    "assumptions",
    "compare_speed",
    "dissipation",
    "energy",
    "general_bound",
    "newton_bound",
    "simple_newton_bound",
    "velocity_bound",
]
