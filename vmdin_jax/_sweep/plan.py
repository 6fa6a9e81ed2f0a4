"""What a call decides before anything runs: the linear solver, and the sizes of things.

A plan is made without running f. The functions here that are `Compiled` are only ever traced, by
their `shapes` method: that gives them an oracle to look at, and JAX's cache of traces keeps the
answer for the next call.
"""

import dataclasses

import jax
import jax.numpy as jnp

from vmdin_jax._driver import Point, saved_count
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.compiling import Compiled, is_tracing
from vmdin_jax._jax.hardware import Hardware, hardware_for, require, require_hessian
from vmdin_jax._jax.layout import Layout
from vmdin_jax._linear import choice, costs
from vmdin_jax._linear.ordering import Ordering
from vmdin_jax._linear.pattern import find_ordering
from vmdin_jax._linear.sparse import Banded, Sparse
from vmdin_jax._linear.spectrum import SharedSpectrum
from vmdin_jax._linear.system import LinearSolver, Needs, Storage
from vmdin_jax._methods.fixed_step import FixedStep
from vmdin_jax._methods.task import Method, Task
from vmdin_jax._objectives.oracle import Oracle
from vmdin_jax._sweep.request import Request, task_of

_LEAST_REGROUPED = 1500  # operations in a lane's step; sorting the lanes takes nearly as long
_GROUP_WORK = 1e6  # operations in a group's step, beside which its overhead is a few percent
_BRIEF_RUN = 2.5e10  # operations, or about twice the time that regrouping takes to compile
_OUTCOME_BYTES = 128  # of a lane's status, counts and last values
_COSTLY_F = 1e4  # operations, if they also exceed the entries of its Hessian
_SPARSE_LANES = 16  # side by side, at which a sparse product has reached its full speed
_LEAST_SHARING = 32  # lanes, among which the reading of a dense matrix no longer counts
_VECTOR_FLOPS = 8  # for each entry of a matrix; with more, f multiplies it by several vectors
_LARGE_MATRIX = 2**16  # entries, above which XLA shares a product out among the cores
# The numbers that a derivative of f holds at once, for each intermediate number of f. On 28
# objectives XLA allocated from 0.1 to 1.8.
_HELD_PER_INTERMEDIATE = 2


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """What a call decides once, before anything runs."""

    hardware: Hardware
    solver: LinearSolver | None  # where the method leaves the choice open
    flops: float  # of one lane's run, roughly

    state_bytes: int  # one flat x
    working_bytes: int  # one lane while it runs
    result_bytes: int  # what one lane returns
    hessian_bytes: int  # the intermediates of a Hessian, if the lanes take turns to build theirs
    shared_bytes: int  # the factorisation that all lanes share

    serial: bool  # whether lanes run one after another
    lanes_per_group: int | None  # that take a step together; None is all that run side by side
    narrow: bool  # whether groups are narrow because the lanes' steps differ so much in effort
    products: bool  # whether f is mostly products with matrices, which lanes then share
    sparse_width: int | None  # with a sparse matrix, the lanes that are fastest side by side
    threads: int  # chunks that run at once

    @property
    def workers(self) -> Hardware:
        """The hardware, with only those of its threads that should run a chunk."""
        return dataclasses.replace(self.hardware, threads=self.threads)

    def most_lanes(self, shared_data: bool, own_data: int = 0) -> int:
        """Return how many lanes the memory of a chunk allows, if each has `own_data` bytes more."""

        def lanes_within(budget: float) -> int:
            bytes_per_lane = self.working_bytes + self.result_bytes + own_data
            return max(1, int((budget - self.hessian_bytes - self.shared_bytes) / bytes_per_lane))

        fitting = lanes_within(self.hardware.chunk_bytes)
        if not (self.products and shared_data):
            return fitting
        # With tall data, narrower chunks would spend their time reading the matrix.
        affordable = lanes_within(self.hardware.memory / 8 / self.threads)
        return max(fitting, min(_LEAST_SHARING, affordable))


