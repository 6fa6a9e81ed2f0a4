"""The covariance of the parameters of a fit, by least squares or by likelihood, and its warnings.

Either way it is found as s²·RᵀR, from a root R of a pseudo-inverse. The norms of the columns of R
give the standard errors, which so stay in range even where their squares do not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Count, Mask, Matrix, Scalar, Tree, Vector
from vmdin_jax._jax.data import named_leaves
from vmdin_jax._jax.lanes import in_turn_on_cpu
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.numerics import diagonal_of, norm
from vmdin_jax._linear.damped import triangle
from vmdin_jax._minimize.trust_region.bounds import Bounds
from vmdin_jax._minimize.trust_region.subproblem import finite_part
from vmdin_jax._objectives.diagnosis import Inputs
from vmdin_jax._objectives.gauss_newton import linearised
from vmdin_jax._objectives.losses import information_of, residual_of
from vmdin_jax._objectives.oracle import Oracle
from vmdin_jax._objectives.traced_objective import TracedObjective, trace_objective

_ROUNDING_ULPS = 8  # in an entry of J
_MOST_NAMES = 8  # of variables in one warning


class ErrorModel(NamedTuple):
    """How the error bars of a fit are to be found."""

    # A sum of squares whose JᵀJ is the information matrix, and whose aux is the number of
    # measurements. It is None for a likelihood.
    information: TracedObjective | None
    absolute: bool  # whether the noise is known, or else is estimated from the residuals


class ErrorBars(NamedTuple):
    """The error bars of a fit, with what the warnings need to know about them."""

    covariance: Matrix
    stderr: Vector
    undetermined: Mask  # the variables that are not fixed, and that the data leave open
    degrees_of_freedom: Count


def check_covariance(covariance: Any, f: Callable) -> None:
    """Refuse a value of the keyword `covariance` that does not suit f."""
    if covariance in (False, "absolute"):
        return
    if covariance != 1 or residual_of(f) is None:  # NumPy's True also equals 1
        raise ValueError(
            'covariance must be False, True or "absolute". True needs f = vm.LeastSquares(...). '
            'For any other f pass "absolute", which treats f as a negative log-likelihood.'
        )


def error_model(inputs: Inputs, absolute: bool) -> ErrorModel:
    if not inputs.traced.squares:
        return ErrorModel(information=None, absolute=True)
    layout = Layout(inputs.moving, inputs.fixed)
    information = information_of(inputs.f, inputs.has_aux)
    traced = trace_objective(information, inputs.args, layout, has_aux=True)
    return ErrorModel(information=traced.minding_zero_powers(), absolute=absolute)


def least_squares_errors(
    f: TracedObjective,
    information: TracedObjective,
    args: Tree,
    x: Vector,
    box: Bounds,
    absolute: bool,
) -> ErrorBars:
    """Return s²(JᵀJ)⁺, where s² = ‖r‖²/(m − rank), or 1 if it is `absolute`.

    `information` gives J and m, and f gives r. The two differ only under a robust loss.
    """
    f, information, args, x, box = jax.lax.stop_gradient((f, information, args, x, box))
    fixed = _fixed_variables(x, box)
    jacobian = linearised(information.oracle(args, x, second_order=False), x).jacobian.dense()
    residuals = jnp.concatenate(f.terms[0].residual(args, x, None))
    _, measurements = information(x, args)

    # A residual that is 0 whatever x is has been masked, by `where` or by the user's own code, and
    # says nothing of the noise. A single one is more likely the origin, which `curve_fit` counts.
    left_out = residuals.size - measurements
    constant_zeros = jnp.sum((residuals == 0) & jnp.all(jacobian == 0, axis=1)) - left_out
    measurements -= jnp.where(constant_zeros > 1, constant_zeros, 0)

    # A column with an infinite or undefined entry tells nothing.
    usable = ~fixed & jnp.all(jnp.isfinite(jacobian), axis=0)
    root, rank, undetermined = _root_from_jacobian(jnp.where(usable, jacobian, 0))

    freedom = measurements - rank
    scatter = jnp.where(freedom > 0, norm(residuals) / jnp.sqrt(freedom.astype(x.dtype)), jnp.inf)
    noise = jnp.where(jnp.all(jnp.isfinite(residuals)), 1 if absolute else scatter, jnp.nan)
    bars = _error_bars(root, noise, undetermined, fixed)
    return bars._replace(degrees_of_freedom=freedom)


def likelihood_errors(f: Oracle, x: Vector, sizes: Vector, box: Bounds) -> ErrorBars:
    """Return (∇²f)⁻¹, for a negative log-likelihood.

    A direction without positive curvature leaves its variables undetermined. The `sizes` of the
    variables keep the Hessian in range.
    """
    f, x, sizes, box = jax.lax.stop_gradient((f, x, sizes, box))
    fixed = _fixed_variables(x, box)
    hessian = f.rescaled(x, sizes).hessian(x)

    # With a unit diagonal, the rank does not depend on the units of x. The row and the column of a
    # fixed variable are divided by 0, and so drop out.
    roots = jnp.where(fixed, 0, jnp.sqrt(jnp.abs(diagonal_of(hessian))))
    scaled = finite_part(hessian / roots / roots[:, None])
    eigenvalues, eigenvectors = in_turn_on_cpu(lambda a: tuple(jnp.linalg.eigh(a)))(scaled)

    # The roots of the eigenvalues play the part of the singular values of J.
    singular_values = jnp.sqrt(jnp.maximum(eigenvalues, 0))
    cutoff = jnp.sqrt(_relative_rounding(scaled) * jnp.maximum(eigenvalues[-1], 1))
    root, _, undetermined = _root_from_spectrum(singular_values, eigenvectors.T, cutoff)

    noise = jnp.where(jnp.isfinite(f(x)), 1, jnp.nan).astype(x.dtype)
    return _error_bars(finite_part(root / roots * sizes), noise, undetermined, fixed)


def _fixed_variables(x: Vector, box: Bounds) -> Mask:
    """Return the variables with equal bounds. One that merely ends on a bound keeps its error."""
    if box is None:
        return jnp.zeros(x.shape, bool)
    lower, upper = box
    return lower == upper


def _error_bars(root: Matrix, noise: Scalar, undetermined: Mask, fixed: Mask) -> ErrorBars:
    """Return noise²·rootᵀroot, with inf for what is unknown and 0 for what is fixed.

    The noise is inf if it cannot be estimated, and NaN if the fit has failed. The degrees of
    freedom are left at 0, for `least_squares_errors` to fill in.
    """
    root = noise * root
    undetermined = undetermined & ~fixed
    unknown = (undetermined | jnp.isinf(noise)) & ~jnp.isnan(noise)
    covariance = jnp.where(unknown[:, None] | unknown, jnp.inf, root.T @ root)
    stderr = jnp.where(unknown, jnp.inf, jax.vmap(norm)(root.T))
    return ErrorBars(
        covariance=jnp.where(fixed[:, None] | fixed, 0, covariance),
        stderr=jnp.where(fixed, 0, stderr),
        undetermined=undetermined,
        degrees_of_freedom=jnp.int32(0),
    )


def _root_from_jacobian(jacobian: Float[Array, "m n"]) -> tuple[Matrix, Count, Mask]:
    """Return R with RᵀR = (JᵀJ)⁺, the rank of J, and the variables that it leaves undetermined.

    Scaled columns and a singular value decomposition keep the digits that JᵀJ would lose.
    """
    m, n = jacobian.shape
    column_norms = jax.vmap(norm)(jacobian.T)
    scaled = finite_part(jacobian / column_norms)
    # Either square matrix has the singular values of J, and a full set of right singular vectors.
    square = triangle(scaled) if m > n else jnp.pad(scaled, ((0, n - m), (0, 0)))
    _, singular_values, vectors = in_turn_on_cpu(lambda a: jnp.linalg.svd(a))(square)
    cutoff = _relative_rounding(jacobian) * jnp.maximum(singular_values[0], 1)
    root, rank, undetermined = _root_from_spectrum(singular_values, vectors, cutoff)
    return finite_part(root / column_norms), rank, undetermined


def _root_from_spectrum(
    singular_values: Vector, vectors: Matrix, cutoff: Scalar
) -> tuple[Matrix, Count, Mask]:
    """Return the root R, the rank and the undetermined variables from a decomposition of J.

    The rows of `vectors` are the right singular vectors. Values up to `cutoff` count as 0.
    """
    kept = (singular_values > cutoff)[:, None]
    root = jnp.where(kept, vectors / singular_values[:, None], 0)
    # A variable is undetermined if the dropped directions would dominate its variance, even with
    # singular values as large as the cutoff.
    dropped_variance = jnp.sum(jnp.where(kept, 0, vectors / cutoff) ** 2, axis=0)
    undetermined = dropped_variance > jnp.sum(root**2, axis=0)
    return root, jnp.sum(kept), undetermined


def _relative_rounding(matrix: Float[Array, "m n"]) -> Scalar:
    """Return the rounding error of a singular value, relative to the largest one.

    It is the error of the entries, plus about √m ulps from sums over the m rows.
    """
    ulps = _ROUNDING_ULPS + len(matrix) ** 0.5
    return jnp.finfo(matrix.dtype).eps * jnp.asarray(ulps, matrix.dtype)


def warn_of_error_bars(bars: ErrorBars, x: Tree, absolute: bool) -> None:
    """Warn of error bars that are infinite, or beyond the range of the dtype."""
    bars = jax.device_get(bars)
    if np.isnan(bars.stderr).any():  # f is not finite, which its status has said
        return
    if bars.undetermined.any():
        checks.warn(
            f"The data do not determine {_names(x, bars.undetermined)}, whose errors are infinite. "
            "Remove a redundant parameter, or fix it by equal bounds."
        )
    if not absolute and bars.degrees_of_freedom <= 0:
        checks.warn(
            "There are no more measurements than parameters, so the noise is unknown and the "
            'errors are infinite. If you know it, give sigma, and covariance="absolute".'
        )

    variances = np.diag(bars.covariance)
    has_error = (bars.stderr > 0) & np.isfinite(bars.stderr)
    out_of_range = has_error & ((variances == 0) | np.isinf(variances))
    if out_of_range.any():
        checks.warn(
            f"The variance of {_names(x, out_of_range)} is beyond the range of {variances.dtype}. "
            "Read stderr, and not covariance."
        )


def _names(x: Tree, chosen: Any) -> str:
    """List the chosen entries of the flattened x as the user would index them."""
    all_names = [
        name + (str(list(index)) if index else "")
        for name, leaf in named_leaves("x", x)
        for index in np.ndindex(leaf.shape)
    ]
    names = [all_names[i] for i in np.flatnonzero(chosen)]
    listed = ", ".join(names[:_MOST_NAMES])
    if len(names) <= _MOST_NAMES:
        return listed
    return f"{listed} and {len(names) - _MOST_NAMES} more"
