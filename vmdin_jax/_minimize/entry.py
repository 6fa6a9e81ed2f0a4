"""`minimize` itself: from the user's arguments to a search, and from its end to a `Minimum`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from vmdin_jax._equation.status import Outcome, warn_unless_ok
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Matrix, Scalar, Tree
from vmdin_jax._jax.compiling import (
    Compiled,
    allowing_transfers,
    is_tracing,
    join,
    split,
    transferred_once,
)
from vmdin_jax._jax.hardware import hardware_for
from vmdin_jax._jax.lanes import in_turn
from vmdin_jax._jax.layout import Layout, restore
from vmdin_jax._jax.staging import compile_together
from vmdin_jax._linear.cg import CG
from vmdin_jax._linear.dense import Dense
from vmdin_jax._minimize.conditioning import with_conditioning_checked
from vmdin_jax._minimize.error_bars import (
    ErrorBars,
    ErrorModel,
    check_covariance,
    error_model,
    least_squares_errors,
    likelihood_errors,
    warn_of_error_bars,
)
from vmdin_jax._minimize.trust_region.bounds import checked_bounds, checked_scale
from vmdin_jax._minimize.trust_region.options import MAX_STEPS, Options
from vmdin_jax._minimize.trust_region.search import (
    HISTORY_COLUMNS,
    Minimisation,
    Origin,
    SearchRecord,
    begin,
    descend,
    run_search,
)
from vmdin_jax._objectives.diagnosis import Inputs, check_broadcasting, with_gaps_named
from vmdin_jax._objectives.precision import check_precision
from vmdin_jax._objectives.start import split_start_of
from vmdin_jax._objectives.traced_objective import (
    TracedObjective,
    refuse_sampled,
    trace_objective,
    usable_args,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Minimum(Outcome):
    """The result of `minimize`. It holds the best point found, even if the search is not `ok`.

    Attributes:
        x, value, grad_norm: the point, f at that point, and ‖∇f‖ there. The norm leaves out the
            variables that are held by a bound.
        aux: with `has_aux=True`, the second result of f at x.
        status, ok, message: how the search ended, as a `Status`, as a Boolean and in words.
        stats: the counts "steps" (all trial steps), "rejected_steps", "gradients" and
            "hessian_products". A dense Hessian counts as n products, and a value of f alone counts
            as a gradient.
        history: with `history=True`, the arrays "value", "grad_norm", "eps" and "alpha". They have
            an entry for the start and for each trial step, and are padded with NaN.
        covariance: with `covariance=`, the covariance matrix of the fitted parameters, in the order
            of `jax.tree.leaves(x)`.
        stderr: with `covariance=`, the standard errors of the parameters, as a pytree like x.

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
    covariance: Matrix | None = None
    stderr: Tree = None

    def __repr__(self) -> str:
        if checks.is_traced(self) or np.ndim(self._code):
            return f"Minimum(lanes={np.shape(self._code)})"
        numbers = f"value={self.value:.6g}, grad_norm={self.grad_norm:.3g}"
        return f"Minimum({self.status.name}, {numbers}, {self.stats['steps']} steps)"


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
    x_scale: Tree = None,
    linear_solver: Dense | CG | None = None,
    mass: float = 0.0,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    covariance: bool | Literal["absolute"] = False,
) -> Minimum:
    """Find a local minimiser of f, which need not be convex. There is no schedule to choose.

    This is a trust-region method that takes the paper's step with γ = β = 1. With d the previous
    step, the next step d⁺ solves

        (∇²f + (ε + α) I) d⁺ = ε d − ∇f.

    The damping α is the smallest value that keeps d⁺ inside the trust region. The mass ε is `mass`
    times the previous step's α. This choice is the library's own, and the paper's theorems do not
    cover it. On a `LeastSquares`, it is the Levenberg–Marquardt method.

    `minimize` works inside `jit` and `vmap`. You can differentiate the result, in forward or
    reverse mode, with respect to `args`, `bounds` and anything that f closes over. The derivatives
    come from the implicit function theorem, so the Hessian at the minimiser must be non-singular.

    Args:
        f, x0, args: as in `solve`.
        gtol, rtol: stop at ‖∇f‖∞ ≤ max(gtol, rtol·‖∇f(x0)‖∞). If neither is given, the search goes
            on until rounding error stops it, whatever the scale of f.
        max_steps: the largest number of trial steps.
        bounds: a pair (lower, upper), each of which is None, a number, or a pytree like x0. SciPy's
            forms also work: a `Bounds`, or a pair (low, high) for each variable. With exactly two
            variables, two pairs could mean either form, and are refused if they are ambiguous. In
            that case, write (lower, upper) as a tuple of two lists or arrays. f is never evaluated
            outside the bounds.
        x_scale: the typical size of each variable, as a number or a pytree like x0. A step may move
            each variable in proportion to its size, as in SciPy's `least_squares`. By default the
            sizes follow |x|.
        linear_solver: `Dense()`, `Sparse()` or `CG()`. The default is dense for few variables, and
            matrix-free for many. A `LeastSquares` with many variables is solved as sparse if JᵀJ is
            sparse, and otherwise as dense as long as its Jacobian J is of moderate size. The search
            uses only the preconditioner of a `CG`. Its other options apply to derivatives of the
            result.
        mass: ε as a multiple of the previous α.
        has_aux: whether f returns (value, aux).
        history: whether to record each step in the result.
        progress: whether to print each step.
        covariance: whether to compute the result's `covariance` and `stderr`. For a `LeastSquares`
            with m residuals r and n parameters, True gives s²(JᵀJ)⁻¹ with s² = ‖r‖²/(m − n), as
            SciPy's `curve_fit` does. "absolute" sets s = 1, which is right if `sigma` holds the
            true errors of the data. A parameter that is fixed by equal bounds has an error of 0,
            and a parameter that the data do not determine has an infinite error. Neither counts in
            n. For any other f, "absolute" gives (∇²f)⁻¹, which suits a negative log-likelihood.

    >>> def rosenbrock(x):
    ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> vm.minimize(rosenbrock, [-1.2, 1.0]).x.round(12).tolist()
    [1.0, 1.0]
    """
    checks.objective(f, args)
    refuse_sampled(f, "minimize")
    check_covariance(covariance, f)
    moving, fixed = split_start_of(f, x0, args, has_aux)
    options = Options.checked(
        gtol=gtol, rtol=rtol, max_steps=max_steps, mass=mass, solver=linear_solver
    )
    history_rows = checks.count("max_steps", max_steps) + 1 if history else 0
    layout = Layout(moving, fixed)
    bounds = checked_bounds(bounds, moving)

    args = usable_args(f, args, layout, has_aux)
    program = trace_objective(f, args, layout, has_aux)
    options = options.traced(layout, args)
    inputs = Inputs(f, args, moving, fixed, program, has_aux)
    check_broadcasting(program)
    check_precision(inputs)

    data, _ = split(args)
    options = options.with_sparsity(program, data, layout)
    options = options._replace(x_scale=checked_scale(x_scale, moving))
    errors = error_model(inputs, absolute=covariance == "absolute") if covariance else None

    def fit(program: TracedObjective, data: list) -> tuple[Minimum, ErrorBars | None]:
        """Search on these data. The check of conditioning may do so again, on centred ones."""
        job = Minimisation(
            f=program.minding_zero_powers(),
            x0=moving,
            args=data,
            bounds=bounds,
            options=options,
            history_rows=history_rows,
            prints_progress=bool(progress),
        )
        if is_tracing():
            return _in_one_program(job, errors)
        return _in_stages(job, errors)

    result, error_bars = fit(program, data)
    if fixed is not None:
        result = dataclasses.replace(result, x=restore(result.x, fixed))

    # Compiled code cannot warn, and does not know the names of arrays. So these checks are made in
    # Python, and pass over a traced result.
    result = with_gaps_named(result, inputs)
    result = with_conditioning_checked(result, inputs, bounds, fit)
    warn_unless_ok(result)
    if error_bars is not None and not checks.is_traced(error_bars):
        warn_of_error_bars(error_bars, moving, absolute=covariance == "absolute")
    return result


