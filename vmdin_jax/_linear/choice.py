"""From the `linear_solver` that the user gave, or None, to the solver that runs."""

from jax.tree_util import Partial

from vmdin_jax._linear.banded import MOST_BANDS, Banded
from vmdin_jax._linear.cg import CG
from vmdin_jax._linear.dense import SMALL, Dense
from vmdin_jax._linear.eigenbasis import Eigenbasis
from vmdin_jax._linear.spectrum import SharedSpectrum, costs
from vmdin_jax._linear.squares import QR, Woodbury
from vmdin_jax._linear.system import LinearSolver
from vmdin_jax._model.layout import Layout
from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Tree
from vmdin_jax._runtime.tracing import replace

MOST_DENSE = 1500  # the largest matrix that is factorised for a single use
_JACOBIAN_FLOATS = 2**26


def choose(objective: Oracle, n: int, lanes: int, steps: int | None) -> LinearSolver:
    """The fastest solver for systems of size n in each of `lanes` lanes.

    `steps` counts the systems along a lane's path. It is None for an adaptive method, which
    keeps no solver's memory up to date.
    """
    structure = objective.structure
    if structure.rows or objective.sampled:
        return choose_stateless(objective, n)
    if steps is None:
        quadratic = structure.degree <= 2 and SMALL < n <= MOST_DENSE
        return Eigenbasis() if quadratic else choose_stateless(objective, n)
    solves = lanes * steps
    if n > min(max(solves, MOST_DENSE), 4096):  # an O(n³) decomposition would not pay for itself
        return CG()
    if n <= 3 or (n <= SMALL and lanes <= 4):
        return Dense()
    refresh, direct = costs(objective, n, lanes)
    if structure.degree <= 2 and solves * direct > refresh:
        return Eigenbasis()
    # A separable f is left out: programs that read `linear_solver` expect "SharedSpectrum" there.
    if n > SMALL and not structure.mutable and 0 < objective.bandwidth <= MOST_BANDS:
        return Banded(int(objective.bandwidth))
    # A run takes several refreshes, and must be long enough to earn them back.
    return SharedSpectrum() if solves * direct > 10 * refresh else Dense()


def choose_stateless(objective: Oracle, n: int) -> LinearSolver:
    """The solver for a matrix that is used at one point, and then thrown away."""
    m = objective.structure.rows or n
    direct = min(m, n) <= MOST_DENSE and m * n <= _JACOBIAN_FLOATS
    return resolved(Dense() if direct else CG(), objective, n)


def resolved(solver: LinearSolver, objective: Oracle, n: int) -> LinearSolver:
    """For a sum of squares, `Dense` stands for the factorisation that suits the shape of J."""
    if isinstance(solver, Eigenbasis) and objective.sampled:
        raise ValueError("linear_solver=vm.Eigenbasis() needs one quadratic, and batches differ.")
    if isinstance(solver, Dense) and (m := objective.structure.rows):
        return QR(m) if m >= n else Woodbury(m)
    return solver


def traced_solver(solver: LinearSolver | None, layout: Layout, args: tuple) -> LinearSolver | None:
    """The solver, with the user's preconditioner as a program on flat vectors."""
    return solver.traced(layout, args) if isinstance(solver, CG) else solver


def bound(solver: LinearSolver, args: Tree, lanes: int = 1) -> LinearSolver:
    """The solver, told the `args` of f and how many lanes run side by side."""
    if isinstance(solver, CG) and solver.preconditioner is not None:
        return replace(solver, preconditioner=Partial(solver.preconditioner, args))
    return replace(solver, _lanes=lanes) if isinstance(solver, SharedSpectrum) else solver


def checked_stateless(solver: object) -> Dense | CG | None:
    if isinstance(solver, Dense | CG | None):
        return solver
    raise TypeError(f"linear_solver must be vm.Dense(), vm.CG() or None, not {solver!r}.")


def checked(solver: object) -> LinearSolver | None:
    if solver is None or isinstance(solver, LinearSolver):
        return solver
    raise TypeError(
        "linear_solver must be vm.Dense(), vm.CG(), vm.SharedSpectrum(), vm.Eigenbasis() or None, "
        f"not {solver!r}."
    )
