"""The paper's assumptions, bounds and approximations, as functions that you can evaluate.

The paper is by Castera, Attouch, Fadili and Ochs (SIAM J. Optim. 34(1):251–277), and the numbers of
the theorems refer to it. Below, x is the flow of `VMDIN`, x_N is Newton's flow, x_LM is the
Levenberg–Marquardt flow, and x* is the minimiser. U is the `energy`.

The functions compute in float64. Each takes the dynamics of a single run, and not a grid.
"""

from vmdin_jax._compare.rates import Rate, observed_rate
from vmdin_jax.theory._assumptions import Assumptions, assumptions
from vmdin_jax.theory._bounds import Bound, general_bound, newton_bound, simple_newton_bound
from vmdin_jax.theory._energy import dissipation, energy, velocity_bound
from vmdin_jax.theory._quadratic import Approximation, LogPath, Quadratic, Speed, compare_speed
from vmdin_jax.theory._worst_case import worst_case

__all__ = [
    "Approximation",
    "Assumptions",
    "Bound",
    "LogPath",
    "Quadratic",
    "Rate",
    "Speed",
    "assumptions",
    "compare_speed",
    "dissipation",
    "energy",
    "general_bound",
    "newton_bound",
    "observed_rate",
    "simple_newton_bound",
    "velocity_bound",
    "worst_case",
]
