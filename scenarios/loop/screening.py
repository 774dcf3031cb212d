"""The counts that an estimator gets, where the scenario says that reports have artefacts."""

import numpy as np

from ...inputs.artefacts.screening import Screened, by_day
from ...plant.numerics.arrays import Floats
from ...plant.reporting import Channel

OPEN_DAYS = 10
"""A later report may change how a count is read for this long, beyond any incomplete days. An
estimator takes in those days anew at each decision."""
_LOOKED_AT = 35
"""Days before those, from which the trend and the noise are read."""
_NO_CHANCE_OF_ZERO = 30
"""After a count this large, a zero is an outage, where those are known to happen."""


def screened(channels: list[Channel], counts: Floats, since: int) -> Floats:
    """Give [day, series] from a day on, out of all counts so far as they now stand.

    A count that makes up for some days is spread over them, and an incomplete one is scaled up.
    """
    first = max(since - _LOOKED_AT, 0)
    days, result = np.arange(first, len(counts)), counts[first:].copy()
    for k, channel in enumerate(channels):
        if not any(known := channel.artefacts):
            continue
        whole = result[:, k] / known.completeness(len(days))
        series = Screened(whole, np.ones(len(days), dtype=np.int64), not channel.events)
        silent = known.closed_on(days)
        if known.outages and known.outages.caught_up == 1 and not channel.missing:
            last_report = np.maximum.accumulate(np.where(whole > 0, np.arange(len(days)), 0))
            silent |= np.isnan(whole) | ((whole == 0) & (whole[last_report] >= _NO_CHANCE_OF_ZERO))
        series.close(silent)
        if known.outages:
            series.find_silences()
        if known.backlogs:
            series.find_outliers()
        weekdays = np.roll(channel.weekday_factors(), -first)
        result[:, k] = by_day(series.counts, series.spans, weekdays)
    return result[since - first :]
