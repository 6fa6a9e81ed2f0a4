"""Trajectories as curves."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from matplotlib.axes import Axes

from vmdin_jax._compare.gaps import CLEARLY_BELOW, Gaps
from vmdin_jax._compare.result import Comparison
from vmdin_jax._driver import saved_indices
from vmdin_jax._equation.dynamics import Zero
from vmdin_jax._equation.schedules import Constant, Exponential, Power
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.layout import partition
from vmdin_jax._methods.fixed_step import FixedStep
from vmdin_jax._sweep.request import oracle_calls
from vmdin_jax._sweep.trajectory import Trajectory
from vmdin_jax._tune.result import Tuned
from vmdin_jax.plot._comparisons import gap_curves
from vmdin_jax.plot._style import BLUE, COLOURS, QUANTITIES, axes, legend
from vmdin_jax.plot._tuning import held_out_gaps

_ABSCISSAS = {"time": "time t", "steps": "steps", "calls": "oracle calls"}
_LANES_IN_A_BAND = 300  # a larger sweep is thinned, to between this many curves and twice as many

Paths = Trajectory | Mapping[str, Trajectory]


def convergence(
    paths: Paths | Comparison | Tuned,
    ax: Axes | None = None,
    *,
    quantity: str | None = None,
    against: Literal["time", "steps", "calls", "seconds"] = "time",
    minimum: Any = None,
    band: tuple[float, float] | None = (0.1, 0.9),
    curves: Mapping[str, tuple[Any, Any]] | None = None,
    math: bool = False,
) -> Axes:
    """Draw convergence curves for runs, sweeps, or the result of `compare` or `tune`.

    For a `Trajectory`, or a dictionary from labels to trajectories, it draws the gradient norm
    along each run. As in the paper, Newton's dynamics is dotted and Levenberg–Marquardt's is
    dashed. A sweep appears as a band of its successful runs. The band is grey if there is only one
    sweep, and otherwise each sweep has its own colour.

    For a `Comparison`, it draws each competitor's median over the instances, with a line at the
    tolerance. For a `Tuned`, it draws the result's `gaps` in the same way.

    Args:
        quantity: for trajectories, "grad_norm" to draw ‖∇f(x)‖, or "value" to draw f(x).
        against: the horizontal axis. "time" is the time t. Fixed-step methods also allow "steps",
            and "calls" for the oracle calls that `compare` defines. A trajectory's calls are spread
            evenly over its steps, which is exact unless it used CG or a line search. A comparison
            also allows "seconds", and takes "time" to mean steps.
        minimum: the minimum f*, to draw f − f*. For a sweep with a `batch`, it may have an entry
            for each instance. Points where f − f* is below the rounding error of f are omitted. It
            warns if a run goes below f* by more than that error.
        band: the two quantiles over the instances between which a comparison is shaded, or None.
        curves: a dictionary from labels to further curves (x, y), which are drawn in black.
        math: whether text between dollar signs in a label is typeset as mathematics. By default
            labels appear as typed.

    >>> path = vm.solve(lambda x: x**2, 1.0, vm.Newton(), vm.SemiImplicit(0.1, 50))
    >>> vm.plot.convergence({"Newton": path}).get_xlabel()
    'time t'
    """
    if isinstance(paths, Comparison) and minimum is not None:
        raise ValueError("A comparison has its own minimum. Pass minimum= to vm.compare.")
    if isinstance(paths, Comparison | Tuned):
        recorded = paths.measure if isinstance(paths, Comparison) else "gap"
        if quantity not in (None, recorded):
            raise ValueError(
                f"quantity={quantity!r} is not available, since this result has recorded "
                f"{recorded!r} alone. Leave quantity out, or choose it by measure= in vm.compare."
            )
    ax = axes(ax)
    if isinstance(paths, Comparison):
        gap_curves(paths, ax, against, band)
    elif isinstance(paths, Tuned):
        held_out_gaps(paths, ax, band)
    else:
        _draw_histories(paths, ax, quantity or "grad_norm", against, minimum)
    # The colours are taken, so these are told apart by their markers.
    for (name, (xs, ys)), marker in zip((curves or {}).items(), itertools.cycle("os^Dv")):
        ax.plot(
            xs,
            ys,
            label=name,
            color="black",
            linewidth=0.8,
            marker=marker,
            markersize=3,
            markevery=0.1,
        )
    return legend(ax, math=math)


def _draw_histories(paths: Paths, ax: Axes, quantity: str, against: str, minimum: Any) -> None:
    if quantity not in QUANTITIES:
        raise ValueError(f'quantity must be "grad_norm" or "value", not {quantity!r}.')
    if against not in _ABSCISSAS:
        raise ValueError(f"against must be one of {list(_ABSCISSAS)}, not {against!r}.")
    any_negative = False
    for name, path, style in _styled(paths):
        ys = _history(path, quantity) if minimum is None else _gaps(name, path, minimum)
        xs = _abscissa(path, against)
        # A sweep shows its lanes that are ok. A single run is drawn even if it failed.
        lanes = np.flatnonzero(path.ok) if path.shape else np.array([0])
        lanes = lanes[:: max(1, len(lanes) // _LANES_IN_A_BAND)]
        xs = xs.reshape(-1, xs.shape[-1])[lanes]
        ys = ys.reshape(-1, ys.shape[-1])[lanes]
        any_negative |= bool(np.any(ys < 0))
        lines = ax.plot(xs.T, ys.T, **style)
        if not lines:  # every lane failed, and the legend still needs a line for the name
            lines = ax.plot([], [], **style)
        lines[0].set_label(name)
    ax.set(
        xlabel=_ABSCISSAS[against],
        ylabel=QUANTITIES[quantity] if minimum is None else "f(x) − f*",
        yscale="linear" if any_negative else "log",
    )


def _abscissa(path: Trajectory, against: str) -> np.ndarray:
    """Return the time, the steps or the oracle calls at each saved point of each lane."""
    ts = np.asarray(path.ts)
    if against == "time":
        return ts
    if not isinstance(path.method, FixedStep):
        raise ValueError(
            f'against="{against}" needs a fixed-step method, but a Flow is saved at given times. '
            'Use against="time".'
        )
    steps = np.broadcast_to(_saved_steps(path), ts.shape)
    if against == "steps":
        return steps

    # A run records only its total of calls, which is spread evenly over its steps.
    stats = {name: np.asarray(count, float)[..., None] for name, count in path.stats.items()}
    variables, _ = partition(path.x)
    n = sum(leaf.size for leaf in jax.tree.leaves(variables)) // np.size(path.ok)
    total_calls = oracle_calls(stats, n, path.linear_solver)
    # Dynamics take one gradient more than steps, so their count starts at 1.
    first_calls = 0 if path.dynamics is None else 1
    return first_calls + (total_calls - first_calls) * steps / np.maximum(stats["steps"], 1)


def _saved_steps(path: Trajectory) -> np.ndarray:
    """Return the number of the step at each saved point."""
    step_size = path.method.timing[1]
    if callable(step_size):  # the times do not tell the steps
        return saved_indices(path.method.num_steps, int(np.max(path._state["every"])))
    ts = np.asarray(path.ts, float)
    return np.rint((ts - ts[..., :1]) / np.asarray(step_size)[..., None])


def _history(path: Trajectory, quantity: str) -> np.ndarray:
    history = path.values if quantity == "value" else path.grad_norms
    if history is None:
        raise ValueError(
            'This run has no gradient norms, since it was saved with save="values". Draw it with '
            'quantity="value".'
        )
    return np.asarray(history)


def _gaps(name: str, path: Trajectory, minimum: Any) -> np.ndarray:
    """Return f − f* at each saved point, with NaN where it is lost in the rounding error of f."""
    values = np.asarray(path.values)
    minimum = np.asarray(minimum)
    if minimum.ndim:
        instance = None if path.instance is None else np.asarray(path.instance)
        if minimum.ndim > 1 or instance is None or instance.max() >= len(minimum):
            raise ValueError(
                "minimum must be one number, or one for each instance of a batch, but it has "
                f"shape {minimum.shape}."
            )
        minimum = minimum[instance][..., None]
    gaps = Gaps.of(values, minimum, values.dtype)
    # Where f* is 0 it gives no scale for the rounding error, and the first gap does.
    noise = gaps.rounding_error + gaps.eps * np.abs(gaps.initial)
    if np.any(gaps.absolute < -CLEARLY_BELOW * noise):
        checks.warn(
            f"minimum is too high: {name!r} goes {-np.nanmin(gaps.absolute):.3g} below it, and "
            "those points cannot be drawn.",
            UserWarning,
        )
    return np.where(gaps.absolute > gaps.rounding_error, gaps.absolute, np.nan)


def distance(
    paths: Paths,
    ax: Axes | None = None,
    *,
    to: Trajectory | Tree = None,
    bounds: Mapping[str, Any] | None = None,
    math: bool = False,
) -> Axes:
    """Draw the distance from each run to a reference, ‖x(t) − to(t)‖, against time.

    `paths` is a single run saved with `save="all"`, or a dictionary from labels to such runs. The
    reference `to` is a trajectory, a point, or None for the origin.

    `bounds` maps labels in `paths` to the values of a bound at that run's saved times. Bounds are
    drawn dash-dotted. `math` is as in `convergence`.

    >>> path = vm.solve(lambda x: x**2, 1.0, vm.Newton(), vm.SemiImplicit(0.5, 2))
    >>> vm.plot.distance(path, to=2.0).lines[0].get_ydata().tolist()
    [1.0, 1.5, 1.75]
    """
    ax = axes(ax)
    target: Any = 0
    if isinstance(to, Trajectory):
        target = _iterates(to)
    elif to is not None:
        target = _as_matrix(to, rows=1)
    for name, path, style in _styled(paths):
        # `hypot` forms no squares, which could underflow.
        distances = np.hypot.reduce(np.abs(_iterates(path) - target), axis=1)
        ax.plot(path.ts, np.where(distances > 0, distances, np.nan), label=name, **style)
        if bounds and name in bounds:
            ax.plot(path.ts, bounds[name], "-.", color=style["color"], linewidth=0.8)
    if bounds:  # one entry in the legend stands for all of them
        ax.plot([], [], "-.", color="0.4", linewidth=0.8, label="bound")
    ax.set(xlabel="time t", ylabel="distance", yscale="log")
    return legend(ax, math=math)


def losses(path: Trajectory, ax: Axes | None = None, *, math: bool = False) -> Axes:
    """Draw the loss of each term in a result of `train`, against seconds.

    The losses are measured on the evaluation batch that `Sampled` describes. A dotted line marks
    each change of the batch size. If the result has no `stages`, the plot shows the loss of each
    training batch against the step instead. `math` is as in `convergence`.

    >>> f = vm.Sampled(vm.LeastSquares(lambda w, y: w - y), np.ones(8), 4)
    >>> vm.plot.losses(vm.train(f, 0.0, 100)).get_xlabel()
    'step'
    """
    ax = axes(ax)
    stages = path.stages
    if stages is None:
        ax.plot(path.ts, path.values, color=BLUE, linewidth=0.7)
        ax.set(xlabel="step", ylabel="loss of the batch", yscale="log")
        return ax
    for name, colour in zip(path.losses or (), itertools.cycle(COLOURS)):
        ax.plot(stages["seconds"], stages[f"loss.{name}"], color=colour, linewidth=1, label=name)
    for row in np.flatnonzero(np.diff(stages["rows"])):
        ax.axvline(stages["seconds"][row], color="0.6", linestyle=":", linewidth=1)
    ax.set(xlabel="seconds", ylabel="loss on fresh points", yscale="log")
    return legend(ax, math=math)


def trajectories(
    paths: Paths,
    ax: Axes | None = None,
    *,
    f: Callable | None = None,
    args: tuple = (),
    math: bool = False,
) -> Axes:
    """Draw trajectories in the plane, over the level lines of f if it is given.

    x must be a 2-vector. `math` is as in `convergence`.

    >>> path = vm.solve(lambda x: x @ x, [1, 2], vm.Newton(), vm.SemiImplicit(0.5, 9))
    >>> vm.plot.trajectories(path, f=lambda x: x @ x).get_xlabel()
    'x₁'
    """
    ax = axes(ax)
    for name, path, style in _styled(paths):
        xs = _iterates(path)
        if xs.shape[1] != 2:
            raise ValueError(f"trajectories needs x with 2 entries, not {xs.shape[1]}.")
        ax.plot(*xs.T, label=name, **style)
    if f is not None:
        grid = np.meshgrid(np.linspace(*ax.get_xlim(), 200), np.linspace(*ax.get_ylim(), 200))
        on_a_grid = jax.vmap(jax.vmap(lambda x: f(x, *args)))
        values = np.asarray(on_a_grid(np.stack(grid, axis=-1)))
        # Levels at quantiles spread over the picture, however steep f is.
        levels = np.unique(np.nanquantile(values, np.linspace(0.02, 0.95, 10)))
        ax.contour(*grid, values, levels, colors="0.85", linewidths=0.7, zorder=0)
    ax.set(xlabel="x₁", ylabel="x₂", aspect="equal")
    return legend(ax, math=math)


def _by_label(paths: Paths) -> Mapping[str, Trajectory]:
    """Return the runs to draw. A sweep on its own is drawn as all of its lanes, and the best."""
    if not isinstance(paths, Trajectory):
        return paths
    if not paths.shape:
        return {repr(paths.dynamics or paths.method): paths}
    if not paths.ok.any():
        return {"all lanes": paths}
    return {"all lanes": paths, "best lane": paths.best}


def _styled(paths: Paths) -> Iterator[tuple[str, Trajectory, dict[str, Any]]]:
    """Yield each label, its run and the style of its lines.

    As in the paper, Newton's dynamics is dotted and Levenberg–Marquardt's dashed. Both lie on top,
    since other curves approach them, and sweeps lie below all else.
    """
    by_label = _by_label(paths)
    colours = itertools.cycle(COLOURS)
    greys = itertools.cycle(("black", "0.55"))
    sweeps = sum(bool(path.shape) for path in by_label.values())
    style: dict[str, Any]
    for name, path in by_label.items():
        if path.shape and sweeps > 1:
            style = {"color": next(colours), "alpha": 0.5, "linewidth": 0.6, "zorder": 1}
        elif path.shape:
            style = {"color": "0.8", "linewidth": 0.5, "zorder": 1}
        elif path.dynamics is None or not _is_zero(path.dynamics.eps):
            style = {"color": next(colours)}
        elif _is_zero(path.dynamics.alpha):
            style = {"color": "black", "linestyle": ":", "zorder": 3}
        else:
            style = {"color": next(greys), "linestyle": "--", "zorder": 3}
        yield name, path, style


def _is_zero(schedule: Callable) -> bool:
    if isinstance(schedule, Constant | Exponential | Power):
        return bool(np.asarray(schedule.initial) == 0)
    return isinstance(schedule, Zero)


def _iterates(path: Trajectory) -> np.ndarray:
    """Return the saved x of one lane, as a matrix with a row for each time."""
    if path.shape or path.xs is None:
        raise ValueError(
            'This plot needs single runs that were saved with save="all". To pick one lane of a '
            "sweep, index it, as in paths[0]."
        )
    variables, _ = partition(path.xs)
    return _as_matrix(variables, rows=len(path.ts))


def _as_matrix(tree: Tree, rows: int) -> np.ndarray:
    leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_array_like))
    return np.hstack([np.reshape(leaf, (rows, -1)) for leaf in leaves])
