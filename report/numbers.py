"""Figures, rounded for reading."""

import math

import pandas as pd

_FORMATS = {
    "within_cap": ".0%",
    "within_totals": ".0%",
    "met": ".0%",
    "coverage": ".0%",
    "error": ".1%",
    "cost": ".1f",
    "sdi": ".1f",
    "cost_ratio": ".2f",
    "score": ".2f",
    "movement": ".1f",
    "higher": ".2f",
    "final_size": ".3f",
    "excess": ".3f",
}
_PEAK_DIGITS, _MOST_DIGITS = 3, 6
"""Significant digits. A peak that takes more to tell from its cap counts as keeping it."""


def number(value: float, metric: str, *, signed: bool = False, cap: float | None = None) -> str:
    """A metric at its usual precision. 99.9% is not 100%, and a peak never reads as its cap."""
    if math.isnan(value):
        return "-"
    sign = "+" if signed else ""
    if metric == "seconds_per_decision":
        return f"{value * 1e3:.1f}"
    if metric.startswith(("peak", "load_over")) and value:
        return _peak(value, cap, sign)
    form = _FORMATS.get(metric, ".1f" if metric.startswith(("days_over", "cost_")) else ",.4g")
    if form == ".3f" and 0 < abs(value) < 0.005:
        form = ".4f" if abs(value) >= 5e-4 else ".1e"
    if form == ".0%" and (0 < abs(value) < 0.005 or 0.995 <= value < 1 - 1e-9):
        form = ".2%"
    if form == ",.4g" and 1e4 <= abs(value) < 1e12:
        form = ",.0f"
    return f"{value:{sign}{form}}"


def difference(comparison: pd.DataFrame, metric: str) -> str:
    """One row of a paired comparison, signed and with its interval."""
    mean, low, high = (
        number(v, metric, signed=True) for v in comparison.loc[metric].to_numpy()[:3]
    )
    return mean if low in ("-", high) else f"{mean} ({low} to {high})"


def _peak(value: float, cap: float | None, sign: str) -> str:
    if not 1e-5 <= abs(value) < math.inf:
        return f"{value:{sign}.{_PEAK_DIGITS}g}"
    usual = max(_PEAK_DIGITS - 1 - math.floor(math.log10(abs(value))), 0)
    places = usual
    if cap is not None:
        telling = range(usual, usual + _MOST_DIGITS - _PEAK_DIGITS + 1)
        places = next((n for n in telling if round(value, n) != round(cap, n)), usual)
    return f"{value:{sign},.{places}f}"
