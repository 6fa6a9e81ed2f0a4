"""The public face of `minimize`."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _checks, _memory
from .._jit import Compiled
from .._linear import CG, Dense, finds_concavity
from .._numerics import magnitude, norm
from .._objective import trace_objective
from .._state import Layout, restore, split_start
from .._status import Outcome, Status, first_failure, warn_unless_ok
from .._types import Scalar, Tree, Vector
from ._implicit import attach
from ._step import Box, Setup, State, start, step

_DENSE_UP_TO = 128


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Minimum(Outcome):
    """The result of `minimize`: its best point, whether or not it is `ok`.

    Attributes:
        x, value, grad_norm: the point, f there, and ‖∇f‖ over the variables not held by a bound.
        aux: the second result of f at x, with `has_aux`.
        status, ok, message: how the search ended.
        stats: trial "steps", "accepted_steps", "gradients" and "hessian_products". A dense
            Hessian counts as n products.
        history: on request, "value", "grad_norm", "eps" and "alpha" at the start and after each
            trial step, and NaN from there on.

    >>> found = vm.minimize(lambda x: (x - 2) ** 2, 0.0)
    >>> float(found.x), found.status.name
    (2.0, 'OK')
    """

    x: Tree
    value: Scalar
    grad_norm: Scalar
    aux: Tree
    stats: dict[str, Array]
    history: dict[str, Array] | None

    def __repr__(self) -> str:
        if _checks.is_traced(self) or np.ndim(self._code):
            return f"Minimum(lanes={np.shape(self._code)})"
        numbers = f"value={self.value:.6g}, grad_norm={self.grad_norm:.3g}"
        return f"Minimum({self.status.name}, {numbers}, {self.stats['steps']} steps)"


class _Options(NamedTuple):
    gtol: Any
    rtol: Any
    max_steps: Any
    mass: Any
    bounds: Any
    solver: Dense | CG | None
    has_aux: bool
    rows: int  # of the history
    progress: bool


def minimize(
    f: Callable,
    x0: Tree,
    args: tuple = (),
    *,
    gtol: float | None = None,
    rtol: float | None = None,
    max_steps: int = 5000,
    bounds: tuple[Tree, Tree] | None = None,
    linear_solver: Dense | CG | None = None,
    mass: float = 0.0,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
) -> Minimum:
    """Find a local minimiser of f, which need not be convex, with no schedule to choose.

    It takes the paper's step with γ = β = 1, (∇²f + (ε + α) I) d⁺ = ε d − ∇f. The damping α is the
    least that keeps d⁺ in a trust region, and ε is `mass` times the α of the step before. This is
    our extension, outside the paper's theorems.

    It composes with `jit` and `vmap`. Derivatives of the result with respect to `args`, `bounds`
    and whatever f closes over are implicit, in both modes, and need a regular Hessian there.

    Args:
        f, x0, args: as in `solve`.
        gtol, rtol: stop at ‖∇f‖∞ ≤ max(gtol, rtol·‖∇f(x0)‖∞). With neither, it goes on until
            rounding error stops it, whatever the scale of f.
        max_steps: the most trial steps.
        bounds: (lower, upper), each None, a number, or a pytree like x0. f is evaluated within
            them only.
        linear_solver: `Dense()`, the default up to n = 128, or `CG()`. Of the options of `CG`,
            the preconditioner is used here, and the others serve derivatives.
        mass: ε as a multiple of the previous α.
        has_aux: whether f returns (value, aux).
        history, progress: whether to record, and to print, each step.

    >>> def rosenbrock(x):
    ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> vm.minimize(rosenbrock, [-1.2, 1.0]).x.round(12).tolist()
    [1.0, 1.0]
    """
    _checks.objective(f, args)
    if not isinstance(linear_solver, Dense | CG | None):
        raise TypeError(
            f"linear_solver must be vm.Dense(), vm.CG() or None, not {linear_solver!r}."
        )
    moving, fixed = split_start(x0)
    max_steps = _checks.count("max_steps", max_steps)
    options = _Options(
        _checks.optional("gtol", gtol, "non-negative"),
        _checks.optional("rtol", rtol, "non-negative"),
        np.int32(min(max_steps, 2**31 - 1)),
        _checks.scalar("mass", mass, "non-negative"),
        _checked_bounds(bounds, moving),
        linear_solver,
        has_aux,
        (max_steps + 1) * history,
        progress,
    )
    result = _minimize(f, moving, fixed, tuple(args), options)
    result = dataclasses.replace(result, x=restore(result.x, fixed))
    warn_unless_ok(result)
    return result


def _checked_bounds(bounds: Any, x0: Tree) -> tuple[Tree, Tree] | None:
    """Both sides as pytrees shaped like x0."""
    if bounds is None:
        return None
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise TypeError("bounds must be a pair (lower, upper).")
    xp = jnp if _checks.is_traced(bounds) else np

    def spread(side: Any, default: float) -> Tree:
        def fill(leaf: Array, bound: Any) -> Any:
            return xp.broadcast_to(
                xp.asarray(default if bound is None else bound, float), leaf.shape
            )

        if side is None or (eqx.is_array_like(side) and not np.ndim(side)):
            return jax.tree.map(lambda leaf: fill(leaf, side), x0)
        try:
            return jax.tree.map(fill, x0, side)
        except (ValueError, TypeError) as error:
            raise ValueError("bounds must each be None, a number, or shaped like x0.") from error

    lower, upper = spread(bounds[0], -np.inf), spread(bounds[1], np.inf)
    if xp is np and not jax.tree.all(jax.tree.map(lambda a, b: np.all(a <= b), lower, upper)):
        raise ValueError("bounds must have lower ≤ upper everywhere.")
    return lower, upper


@Compiled
def _minimize(f: Callable, x0: Tree, fixed: Tree, args: tuple, o: _Options) -> Minimum:
    layout = Layout(x0, fixed)
    x = layout.flatten(x0)
    objective = trace_objective(_value_of(f) if o.has_aux else f, args, layout, x)
    solver = (o.solver or (Dense() if x.size <= _DENSE_UP_TO else CG())).bind(layout, args, 1)
    dense = isinstance(solver, Dense)
    if dense:
        _memory.require_hessian(x.size**2 * x.itemsize, x.size)
    box: Box = o.bounds and (layout.flatten(o.bounds[0]), layout.flatten(o.bounds[1]))

    frozen, limits, x, gtol, rtol, mass = jax.lax.stop_gradient(
        (objective, box, x, o.gtol, o.rtol, o.mass)
    )
    x = x if limits is None else jnp.clip(x, *limits)
    if rtol is not None:
        gtol = jnp.maximum(0 if gtol is None else gtol, rtol * magnitude(frozen.grad(x)))
    preconditioner = getattr(solver, "preconditioner", None)
    setup = Setup(
        frozen.with_constant_hessian(x.size, x.dtype) if dense else frozen,
        limits,
        dense,
        preconditioner and (lambda *inputs: jax.lax.stop_gradient(preconditioner(*inputs))),
        None if gtol is None else jnp.asarray(gtol, x.dtype),
        jnp.asarray(mass, x.dtype),
        o.max_steps,
    )
    end, log = _search(setup, x, o)

    code, products = end.code, end.products
    if not dense:  # CG never leaves a ridge that the gradient does not point off
        concave, spent = finds_concavity(frozen, end.x, end.free)
        code, products = (
            first_failure((code != 0, code), (concave, Status.SADDLE)),
            products + spent,
        )

    x = attach(objective, box, solver, end.x, end.free)
    value, aux = f(layout.tree(x), *args) if o.has_aux else (objective(x), None)
    return Minimum(
        _code=code,
        x=layout.unflatten(x),
        value=jnp.asarray(value, x.dtype),
        grad_norm=norm(end.grad),
        aux=aux,
        stats={
            "steps": end.steps,
            "accepted_steps": end.accepted,
            "gradients": end.steps + 1,
            "hessian_products": products,
        },
        history=dict(zip(("value", "grad_norm", "eps", "alpha"), log.T, strict=True))
        if o.rows
        else None,
    )


def _value_of(f: Callable) -> Callable:
    def value(*inputs: Any) -> Scalar:
        pair = f(*inputs)
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise TypeError("With has_aux=True, f must return a pair (value, aux).")
        return pair[0]

    return value


def _search(setup: Setup, x: Vector, o: _Options) -> tuple[State, Array]:
    def noted(s: State, log: Array) -> tuple[State, Array]:
        row = jnp.stack([s.value, norm(s.grad), s.eps, s.alpha])
        if o.progress:
            jax.debug.callback(_print_row, s.steps, row)
        return s, log.at[s.steps].set(row) if o.rows else log

    first = noted(start(setup, x), jnp.full((o.rows, 4), jnp.nan, x.dtype))
    return jax.lax.while_loop(lambda c: ~c[0].done, lambda c: noted(step(setup, c[0]), c[1]), first)


def _print_row(steps: Array, row: Array) -> None:
    text = "step {:>4}   f {:<24.16g} ‖∇f‖ {:<10.3g} ε {:<10.3g} α {:.3g}"
    print(text.format(int(steps), *np.asarray(row)), file=sys.stderr)
