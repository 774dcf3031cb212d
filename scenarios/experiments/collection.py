"""Several scenarios run together and kept in one folder: what sweeps and benchmarks share."""

import html
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import pandas as pd

from ...inputs.errors import InputError
from ...plant.numerics import interrupts
from ..execution.effort import Execution
from ..execution.study import Study, finish
from ..results import folder, manifest
from ..results.results import Results
from ..results.tables import write_csv
from ..results.variants import first_errors
from ..scenario import Scenario


@dataclass(frozen=True, eq=False, repr=False)
class Collection:
    """The results of several scenarios, each labelled by the values of some keys."""

    kind: ClassVar[str]

    manifest: dict[str, Any]
    """What was run, with the labels of each part."""
    parts: tuple[Results, ...]
    """The full results of each scenario."""

    @property
    def keys(self) -> list[str]:
        """The columns that tell the parts apart."""
        return list(self.manifest["labels"][0])

    @property
    def policies(self) -> list[str]:
        """The policies' names."""
        return list(dict.fromkeys(name for part in self.parts for name in part.policies))

    @cached_property
    def runs(self) -> pd.DataFrame:
        """One tidy table: a row for each part, policy and run."""
        return self._stack([part.runs for part in self.parts])

    @property
    def errors(self) -> pd.DataFrame:
        """The notes on runs that are missing because of an error, or a goal out of reach."""
        return self._stack([part.errors for part in self.parts])

    def messages(self) -> pd.DataFrame:
        """Give each distinct note of each part and policy, with the number of runs that it
        concerns."""
        return self._stack([part.messages() for part in self.parts])

    def summary(self) -> pd.DataFrame:
        """Give a row for each part and policy, with the columns of `Results.summary`."""
        return self._summary.copy()

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the folder. One that holds a different study is left alone, unless asked."""
        with folder.claimed(Path(path), self.manifest, overwrite):
            for index, part in enumerate(self.parts):
                part.save(part_folder(Path(path), index))
            self._seal(Path(path))

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read the folder. No code is run and nothing is unpickled."""
        stored = folder.read_manifest(Path(path), cls.kind)
        if not stored.get("labels"):
            raise InputError(f"{Path(path) / folder.MANIFEST} is damaged: it has no 'labels'.")
        places = (part_folder(Path(path), index) for index in range(len(stored["labels"])))
        return cls(stored, tuple(map(Results.load, places)))

    @classmethod
    def _run(
        cls,
        title: str,
        labelled: Sequence[tuple[dict[str, Any], Scenario]],
        keep: int,
        out: str | Path | None,
        overwrite: bool,
        execution: Execution,
        facts: Mapping[str, Any] | None = None,
        tuning: Mapping[str, Any] | None = None,
        completed: Callable[[Self], Self] = lambda collection: collection,
    ) -> Self:
        """Run the scenarios. `facts` join the manifest, and `completed` may add to the results."""
        with interrupts.watched(), ExitStack() as stack:
            labels = [label for label, _ in labelled]
            studies = [Study(s, keep, **tuning or {}) for _, s in labelled]
            identity = [labels, [study.manifest["study"] for study in studies]]
            identity += [facts["joined"]] if facts and "joined" in facts else []
            stored = manifest.header(cls.kind, identity) | {"title": title, "labels": labels}
            stored |= facts or {}
            if out is not None:
                stack.enter_context(folder.claimed(Path(out), stored, overwrite))
                for index, study in enumerate(studies):
                    place = part_folder(Path(out), index)
                    with folder.claimed(place, study.manifest, overwrite=False) as finished:
                        study.resume(place, finished)
            parts = tuple(finish(studies, execution))
            collection = completed(cls(stored | {"complete": True}, parts))
            if out is not None:
                collection._seal(Path(out))
        return collection

    @cached_property
    def _summary(self) -> pd.DataFrame:
        rows = self._stack([part.summary().reset_index() for part in self.parts])
        return rows.set_index([*self.keys, "policy"])

    def _seal(self, path: Path) -> None:
        write_csv(
            path / "runs.csv",
            self.runs.drop(columns=["within_cap", "within_totals"], errors="ignore"),
        )
        write_csv(path / "summary.csv", self.summary().reset_index())
        folder.write_manifest(path, self.manifest)
        folder.tidy(path)

    def _stack(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        labels = pd.DataFrame(self.manifest["labels"])
        labels = labels.loc[labels.index.repeat([len(table) for table in tables])]
        stacked = pd.concat([t for t in tables if len(t)] or tables, ignore_index=True)
        return pd.concat([labels.reset_index(drop=True), stacked], axis=1)

    def _brief(self) -> pd.DataFrame:
        summary = self.summary()
        mishaps = [name for name in ("failures", "missing") if summary[name].any()]
        return summary.filter(["within_cap", "final_size", "excess", "peak", "cost", *mishaps])

    def _remarks(self) -> list[str]:
        return list(first_errors(self.errors))

    def __repr__(self) -> str:
        return "\n".join([self._brief().to_string(float_format="{:.4g}".format), *self._remarks()])

    def _repr_html_(self) -> str:
        remarks = (f"<p>{html.escape(remark)}</p>" for remark in self._remarks())
        return "\n".join([self._brief().to_html(float_format="{:.4g}".format), *remarks])


def in_words(label: Mapping[str, Any]) -> str:
    """What tells one part from the others."""
    return ", ".join(f"{key} = {value}" for key, value in label.items())


def part_folder(path: Path, index: int) -> Path:
    """Where a part's own results stand."""
    return path / "parts" / f"{index:04}"
