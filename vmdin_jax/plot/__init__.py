"""Pictures of results. Each function draws on `ax`, or on new axes, and returns those axes."""

from vmdin_jax.plot._comparisons import profile
from vmdin_jax.plot._curves import convergence, distance, losses, trajectories
from vmdin_jax.plot._maps import heatmap, phase_diagram, solution
from vmdin_jax.plot._tuning import schedule, tuning

__all__ = [
    "convergence",
    "distance",
    "heatmap",
    "losses",
    "phase_diagram",
    "profile",
    "schedule",
    "solution",
    "trajectories",
    "tuning",
]
