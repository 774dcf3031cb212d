"""What a column counts: new cases, a running total, or those who are ill at the time."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ..notation.cells import mentions, quote
from ..options import Kind

_CUMULATIVE = r"n?cum|n?cumul\w*|kum|kumul\w*|ac+umula\w*|running total|to date|so far"
_NEW = (
    r"new(?! (york|jersey|mexico|hampshire|zealand|south|brunswick|caledonia|delhi|guinea))"
    r"|incid|inciden\w+|onsets?|neue?|neuinfekt\w+|nuov[io]|nuev[oa]s"
    r"|nov[oa]s|nouveaux|nieuwe|variazione|change|increase"
)
_PERIODIC = r"daily|weekly|per (day|week)"  # of new cases, unless the name is one of a prevalence
# The Italian civil protection's "totale positivi" are those who are positive at present.
_PREVALENCE = (
    r"prevalen\w+|active|aktive?|activos|actifs|current|currently|attualmente|in bed|in hospital"
    r"|occupied|occupancy|ricoverati|ospedalizzati|terapia intensiva|totale positivi$"
    r"|in (icu|resp|ecmo|intensive care|critical care|hosp\w*)|total in$"
    r"|\w*belegung|belegte?|aktuelle?"
)
# Patients who are in a ward, unless the name goes on to speak of events or the counts only rise.
_BEDS = r"beds?|bedden|betten|inpatients?|census"
_WARDS = (
    rf"{_BEDS}|rea|reanimation|icu|uci|ccu|hosp|hospital(?= (cases|patients)|$)|intensiv\w*"
    r"|critical care|soins critiques|ventilat\w+|hospitali[sz](ed|ados|es)|internados"
)
_EVENTS = r"admi\w+|entr\w+|ingres(?!ad)\w+|aufnahme\w*|deaths?|died|discharg\w+"
_TOTAL = r"(total[e]?|gesamt) \w+|\w+ (total[ei]?|totales|gesamt|insgesamt)"

# What a series must be like to pass for a running total with corrections.
_LOWEST_END = 0.75  # its last value, as a share of its highest
_SMALL_FALL = 0.1  # the share of the total up to which a correction is small
_FALLS_IF_SMALL = 0.25  # the share of its changes that may be falls, if all are small
_FALLS_IF_LARGE = 0.15  # the same, if any is large
# What it must be like for its shape alone to rule out new cases.
_FEWEST_REPORTS = 20  # new cases can rise for this long early in a wave
_RARE_FALLS = 0.05  # the share of its steps that may be falls
_LONG_RISE = 60  # reports: noisy new cases would fall often in two months


def named_kind(title: str) -> Kind | None:
    """The kind that a name states, if it states one."""
    if mentions(title, _CUMULATIVE):
        return "cumulative"
    if mentions(title, _NEW):
        return "daily"
    if not mentions(title, _EVENTS) and mentions(title, _PREVALENCE):
        return "prevalence"
    return "daily" if mentions(title, _PERIODIC) and not _names_a_ward(title) else None


def _names_a_ward(title: str) -> bool:
    return mentions(title, _WARDS) and not mentions(title, _EVENTS)


def infer_kind(
    title: str, values: Sequence[float], peers: Sequence[float], notes: list[str]
) -> Kind:
    """The kind that the name and the shape of a series settle. New cases count as daily."""
    counts = np.array([value for value in values if not np.isnan(value)])
    name = quote(title) if title else "the series"
    grows = _could_be_cumulative(counts)
    kind: Kind
    if named := named_kind(title):
        falls = (np.diff(counts) < 0).sum()
        if named == "cumulative" and not grows and falls > max(1, len(counts) / 5):
            raise InputError(
                f"{name} is named as a running total, but it often falls. Give --kind cumulative, "
                "--kind daily or --kind prevalence."
            )
        kind, reason = named, "its name says so"
    elif grows and mentions(title, _TOTAL):
        kind, reason = "cumulative", "it is named as a total and keeps rising"
    elif _surely_cumulative(counts):
        kind, reason = "cumulative", "it keeps rising for longer than new cases would"
    elif _surely_cumulative(np.array(peers)):
        kind, reason = "cumulative", "the sum over the file's regions keeps rising"
    elif not counts.any():
        kind, reason = "daily", "every count is zero"
    elif not grows and _names_a_ward(title):
        if mentions(title, f"{_PERIODIC}|cases?") and not mentions(title, _BEDS):
            raise InputError(
                f"{name} could count the patients who are there, or those who are new. Give "
                "--kind prevalence, or --kind daily (or weekly)."
            )
        kind, reason = "prevalence", "it is named for a ward, and so counts the patients there"
    elif not grows:
        kind, reason = "daily", "it falls too much for a running total"
    else:
        raise InputError(
            f"{name} hardly ever falls, so it could be a running total or a growing number of new "
            "cases. Give --kind cumulative or --kind daily (or weekly, or prevalence)."
        )
    what = "new cases" if kind == "daily" else kind
    other = (
        "--kind prevalence if it counts those ill at the time" if "falls" in reason else "--kind"
    )
    notes.append(f"Read {name} as {what}, since {reason} (see {other}).")
    return kind


def _could_be_cumulative(counts: NDArray[np.float64]) -> bool:
    """Whether a series ends near its top, with falls rare or small enough to be corrections."""
    steps = np.diff(counts)
    falls = steps < 0
    changes = np.count_nonzero(steps)
    if counts.min() < 0 or counts[-1] < _LOWEST_END * counts.max():
        return False
    small = bool((-steps[falls] <= _SMALL_FALL * counts[:-1][falls]).all())
    most = max(1, _FALLS_IF_SMALL * changes) if small else _FALLS_IF_LARGE * changes
    return bool(falls.sum() <= most)


def _surely_cumulative(counts: NDArray[np.float64]) -> bool:
    """Whether a series rises in a way that counts of new cases do not."""
    if len(counts) < _FEWEST_REPORTS or np.isnan(counts).any() or not _could_be_cumulative(counts):
        return False
    steps = np.diff(counts)
    falls = steps < 0
    if falls.mean() > _RARE_FALLS or falls[-2:].all() or steps.max() <= 0:
        return False
    # A model's smooth curve of new cases can rise for long too, but its steps rise and fall
    # once, so they vary by at most twice their top.
    is_rough = np.abs(np.diff(steps)).sum() > 3 * steps.max()
    # New cases do not level off for a week within Poisson noise and never fall.
    week = steps[-7:]
    levelled = (week >= 0).all() and (week < min(np.sqrt(counts[-1]), steps.max() / 4)).all()
    return bool((len(counts) >= _LONG_RISE and is_rough) or levelled)
