"""Quadratics in the coordinates of their eigenvectors, where a step costs O(n)."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from vmdin_jax._jax.annotations import Flag, Matrix, Scalar, Tree, Vector
from vmdin_jax._jax.lanes import any_lane, from_best_lane
from vmdin_jax._jax.numerics import magnitude, norm, select
from vmdin_jax._jax.precise_product import matmul
from vmdin_jax._jax.reading.structure import Structure
from vmdin_jax._linear.costs import decomposition_time
from vmdin_jax._linear.system import (
    LinearSolver,
    Needs,
    Report,
    RightHandSide,
    Solve,
    Storage,
    System,
)
from vmdin_jax._objectives.oracle import Oracle

_ROUNDOFF = 256  # a gradient may differ from the quadratic's by this many units of roundoff
# The centre is the stationary point of f. Along an eigenvector it counts as far, and is no origin,
# if its coordinate is over this many times that of the start.
_FAR = 4


class Eigenbasis(LinearSolver):
    """Treat f as a quadratic, and carry out the whole run in the eigenbasis of its Hessian.

    In that basis, solving a system with shift·I + scale·∇²f is a division by shift + scale·w, where
    w holds the eigenvalues. The library can choose this solver by itself when f is built from sums,
    products and squares. Pass it explicitly for a quadratic that is written in another way.

    The library checks that ∇f agrees with the quadratic at x0, at the stationary point and at the
    end of the run. If it does not, `SharedSpectrum` is used instead. The same happens if the
    Hessian is too ill-conditioned for its eigenvalues to be accurate, or if you differentiate the
    run with respect to the data of f.

    >>> method = vm.SemiImplicit(1.0, 1, linear_solver=vm.Eigenbasis())
    >>> path = vm.solve(lambda x: jnp.sum(abs(x - 3) ** 2), jnp.ones(2), vm.Newton(), method)
    >>> path.x.round(6).tolist()
    [3.0, 3.0]
    """

    diagonal: ClassVar[bool] = True

    def storage(self, n: int) -> Storage:
        return Storage(shared=n * n)

    def cost(self, objective: Oracle, n: int, solves: int) -> float:
        """Return the time of its one decomposition, beside which the solves cost nothing."""
        return decomposition_time(objective, n)

    def needs(self, objective: Oracle, n: int) -> Needs:
        return Needs(cheap=True)

    def prepare(self, system: System, memory: Tree) -> Solve:
        diagonal = system.operator()(jnp.ones_like(system.x))
        return lambda b, guess: (b / diagonal, Report.of(True))

    def _solve_parts(
        self, system: System, memory: Tree, right: RightHandSide
    ) -> tuple[Vector, Report]:
        """Divide. That needs neither scaling nor a derivative rule, which would cost as much."""
        diagonal = system.operator()(jnp.ones_like(right.v))
        b = right.total
        solved = ~jnp.any((diagonal == 0) & (b != 0))
        d = jnp.where(solved, b / jnp.where(diagonal == 0, 1, diagonal), 0)
        return d, Report.of(solved)._replace(finite=solved)


class Diagonal(Oracle):
    """f(y) = f(centre) + ½ Σ wᵢ (yᵢ − centreᵢ)²."""

    eigenvalues: Vector
    centre: Vector
    start: Vector
    values: tuple[Scalar, Scalar]  # f at those two points

    def __call__(self, x: Vector) -> Scalar:
        """Expand f about the centre or about the start, whichever cancels fewer digits."""
        w = self.eigenvalues
        offset = x - self.centre
        rise = jnp.sum(w * offset * offset) / 2
        change = jnp.sum(w * (x - self.start) * (offset + (self.start - self.centre))) / 2
        at_centre, at_start = self.values
        central = jnp.abs(at_centre) + jnp.abs(rise) <= jnp.abs(at_start) + jnp.abs(change)
        return jnp.where(central, at_centre + rise, at_start + change)

    @property
    def structure(self) -> Structure:
        return Structure(2, 16 * self.eigenvalues.size, self.eigenvalues.size)

    def value_and_grad(self, x: Vector) -> tuple[Scalar, Vector]:
        return self(x), self.eigenvalues * (x - self.centre)

    def linearize(self, x: Vector) -> tuple[Vector, Callable[[Vector], Vector]]:
        return self.grad(x), lambda p: self.eigenvalues * p


class Frame(NamedTuple):
    """Coordinates y along the eigenvectors, in which f is `objective`."""

    objective: Diagonal
    basis: Matrix
    centre: Vector  # this and the next in the user's coordinates
    start: Vector
    trusted: Flag  # the same in all lanes

    def into(self, v: Vector) -> Vector:
        """Return a velocity or a gradient in these coordinates. For a point, see `point`."""
        return matmul(v, self.basis)

    def out_of(self, u: Vector) -> Vector:
        return matmul(u, self.basis.T)

    @property
    def origin(self) -> Vector:
        """The y of x = 0."""
        return self.objective.start - self.into(self.start)

    def point(self, y: Vector) -> Vector:
        """Return x, measured from the start or the centre: the nearer leaves less rounding."""
        travelled = y - self.objective.start
        left = y - self.objective.centre
        early = magnitude(travelled) <= magnitude(left)
        base, offset = select(early, (self.start, travelled), (self.centre, left))
        return base + self.out_of(offset)

    def contradicts(self, f: Oracle, y: Vector) -> Flag:
        """Say whether ∇f at y differs from that of the quadratic by more than rounding error."""
        x = self.point(y)
        w = self.objective.eigenvalues
        mismatch = norm(f.grad(x) - self.out_of(self.objective.grad(y)))
        size = magnitude(w) * (norm(x) + norm(self.centre) + norm(y - self.objective.start))
        return jnp.isfinite(size) & ~(mismatch <= _ROUNDOFF * jnp.finfo(x.dtype).eps * size)


def diagonalise(objective: Oracle, x0: Vector) -> Frame:
    """Return the eigenbasis of f, which all lanes share, and whether a run may rely on it."""
    # The checkpoint keeps a surrounding scan from hoisting the call, and dropping its rule.
    differentiated = eqx.filter_checkpoint(_is_differentiated)(objective) > 0
    f, start = jax.lax.stop_gradient((objective, x0))
    # Any lane's Hessian will do, if its start is finite.
    x = from_best_lane(jnp.all(jnp.isfinite(start)).astype(x0.dtype), start)
    hessian = f.hessian(x)
    w, basis = jnp.linalg.eigh(jnp.where(jnp.isfinite(hessian), hessian, 0))

    # One Newton step finds the centre, and two more refine it. They begin at 0 or at x0, whichever
    # has the smaller gradient, so that a centre which is one of the two is found exactly.
    centre = jnp.where(norm(f.grad(0 * x)) <= norm(f.grad(x)), 0, x)
    centre = jax.lax.fori_loop(0, 3, lambda _, c: c - basis @ ((f.grad(c) @ basis) / w), centre)

    value, grad = f.value_and_grad(x0)
    eps = jnp.finfo(x0.dtype).eps
    mismatch = norm(grad - hessian @ (start - centre)) + norm(f.grad(centre))
    quadratic = mismatch <= _ROUNDOFF * eps * magnitude(w) * (norm(start) + norm(centre))
    # An eigenvalue errs by eps·‖H‖, so this leaves the smallest more than half of its digits.
    accurate = jnp.min(jnp.abs(w)) > eps**0.45 * magnitude(w)
    trusted = ~any_lane(differentiated | ~quadratic | ~accurate)

    # Each coordinate has its origin at the centre, so that it converges to the last digit; but at
    # the start if the centre is far, since a short step would vanish beside that distance.
    near = jnp.abs(centre @ basis) <= _FAR * jnp.abs(start @ basis)
    y_centre = jnp.where(near, 0, -(grad @ basis) / jnp.where(accurate, w, 1))
    y_start = jnp.where(near, (x0 - centre) @ basis, 0)
    return Frame(Diagonal(w, y_centre, y_start, (f(centre), value)), basis, centre, x0, trusted)


@eqx.filter_custom_jvp
def _is_differentiated(objective: Oracle) -> Scalar:
    """Return 1 under a derivative by the data of f, which must not go through `eigh`."""
    return jnp.zeros(())


@_is_differentiated.def_jvp
def _(primals: Tree, tangents: Tree) -> tuple[Scalar, Scalar]:
    return jnp.full((), float(bool(jax.tree.leaves(tangents)))), jnp.zeros(())
