"""The benchmark: policies ranked over problems that are each hard in another way."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pandas as pd

from ...controllers import Goal, Situation, towards
from ...inputs.errors import InputError, under
from ...inputs.spec import look_up
from .. import files
from ..execution.effort import Execution, Progress, check_count
from ..execution.study import run
from ..plugins import DEFAULT_ESTIMATOR
from ..policy import Policy
from ..results import manifest
from ..results.criteria import price_column
from ..results.results import Results
from ..results.statistics import paired, wilson
from ..scenario import Scenario
from . import scores as score_files
from . import suites
from .collection import Collection
from .ranking import Scores, reference_of
from .suites import REFERENCE, REFERENCES, SUITES, Posed

_ENOUGH_RUNS = 100
"""Fewer runs cannot tell a promise that is kept in 95% of them from one kept in 90%."""


class _SuitesOwn(int):
    """A default that stands for the chosen suite's own number."""


SUITE, RUNS = SUITES["classic"].scenarios, _SuitesOwn(SUITES["classic"].runs)


class Benchmark(Collection):
    """What `benchmark` returns. In a notebook it shows as its ranking."""

    kind = "benchmark"

    def ranking(self) -> pd.DataFrame:
        """Give the policies over all problems, best first, each with its score and its 95%
        interval.

        `kept` counts the problems on which it kept the promise. Only there does its cost count. Its
        `rank` is 1 more than the number of policies that surely beat it, so ties share a rank, but
        it is never better than that of a policy with a higher score.
        Equal scores are listed by least harm: the share within the cap, the excess, and the cost.
        """
        table = self._overall.drop(list(REFERENCES), errors="ignore")
        harm = -(table["within_cap"] * 20).round(), table["excess"].round(2), table["cost_ratio"]
        order = pd.DataFrame([-table["score"].where(table["rank"].notna(), 0.0), *harm]).T
        return table.loc[order.sort_values(list(order.columns)).index]

    def references(self) -> pd.DataFrame:
        """Give the same columns for the policies that costs are measured against."""
        return self._overall.filter(REFERENCES, axis=0)

    def chances(self) -> pd.DataFrame:
        """Give the chance that the policy of a row has a higher score than that of a column.

        Between 2.5% and 97.5%, these runs cannot tell the two apart.
        """
        order = self.ranking().index
        return self._scores.chances().loc[order, order]

    def compare(self, policy: str, baseline: str) -> pd.DataFrame:
        """Give mean paired differences over all runs of the suite, with their 95% intervals."""
        names = [look_up(name, self.policies, "policy") for name in (policy, baseline)]
        runs = self.runs.set_index(["scenario", "run"])
        first, second = (runs[runs["policy"] == name] for name in names)
        metrics = ["within_cap", "excess", "peak", "cost", "switches", "cost_ratio", "movement"]
        return paired(first, second, [name for name in metrics if name in runs])

    def merge(self, other: "Benchmark | str | Path") -> Self:
        """Rank another benchmark's policies too, on the runs that both have of each problem.

        `other` may be its folder, or the scores.json.gz in there. Its further problems are added.
        """
        other = other if isinstance(other, Benchmark) else Benchmark.load(other)
        ours, theirs = (each.manifest.get("suite") for each in (self, other))
        if ours is None or theirs is None or (ours[0] == theirs[0] and ours != theirs):
            raise InputError(
                "these scores are from different versions of the suite. Run one again."
            )
        parts, added = self._by_name(), other._by_name()
        pairs = {name: (parts[name], part) for name, part in added.items() if name in parts}
        for name, pair in pairs.items():
            one, another = (score_files.problem_of(part.manifest) for part in pair)
            for key in sorted(key for key in one | another if one.get(key) != another.get(key)):
                raise InputError(
                    f"the two benchmarks differ in the `{key}` of the problem '{name}'."
                )
        names = score_files.new_names(list(pairs.values()), [*self.policies, *other.policies])
        for name, part in added.items():
            both = pairs.get(name, (part,))
            runs, *more = sorted({each.manifest["scenario"]["runs"] for each in both})
            if more:
                lost = f"one side has only {runs} runs of '{name}', so the other's are cut to that."
                warnings.warn(lost, stacklevel=2)
            present = parts[name].policies if name in parts else []
            new = {n: names.get(n, n) for n in part.policies if names.get(n, n) not in present}
            part = score_files.chosen(part, new, runs)
            if name in parts:
                kept = score_files.chosen(parts[name], {n: n for n in present}, runs)
                part = score_files.joined(kept, part)
            parts[name] = part
        lockdowns = other.manifest["lockdown"] | self.manifest["lockdown"]
        identity = manifest.header(self.kind, [self.manifest["study"], other.manifest["study"]])
        merged = {"labels": [{"scenario": name} for name in parts], "lockdown": lockdowns}
        return type(self)(self.manifest | merged | {"study": identity["study"]}, (*parts.values(),))

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a folder, or a file of scores. No code is run and nothing is unpickled."""
        if Path(path).is_file():
            stored, parts = score_files.read(Path(path))
            return cls(stored, tuple(parts))
        own = super().load(path)
        if not own.manifest.get("joined"):
            return own
        whole = own.merge(Path(path) / score_files.FILE)
        return cls(whole.manifest | {"study": own.manifest["study"]}, whole.parts)

    @cached_property
    def runs(self) -> pd.DataFrame:
        """The runs of all problems. `cost_ratio` is of any objective, or the cost."""
        return self._stack([_with_ratio(part) for part in self.parts])

    def _by_name(self) -> dict[str, Results]:
        return dict(
            zip((own["scenario"] for own in self.manifest["labels"]), self.parts, strict=True)
        )

    @cached_property
    def _scores(self) -> Scores:
        lockdowns = []
        for name, part in self._by_name().items():
            scenario = part.manifest[
                "scenario"
            ]  # an older folder has one control, and no objective
            usual = scenario["days"] * scenario.get("goal", {}).get("max_level", 1.0)
            lockdowns.append(self.manifest.get("lockdown", {}).get(name, usual))
        return Scores.of(self.parts, self.policies, lockdowns)

    @cached_property
    def _overall(self) -> pd.DataFrame:
        rows = {}
        for name in self.policies:
            own = self.runs[self.runs["policy"] == name]
            entered = [part for part in self.parts if name in part.policies]
            expected = sum(part.manifest["scenario"]["runs"] for part in entered)
            within = own["within_cap"].ne(False).sum() if "within_cap" in own else len(own)
            low, high = wilson(within, expected)
            seconds = self._summary["seconds_per_decision"].xs(name, level="policy")
            medians = own.reindex(columns=["excess", "cost_ratio", "switches", "movement"])
            rows[name] = {
                "within_cap": within / expected,
                "within_cap_low": low,
                "within_cap_high": high,
                **{column: values.dropna().median() for column, values in medians.items()},
                "seconds_per_decision": seconds.median(),
                "missing": expected - len(own),
                **own.filter(["days_over_prevalence", "load_over_prevalence"]).mean(),
                "entered": len(entered),
            }
        scores = self._scores.table([name for name in self.policies if name not in REFERENCES])
        return scores.join(pd.DataFrame.from_dict(rows, orient="index")).rename_axis("policy")

    @cached_property
    def _summary(self) -> pd.DataFrame:
        tables, scores = [], self._scores
        for place, part in enumerate(self.parts):
            ratios = _with_ratio(part).dropna(subset="cost_ratio").groupby("policy")["cost_ratio"]
            further: dict[str, Any] = {
                "cost_ratio": ratios.median(),
                "seconds_per_decision": pd.Series(part.manifest["seconds_per_decision"]),
                "kept": pd.Series(scores.kept[0, place] > 0, scores.policies),
                "score": pd.Series(scores.values[0, place], scores.policies),
                "reference": reference_of(part),
                "ratio_of": price_column(part.runs),
            }
            tables.append(part.summary().assign(**further).reset_index())
        return self._stack(tables).set_index(["scenario", "policy"])

    def _brief(self) -> pd.DataFrame:
        shown = ["rank", "score", "score_low", "score_high", "kept", "entered", "within_cap"]
        return self.ranking()[[*shown, "cost_ratio", "movement"]]

    def _remarks(self) -> list[str]:
        said = [*super()._remarks(), self._legend(), *self._untuned()]
        return [*said, "Each problem's rows are in .summary()."]

    def _untuned(self) -> list[str]:
        """Say which policies kept their options throughout, while some rivals were tuned."""
        tuned = {name for part in self.parts for name in part.manifest.get("tuned", ())}
        built_in = {*suites.built_in_policies("field", Goal()), *REFERENCES}
        fixed = [name for name in self.policies if name not in tuned | built_in]
        if not (fixed and tuned & {*self.policies}):
            return []
        return [
            f"The same options served on every problem for {', '.join(fixed)}, while other rules "
            "were tuned on each. A policy that is entered with `tune` gets the same budget."
        ]

    def _legend(self) -> str:
        blind = [name for name, own in self._by_name().items() if reference_of(own) != REFERENCE]
        runs: int = min(part.manifest["scenario"]["runs"] for part in self.parts)
        absent = bool((self.ranking()["entered"] < len(self.parts)).any())
        few = f" With only {runs} runs of a problem, the verdicts are rough."
        return (
            'A problem counts as "kept" unless the runs show that the policy keeps the caps in '
            "under 95% of them, or a limit on the final size in under half. Only there does it "
            "score: 0 at the cost of locking down for ever, and 1 at the reference's. The "
            f"reference, {REFERENCE}, is MPC that knows the truth. It rides the cap with no "
            "margin, so noise often takes it over"
            + (f"; on {', '.join(blind)} it is MPC at risk 0.05" if blind else "")
            + ". The cost is the problem's objective, if it has one, and the cost ratio is the "
            "median over runs. The mean score has its 95% interval, and policies that cannot be "
            "told apart share a rank. Movement is the sum of all changes of level."
            + (" A problem that a policy did not enter counts as 0." if absent else "")
            + (few if runs < _ENOUGH_RUNS else "")
        )

    def _seal(self, path: Path) -> None:
        stored = {
            key: own for key, own in self.manifest.items() if key not in ("joined", "command")
        }
        score_files.write(path / score_files.FILE, stored, self.parts)
        super()._seal(path)


def _with_ratio(part: Results) -> pd.DataFrame:
    """A run in which the reference spends nothing has no ratio."""
    runs, price = part.runs, price_column(part.runs)
    reference = runs[runs["policy"] == reference_of(part)].set_index("run")[price]
    return runs.assign(cost_ratio=runs[price] / runs["run"].map(reference.where(reference > 0)))


def benchmark(
    policies: Mapping[str, Any] | None = None,
    *,
    scenarios: Sequence[str | Path | Scenario] | Mapping[str, Any] = SUITE,
    runs: int = RUNS,
    seed: int = 1,
    built_in: bool = True,
    suite: str = "classic",
    stored: bool = True,
    out: str | Path | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Benchmark:
    """Rank the built-in policies, and any of your own, on the same epidemics.

    Args:
        policies: Your own, by name. Each is a `Policy`, or a controller, which then decides from
            the default estimator. One with `tune` is tuned on each problem, without its [truth].
        scenarios: Some of the suite, or your own: files, or scenarios, also by name. Left out: all
            of the suite.
        runs: Runs of each scenario. Left out: 20, or 200 for the field suite.
        seed: The seed of each scenario.
        built_in: Whether to rank the suite's built-in policies too. The references always run.
        suite: "classic", or "field": uncertain-outbreak, ladder, open-ended, winter, untold-lag,
            untold-fatigue, network, patchy-reports, vaccine-race and schools.
        stored: Whether to take the built-in policies' runs from the stored scores, where those have
            the same problem, seed and runs.

    The other arguments are those of `run`.
    """
    execution = Execution(workers=workers, scheduler=scheduler, progress=progress)
    with under("suite"):
        suite = look_up(suite, SUITES, "suite")
    runs = SUITES[suite].runs if runs is RUNS else runs
    check_count(runs, "runs", 1)
    own = {name: _entrant(name, given) for name, given in (policies or {}).items()}
    problems = _problems(SUITES[suite].scenarios if scenarios is SUITE else scenarios)
    if not problems or not (own or built_in):
        raise InputError("a benchmark needs a scenario, and a policy to rank.")
    shipped = Benchmark.load(score_files.STORED) if stored and suite == "field" else None
    labelled, taken, lockdowns = [], {}, {}
    for name, scenario in problems.items():
        posed = Posed.of(scenario.replace(runs=runs, seed=seed))
        entrants = suites.built_in_policies(suite, scenario.goal) if built_in else {}
        for clash in own.keys() & {*entrants, *REFERENCES}:
            raise InputError(f"'{clash}' is the name of a built-in entrant. Choose another.")
        entrants = {n: policy for n, policy in entrants.items() if posed.admits(policy)}
        entrants |= suites.references(suite, scenario)
        if shipped and (part := _stored_part(shipped, name, posed)):
            taken[name], entrants = score_files.chosen(part, {n: n for n in entrants}, runs), {}
        try:
            if entrants or own:
                labelled.append(({"scenario": name}, posed.entered(entrants | own)))
        except InputError as error:
            raise InputError(f"in the scenario '{name}': {error}") from None
        lockdowns[name] = _cost_of_lockdown(posed)

    facts = {"suite": [suite, SUITES[suite].version], "lockdown": lockdowns}
    title, others = f"The epiloop benchmark: the {suite} suite", None
    if taken:
        identity = manifest.header("benchmark", [part.manifest["study"] for part in taken.values()])
        labels = {"title": title, "labels": [{"scenario": name} for name in taken]}
        others = Benchmark(identity | labels | facts | {"complete": True}, tuple(taken.values()))
        facts["joined"] = identity["study"]
        if not labelled:
            if out is not None:
                others.save(out, overwrite=overwrite)
            return others

    def with_others(result: Benchmark) -> Benchmark:
        whole = result.merge(others) if others else result
        return Benchmark(whole.manifest | {"study": result.manifest["study"]}, whole.parts)

    given = title, labelled, 0, out, overwrite, execution
    return Benchmark._run(*given, facts, suites.TUNING, with_others)


def _entrant(name: str, given: Any) -> Policy:
    try:
        return given if isinstance(given, Policy) else Policy(given, DEFAULT_ESTIMATOR)
    except InputError as error:
        advice = "To give options, enter a Policy from Python, or a function that holds them."
        raise InputError(f"{error} {advice}", name) from None


def _problems(given: Any) -> dict[str, Scenario]:
    """Read the scenarios, each under its key, its bundled name, its file's name or its title."""
    given = [given] if isinstance(given, str | Path | Scenario) else given
    found: dict[str, Scenario] = {}
    for key, own in given.items() if isinstance(given, Mapping) else (("", own) for own in given):
        if isinstance(own, str) and not (Path(own).is_file() or Path(own).suffix):
            own = look_up(own, files.bundled(), "scenario")
        scenario = own if isinstance(own, Scenario) else Scenario.load(own)
        name = key or (own.title or "scenario" if isinstance(own, Scenario) else Path(own).stem)
        if name in found and found[name] != scenario:
            name = f"{name} ({len(found) + 1})"
        if not scenario.goal.limits(scenario.model).caps:
            raise InputError(
                f"'{name}' has no cap, so there is no promise to rank by.", "scenarios"
            )
        found[name] = scenario
    return found


def _stored_part(shipped: Benchmark, name: str, posed: Posed) -> Results | None:
    part = shipped._by_name().get(name)
    if part is None or posed.scenario.runs > part.manifest["scenario"]["runs"]:
        return None
    ours = score_files.problem_of(manifest.describe(posed.scenario, 0))
    every = part.manifest["scenario"]["policies"][reference_of(part)].get("every")
    return part if (ours, posed.every) == (score_files.problem_of(part.manifest), every) else None


def _strongest(belief: None, situation: Situation) -> Any:
    return towards(situation, 1.0)


def _cost_of_lockdown(posed: Posed) -> float:
    """Give the median cost of the strongest levels throughout."""
    goal, policy = posed.scenario.goal, {"lockdown": Policy(_strongest, every=posed.every)}
    # Level-days are the same on any plant.
    simple = {} if goal.minimise else {"runs": 1, "truth": {}}
    runs = run(posed.scenario.replace(policies=policy, **simple), keep=0, workers=1).runs
    return float(runs[price_column(runs)].median())
