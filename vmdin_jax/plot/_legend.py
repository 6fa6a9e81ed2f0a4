"""One legend for all panels of a figure."""

import itertools
import re
from typing import Any, NamedTuple

from matplotlib.artist import Artist
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_hex
from matplotlib.figure import Figure, SubFigure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from vmdin_jax.plot._fonts import embed_truetype
from vmdin_jax.plot._style import distinct_styles, has_label, labelled_artists

_FAILURES = re.compile(r"(.*) \(failed (on \d+ of \d+.*)\)", re.DOTALL)


class _LegendEntry(NamedTuple):
    """A row of a panel's legend. `failures` is as in "on 2 of 5", or empty."""

    name: str
    failures: str
    handle: Any
    is_math: bool
    panel: str


def legend(figure: Figure | SubFigure, *, ncols: int | None = None) -> Legend:
    """Replace the legends of a figure's panels by a single legend below them, and return it.

    Call it after all panels are drawn. Curves with the same label all take the colour and dashes of
    the first such curve. If two labels would look alike, the later one gets a new style. If a
    competitor's failures differ between panels, its label lists them by panel title. The legend has
    `ncols` columns, or by default as many as fit.

    >>> from matplotlib.figure import Figure
    >>> runs = {"descent": vm.methods.GradientDescent(0.25, 20)}
    >>> result = vm.compare(lambda x: x**2, 1.0, runs, minimum=0.0)
    >>> figure = Figure(layout="constrained")
    >>> left, right = figure.subplots(1, 2)
    >>> _ = vm.plot.convergence(result, left), vm.plot.profile(result, right)
    >>> [text.get_text() for text in vm.plot.legend(figure).get_texts()]
    ['descent']
    """
    if not isinstance(figure, Figure | SubFigure):
        raise TypeError(f"legend takes a figure, such as ax.figure, not {type(figure).__name__}.")
    by_name = _entries_by_name(figure)
    if not by_name:
        raise ValueError("The figure has no labelled curve. Draw its panels first.")
    _unify_styles(by_name)
    for old in [*figure.legends, *(ax.get_legend() for ax in figure.get_axes())]:
        if old is not None:
            old.remove()

    for columns in [ncols] if ncols is not None else _column_counts(len(by_name)):
        box = _drawn(figure, by_name, columns)
        if ncols is not None or columns == 1 or box.get_window_extent().width < figure.bbox.width:
            break
        box.remove()
    _make_room(figure, box)
    embed_truetype(figure)
    return box


def _entries_by_name(figure: Figure | SubFigure) -> dict[str, list[_LegendEntry]]:
    by_name: dict[str, list[_LegendEntry]] = {}
    panels = [ax for ax in figure.get_axes() if ax.get_legend() or labelled_artists(ax)]
    for number, ax in enumerate(panels, 1):
        title = ax.get_title() or ax.get_title("left")
        # A label may be shown as typed, and mathematics would then be unreadable.
        panel = title if title and "$" not in title else f"panel {number}"
        for artist, is_math in labelled_artists(ax).items():
            entry = _entry(str(artist.get_label()), artist, is_math, panel)
            by_name.setdefault(entry.name, []).append(entry)

    # A legend may also explain what is not on the axes, such as the grey cells of a heat map.
    for box in filter(None, [*(ax.get_legend() for ax in panels), *figure.legends]):
        for handle, text in zip(box.legend_handles, box.get_texts(), strict=True):
            entry = _entry(text.get_text(), handle, text.get_parse_math(), "")
            by_name.setdefault(entry.name, [entry])
    return by_name


def _entry(label: str, handle: Any, is_math: bool, panel: str) -> _LegendEntry:
    match = _FAILURES.fullmatch(label)
    name, failures = match.groups() if match else (label, "")
    return _LegendEntry(name, failures, handle, is_math, " ".join(panel.split()))


def _label(entries: list[_LegendEntry]) -> str:
    """Return a name with its failures, which are given by panel unless all panels agree."""
    name = entries[0].name
    failed = [entry for entry in entries if entry.failures]
    if not failed:
        return name
    if len({entry.failures for entry in entries}) == 1:
        return f"{name} (failed {failed[0].failures})"
    by_panel = dict.fromkeys(f"{entry.failures} in {entry.panel}" for entry in failed)
    return f"{name} (failed {', '.join(by_panel)})"


