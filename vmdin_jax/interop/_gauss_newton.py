"""The step of `train` as an optax gradient transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from vmdin_jax._driver import Stopping, advance
from vmdin_jax._equation.dynamics import VMDIN
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Count, Scalar, Tree
from vmdin_jax._jax.compiling import Compiled, split
from vmdin_jax._jax.layout import Layout, partition, refuse_complex
from vmdin_jax._jax.tracing import replace
from vmdin_jax._linear.choice import choose_stateless
from vmdin_jax._methods.clock import Timeline
from vmdin_jax._methods.fixed_step import Stepper
from vmdin_jax._methods.semi_implicit import SemiImplicit
from vmdin_jax._methods.skipped_batches import SkippingBatches
from vmdin_jax._objectives.least_squares import LeastSquares
from vmdin_jax._objectives.losses import Sampled
from vmdin_jax._objectives.traced_objective import TracedObjective, trace_objective
from vmdin_jax._train.stages import recipe
from vmdin_jax.interop._precision import as_given, like, widened

_FOREVER = 2**31 - 1
_MASKED = (
    "optax_train evaluates the model, so it needs all of params, but optax has masked some. To "
    "freeze a part, give optax_train the whole, and wrap that part in jax.lax.stop_gradient inside "
    "residual_fn."
)


class TrainState(NamedTuple):
    steps: Count
    velocity: Tree
    value: Scalar  # of the last batch
    skipped: Count  # batches that were not finite


def optax_train(num_steps: int) -> optax.GradientTransformationExtraArgs:
    """Return an optax optimiser that takes the small-batch step of `train`, in your own loop.

    Call `update(None, state, params, residual_fn=residual, batch=batch,
    args=args)`. The function `residual(params, example,
    *args)` receives one example of `batch`, and may be a `LeastSquares`. The optimiser computes its
    own derivatives, so it ignores the first argument.

    `state.value` is the loss on the batch. A batch that gives NaN or inf leads to a zero update,
    and `state.skipped` counts such batches.

    Args:
        num_steps: the length of the run. The steps shrink to zero towards its end.

    >>> import optax
    >>> optimizer, x = vm.interop.optax_train(300), jnp.zeros(())
    >>> state = optimizer.init(x)
    >>> for _ in range(300):
    ...     updates, state = optimizer.update(
    ...         None, state, x, residual_fn=lambda x, y: x - y, batch=np.full(4, 3.0)
    ...     )
    ...     x = optax.apply_updates(x, updates)
    >>> round(float(x), 6)
    3.0
    """
    dynamics, method = recipe(checks.count("num_steps", num_steps, 1))

    def init(params: Tree) -> TrainState:
        moving = widened(partition(params)[0])
        refuse_complex(moving, "params")
        value = jnp.full((), jnp.nan, Layout(moving).dtype)
        return TrainState(jnp.int32(0), optax.tree.zeros_like(moving), value, jnp.int32(0))

    def update(
        grads: Tree,
        state: TrainState,
        params: Tree = None,
        *,
        residual_fn: Callable | None = None,
        batch: Tree = None,
        args: tuple = (),
        **ignored: Any,
    ) -> tuple[Tree, TrainState]:
        if params is None or residual_fn is None or not jax.tree.leaves(batch):
            raise TypeError("Call update(None, state, params, residual_fn=residual, batch=batch).")
        checks.objective(residual_fn, args)
        moving, fixed = partition(params)
        layout = Layout(widened(moving))
        given = residual_fn if isinstance(residual_fn, LeastSquares) else LeastSquares(residual_fn)
        term = replace(given, residual=Partial(as_given, given.residual, {}, moving, fixed))
        whole = Sampled(term, batch, len(jax.tree.leaves(batch)[0]))
        try:
            f = trace_objective(whole, tuple(args), layout)
        except Exception as error:
            if any(map(_is_masked, jax.tree.leaves(params, is_leaf=_is_masked))):
                raise TypeError(_MASKED) from error
            raise
        move, state = _step(f, split(args)[0], dynamics, method, widened(moving), state)
        return like(moving, move), state

    return optax.GradientTransformationExtraArgs(init, update)


def _is_masked(node: Tree) -> bool:
    return isinstance(node, optax.MaskedNode)


@Compiled
def _step(
    f: TracedObjective,
    args: list,
    dynamics: VMDIN,
    method: SemiImplicit,
    params: Tree,
    state: TrainState,
) -> tuple[Tree, TrainState]:
    layout = Layout(params)
    x = layout.flatten(params)
    v = layout.flatten(state.velocity)
    objective = f.oracle(args, x)
    # The loop is the caller's, so the step neither ends the run nor loses patience.
    timeline = Timeline.of(jnp.zeros((), x.dtype), 1.0, _FOREVER)
    solver = choose_stateless(objective, x.size)
    stepper = Stepper(method, objective, dynamics, solver, x, v, timeline, without_missing=True)
    iteration = SkippingBatches(stepper, patience=_FOREVER)
    after = advance(iteration, Stopping(_FOREVER), iteration.init(), None, state.steps)

    bad_batch = after.inner.bad_batches > 0
    skipped = bad_batch | ~after.running
    v = jnp.where(after.running, after.inner.stepper.v, 0)
    move = jnp.where(skipped, 0, method.cooling(state.steps.astype(x.dtype)) * v)
    return layout.unflatten(move), TrainState(
        steps=optax.safe_increment(state.steps),
        velocity=layout.unflatten(v),
        value=jnp.where(bad_batch, jnp.nan, after.point.value),
        skipped=state.skipped + skipped,
    )
