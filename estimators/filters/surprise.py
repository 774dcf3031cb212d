"""What a filter does when the reports stray from its forecast, and what it then tells the user.

Each count has a score, which is about standard normal while the belief is right. One wild score is
a bad report. A run of them, or a steady lean, means that an assumption is wrong: the belief is then
widened along the ways in which it can be.
"""

import math
from typing import NamedTuple

import numpy as np

from ...plant.numerics.arrays import Floats
from ...plant.numerics.kernels import inlined, uncompiled
from ...plant.reporting import CASES
from .decoding import decoder_of
from .measurement import KNOWN
from .state_space import StateSpace

_MEMORY = 0.8
"""Weight of the past in the running mean of scores, which so recalls about five reports."""
_ALARM = 3.5 * math.sqrt((1 - _MEMORY) / (1 + _MEMORY))
"""3.5 standard deviations of that mean: a right model trips it once in some thousand reports."""
_REPORTS_TO_NOTICE = 1 / (1 - _MEMORY)
"""How long that mean takes to show a change."""
_OUTLIER_SCORE = 5.0
"""A score that chance does not explain."""
_HIGH_OUTLIERS, _LOW_OUTLIERS = 2, 3
"""So many in a row are news. A fall needs more proof than a rise, since it would lift measures."""
_WIDENING = 0.15
"""The spread that an alarm adds to the logarithms of transmission and of the infected share."""
_MOST_WIDENING = 0.5
"""The most that a restart adds to that, however far it moves the belief."""
_WIDENING_OF_ASCERTAINMENT = 0.4
"""The spread added to a log ascertainment when two streams disagree: a factor of 2 is in reach."""
_OLDEST_CHANGE = 1.5
"""Generations. A change in transmission shows in the counts by then."""
_FEW = 1e-6
"""A share so small that outputs are linear in it."""
_PROPORTIONAL = 1.5
"""An output that grows by more than this factor when the outbreak doubles follows its size."""
_SURPRISES_TO_DIAGNOSE, _RECENT_DAYS = 3, 42
"""So many surprises within so many days call for a diagnosis."""

DRIFTED = "The reports drifted from the forecast, so the estimator widened its belief."
SET_ASIDE = "A report was too far from the forecast to be chance, and was set aside."
RESTARTED = "The reports contradicted the belief, so the estimator restarted from them."
_REPEATED = "The estimator was surprised again and again. The likely cause is "


class Innovations(NamedTuple):
    """How one channel's recent counts compared with their forecasts."""

    trend: float = 0.0
    """The running mean of their scores."""
    outliers: int = 0
    """How many in a row were outliers: above if positive, and else below."""
    heard: bool = False


class Surprise(NamedTuple):
    """One count that the belief did not foresee."""

    day: int
    channel: int
    high: bool
    note: str
    days_since_change: int
    """The days since the ordered levels last changed much."""


def judge(
    past: Innovations, score: float, expected: float, adaptive: bool
) -> tuple[Innovations, str]:
    """Give the innovations with one more score, and the surprise that it is, if any."""
    if abs(score) > _OUTLIER_SCORE:
        outliers = max(past.outliers, 0) + 1 if score > 0 else min(past.outliers, 0) - 1
        # A holiday's zero or a backlog is one bad report. Cases where none were expected are news.
        if -_LOW_OUTLIERS < outliers < _HIGH_OUTLIERS and (score < 0 or expected > 1):
            return Innovations(past.trend, outliers, True), SET_ASIDE
        return Innovations(past.trend / 2, 0, True), RESTARTED
    trend = uncompiled(next_trend)(past.trend, score)
    if adaptive and abs(trend) > _ALARM:
        return Innovations(trend / 2, 0, True), DRIFTED
    return Innovations(trend, 0, True), ""


@inlined
def next_trend(trend: float, score: float) -> float:
    """Give the running mean of the scores, with one more."""
    return _MEMORY * trend + (1 - _MEMORY) * score


@inlined
def is_surprising(trend: float, score: float, adaptive: bool) -> bool:
    """Say whether `judge` would find a surprise."""
    return abs(score) > _OUTLIER_SCORE or (adaptive and abs(next_trend(trend, score)) > _ALARM)


def least_sure(
    space: StateSpace, innovations: list[Innovations], jumped: int | None = None
) -> int | None:
    """Find the stream whose ascertainment is least known, if two or more report.

    That is the one with the widest stated doubt or, failing any, with the lowest ascertainment.
    A stream that has `jumped` is itself the suspect, unless it is the surest of all.
    """
    heard = [k for k, own in enumerate(innovations) if own.heard]
    if len(heard) < 2:
        return None

    def doubt(k: int) -> tuple[float, float, bool]:
        channel = space.channels[k]
        stated = space.doubts[k]
        low, high = np.log(stated.ascertainments(channel, np.array([-1.0, 1.0])))
        spread = high - low + stated.drift * math.sqrt(_RECENT_DAYS)
        return spread, -channel.ascertainment, channel.name == CASES

    return jumped if jumped not in (None, min(heard, key=doubt)) else max(heard, key=doubt)


def widening(
    space: StateSpace, centre: Floats, channel: int, shift: float, suspect: int | None
) -> tuple[Floats, Floats]:
    """Give the shift for a belief whose outbreak is off by a logarithm, and spreads to add.

    `suspect` is the stream whose ascertainment may be what is wrong.
    """
    size = _larger_outbreak(space)
    place = space.places[channel]
    if not size[place.today]:  # such as doses, or all who ever died: it says little about today
        shift = 0.0
    spread = _WIDENING + min(abs(shift), _MOST_WIDENING)
    if suspect is None or space.places[suspect].logit_shift == KNOWN:
        move = _resized(space, centre, shift, channel)
        others = []
    else:
        unseen = _more_unseen(space, centre, suspect)
        move = _resized(space, centre, shift, channel) if channel == suspect else shift * size
        if channel != suspect:  # the suspect's own counts stay explained
            own = space.places[suspect].logit_shift
            move[own] = shift * unseen[own]
        others = [_WIDENING_OF_ASCERTAINMENT * unseen]
    growth = _changed_transmission(space, centre + move)
    return move, np.array([spread * size, _WIDENING * growth, *others])


