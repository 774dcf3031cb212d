"""Faults of the reporting, as a scenario states and simulates them.

They move counts in time, and change nothing else. `inputs/artefacts` finds them again.
"""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field
from scipy.special import ndtr

from ..inputs.spec import Count, NonNegative, Share, Spec
from .numerics.arrays import Flags, Floats, Ints

_YEAR = 365.0


class Outages(Spec):
    """Stretches of days without any report, at random times."""

    per_year: Annotated[NonNegative, Field(le=_YEAR)]
    """How many begin in a year, on average."""
    days: Annotated[Count, Field(le=28)] = 3
    """Their mean length. Each lasts from 1 day to twice this, less 1."""
    caught_up: Share = 1.0
    """The share of the missing reports that comes with the next one. The rest is lost."""


class Backlogs(Spec):
    """Reports that were overlooked for some weeks, and come all on one day, at random times."""

    per_year: Annotated[NonNegative, Field(le=_YEAR)]
    """How many come in a year, on average."""
    share: Share = 0.1
    """The share of those days' reports that is held back."""
    days: Annotated[Count, Field(le=365)] = 42
    """How far each reaches back."""


class Artefacts(NamedTuple):
    """The faults in the reporting of one series. The keys of [reporting] describe them."""

    closed: tuple[int, ...] = ()
    outages: Outages | None = None
    backlogs: Backlogs | None = None
    incomplete: tuple[float, ...] = ()
    zeros: bool = False

    def closed_on(self, days: Ints) -> Flags:
        """Say which of some days have no report for their weekday."""
        return np.isin(days % 7, self.closed)

    def completeness(self, days: int) -> Floats:
        """Give the share that has come in so far, of each of the last days up to today."""
        return np.append(self.incomplete, np.ones(days))[:days][::-1]

    def published(self, counts: Floats, scores: Floats | None, events: bool) -> Floats:
        """Give one run's counts from day 0, as they stand at the end of the last of them.

        `scores` are [day, 3] normal scores for all of the run's days. None: nothing by chance.
        """
        days, result = np.arange(len(counts)), np.nan_to_num(counts)
        silent, kept = self.closed_on(days), np.ones(len(counts))
        if self.outages and scores is not None:
            for day in np.flatnonzero(ndtr(scores[: len(days), 0]) < self.outages.per_year / _YEAR):
                end = day + 1 + int(ndtr(scores[day, 1]) * (2 * self.outages.days - 1))
                silent[day:end], kept[day:end] = True, self.outages.caught_up
        if self.backlogs and scores is not None:
            for day in np.flatnonzero(ndtr(scores[:, 2]) < self.backlogs.per_year / _YEAR):
                earlier = slice(max(day - self.backlogs.days, 0), day)
                held = np.round(self.backlogs.share * result[earlier])
                result[earlier] -= held
                result[day : day + 1] += held.sum()
        next_report = np.minimum.accumulate(np.where(silent, len(days), days)[::-1])[::-1]
        if events:
            result[:] = np.bincount(next_report, np.round(kept * result), len(days) + 1)[:-1]
        result = np.where(np.isnan(counts), np.nan, np.round(result * self.completeness(len(days))))
        return np.where(silent, 0.0 if self.zeros else np.nan, result)


NONE = Artefacts()
