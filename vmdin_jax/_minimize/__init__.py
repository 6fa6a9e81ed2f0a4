"""`minimize`: the paper's step with ε and α in closed loop."""

from ._verb import Minimum, minimize

__all__ = ["Minimum", "minimize"]
