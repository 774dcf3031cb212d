"""What some runs of one policy gave, and its file, which holds only arrays and JSON."""

import io
import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...plant.numerics.arrays import Floats, Ints
from .decisions import DecisionRecord
from .policy_run import Note

ALL_RUNS = -1
"""The run number of a note on an open-loop plan, which all runs share."""
NO_DAY = -1
"""The day of a note on a run that ended its process, so that the day is unknown."""


@dataclass
class Batch:
    """Runs `first` to `stop` - 1 of a policy. A run that failed has a note, and no row."""

    policy: int
    first: int
    stop: int
    runs: Ints
    metrics: dict[str, Floats] = field(default_factory=dict)
    trajectories: dict[str, Floats] = field(default_factory=dict)
    """The trajectories of those leading `runs` that are kept."""
    schedules: Floats = field(default_factory=lambda: np.zeros((0, 4)))
    """Rows of (run, the control's place, day, level)."""
    notes: list[tuple[int, int, str, str, int]] = field(default_factory=list)
    """(run, first day, kind, message, times)."""
    decisions: int = 0
    seconds: float = 0.0
    records: list[Sequence[Any]] = field(default_factory=list)
    """The kept runs' decisions: (run, day, control's place, asked, ordered, status, binding,
    risk)."""
    foresight: list[dict[str, Any]] = field(default_factory=list)
    """The plan and the forecast of each decision of run 0."""

    def add_records(self, run: int, records: Sequence[DecisionRecord]) -> None:
        """Add a row for each decision of a run, and each control."""
        for day, asked, ordered, *why in records:
            levels = enumerate(zip(asked, ordered, strict=True))
            self.records += [(run, day, place, *pair, *why) for place, pair in levels]

    def add_notes(self, run: int, notes: Sequence[Note]) -> None:
        """Add each distinct note of a run once, with its first day and its count."""
        times = Counter(note[1:] for note in notes)
        days = {note[1:]: note.day for note in reversed(notes)}
        self.notes += [(run, days[key], *key, count) for key, count in times.items()]

    def to_bytes(self) -> bytes:
        """Give the contents of the batch's file."""
        header = [self.policy, self.first, self.stop, self.notes, self.decisions, self.seconds]
        header += [self.records, self.foresight]
        arrays = {f"metric {name}": values for name, values in self.metrics.items()}
        arrays |= {f"trajectory {name}": values for name, values in self.trajectories.items()}
        file = io.BytesIO()
        text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
        np.savez(file, header=text, runs=self.runs, schedules=self.schedules, **arrays)  # type: ignore[arg-type]
        return file.getvalue()

    @classmethod
    def read(cls, path: Path) -> "Batch":
        """Read a batch from a file."""
        with path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
            policy, first, stop, notes, *rest = json.loads(file["header"].tobytes())
            metrics, trajectories = (
                {key.removeprefix(prefix): file[key] for key in file if key.startswith(prefix)}
                for prefix in ("metric ", "trajectory ")
            )
            parts = file["runs"], metrics, trajectories, file["schedules"]
        return cls(policy, first, stop, *parts, [tuple(note) for note in notes], *rest)
