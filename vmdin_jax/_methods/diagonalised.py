"""Running any method on a quadratic in the eigenbasis of its Hessian."""

import jax

from vmdin_jax._linear.eigenbasis import Eigenbasis, diagonalise
from vmdin_jax._methods.task import Method, Point, Run, Task
from vmdin_jax._model.schedules import Snapshot
from vmdin_jax._runtime.annotations import Tree


def run(method: Method, task: Task) -> Run:
    """`method` on `task`, after a change of coordinates if the solver asks for one."""
    if not isinstance(task.solver, Eigenbasis):
        return method._run(task)
    frame = diagonalise(task.objective, task.x0)

    def in_eigenbasis() -> Run:
        y0 = frame.into(task.x0 - frame.centre)

        def back(point: Point) -> Point:
            return point._replace(x=frame.point(point.x, y0, task.x0), v=frame.out_of(point.v))

        def record(point: Point) -> Tree:
            return task.saving.record(back(point))

        def as_given(state: Snapshot) -> Snapshot:
            x = frame.point(state.x, y0, task.x0)
            return state._replace(x=x, v=frame.out_of(state.v), grad=frame.out_of(state.grad))

        saving = task.saving._replace(record=record)
        result = method._run(
            task._replace(
                objective=frame.objective,
                x0=y0,
                v0=frame.into(task.v0),
                saving=saving,
                as_given=as_given,
            )
        )
        return result._replace(end=back(result.end))

    # Without the checkpoint, reverse mode would allocate this branch's tape even when not taken.
    @jax.checkpoint
    def in_place() -> Run:
        solver = method._fallback(task.objective, task.x0.size)._bind((), task.lanes)
        return method._run(task._replace(solver=solver))

    return jax.lax.cond(frame.trusted, in_eigenbasis, in_place)
