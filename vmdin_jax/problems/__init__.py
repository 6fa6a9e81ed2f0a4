"""Test problems: the paper's objectives, logistic regression, and physics-informed networks."""

from vmdin_jax.problems._convex import (
    Problem,
    gaussian,
    log_sum_exp,
    logistic,
    power50,
    pseudo_huber,
    quadratic,
)
from vmdin_jax.problems._networks import PDEProblem, burgers, poisson
from vmdin_jax.problems._standard import (
    allen_cahn,
    convection,
    helmholtz,
    korteweg_de_vries,
    standard_burgers,
    wave,
)

__all__ = [
    "PDEProblem",
    "Problem",
    "allen_cahn",
    "burgers",
    "convection",
    "gaussian",
    "helmholtz",
    "korteweg_de_vries",
    "log_sum_exp",
    "logistic",
    "poisson",
    "power50",
    "pseudo_huber",
    "quadratic",
    "standard_burgers",
    "wave",
]


def __dir__() -> list[str]:
    return __all__
