"""The optimisers of optax. It is slow to import, so that waits for the first use."""

import contextlib
import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial

from vmdin_jax._equation.schedules import Schedule
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Count, Scalar, Tree, Vector
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.tracing import replace
from vmdin_jax._methods.rule import Domain, Rule

# The names under which optax has the decays of moving averages, and other shares of a whole.
_FRACTIONS = re.compile(
    r"(\w+_)?(b[123]|beta[123]?|momentum)|(ema_)?decay(_rate)?|rho|slow_step_size|eta_minus"
    r"|(decrease_)?factor|(slope|curv)_rtol"
)
_NON_NEGATIVE = re.compile(r"(\w+_)?(learning_rate|weight_decay(_rate)?|eps(_root)?)|initial_\w+")


class LBFGS(Rule):
    """Liu and Nocedal's limited-memory BFGS (Math. Program. 45, 1989), as `optax.lbfgs` runs it.

        xₖ₊₁ = xₖ − sₖHₖ∇f(xₖ)

    The inverse Hessian approximation Hₖ is built from the last `memory` steps. The step size sₖ
    comes from a line search for the strong Wolfe conditions. Each trial of the search counts as one
    gradient, and the next step reuses the gradient of the last trial.

    >>> path = vm.solve(lambda x: jnp.cosh(x - 1).sum(), [0, 3], method=vm.methods.LBFGS(20))
    >>> path.x.round(6).tolist()
    [1.0, 1.0]
    """

    memory: int = eqx.field(static=True, default=10)

    def __init__(self, num_steps: int, memory: int = 10, *, gtol: float | None = None):
        self.memory = checks.count("memory", memory, 1)
        super().__init__(None, num_steps, gtol=gtol)

    def init(self, f: Any, x: Vector) -> Tree:
        import optax

        return optax.lbfgs(memory_size=self.memory).init(x)

    def step(self, f: Any, x: Vector, state: Tree, k: Count) -> tuple:
        import optax

        # The line search leaves f and ∇f at its last trial in the state, and that trial is x.
        value, grad = optax.value_and_grad_from_state(f.value)(x, state=state)
        optimiser = optax.lbfgs(memory_size=self.memory)
        move, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=f.value)
        return x + move, state


class Optax(Rule):
    """Run any optax optimiser as a method. The optimiser sees x as a pytree like x0.

        xₖ₊₁ = xₖ + update(∇f(xₖ))

    Args:
        factory: a function that builds the optimiser from the hyperparameters, such as
            `optax.adam`. For an `optax.chain`, write a function that returns the chain.
        hyperparameters: keywords for `factory`. Floats and this library's schedules can be swept
            and tuned. A list, tuple or array of numbers holds the values for a `sweep` to try,
            unless `factory` needs the whole sequence, as it does for `betas`. Anything else, such
            as an integer, a mask or an optax schedule, is passed on unchanged.

    With `optax.lookahead`, x holds the fast parameters. They equal the slow parameters at the end
    of each period.

    >>> import optax
    >>> method = vm.methods.Optax(optax.adam, 300, learning_rate=np.array([1e-3, 0.1]))
    >>> vm.sweep(lambda x: (x - 3) ** 2, 0.0, method=method).best.x.round(4).item()
    3.0
    """

    factory: Any = None
    # A function that returns the hyperparameters that do not sweep. As leaves of the method, a
    # `jit` would trace them, and optax needs a flag or a size as it is.
    _others: Any = None

    def __init__(
        self,
        factory: Callable,
        num_steps: int,
        *,
        gtol: float | None = None,
        **hyperparameters: Any,
    ):
        if not callable(factory):
            raise TypeError(
                "factory must be a function that builds an optimiser, not the optimiser itself. "
                "Write, for example, Optax(optax.adam, 100, learning_rate=0.1)."
            )
        swept = {name: value for name, value in hyperparameters.items() if _sweeps(value)}
        others = {name: value for name, value in hyperparameters.items() if name not in swept}
        self.factory = Partial(factory)
        self._others = _returning(others)
        super().__init__(None, num_steps, gtol=gtol, **swept)

    def prepared(self, layout: Layout, has_lanes: bool) -> Self:
        """Also make lanes of each sequence of numbers, if `factory` works with one of them."""
        method = super().prepared(layout, has_lanes)
        sequences = {name: value for name, value in self._others().items() if _is_sequence(value)}
        # One at a time fails if the factory can take neither of two sequences whole.
        for names in [list(sequences), *([name] for name in sequences)]:
            others = method._others()
            lanes = {name: np.asarray(others.pop(name)) for name in names if name in others}
            if not lanes:
                continue
            candidate = replace(
                method, parameters=method.parameters | lanes, _others=_returning(others)
            )
            candidate = Rule.prepared(candidate, layout, has_lanes)
            if candidate._can_be_traced(layout):
                method = candidate
        return method

    def init(self, f: Any, x: Vector, **hyperparameters: Any) -> Tree:
        import optax

        optimiser = self._optimiser(hyperparameters)
        params = f.unflatten(x)
        if not _looks_ahead(optimiser, params):
            return optimiser.init(params)
        return _WithSlow(optimiser.init(optax.LookaheadParams.init_synced(params)), slow=x)

    def step(self, f: Any, x: Vector, state: Tree, k: Count, **hyperparameters: Any) -> tuple:
        import optax

        optimiser = self._optimiser(hyperparameters)
        # Masks, norms by layer and factored moments need the user's own pytree.
        params = f.unflatten(x)
        if not isinstance(state, _WithSlow):
            updates, state = _updated(optimiser, f, x, state, params)
            return x + f.flatten(updates), state

        both = optax.LookaheadParams(fast=params, slow=f.unflatten(state.slow))
        updates, inner = _updated(optimiser, f, x, state.inner, both)
        return x + f.flatten(updates.fast), _WithSlow(inner, state.slow + f.flatten(updates.slow))

    def resembles(self, earlier: Any) -> bool:
        if not isinstance(earlier, Optax):
            return False
        return checks.name_of(earlier.factory) == checks.name_of(self.factory)

    @property
    def is_known_by_name(self) -> bool:
        module = getattr(self.factory.func, "__module__", None) or ""
        return super().is_known_by_name and module.startswith("optax.")

    @property
    def _compares_gradients(self) -> bool:  # type: ignore[override]
        return checks.name_of(self.factory) in ("lbfgs", "scale_by_lbfgs")

    def domain(self, name: str) -> Domain | None:
        if _FRACTIONS.fullmatch(name):
            return "fraction"
        return "non-negative" if _NON_NEGATIVE.fullmatch(name) else None

    def _optimiser(self, hyperparameters: dict[str, Any]) -> Any:
        import optax

        optimiser = self.factory(**self._others(), **hyperparameters)
        return optax.with_extra_args_support(optimiser)


