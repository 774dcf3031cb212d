"""What it means to meet a goal over many runs, for tuning and for rankings alike."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from ...controllers.compliance import NOISY_RUN
from ...plant.controls import BARE
from ...plant.numerics.arrays import Floats
from ..loop.metrics import peak_column, total_column

RISK = 0.05
"""The share of runs that may break a cap, unless another is asked for."""
_SIZE_UNIT = 0.05
"""A miss of this much in the final size weighs like a peak of e times the cap."""


class Criteria(NamedTuple):
    """The caps must hold in nearly all runs. The final size and the totals must hold in half.

    Under noise a policy lands around those, not under them. A stock is left out, since the loop
    stops its use.
    """

    caps: dict[str, float]
    """Like the other limits, by the column of the runs that it is for, and with its slack."""
    sizes: dict[str, float]
    totals: dict[str, float]

    @classmethod
    def of(cls, manifest: Mapping[str, Any]) -> Self:
        """Read them from the manifest of a scenario's runs."""
        goal, limits, facts = (
            manifest["scenario"].get("goal", {}),
            manifest["goal"],
            manifest["model"],
        )
        sizes = {} if facts.get("size_limit") is None else {"final_size": facts["size_limit"]}
        if "final_size_margin" in goal and not facts.get("simulator"):
            sizes = {"excess": goal["final_size_margin"]}
        totals = limits["totals"].keys() - {BARE, *manifest.get("stocks", ())}
        return cls(
            {peak_column(name): cap * (1 + NOISY_RUN.cap) for name, cap in limits["caps"].items()},
            {name: size + NOISY_RUN.final_size for name, size in sizes.items()},
            {total_column(n): limits["totals"][n] * (1 + NOISY_RUN.total) for n in sorted(totals)},
        )

    def misses(self, runs: Any) -> Floats:
        """[run, 2]: by how much each run passes its caps, and its other limits. Up to 0 is kept."""
        none = np.full(len(runs["cost"]), -1.0)

        def logarithms(limits: dict[str, float]) -> list[Any]:
            ratios = (np.asarray(runs[name]) / max(most, 1e-300) for name, most in limits.items())
            return [np.log(np.maximum(ratio, 1e-9)) for ratio in ratios]

        sizes = [(np.asarray(runs[name]) - most) / _SIZE_UNIT for name, most in self.sizes.items()]
        parts = logarithms(self.caps), logarithms(self.totals) + sizes
        return np.column_stack([np.max(part or [none], axis=0) for part in parts])


def price_column(runs: Any) -> str:
    """Name the column that policies try to keep low: any objective, or else the cost."""
    return "objective" if "objective" in runs and np.isfinite(runs["objective"]).any() else "cost"