def plan_for(
    request: Request,
    lanes: int = 1,
    in_all: int = 1,
    args_vary: bool = False,
    for_grad: bool = False,
    hardware: Hardware | None = None,
) -> Plan:
    """Return the plan for `in_all` runs of a traced request, about `lanes` side by side."""
    hardware = hardware or hardware_for(request)
    # Inside a user's program it is likely to run often, and so it does for many chunks.
    once = not (for_grad or is_tracing() or request.counting) and in_all <= lanes
    ordering = _sparse_ordering(request, in_all, args_vary, once, hardware)
    plan = _plan.shapes(request, lanes, ordering, args_vary, once, hardware)

    remedy = 'Use save="summary" or save="last", thin with every=, or run fewer lanes.'
    require(in_all * plan.result_bytes, "The result", remedy, hardware)
    # Regrouping slows a backward pass by a fifth or more, and makes the program of a first-order
    # method half as large again. Only a tolerance repays that, and not in a brief run of that kind.
    brief = not request.method.solves and in_all * plan.flops < _BRIEF_RUN
    if for_grad and (request.method.gtol is None or brief):
        return dataclasses.replace(plan, lanes_per_group=None)
    return plan


def _sparse_ordering(
    request: Request, lanes: int, args_vary: bool, once: bool, hardware: Hardware
) -> Ordering | None:
    """Return the ordering of the Hessian, if the run is to use the banded solver."""
    method = request.method
    if not (method.solves and isinstance(method.linear_solver, Sparse | None)):
        return None
    asked_for = method.linear_solver is not None
    may_skip = not asked_for and once and isinstance(method, FixedStep)
    if may_skip and _not_worth_a_search.shapes(request, lanes) is not None:
        return None

    # Indices that differ between the runs give no common pattern, so only their shapes are shown.
    args = jax.eval_shape(lambda args: args, request.args) if args_vary else request.args
    layout = Layout(request.x0)
    if asked_for:
        return find_ordering(request.f, args, layout)
    return choice.default_ordering(request.f, args, layout, hardware, cg_serves=False)


@Compiled
def _not_worth_a_search(request: Request, lanes: int) -> tuple | None:
    """Return () if a sparse Hessian is not worth looking for, and None if it is. Unlike Booleans,
    these two can be read from the shapes of the result, so nothing is compiled.

    Looking takes most of a second, and a costly f seldom has one: least of all an f that multiplies
    matrices.
    """
    f = task_of(request).objective
    n = Layout(request.x0).vector.size
    costly = f.structure.flops > max(n**2, _COSTLY_F) and not f.structure.rows
    brief = choice.is_brief(f, n, lanes * request.method.num_steps)
    return () if costly and (brief or f.structure.matrices) else None


@Compiled
def _plan(
    request: Request,
    lanes: int,
    ordering: Ordering | None,
    args_vary: bool,
    once: bool,
    hardware: Hardware,
) -> Plan:
    """Make the plan. `once` says that the job may run only once, so that compiling counts too."""
    method = request.method
    task = task_of(request)
    f = task.objective
    n = task.x0.size
    itemsize = task.x0.itemsize
    steps = method.num_steps if isinstance(method, FixedStep) else None

    # `solver` is the one that will run. The plan holds it as `chosen`, unless it is the user's own,
    # whose tolerance and preconditioner are data and must stay in the request.
    solver: LinearSolver | None = None
    chosen: LinearSolver | None = None
    storage = Storage()
    # Without a solver, a step is cheap if f is.
    needs = Needs(cheap=not costs.is_costly(f, n))
    if method.solves:
        f = f.with_constant_hessian(n, task.x0.dtype)
        if ordering is None and method.linear_solver is not None:
            solver = choice.resolved(method.linear_solver, f, n)
        elif method.linear_solver is not None:
            solver = chosen = Banded(ordering)  # type: ignore[arg-type]
        elif request.counting:  # the counts must depend on neither the lanes nor the budget
            solver = chosen = choice.choose(f, n, 1, choice.ADAPTIVE_SOLVES, ordering)
        elif ordering is None and args_vary and hardware.accelerator:
            solver = chosen = choice.choose_stateless(f, n)  # so that instances can share a chunk
        else:
            solver = chosen = choice.choose(
                f, n, lanes, steps, ordering, once, hardware.accelerator
            )
        if solver.diagonal and not method.equivariant:  # it cannot run in other coordinates
            solver = chosen = SharedSpectrum()
        storage = solver.storage(n)
        needs = solver.needs(f, n)
    require_hessian((storage.per_lane + storage.shared) * itemsize, n, hardware)
    if hardware.accelerator and needs.falls_back:  # there, all lanes do so together
        storage = storage._replace(per_lane=n**2)

    # These three count numbers.
    per_product = _HELD_PER_INTERMEDIATE * task.objective.evaluation().structure.floats
    hessian = per_product * f.hessian_columns(n) if method.solves and storage.dense else 0
    # A lane holds about twelve vectors like x, and three copies of any matrix that it factorises.
    working = 12 * n + per_product + 3 * storage.per_lane
    if hardware.accelerator and storage.per_lane:  # all lanes build their Hessians at once
        working += hessian
        hessian = 0

    on_cpu = not hardware.accelerator
    serial = needs.alone or f.structure.lapack or method.calls_lapack
    # In the eigenbasis, a step multiplies by no matrix.
    multiplies = not serial and not (solver is not None and solver.diagonal)
    if args_vary and lanes == 1 and not method.solves:
        multiplies &= not _only_times_vectors(f, request.args)
    lanes_per_group = _lanes_per_group(method, needs, f, n) if on_cpu else None
    evaluations = choice.ADAPTIVE_SOLVES if steps is None else steps
    return Plan(
        hardware=hardware,
        solver=chosen,
        flops=evaluations * _step_flops(task.objective, n),
        state_bytes=task.x0.nbytes,
        working_bytes=working * itemsize + 3 * _bytes(method.kept_shapes(task.x0)),
        result_bytes=_OUTCOME_BYTES if request.outcome_only else _result_bytes(method, task),
        hessian_bytes=hessian * itemsize,
        shared_bytes=storage.shared * itemsize,
        serial=serial and on_cpu,
        lanes_per_group=lanes_per_group,
        narrow=needs.narrow and lanes_per_group == needs.lanes_per_group,
        products=costs.has_matrix_products(task.objective),
        sparse_width=_sparse_width(f, n) if on_cpu else None,
        threads=_threads(hardware, needs, f) if multiplies else hardware.threads,
    )


