"""The shifted solve with its damping α left open, and a bound on the step in its place."""

from collections.abc import Callable
from typing import NamedTuple

from vmdin_jax._model.oracle import Oracle
from vmdin_jax._runtime.annotations import Count, Flag, Scalar, Vector


class Subproblem(NamedTuple):
    """Minimise ⟨∇f, d⟩ + ⟨d, ∇²f d⟩/2 + ε‖d − previous‖²/2 over ‖d‖ ≤ radius.

    Its solution is the paper's step (∇²f + (ε + α) I) d = ε·previous − ∇f, where α ≥ 0 is the
    multiplier of the bound.
    """

    objective: Oracle
    x: Vector
    grad: Vector
    steepest: Scalar  # ‖∇f‖∞, kept above 0
    first_steepest: Scalar  # the same at the start
    free: Vector  # 1 where a variable may move, and otherwise 0
    previous: Vector
    eps: Scalar
    radius: Scalar  # infinite at the start, where the solver chooses it
    forcing: Scalar  # the relative residual at which an iterative solver may stop
    preconditioner: Callable | None
    wanted: Flag  # false in a lane that only keeps others company; its solver must not change


class Step(NamedTuple):
    d: Vector
    length: Scalar  # of d, in the norm of the region
    radius: Scalar
    alpha: Scalar
    bend: Scalar  # ⟨d, ∇²f d⟩
    interior: Flag  # whether neither the radius nor a limit on work played a part
    concave: Flag  # whether ∇²f seems to have a negative eigenvalue
    products: Count
