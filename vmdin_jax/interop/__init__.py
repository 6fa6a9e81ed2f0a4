"""Adapters that let optax, optimistix or SciPy run this library's methods."""

from vmdin_jax.interop._gauss_newton import optax_train
from vmdin_jax.interop._optax_hessian_free import optax_hessian_free
from vmdin_jax.interop._optax_semi_implicit import optax_semi_implicit
from vmdin_jax.interop._optimistix import OptimistixSolver
from vmdin_jax.interop._scipy import scipy_method

__all__ = [
    "OptimistixSolver",
    "optax_hessian_free",
    "optax_semi_implicit",
    "optax_train",
    "scipy_method",
]
