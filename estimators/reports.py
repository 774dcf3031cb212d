"""The raw reports that every policy is handed, and feedback that has nothing else."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..inputs.errors import suggest
from ..inputs.spec import Spec
from ..plant.numerics.arrays import Floats
from .contract import Knowledge


class Reports(Spec):
    """No filter at all. The policy reads `situation.reports`, and its belief is None."""


class ReportsSoFar(Mapping[str, Floats]):
    """Each stream's counts by day, from day 0 up to a decision. NaN stands where none came.

    Args:
        knowledge: What the policy is told of the model and the reporting.
        parts: Counts [day, stream] for consecutive days. Any that are added later are not seen.
    """

    def __init__(self, knowledge: Knowledge, parts: Sequence[Floats]) -> None:
        self.knowledge, self._parts, self._seen = knowledge, parts, len(parts)

    def __getitem__(self, name: str) -> Floats:
        names = self.knowledge.reporting.names
        if name not in names:
            raise KeyError(f"there are no reports of '{name}'. {suggest(str(name), names)}")
        stream = names.index(name)
        return np.concatenate([[], *(part[:, stream] for part in self._parts[: self._seen])])

    def __iter__(self) -> Iterator[str]:
        return iter(self.knowledge.reporting.names)

    def __len__(self) -> int:
        return len(self.knowledge.reporting.names)

    def __repr__(self) -> str:
        return repr(dict(self))