def _unify_styles(by_name: dict[str, list[_LegendEntry]]) -> None:
    """Give the curves of each name one look, which no other name has."""
    curves_by_name = [
        [entry.handle for entry in entries if _is_curve(entry.handle)]
        for entries in by_name.values()
    ]
    # These are known by their colour, so they are found before any colour changes.
    followers = {curve: _followers(curve) for curves in curves_by_name for curve in curves}
    taken: dict[tuple, Any] = {}  # each look, and the panel that it came from
    for first, *others in filter(None, curves_by_name):
        # matplotlib reports every custom pattern of dashes as "--", so two curves of one panel may
        # only seem alike. They stay as they are.
        if taken.setdefault(_look(first), first.axes) is not first.axes:
            _set_free_style(first, list(taken))
            taken[_look(first)] = None
        for curve in others:
            _copy_look(first, curve)
    for curve, artists in followers.items():
        for artist in artists:
            artist.set_color(curve.get_color())


def _is_curve(handle: Artist) -> bool:
    return isinstance(handle, Line2D) and handle.axes is not None and handle in handle.axes.lines


def _look(curve: Line2D) -> tuple:
    return to_hex(curve.get_color()), curve.get_linestyle(), curve.get_marker()


def _followers(curve: Line2D) -> list[Any]:
    """Return what shares a curve's colour and has no label: its band, or a sweep's other lanes."""
    ax: Any = curve.axes
    colour = to_hex(curve.get_color())
    lines = [line for line in ax.lines if to_hex(line.get_color()) == colour]
    lanes = itertools.takewhile(lambda line: not has_label(line), lines[lines.index(curve) + 1 :])
    bands = [
        band
        for band in ax.collections
        if isinstance(band, PolyCollection)
        and not has_label(band)
        and {to_hex(face) for face in band.get_facecolor()} == {colour}  # type: ignore[arg-type]
    ]
    # With many competitors a colour repeats, and its bands are then in the order of its curves.
    curves = [line for line in lines if has_label(line) or line is curve]
    return [*lanes, *bands[curves.index(curve) :: len(curves)]]


def _set_free_style(curve: Line2D, taken: list[tuple]) -> None:
    """Give a curve the first style that is free, in a colour of its own if one is left."""
    colours = {colour for colour, _, _ in taken}
    styles = distinct_styles()
    styles.sort(key=lambda style: to_hex(style["color"]) in colours)
    has_line = curve.get_linestyle() != "None"
    for style in styles:
        curve.set_color(style["color"])
        if has_line:
            curve.set_linestyle(style["linestyle"])
        if _look(curve) not in taken:
            return


def _copy_look(model: Line2D, curve: Line2D) -> None:
    # Only `update_from` can read a pattern of dashes, but it copies more than the look.
    others = "label", "transform", "clip_box", "clip_path", "drawstyle", "linewidth", "alpha"
    own = {name: getattr(curve, f"get_{name}")() for name in (*others, "visible")}
    curve.update_from(model)
    curve.set(**own)


def _column_counts(count: int) -> list[int]:
    """Return the numbers of columns that fill one row, two rows and so on most evenly."""
    return sorted({-(-count // rows) for rows in range(1, count + 1)}, reverse=True)


def _drawn(
    figure: Figure | SubFigure, by_name: dict[str, list[_LegendEntry]], ncols: int
) -> Legend:
    handles = [entries[0].handle for entries in by_name.values()]
    place: Any = "outside lower center"
    # matplotlib may hide a label with a leading underscore, so the texts are set afterwards.
    box = figure.legend(
        handles,
        [" "] * len(handles),
        loc=place,
        ncols=ncols,
        frameon=False,
        fontsize="small",
        handlelength=3,  # in font sizes, to show a whole pattern of dashes
    )
    for entries, text in zip(by_name.values(), box.get_texts(), strict=True):
        text.set(text=_label(entries), parse_math=entries[0].is_math)
    return box


def _make_room(figure: Any, box: Legend) -> None:
    """Move the panels above the legend, unless the figure's layout does that by itself."""
    whole = figure.figure
    if figure is whole and not isinstance(whole.get_layout_engine(), ConstrainedLayoutEngine):
        top = box.get_window_extent().y1 / whole.bbox.height
        whole.tight_layout(rect=(0, top, 1, 1))
