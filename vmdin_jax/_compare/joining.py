"""Comparisons made from others: with a row from elsewhere, or of several problems together."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vmdin_jax._equation.status import Status

_RESERVED = "method", "solved"  # the other columns of a table of several problems


def with_row(
    result: Any,
    name: str,
    curves: Sequence[Any],
    calls: Sequence[Any] | None,
    seconds: Sequence[Any] | None,
) -> Any:
    """Return the comparison with one more competitor, of which only the curves are known."""
    if result.problems is not None:
        raise ValueError(
            "with_curves cannot extend a combined comparison. Add the curves to the comparison of "
            "each problem, before combining them."
        )
    if not isinstance(name, str) or name in result.gaps:
        raise ValueError(f"name must be a string that no competitor has yet, not {name!r}.")
    count = len(result.instances)
    gaps = _checked_curves("curves", curves, count)

    def effort_so_far(what: str, given: Sequence[Any] | None) -> np.ndarray:
        if given is None:
            return np.full_like(_padded(gaps), np.nan)
        efforts = _checked_curves(what, given, count)
        if list(map(len, efforts)) != list(map(len, gaps)):
            raise ValueError(f"{what} must have an entry for each entry of curves.")
        if not all(np.all(np.diff(effort) >= 0) for effort in efforts):
            raise ValueError(f"{what} must be running totals, which never fall.")
        return _padded(efforts)

    calls_so_far = effort_so_far("calls", calls)
    seconds_so_far = effort_so_far("seconds", seconds)
    row = {
        "gaps": np.where(np.isnan(_padded(gaps)), np.inf, _padded(gaps)),
        "calls_so_far": calls_so_far,
        "seconds_so_far": seconds_so_far,
        "seconds_per_call": float(seconds_so_far[:, -1].sum() / calls_so_far[:, -1].sum()),
        "compile_seconds": np.nan,
        "status": np.where(np.isnan(_padded(gaps)[:, -1]), Status.NON_FINITE, Status.OK),
        "best": (None, None),
        "chosen": {},
    }
    fields = {field: getattr(result, field) | {name: value} for field, value in row.items()}
    note = f"The figures of {name!r} were measured outside this comparison."
    return dataclasses.replace(result, **fields, notes=(*result.notes, note))


def _checked_curves(what: str, curves: Sequence[Any], count: int) -> list[np.ndarray]:
    if count == 1 and len(curves) and np.ndim(curves[0]) == 0:  # one curve, without a list round it
        curves = [curves]
    arrays = [np.asarray(curve, float) for curve in curves]
    if len(arrays) != count or any(array.ndim != 1 or not array.size for array in arrays):
        raise ValueError(
            f"{what} must hold a curve for each of the {count} scored instances, in the order of "
            "result.instances."
        )
    return arrays


def _padded(curves: Sequence[np.ndarray]) -> np.ndarray:
    """Stack curves of any lengths. Each keeps its last entry to the end."""
    length = max(map(len, curves))
    return np.array([np.pad(curve, (0, length - len(curve)), "edge") for curve in curves])


def combined(problems: Mapping[str, Any]) -> Any:
    """Return one comparison with the instances of all, which keeps each under its name."""
    first = next(iter(problems.values()))
    for name, part in problems.items():
        if name in _RESERVED or part.problems is not None:
            raise ValueError(
                f"Cannot combine {name!r}: each entry must be the comparison of one problem, not "
                f"a combined one, and its name must not be one of {_RESERVED}."
            )
        if part.gaps.keys() != first.gaps.keys() or part.measure != first.measure:
            raise ValueError(
                f"All comparisons must have the same competitors and measure, but {name!r} has "
                f"{list(part.gaps)} and {part.measure!r}, and the first has {list(first.gaps)} and "
                f"{first.measure!r}."
            )
    problems = {name: _in_order(part, list(first.gaps)) for name, part in problems.items()}
    parts = list(problems.values())

    def by_competitor(field: str, join: Any) -> dict[str, Any]:
        return {name: join([getattr(part, field)[name] for part in parts]) for name in first.gaps}

    def all_curves(arrays: list[np.ndarray]) -> np.ndarray:
        return _padded([curve for array in arrays for curve in array])

    def by_problem(values: list[Any]) -> dict[str, Any]:
        return dict(zip(problems, values, strict=True))

    def with_names(field: str) -> tuple[str, ...]:
        return tuple(
            f"{name}: {text}" for name, part in problems.items() for text in getattr(part, field)
        )

    def of_instances(field: str) -> np.ndarray:
        return np.concatenate([getattr(part, field) for part in parts])

    return dataclasses.replace(
        first,
        tol=min(part.tol for part in parts),
        gaps=by_competitor("gaps", all_curves),
        calls_so_far=by_competitor("calls_so_far", all_curves),
        seconds_so_far=by_competitor("seconds_so_far", all_curves),
        seconds_per_call=by_competitor("seconds_per_call", np.mean),
        compile_seconds=by_competitor("compile_seconds", sum),
        status=by_competitor("status", np.concatenate),
        best=by_competitor("best", by_problem),
        chosen=by_competitor("chosen", by_problem),
        instances=of_instances("instances"),
        minimum=of_instances("minimum"),
        resolution=of_instances("resolution"),
        undecided=None,  # the `steps` come from the problems, which know their own
        linear_solver=None,
        warnings=with_names("warnings"),
        notes=with_names("notes"),
        problems=problems,
    )


def _in_order(result: Any, names: list[str]) -> Any:
    """Return the comparison with its competitors in that order."""
    fields = {
        field: {name: value[name] for name in names if name in value}
        for field, value in vars(result).items()
        if isinstance(value, dict)
    }
    return dataclasses.replace(result, **fields)
