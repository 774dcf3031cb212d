"""How much work a run is, and how that work is to be shared out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...inputs.errors import InputError
from ..policy import Policy
from ..scenario import Scenario
from .workers import available

Progress = Callable[[int, int], None]

MOST_IN_STEP = 40
"""Feedback runs that advance together. The filters of many more no longer fit the cache."""
_RULE_COST, _OPTIMISER_COST = 100, 1000
"""About how many open-loop runs cost as much as one under feedback."""
_SIMULATOR_COST = 1000
"""The same for a run of a simulator, of which nothing is known."""
_WORTH_WORKERS = 10_000_000
"""Open-loop days of work that take about as long as starting the workers."""
_MOST_WORKERS = 1024


@dataclass(frozen=True, kw_only=True)
class Execution:
    """How work is done. None of it changes a result."""

    workers: int | None = None
    scheduler: Any = None
    batch: int | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        for name in ("workers", "batch"):
            check_count(getattr(self, name), name, 1)
        if self.workers is not None and self.workers > _MOST_WORKERS:
            raise InputError(
                f"the limit is {_MOST_WORKERS} local workers. Use a scheduler for more.", "workers"
            )
        if self.workers is not None and self.scheduler is not None:
            raise InputError("a scheduler has its own workers. Give one or the other.", "workers")

    def workers_for(self, days: float) -> int:
        """Choose the number of local processes for some work, in open-loop days."""
        return self.workers or (available() if days > _WORTH_WORKERS else 1)


def check_count(value: Any, name: str, least: int) -> None:
    """Refuse an argument that is neither left out nor a large enough whole number."""
    if value is not None and not (isinstance(value, int | np.integer) and value >= least):
        raise InputError(f"needs a whole number of at least {least}, not {value!r}.", name)


def run_cost(scenario: Scenario, policy: Policy) -> int:
    """Say about how many open-loop runs of a model take as long as one run of this policy."""
    feedback = _OPTIMISER_COST if policy.abilities.optimises else _RULE_COST
    return (feedback if policy.feedback else 1) + _SIMULATOR_COST * bool(scenario.truth.simulator)
