"""A sum of squares, with the errors of its data, their gaps, and a robust loss.

Each of those options turns the user's residuals into others, whose plain sum of squares is f. So no
method needs to know of them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Count, Matrix, Parameter, Scalar, Tree
from vmdin_jax._jax.compiling import tables_as_arrays
from vmdin_jax._jax.data import lists_as_arrays, unmasked

_NOT_A_COVARIANCE = "sigma as a covariance matrix must be finite, symmetric and positive definite."


class LeastSquares(eqx.Module):
    """An objective that is a sum of squares, built from a function `residual(x, *args)`.

        f(x) = ½‖r(x)‖²,      r = residual/sigma,      ∇²f ≈ JᵀJ

    J is the Jacobian of r. Wherever a method would use the Hessian ∇²f, it uses the Gauss–Newton
    matrix JᵀJ instead. Derivatives of a result are still exact.

    Args:
        residual: a function that returns an array or a pytree of arrays. In a fit, it is usually
            the model minus the data.
        sigma: the standard error of each residual, as an array that broadcasts against the residual
            or as a pytree like it. If the residual is a vector of length m, `sigma` may instead be
            its m × m covariance matrix C = LLᵀ, and then r = L⁻¹·residual.
        where: a Boolean mask, shaped like the standard errors. Only the residuals that are marked
            True count, both in f and in the degrees of freedom of a fit. The other residuals, and
            their `sigma`, may be NaN.
        loss: a robust loss that gives outliers less weight: "soft_l1", "huber", "cauchy" or
            "arctan". It replaces each r² by c²ρ(r²/c²), with ρ as in SciPy's `least_squares`.
        loss_scale: c, the size of r beyond which a point is an outlier. It is SciPy's `f_scale`.

    >>> t, y = np.array([0.0, 1, 2, 3]), np.array([3.0, 1.5, np.nan, 0.375])
    >>> f = vm.LeastSquares(lambda p: p[0] * p[1] ** t - y, sigma=0.5, where=~np.isnan(y))
    >>> vm.minimize(f, [1, 1]).x.round(12).tolist(), float(f(np.ones(2)))
    ([3.0, 0.5], 9.28125)
    """

    residual: Callable
    sigma: Tree = None
    where: Tree = None
    loss: str | None = eqx.field(default=None, static=True)
    loss_scale: Any = None
    _whitening: Matrix | None = None  # L⁻¹, if sigma can be a covariance
    # If sigma is valid only as a covariance, this is the error for a residual that it does not fit.
    _fault: str | None = eqx.field(default=None, static=True)

    def __init__(
        self,
        residual: Callable,
        *,
        sigma: Tree = None,
        where: Tree = None,
        loss: str | None = None,
        loss_scale: float = 1.0,
    ):
        self.residual = checks.function("residual", residual)
        self.sigma = _as_arrays("sigma", sigma)
        self.where = _as_arrays("where", where)
        _check_mask(self.where)

        # A square sigma may be a covariance, or the standard errors of a square residual. Only the
        # shape of the residual will tell, so both readings are checked, and one must hold.
        is_square = _is_square(self.sigma)
        self._whitening = _whitening_matrix(self.sigma, self.where) if is_square else None
        fault = _fault_as_standard_errors(self.sigma, self.where)
        if fault is None:
            self._fault = None
        elif self._whitening is not None:
            self._fault = "sigma must be positive, or the covariance of a vector of residuals."
        else:
            raise ValueError(f"{fault} {_NOT_A_COVARIANCE}" if is_square else fault)

        if loss not in (None, "linear", *_LOSSES):
            raise ValueError(f"loss must be None or one of {[*_LOSSES]}, not {loss!r}.")
        self.loss = None if loss == "linear" else loss  # which is SciPy's name for none
        scale = checks.scalar("loss_scale", loss_scale, "positive")
        self.loss_scale = None if self.loss is None else scale

    def __call__(self, x: Tree, /, *args: Any, **keywords: Any) -> Scalar:
        return half_square(self._squared(self.residual(x, *args, **keywords)))

    @property
    def _is_plain(self) -> bool:
        """Whether f squares the user's residuals just as they are."""
        return self.sigma is None and self.where is None and self.loss is None

    def _squared(self, residual: Tree) -> Tree:
        """Return what is squared and summed, given what the user's function returned."""
        standardised = self._standardised(residual)
        if self.loss is None:
            return standardised
        loss = _LOSSES[self.loss]
        return jax.tree.map(lambda r: loss.softened(r, self.loss_scale), standardised)

    def _information(self, residual: Tree) -> tuple[Tree, Count]:
        """Return residuals whose JᵀJ is the curvature of the loss, and how many of them count."""
        standardised = self._standardised(residual)
        measurements = jnp.asarray(sum(map(jnp.sum, jax.tree.leaves(self._used(residual)))))
        if self.loss is None:
            return standardised, measurements
        loss = _LOSSES[self.loss]
        return jax.tree.map(lambda r: loss.weighted(r, self.loss_scale), standardised), measurements

    def _standardised(self, residual: Tree) -> Tree:
        """Return the residuals in units of their errors, with 0 for those that are left out."""
        if self._is_plain:
            return residual
        if _is_square(self.sigma) and getattr(residual, "shape", None) == self.sigma.shape[:1]:
            if self._whitening is None:
                raise ValueError(_NOT_A_COVARIANCE)
            return self._whitening @ jnp.where(self._used(residual), residual, 0)
        if self._fault:
            raise ValueError(self._fault)

        def divided(r: Array, sigma: Array, used: Array) -> Array:
            # The inner `where` keeps a NaN in an unused sigma out of the derivative.
            return jnp.where(used, r / jnp.where(used, sigma, 1), 0)

        sigma = _broadcast_to_residual("sigma", 1.0 if self.sigma is None else self.sigma, residual)
        return jax.tree.map(divided, residual, sigma, self._used(residual))

    def _used(self, residual: Tree) -> Tree:
        """Return for each residual whether it counts."""
        return _broadcast_to_residual("where", True if self.where is None else self.where, residual)


