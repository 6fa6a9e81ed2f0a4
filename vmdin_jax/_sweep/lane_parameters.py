"""All that can vary by lane, by name: the parameters of the dynamics and of the method."""

from collections.abc import Mapping
from typing import Any

from vmdin_jax._equation.dynamics import parameters, with_parameters
from vmdin_jax._equation.parameters import broadcast_shape
from vmdin_jax._jax.annotations import Tree


def lane_parameters(run: Any) -> dict[str, Tree]:
    """Return the parameters of a request, a trajectory or anything with `dynamics` and `method`."""
    of_dynamics = parameters(run.dynamics)
    of_method = _of_method(run.method)
    if shared := of_dynamics.keys() & of_method.keys():
        raise ValueError(
            f"The method and the dynamics both have a parameter named {min(shared)!r}. Rename one "
            "of them."
        )
    return of_dynamics | of_method


def _of_method(method: Any) -> dict[str, Tree]:
    return getattr(method, "_parameters", {})  # a file may hold a class that is gone, as a record


def changed(run: Any, values: Mapping[str, Tree]) -> dict[str, Any]:
    """Return its `dynamics` and `method`, with other values for some of their parameters."""
    names = _of_method(run.method)
    of_method = {name: value for name, value in values.items() if name in names}
    of_dynamics = {name: value for name, value in values.items() if name not in names}
    return {
        "dynamics": with_parameters(run.dynamics, of_dynamics),
        "method": run.method._with(of_method) if of_method else run.method,
    }


def lane_shape(run: Any) -> tuple[int, ...]:
    return broadcast_shape(lane_parameters(run))


def require_one_lane(run: Any) -> None:
    if shape := lane_shape(run):
        arrays = [name for name, p in lane_parameters(run).items() if broadcast_shape({name: p})]
        raise ValueError(
            f"{' and '.join(arrays)} must be single numbers, not arrays of shape {shape}. "
            "Use vm.sweep for them."
        )
