"""Running any method on a quadratic in the eigenbasis of its Hessian."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from vmdin_jax._linear.eigenbasis import Frame, diagonalise
from vmdin_jax._linear.system import LinearSolver
from vmdin_jax._methods.task import Method, Point, Run, Task
from vmdin_jax._model.schedules import Feedback, Snapshot
from vmdin_jax._runtime.annotations import Flag, Tree
from vmdin_jax._runtime.lanes import any_lane
from vmdin_jax._runtime.tracing import replace


def run_diagonalised(method: Method, task: Task, fallback: LinearSolver) -> Run:
    """`method` on `task` after a change of coordinates; or with `fallback`, if that is unsafe."""
    frame = diagonalise(task.objective, task.x0)

    def restored(point: Point) -> Point:
        return point._replace(x=frame.point(point.x), v=frame.out_of(point.v))

    closed_loops = {
        name: replace(schedule, fn=Partial(_in_user_coordinates, frame, schedule.fn))
        for name, schedule in vars(task.dynamics).items()
        if isinstance(schedule, Feedback)
    }

    def in_eigenbasis() -> tuple[Run, Flag]:
        """The run, and whether the gradient of f at its end bears it out."""
        saving = task.saving._replace(record=lambda point: task.saving.record(restored(point)))
        run = method.run(
            task._replace(
                objective=frame.objective,
                x0=frame.objective.start,
                v0=frame.into(task.v0),
                saving=saving,
                dynamics=replace(task.dynamics, **closed_loops),
            )
        )
        stats = run.stats | {"factorizations": jnp.int32(1)}
        wrong = frame.contradicts(*jax.lax.stop_gradient((task.objective, run.end.x)))
        return run._replace(end=restored(run.end), stats=stats), ~any_lane(wrong)

    # Without the checkpoint, reverse mode would allocate this branch's tape even when not taken.
    @jax.checkpoint
    def in_place() -> Run:
        return method.run(task._replace(solver=fallback))

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(in_eigenbasis))
    run, confirmed = jax.lax.cond(frame.trusted, in_eigenbasis, lambda: nothing)
    return jax.lax.cond(confirmed, lambda: run, in_place)


def _in_user_coordinates(frame: Frame, fn: Callable, s: Snapshot, /, **parameters: Tree) -> Tree:
    s = s._replace(x=frame.point(s.x), v=frame.out_of(s.v), grad=frame.out_of(s.grad))
    return fn(s, **parameters)