def half_square(residual: Tree) -> Scalar:
    """Return ½‖r‖² for a pytree of arrays."""
    return jnp.asarray(sum(jnp.sum(jnp.square(leaf)) for leaf in jax.tree.leaves(residual))) / 2


# Errors and gaps.


def _as_arrays(name: str, option: Tree) -> Tree:
    """Turn the lists, tables and numbers in `sigma` or `where` into arrays."""
    option = lists_as_arrays(unmasked(name, option), kinds=(list,))  # a tuple is a pytree
    option = tables_as_arrays(option)
    option = jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else np.asarray(leaf), option)
    return unmasked(name, option)  # once more, to check the arrays that have just been made


def _check_mask(where: Tree) -> None:
    masks = jax.tree.leaves(where)
    if any(mask.dtype != bool for mask in masks):
        raise TypeError("where must hold Booleans, True for each residual that counts.")
    if not masks or checks.is_traced(masks):
        return
    if not any(np.any(np.asarray(mask)) for mask in masks):
        raise ValueError(
            "where is False everywhere, so there is nothing to fit. If it comes from a table, look "
            "for an empty column, or leave this term out."
        )


def _fault_as_standard_errors(sigma: Tree, where: Tree) -> str | None:
    """Say why `sigma` cannot be standard errors. Return None if it can, or if that is not known."""
    if sigma is None or checks.is_traced((sigma, where)):
        return None
    sigmas = jax.tree.leaves(sigma)
    masks = jax.tree.leaves(where) or [True]
    if len(masks) == 1:
        masks = masks * len(sigmas)
    elif len(masks) != len(sigmas):
        return None  # only the residual's structure tells which belong together

    for errors, used in zip(sigmas, masks, strict=True):
        try:
            errors, used = np.broadcast_arrays(errors, used)
        except ValueError:
            return "sigma and where must have shapes that broadcast."
        invalid = used & ~(np.isfinite(errors) & (errors > 0))
        if invalid.any():
            return (
                f"sigma must be finite and positive, but holds {errors[invalid][0]}. To leave such "
                "points out, pass where=np.isfinite(sigma) & (sigma > 0)."
            )
    return None


def _broadcast_to_residual(name: str, option: Tree, residual: Tree) -> Tree:
    """Return the option for each entry of the residual. One leaf may serve a whole subtree."""

    def broadcast(value: Array, subtree: Tree) -> Tree:
        return jax.tree.map(lambda r: jnp.broadcast_to(value, jnp.shape(r)), subtree)

    try:
        return jax.tree.map(broadcast, option, residual)
    except ValueError as error:
        given = jax.tree.map(jnp.shape, option)
        wanted = jax.tree.map(jnp.shape, residual)
        raise ValueError(
            f"{name} has shape {given}, which does not broadcast to the residual's {wanted}."
        ) from error


def _is_square(sigma: Any) -> bool:
    return getattr(sigma, "ndim", 0) == 2 and sigma.shape[0] == sigma.shape[1] > 1


