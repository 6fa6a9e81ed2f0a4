"""The library's steps, driven by optax, optimistix or SciPy."""

from ._optax import optax_hessian_free, optax_semi_implicit
from ._optimistix import OptimistixSolver
from ._scipy import scipy_method

__all__ = ["OptimistixSolver", "optax_hessian_free", "optax_semi_implicit", "scipy_method"]
