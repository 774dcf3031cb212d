"""The measures that were in force: levels as ordered, or an index that stands for them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from ...estimators.fitting.record import Calendar
from ...inputs import limits
from ...inputs.cases import read_values
from ...inputs.cases.grids.delimited import split_text
from ...inputs.errors import InputError, under
from ...inputs.spec import canonical, look_up
from ...inputs.text import decode, read_limited
from ...plant import Schedule
from ...plant.controls import AnySchedule, Controls

_KINDS = ("stringency", "mobility")
_WEEK = 7


@dataclass(frozen=True, eq=False)
class Index:
    """What `read_index` returns. As `levels` of a fit, its effect is fitted as the adherence."""

    levels: "pd.Series[float]"
    """From 0 to 1, by date or day number."""
    notes: tuple[str, ...]


def read_index(source: Any, kind: str = "stringency", **reading: Any) -> Index:
    """Read levels from a stringency index or a mobility series, with the keywords of `read_cases`.

    "stringency" runs from 0 to 100. "mobility" is the change from normal in percent, so that -60
    is level 0.6. It is averaged over the past seven days, which takes out the weekends.
    """
    with under("kind"):
        kind = look_up(kind, _KINDS, "kind of index")
    with under(kind):
        series = read_values(source, **reading)
        values = series.values
        name = f"'{series.column}'" if series.column else "the series"
        subject = name[0].upper() + name[1:]
        if kind == "stringency":
            if not values.between(0, 100).all():
                raise InputError(
                    f"{subject} runs from {values.min():g} to {values.max():g}, outside 0 to 100."
                )
            return Index(values / 100, (*series.notes, f"Each level is {name} divided by 100."))
        if values.min() < -100 or values.min() >= 0:
            raise InputError(
                f"{subject} runs from {values.min():g} to {values.max():g}. "
                "It must be the change from normal in percent, as -60 for 60% less. "
                "From an index whose normal is 100, subtract 100."
            )
    dated = isinstance(values.index, pd.DatetimeIndex)
    means = (
        values.rolling(f"{_WEEK}D").mean() if dated else values.rolling(_WEEK, min_periods=1).mean()
    )
    notes = [
        *series.notes,
        f"A level is the fall in {name}, in the mean over the past {_WEEK} days.",
    ]
    if (means > 0).any():
        notes.append("Where mobility was above normal, the level is 0.")
    return Index((-means / 100).clip(lower=0.0), tuple(notes))


def read_levels(
    levels: Any,
    controls: Controls,
    calendar: Calendar,
    policy: str | None = None,
    run: int = 0,
    before: AnySchedule | None = None,
) -> AnySchedule:
    """The levels in force, on a model's days. Each holds from the start of its day to the next.

    `levels` is a file or DataFrame of a date or day and a level, a Series, a mapping, pairs or an
    `Index`. They are the first control's, unless a column or a key names each control. Of a study's
    schedules, those of one policy and run are taken. Up to its first day, a control follows
    `before`, or else has no measures.
    """
    if levels is None:
        return controls.none
    with under("levels"):
        if isinstance(levels, Index):
            levels = levels.levels
        if isinstance(levels, str | PathLike):
            levels = _table(Path(levels))
        if isinstance(levels, pd.DataFrame):
            levels = _columns(levels, controls, policy, run)
        names = set(map(canonical, controls.names))
        if not (
            isinstance(levels, Mapping) and any(canonical(str(key)) in names for key in levels)
        ):
            levels = {controls.names[0]: levels}
        each = dict(zip(controls.names, controls.split(before or controls.none), strict=True))
        for name, own in controls.by_name(levels).items():
            if changes := _changes(own, calendar):
                each[name] = each[name].then(changes[0][0], Schedule(changes))
        return controls.joined(list(each.values()))


def _changes(levels: Any, calendar: Calendar) -> list[tuple[float, float]]:
    if isinstance(levels, Mapping | pd.Series):
        levels = levels.items()
    if not isinstance(levels, Iterable):
        raise InputError(f"needs a file, or pairs of a day and a level, not {levels!r}.")
    changes: dict[float, float] = {}
    for day, level in (_change(pair, calendar) for pair in levels):
        if changes.setdefault(day, level) != level:
            raise InputError(f"{calendar.name(day)} has two different levels. Keep one.")
    return [(max(day, 0.0), level) for day, level in sorted(changes.items())]


def _change(pair: Any, calendar: Calendar) -> tuple[float, float]:
    try:
        day, given = pair
        level = float(given.replace(",", ".") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        raise InputError(f"{pair!r:.60} is not a day and a level, as in 2020-03-23, 0.6.") from None
    if not 0 <= level <= 1:
        raise InputError(
            f"the level from {day} is {level:g}. A level is the share of contacts removed, 0 to 1. "
            "Give an index from 0 to 100 with --stringency, "
            "and a change in percent with --mobility."
        )
    return calendar.position(day) - calendar.zero, level


def _table(path: Path) -> pd.DataFrame:
    # A results folder's schedules.csv is the largest file of levels that there is.
    text = decode(read_limited(path, 50 * limits.SCENARIO_BYTES))[0]
    rows = [row for row in split_text(text).rows if not str(row[0]).startswith("#")]
    if not rows:
        raise InputError(f"{path} is empty. It needs rows such as 2020-03-23,0.6.")
    width = max(row.filled()[-1] + 1 for row in rows)
    cells = [[str(row[column]).strip() for column in range(width)] for row in rows]
    headed = not any(cell[:1].isdigit() for cell in cells[0])
    return pd.DataFrame(cells[headed:], columns=cells[0] if headed else None)


def _columns(table: pd.DataFrame, controls: Controls, policy: str | None, run: int) -> Any:
    """Pairs of a day and a level, or such pairs by control."""
    table = table.rename(columns=lambda name: canonical(str(name)))
    if "policy" in table and table["policy"].nunique() > 1:
        if policy is None:
            raise InputError("holds the schedules of several policies. Select one.")
        table = table[table["policy"] == policy]
    if "run" in table and table["run"].nunique() > 1:
        table = table[table["run"].astype(str) == str(run)]
    table = table.drop(columns=["policy", "run"], errors="ignore")
    days = [name for name in ("date", "day") if name in table]
    if "control" in table and "level" in table and days:
        return {
            name: zip(own[days[0]], own["level"], strict=True)
            for name, own in table.groupby("control")
        }
    named = [name for name in map(str, table) if name in map(canonical, controls.names)]
    if controls.declared and named:
        when = table[days[0]] if days else table.index
        return {name: zip(when, table[name], strict=True) for name in named}
    if "level" in table and days:
        table = table[[days[0], "level"]]
    elif list(table) == ["level"]:
        table = table.reset_index()
    if table.shape[1] != 2:
        raise InputError("needs two columns, `date` or `day` and `level`, as in 2020-03-23,0.6.")
    return list(table.itertuples(index=False, name=None))
