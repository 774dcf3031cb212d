"""An advice for someone who must act on it: in people and dates, and first if nothing changes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..scenario import Scenario
from .observed import is_stock

UNCHANGED, OBEYED = "If nothing changes", "If the plan is obeyed"
_WEEKS_SHOWN = (2, 4)


def label(scenario: Scenario, output: str) -> str:
    """Name an output with its unit."""
    words = {"prevalence": "people ill"}.get(output, output.replace("_", " "))
    return words if is_stock(scenario.model, output) else f"{words} a day"


def outlook(
    scenario: Scenario, now: pd.DataFrame, forecasts: dict[str, pd.DataFrame], today: Any
) -> pd.DataFrame:
    """Give each capped output in people, with its interval: today, and some weeks ahead."""
    rows, people = {}, scenario.model.population
    for case, table in forecasts.items():
        places = sorted(
            {min(7 * weeks, len(table)) - 1 for weeks in _WEEKS_SHOWN} | {len(table) - 1}
        )
        for output in scenario.goal.limits(scenario.model).epidemic_caps or ["prevalence"]:
            later = table.iloc[places][[output, f"{output}_low", f"{output}_high"]]
            days = [today, *later.index]
            for day, values in zip(days, [now.loc[output], *later.to_numpy()], strict=True):
                rows[case, label(scenario, output), when(day)] = people * np.asarray(values)
    index = pd.MultiIndex.from_tuples(list(rows), names=["case", "people", "on"])
    return pd.DataFrame(list(rows.values()), index, ["estimate", "low", "high"])


def headline(scenario: Scenario, now: pd.DataFrame, unchanged: pd.DataFrame) -> Iterator[str]:
    """Say for each cap whether and when it is passed, if the levels stay as they are."""
    people, last = scenario.model.population, when(unchanged.index[-1])
    for output, cap in scenario.goal.limits(scenario.model).epidemic_caps.items():
        each = "" if is_stock(scenario.model, output) else " on each day"
        limit = f"the cap on {output.replace('_', ' ')}, {cap * people:,.0f} people{each},"
        likely, possibly = (unchanged.index[unchanged[output + end] > cap] for end in ("", "_high"))
        if now["estimate"][output] > cap:
            yield f"{limit[0].upper()}{limit[1:]} is already passed."
        elif len(likely):
            early = f", and perhaps on {when(possibly[0])}" if possibly[0] < likely[0] else ""
            yield f"{UNCHANGED}, {limit} is likely to be passed by {when(likely[0])}{early}."
        elif len(possibly):
            yield f"{UNCHANGED}, {limit} may be passed from {when(possibly[0])} on."
        else:
            yield f"{UNCHANGED}, {limit} is very likely to hold up to {last}."


def when(day: Any) -> str:
    """Word a date, or a day's number."""
    return str(day)[:10] if isinstance(day, str | pd.Timestamp) else f"day {day:g}"
