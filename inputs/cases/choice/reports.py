"""Counts as the file gives them, before they are made a series."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..layout.timeline import Timeline


class ReportedCount(NamedTuple):
    """One count as the file gives it."""

    moment: float
    value: float  # NaN where the file has a row but no count
    line: int


@dataclass(frozen=True)
class Selection:
    """The reports that the user means, by the parts that add up to them."""

    parts: dict[str, list[ReportedCount]]
    timeline: Timeline
    column: str | None
    region: str | None
    title: str  # the words that describe the counts, from which their kind may follow
    peers: Sequence[float] = ()  # the sum over all regions, which shows the kind more surely
    tallied: bool = False  # rows were counted, so a day without a report had no cases
