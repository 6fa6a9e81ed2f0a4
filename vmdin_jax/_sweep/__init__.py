"""`sweep`: many trajectories at once."""

from ._verb import sweep

__all__ = ["sweep"]
