"""Test problems: the paper's objectives, composite problems f + g, and PDEs for networks."""

from vmdin_jax.problems._convex import (
    Problem,
    gaussian,
    log_sum_exp,
    logistic,
    power50,
    pseudo_huber,
    quadratic,
)
from vmdin_jax.problems._families import (
    Instances,
    deblurring,
    lasso,
    nonnegative_least_squares,
    sparse_logistic,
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
    "Instances",
    "PDEProblem",
    "Problem",
    "allen_cahn",
    "burgers",
    "convection",
    "deblurring",
    "gaussian",
    "helmholtz",
    "korteweg_de_vries",
    "lasso",
    "log_sum_exp",
    "logistic",
    "nonnegative_least_squares",
    "poisson",
    "power50",
    "pseudo_huber",
    "quadratic",
    "sparse_logistic",
    "standard_burgers",
    "wave",
]


def __dir__() -> list[str]:
    return __all__
