"""Scenarios, the closed loop, results, sweeps, the benchmark, and the bundled papers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .files import bundled, bundled_text
from .policy import Policy
from .scenario import Scenario
from .study import replay, run
from .truth import Truth

if TYPE_CHECKING:
    from .results import Results

# These need pandas, which a worker process should not have to import.
_LATER = {"Results": "results"}

__all__ = ["Policy", "Results", "Scenario", "Truth", "bundled", "bundled_text", "replay", "run"]


def __getattr__(name: str) -> Any:
    if name not in _LATER:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_LATER[name]}", __name__), name)