def _whitening_matrix(covariance: Matrix, where: Any) -> Any:
    """Return L⁻¹, where LLᵀ is the covariance of the residuals that count.

    It is None if `where` does not suit a vector of residuals, or the matrix is no covariance. A
    traced matrix cannot be checked, and gives NaN instead.
    """
    used = np.True_ if where is None else where
    if getattr(used, "shape", None) not in ((), (1,), covariance.shape[:1]):
        return None
    is_traced = checks.is_traced((covariance, used))
    xp = jnp if is_traced else np

    # A residual that is left out becomes independent of the others, with a variance of 1.
    identity = xp.eye(len(covariance), dtype=xp.result_type(covariance.dtype, np.float32))
    matrix = xp.where(xp.reshape(used, (-1, 1)) & used, covariance, identity)
    if is_traced:
        return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)

    # Cholesky reads one triangle only, so it would not notice a lack of symmetry.
    with np.errstate(invalid="ignore"):
        sizes = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
        if not np.all(np.abs(matrix - matrix.T) <= np.finfo(matrix.dtype).eps ** 0.5 * sizes):
            return None
    try:
        return np.tril(np.linalg.inv(np.linalg.cholesky(matrix)))
    except np.linalg.LinAlgError:
        return None


# Robust losses.


class _RobustLoss(NamedTuple):
    """A loss ρ(z) of a squared residual z = u², in two forms.

    Up to |u| = 1 it is z·(ρ(z)/z), whose root is smooth where u is 0, unlike that of ρ. Beyond, it
    is written in |u| and 1/z, since the square of an outlier may overflow.
    """

    ratio: Callable[[Array], Array]  # z ↦ ρ(z)/z
    tail: Callable[[Array], Array]  # |u| ↦ ρ(u²)
    curvature: Callable[[Array], Array]  # z ↦ ρ′ + 2zρ″, or 0 where that is negative

    def softened(self, r: Array, scale: Parameter) -> Array:
        """Return the residuals whose squares are scale²·ρ(r²/scale²)."""
        size = jnp.abs(r / scale)
        is_far = size > 1
        # Where the other applies, each form gets a harmless argument, to keep derivatives finite.
        near = r * jnp.sqrt(self.ratio(jnp.where(is_far, 0, r / scale) ** 2))
        far = jnp.sign(r) * scale * jnp.sqrt(self.tail(jnp.where(is_far, size, 1)))
        # An infinite residual is a gap in the data, and no outlier. The last term makes it NaN.
        return jnp.where(is_far, far, near) + 0 * r

    def weighted(self, r: Array, scale: Parameter) -> Array:
        """Weigh each residual by the root of the curvature of the loss, taken as a constant."""
        return r * jnp.sqrt(self.curvature(jax.lax.stop_gradient(r / scale) ** 2))


def _divided_by_z(rho: Callable, z: Array, series: Callable) -> Array:
    """Return ρ(z)/z. Near 0 it comes from its series, whose first omitted term is of order z⁴."""
    is_small = z < jnp.finfo(z.dtype).eps ** 0.25
    large = jnp.where(is_small, 1, z)
    return jnp.where(is_small, series(jnp.where(is_small, z, 0)), rho(large) / large)


_LOSSES = {
    "soft_l1": _RobustLoss(  # ρ = 2(√(1 + z) − 1)
        ratio=lambda z: 2 / (1 + jnp.sqrt(1 + z)),
        tail=lambda u: 2 * (u * jnp.sqrt(1 + (1 / u) ** 2) - 1),
        curvature=lambda z: (1 + z) ** -1.5,
    ),
    "huber": _RobustLoss(  # ρ = z up to 1, and 2√z − 1 beyond
        ratio=jnp.ones_like,
        tail=lambda u: 2 * u - 1,
        curvature=lambda z: jnp.where(z > 1, 0, jnp.ones_like(z)),
    ),
    "cauchy": _RobustLoss(  # ρ = log(1 + z)
        ratio=lambda z: _divided_by_z(jnp.log1p, z, lambda z: 1 - z / 2 + z**2 / 3 - z**3 / 4),
        tail=lambda u: 2 * jnp.log(u) + jnp.log1p((1 / u) ** 2),
        curvature=lambda z: jnp.maximum(1 - z, 0) / (1 + z) ** 2,
    ),
    "arctan": _RobustLoss(  # ρ = arctan z
        ratio=lambda z: _divided_by_z(jnp.arctan, z, lambda z: 1 - z**2 / 3),
        tail=lambda u: jnp.pi / 2 - jnp.arctan((1 / u) ** 2),
        curvature=lambda z: jnp.maximum(1 - 3 * z**2, 0) / (1 + z**2) ** 2,
    ),
}
