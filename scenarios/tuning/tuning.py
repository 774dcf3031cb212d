"""`tune`, and what it returns."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...inputs.errors import InputError
from ...inputs.spec import look_up
from ...plant.numerics import interrupts
from ..execution.effort import Execution, Progress
from ..execution.study import as_scenario
from ..experiments.collection import part_folder
from ..policy import Policy
from ..results import folder, manifest
from ..results.criteria import RISK
from ..results.statistics import wilson
from ..results.tables import write_csv
from ..scenario import Scenario
from .search import Trial, Tuner
from .trials import Trials

_OTHER_RISKS = (0.2, 0.5)
_FRONTIER_RISKS = (0.0, 0.01, 0.025, 0.05, 0.1, 0.2, 0.35, 0.5)
"""For each, the frontier has the cheapest trial that broke the caps no more often."""


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """What `tune` returns. `epiloop.report.plot_frontier` draws its frontier."""

    name: str
    """The policy's."""
    options: dict[str, Any]
    """The cheapest that meet the goal, or else the nearest to it."""
    policy: Policy
    """The policy with those options, ready to run."""
    met: bool
    """Whether they met the goal on epidemics that the search never saw."""
    within_cap: float
    """The share of those in which they kept the caps."""
    cost: float
    """The options' median cost on those epidemics, or their objective where the scenario has
    one."""
    risk: float
    """The share of runs that was allowed to break a cap."""
    trials: pd.DataFrame
    """A row for each trial: its options, and how it did on the training runs. A sixth more than
    were asked for aim at higher risks, for the frontier."""
    frontier: pd.DataFrame
    """Options from the safest to the cheapest, each with its `cost` and its chance of a `breach`
    on the new epidemics."""
    warnings: tuple[str, ...]
    """A goal that was not met, and runs that failed."""
    remarks: tuple[str, ...]
    """What else a reader should know."""
    price: str = "cost"
    """"cost" or "objective": what `cost` stands for."""

    def __repr__(self) -> str:
        options = ", ".join(f"{name} = {value!r}" for name, value in self.options.items())
        found = (
            f"{self.name}: {options}. On {self.frontier['runs'].max()} new epidemics it keeps the "
            f"caps in {self.within_cap:.1%}, at a median {self.price} of {self.cost:.4g}."
        )
        return "\n".join([found, *self.warnings, *self.remarks])


def tune(
    scenario: Scenario | str | Path,
    policy: str | None = None,
    *,
    risk: float = RISK,
    trials: int | None = None,
    runs: int | None = None,
    seed: int | None = None,
    truth: bool = False,
    out: str | Path | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Tuning:
    """Find the cheapest options with which a policy meets the goal, on epidemics of their own.

    Args:
        scenario: A scenario, a TOML file, or a bundled name.
        policy: Its name. Left out: the one that has a `tune` key. One without that key gets the
            ranges that its controller declares.
        risk: The share of runs that may break a cap. A final size or a total must hold in half.
        trials: How many settings are tried. Left out: 20 times the squared number of options, but
            at most 240.
        runs: The training runs of each. Left out: 10 / `risk`. The check has four times as many.
        seed: In place of the scenario's.
        truth: Train on the true plant. By default [truth] is left out, since nobody is told of it.
        out: A folder, in which trials are kept as they finish. A second call resumes.

    The other arguments are those of `run`.
    """
    execution = Execution(workers=workers, scheduler=scheduler, progress=progress)
    scenario = as_scenario(scenario)
    if policy is None:
        names = [name for name, own in scenario.policies.items() if own.tune]
        if len(names := names or list(scenario.policies)) > 1:
            raise InputError(f"name the one to tune: {', '.join(names)}.", "policy")
    name = names[0] if policy is None else look_up(policy, scenario.policies, "policy")
    search, place = Tuner(scenario, name, risk, trials, runs, seed, truth), None
    with interrupts.watched(), ExitStack() as stack:
        if out is not None:  # the policies of one scenario share a folder
            settings = [manifest.describe(search.scenario, 0)["study"], risk, trials, runs]
            stored = manifest.header("tuning", settings)
            stack.enter_context(folder.claimed(Path(out), stored, overwrite))
            place = part_folder(Path(out), list(scenario.policies).index(name))
        with search.running(execution, place) as runner:
            best = search.best(runner, _OTHER_RISKS if search.criteria.caps else ())
            result = _tuning(search, best, _frontier(search, best, runner), runner.price)
        if out is not None and place is not None:
            write_csv(place / "trials.csv", result.trials)
            write_csv(place / "frontier.csv", result.frontier)
            folder.write_manifest(Path(out), stored | {"complete": True})
    return result


def _frontier(search: Tuner, best: Trial, runner: Trials) -> list[Trial]:
    """Choose options along the trials' frontier, and measure them on the new epidemics."""
    tried = [own for own in search.tried if len(own.outcome.runs) > own.outcome.failed]
    fitting = [own for own in tried if np.median(own.outcome.runs[:, 2]) <= 0]
    chosen = [best.options]
    for risk in _FRONTIER_RISKS:
        if safe := [own for own in fitting or tried if own.outcome.breach <= risk]:
            cheapest = min(safe, key=lambda own: own.outcome.cost).options
            chosen += [cheapest] * (cheapest not in chosen)
    points = list(map(Trial, chosen, runner.run(chosen, search.check_runs)))
    frontier: list[Trial] = []
    for point in sorted(points, key=lambda own: (own.outcome.breach, own.outcome.cost)):
        if not frontier or point.outcome.cost < frontier[-1].outcome.cost:
            frontier.append(point)
    return frontier


def _tuning(search: Tuner, best: Trial, frontier: list[Trial], price: str) -> Tuning:
    def table(trials: list[Trial]) -> pd.DataFrame:
        rows = []
        for options, outcome in trials:
            count = len(outcome.runs)
            low, high = wilson(outcome.breach * count, count)
            row = {"cost": outcome.cost if outcome.failed < count / 2 else np.nan}
            row |= {"breach": outcome.breach, "breach_low": low, "breach_high": high}
            row |= {"within_cap": 1 - outcome.breach, "runs": count, "failed": outcome.failed}
            row["within_limits"] = (outcome.runs[:, 2] <= 0).mean()
            rows.append({f"{k}_" if k in row else k: v for k, v in options.items()} | row)
        return pd.DataFrame(rows)

    remarks = [
        f"{name} ended at the edge of its range. A wider one may do better."
        for name, own in search.ranges.items()
        if own.at_an_end(best.options[name])
    ]
    if failed := [own for own in search.tried if own.outcome.failed]:
        first = f"With {failed[0].options}: {failed[0].outcome.error}"
        remarks.append(f"{len(failed)} trials had errors, which count as breaches. {first}")
    cheaper = [own.outcome for own in frontier if own.outcome.cost < best.outcome.cost]
    if any(outcome.breach <= search.risk for outcome in cheaper):
        remarks.append(
            "The frontier has a cheaper setting within the risk. It was passed over because it was "
            "not surely safe on the training runs, or missed another limit. More `runs` can tell."
        )
    if search.hides_truth:
        remarks.append("It was tuned without [truth], so the true plant may give other results.")
    account = search.account(best)
    return Tuning(
        search.name,
        best.options,
        search.policy._with(best.options),
        account["met"],
        account["within_cap"],
        account["cost"],
        search.risk,
        table(search.tried),
        table(frontier),
        tuple(account["warnings"]),
        tuple(remarks),
        price,
    )
