"""The search for the cheapest options that meet the goal, and their check on fresh epidemics.

The best of many trials owes part of its result to luck. So it counts only once it has met the goal
on runs that the search never saw, with room for the error of that sample. If it fails there, the
next choice must be safer by the optimism that has just been measured.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...inputs.errors import InputError, under
from ...plant.numerics.arrays import Floats
from ..execution.effort import Execution, check_count, run_cost
from ..execution.workers import connected
from ..files import plain
from ..results import manifest
from ..results.criteria import RISK, Criteria
from ..scenario import Scenario
from ..truth import Truth
from .ranges import Range
from .trials import FIRST_RUN, Options, Performance, Trials

_AT_ONCE = 6
"""Trials that are proposed together. It is fixed, so that the workers do not change the result."""
_TRIALS_PER_SQUARED_OPTION, _MOST_TRIALS = 20, 240
_BREACHES_EXPECTED = 10
"""In the runs of one trial, at the risk that is asked for. It sets the number of those runs."""
_FIRST_SHARE = 0.2
"""Of a trial's runs. After them, it is dropped if it is clearly worse than the best so far."""
_HOPELESS_COST, _HOPELESS_MISS = 1.25, 0.15
"""Clearly worse: this factor on the cost, or this much more of a miss."""
_CHECK_FACTOR, _MOST_CHECKS = 4, 6
"""A check has this many times a trial's runs. So many options are checked at most."""
_FURTHER_SHARE = 0.08
"""Of the trials: so many more aim at each other risk of a frontier."""
_SURE = 1.2816
"""The normal score of a one-sided confidence of 90%."""
_DIGITS = 4
"""Significant digits of a tuned number, so that it can be printed and typed again."""


class Trial(NamedTuple):
    """Some options, and what they gave."""

    options: Options
    outcome: Performance


