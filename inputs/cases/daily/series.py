"""Counts of cases by day, with an account of how they were read."""

from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ...artefacts.screening import Screened
from ...artefacts.wording import sentences
from ...errors import InputError
from ..notes import known_by
from ..options import Kind
from .repairs import Repaired, missing_days, repair


@dataclass(frozen=True, eq=False)
class CaseSeries:
    """One series of counts on a gapless daily index: dates, or days from 0 if there are none.

    Only the values as reported are stored. The counts follow from them, so cutting the reports
    at a day also undoes every later correction.
    """

    reported: "pd.Series[float]" = field(repr=False)
    """The file's values, each on the last day that it covers; NaN on all other days."""
    kind: Kind
    """What the file held."""
    column: str | None = None
    region: str | None = None
    reading_notes: tuple[str, ...] = field(default=(), repr=False)
    step: int = 1
    """Days from one report to the next when none is missing."""
    date_lag: int = 0
    """Days from the file's date to the count's day: 6 where weeks are dated by their start."""
    restarts: tuple[int, ...] = field(default=(), repr=False)
    """Positions at which the file's total starts again; `reported` carries it over them."""

    @cached_property
    def counts(self) -> "pd.Series[float]":
        """New cases, or the prevalence if that is the kind. Never negative; NaN where unknown."""
        return pd.Series(self._repaired.counts, self.reported.index, name=self.column)

    @cached_property
    def spans(self) -> "pd.Series[int]":
        """How many days, ending on its own, each count covers; 1 where there is no count."""
        return pd.Series(self._repaired.spans, self.reported.index, name="span")

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence for each inference, each repair, and each kind of fault in the reporting."""
        found = sentences(screened(self).artefacts, self._name)
        return *self.reading_notes, *self._repaired.notes, *(text for _, text in found)

    @property
    def starts_with_backlog(self) -> bool:
        """Whether the first count is a total from before the file, and not one day's cases."""
        return self.kind == "cumulative" and bool(self.reported.dropna().iloc[0] > 0)

    @property
    def first(self) -> date | None:
        """The first date with a value, as the file gives it."""
        return self._file_date(int(np.flatnonzero(self.reported.notna())[0]))

    @property
    def last(self) -> date | None:
        """The last date with a value, as the file gives it."""
        return self._file_date(int(np.flatnonzero(self.reported.notna())[-1]))

    @property
    def total(self) -> float:
        """Net cases over the file. For a prevalence, the sum of its values."""
        values = self.reported.dropna()
        return float(values.iloc[-1] if self.kind == "cumulative" else values.sum())

    def until(self, day: str | date | int) -> "CaseSeries":
        """The series as it could have been known at the end of a day.

        `day` is a date, an ISO date, or a position in the index (0 is its first day).
        A week that is not over by then is left out, and so are notes on later days.
        """
        known = self.reported.iloc[: max(self._position(day) + 1, 0)]
        if known.isna().all():
            start = self._name(int(np.flatnonzero(self.reported.notna())[0]))
            raise InputError(f"nothing was reported by {day}: the first count is for {start}.")
        notes = known_by(self.reading_notes, self._position(day))
        return replace(self, reported=known.copy(), reading_notes=notes)

    def to_dict(self) -> dict[str, Any]:
        """A summary in JSON's types."""
        counts = self.counts.to_numpy(copy=True)
        if self.starts_with_backlog and self.counts.count() > 1:
            counts[np.flatnonzero(~np.isnan(counts))[0]] = np.nan
        peak = None if np.isnan(counts).all() else int(np.nanargmax(counts / self._repaired.spans))
        return {
            "column": self.column,
            "region": self.region,
            "kind": self.kind,
            "first": _iso(self.first),
            "last": _iso(self.last),
            "days": len(self.reported),
            "rows": int(self.reported.count()),
            "missing_days": missing_days(np.asarray(self.reported, dtype=np.float64), self.step),
            "total": _plain(self.total),
            "peak": None if peak is None else _plain(counts[peak]),
            "peak_day": peak,
            "peak_date": None if peak is None else _iso(self._file_date(peak)),
            "starts_with_backlog": self.starts_with_backlog,
            "notes": list(self.notes),
        }

    @cached_property
    def _repaired(self) -> Repaired:
        reported = np.asarray(self.reported, dtype=np.float64)
        return repair(reported, self.kind, self.step, self._name, self.restarts)

    @property
    def _origin(self) -> date | None:
        index = self.reported.index
        return index[0].date() if isinstance(index, pd.DatetimeIndex) else None

    def _file_date(self, position: int) -> date | None:
        return self._origin + timedelta(position - self.date_lag) if self._origin else None

    def _name(self, position: int) -> str:
        return str(self._origin + timedelta(int(position))) if self._origin else f"day {position}"

    def _position(self, day: str | date | int) -> int:
        if isinstance(day, int | Integral):
            return int(day)
        if isinstance(day, str):
            if day.removeprefix("-").isdecimal() and len(day) < 8:  # longer is a compact date
                return int(day)
            try:
                day = datetime.fromisoformat(day)
            except ValueError:
                raise InputError(
                    f"{day!r} is not a date like 2020-03-01 or a day number."
                ) from None
        if not isinstance(day, date):
            raise InputError(f"{day!r} is not a date or a whole day number.")
        if self._origin is None:
            raise InputError("the counts have no dates. Give a day number, counted from 0.")
        return day.toordinal() - self._origin.toordinal()


def screened(
    series: CaseSeries, incomplete: int | None = None, known: Any = None, whole: bool = False
) -> Screened:
    """Screen a series for faults of its reporting. The result's places are its days.

    Args:
        incomplete: How many of its last days are, if that is known.
        known: For a daily series, a function that first applies what else is known to the result.
        whole: Whether only the days without a report are sought.
    """
    counts, spans = np.array(series.counts, np.float64), np.array(series.spans, np.int64)
    step, stock = series.step, series.kind == "prevalence"
    reported = np.flatnonzero(series.reported.notna())
    if series.starts_with_backlog:
        counts[reported[0]] = np.nan
    result = Screened(counts, spans, stock)
    if step == 1:
        if known:
            known(result)
        return result.search(incomplete, whole)
    due = np.arange(reported[0], len(counts), step)
    if set(reported) <= set(due):
        left_out = None if incomplete is None else int((due >= len(counts) - incomplete).sum())
        own = Screened(counts[due], np.maximum(spans[due] // step, 1), stock, False).search(
            left_out, whole
        )
        changed = own.spans != np.maximum(spans[due] // step, 1)
        result.counts[due], result.spans[due[changed]] = own.counts, own.spans[changed] * step
        result.artefacts = [a._replace(first=due[a.first], last=due[a.last]) for a in own.artefacts]
    return result


def repair_notes(series: CaseSeries) -> tuple[str, ...]:
    """Give a series' notes, but for those on faults in the reporting."""
    return series.reading_notes + series._repaired.notes


def _iso(day: date | None) -> str | None:
    return day.isoformat() if day else None


def _plain(value: float) -> float:
    return int(value) if value == round(value) else float(value)
