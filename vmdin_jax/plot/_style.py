"""Colours, labels and legends."""

from typing import Any

from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


QUANTITIES = {"grad_norm": "‖∇f(x)‖", "value": "f(x)"}


PARAMETERS = {
    "eps.initial": "ε₀",
    "alpha.initial": "α₀",
    "eps.exponent": "exponent of ε",
    "alpha.exponent": "exponent of α",
    "eps.rate": "rate of ε",
    "alpha.rate": "rate of α",
    "beta": "β",
    "step_size": "step size γ",
}


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # picks a backend, which a caller with axes may not want

    return plt.subplots(layout="constrained")[1]


def legend(ax: Axes, more: list | None = None) -> Axes:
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
