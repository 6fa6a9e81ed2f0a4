"""`sweep`: many trajectories at once."""

from ._chunks import CHUNK_BYTES, Grid
from ._verb import sweep
from ._workers import cores, progress_bar, run_all

__all__ = ["CHUNK_BYTES", "Grid", "cores", "progress_bar", "run_all", "sweep"]