def _in_stages(job: Minimisation, errors: ErrorModel | None) -> tuple[Minimum, ErrorBars | None]:
    """Run a call that is outside any JAX transformation, so that Python can join its stages.

    The three programs that every search needs are compiled at the same time.
    """
    job = jax.tree.map(transferred_once, job)
    origin = Origin.blank(job)
    if begin.is_new(job, origin):
        record = begin.shapes(job, origin)
        compile_together(
            (begin, job, origin), (descend, job, 0, record), (_result, job, errors, record)
        )
    return _result(job, errors, run_search(job, origin))


@Compiled
def _in_one_program(
    job: Minimisation, errors: ErrorModel | None
) -> tuple[Minimum, ErrorBars | None]:
    """Run a call under a transformation. Only `_result` is differentiated, and not the search."""
    data, structure = split(job)
    constant_job = join(jax.lax.stop_gradient(data), structure)
    search = functools.partial(run_search, constant_job, Origin.blank(job))

    # Under `vmap`, lanes that search side by side all wait for the slowest. On a CPU only the large
    # products of a matrix-free search repay that, so other searches run one lane after another.
    settings = job.settings()
    side_by_side = settings.matrix_free and len(settings.solvers) == 1
    side_by_side |= hardware_for().accelerator
    side_by_side |= settings.objective.structure.mutable  # which `in_turn` cannot compile
    record = search() if side_by_side else in_turn(search)
    return _result(job, errors, record)


@Compiled
def _result(
    job: Minimisation, errors: ErrorModel | None, record: SearchRecord
) -> tuple[Minimum, ErrorBars | None]:
    assert isinstance(job.f, TracedObjective)
    layout = Layout(job.x0)
    end = record.search
    x = job.differentiable(end.at)
    # Evaluating f once more gives its aux, and a value with a derivative.
    value, aux = job.f(x, job.args)
    history = None
    if job.history_rows:
        history = dict(zip(HISTORY_COLUMNS, record.history.T, strict=True))
    result = Minimum(
        _code=end.code,
        x=layout.unflatten(x),
        value=jnp.asarray(value, x.dtype),
        grad_norm=end.grad_norm,
        aux=aux,
        stats=end.stats,
        history=history,
    )
    if errors is None:
        return result, None

    objective, box, _ = job.flattened()
    if errors.information is None:
        bars = likelihood_errors(objective, end.at.x, end.problem.scaling.sizes, box)
    else:
        bars = least_squares_errors(
            job.f, errors.information, job.args, end.at.x, box, errors.absolute
        )
    stderr = layout.unflatten(bars.stderr)
    return dataclasses.replace(result, covariance=bars.covariance, stderr=stderr), bars