class _WithSlow(NamedTuple):
    """The state of `optax.lookahead`, and the slow parameters, which it leaves to its caller."""

    inner: Tree
    slow: Vector


def _looks_ahead(optimiser: Any, params: Tree) -> bool:
    """Return whether the optimiser is, or is wrapped around, an `optax.lookahead`."""
    import optax

    def is_lookahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    with contextlib.suppress(Exception):  # any other may refuse a pair of parameters
        state = jax.eval_shape(lambda: optimiser.init(optax.LookaheadParams.init_synced(params)))
        return any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead)))
    return False


def _updated(optimiser: Any, f: Any, x: Vector, state: Tree, params: Tree) -> tuple[Tree, Tree]:
    """Return the optimiser's updates and state, after offering it what it may need of f."""
    value, grad = f.value_and_grad(x)
    grads = f.unflatten(grad)

    def value_fn(params: Tree) -> Scalar:
        return f.value(f.flatten(params))

    def grad_fn(params: Tree, _: int) -> Tree:
        return f.unflatten(f.grad(f.flatten(params)))

    # Most optimisers ignore what they have no use for, but some refuse it.
    offers = (
        {"value": value, "grad": grads, "value_fn": value_fn},  # for a line search
        {"grad_fn": grad_fn},  # for SAM
        {"obj_fn": value_fn},  # for Sophia
    )
    refusals = []
    for offer in offers:
        try:
            return optimiser.update(grads, state, params, **offer)
        except (TypeError, ValueError) as error:
            refusals.append(error)
    # An error that is about no argument of ours tells the real fault.
    raise next((e for e in refusals if "keyword argument" not in str(e)), refusals[0])


def _returning(values: dict[str, Any]) -> Callable:
    return Partial(functools.partial(dict, **values))


def _sweeps(value: Any) -> bool:
    """Return whether a hyperparameter is real, or a `Schedule`, and so may differ by lane."""
    if isinstance(value, list):
        items = np.ravel(np.array(value, object))
        return any(map(_sweeps, items)) and all(map(eqx.is_array_like, items))
    return isinstance(value, float | Schedule) or eqx.is_inexact_array(value)


def _is_sequence(value: Any) -> bool:
    """Return whether it is a list, tuple, range or array of numbers, whose values are known."""
    if not isinstance(value, list | tuple | range) and not eqx.is_array(value):
        return False
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):  # it is ragged, traced or a random key
        return False
    return array.ndim > 0 and array.size > 0 and array.dtype.kind in "iuf"
