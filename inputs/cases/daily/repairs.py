"""New cases from reported values: differences across gaps, and downward corrections."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..choice.sums import Floats
from ..notation.cells import plural
from ..options import Kind

_MOST_LISTED = 5  # corrections that a note names, to stay within a few lines
_SPIKE_WINDOW = 8  # counts: a spike is judged against the seven before it

TOTAL_OF_A_PREVALENCE = "The total of a prevalence is the sum of its counts, not a number of cases."


@dataclass(frozen=True)
class Repaired:
    """Counts that are never negative, the days that each covers, and what was done."""

    counts: Floats
    spans: NDArray[np.int64]
    notes: tuple[str, ...]


def repair(
    reported: Floats,
    kind: Kind,
    step: int,
    when: Callable[[int], str],
    restarts: Sequence[int] = (),
) -> Repaired:
    """Counts by day from reported values by day. `when` names a position in a note."""
    counts = reported.copy()
    spans = np.ones(len(reported), dtype=np.int64)
    notes = _describe_gaps(reported, kind, step, when, bool(restarts))
    if kind == "cumulative":
        _drop_dips(counts, when, notes)
    days = np.flatnonzero(~np.isnan(counts))
    if kind == "weekly":
        spans[days] = 7
    elif kind == "cumulative":
        counts[days] = np.diff(counts[days], prepend=0.0)
        spans[days[1:]] = np.diff(days)
        for restart in restarts:  # a year's first total reaches back only to that year's start
            for day in days[days >= restart][:1]:
                spans[day] = min(spans[day], max(day - restart + 1, step))
        if first := counts[days[0]]:
            notes.append(
                f"The first total, {amount(first)}, may include cases from before {when(days[0])}."
            )
    elif kind == "prevalence":
        notes.append(TOTAL_OF_A_PREVALENCE)
    _spread_corrections(counts, when, notes)
    return Repaired(counts, spans, tuple(notes))


def amount(value: float) -> str:
    """A count for a sentence, with decimals only where it has them."""
    return f"{value:,.0f}" if value == round(value) else f"{value:,.10g}"


def missing_days(reported: Floats, step: int) -> int:
    """The days between the first and the last report for which a report is lacking."""
    return int((np.diff(np.flatnonzero(~np.isnan(reported))) - step).clip(0).sum())


def _describe_gaps(
    reported: Floats, kind: Kind, step: int, when: Callable[[int], str], yearly: bool
) -> list[str]:
    if not (missing := missing_days(reported, step)):
        return []
    days = np.flatnonzero(~np.isnan(reported))
    widest = int(np.diff(days).argmax())
    effect = "the next count covers them" if kind == "cumulative" else "they are not read as zero"
    if yearly:
        effect += ", unless a year begins first"
    return [
        f"Missing: {plural(missing, 'day')}; {effect}. The longest gap lies between "
        f"{when(days[widest])} and {when(days[widest + 1])}."
    ]


def _drop_dips(totals: Floats, when: Callable[[int], str], notes: list[str]) -> None:
    """A total that halves and is back at the next report is a slip, not a correction."""
    days = np.flatnonzero(~np.isnan(totals))
    values = totals[days]
    dips = days[1:-1][(values[1:-1] < values[:-2] / 2) & (values[2:] >= values[:-2])]
    if dips.size:
        totals[dips] = np.nan
        notes.append(
            f"The total drops by over half and recovers at once on {plural(dips.size, 'day')}, "
            f"from {when(dips[0])}; read as missing."
        )


def _spread_corrections(counts: Floats, when: Callable[[int], str], notes: list[str]) -> None:
    """Take each negative count off earlier days, which keeps the net total."""
    whole = not (np.nan_to_num(counts) % 1).any()
    corrections = np.flatnonzero(counts < 0).tolist()
    owed = 0.0
    made: dict[str, list[tuple[float, int]]] = {}
    for day in corrections:
        fall = -counts[day]
        # The day's own new cases are hidden in the net figure: they are unknown, not zero.
        counts[day] = np.nan
        earlier = np.flatnonzero(~np.isnan(counts[:day]))
        if _undoes_spike(counts[earlier[-_SPIKE_WINDOW:]], fall):
            counts[earlier[-1]] -= fall
            how = "the spike just before"
        else:
            available = counts[earlier].sum()
            owed += max(fall - available, 0.0)
            counts[earlier] = _scaled(counts[earlier], max(available - fall, 0.0), whole)
            how = "earlier days in proportion" + (", then later ones" if fall > available else "")
        made.setdefault(how, []).append((fall, day))
    notes += [_describe_corrections(falls, how, when) for how, falls in made.items()]
    if owed:
        known = np.flatnonzero(~np.isnan(counts))
        counts[known] = np.diff((np.cumsum(counts[known]) - owed).clip(0), prepend=0.0)


def _describe_corrections(
    falls: Sequence[tuple[float, int]], how: str, when: Callable[[int], str]
) -> str:
    largest = sorted(sorted(falls, reverse=True)[:_MOST_LISTED], key=lambda entry: entry[1])
    listed = ", ".join(f"-{amount(fall)} on {when(day)}" for fall, day in largest)
    if len(falls) == 1:
        return f"A correction of {listed} is taken off {how}; that day's own count is unknown."
    return (
        f"{len(falls):,} corrections, -{amount(sum(fall for fall, _ in falls))} in all, are each "
        f"taken off {how}; those days' own counts are unknown. "
        f"{'The largest' if len(falls) > len(largest) else 'They'} are {listed}."
    )


def _undoes_spike(recent: Floats, fall: float) -> bool:
    """Whether the last count stands out from those before it by about the size of the fall."""
    if len(recent) < 2:
        return False
    return bool(recent[-1] >= fall > (recent[-1] - recent[:-1].max()) / 2 > recent[:-1].max())


def _scaled(counts: Floats, total: float, whole: bool) -> Floats:
    """Counts in the same proportions with another sum, and still whole if they were."""
    if not total:
        return np.zeros_like(counts)
    scaled: Floats = counts * (total / counts.sum())
    return np.diff(np.round(np.cumsum(scaled)), prepend=0.0) if whole else scaled
