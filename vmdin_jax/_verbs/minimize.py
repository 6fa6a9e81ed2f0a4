"""`minimize`: a local minimiser, with no schedule to choose."""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from vmdin_jax._linear.cg import CG
from vmdin_jax._linear.dense import Dense
from vmdin_jax._methods.trust_region.bounds import checked_bounds, flat_box
from vmdin_jax._methods.trust_region.covariance import covariance_at
from vmdin_jax._methods.trust_region.implicit import attach
from vmdin_jax._methods.trust_region.iteration import Search, advance, start
from vmdin_jax._methods.trust_region.options import MAX_STEPS, Options
from vmdin_jax._methods.trust_region.subproblem import Setup
from vmdin_jax._model.layout import Layout, restore, split_start
from vmdin_jax._model.losses import residual_of
from vmdin_jax._model.status import Outcome, warn_unless_ok
from vmdin_jax._model.traced_objective import TracedObjective, refuse_sampled, trace_objective
from vmdin_jax._runtime import checks
from vmdin_jax._runtime.annotations import Matrix, Scalar, Tree, Vector
from vmdin_jax._runtime.compiling import Compiled, allowing_transfers, split
from vmdin_jax._runtime.encoding import added
from vmdin_jax._runtime.lanes import in_turn

_COLUMNS = "value", "grad_norm", "eps", "alpha"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Minimum(Outcome):
    """The result of `minimize`: its best point, whether or not it is `ok`.

    Attributes:
        x, value, grad_norm: the point, f there, and ‖∇f‖ over the variables not held by a bound.
        aux: the second result of f at x, with `has_aux`.
        status, ok, message: how the search ended.
        stats: trial "steps", "rejected_steps", "gradients" and "hessian_products". A dense
            Hessian counts as n products.
        history: on request, "value", "grad_norm", "eps" and "alpha" at the start and after each
            trial step, and NaN from there on.
        covariance: on request, that of the parameters of a fit, in the order of `jax.tree.leaves`.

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
    covariance: Matrix | None = added()  # noqa: RUF009  it makes a field

    def __repr__(self) -> str:
        if checks.is_traced(self) or np.ndim(self._code):
            return f"Minimum(lanes={np.shape(self._code)})"
        numbers = f"value={self.value:.6g}, grad_norm={self.grad_norm:.3g}"
        return f"Minimum({self.status.name}, {numbers}, {self.stats['steps']} steps)"


class _Output(NamedTuple):
    rows: int  # of the history
    progress: bool
    covariance: bool | str


@allowing_transfers
def minimize(
    f: Callable,
    x0: Tree,
    args: tuple = (),
    *,
    gtol: float | None = None,
    rtol: float | None = None,
    max_steps: int = MAX_STEPS,
    bounds: tuple[Tree, Tree] | None = None,
    linear_solver: Dense | CG | None = None,
    mass: float = 0.0,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    covariance: bool | Literal["absolute"] = False,
) -> Minimum:
    """Find a local minimiser of f, which need not be convex, with no schedule to choose.

    It takes the paper's step with γ = β = 1,

        (∇²f + (ε + α) I) d⁺ = ε d − ∇f.

    The damping α is the least that keeps d⁺ in a trust region, and ε is `mass` times the α of the
    step before. This is our extension, outside the paper's theorems. On a `LeastSquares` it is the
    Levenberg–Marquardt method.

    It composes with `jit` and `vmap`. Derivatives of the result with respect to `args`, `bounds`
    and whatever f closes over are implicit, in both modes, and need a regular Hessian there.

    Args:
        f, x0, args: as in `solve`.
        gtol, rtol: stop at ‖∇f‖∞ ≤ max(gtol, rtol·‖∇f(x0)‖∞). With neither, it goes on until
            rounding error stops it, whatever the scale of f.
        max_steps: the most trial steps.
        bounds: (lower, upper), each None, a number, or a pytree like x0; or SciPy's `Bounds`, or
            its pair (low, high) for each entry. Two pairs are read as (lower, upper). f is
            evaluated within the bounds only.
        linear_solver: `Dense()`, `Sparse()` or `CG()`. The default is dense for small n, and turns
            dense once CG's steps cost more. Above n = 128 it is matrix-free; but a `LeastSquares`
            is sparse if JᵀJ is, and otherwise dense while J is of moderate size. Of the options of
            `CG`, the preconditioner is used here, and the others serve derivatives.
        mass: ε as a multiple of the previous α.
        has_aux: whether f returns (value, aux).
        history, progress: whether to record, and to print, each step.
        covariance: for a `LeastSquares`, whether to estimate σ²(JᵀJ)⁻¹ with σ² = ‖r‖²/(m − n), as
            SciPy's `curve_fit` does. With "absolute", σ = 1: the residuals are already in units of
            their standard errors. It is infinite if the data leave a parameter undetermined.

    >>> def rosenbrock(x):
    ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> vm.minimize(rosenbrock, [-1.2, 1.0]).x.round(12).tolist()
    [1.0, 1.0]
    """
    checks.objective(f, args)
    refuse_sampled(f, "minimize")
    if covariance not in (False, True, "absolute") or (covariance and residual_of(f) is None):
        raise ValueError(
            'covariance must be True or "absolute", and needs f = vm.LeastSquares(...).'
        )
    moving, fixed = split_start(x0)
    options = Options.of(gtol, rtol, max_steps, mass, linear_solver)
    rows = checks.count("max_steps", max_steps) + 1 if history else 0
    output = _Output(rows, bool(progress), covariance)
    layout, args, bounds = Layout(moving, fixed), tuple(args), checked_bounds(bounds, moving)
    program, options = trace_objective(f, args, layout, has_aux), options.traced(layout, args)
    data = split(args)[0]
    options = options.with_sparsity(program, data, layout)
    result = _minimize(program, moving, data, bounds, options, output)
    if fixed is not None:
        result = dataclasses.replace(result, x=restore(result.x, fixed))
    warn_unless_ok(result)
    return result


@Compiled
def _minimize(
    f: TracedObjective, x0: Tree, args: list, bounds: Any, options: Options, output: _Output
) -> Minimum:
    layout = Layout(x0)
    x, box = layout.flatten(x0), flat_box(bounds, layout)
    objective = f.oracle(args, x)
    setup, x = options.prepare(objective, args, box, x)
    # Side by side, every lane would wait for the slowest. On a CPU, only large products repay that.
    side_by_side = setup.matrix_free or jax.default_backend() != "cpu"
    side_by_side |= objective.structure.mutable  # which `in_turn` cannot compile
    search = functools.partial(_search, setup, x, output)
    end, history = search() if side_by_side else in_turn(search)

    solver = options.derivative_solver(setup, args, x.size)
    x = attach(objective, box, solver, end.at.x, end.at.free)
    value, aux = f(x, args)
    absolute = output.covariance == "absolute"
    return Minimum(
        _code=end.code,
        x=layout.unflatten(x),
        value=jnp.asarray(value, x.dtype),
        grad_norm=end.at.grad_norm,
        aux=aux,
        stats=end.counts,
        history=dict(zip(_COLUMNS, history.T, strict=True)) if output.rows else None,
        covariance=covariance_at(objective, x, absolute) if output.covariance else None,
    )


def _search(setup: Setup, x: Vector, output: _Output) -> tuple[Search, Array]:
    def record(s: Search, eps: Scalar | None, history: Array) -> tuple[Search, Array]:
        alpha = s.problem.previous.alpha
        row = jnp.stack([s.at.value, s.at.grad_norm, 0 if eps is None else eps, alpha])
        if output.progress:
            jax.debug.callback(_print_row, s.steps, row)
        if output.rows:
            history = jax.lax.dynamic_update_index_in_dim(history, row, s.steps, 0)
        return s, history

    def step(run: tuple[Search, Array]) -> tuple[Search, Array]:
        s, history = run
        return record(advance(setup, s), s.problem.eps, history)

    first = record(start(setup, x), None, jnp.full((output.rows, len(_COLUMNS)), jnp.nan, x.dtype))
    return jax.lax.while_loop(lambda run: ~run[0].done, step, first)


def _print_row(steps: Array, row: Array) -> None:
    text = "step {:>4}   f {:<24.16g} ‖∇f‖ {:<10.3g} ε {:<10.3g} α {:.3g}"
    print(text.format(int(steps), *np.asarray(row)), file=sys.stderr)
