"""Standard optimisation methods, to compare with the dynamics and with your own methods.

Each follows the iteration that its authors published. Each is also a `vm.Rule`, so its source shows
how to write your own. Pass it as `method=`, and give no dynamics.

In a `sweep`, any numerical parameter may be an array of values to try. A parameter may also be a
schedule of the step number k, except in the methods that find their own step size. `prox(x, scale)`
is the proximal operator of a non-smooth term g, and a run stops once its gradient norm is at most
`gtol`; see `HessianFree` for both.

Below, L is a Lipschitz constant of ∇f, and F is f + g.
"""

from vmdin_jax._methods.classics.adaptive import AdaptiveProximalGradient, BacktrackingFISTA
from vmdin_jax._methods.classics.from_optax import LBFGS, Optax
from vmdin_jax._methods.classics.inertial import IGAHD, INNA, HeavyBall
from vmdin_jax._methods.classics.proximal import FISTA, POGM, GradientDescent

__all__ = [
    "FISTA",
    "IGAHD",
    "INNA",
    "LBFGS",
    "POGM",
    "AdaptiveProximalGradient",
    "BacktrackingFISTA",
    "GradientDescent",
    "HeavyBall",
    "Optax",
]


def __dir__() -> list[str]:
    return __all__
