"""Functions that draw results with matplotlib.

Each function except `legend` draws on the axes `ax`, or on new axes, and returns the axes. The
figure's `savefig` then embeds TrueType fonts in PDF and EPS files, in place of Type 3 fonts.
"""

from vmdin_jax.plot._comparisons import profile
from vmdin_jax.plot._curves import convergence, distance, losses, trajectories
from vmdin_jax.plot._legend import legend
from vmdin_jax.plot._maps import heatmap, phase_diagram, solution
from vmdin_jax.plot._tuning import schedule, tuning

__all__ = [
    "convergence",
    "distance",
    "heatmap",
    "legend",
    "losses",
    "phase_diagram",
    "profile",
    "schedule",
    "solution",
    "trajectories",
    "tuning",
]
