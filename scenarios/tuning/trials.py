"""Trying a policy's options on epidemics that `run` never draws."""

import json
import math
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...inputs.errors import InputError
from ...plant.numerics import interrupts
from ...plant.numerics.arrays import Floats
from ..execution.effort import MOST_IN_STEP, Execution
from ..execution.packing import pack
from ..execution.tasks import BatchTask, SharedWork
from ..execution.workers import execute
from ..files import plain
from ..results.criteria import Criteria, price_column
from ..scenario import Scenario

Options = dict[str, Any]

FIRST_RUN = 2**40
"""The number of the first training run. A study's runs are far fewer."""
_FAILED = 1e9
"""The cost and the misses of a run that ended in an error."""


class Performance(NamedTuple):
    """What some options gave."""

    runs: Floats
    """[run, 3]: its cost, and by how much it passes its caps and its other limits."""
    error: str = ""
    """The first, if any run ended in one."""

    @property
    def cost(self) -> float:
        return float(np.median(self.runs[:, 0]))

    @property
    def breach(self) -> float:
        """The share of runs that broke a cap."""
        return float((self.runs[:, 1] > 0).mean())

    @property
    def failed(self) -> int:
        return int((self.runs[:, 0] == _FAILED).sum())

    def misses(self, shares: Floats, method: Any = "linear") -> Floats:
        """Give quantiles of its two misses. Up to 0, the limits hold in those shares of runs."""
        return np.quantile(self.runs[:, 1:], shares, axis=0, method=method).diagonal()

    def joined(self, later: "Performance") -> "Performance":
        return Performance(np.vstack([self.runs, later.runs]), self.error or later.error)


class Trials:
    """Runs one policy under many options, and keeps each outcome in a file, if given one."""

    def __init__(
        self,
        scenario: Scenario,
        name: str,
        criteria: Criteria,
        execution: Execution,
        file: Path | None = None,
    ) -> None:
        self._scenario, self._name, self._criteria = scenario, name, criteria
        self._execution, self._file = execution, file
        self._known: dict[str, Performance] = {}
        self.price = "cost"
        """The column that stands for the cost."""
        for line in file.read_bytes().splitlines() if file and file.exists() else ():
            with suppress(ValueError, TypeError):  # a line that was cut short is run again
                key, self.price, runs, error = json.loads(line)
                self._known[key] = Performance(np.array(runs, dtype=np.float64), error)

    def run(self, settings: Sequence[Options], runs: range) -> list[Performance]:
        """Give the outcome of each of some options, on the same runs."""
        keys = [
            json.dumps([plain(options), repr(options), runs[0], len(runs)]) for options in settings
        ]
        new = {key: own for key, own in zip(keys, settings, strict=True) if key not in self._known}
        tables = [np.full((len(runs), 3), _FAILED) for _ in new]
        errors: list[tuple[float, str]] = [(math.inf, "")] * len(new)
        tasks = []
        for number, options in enumerate(new.values()):
            try:
                tasks += self._tasks(number, options, runs)
            except InputError as error:
                errors[number] = 0, str(error)
        where = self._execution.workers or 1, self._execution.scheduler
        with closing(execute(tasks, *(where if tasks else (1, None)))) as arrivals:
            for number, batch in arrivals:
                if len(batch.runs):
                    self.price = price_column(batch.metrics)
                    parts = batch.metrics[self.price], self._criteria.misses(batch.metrics)
                    rows = np.nan_to_num(np.column_stack(parts), nan=_FAILED, posinf=_FAILED)
                    tables[number][batch.runs - runs.start] = rows
                failed = [(run, text) for run, _, kind, text, _ in batch.notes if kind == "error"]
                errors[number] = min([errors[number], *failed])
                interrupts.check()
        for key, table, (_, message) in zip(new, tables, errors, strict=True):
            self._known[key] = Performance(table, message)
            if self._file:
                self._file.parent.mkdir(parents=True, exist_ok=True)
                with self._file.open("a", encoding="utf-8") as file:
                    file.write("\n" + json.dumps([key, self.price, table.tolist(), message]))
        return [self._known[key] for key in keys]

    def _tasks(self, number: int, options: Options, runs: range) -> list[BatchTask]:
        policies, name = self._scenario.policies, self._name
        policy = policies[name]._with(options)
        work = SharedWork(self._scenario.replace(policies=policies | {name: policy}))
        travels = (self._execution.workers or 1) > 1 or self._execution.scheduler is not None
        shared, alone = pack(work) if travels else work, bool(self._scenario.truth.simulator)
        step = 1 if alone else MOST_IN_STEP if policy.feedback else len(runs)
        return [
            BatchTask(number, shared, name, alone or policy.feedback, runs[at : at + step], 0)
            for at in range(0, len(runs), step)
        ]
