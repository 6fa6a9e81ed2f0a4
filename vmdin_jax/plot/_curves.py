"""Trajectories as curves."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from matplotlib.axes import Axes

from vmdin_jax._methods.fixed_step import FixedStep
from vmdin_jax._model.dynamics import Zero
from vmdin_jax._model.layout import partition
from vmdin_jax._model.schedules import Constant, Exponential, Power
from vmdin_jax._runtime.annotations import Tree
from vmdin_jax._verbs.trajectory import Trajectory
from vmdin_jax.plot._style import COLOURS, QUANTITIES, axes, legend

_ABSCISSAS = {"time": "time t", "steps": "steps", "calls": "oracle calls"}

Paths = Trajectory | Mapping[str, Trajectory]


def convergence(
    paths: Paths,
    ax: Axes | None = None,
    *,
    quantity: str = "grad_norm",
    against: Literal["time", "steps", "calls"] = "time",
    minimum: float | None = None,
) -> Axes:
    """‖∇f(x)‖, or f(x) with `quantity="value"`, along one run or several.

    `paths` is a trajectory, or maps labels to trajectories. A sweep is drawn as a grey band of
    all its lanes. Newton's dynamics is dotted and Levenberg–Marquardt's dashed, as in the paper.

    Args:
        against: the time t; or for fixed-step methods, steps or oracle calls. A call is a gradient
            or a Hessian-vector product, and a dense Hessian is n of them. A run's calls are spread
            evenly over its steps, which is exact unless it used CG.
        minimum: f*, to draw f − f*. What is left of that below the rounding error of f is omitted.

    >>> path = vm.solve(lambda x: x**2, 1.0, vm.Newton(), vm.SemiImplicit(0.1, 50))
    >>> vm.plot.convergence({"Newton": path}).get_xlabel()
    'time t'
    """
    if quantity not in QUANTITIES:
        raise ValueError(f'quantity must be "grad_norm" or "value", not {quantity!r}.')
    if against not in _ABSCISSAS:
        raise ValueError(f"against must be one of {list(_ABSCISSAS)}, not {against!r}.")
    ax, positive = axes(ax), True
    for name, path, style in _styled(paths):
        shown = np.flatnonzero(path.ok) if path.shape else np.array([0])
        shown = shown[:: max(1, len(shown) // 300)]
        xs, ys = (
            np.reshape(a, (-1, a.shape[-1]))[shown]
            for a in (_abscissa(path, against), _ordinate(path, quantity, minimum))
        )
        positive &= not np.any(ys < 0)
        for line in ax.plot(xs.T, ys.T, **style)[:1]:
            line.set_label(name)
    label = QUANTITIES[quantity] if minimum is None else "f(x) − f*"
    ax.set(xlabel=_ABSCISSAS[against], ylabel=label, yscale="log" if positive else "linear")
    return legend(ax)


def _abscissa(path: Trajectory, against: str) -> np.ndarray:
    ts = np.asarray(path.ts)
    if against == "time":
        return ts
    if not isinstance(path.method, FixedStep):
        raise ValueError(f'against="{against}" needs a fixed-step method. A Flow is saved by time.')
    steps = np.rint((ts - ts[..., :1]) / np.asarray(path.method.clock[1])[..., None])
    if against == "steps":
        return steps
    stats = {name: np.asarray(count, float)[..., None] for name, count in path.stats.items()}
    n = sum(leaf.size for leaf in jax.tree.leaves(partition(path.x)[0])) // np.size(path.ok)
    kinds = "gradients", "evaluations", "hessian_products", "cg_iterations"
    calls = sum(stats.get(kind, 0) for kind in kinds) + n * stats.get("factorizations", 0)
    return 1 + (calls - 1) * steps / np.maximum(stats["steps"], 1)


def _ordinate(path: Trajectory, quantity: str, minimum: float | None) -> np.ndarray:
    if minimum is None:
        return np.asarray(getattr(path, quantity + "s"))
    gaps = np.asarray(path.values) - minimum
    return np.where(gaps > 4 * np.finfo(gaps.dtype).eps * abs(minimum), gaps, np.nan)


def _labelled(paths: Paths) -> Mapping[str, Trajectory]:
    if not isinstance(paths, Trajectory):
        return paths
    if not paths.shape:
        return {repr(paths.dynamics or paths.method): paths}
    return {"all lanes": paths} | ({"best lane": paths.best} if paths.ok.any() else {})


def distance(
    paths: Paths,
    ax: Axes | None = None,
    *,
    to: Trajectory | Tree = None,
    bounds: Mapping[str, Any] | None = None,
) -> Axes:
    """‖x(t) − to(t)‖ against time, where `to` is a trajectory, a point, or None for the origin.

    `bounds` maps some of the labels in `paths` to values at their times, drawn dash-dotted.

    >>> path = vm.solve(lambda x: x**2, 1.0, vm.Newton(), vm.SemiImplicit(0.5, 2))
    >>> vm.plot.distance(path, to=2.0).lines[0].get_ydata().tolist()
    [1.0, 1.5, 1.75]
    """
    ax = axes(ax)
    target = _rows(to) if isinstance(to, Trajectory) else 0 if to is None else _flat(to, 1)
    for name, path, style in _styled(paths):
        gaps = np.hypot.reduce(np.abs(_rows(path) - target), axis=1)  # squares could underflow
        ax.plot(path.ts, np.where(gaps > 0, gaps, np.nan), label=name, **style)
        if bounds and name in bounds:
            ax.plot(path.ts, bounds[name], "-.", color=style["color"], linewidth=0.8)
    if bounds:
        ax.plot([], [], "-.", color="0.4", linewidth=0.8, label="bound")
    ax.set(xlabel="time t", ylabel="distance", yscale="log")
    return legend(ax)


def losses(path: Trajectory, ax: Axes | None = None) -> Axes:
    """The loss of each term of a run of `train`, on fresh points, against seconds.

    A dotted line marks each change of batch. A run without `stages` shows the loss of its batches.

    >>> f = vm.Sampled(vm.LeastSquares(lambda w, y: w - y), np.ones(8), 4)
    >>> vm.plot.losses(vm.train(f, 0.0, 100)).get_xlabel()
    'step'
    """
    ax, stages = axes(ax), path.stages
    if stages is None:
        ax.plot(path.ts, path.values, color=COLOURS[0], linewidth=0.7)
        ax.set(xlabel="step", ylabel="loss of the batch", yscale="log")
        return ax
    for name, colour in zip(path.losses or (), itertools.cycle(COLOURS)):
        ax.plot(stages["seconds"], stages[f"loss.{name}"], color=colour, linewidth=1, label=name)
    for row in np.flatnonzero(np.diff(stages["rows"])):
        ax.axvline(stages["seconds"][row], color="0.6", linestyle=":", linewidth=1)
    ax.set(xlabel="seconds", ylabel="loss on fresh points", yscale="log")
    return legend(ax)


def trajectories(
    paths: Paths, ax: Axes | None = None, *, f: Callable | None = None, args: tuple = ()
) -> Axes:
    """Trajectories in the plane, over the level lines of f if it is given. x must be a 2-vector.

    >>> path = vm.solve(lambda x: x @ x, [1, 2], vm.Newton(), vm.SemiImplicit(0.5, 9))
    >>> vm.plot.trajectories(path, f=lambda x: x @ x).get_xlabel()
    'x₁'
    """
    ax = axes(ax)
    for name, path, style in _styled(paths):
        if (xs := _rows(path)).shape[1] != 2:
            raise ValueError(f"trajectories needs x with 2 entries, not {xs.shape[1]}.")
        ax.plot(*xs.T, label=name, **style)
    if f is not None:
        grid = np.meshgrid(np.linspace(*ax.get_xlim(), 200), np.linspace(*ax.get_ylim(), 200))
        values = np.asarray(jax.vmap(jax.vmap(lambda x: f(x, *args)))(np.stack(grid, axis=-1)))
        levels = np.unique(np.nanquantile(values, np.linspace(0.02, 0.95, 10)))
        ax.contour(*grid, values, levels, colors="0.85", linewidths=0.7, zorder=0)
    ax.set(xlabel="x₁", ylabel="x₂", aspect="equal")
    return legend(ax)


def _styled(paths: Paths) -> Iterator[tuple[str, Trajectory, dict[str, Any]]]:
    """As in the paper, Newton's dynamics is dotted and Levenberg–Marquardt's dashed."""
    colours, greys = itertools.cycle(COLOURS), itertools.cycle(("black", "0.55"))
    for name, path in _labelled(paths).items():
        if path.shape:
            yield name, path, {"color": "0.8", "linewidth": 0.5, "zorder": 1}
        elif path.dynamics is None or not _is_zero(path.dynamics.eps):
            yield name, path, {"color": next(colours)}
        elif _is_zero(path.dynamics.alpha):
            yield name, path, {"color": "black", "linestyle": ":", "zorder": 3}
        else:
            yield name, path, {"color": next(greys), "linestyle": "--", "zorder": 3}


def _is_zero(schedule: Callable) -> bool:
    if isinstance(schedule, Constant | Exponential | Power):
        return bool(np.asarray(schedule.initial) == 0)
    return isinstance(schedule, Zero)


def _rows(path: Trajectory) -> np.ndarray:
    if path.shape or path.xs is None:
        raise ValueError(
            'This needs single lanes saved with save="all". Index a sweep to pick one.'
        )
    return _flat(partition(path.xs)[0], len(path.ts))


def _flat(tree: Tree, rows: int) -> np.ndarray:
    leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_array_like))
    return np.hstack([np.reshape(leaf, (rows, -1)) for leaf in leaves])
