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

__all__ = [
    "PDEProblem",
    "Problem",
    "burgers",
    "gaussian",
    "log_sum_exp",
    "logistic",
    "poisson",
    "power50",
    "pseudo_huber",
    "quadratic",
]


def __dir__() -> list[str]:
    return __all__