class Tuner:
    """The tuning of one policy. `tune` describes the arguments."""

    def __init__(
        self,
        scenario: Scenario,
        name: str,
        risk: float = RISK,
        trials: int | None = None,
        runs: int | None = None,
        seed: int | None = None,
        truth: bool = False,
    ) -> None:
        check_count(trials, "trials", 1)
        check_count(runs, "runs", 1)
        if isinstance(risk, bool) or not (isinstance(risk, int | float) and 1e-4 <= risk < 1):
            raise InputError(
                f"is a share from 0.0001 to under 1, such as 0.05, not {risk!r}.", "risk"
            )
        self.name, self.risk, self.policy = name, risk, scenario.policies[name]
        self.hides_truth = not truth and scenario.truth != Truth()
        told: dict[str, Any] = {"runs": 1, "seed": scenario.seed if seed is None else seed}
        self.scenario = scenario.replace(**told, **({} if truth else {"truth": Truth()}))
        with under(f"policies.{name}"):
            self.ranges = self.policy._ranges(scenario.knowledge, scenario.goal, scenario.days)
        usual = min(_TRIALS_PER_SQUARED_OPTION * len(self.ranges) ** 2, _MOST_TRIALS)
        self.count, self.runs = trials or usual, runs or math.ceil(_BREACHES_EXPECTED / risk)
        checks = max(_CHECK_FACTOR * self.runs, math.ceil(2 / risk))
        self.check_runs = range(FIRST_RUN + self.runs, FIRST_RUN + self.runs + checks)
        aimed = np.array([1 - risk, 0.5])
        self.shares = np.minimum(aimed + _SURE * np.sqrt(aimed * (1 - aimed) / checks), 1.0)
        """Of the runs that must keep the caps, and the other limits, for that to be no luck."""
        described = manifest.describe(self.scenario, 0)
        self.criteria = Criteria.of(described)
        settings = [described["study"], name, risk, self.count, self.runs, version("optuna")]
        self.identity: str = manifest.header("tuning", settings)["study"]
        self.tried: list[Trial] = []

    @contextmanager
    def running(self, execution: Execution, kept: Path | None) -> Iterator[Trials]:
        """Give what runs the trials. Inside a folder `kept`, their outcomes outlast the process."""
        work = self.count * self.runs * self.scenario.days * run_cost(self.scenario, self.policy)
        file = kept and kept / f"tuning-{self.identity[:16]}.jsonl"
        with connected(execution.scheduler) as client:
            workers = None if client else execution.workers_for(work)
            execution = replace(execution, workers=workers, scheduler=client)
            self._progress = execution.progress or (lambda done, total: None)
            yield Trials(self.scenario, self.name, self.criteria, execution, file)

    def best(self, trials: Trials, other_risks: Sequence[float] = ()) -> Trial:
        """Search, and give the choice with its outcome on the fresh runs.

        A few more trials can then aim at other risks, for a frontier. The choice is not among them.
        """
        further = math.ceil(_FURTHER_SHARE * self.count)
        total, aimed = self.count + further * len(other_risks) + _CHECK_FACTOR, self.shares
        with _proposer(self.ranges, self.scenario.seed) as (ask, tell):
            for stage, share in enumerate([aimed[0], *(1 - risk for risk in other_risks)]):
                self.shares = np.array([share, aimed[1]])
                while (left := self.count + stage * further - len(self.tried)) > 0:
                    self._progress(len(self.tried), total)
                    tickets, settings = zip(
                        *(ask() for _ in range(min(_AT_ONCE, left))), strict=True
                    )
                    outcomes = self._race(trials, settings)
                    for ticket, outcome in zip(tickets, outcomes, strict=True):
                        tell(ticket, self._score(outcome))
                    self.tried += map(Trial, settings, outcomes)
                    self._refuse_if_all_failed()
        self.shares = aimed
        choice = self._checked(trials)
        self._progress(total, total)
        return choice

    def _checked(self, trials: Trials) -> Trial:
        checked, optimism = list[Trial](), np.zeros(2)
        while len(checked) < _MOST_CHECKS and not (checked and self.meets(checked[-1].outcome)):
            done = [trial.options for trial in checked]
            if not (
                left_over := [own for own in self.tried[: self.count] if own.options not in done]
            ):
                break
            choice = min(left_over, key=lambda own: self._standing(own.outcome, optimism))
            checked.append(Trial(choice.options, trials.run([choice.options], self.check_runs)[0]))
            fresh = checked[-1].outcome.misses(self.shares, "inverted_cdf")
            gap = np.where(fresh > 0, fresh - choice.outcome.misses(self.shares), 0.0)
            optimism = np.maximum(optimism, gap)
        if self.meets(checked[-1].outcome):
            return checked[-1]
        return min(checked, key=lambda own: self._standing(own.outcome))

    def meets(self, outcome: Performance) -> bool:
        """Whether an outcome on the fresh runs shows that the goal is met."""
        return bool((outcome.misses(self.shares, "inverted_cdf") <= 0).all())

    def account(self, best: Trial) -> dict[str, Any]:
        """Give what a manifest records of a tuning."""
        outcome, said = best.outcome, []
        if not self.meets(outcome):
            caps, rest = (outcome.runs[:, 1:] <= 0).mean(axis=0)
            others = self.criteria.sizes or self.criteria.totals
            said.append(
                f"{self.name}: no setting that was tried surely meets the goal. The nearest "
                f"keeps the caps in {caps:.1%} of new runs, where {1 - self.risk:.1%} were asked"
                + (f", and the other limits in {rest:.0%}, where half were" if others else "")
                + ". Widen the ranges, or allow more trials and runs."
            )
        if outcome.failed:
            said.append(f"{self.name}: {outcome.failed} of its new runs failed: {outcome.error}")
        if self.scenario.replay:
            said.append(f"{self.name} was tuned with hindsight, on draws of the same epidemic.")
        return {
            "options": plain(best.options),
            "met": self.meets(outcome),
            "within_cap": 1 - outcome.breach,
            "cost": outcome.cost,
            "trials": self.count,
            "runs": self.runs,
            "warnings": said,
        }

    def _race(self, trials: Trials, settings: Sequence[Options]) -> list[Performance]:
        """Run some options on the first runs, and go on with those that may still be the best."""
        runs, first = range(FIRST_RUN, FIRST_RUN + self.runs), math.ceil(_FIRST_SHARE * self.runs)
        whole = [own.outcome for own in self.tried if len(own.outcome.runs) == self.runs]
        if not whole or first == self.runs:
            return trials.run(settings, runs)
        rival = Performance(min(whole, key=self._standing).runs[:first])
        allowed = max(rival.misses(self.shares).max(), 0.0) + _HOPELESS_MISS
        dearest = (
            _HOPELESS_COST * rival.cost if min(map(self._standing, whole))[1] == 0 else math.inf
        )
        outcomes = trials.run(settings, runs[:first])
        places = [
            place
            for place, own in enumerate(outcomes)
            if own.misses(self.shares).max() <= allowed and own.cost <= dearest
        ]
        for place, rest in zip(
            places, trials.run([settings[p] for p in places], runs[first:]), strict=True
        ):
            outcomes[place] = outcomes[place].joined(rest)
        return outcomes

    def _standing(self, outcome: Performance, optimism: Floats | float = 0.0) -> tuple[float, ...]:
        """Give the key by which trials are sorted: a breach of the caps comes before all else."""
        caps, others = np.maximum(outcome.misses(self.shares) + optimism, 0.0).tolist()
        return float(caps > 0), caps + others, outcome.cost

    def _score(self, outcome: Performance) -> float:
        """Give the optimiser a number. It heeds only their order, where a miss comes last."""
        _, miss, cost = self._standing(outcome)
        return 1e3 + miss if miss else math.asinh(cost)

    def _refuse_if_all_failed(self) -> None:
        outcomes = [trial.outcome for trial in self.tried]
        enough = len(outcomes) >= min(3 * _AT_ONCE, self.count)
        if enough and all(outcome.failed == len(outcome.runs) for outcome in outcomes):
            raise InputError(
                f"every trial failed. With {self.tried[0].options}: {outcomes[0].error}",
                f"policies.{self.name}",
            )


