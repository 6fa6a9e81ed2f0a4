"""The energy of a trajectory (Lemmas 3.4 and 3.5)."""

from collections.abc import Callable

import jax
import numpy as np

from vmdin_jax._jax.annotations import Scalar, Tree
from vmdin_jax._jax.layout import Layout, partition, without_repeats
from vmdin_jax._objectives.traced_objective import trace_objective, usable_args
from vmdin_jax._sweep.trajectory import Trajectory
from vmdin_jax.theory._assumptions import of_the_paper
from vmdin_jax.theory._calculus import Times, sample, slope


def energy(path: Trajectory, minimum: float = 0.0) -> Times:
    """Return the energy at the saved times, where `minimum` is f(x*).

        U(t) = ε(t)‖ẋ‖²/2 + f(x) − f(x*)

    >>> path = vm.solve(lambda x: x**2 / 2, 1.0, vm.VMDIN(1, 0, beta=0), vm.Flow([0, 1, 2]))
    >>> vm.theory.energy(path).round(5).tolist()  # nothing damps this one
    [0.5, 0.5, 0.5]
    """
    kinetic = _squared_speeds(path) * sample(path.dynamics.eps, path.ts) / 2
    return kinetic + np.asarray(path.values) - minimum


def dissipation(f: Callable, path: Trajectory, *, args: tuple = ()) -> Times:
    """Return the rate of change of the energy at the saved times.

        dU/dt = (ε′/2 − α)‖ẋ‖² − β⟨∇²f(x) ẋ, ẋ⟩

    Under the paper's hypotheses, that f is convex and ε is non-increasing, it is never positive. A
    rising mass or a negative curvature can make it so.

    >>> f = lambda x: x**2 / 2
    >>> path = vm.solve(f, 1.0, vm.VMDIN(1, 2, beta=3), vm.Flow([0, 1, 2]), v0=1.0)
    >>> float(vm.theory.dissipation(f, path)[0])
    -5.0
    """
    squared_speeds = _squared_speeds(path)
    dynamics = of_the_paper(path.dynamics)
    layout = Layout(*partition(without_repeats(path.x)))
    args = usable_args(f, args, layout)
    objective = trace_objective(f, args, layout)

    def curvature(state: tuple[Tree, Tree]) -> Scalar:
        x, v = map(layout.flatten, state)
        return v @ objective.oracle(args, x).curvature(x)(v)

    states, _ = partition(without_repeats((path.xs, path.vs)))
    curvatures = jax.lax.map(curvature, states)
    friction = sample(slope(dynamics.eps), path.ts) / 2 - sample(dynamics.alpha, path.ts)
    return friction * squared_speeds - float(dynamics.beta) * np.asarray(curvatures)


def velocity_bound(path: Trajectory, minimum: float = 0.0) -> Times:
    """Return a bound on the speed at the saved times. It holds while the energy U does not rise.

        ‖ẋ(t)‖ ≤ √(2U(0)/ε(t))

    `minimum` is f(x*), or a lower bound on it. A `ValueError` is raised if f falls below `minimum`
    during the run.

    >>> path = vm.solve(lambda x: x**2 / 2, 3.0, vm.VMDIN(4, 1), vm.Flow([0, 1, 2]))
    >>> vm.theory.velocity_bound(path).tolist()
    [1.5, 1.5, 1.5]
    """
    first_energy = energy(path, minimum)[0]
    values = np.asarray(path.values)
    lowest = np.nanmin(values)
    rounding_error = 100 * np.finfo(values.dtype).eps * (abs(minimum) + abs(values[0]))
    if first_energy < 0 or lowest < minimum - rounding_error:
        raise ValueError(
            f"minimum must be f(x*), but is {minimum}, and f falls to {lowest:g} in this run."
        )
    with np.errstate(divide="ignore", invalid="ignore"):  # without a mass there is no bound
        return np.sqrt(2 * first_energy / sample(path.dynamics.eps, path.ts))


def _squared_speeds(path: Trajectory) -> Times:
    """Return ‖ẋ‖² at the saved times, or refuse a run that the lemmas do not cover."""
    if path.dynamics is None:
        raise TypeError(
            "path is the run of a rule, which has no dynamics and so no energy. Pass a run with "
            "dynamics, such as vm.VMDIN."
        )
    if path.shape or path.vs is None:
        raise ValueError(
            'path must be one lane, saved with save="all". To pick one lane of a sweep, index it, '
            "as in paths[0]."
        )
    of_the_paper(path.dynamics)
    for name in "restart", "metric", "fallback", "memory":
        if getattr(path.method, name, None) is not None:
            raise ValueError(f"This run is outside the paper's hypotheses, which allow no {name}.")
    velocities, _ = partition(without_repeats(path.vs))
    columns = [
        np.asarray(leaf, float).reshape(len(leaf), -1) for leaf in jax.tree.leaves(velocities)
    ]
    return np.sum(np.hstack(columns) ** 2, axis=1)
