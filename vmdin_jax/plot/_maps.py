"""Maps: over the parameters of the schedules, and over the domain of a PDE."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Patch

from vmdin_jax._jax.annotations import Tree
from vmdin_jax._sweep.ranking import measure, ranking
from vmdin_jax._sweep.tables import coordinate
from vmdin_jax._sweep.trajectory import Trajectory
from vmdin_jax.plot._style import (
    BLUE,
    GREEN,
    ORANGE,
    PARAMETERS,
    QUANTITIES,
    SKY_BLUE,
    axes,
    legend,
)

_MISSING_GREY = "0.85"
_MOST_UNEVEN = 5  # the ratio of the widest cell to the narrowest, beyond which all are made equal


def heatmap(paths: Trajectory, ax: Axes | None = None, *, quantity: Any = "grad_norm") -> Axes:
    """Draw a sweep with two axes as a heat map, with a cell for each lane (one run of the sweep).

    `quantity` is the name of a column of `paths.table()`, such as "value" or "steps", or anything
    else that `Trajectory.ranked` takes. A star marks the lane that is best by that quantity. With
    the default quantity, the star marks `paths.best`.

    Lanes that failed are grey. If the quantity measures work, as "steps" does, a lane is also grey
    unless it reached the method's `gtol` at the lowest objective; see `Trajectory.best_index`.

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
    ax = axes(ax)
    ok = np.asarray(paths.ok)
    values = np.ma.masked_invalid(measure(paths, quantity))
    values[~ok] = np.ma.masked
    lanes_shown = values.count()

    norm = Normalize()
    if lanes_shown and values.min() >= 0 and values.max() > 0:
        # A logarithmic scale has no colour for 0, which gets that of the least positive value.
        values = np.ma.maximum(values, values[values > 0].min())
        norm = LogNorm(values.min(), values.max())

    xs, x_edges = _lay_out_axis(ax.xaxis, *coordinate(paths, 0))
    ys, y_edges = _lay_out_axis(ax.yaxis, *coordinate(paths, 1))
    cells = values[np.argsort(xs)][:, np.argsort(ys)].T  # the user's grid may be in any order
    colours = colormaps["viridis"].with_extremes(bad=_MISSING_GREY)
    mesh = ax.pcolormesh(x_edges, y_edges, cells, norm=norm, cmap=colours)
    name = quantity if isinstance(quantity, str) else ""
    label = f"final {QUANTITIES[name]}" if name in QUANTITIES else name.replace("_", " ")
    ax.figure.colorbar(mesh, ax=ax, label=label)

    if lanes_shown:
        # On the default map the star is `paths.best`, which comes from the default ranking.
        best = ranking(paths, None if name == "grad_norm" else quantity)[0]
        i, j = np.unravel_index(best, values.shape)
        ax.plot(xs[i], ys[j], "*", color="white", markeredgecolor="black", ms=14, label="best lane")
    if lanes_shown == values.size:
        return legend(ax)
    missing = "failed" if lanes_shown == ok.sum() else "failed, or did not arrive"
    return legend(ax, [Patch(color=_MISSING_GREY, label=missing)])


def _lay_out_axis(axis: Any, name: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Label and scale an axis so that every cell shows, and return their centres and edges.

    The centres are in the order of `values`, and the edges in rising order.
    """
    axis.set_label_text(PARAMETERS.get(name, name), parse_math=False)
    ordered = np.sort(values).astype(float)
    if len(ordered) == 1:
        return values, ordered[0] + np.array([-0.5, 0.5])

    logarithmic = ordered[0] > 0 and _unevenness(np.log(ordered)) < _unevenness(ordered)
    centres = np.log(ordered) if logarithmic else ordered
    if _unevenness(centres) > _MOST_UNEVEN:
        # No scale suits, as with 0 beside powers of ten. The values become labels of equal cells.
        places = np.arange(len(ordered))
        ticks = places[:: 1 + len(places) // 10]
        axis.set_ticks(ticks, [f"{value:.3g}" for value in ordered[ticks]])
        return np.searchsorted(ordered, values), np.append(places, len(places)) - 0.5

    axis.axes.set(**{f"{axis.axis_name}scale": "log" if logarithmic else "linear"})
    # Edges lie halfway between centres. A mirrored neighbour at each end gives the outer two.
    centres = np.pad(centres, 1, "reflect", reflect_type="odd")
    edges = (centres[1:] + centres[:-1]) / 2
    return values, np.exp(edges) if logarithmic else edges


def _unevenness(ordered: np.ndarray) -> float:
    spacings = np.diff(ordered)
    return spacings.max() / spacings.min()


def solution(problem: Any, x: Tree, ax: Axes | None = None, *, error: bool = False) -> Axes:
    """Draw the network x over the domain of a `vm.problems.PDEProblem`.

    With `error=True`, it draws the difference between the network and the true solution.

    >>> p = vm.problems.poisson()
    >>> vm.plot.solution(p, p.x0).get_title()
    'the network'
    """
    ax = axes(ax)
    values = problem.predict(x)
    title = "the network"
    if error:
        values = values - problem.solution()
        title = f"its error: {problem.error(x):.1e} in relative $L^2$"
    limit = np.abs(values).max()  # equal on both sides, so that 0 is white
    mesh = ax.pcolormesh(
        *np.moveaxis(problem.grid(), -1, 0),
        values,
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        shading="gouraud",
        rasterized=True,  # or a PDF would hold tens of thousands of triangles
    )
    ax.figure.colorbar(mesh, ax=ax)
    ax.set(xlabel=f"${problem.variables[0]}$", ylabel=f"${problem.variables[1]}$", title=title)
    return ax


def phase_diagram(ax: Axes | None = None) -> Axes:
    """Draw which of the paper's bounds applies to ε = ε₀/(1+t)^a and α = α₀/(1+t)^b, over a and b.

    The bounds are those of Section 3. To find the region of any other dynamics, use
    `vm.theory.assumptions(dynamics).region`.

    >>> vm.plot.phase_diagram().get_ylabel()
    'b, the exponent of α'
    """
    ax = axes(ax)
    # Above the diagonal α decays faster than ε, and below it more slowly.
    ax.fill_between([0, 4], [0, 4], 4, color=SKY_BLUE, alpha=0.45, linewidth=0)
    ax.fill_between([0, 4], [0, 4], 0, color=ORANGE, alpha=0.45, linewidth=0)
    above = r"$\|x - x_N\| = O(\sqrt{\varepsilon})$"
    below = r"$\|x - x_N\|,\ \|x - x_{LM}\| = O(\sqrt{\varepsilon} + \alpha)$"
    ax.text(0.25, 3.2, f"mass dominated (Theorem 3.1)\n{above}")
    ax.text(1.15, 0.25, f"damping dominated (Theorem 3.8)\n{below}")
    ax.plot([0, 4], [0, 4], color=GREEN, linewidth=2.5, label="ε and α decay alike")
    ax.plot([0, 0], [0, 4], color=BLUE, linewidth=5, label="constant mass")
    ax.set(xlabel="a, the exponent of ε", ylabel="b, the exponent of α", xlim=(0, 4), ylim=(0, 4))
    return legend(ax)
