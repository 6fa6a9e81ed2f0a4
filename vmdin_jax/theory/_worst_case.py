"""Performance estimation: the worst case of a first-order method, as a semidefinite program."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls

from vmdin_jax._equation.dynamics import VMDIN, at_step, coefficients
from vmdin_jax._jax import checks
from vmdin_jax._methods.hessian_free import HessianFree
from vmdin_jax._methods.hessian_free.update import Weights
from vmdin_jax.theory._coefficients import Table, table_of
from vmdin_jax.theory._estimation import worst_gap

_MOST_CALLS = 64  # of the gradient and the prox together


def worst_case(
    method: Any, dynamics: VMDIN | None = None, *, L: float = 1.0, mu: float = 0.0
) -> float:
    """Compute the worst-case guarantee of a first-order method after its N steps.

    The result is the smallest τ for which this bound holds for every L-smooth, μ-strongly convex f,
    in any dimension:

        F(x_N) − F* ≤ τ‖x₀ − x*‖²

    Without a prox, F is f. If the method has a prox, F is f + g for any convex g, so it does not
    matter which prox the method holds.

    The number returned is an upper bound on τ, with a relative error of at most 1e-4. If that
    accuracy cannot be reached, the call raises an error. The result is inf if there is no bound, or
    if the bound is too large to compute. It needs PEPit (Goujaud et al., Math. Program. Comput. 16,
    2024), which the extra `pepit` installs.

    The method must be a `HessianFree`, a `Rule` or one of `vm.methods`, and its iterates must be
    linear in the gradients. So a method with a restart, a line search, a metric or a Hessian is
    refused. A `HessianFree` is also refused if its default safeguard could act on such an f; pass
    `lipschitz=0` to turn the safeguard off.

    The method may call the gradient and the prox at most 64 times in all. The computation takes
    about a second for 20 calls, and about a minute for 64.

    >>> round(1 / vm.theory.worst_case(vm.methods.GradientDescent(1.0, 5)), 3)  # 4N + 2
    22.0
    """
    L = float(checks.scalar("L", L, "positive"))
    mu = float(checks.scalar("mu", mu, "non-negative"))
    if mu >= L:
        raise ValueError(f"mu must be below L, but got mu = {mu} and L = {L}.")
    table = table_of(method, dynamics, _MOST_CALLS)
    if isinstance(method, HessianFree) and method.lipschitz is None:
        _require_idle_safeguard(method, dynamics, L)
    try:
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            import PEPit.primitive_steps  # noqa: F401
    except ImportError as error:
        raise ImportError('worst_case needs PEPit: pip install "vmdin_jax[pepit]"') from error
    table = table.in_units_of(L)
    mean = np.zeros(len(table.scales)) if method.prox is None else _mean_of_outputs(table)
    if mean is None:
        return math.inf
    return L * worst_gap(table, mu / L, mean)


def _require_idle_safeguard(method: HessianFree, dynamics: Any, lipschitz: float) -> None:
    """Refuse a method whose steps could depend on the safeguard's estimate of L.

    That estimate and the curvature along a step are secants of ∇f, and so are at most L.
    """
    size: Any = method.step_size
    with jax.enable_x64(True):
        t = jnp.asarray(method.t0, float)
        for k in range(method.num_steps):
            gamma = jnp.asarray(size(jnp.int32(k)) if callable(size) else size, float)
            c = coefficients(at_step(dynamics, jnp.int32(k)), t)
            weights = Weights.of(dynamics, c, t, t + gamma, gamma)
            may_be_unstable = weights.inertia <= 0 or weights.limit < lipschitz
            # The first subgradient of g, which β weighs, is taken at the scale min(γ, 1/L).
            reads_subgradient = k == 0 and method.prox is not None and c.beta > 0
            if may_be_unstable or (reads_subgradient and gamma * lipschitz > 1):
                raise ValueError(
                    "worst_case needs a method that is linear in its gradients, but with "
                    f"L = {lipschitz:g} the safeguard of this HessianFree can change step {k}. "
                    "Give it lipschitz=0, which turns the safeguard off, here and in your runs."
                )
            t += gamma


def _mean_of_outputs(table: Table) -> np.ndarray | None:
    """Return a weight for each call, by which the last point is a mean of outputs of the prox.

    If there are none, return None. The point may then lie outside the domain of g.
    """
    calls = [call for call, scale in enumerate(table.scales) if scale is not None]
    if not calls:
        return None
    # The coefficients of the gradients are step sizes, of any length. They are brought near 1.
    longest_step = np.abs(table.end[1:]).max(initial=1e-300)
    units = np.append(1, np.full(len(table.scales), longest_step))
    # x₀ has the coefficient 1 in every point, so weights that fit also sum to 1.
    weights, misfit = nnls(([table.output(call) for call in calls] / units).T, table.end / units)
    if misfit > 1e-8:
        return None
    mean = np.zeros(len(table.scales))
    mean[calls] = np.where(weights > 1e-12, weights, 0)
    return mean
