"""One decision, taken again: its belief, its plan and its forecast, beside what then happened."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...controllers import Optimal
from ...estimators import Belief
from ...inputs.errors import InputError, under
from ...inputs.spec import look_up
from ...plant.controls import AnyLevel, AnySchedule
from ..execution.effort import check_count
from ..execution.study import replayed
from ..loop.foresight import forecast_bands, watched_outputs
from ..loop.open_loop import first_belief
from ..loop.policy_run import PolicyRun
from ..loop.trajectories import ESTIMATES
from ..results import decision_plot
from ..results.provenance import ChangedCodeWarning
from ..results.reasons import about_the_plan, believed, reason
from ..results.results import SCENARIOS, Results
from ..scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SAME_RUN = 1e-4
"""Relative, of the cost and the peak. Another processor rounds differently."""
_DIFFERS = (
    "The run came out differently this time, so the code or the version has changed since the "
    "results were made. This explains the run as it goes now."
)


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """What `explain` returns. It prints as its reason."""

    policy: str
    run: int
    day: int
    """The day of the decision."""
    reason: str
    """What was ordered and why, in a few sentences."""
    asked: AnyLevel
    """What the rule or the optimiser wanted."""
    ordered: AnyLevel
    """What came of that after the guard and the stocks."""
    binding: tuple[str, ...]
    """The limits that decided it, as in `Results.decisions`."""
    belief: Belief | None
    """What the policy believed that day. None if it had only raw reports."""
    plan: AnySchedule
    """The levels so far, and those that it then meant to order."""
    forecast: pd.DataFrame
    """Each capped output's 5%, 50% and 95% quantiles under that plan, by day up to its end, in
    the columns NAME_low, NAME and NAME_high. They do not allow for later decisions."""
    happened: pd.DataFrame
    """The same outputs as they truly were, and the levels, by day over the whole run."""
    _replay: Results = field(repr=False)

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Figure":
        """Draw a panel for each capped output, and one for the levels."""
        controls = self._replay.manifest["model"]["controls"]
        levels = [self.plan.at(day) for day in self.forecast.index]
        plan = pd.DataFrame(levels, self.forecast.index, controls or ["level"])
        return decision_plot.figure(self._replay, self.day, self.forecast, plan, self.reason, axes)

    def __repr__(self) -> str:
        return f"{self.policy}, run {self.run}. {self.reason}"


def explain(results: Results | str | Path, policy: str, run: int = 0, day: int = 0) -> Explanation:
    """Take a policy's decision again, and show why it was taken.

    The run is computed again, so it need not have been kept. For a results folder, that runs any
    Python file which its scenario names.

    Args:
        results: What `run` returned, or its folder.
        policy: The policy's name.
        run: The run's number.
        day: Any day. The last decision on or before it is explained.
    """
    results = results if isinstance(results, Results) else Results.load(results)
    policy = look_up(policy, results.policies, "policy")
    scenario = _scenario_of(results, policy)
    for name, value, end in (("run", run, scenario.runs), ("day", day, scenario.days + 1)):
        check_count(value, name, 0)
        if value >= end:
            raise InputError(f"is {value}, but the last is {end - 1}.", name)
    seen: dict[str, Any] = {}
    feedback = scenario.policies[policy].feedback

    def watch(policy_run: PolicyRun, belief: Belief | None) -> None:
        taken = policy_run.records[-1].day if policy_run.records else -1
        if taken == policy_run.day <= day or not feedback:
            notes = [note.message for note in policy_run.notes if note.day == taken or not feedback]
            seen.update(belief=belief, plan=policy_run.applied, notes=notes)

    day = max(day, scenario.since)
    again = replayed(scenario, policy, run, watch)
    if again.decisions.empty:
        raise InputError(f"'{policy}' takes no decisions: it is what really happened.", "policy")
    decisions = again.decisions[again.decisions["day"] <= day]
    rows = decisions[decisions["day"] == decisions["day"].max()]
    day, controls = int(rows["day"].iloc[0]), scenario.model.dynamics.controls
    if not feedback:  # it has only the model's own epidemic to go by
        seen["belief"] = first_belief(scenario).after(seen["plan"], day - scenario.since)
    differs = [] if _same_run(results, again) else [_DIFFERS]
    for text in differs:
        warnings.warn(text, ChangedCodeWarning, stacklevel=2)
    outputs, data = watched_outputs(scenario), again.trajectories.isel(policy=0, run=0)
    days = range(day, _plan_ends(scenario, policy, day) + 1)
    forecast = _forecast(seen["belief"], seen["plan"], outputs, days)
    said = [reason(again.manifest, rows), *dict.fromkeys(seen["notes"])]
    if seen["belief"] is not None and feedback:
        said += [believed(again, seen["belief"], outputs)]
    if scenario.policies[policy].abilities.optimises and feedback:
        said += about_the_plan(again, rows, controls.arrays(seen["plan"]), forecast)
    return Explanation(
        policy,
        run,
        day,
        " ".join([*said, *differs]),
        controls.level(rows["asked"].to_numpy()),
        controls.level(rows["ordered"].to_numpy()),
        tuple(filter(None, rows["binding"].iloc[0].split(", "))),
        seen["belief"],
        seen["plan"],
        forecast,
        pd.DataFrame(
            {name: decision_plot.signal(data, name) for name in (*outputs, *controls.names)}
        ).rename_axis("day"),
        again,
    )


def _plan_ends(scenario: Scenario, name: str, day: int) -> int:
    """Give the last day that a decision's plan covers. An optimiser may have a horizon."""
    policy = scenario.policies[name]
    if isinstance(own := policy.controller, Optimal) and own.horizon and policy.feedback:
        return min(day + policy.delay + math.ceil(own.horizon), scenario.days)
    return scenario.days


def _scenario_of(results: Results, policy: str) -> Scenario:
    if results in SCENARIOS:
        scenario: Scenario = SCENARIOS[results]
        return scenario
    table = results.manifest["scenario"]
    with suppress(InputError):  # another policy, or a metric, may have lived only in a script
        return Scenario(**table)
    with under("the stored scenario"):
        return Scenario(**table | {"policies": {policy: table["policies"][policy]}, "metrics": {}})


def _same_run(results: Results, again: Results) -> bool:
    now = again.runs.iloc[0]
    then = results.runs[
        (results.runs["policy"] == now["policy"]) & (results.runs["run"] == now["run"])
    ]
    columns = ["cost", "peak"]
    return bool(np.allclose(then[columns], again.runs[columns], rtol=_SAME_RUN, atol=0))


def _forecast(belief: Belief | None, plan: Any, outputs: list[str], days: range) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    if belief is not None:
        bands = forecast_bands(belief, plan, outputs, len(days) - 1)
        for name, band in zip(outputs, bands, strict=True):
            names = (name if end == "centre" else f"{name}_{end}" for end in ESTIMATES)
            columns |= dict(zip(names, band.T, strict=True))
    return pd.DataFrame(columns, index=pd.Index(days, name="day"))
