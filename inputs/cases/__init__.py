"""Case counts, read from files as agencies and spreadsheets save them."""

from .daily.series import CaseSeries
from .daily.values import ValueSeries
from .reader import read_cases, read_values

__all__ = ["CaseSeries", "ValueSeries", "read_cases", "read_values"]