def _bytes(shapes: Tree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def _result_bytes(method: Method, task: Task) -> int:
    """Return the size of one lane's result: its last x, v and state, and the saved times."""
    x = task.x0
    scalar = jnp.zeros((), x.dtype)
    record = jax.eval_shape(task.saving.record, Point(scalar, x, x, scalar, scalar))
    times = saved_count(method.intervals, task.saving.every)
    last = 2 * x.nbytes + _bytes(method.kept_shapes(x))
    return last + times * (scalar.nbytes + _bytes(record))


def _step_flops(f: Oracle, n: int) -> float:
    return f.structure.flops + costs.vector_time(n)


def _lanes_per_group(method: Method, needs: Needs, f: Oracle, n: int) -> int | None:
    """Return the width of the groups into which lanes are sorted at each step, or None for none.

    Regrouping copies the lanes' state, and each group's step has an overhead. It pays where a step
    is costly, or where a tolerance will stop lanes early.
    """
    flops = _step_flops(f, n)
    stops_early = method.gtol is not None
    if f.structure.mutable or flops < _LEAST_REGROUPED:
        return None
    pays = stops_early or not needs.cheap
    if f.structure.sparse and pays:
        return _sparse_width(f, n)
    if needs.narrow:
        return needs.lanes_per_group
    if not pays:
        return None
    if stops_early:  # smaller groups fall idle sooner
        return max(Needs().lanes_per_group, int(_GROUP_WORK / 4 / flops))
    return max(needs.lanes_per_group, int(_GROUP_WORK / flops))


def _sparse_width(f: Oracle, n: int) -> int | None:
    """Return how many lanes should multiply by a sparse matrix at once, or None without one."""
    if not f.structure.sparse:
        return None
    # More lanes only crowd the cache, unless the matrix is so small that overheads count.
    return max(_SPARSE_LANES, int(_GROUP_WORK / _step_flops(f, n)))


def _only_times_vectors(f: Oracle, own_data: Tree) -> bool:
    """Return whether the large products are those of a lane's own matrix with a vector.

    No lanes share such a product, and XLA keeps it on one core.
    """
    entries = f.structure.largest_matrix
    is_own = any(getattr(leaf, "size", 0) >= entries for leaf in jax.tree.leaves(own_data))
    return is_own and f.structure.flops < _VECTOR_FLOPS * entries


def _threads(hardware: Hardware, needs: Needs, f: Oracle) -> int:
    """Return how many chunks, each with its lanes side by side, may run at once.

    XLA hands parts of a product with a large matrix to its idle threads. If a chunk occupies each
    of them, the parts stay in a queue with their buffers until some chunk ends. That takes up to a
    gigabyte a second, so one thread is then kept idle.
    """
    if max(f.structure.largest_matrix, needs.matrix_entries) <= _LARGE_MATRIX:
        return hardware.threads
    return max(1, hardware.threads - 1)
