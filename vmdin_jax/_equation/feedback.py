"""Closed loops: schedules that see the state of the run."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from vmdin_jax._equation.parameters import one_lane_of
from vmdin_jax._equation.schedules import Family
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Parameter, Scalar, Tree
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.tracing import replace, trace


class Snapshot(NamedTuple):
    """What a `Feedback` sees. x, v and grad are pytrees like x0."""

    t: Scalar
    x: Tree
    v: Tree
    value: Scalar
    grad: Tree
    grad_norm: Scalar


class Feedback(Family):
    """A closed-loop schedule `fn(state, **parameters)`, which depends on the state of the run.

    It works with `SemiImplicit` and `HessianFree`. `state` has the fields `t`, `x`, `v`, `value`,
    `grad` and `grad_norm`, taken at the start of the step. With a `Sampled` objective, the value
    and the gradient are computed on that step's batch.

    The parameters can be swept and tuned, and derivatives of a run account for the dependence on
    the state. The paper's theorems do not cover closed-loop schedules.

    To carry a memory from step to step, also pass a function `init`. `init(state, **parameters)`
    returns the first memory, which is any pytree of real arrays. `fn` is then called as
    `fn(state, memory, **parameters)`, and returns the value and the next memory. A continued run
    keeps the memory, and a restart calls `init` again.

    >>> alpha = vm.Feedback(lambda state, c: c * state.grad_norm**0.5, c=1.0)
    >>> path = vm.solve(lambda x: x**2, 2.0, vm.LevenbergMarquardt(alpha), vm.SemiImplicit(1.0, 1))
    >>> float(path.x.round(12))  # α = √4, so the step is 4/(2 + 2)
    1.0
    """

    init: Callable | None = None

    def __init__(self, fn: Callable, /, **parameters: Parameter):
        if callable(parameters.get("init")):
            self.init = checks.function("init", parameters.pop("init"))
        else:  # a number of that name is a parameter like any other
            self.init = None
        super().__init__(fn, **parameters)

    def __call__(self, state: Any, *memory: Tree) -> Any:
        if not hasattr(state, "grad_norm"):
            raise TypeError(
                "A Feedback schedule cannot be called with a time, since it depends on the state "
                "of a run. Use it with vm.SemiImplicit or vm.HessianFree."
            )
        return self.fn(state, *memory, **self.parameters)

    def first_memory(self, state: Snapshot) -> Tree:
        """Return the memory with which a run, or a restart, begins."""
        assert self.init is not None
        return self.init(state, **self.parameters)

    @property
    def memory_shapes(self) -> Tree:
        """The shapes of the memory. They are known only once the schedule has been traced."""
        return self.init.shapes  # type: ignore[union-attr]

    def _traced(self, name: str, layout: Layout) -> Self:
        # A run hands over flat vectors, so the programs begin by turning those into pytrees.
        state = Snapshot(
            t=layout.scalar,
            x=layout.vector,
            v=layout.vector,
            value=layout.scalar,
            grad=layout.vector,
            grad_norm=layout.scalar,
        )
        parameters = self._plain(one_lane_of(self._parameters, layout.dtype))
        if self.init is None:
            fn = trace(name, Partial(_on_trees, self.fn, layout), state, parameters)
            return replace(self, fn=fn)

        flat_init = Partial(_first_memory, self.init, layout)
        init = trace(f"init of {name}", flat_init, state, parameters)
        memory = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), init.shapes)
        fn = trace(name, Partial(_value_and_memory, self.fn, layout), state, memory, parameters)
        return replace(self, fn=fn, init=init)


def _on_trees(fn: Callable, layout: Layout, flat: Snapshot, *rest: Any) -> Tree:
    """Call the user's function on the state as pytrees. `rest` is any memory, then parameters."""
    *memory, parameters = rest
    state = flat._replace(x=layout.tree(flat.x), v=layout.tree(flat.v), grad=layout.tree(flat.grad))
    return fn(state, *memory, **parameters)


def _first_memory(init: Callable, layout: Layout, flat: Snapshot, parameters: dict) -> Tree:
    return _as_floats(_on_trees(init, layout, flat, parameters), layout)


def _value_and_memory(
    fn: Callable, layout: Layout, flat: Snapshot, memory: Tree, parameters: dict
) -> Tree:
    result = _on_trees(fn, layout, flat, memory, parameters)
    memory_shapes = jax.tree.map(jnp.shape, memory)
    if not isinstance(result, tuple) or jax.tree.map(jnp.shape, result) != ((), memory_shapes):
        raise TypeError(
            "With init=, the fn of a Feedback must return a pair: a scalar, and a memory with the "
            f"structure and shapes of the one it was given, {memory_shapes}."
        )
    return _as_floats(result, layout)


def _as_floats(tree: Tree, layout: Layout) -> Tree:
    """Convert to the dtype of x. The memory is carried by a loop, so its dtype must not change."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, layout.dtype), tree)
