"""What the solvers cost, as far as the program of f tells.

The unit of time is one floating-point operation of a matrix product, and the constants are measured
times in that unit. They affect speed alone. In f's `structure`, `flops` counts the operations of an
evaluation, and `floats` its intermediate numbers.

The preconditioner is that of `spectrum.py`. To apply it takes two products of an n×n matrix with a
vector, and a refresh builds it anew from an eigendecomposition of the Hessian.
"""

from vmdin_jax._objectives.oracle import Oracle

# An f is costly if its operations exceed this many times n² + `vector_time(n)`.
_COSTLY = 8

# On an accelerator, each iteration of CG waits for the host, and an eigendecomposition for many
# small kernels. On an H100 a step with a shared spectrum waits about 10 ms, however few its lanes.
_WAITS_OF_A_STEP = 4e11
_WAITS_IF_MOSTLY_CONSTANT = 4e10  # CG then takes few iterations
_SPARSE_SLOWDOWN = 10  # of an operation in a sparse product there, beside one in a dense product


def vector_time(n: int) -> float:
    """Return the time of the few vector operations that any step or iteration takes beside f."""
    return 100 * n


def elementwise_time(objective: Oracle) -> float:
    """Return the time that a product with the Hessian takes outside of matrix products."""
    return 50 * objective.structure.floats


def hessian_time(objective: Oracle, n: int) -> float:
    """Return the time to build the dense Hessian, which is that of n products with it."""
    return objective.hessian_flops(n) + n * elementwise_time(objective)


def direct_time(objective: Oracle, n: int) -> float:
    """Return the time of one dense solve: the Hessian, its factorisation, and LAPACK's overhead."""
    return hessian_time(objective, n) + n**3 / 2 + 300 * n**2 + 1e5


def outlasts_the_waits(objective: Oracle, n: int, lanes: int) -> bool:
    """Say whether an accelerator takes longer to solve densely for all lanes than CG would wait."""
    slowdown = _SPARSE_SLOWDOWN if objective.structure.sparse else 1
    waits = _WAITS_IF_MOSTLY_CONSTANT if is_mostly_constant(objective, n) else _WAITS_OF_A_STEP
    return lanes * slowdown * direct_time(objective, n) > waits


def decomposition_time(objective: Oracle, n: int) -> float:
    """Return the time of the Hessian and its eigendecomposition."""
    return hessian_time(objective, n) + 1.5 * n**3 + 4000 * n**2


def spectrum_costs(objective: Oracle, n: int, lanes: int) -> tuple[float, float]:
    """Return what a refresh and one lane's direct solve cost, in CG iterations of all lanes."""
    product = 2 * objective.structure.flops + elementwise_time(objective)
    preconditioner = 4 * n**2
    # Reading the matrices from memory takes as long as a few more lanes would.
    effective_lanes = lanes + 2 + n / 200
    iteration = (product + preconditioner + vector_time(n)) * effective_lanes + 4e4
    return decomposition_time(objective, n) / iteration, direct_time(objective, n) / iteration


def cg_iteration_time(objective: Oracle, n: int) -> float:
    """Return the time of an iteration of the CG in `minimize`."""
    return 8 * objective.structure.flops + vector_time(n) + 2e4


def dense_step_cost(objective: Oracle, n: int) -> float:
    """Return what a dense step of `minimize` costs, in iterations of its CG."""
    dense = objective.hessian_flops(n) + n**3 / 2 + 200 * n**2 + 3e5
    dense += 2 * objective.structure.rows * n**2  # the QR factorisation of J
    return dense / cg_iteration_time(objective, n)


def gains_from_width(objective: Oracle, n: int) -> bool:
    """Say whether an iteration takes less time for each lane if more lanes run at once.

    Matrix products do, and so do operations so small that it is their launch that takes the time.
    """
    products = 2 * objective.structure.flops + 4 * n**2 + vector_time(n)
    small = objective.structure.floats < 1000
    return small or has_matrix_products(objective) or products > elementwise_time(objective)


def is_large(objective: Oracle) -> bool:
    """Say whether the intermediates of a few lanes would overflow the cache."""
    return objective.structure.floats > 2**14


def is_costly(objective: Oracle, n: int) -> bool:
    """Say whether a product with the Hessian costs far more than the rest of an iteration."""
    return objective.structure.flops > _COSTLY * (n**2 + vector_time(n))


def has_matrix_products(objective: Oracle) -> bool:
    """Say whether matrix products, which gain from lanes side by side, are most of f's work."""
    structure = objective.structure
    # An elementwise operation makes one number, where a matrix product takes many for each.
    return structure.sparse or structure.flops >= 16 * structure.floats


def is_mostly_constant(objective: Oracle, n: int) -> bool:
    """Say whether the part of the Hessian that varies is cheaper to apply than the preconditioner.

    Both sides below count n applications. CG then takes too few iterations to repay any
    bookkeeping.
    """
    return objective.hessian_flops(n) < 4 * n**3