@contextmanager
def _proposer(ranges: dict[str, Range], seed: int) -> Iterator[tuple[Any, Any]]:
    """Give the two calls of Optuna's tree-structured Parzen estimator, with its log off."""
    import optuna

    def ask() -> tuple[Any, Options]:
        ticket, options = study.ask(), {}
        for name, own in ranges.items():
            if own.choices:
                options[name] = own.choices[
                    ticket.suggest_categorical(name, range(len(own.choices)))
                ]
            elif own.whole:
                options[name] = ticket.suggest_int(name, int(own.low), int(own.high), log=own.log)
            else:
                value = ticket.suggest_float(name, own.low, own.high, log=own.log)
                digits = _DIGITS + max(
                    round(math.log10(abs(value) / (own.high - own.low) + 1e-9)), 0
                )
                options[name] = min(max(float(f"{value:.{digits}g}"), own.low), own.high)
        return ticket, options

    with ExitStack() as stack:
        stack.callback(optuna.logging.set_verbosity, optuna.logging.get_verbosity())
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # some versions call these settings experimental
            sampler = optuna.samplers.TPESampler(
                seed=seed % 2**32,
                multivariate=True,
                constant_liar=True,
                n_startup_trials=2 * _AT_ONCE,
            )
        study = optuna.create_study(sampler=sampler)
        yield ask, study.tell


def tuned(
    scenario: Scenario, execution: Execution, kept: Path | None, only: str | None = None, **how: Any
) -> tuple[Scenario, dict[str, dict[str, Any]]]:
    """Tune a scenario's policies that ask for it, or one of them. Also give an account of each."""
    policies, accounts = dict(scenario.policies), {}
    for name, policy in scenario.policies.items():
        if policy.tune and only in (None, name):
            search = Tuner(scenario, name, **how)
            with search.running(execution, kept) as trials:
                best = search.best(trials)
            policies[name], accounts[name] = policy._with(best.options), search.account(best)
    return scenario.replace(policies=policies) if accounts else scenario, accounts
