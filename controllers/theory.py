"""The papers' closed-form results, for use outside a scenario."""

from .epsilon import epsilon_duration, epsilon_share, epsilon_starts, optimal_r, recovered_by
from .outbreak import Outbreak
from .quarantine import integral_condition, quarantine_start

__all__ = [
    "Outbreak",
    "epsilon_duration",
    "epsilon_share",
    "epsilon_starts",
    "integral_condition",
    "optimal_r",
    "quarantine_start",
    "recovered_by",
]
