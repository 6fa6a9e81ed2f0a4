"""All that can vary by lane, by name: the parameters of the dynamics, and the step size."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vmdin_jax._methods.task import FixedStep, Method
from vmdin_jax._model.dynamics import one_lane, parameters, with_parameters
from vmdin_jax._runtime.annotations import Tree
from vmdin_jax._runtime.tracing import replace


def lane_parameters(run: Any) -> dict[str, Tree]:
    """Of a request or a trajectory: anything with `dynamics` and `method`."""
    return parameters(run.dynamics) | _of_method(run.method)


def _of_method(method: Method) -> dict[str, Tree]:
    return {"step_size": method.step_size, "t0": method.t0} if isinstance(method, FixedStep) else {}


def changed(run: Any, values: Mapping[str, Tree]) -> dict[str, Any]:
    """Its `dynamics` and `method`, with other values for some of the `lane_parameters`."""
    own = {name: value for name, value in values.items() if name in _of_method(run.method)}
    dynamics = with_parameters(run.dynamics, {k: v for k, v in values.items() if k not in own})
    return {"dynamics": dynamics, "method": replace(run.method, **own) if own else run.method}


def lane_shape(run: Any) -> tuple[int, ...]:
    shapes = {name: np.shape(value) for name, value in _of_method(run.method).items()}
    if not any(shapes.values()):
        return run.dynamics.shape
    try:
        return np.broadcast_shapes(run.dynamics.shape, *shapes.values())
    except ValueError:
        raise ValueError(
            f"The shapes of dynamics, {run.dynamics.shape}, and of the method, {shapes}, do not "
            "broadcast. Give the step size its own axis, as in steps[:, None, None]."
        ) from None


def require_one_lane(run: Any) -> None:
    one_lane(run.dynamics)
    if shape := lane_shape(run):
        raise ValueError(
            f"step_size and t0 must be single numbers, not of shape {shape}. Use vm.sweep."
        )
