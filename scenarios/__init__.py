"""Scenarios, the closed loop, results, sweeps, the benchmark, and the bundled papers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .execution.study import replay, run
from .files import bundled, bundled_text
from .policy import Policy
from .scenario import Scenario
from .truth import Truth

if TYPE_CHECKING:
    from .experiments.benchmarking import Benchmark, benchmark
    from .experiments.explaining import Explanation, explain
    from .experiments.sweeps import Sweep, sweep
    from .papers import Reproduction, reproduce
    from .realdata.advice import Advice, advise
    from .realdata.backtesting import Backtest, backtest
    from .realdata.counterfactuals import counterfactual
    from .realdata.fitting import Fit, fit
    from .realdata.levels import read_index
    from .results.results import Results
    from .tuning.tuning import Tuning, tune

# These need pandas, which a worker process should not have to import.
_ON_DEMAND = {
    "Advice": "realdata.advice",
    "advise": "realdata.advice",
    "Backtest": "realdata.backtesting",
    "backtest": "realdata.backtesting",
    "counterfactual": "realdata.counterfactuals",
    "read_index": "realdata.levels",
    "Fit": "realdata.fitting",
    "fit": "realdata.fitting",
    "Benchmark": "experiments.benchmarking",
    "benchmark": "experiments.benchmarking",
    "Explanation": "experiments.explaining",
    "explain": "experiments.explaining",
    "Reproduction": "papers",
    "reproduce": "papers",
    "Results": "results.results",
    "Sweep": "experiments.sweeps",
    "sweep": "experiments.sweeps",
    "Tuning": "tuning.tuning",
    "tune": "tuning.tuning",
}

__all__ = [
    "Advice",
    "Backtest",
    "Benchmark",
    "Explanation",
    "Fit",
    "Policy",
    "Reproduction",
    "Results",
    "Scenario",
    "Sweep",
    "Truth",
    "Tuning",
    "advise",
    "backtest",
    "benchmark",
    "bundled",
    "bundled_text",
    "counterfactual",
    "explain",
    "fit",
    "read_index",
    "replay",
    "reproduce",
    "run",
    "sweep",
    "tune",
]


def __getattr__(name: str) -> Any:
    if name not in _ON_DEMAND:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_ON_DEMAND[name]}", __name__), name)
