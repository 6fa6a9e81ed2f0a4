"""`tune`: schedules chosen by gradient."""

from ._losses import LOSSES
from ._verb import Tuned, tune

__all__ = ["LOSSES", "Tuned", "tune"]
