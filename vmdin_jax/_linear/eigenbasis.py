"""Quadratics in the coordinates of their eigenvectors, where a step costs O(n)."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from vmdin_jax._linear.system import LinearSolver, Report, Solve, System
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Count, Flag, Matrix, Scalar, Tree, Vector
from vmdin_jax._runtime.lanes import any_lane, elect
from vmdin_jax._runtime.numerics import magnitude, norm
from vmdin_jax._runtime.structure import Structure


class Eigenbasis(LinearSolver):
    """Declares f quadratic, so that the run takes place in the eigenbasis of its Hessian.

    There the shifted solve is a division by shift + scale·w. The default picks this by itself
    when f is built from sums, products and squares; pass it for a quadratic in disguise.
    `SharedSpectrum` takes over if f turns out not to be quadratic between x0 and its stationary
    point, if the Hessian is too ill-conditioned for its eigenvalues to be accurate, or under a
    derivative with respect to the data of f.

    >>> method = vm.SemiImplicit(1.0, 1, linear_solver=vm.Eigenbasis())
    >>> path = vm.solve(lambda x: jnp.sum(abs(x - 3) ** 2), jnp.ones(2), vm.Newton(), method)
    >>> path.x.round(6).tolist()
    [3.0, 3.0]
    """

    def _floats(self, n: int) -> tuple[int, int]:
        return 0, n * n

    def _factorizations(self, memory: Tree, systems: Count) -> Count:
        return jnp.ones_like(systems)

    def _prepare(self, system: System, memory: Tree) -> Solve:
        diagonal = system.operator()(jnp.ones_like(system.x))
        return lambda b, guess: (b / diagonal, Report.of(True))


class Diagonal(Oracle):
    """f(y) = offset + ½ Σ wᵢ yᵢ²."""

    eigenvalues: Vector
    offset: Scalar

    def __call__(self, x: Vector) -> Scalar:
        return self.value_and_grad(x)[0]

    @property
    def structure(self) -> Structure:
        return Structure(2, 16 * self.eigenvalues.size, self.eigenvalues.size)

    def value_and_grad(self, x: Vector) -> tuple[Scalar, Vector]:
        grad = self.eigenvalues * x
        return self.offset + (x @ grad) / 2, grad

    def linearize(self, x: Vector) -> tuple[Vector, Callable[[Vector], Vector]]:
        return self.eigenvalues * x, lambda p: self.eigenvalues * p


class Frame(NamedTuple):
    """The coordinates y of x = centre + V y, in which f is `objective`."""

    objective: Diagonal
    centre: Vector
    basis: Matrix
    trusted: Flag  # the same in all lanes

    def into(self, v: Vector) -> Vector:
        return jnp.matmul(v, self.basis, precision="highest")

    def out_of(self, u: Vector) -> Vector:
        return jnp.matmul(u, self.basis.T, precision="highest")

    def point(self, y: Vector, y0: Vector, x0: Vector) -> Vector:
        """x, measured from the start or from the centre: the nearer one leaves less rounding."""
        early = magnitude(y - y0) <= magnitude(y)
        return jnp.where(early, x0, self.centre) + self.out_of(jnp.where(early, y - y0, y))


def diagonalise(objective: Oracle, x0: Vector) -> Frame:
    # The checkpoint keeps a surrounding scan from hoisting the call, and dropping its rule.
    differentiated = eqx.filter_checkpoint(_is_differentiated)(objective) > 0
    objective, x0 = jax.lax.stop_gradient((objective, x0))
    x, _ = elect(jnp.all(jnp.isfinite(x0)).astype(x0.dtype), x0)
    hessian = objective.hessian(x)
    w, basis = jnp.linalg.eigh(jnp.where(jnp.isfinite(hessian), hessian, 0))

    # Newton's method, refined, from whichever of 0 and x0 may be the stationary point exactly.
    centre = jnp.where(norm(objective.grad(0 * x)) <= norm(objective.grad(x)), 0, x)
    centre = jax.lax.fori_loop(
        0, 3, lambda _, c: c - basis @ ((objective.grad(c) @ basis) / w), centre
    )

    eps = jnp.finfo(x0.dtype).eps
    mismatch = norm(objective.grad(x0) - hessian @ (x0 - centre)) + norm(objective.grad(centre))
    quadratic = mismatch <= 256 * eps * magnitude(w) * (norm(x0) + norm(centre))
    accurate = jnp.min(jnp.abs(w)) > eps**0.45 * magnitude(w)
    trusted = ~any_lane(differentiated | ~quadratic | ~accurate)
    return Frame(Diagonal(w, objective(centre)), centre, basis, trusted)


@eqx.filter_custom_jvp
def _is_differentiated(objective: Oracle) -> Scalar:
    """1 under a derivative with respect to the data of f, which must not go through `eigh`."""
    return jnp.zeros(())


@_is_differentiated.def_jvp
def _(primals: Tree, tangents: Tree) -> tuple[Scalar, Scalar]:
    return jnp.full((), float(bool(jax.tree.leaves(tangents)))), jnp.zeros(())
