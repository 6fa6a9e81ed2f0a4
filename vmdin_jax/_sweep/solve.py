"""`solve`: one trajectory."""

from collections.abc import Callable
from typing import Literal

from vmdin_jax._equation.dynamics import VMDIN
from vmdin_jax._equation.status import warn_unless_ok
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.compiling import allowing_transfers
from vmdin_jax._methods.task import Method
from vmdin_jax._sweep.continuation import (
    as_sequel,
    continuing,
    with_identity,
    without_foreign_state,
)
from vmdin_jax._sweep.lane_parameters import require_one_lane
from vmdin_jax._sweep.plan import plan_for
from vmdin_jax._sweep.request import (
    complete,
    explained,
    request,
    state_of,
    traced,
)
from vmdin_jax._sweep.single_run import compiled_trajectory
from vmdin_jax._sweep.trajectory import Trajectory


@allowing_transfers
def solve(
    f: Callable | None,
    x0: Tree,
    dynamics: VMDIN | None = None,
    method: Method | None = None,
    *,
    args: tuple = (),
    v0: Tree = None,
    save: Literal["all", "summary", "values", "last"] = "all",
    every: int = 1,
    observe: Callable | None = None,
) -> Trajectory:
    """Run one method on f from x0, and return its `Trajectory`.

    `SemiImplicit`, `HessianFree` and `Flow` follow the equation below from x = x0 and ẋ = v0, with
    the coefficients in `dynamics`. A `Rule`, such as those in `vm.methods`, needs no dynamics.

        ε(t) ẍ + α(t) ẋ + β ∇²f(x) ẋ + ∇f(x) = 0

    `solve` compiles the run itself, and also works inside `jit`, `vmap` and `grad`. A numerical
    failure raises no exception: the run keeps its last finite state, sets `status`, and warns.

    Args:
        f: a pure JAX function `f(x, *args)` that returns a real scalar. It may be None if the
            method has a prox (the proximal operator of a non-smooth term g).
        x0: the starting point, as any pytree. Results have its structure and dtype. To continue a
            run, pass its `Trajectory` here. The new run starts from its x and v, and a fixed-step
            method also takes over its time and state, so that the two parts equal one long run. A
            `Rule` that follows a different method takes over x only.
        dynamics: the coefficients of the equation, such as `VMDIN(eps, alpha)`. Their parameters
            must be single numbers; to try arrays of values, use `sweep`.
        method: the algorithm to run, such as `SemiImplicit(0.1, 200)`.
        args: further arguments of f. A sparse matrix among them reaches f as a `SparseMatrix`.
        v0: the initial velocity, as a pytree like x0. The default is zero.
        save: which histories to keep. "all" keeps x, v, f and ‖∇f‖ at each saved time. "summary"
            keeps f and ‖∇f‖. "last" keeps f and ‖∇f‖ at the start and the end only. "values" keeps
            f only, so a first-order method computes no extra gradients for the history. The final
            x, v and ‖∇f‖ are always kept.
        every: the spacing of the saved times. With `every=10`, every tenth time is saved, and so is
            the last.
        observe: a function `observe(t, x, v)` to evaluate at each saved time. Its results are
            stored in the trajectory's `observed`.

    >>> dynamics = vm.VMDIN(eps=vm.Power(1.0, 1.0), alpha=vm.Power(0.1, 2.0))
    >>> method = vm.SemiImplicit(step_size=0.1, num_steps=200)
    >>> path = vm.solve(lambda x: jnp.cosh(x - 1).sum(), [0, 3], dynamics, method)
    >>> path.x.round(4).tolist(), path.xs.shape, bool(path.ok)
    ([1.0, 1.0], (201, 2), True)
    """
    x0, v0, earlier = state_of(x0, v0, method)
    given = request(f, x0, dynamics, method, args, v0, save, every, observe)
    if earlier is not None:
        given = continuing(given, earlier)
    require_one_lane(given)

    program = traced(given, instance=given)
    if earlier is not None:
        given, program = without_foreign_state(given, program, earlier)
    path = complete(compiled_trajectory(program, plan_for(program)), given)
    path = with_identity(path, given, program)
    if earlier is not None:
        path = as_sequel(path, earlier)
    path = explained(path, given, program)
    warn_unless_ok(path)
    return path
