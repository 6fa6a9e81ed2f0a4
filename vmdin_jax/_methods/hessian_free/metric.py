"""A metric M in place of the identity in the mass and the damping."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vmdin_jax._equation.parameters import Parametrised, Row, by_name
from vmdin_jax._equation.schedules import Steps, number_or_schedule, show
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Count, Matrix, Parameter, Scalar, Tree, Vector
from vmdin_jax._jax.layout import Layout, is_number_list
from vmdin_jax._jax.numerics import norm
from vmdin_jax._jax.precise_product import matmul
from vmdin_jax._jax.tracing import replace


class Metric(Parametrised):
    """A metric for `HessianFree` that may vary by step, and that works with any prox.

        Mₖ = S(shiftₖ·I + B)S,      S = √(diagonal)

    The prox is taken in the first part alone, and B meets the subgradient of g that the step before
    found. So no prox in a full metric is needed, and a minimiser stays a fixed point. If f is
    quadratic with Hessian B, then α = 1 and ε = β = 0 give ADMM with the penalty `shift`.

    Args:
        matrix: B, symmetric and positive semi-definite, on the flat x. It may also be a pair of its
            largest eigenvalues and their orthonormal vectors, as columns. None is 0.
        shift: a positive number, or `Steps`. It sweeps and tunes as "metric.shift".
        diagonal: a positive number for each variable, as a flat vector or a pytree like x0. It
            needs a prox that treats each variable alone. None is 1.

    >>> hessian = jnp.array([[100.0, 99], [99, 100]])
    >>> method = vm.HessianFree(1.0, 40, vm.prox.L1(1.0), metric=vm.Metric(hessian, shift=3.0))
    >>> def f(x):
    ...     return x @ hessian @ x / 2 - x @ jnp.array([103.0, 102])
    >>> vm.solve(f, [0, 0], vm.VMDIN(0, 1, 0), method).x.round(2).tolist()
    [1.01, 0.01]
    """

    shift: Any
    diagonal: Tree
    values: Float[Array, " rank"] | None
    vectors: Float[Array, "n rank"] | None

    def __init__(self, matrix: Any = None, shift: Any = 1.0, *, diagonal: Tree = None):
        if callable(shift) and not isinstance(shift, Steps):
            raise TypeError(f"shift must be a number or vm.Steps, not {shift!r}.")
        self.shift = number_or_schedule("shift", shift, "positive")
        self.diagonal = _numbers("diagonal", diagonal, "positive")
        self.values = self.vectors = None
        if matrix is not None:
            self.values, self.vectors = _eigenpairs(matrix)

    @property
    def _parameters(self) -> dict[str, Tree]:
        if callable(self.shift):  # which is then `Steps`
            return {"shift": Row(self.shift.values)}
        return by_name({"shift": self.shift})

    def _with(self, **parameters: Tree) -> "Metric":
        shift = parameters["shift"]
        if callable(self.shift):
            shift = self.shift._with(values=shift)
        return replace(self, shift=shift)

    def __repr__(self) -> str:
        matrix = None if self.values is None else f"<rank {len(self.values)}>"
        diagonal = "" if self.diagonal is None else ", diagonal=<array>"
        return f"Metric({matrix}, shift={show(self.shift)}{diagonal})"


def _numbers(name: str, tree: Tree, sign: checks.Sign) -> Tree:
    return jax.tree.map(lambda leaf: checks.real(name, leaf, sign), tree, is_leaf=is_number_list)


def _eigenpairs(matrix: Any) -> tuple[Vector, Matrix]:
    """Return the eigenvalues of B that stand clear of rounding error, and their vectors."""
    if isinstance(matrix, tuple) and len(matrix) == 2 and np.ndim(matrix[1]) == 2:
        values = checks.real("The eigenvalues of matrix", matrix[0], "non-negative")
        vectors = checks.real("The eigenvectors of matrix", matrix[1])
        if np.shape(values) != np.shape(vectors)[1:]:
            raise ValueError("matrix, as a pair, needs a column for each eigenvalue.")
        return values, vectors  # type: ignore[return-value]
    values, vectors = _eigh("matrix", checks.real("matrix", matrix))
    if checks.is_traced(values):
        return values, vectors
    noise = len(values) * np.finfo(values.dtype).eps * np.abs(values).max()
    if values[0] < -100 * noise:
        raise ValueError(
            f"matrix must be positive semi-definite, but has the eigenvalue {values[0]}."
        )
    return values[values > noise], vectors[:, values > noise]


def _eigh(name: str, matrix: Any) -> tuple[Vector, Matrix]:
    if np.ndim(matrix) != 2 or len(matrix) != matrix.shape[1]:
        raise ValueError(f"{name} must be square, but has shape {np.shape(matrix)}.")
    if checks.is_traced(matrix):
        return jnp.linalg.eigh(matrix)
    matrix = np.asarray(matrix)
    if np.abs(matrix - matrix.T).max() > np.finfo(matrix.dtype).eps ** 0.5 * np.abs(matrix).max():
        raise ValueError(f"{name} must be symmetric.")
    return np.linalg.eigh(matrix)  # type: ignore[return-value]


def checked_metric(metric: Any) -> Any:
    if callable(metric):
        raise TypeError("metric must be a matrix, a diagonal or a vm.Metric, not a function.")
    if isinstance(metric, list) and metric and all(map(is_number_list, metric)):
        metric = np.array(metric)
    return metric if isinstance(metric, Metric) else _numbers("metric", metric, "any")


def flat_metric(metric: Any, layout: Layout, has_prox: bool) -> Metric:
    """Return any form of metric as a `Metric` on flat vectors.

    One that was given as plain arrays gets the shift None, so that it gains no parameter to tune.
    """
    n = layout.vector.size
    if getattr(metric, "shape", None) == (n, n) and n > 1:
        if has_prox:
            raise ValueError(
                "A full metric has no prox in closed form. Pass its diagonal, or "
                "metric=vm.Metric(matrix, shift), which works with any prox."
            )
        return _of_matrix(metric)
    if not isinstance(metric, Metric):
        metric = replace(Metric(diagonal=_numbers("metric", metric, "positive")), shift=None)
    if metric.vectors is not None and len(metric.vectors) != n:
        raise ValueError(f"metric has {len(metric.vectors)} rows, but x0 has {n} entries.")
    if metric.diagonal is None or getattr(metric.diagonal, "shape", None) == (n,):
        return metric
    try:
        leaves = jax.tree.leaves(jax.tree.broadcast(metric.diagonal, layout.moving))
        xp: Any = jnp if checks.is_traced(leaves) else np
        pairs = zip(leaves, jax.tree.leaves(layout.moving), strict=True)
        flat = xp.concatenate([xp.broadcast_to(a, like.shape).ravel() for a, like in pairs])
    except ValueError:
        raise ValueError(
            f"metric must be a matrix of shape {(n, n)}, or a diagonal: of shape {(n,)}, or a "
            f"pytree like x0. But it has the shapes {jax.tree.map(np.shape, metric.diagonal)}."
        ) from None
    return replace(metric, diagonal=flat)


def _of_matrix(matrix: Any) -> Metric:
    """Return a positive definite matrix in the form S(I + B)S.

    It is scaled to a unit diagonal first, so that the units of x cost no accuracy.
    """
    matrix = matrix if checks.is_traced(matrix) else np.asarray(matrix)
    diagonal: Any = checks.real("The diagonal of metric", matrix.diagonal(), "positive")
    values, vectors = _eigh("metric", matrix / diagonal**0.5 / diagonal[:, None] ** 0.5)
    if not checks.is_traced(values) and values[0] <= np.finfo(values.dtype).eps * values[-1]:
        raise ValueError("metric must be positive definite. Add a multiple of the identity.")
    # With the least eigenvalue moved into S², the others are 1 or more, so B is semi-definite.
    least = values[0]
    return replace(
        Metric(), shift=None, diagonal=diagonal * least, values=values / least - 1, vectors=vectors
    )


class StepMetric(NamedTuple):
    """The metric of one step. With nothing given it is the identity, on any pytree."""

    shift: Any = None
    root: Any = None  # S
    values: Any = None  # the eigenpairs of B
    vectors: Any = None

    @classmethod
    def of(cls, metric: Metric | None, k: Count, dtype: Any) -> "StepMetric":
        if metric is None:
            return cls()
        shift = metric.shift(k) if callable(metric.shift) else metric.shift
        root = 1.0 if metric.diagonal is None else jnp.sqrt(metric.diagonal)
        parts = 1.0 if shift is None else shift, root, metric.values, metric.vectors
        return cls(*jax.tree.map(lambda part: jnp.asarray(part, dtype), parts))

    @property
    def diagonal(self) -> Parameter:
        """The part in which the prox is taken."""
        return 1.0 if self.shift is None else self.shift * self.root**2

    @property
    def typical_eigenvalue(self) -> Parameter:
        """The geometric mean of the least and the largest eigenvalue of shift·I + B."""
        if self.values is None:
            return 1.0 if self.shift is None else self.shift
        return jnp.sqrt(self.shift) * jnp.sqrt(self.shift + jnp.max(self.values, initial=0))

    def without_matrix(self) -> "StepMetric":
        """Return the metric S²."""
        if self.shift is None:
            return self
        values = None if self.values is None else jnp.zeros_like(self.values)
        return self._replace(shift=jnp.ones_like(self.shift), values=values)

    def solve(self, grad: Tree) -> Tree:
        """Return M⁻¹·grad."""
        return grad if self.shift is None else self._power(-1, grad / self.root) / self.root

    def norm(self, move: Vector) -> Scalar:
        return norm(move if self.shift is None else self._power(0.5, move * self.root))

    def dual_norm(self, grad: Vector) -> Scalar:
        return norm(grad if self.shift is None else self._power(-0.5, grad / self.root))

    def squared_norms(self, move: Vector, grad: Vector) -> tuple[Scalar, Scalar]:
        """Return the squares of `norm(move)` and `dual_norm(grad)`. They need fewer products."""
        if self.shift is None:
            return move @ move, grad @ grad
        move = move * self.root
        grad = grad / self.root
        move_squared = self.shift * (move @ move)
        grad_squared = (grad @ grad) / self.shift
        if self.vectors is not None:
            move = matmul(move, self.vectors)
            grad = matmul(grad, self.vectors)
            move_squared += self.values @ move**2
            grad_squared += (1 / (self.shift + self.values) - 1 / self.shift) @ grad**2
        return move_squared, grad_squared

    def _power(self, p: float, y: Vector) -> Vector:
        """Return (shift·I + B)ᵖ y."""
        if self.vectors is None:
            return self.shift**p * y
        gains = (self.shift + self.values) ** p - self.shift**p
        return self.shift**p * y + matmul(self.vectors, gains * matmul(y, self.vectors))
