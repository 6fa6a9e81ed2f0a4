"""`minimize`: the paper's step with ε and α in closed loop."""

from ._finish import finish_if_done
from ._setup import Options, checked_bounds, flat_box, prepare
from ._state import Setup, State, counts
from ._step import start, step
from ._verb import Minimum, minimize

__all__ = [
    "Minimum",
    "Options",
    "Setup",
    "State",
    "checked_bounds",
    "counts",
    "finish_if_done",
    "flat_box",
    "minimize",
    "prepare",
    "start",
    "step",
]