def diagnosis(space: StateSpace, surprises: tuple[Surprise, ...], suspect: int | None) -> str:
    """Which assumption is the likely cause, once surprises have come again and again."""
    recent = [each for each in surprises if each.day > surprises[-1].day - _RECENT_DAYS]
    if len(recent) < _SURPRISES_TO_DIAGNOSE:
        return ""
    channel = space.channels[recent[-1].channel]
    own = [each for each in recent if each.channel == recent[-1].channel]
    mixed = len({each.high for each in own}) > 1
    set_aside = sum(each.note == SET_ASIDE for each in own)
    if 2 * set_aside > len(own) and (mixed or set_aside == len(own)):
        return (
            f"{_REPEATED}the noise of the {channel.name}: they scatter more than their "
            "`dispersion` and `weekday` allow."
        )
    if suspect is not None and any(each.channel != suspect for each in recent):
        return (
            f"{_REPEATED}the ascertainment of the {space.channels[suspect].name}, since the "
            "streams disagree. Declare it under [uncertainty.reporting]."
        )
    soon = 2 * channel.delay.mean + _REPORTS_TO_NOTICE
    if mixed and all(each.days_since_change <= soon for each in recent):
        return (
            f"{_REPEATED}the reporting delay, or adherence: the surprises follow changes of "
            "level. Declare them under [uncertainty.reporting] and [uncertainty]."
        )
    if not recent[-1].high and not mixed:
        return (
            f"{_REPEATED}a lower ascertainment than stated, so that immunity builds faster than "
            "the reports show, or else falling transmission. Declare [uncertainty.reporting]."
        )
    return (
        f"{_REPEATED}transmission that changes, or a wrong model. Declare `jumps` or `drift` "
        "under [uncertainty]."
    )


def _larger_outbreak(space: StateSpace) -> Floats:
    """Give the direction in which the whole outbreak, past days included, is larger."""
    direction = np.zeros(space.size)
    dynamics = space.model.dynamics
    direction[dynamics.structure.transient] = 1.0
    few = np.where(direction[: space.shares], _FEW, 1 / space.shares)
    states = np.array([few, few * (1 + direction[: space.shares])])
    for channel, place in zip(space.channels, space.places, strict=True):
        outputs = dynamics.outputs(channel.outputs, states, space.model.parameter_vector())
        values = outputs.sum(axis=1)
        direction[place.today : place.today + place.days] = (
            channel.name == CASES or values[1] > _PROPORTIONAL * values[0]
        )
    return direction


def _resized(space: StateSpace, centre: Floats, shift: float, channel: int) -> Floats:
    """Give the move that makes the outbreak larger by a logarithm.

    After extinction, what is counted and the infected share rest on unrelated floors. Whichever
    was not counted is brought in line with the other.
    """
    move = shift * _larger_outbreak(space)
    place = space.places[channel]
    if not shift:
        return move
    carriers = space.model.dynamics.structure.carriers
    infected = math.log(decoder_of(space).shares_at(centre)[carriers].sum() + 1e-300)
    move[space.model.dynamics.structure.transient] += max(centre[place.today] - infected, 0.0)
    infected = max(infected, centre[place.today])
    for other in space.places:
        past = slice(other.today, other.today + other.days)
        if other is not place and move[other.today] and centre[other.today] > infected:
            move[past] -= np.maximum(centre[past] - infected, 0.0)
    return move


def _changed_transmission(space: StateSpace, centre: Floats) -> Floats:
    """Give the direction in which transmission changed some days ago."""
    cases = space.places[0]
    carriers = space.model.dynamics.structure.carriers
    infected = decoder_of(space).shares_at(centre)[carriers].sum()
    turnover = min(math.exp(min(centre[cases.today], 0.0)) / (infected + 1e-300), 1.0)
    # The change is as old as it takes to be noticed.
    age = min(space.reporting.delay.mean + _REPORTS_TO_NOTICE, _OLDEST_CHANGE / max(turnover, 1e-9))
    direction = np.zeros(space.size)
    since = age - np.arange(cases.days)
    direction[space.transmission], direction[carriers] = 1.0, turnover * age
    direction[cases.today : cases.today + cases.days] = np.where(since > 0, 1 + turnover * since, 0)
    return direction


def _more_unseen(space: StateSpace, centre: Floats, suspect: int) -> Floats:
    """Give the direction in which more were always infected than one stream shows, at the same
    Rt."""
    structure = space.model.dynamics.structure
    direction = _larger_outbreak(space)
    others = set(range(structure.size)) - set(structure.exposed.tolist())
    ever = sorted(
        structure.reached(structure.carriers.tolist(), others) & others | {*structure.transient}
    )
    shares = decoder_of(space).shares_at(centre)
    depletion = min(shares[ever].sum() / (shares[structure.exposed].sum() + 1e-300), 1.0)
    direction[ever], direction[structure.exposed] = 1.0, -depletion
    direction[space.transmission] = depletion
    ascertainment = space.channels[suspect].ascertainment * space.doubts[suspect].bounded
    direction[space.places[suspect].logit_shift] = -1 / max(1 - ascertainment, _WIDENING)
    return direction
