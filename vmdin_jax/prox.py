"""Non-smooth penalties g, to pass as `prox=` to `HessianFree`, a `Rule` or a proximal method.

Calling a penalty applies its proximal operator: `prox(x, scale)` is argmin_y
scale·g(y) + ‖y − x‖²/2. Its method `value(x)` returns g(x).

A weight is a number, an array that broadcasts against x, or a pytree of numbers and arrays like x.
A weight of 0 leaves that part of x unpenalised. For a constraint, pass a projection from
`optax.projections` in place of a penalty.
"""

from vmdin_jax._objectives.penalties import L1, ElasticNet, GroupLasso, Weighted

__all__ = ["L1", "ElasticNet", "GroupLasso", "Weighted"]


def __dir__() -> list[str]:
    return __all__
