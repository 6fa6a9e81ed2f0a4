"""Pictures of results. Each function draws on `ax`, or on new axes, and returns those axes."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Patch

from ._dynamics import LevenbergMarquardt, Newton, map_parameters
from ._trajectory import Trajectory
from ._tune import Tuned

__all__ = ["convergence", "heatmap", "tuning"]

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_QUANTITIES = {"grad_norm": "‖∇f(x)‖", "value": "f(x)"}
_PARAMETERS = {
    ".eps.initial": "ε₀",
    ".alpha.initial": "α₀",
    ".eps.exponent": "exponent of ε",
    ".alpha.exponent": "exponent of α",
    ".eps.rate": "rate of ε",
    ".alpha.rate": "rate of α",
    ".beta": "β",
}


def convergence(
    paths: Trajectory | Mapping[str, Trajectory],
    ax: Axes | None = None,
    *,
    quantity: str = "grad_norm",
) -> Axes:
    """‖∇f(x(t))‖, or f(x(t)) with `quantity="value"`, against time.

    `paths` is a trajectory, or maps labels to trajectories. A sweep is drawn as a grey band of
    all its lanes. Newton's dynamics is dotted and Levenberg–Marquardt's dashed, as in the paper.

    >>> path = vm.solve(lambda x: x**2, 1.0, vm.Newton(), vm.SemiImplicit(0.1, 50))
    >>> vm.plot.convergence({"Newton": path}).get_xlabel()
    'time t'
    """
    ax, label = _axes(ax), _quantity(quantity)
    colours, positive = iter(_COLOURS * len(_labelled(paths))), True
    for name, path in _labelled(paths).items():
        ts, ys = (
            np.reshape(a, (-1, a.shape[-1])) for a in (path.ts, getattr(path, quantity + "s"))
        )
        positive &= not np.any(ys < 0)
        if path.shape:
            shown = np.flatnonzero(path.ok)
            shown = shown[:: max(1, len(shown) // 300)]
            lines = ax.plot(ts[shown].T, ys[shown].T, color="0.8", linewidth=0.5, zorder=1)
            for line in lines[:1]:
                line.set_label(name)
        else:
            ax.plot(
                ts[0], ys[0], label=name, **(_reference_style(path) or {"color": next(colours)})
            )
    ax.set(xlabel="time t", ylabel=label, yscale="log" if positive else "linear")
    return _legend(ax)


def heatmap(paths: Trajectory, ax: Axes | None = None, *, quantity: str = "grad_norm") -> Axes:
    """The final ‖∇f‖, or f with `quantity="value"`, over a sweep with two axes.

    The best lane has a star, and lanes that failed are grey.

    >>> e0, a0 = np.logspace(-2, 0, 4), np.logspace(-2, 0, 3)
    >>> grid = vm.VMDIN(vm.Power(e0[:, None], 1.0), vm.Power(a0[None, :], 2.0))
    >>> ax = vm.plot.heatmap(vm.sweep(lambda x: x**2, 1.0, grid, vm.SemiImplicit(0.1, 50)))
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('ε₀', 'α₀')
    """
    if len(paths.shape) != 2:
        raise ValueError(
            f"heatmap needs a sweep with two axes, but the lanes have shape {paths.shape}. "
            "Index the result to choose a plane."
        )
    ax, label = _axes(ax), _quantity(quantity)
    (x_label, xs), (y_label, ys) = _coordinate(paths, 0), _coordinate(paths, 1)
    (x_scale, x_edges), (y_scale, y_edges) = _cells(xs), _cells(ys)
    ok = np.asarray(paths.ok)
    z = np.ma.array(getattr(paths, quantity), mask=~ok)
    norm = Normalize()
    if ok.any() and z.min() >= 0 and z.max() > 0:
        z = np.ma.maximum(z, z[z > 0].min())
        norm = LogNorm(z.min(), z.max())
    shades = colormaps["viridis"].with_extremes(bad="0.85")
    z = z[np.argsort(xs)][:, np.argsort(ys)]
    mesh = ax.pcolormesh(x_edges, y_edges, z.T, norm=norm, cmap=shades)
    ax.figure.colorbar(mesh, ax=ax, label=f"final {label}")
    ax.set(xlabel=x_label, ylabel=y_label, xscale=x_scale, yscale=y_scale)
    if ok.any():
        i, j = paths.best_index
        ax.plot(xs[i], ys[j], "*", color="white", markeredgecolor="black", ms=14, label="best lane")
    return _legend(ax, [] if ok.all() else [Patch(color="0.85", label="failed")])


def tuning(
    tuned: Tuned, ax: Axes | None = None, *, x: str = "eps.initial", y: str = "alpha.initial"
) -> Axes:
    """The path of each start of `tune` through two parameters. It can go over a `heatmap`.

    >>> tuned = vm.tune(jnp.cosh, 1.0, vm.VMDIN(9.0, 9.0), vm.SemiImplicit(0.1, 20), steps=3)
    >>> vm.plot.tuning(tuned).get_ylabel()
    'α₀'
    """
    if not all(np.ndim(tuned.trails.get(name, 0)) == 2 for name in (x, y)):
        raise ValueError(f"x and y must be tuned scalar parameters, from {list(tuned.trails)}.")
    ax, xs, ys = _axes(ax), tuned.trails[x], tuned.trails[y]
    step, best = np.unravel_index(tuned.losses.argmin(), tuned.losses.shape)
    ax.plot(xs, ys, ".-", color="0.65", linewidth=0.7, markersize=2)[0].set_label("other starts")
    ax.plot(xs[:, 0], ys[:, 0], "o-", color=_COLOURS[5], markersize=3, label="from the given one")
    ax.plot(xs[:, best], ys[:, best], "o-", color=_COLOURS[1], markersize=3, label="best start")
    end = xs[step, best], ys[step, best]
    ax.plot(*end, "X", color=_COLOURS[1], markeredgecolor="white", markersize=10, label="tuned")
    scales = ["linear" if name.endswith("exponent") else "log" for name in (x, y)]
    labels = [_PARAMETERS.get(f".{name}", name) for name in (x, y)]
    ax.set(xlabel=labels[0], ylabel=labels[1], xscale=scales[0], yscale=scales[1])
    return _legend(ax)


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # picks a backend, which a caller with axes may not want

    return plt.subplots(layout="constrained")[1]


def _quantity(name: str) -> str:
    if name not in _QUANTITIES:
        raise ValueError(f'quantity must be "grad_norm" or "value", not {name!r}.')
    return _QUANTITIES[name]


def _labelled(paths: Trajectory | Mapping[str, Trajectory]) -> Mapping[str, Trajectory]:
    if not isinstance(paths, Trajectory):
        return paths
    if not paths.shape:
        return {repr(paths.dynamics): paths}
    return {"all lanes": paths} | ({"best lane": paths.best} if paths.ok.any() else {})


def _reference_style(path: Trajectory) -> dict[str, Any]:
    if not isinstance(path.dynamics, (Newton, LevenbergMarquardt)):
        return {}
    dashes = ":" if isinstance(path.dynamics, Newton) else "--"
    return {"color": "black", "linestyle": dashes, "zorder": 3}


def _legend(ax: Axes, more: list | None = None) -> Axes:
    """Below the axes, where it cannot cover data."""
    handles = ax.get_legend_handles_labels()[0] + (more or [])
    if handles:
        columns = 1 if max(len(str(handle.get_label())) for handle in handles) > 24 else 2
        place: dict[str, Any] = {
            "loc": "upper center",
            "bbox_to_anchor": (0.5, 0),
            "borderaxespad": 4.0,
        }
        ax.legend(handles=handles, ncols=columns, frameon=False, fontsize="small", **place)
    return ax


def _coordinate(paths: Trajectory, axis: int) -> tuple[str, np.ndarray]:
    """The name and values of a parameter that varies along this axis of the sweep alone."""
    parameters = map_parameters(lambda p: np.broadcast_to(p, paths.shape), paths.dynamics, None)
    for key, values in jax.tree.leaves_with_path(parameters):
        values = np.moveaxis(values, axis, 0)
        line = values[:, 0]
        if len(set(line)) == len(line) > 1 and np.all(values == line[:, None]):
            name = jax.tree_util.keystr(key)
            return _PARAMETERS.get(name, name[1:]), line
    return f"index along axis {axis}", np.arange(paths.shape[axis])


def _cells(centres: np.ndarray) -> tuple[str, np.ndarray]:
    """The scale that spaces these values more evenly, and the edges of cells around them."""
    centres = np.sort(centres)
    if len(centres) == 1:
        return "linear", centres[0] + np.array([-0.5, 0.5])

    def unevenness(points: np.ndarray) -> float:
        return np.diff(points).max() / np.diff(points).min()

    log = centres[0] > 0 and unevenness(np.log(centres)) < unevenness(centres)
    points = np.pad(np.log(centres) if log else centres, 1, "reflect", reflect_type="odd")
    edges = (points[1:] + points[:-1]) / 2
    return ("log", np.exp(edges)) if log else ("linear", edges)
