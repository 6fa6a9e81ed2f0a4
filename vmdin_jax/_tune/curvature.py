"""The curvature of a family of problems: its largest, and the Hessian that its instances share."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from vmdin_jax._jax.annotations import Scalar, Tree, Vector
from vmdin_jax._jax.compiling import Compiled
from vmdin_jax._jax.hardware import hardware_for
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.numerics import generic_vector, norm
from vmdin_jax._jax.workers import run_all
from vmdin_jax._methods.hessian_free.metric import Metric, StepMetric
from vmdin_jax._sweep.grid import Grid
from vmdin_jax._sweep.request import Request
from vmdin_jax._tune.stopwatch import Stopwatch

RowVectors = Float[np.ndarray, "k n"]
Product = Callable[[Vector], Vector]

_POWER_ITERATIONS = 30
_SUBSPACE_ITERATIONS = 4
_EQUILIBRATION_PASSES = 8
_MOST_ENTRIES = 2**18  # of the eigenvectors, with which each step of a run takes a few products
_LEAST_RANK = 8  # with fewer affordable eigenvectors, a large Hessian gets none
_NUM_PROBES = 32  # vectors that are multiplied side by side


class Sample(NamedTuple):
    """A few instances, each with a point at which its curvature is taken."""

    request: Request  # of all instances, traced, and without a method
    grid: Grid
    instances: Int[np.ndarray, " k"]
    points: list[Tree]  # like x0

    @property
    def layout(self) -> Layout:
        return Layout(self.grid.first(self.request).x0)

    def first(self, count: int) -> "Sample":
        return self._replace(instances=self.instances[:count], points=self.points[:count])

    def gradient_flops_per_variable(self) -> float:
        """Return the operations of a gradient per variable, taken as twice those of f itself."""
        first = self.grid.first(self.request)
        x = np.zeros(self.layout.vector.shape, self.layout.dtype)
        return 2 * first.f.oracle(first.args, x).structure.flops / x.size

    def on_each(self, program: Compiled, *arguments: Any) -> np.ndarray:
        """Return `program(request, grid, instance, point, *arguments)` of each, stacked."""
        calls = [
            (self.request, self.grid, instance, point, *arguments)
            for instance, point in zip(self.instances, self.points, strict=True)
        ]
        return np.array(list(run_all(program, calls, hardware_for(self.request))), float)


def _linearized(request: Request, grid: Grid, index: Array, point: Tree) -> tuple[Vector, Product]:
    """Return ∇f and p ↦ ∇²f p at the point, on the instance of that index."""
    instance = grid.instance(request, index)
    x = Layout(instance.x0).flatten(point)
    return instance.f.oracle(instance.args, x).linearize(x)


def power_method(product: Product, like: Any) -> Scalar:
    """Return the spectral radius of a linear map on vectors like `like`, roughly."""

    def iterate(_: Any, vector: Vector) -> Vector:
        return product(vector / norm(vector))

    start = jnp.asarray(generic_vector(like.size, like.dtype))
    return norm(jax.lax.fori_loop(0, _POWER_ITERATIONS, iterate, start))


def largest_curvature(sample: Sample, metric: Metric | None = None) -> float:
    """Return the largest curvature of any instance in that metric, or 0 if none is finite."""
    curvatures = sample.on_each(_largest_curvature, metric)
    return float(np.max(curvatures, where=np.isfinite(curvatures), initial=0))


@Compiled
def _largest_curvature(
    request: Request, grid: Grid, index: Array, x: Tree, metric: Metric | None
) -> Scalar:
    grad, product = _linearized(request, grid, index, x)
    at_first_step = StepMetric.of(metric, jnp.int32(0), grad.dtype)
    return power_method(lambda vector: at_first_step.solve(product(vector)), grad)


def curvature_downhill(sample: Sample, metric: Metric | None) -> float:
    """Return the median curvature in that metric along the first step, or 1 if none is positive.

    Its inverse is the length of the step that reaches the minimum along its line.
    """
    curvatures = np.abs(sample.on_each(_curvature_downhill, metric))
    usable = curvatures[np.isfinite(curvatures) & (curvatures > 0)]
    return float(np.median(usable)) if len(usable) else 1.0


@Compiled
def _curvature_downhill(
    request: Request, grid: Grid, index: Array, x: Tree, metric: Metric | None
) -> Scalar:
    grad, product = _linearized(request, grid, index, x)
    grad = grad / norm(grad)
    direction = StepMetric.of(metric, jnp.int32(0), grad.dtype).solve(grad)
    return direction @ product(direction) / (direction @ grad)


@Compiled
def _products(request: Request, grid: Grid, index: Array, x: Tree, rows: Array) -> Array:
    _, product = _linearized(request, grid, index, x)
    products = jax.vmap(product)(rows)
    # One instance whose Hessian is not finite must not spoil the mean.
    return jnp.where(jnp.isfinite(products), products, 0)


def have_one_hessian(*samples: Sample) -> bool:
    """Return whether all instances have the same Hessian at all their points, as probes tell."""
    layout = samples[0].layout
    probes = generic_vector(_NUM_PROBES * layout.vector.size, layout.dtype).reshape(_NUM_PROBES, -1)
    products = np.concatenate([sample.on_each(_products, probes) for sample in samples])
    tolerance = np.finfo(layout.dtype).eps ** 0.5 * np.abs(products[0]).max(axis=0)
    return bool(np.all(np.abs(products - products[0]) <= tolerance))


class MeanHessian:
    """The mean Hessian B of a sample. A small one is formed, and a large one known by products.

    It takes fewer of the instances if all would need more than `share` of the stopwatch's limit.
    """

    def __init__(self, sample: Sample, rng: np.random.Generator, watch: Stopwatch, share: float):
        self._rng = rng
        self._dtype = sample.layout.dtype
        self._n = sample.layout.vector.size
        self._rank = min(self._n, _MOST_ENTRIES // self._n)  # the eigenvectors that it can afford

        self._sample = sample.first(1)
        before = watch.elapsed
        self._times(np.ones((1, self._n)))
        seconds_per_instance = self._blocks_per_instance * max(watch.elapsed - before, 1e-6)
        affordable = min(share * watch.limit / seconds_per_instance, len(sample.instances))
        self._sample = sample.first(max(1, int(affordable)))

    @property
    def _blocks_per_instance(self) -> int:
        """How many blocks of probes it multiplies, if eigenpairs are asked for in two scalings."""
        blocks = math.ceil(self._rank / _NUM_PROBES)
        if self._rank == self._n:
            return blocks
        return _EQUILIBRATION_PASSES + 2 * _SUBSPACE_ITERATIONS * blocks

    @functools.cached_property
    def diagonal(self) -> Float[np.ndarray, " n"]:
        """The diagonal of B, or a stand-in if B is large, with a largest entry of 1."""
        if self._matrix is None:
            diagonal = self._equilibrating_diagonal()
        else:
            diagonal = np.abs(self._matrix.diagonal())
        diagonal = _without_zeros(diagonal)
        return diagonal / diagonal.max()

    def eigenpairs(self, diagonal: np.ndarray | None) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the affordable eigenvalues and eigenvectors of S⁻¹BS⁻¹, with S = √diagonal.

        The largest come first, and those that are rounding error are 0. It returns None if too few
        are affordable.
        """
        root = 1 if diagonal is None else np.sqrt(diagonal)
        if self._matrix is not None:
            basis = np.eye(self._n)
            image = (self._matrix / root).T / root
        elif self._rank >= _LEAST_RANK:
            basis, image = self._dominant_subspace(root)
        else:
            return None

        values, vectors = np.linalg.eigh(basis @ image.T)
        values = np.abs(values)  # f may be non-convex, and a metric must be positive
        values[values <= 100 * np.finfo(self._dtype).eps * values.max()] = 0
        order = np.argsort(-values)
        return values[order], basis.T @ vectors[:, order]

    @functools.cached_property
    def _matrix(self) -> RowVectors | None:
        return self._times(np.eye(self._n)) if self._rank == self._n else None

    def _times(self, rows: RowVectors) -> RowVectors:
        """Return B times each row. They go in blocks of one size, which share a compilation."""
        padded = np.pad(rows.astype(self._dtype), ((0, -len(rows) % _NUM_PROBES), (0, 0)))
        blocks = padded.reshape(-1, _NUM_PROBES, self._n)
        means = [self._sample.on_each(_products, block).mean(axis=0) for block in blocks]
        return np.concatenate(means)[: len(rows)]

    def _equilibrating_diagonal(self) -> Float[np.ndarray, " n"]:
        """Return the S² for which the rows of S⁻¹BS⁻¹ are equally long, by Ruiz's iteration."""
        diagonal = np.ones(self._n)
        for _ in range(_EQUILIBRATION_PASSES):
            root = np.sqrt(_without_zeros(diagonal))
            # The mean square of a row's products with random signs is its squared length.
            probes = self._rng.choice([-1, 1], (_NUM_PROBES, self._n)) / root
            diagonal = root * np.linalg.norm(self._times(probes), axis=0)
        return diagonal

    def _dominant_subspace(self, root: Any) -> tuple[RowVectors, RowVectors]:
        """Return an orthonormal basis from subspace iteration, and its image under S⁻¹BS⁻¹."""
        image = self._rng.standard_normal((self._rank, self._n))
        for _ in range(_SUBSPACE_ITERATIONS):
            basis = np.linalg.qr(image.T).Q.T
            image = self._times(basis / root) / root
        return basis, image


def _without_zeros(diagonal: np.ndarray) -> np.ndarray:
    """Return the diagonal, with the median curvature for each variable that has none."""
    positive = diagonal > 0
    typical = np.median(diagonal[positive]) if positive.any() else 1
    return np.where(positive, diagonal, typical)
