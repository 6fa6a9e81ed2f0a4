"""Pictures of results. Each function draws on `ax`, or on new axes, and returns those axes."""

from ._curves import convergence, distance, trajectories
from ._maps import heatmap, phase_diagram, tuning

__all__ = ["convergence", "distance", "heatmap", "phase_diagram", "trajectories", "tuning"]
