"""The pictures of `tune`."""

import itertools

import numpy as np
from matplotlib.axes import Axes

from vmdin_jax._equation.dynamics import parameters as parameters_of
from vmdin_jax._equation.dynamics import schedules
from vmdin_jax._equation.schedules import Steps
from vmdin_jax._methods.hessian_free import Metric
from vmdin_jax._tune.result import Tuned
from vmdin_jax.plot._style import (
    COLOURS,
    GAP,
    HIGHEST_GAP,
    PARAMETERS,
    SKY_BLUE,
    VERMILION,
    axes,
    legend,
    shade,
)

_SYMBOLS = {
    "eps": "mass ε",
    "alpha": "damping α",
    "beta": "Hessian damping β",
    "shift": "shift of the metric",
}


def schedule(tuned: Tuned, ax: Axes | None = None) -> Axes:
    """Draw each parameter that `tune` returned as `Steps`, such as ε, α and β, against the step.

    >>> method = vm.methods.GradientDescent(vm.Steps([0.1, 0.1, 0.1]), 3)
    >>> vm.plot.schedule(vm.tune(jnp.cosh, 1.0, method=method, steps=3, starts=1)).get_xlabel()
    'step'
    """
    values_by_name = _values_by_step(tuned)
    if not values_by_name:
        raise ValueError("tuned has no vm.Steps to draw. For other parameters, see vm.plot.tuning.")
    ax = axes(ax)
    for (name, values), colour in zip(values_by_name.items(), itertools.cycle(COLOURS)):
        label = _SYMBOLS.get(name, name)
        ax.plot(values, ".-", color=colour, label=label, linewidth=0.8, markersize=4)
    all_values = np.concatenate([np.ravel(values) for values in values_by_name.values()])
    if all_values.min() > 0:
        ax.set_yscale("log")
    elif all_values.any():  # values of 0 must show, beside others that span decades
        ax.set_yscale("symlog", linthresh=np.abs(all_values).max() / 1e4)
    ax.set_xlabel("step")
    return legend(ax, math=False)


def _values_by_step(tuned: Tuned) -> dict[str, np.ndarray]:
    """Return the values of each parameter of the dynamics or the method that is a `Steps`."""
    parameters: dict = {}
    if tuned.dynamics is not None:
        parameters |= schedules(tuned.dynamics)
    parameters |= getattr(tuned.method, "_parts", {})
    metric = parameters.get("metric")
    if isinstance(metric, Metric):
        parameters["shift"] = metric.shift
    return {
        name: np.asarray(parameter.values)
        for name, parameter in parameters.items()
        if isinstance(parameter, Steps)
    }


def held_out_gaps(tuned: Tuned, ax: Axes, band: tuple[float, float] | None) -> None:
    """Draw the median gap of the tuned method, and dashed those of the methods beside it."""
    if tuned.gaps is None:
        raise ValueError('tuned holds no gaps. Tune with loss="gap", or draw a run of its method.')
    names = sorted(tuned.gaps, reverse=True)  # which puts "tuned" first
    for name, colour, dashes in zip(names, COLOURS, ("-", "--", ":"), strict=False):
        gaps = np.minimum(tuned.gaps[name], HIGHEST_GAP)
        ax.plot(np.median(gaps, axis=0), color=colour, linestyle=dashes, label=name)
        if band is not None:
            low, high = np.quantile(gaps, band, axis=0)
            shade(ax, np.arange(len(low)), low, high, colour)
    ax.margins(x=0)
    ax.set(xlabel="steps", ylabel=GAP, yscale="log")


def tuning(
    tuned: Tuned, ax: Axes | None = None, *, x: str = "eps.initial", y: str = "alpha.initial"
) -> Axes:
    """Draw the path of each start of `tune` through two parameters. It can go over a `heatmap`.

    Of a result with neither ε₀ nor α₀, but `Steps`, it draws the `schedule`.

    >>> tuned = vm.tune(jnp.cosh, 1.0, vm.VMDIN(9.0, 9.0), vm.SemiImplicit(0.1, 20), steps=3)
    >>> vm.plot.tuning(tuned).get_ylabel()
    'α₀'
    """
    has_default_axes = (x, y) == ("eps.initial", "alpha.initial")
    tuned_neither = x not in tuned.trails and y not in tuned.trails
    if has_default_axes and tuned_neither and _values_by_step(tuned):
        return schedule(tuned, ax)
    # The trail of a scalar has a row for each iteration, and a column for each start.
    if not all(np.ndim(tuned.trails.get(name, 0)) == 2 for name in (x, y)):
        raise ValueError(f"x and y must be tuned scalar parameters, from {list(tuned.trails)}.")
    ax = axes(ax)
    xs = tuned.trails[x]
    ys = tuned.trails[y]
    _, best = np.unravel_index(np.nanargmin(tuned.losses), tuned.losses.shape)

    every_start = ax.plot(xs, ys, ".-", color="0.65", linewidth=0.7, markersize=2)
    every_start[0].set_label("other starts")
    ax.plot(xs[:, 0], ys[:, 0], "o-", color=SKY_BLUE, markersize=3, label="from the given one")
    ax.plot(xs[:, best], ys[:, best], "o-", color=VERMILION, markersize=3, label="best start")
    returned = parameters_of(tuned.dynamics) | tuned.method._parameters
    optimum = returned[x], returned[y]
    ax.plot(*optimum, "X", color=VERMILION, markeredgecolor="white", markersize=10, label="tuned")
    ax.set(xlabel=PARAMETERS.get(x, x), xscale=_scale(x, xs))
    ax.set(ylabel=PARAMETERS.get(y, y), yscale=_scale(y, ys))
    return legend(ax)


def _scale(parameter: str, trails: np.ndarray) -> str:
    """Return "log" for a size, unless it takes a value that such an axis cannot show."""
    return "linear" if parameter.endswith("exponent") or np.any(trails <= 0) else "log"
