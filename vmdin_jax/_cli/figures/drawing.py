"""How the paper's figures are drawn and saved."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

ROUNDING = 1e-13  # below which a distance of order 10 at the start is lost in rounding error
NEWTON_STYLE: dict[str, Any] = {"label": "Newton", "color": "black", "linestyle": ":"}
TO_MINIMISER = r"$\|x - x^\star\|$"


def curve(ax: Axes, ts: Any, distances: Any, label: str, floor: float = 0, **style: Any) -> None:
    """A distance, for as long as it is above the floor."""
    ax.semilogy(ts, np.where(distances > floor, distances, np.nan), label=label, **style)
    ax.set_xlabel("time $t$")


def save(figure: Figure, folder: Path, number: int, title: str, columns: int = 4) -> None:
    """As PNG and PDF with one legend, and its curves as CSV."""
    handles: dict[Any, Any] = {}
    for ax in figure.axes:
        handles |= {line.get_label(): line for line in ax.get_legend_handles_labels()[0]}
        if legend := ax.get_legend():
            legend.remove()
    place: dict[str, Any] = {"loc": "outside lower center", "ncols": columns, "frameon": False}
    figure.legend(handles=list(handles.values()), **place)
    figure.suptitle(f"Figure {number}: {title}")
    stem = folder / f"figure{number}"
    figure.savefig(stem.with_suffix(".png"), dpi=120)
    figure.savefig(stem.with_suffix(".pdf"))
    with stem.with_suffix(".csv").open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(["panel", "quantity", "curve", "x", "y"])
        for panel, ax in enumerate(figure.axes, 1):
            for line in ax.lines:
                names = panel, ax.get_ylabel(), str(line.get_label()).lstrip("_")
                writer.writerows([*names, *xy] for xy in np.asarray(line.get_xydata()).tolist())
