"""From the `linear_solver` that the user gave, or None, to the solver that runs."""

from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.hardware import Hardware
from vmdin_jax._jax.layout import Layout
from vmdin_jax._linear.cg import CG
from vmdin_jax._linear.costs import dense_step_cost, outlasts_the_waits
from vmdin_jax._linear.dense import MOST_DENSE, Dense
from vmdin_jax._linear.eigenbasis import Eigenbasis
from vmdin_jax._linear.ordering import Ordering
from vmdin_jax._linear.pattern import find_ordering
from vmdin_jax._linear.sparse import Banded, Sparse
from vmdin_jax._linear.spectrum import SharedSpectrum
from vmdin_jax._linear.squares import QR, NormalEquations, Woodbury
from vmdin_jax._linear.system import SMALL, LinearSolver
from vmdin_jax._objectives.oracle import Oracle
from vmdin_jax._objectives.traced_objective import TracedObjective

ADAPTIVE_SOLVES = 1000  # in a typical run of `Flow`, each with a gradient
_MOST_DECOMPOSED = 4096  # variables, for an eigendecomposition that many solves share
_BRIEF = 5e9  # operations, or about 0.1 s
# For a sum of squares:
_JACOBIAN_FLOATS = 2**26  # the most in a dense J
_SMALL_JACOBIAN_FLOATS = 2**22  # the same, if the data are sparse
_CHEAP_QR = 128  # variables, up to which a dense J costs too little to give up its digits
# For a banded Hessian:
_WIDEST = 128  # band, beyond which CG's products cost less than the n·width² of a factorisation
_MOST_ROWS = 32  # of a band, on an accelerator
# In a trust region, a search with between these numbers of variables may start matrix-free and
# turn dense.
_FEW_VARIABLES = 32
_MANY_VARIABLES = 128
_CHEAP_DENSE_STEP = 12  # in iterations of CG; a cheaper dense step is taken from the start
_COSTLY_QR = 2e6  # m·n², above which CG may repay the time that compiling it takes


def choose(
    objective: Oracle,
    n: int,
    lanes: int,
    steps: int | None,
    ordering: Ordering | None,
    once: bool = False,
    accelerator: bool = False,
) -> LinearSolver:
    """Return the fastest solver for systems of size n in each of `lanes` lanes.

    Args:
        steps: the systems along a lane's path. It is None for an adaptive method, which keeps no
            solver's memory up to date.
        ordering: that of the Hessian, if it is sparse enough for a banded solver.
        once: whether the job may run only once, so that compiling counts too.
        accelerator: whether it runs on one, which factorises the matrices of all lanes at once.
    """
    banded = None if ordering is None else Banded(ordering)
    if objective.structure.rows or objective.sampled:  # no matrix serves for more than one step
        return banded or choose_stateless(objective, n)

    solves = lanes * (ADAPTIVE_SOLVES if steps is None else steps)
    # An eigendecomposition costs about as much as n²/200 banded solves.
    bands_win = banded is not None and n * n > 200 * solves
    may_diagonalise = objective.structure.degree <= 2 and not bands_win
    if steps is None:
        if may_diagonalise and SMALL < n <= MOST_DENSE:
            return Eigenbasis()
        return banded or choose_stateless(objective, n)

    if n > min(max(solves, MOST_DENSE), _MOST_DECOMPOSED):  # O(n³) work would not pay for itself
        return banded or CG()
    if n <= 3 or (n <= SMALL and lanes <= 4):  # a tiny elimination costs less than any bookkeeping
        return Dense()

    candidates: list[Dense | Eigenbasis | SharedSpectrum] = [Dense()]
    if may_diagonalise:
        candidates.append(Eigenbasis())
    repays_compiling = not (once and is_brief(objective, n, solves))
    if repays_compiling and (not accelerator or outlasts_the_waits(objective, n, lanes)):
        candidates.append(SharedSpectrum())
    cheapest = min(candidates, key=lambda solver: solver.cost(objective, n, solves))
    # A band is cheaper than any of these but a diagonal.
    return cheapest if banded is None or cheapest.diagonal else banded


def is_brief(objective: Oracle, n: int, solves: int) -> bool:
    """Say whether `Dense` would be done in a fraction of the time that others take to compile."""
    return Dense().cost(objective, n, solves) < _BRIEF


