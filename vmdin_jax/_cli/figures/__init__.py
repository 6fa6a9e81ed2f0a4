"""The paper's figures and table, and a measurement of each claim in its Section 5."""

from collections.abc import Iterator
from pathlib import Path

from vmdin_jax._cli.figures import distances, overview, speeds
from vmdin_jax._cli.figures.experiments import Claim, Lab

__all__ = ["Claim", "reproduce"]


def reproduce(folder: Path, flow: bool) -> Iterator[Claim]:
    """Write Figures 1 to 6 and Table 1 into `folder`, yielding the claims as they are measured."""
    lab = Lab(folder, flow)
    overview.run(lab)
    yield from distances.run(lab)
    yield from speeds.run(lab)
