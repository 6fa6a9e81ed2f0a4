"""Building blocks for physics-informed networks: a domain, a network, and partial derivatives.

A point is a vector of coordinates. These helpers are optional, and you can use any sampler or model
of your own instead.
"""

from vmdin_jax._pde.box import Box
from vmdin_jax._pde.network import Network, derivative

__all__ = ["Box", "Network", "derivative"]


def __dir__() -> list[str]:
    return __all__
