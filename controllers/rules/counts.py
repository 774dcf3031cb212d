"""What a rule on raw reports watches: one stream's recent counts, and their size at the cap."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from ...estimators import Knowledge
from ...estimators.reports import ReportsSoFar
from ...inputs.errors import InputError, under
from ...inputs.spec import Count, look_up
from ...plant.models.start import DEFAULT_SEED
from ...plant.numerics.arrays import Floats
from ...plant.reporting import CASES
from ..contract import Situation
from ..effects import time_unit
from ..goal import Goal
from .strength import Rule

WEEK = 7
_DURATIONS_FOLLOWED = 50
"""The model's own outbreak is followed for so many durations of an infection."""
_WATCHED: "WeakKeyDictionary[Knowledge, dict[object, Watched]]" = WeakKeyDictionary()


class Watched:
    """A stream of reports, as the policy is told of it."""

    def __init__(self, knowledge: Knowledge, goal: Goal, stream: str) -> None:
        self._model, self._goal, names = knowledge.model, goal, knowledge.reporting.names
        with under("stream"):
            place = names.index(look_up(stream, names, "stream"))
        self.channel = knowledge.reporting.channels(knowledge.model)[place]
        self._at_cap: float | None = None

    @classmethod
    def of(cls, situation: Situation, stream: str) -> "Watched":
        """Give the one of a situation's scenario, which is made once."""
        if not isinstance(situation.reports, ReportsSoFar):
            raise InputError("needs the situation that the closed loop hands it.")
        knowledge, goal = situation.reports.knowledge, situation.goal
        known = _WATCHED.setdefault(knowledge, {})
        if (key := (goal.limits(knowledge.model), stream)) not in known:
            known[key] = Watched(knowledge, goal, stream)
        return known[key]

    def counts(self, situation: Situation) -> Floats:
        """Give its counts so far."""
        return situation.reports[self.channel.name]

    def mean(self, counts: Floats, days: int) -> float:
        """Give the mean count a day over the last days, up to the last report. NaN before any."""
        end, channel = len(counts), self.channel
        while end and math.isnan(counts[end - 1]):
            end -= 1
        last = counts[max(end - channel.every * math.ceil(days / channel.every), 0) : end].tolist()
        reported = [count for count in last if not math.isnan(count)]
        # Events that are not reported on their day come with the next report, unless they are lost.
        joined = channel.events and not channel.missing
        covered = len(last) if joined else len(reported) * channel.span
        return sum(reported) / covered if reported else math.nan

    def at_cap(self) -> float:
        """Give the count a day that goes with the tightest cap, in the model's own outbreak."""
        if self._at_cap is None:
            model, channel = self._model, self.channel
            limits = self._goal.limits(model)
            state, parameters = model.initial_state(), model.parameter_vector()
            if not state[infected := model.dynamics.structure.infected].any():
                state = state + DEFAULT_SEED * np.isin(range(len(state)), infected)
            tracker = model.dynamics.tracker((), [*limits.epidemic_caps, *channel.outputs])
            end = _DURATIONS_FOLLOWED * time_unit(model, state, parameters, 0.0)
            integrals = tracker.advance(state, parameters, limits.rest, 0.0, end).totals[0]
            totals = dict(zip(tracker.totals, integrals.tolist(), strict=True))
            days = max((totals[n] / cap for n, cap in limits.epidemic_caps.items()), default=0.0)
            counted = channel.ascertainment * channel.people * sum(map(totals.get, channel.outputs))  # type: ignore[arg-type]
            if not (days > 0 and counted > 0):
                raise InputError(
                    "the goal has no cap from which to take the size of the counts. Give the rule "
                    "its own mark, in counts a day."
                )
            self._at_cap = counted / days
        return self._at_cap


def fullness(situation: Situation, stream: str = CASES, days: int = WEEK) -> float:
    """Give the last days' mean count, over the count that is expected while a cap is just full.

    The latter is that of a steady epidemic at the goal's tightest cap. For SIR it is ascertainment
    x population x cap x gamma a day. So 1 has the same meaning in any scenario, and no filter is
    needed. Before any report the result is 0.
    """
    watched = Watched.of(situation, stream)
    mean = watched.mean(watched.counts(situation), days)
    return 0.0 if math.isnan(mean) else mean / watched.at_cap()


class RuleOnReports(Rule):
    """A rule that needs no model. Without an estimator of its own it gets "reports"."""

    stream: str = CASES
    """The stream of reports that it watches."""
    window: Count = WEEK
    """The days over which it averages the counts."""

    def _check_reports(self, knowledge: Knowledge, goal: Goal) -> None:
        """Refuse a stream that is not reported, or a mark that cannot be left out."""
        watched = Watched(knowledge, goal, self.stream)
        for key in {"target", "on"} & type(self).model_fields.keys():
            if getattr(self, key) is None:
                with under(key):
                    watched.at_cap()

    def _marks_to_try(self, knowledge: Knowledge, goal: Goal) -> list[float]:
        """Give the range of a mark: from a hundredth of the cap's count to twice it."""
        at_cap = Watched(knowledge, goal, self.stream).at_cap()
        return [at_cap / 100, 2 * at_cap]


def log_count(count: float) -> float:
    """Give the logarithm of a count a day, which may be 0."""
    return math.log(count + 0.5 / WEEK)