def default_ordering(
    f: TracedObjective, args: Tree, layout: Layout, hardware: Hardware, cg_serves: bool = True
) -> Ordering | None:
    """Return the ordering of the Hessian, if a banded factorisation would beat a dense one.

    `cg_serves` is false if a system may be indefinite and must still be solved, where CG fails.
    """
    n = layout.vector.size
    if n <= SMALL:
        return None
    if f.squares:  # the normal equations lose digits that QR keeps, and need a J of full rank
        tall = sum(f.terms[0].sizes) >= n
        can_spare_digits = tall and n > _CHEAP_QR and layout.dtype == "float64"
        if n <= MOST_DENSE and not can_spare_digits:
            return None

    ordering = find_ordering(f, args, layout)
    if ordering is None:
        return None
    # LAPACK does far more operations a second, so the band must be a small part of the matrix.
    widest = min(max(n / 5, 4), _WIDEST)
    # The rows are taken one after another, and an accelerator pays a launch for each.
    is_slow = hardware.accelerator and len(ordering.variables) > _MOST_ROWS
    has_alternative = cg_serves or n <= MOST_DENSE
    if is_slow and has_alternative:
        return None
    return ordering if ordering.entries <= n * widest else None


def choose_stateless(objective: Oracle, n: int) -> LinearSolver:
    """Return the solver for a matrix that is used at one point, and then thrown away."""
    m = objective.structure.rows
    if not m:
        return Dense() if n <= MOST_DENSE else CG()
    # J would be a dense copy of a large sparse matrix.
    keep_sparse = objective.structure.sparse and m * n > _SMALL_JACOBIAN_FLOATS
    return CG() if keep_sparse else choose_for_squares(m, n)


def choose_for_squares(m: int, n: int, reusable: bool = False) -> LinearSolver:
    """Return the solver for a J of that shape. A `reusable` one serves several residuals."""
    if reusable:
        return Woodbury(m) if m < n else NormalEquations(m)
    direct = min(m, n) <= MOST_DENSE and m * n <= _JACOBIAN_FLOATS
    return _factorisation(m, n) if direct else CG()


def _factorisation(m: int, n: int) -> LinearSolver:
    return Woodbury(m) if m < n else QR(m)


def choose_for_trust_region(
    objective: Oracle, n: int, given: LinearSolver | None, ordering: Ordering | None
) -> tuple[LinearSolver, ...]:
    """Return the solver that starts a search, and any that would take over from it."""
    if ordering is not None:
        return Banded(ordering), CG()  # in case the pattern was misread
    if given is not None:
        return (given,)

    m = objective.structure.rows
    if m:
        too_large = not choose_stateless(objective, n).storage(n).dense
        # A product costs far less than a pass over J if each residual meets few variables.
        cg_pays = m >= n and objective.structure.flops < 2 * m * n and m * n**2 > _COSTLY_QR
    else:
        too_large = n > _MANY_VARIABLES
        cg_pays = dense_step_cost(objective, n) >= _CHEAP_DENSE_STEP
    if too_large:
        return (CG(),)
    return (CG(), Dense()) if cg_pays and n > _FEW_VARIABLES else (Dense(),)


def resolved(solver: LinearSolver, objective: Oracle, n: int) -> LinearSolver:
    """Return the solver that the user's choice stands for, where no banded ordering was found.

    For a sum of squares, `Dense` stands for the factorisation that suits the shape of J.
    """
    if solver.diagonal and objective.sampled:
        raise ValueError(
            "linear_solver=vm.Eigenbasis() needs one quadratic for the whole run, but a Sampled f "
            "changes with each batch. Leave linear_solver out."
        )
    if isinstance(solver, Dense) and objective.structure.rows:
        return _factorisation(objective.structure.rows, n)
    return Dense() if isinstance(solver, Sparse) else solver


def checked_stateless(solver: object) -> Dense | CG | None:
    if isinstance(solver, Dense | CG | None):
        return solver
    raise TypeError(f"linear_solver must be vm.Dense(), vm.CG() or None, not {solver!r}.")


def checked(solver: object) -> LinearSolver | None:
    if solver is None or isinstance(solver, LinearSolver):
        return solver
    raise TypeError(
        "linear_solver must be vm.Dense(), vm.Sparse(), vm.CG(), vm.SharedSpectrum(), "
        f"vm.Eigenbasis() or None, not {solver!r}."
    )
