"""Colours, labels and legends."""

import re
import weakref
from typing import Any

from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")

GAP = r"$(F - F^*)\,/\,(F(x_0) - F^*)$"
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


# Whether each line's label is mathematics. None marks the caller's own, with matplotlib's rules.
_is_math: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        for line in ax.lines:
            _is_math.setdefault(line, None)
        return ax
    import matplotlib.pyplot as plt  # picks a backend, which a caller with axes may not want

    return plt.subplots(layout="constrained")[1]


def legend(ax: Axes, more: list | None = None, math: bool = True) -> Axes:
    """Below the axes, where it cannot cover data. Without `math`, new labels appear as typed."""
    for line in ax.lines:
        _is_math.setdefault(line, math)
    # matplotlib passes over any label that begins with an underscore, as its own do.
    usual = ax.get_legend_handles_labels()[0]
    ours = (line for line in ax.lines if _is_math[line] is not None)
    named = [line for line in ours if not re.fullmatch(r"_child\d+", str(line.get_label()))]
    handles = [*dict.fromkeys([*named, *usual]), *(more or [])]
    if handles:
        columns = 1 if max(len(str(handle.get_label())) for handle in handles) > 24 else 2
        place: dict[str, Any] = {
            "loc": "upper center",
            "bbox_to_anchor": (0.5, 0),
            "borderaxespad": 4.0,
        }
        blanks = [" "] * len(handles)
        box = ax.legend(handles, blanks, ncols=columns, frameon=False, fontsize="small", **place)
        for handle, text in zip(handles, box.get_texts(), strict=True):
            text.set(text=handle.get_label(), parse_math=_is_math.get(handle) is not False)
    return ax
