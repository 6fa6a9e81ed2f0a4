"""The default choice of linear solver."""

from vmdin_jax._linear.cg import CG
from vmdin_jax._linear.dense import SMALL, Dense
from vmdin_jax._linear.eigenbasis import Eigenbasis
from vmdin_jax._linear.spectrum import SharedSpectrum, costs
from vmdin_jax._linear.system import LinearSolver
from vmdin_jax._model.oracle import Oracle


def choose(objective: Oracle, n: int, lanes: int, steps: int) -> LinearSolver:
    """The fastest solver for `steps` systems of size n in each of `lanes` lanes."""
    solves = lanes * steps
    if n > min(max(solves, 1500), 4096):  # an O(n³) decomposition would not pay for itself
        return CG()
    if n <= 3 or (n <= SMALL and lanes <= 4):
        return Dense()
    refresh, direct = costs(objective, n, lanes)
    if objective.structure.degree <= 2 and solves * direct > refresh:
        return Eigenbasis()
    # A run takes several refreshes, and must be long enough to earn them back.
    return SharedSpectrum() if solves * direct > 10 * refresh else Dense()


def choose_stateless(n: int) -> Dense | CG:
    """The solver for a matrix that serves several right-hand sides, and is then thrown away."""
    return Dense() if n <= 1500 else CG()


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
