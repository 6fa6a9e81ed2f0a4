"""The paper's figures and table, and a measurement of each claim in its Section 5."""

from collections.abc import Iterator
from pathlib import Path

from . import _distances, _overview, _speeds
from ._common import Claim, Lab

__all__ = ["Claim", "reproduce"]


def reproduce(folder: Path, flow: bool) -> Iterator[Claim]:
    """Write Figures 1 to 6 and Table 1 into `folder`, yielding the claims as they are measured."""
    lab = Lab(folder, flow)
    _overview.run(lab)
    yield from _distances.run(lab)
    yield from _speeds.run(lab)
