"""Matrix-free solves by conjugate gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Count, Flag, Parameter, Scalar, Tree, Vector
from vmdin_jax._jax.lanes import any_lane
from vmdin_jax._jax.layout import Layout
from vmdin_jax._jax.numerics import magnitude, sums
from vmdin_jax._jax.tracing import replace, trace
from vmdin_jax._linear.system import LinearSolver, Report, Solve, System


class CG(LinearSolver):
    """Solve the linear system of each step by conjugate gradients, on Hessian-vector products.

    The system is Md = b, with M = shift·I + scale·∇²f(x). No matrix is built, so the memory is O(n)
    for n variables. Use it when n is large.

    Args:
        rtol: stop at ‖b − Md‖ ≤ rtol·‖b‖. The default is 1e-10 in float64 and 1e-6 in float32.
        max_steps: the largest number of iterations in one solve. The default is 10n + 100, but at
            most 10,000.
        preconditioner: a function `preconditioner(r, x, shift, scale, *args)` that approximates
            M⁻¹r, where r and the result are pytrees like x. As a map of r, it must be symmetric and
            positive definite.

    >>> w = jnp.logspace(0, 4, 50)
    >>> cg = vm.CG(preconditioner=lambda r, x, shift, scale: r / (shift + scale * w))
    >>> method = vm.SemiImplicit(0.1, 1, linear_solver=cg)
    >>> path = vm.solve(lambda x: w @ x**2 / 2, jnp.ones(50), vm.Newton(), method)
    >>> bool(path.ok), int(path.stats["cg_iterations"]) <= 2
    (True, True)
    """

    rtol: Parameter | None
    max_steps: int | None = eqx.field(static=True)
    preconditioner: Callable | None

    def __init__(
        self,
        rtol: float | None = None,
        max_steps: int | None = None,
        preconditioner: Callable | None = None,
    ):
        self.rtol = checks.optional("rtol", rtol, "positive")
        self.max_steps = None if max_steps is None else checks.count("max_steps", max_steps, 1)
        self.preconditioner = (
            None if preconditioner is None else checks.function("preconditioner", preconditioner)
        )

    def traced(self, layout: Layout, args: tuple) -> Self:
        """Return itself, with the preconditioner as a program of `args` and flat vectors."""
        if self.preconditioner is None:
            return self
        flat = Partial(_flat_preconditioner, self.preconditioner, layout)
        vector = layout.vector
        scalar = layout.scalar
        program = trace("preconditioner", flat, args, vector, vector, scalar, scalar)
        return replace(self, preconditioner=program)

    def bound(self, args: Tree, lanes: int = 1, accelerated: bool = False) -> Self:
        if self.preconditioner is None:
            return self
        return replace(self, preconditioner=Partial(self.preconditioner, args))

    def prepare(self, system: System, memory: Tree) -> Solve:
        operator = system.operator()
        rtol = tolerance(self.rtol, system.x.dtype)
        # In exact arithmetic n steps would do, but rounding delays an ill-conditioned system.
        max_steps = self.max_steps or min(10 * system.x.size + 100, 10_000)

        def precondition(r: Vector) -> Vector:
            if self.preconditioner is None:
                return r
            return self.preconditioner(r, system.x, system.shift, system.scale)

        def solve(b: Vector, guess: Vector | None) -> tuple[Vector, Report]:
            goal = rtol**2 * (b @ b)
            return conjugate_gradients(
                operator, precondition, b, guess, lambda _, error: error <= goal, max_steps
            )

        return solve


def _flat_preconditioner(
    user: Callable, layout: Layout, args: tuple, r: Vector, x: Vector, shift: Scalar, scale: Scalar
) -> Vector:
    z = user(layout.tree(r), layout.tree(x), shift, scale, *args)
    return layout.flatten(z, "The result of preconditioner")


def tolerance(rtol: Parameter | None, dtype: Any) -> Scalar:
    """Return the relative tolerance of a solve, which has no derivative."""
    default = 1e-10 if dtype == jnp.float64 else 1e-6
    return jnp.asarray(default if rtol is None else jax.lax.stop_gradient(rtol), dtype)


class _Recurrence(NamedTuple):
    """The state of CG between iterations."""

    d: Vector
    residual: Vector
    direction: Vector
    rz: Scalar  # ⟨r, z⟩ of the last iteration; infinite if the next direction is to start afresh
    iterations: Count  # of this lane
    converged: Flag
    running: Flag
    turns: Count  # of the loop, which are the same in all lanes


def conjugate_gradients(
    operator: Callable[[Vector], Vector],
    precondition: Callable[[Vector], Vector],
    b: Vector,
    guess: Vector | None,
    good_enough: Callable[[Scalar, Scalar], Flag],
    max_steps: int | Count,
    definite: bool = True,
    goes_on: Callable[[Flag, Count], Flag] = lambda running, _: any_lane(running),
) -> tuple[Vector, Report]:
    """Solve M d = b by preconditioned CG, until `good_enough(‖d‖², ‖residual‖²)`.

    The library solvers do not fit: JAX's reports no status, and lineax's has no exit on negative
    curvature and raises from inside derivatives, which would end a whole sweep for one lane.

    Args:
        guess: a direction for the first step, which finds the multiple of it that is nearest to the
            solution. So a guess is never worse than 0.
        definite: if not, both M and the preconditioner may be indefinite. The recurrence is then
            that of BiCG, and is given up at a step so long that its rounding error would spoil d.
        goes_on: takes a lane's `running` and the iterations so far. It must be the same in all
            lanes, and false once none is running.
    """
    longest_step = jnp.finfo(b.dtype).eps ** (-1 / 3)
    has_guess = guess is not None
    if guess is not None:  # its square should not overflow
        guess = guess * (1 / magnitude(guess))

    def iterate(last: _Recurrence) -> _Recurrence:
        # The step along the guess is the loop's first, so that M's product is compiled only once.
        guessing = has_guess & (last.turns == 0)
        if guess is None:
            z = precondition(last.residual)
        else:
            z = jax.lax.cond(guessing, lambda: guess, lambda: precondition(last.residual))
        rz = last.residual @ z
        direction = z + jnp.where(last.running, rz / last.rz, 0) * last.direction
        product = operator(direction)
        curvature = direction @ product

        # A finished lane takes a step of length 0, which is cheaper than the masks of a vmap.
        needs_convexity = guessing | definite
        sound = jnp.where(needs_convexity, curvature > 0, abs(rz) < longest_step * abs(curvature))
        moving = last.running & sound
        length = jnp.where(moving, rz / curvature, 0)
        d = last.d + length * direction
        residual = last.residual - length * product

        iterations = last.iterations + last.running
        converged = last.converged | (moving & good_enough(*sums(d * d, residual * residual)))
        # A useless guess is no breakdown, and uses up none of the steps.
        unbroken = moving | (last.running & guessing)
        return _Recurrence(
            d=d,
            residual=residual,
            direction=direction,
            rz=jnp.where(guessing, jnp.inf, rz),
            iterations=iterations,
            converged=converged,
            running=unbroken & ~converged & (iterations < max_steps + has_guess),
            turns=last.turns + 1,
        )

    b_squared = b @ b
    start = _Recurrence(
        d=jnp.zeros_like(b),
        residual=b,
        direction=jnp.zeros_like(b),
        rz=jnp.full_like(b_squared, jnp.inf),
        iterations=jnp.int32(0),
        converged=b_squared == 0,
        running=(b_squared > 0) & (max_steps > 0),
        turns=jnp.int32(0),
    )
    end = jax.lax.while_loop(lambda last: goes_on(last.running, last.turns), iterate, start)
    return end.d, Report.of(end.converged, end.iterations)
