"""The results of one scenario: tables, trajectories, a figure, and their folder."""

import html
import io
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from ...controllers.compliance import NOISY_RUN
from ...inputs.errors import InputError
from ...inputs.spec import look_up
from .. import files
from ..loop.batch import ALL_RUNS, Batch
from ..loop.metrics import AFTER_RELEASE, COUNTS, peak_column, total_column
from ..loop.trajectories import TRACKED
from . import folder, provenance, replay_plot
from .dataset import dataset
from .fingerprint import fingerprint
from .formats import upgraded
from .statistics import linked_to_breaches, paired, summarise
from .tables import read_csv, write_csv
from .variants import after_release, first_errors, rebounds, tuned_options

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NOTES = ("policy", "run", "day", "kind", "message", "times")
_SCHEDULES = ("policy", "run", "day", "level")
_DECISIONS = (
    "policy",
    "run",
    "day",
    "control",
    "asked",
    "ordered",
    "status",
    "binding",
    "risk_used",
)
_TEXT = ("policy", "control", "kind", "message", "status", "binding")
_NEEDED = ("policy", "run", "final_size", "excess", "peak", "cost", "sdi", *COUNTS)
_COMPARED = (
    "within_cap",
    "final_size",
    "excess",
    "peak",
    "cost",
    "switches",
    "deaths",
    "objective",
)
_FORESIGHT = "forecasts.json"
SCENARIOS: "WeakKeyDictionary[Results, Any]" = WeakKeyDictionary()
"""The scenario behind results that were made in this process. It may hold code that has no name."""


def derived(manifest: dict[str, Any]) -> list[str]:
    """The columns that follow from the others and the goal, and are not stored."""
    goal = manifest["goal"]
    own = manifest["scenario"].get("metrics", ())
    limited = {"within_cap": goal["caps"], "within_totals": goal["totals"].keys() - {"level"}}
    return [column for column, limits in limited.items() if limits and column not in own]


def _packed(shape: tuple[int, ...]) -> dict[str, Any]:
    """Compression without loss. One run's policies go together, since they begin alike."""
    chunk = shape[0], 1, shape[2], *[1] * len(shape[3:])
    return {"zlib": True, "complevel": 4, "shuffle": True, "chunksizes": chunk}


def _compliance(manifest: dict[str, Any], runs: pd.DataFrame) -> dict[str, Any]:
    """Whether each run kept all its caps, and all its totals."""
    rules = {
        "within_cap": (manifest["goal"]["caps"], peak_column, NOISY_RUN.keeps_cap),
        "within_totals": (manifest["goal"]["totals"], total_column, NOISY_RUN.keeps_total),
    }
    kept = {}
    for name in derived(manifest):
        limits, column, keeps = rules[name]
        values = runs.reindex(columns=[column(output) for output in limits])
        kept[name] = keeps(values, np.array(list(limits.values()))).all(axis=1)
    return kept


def _decisions(rows: list[Any], manifest: dict[str, Any]) -> pd.DataFrame:
    table, controls = pd.DataFrame(rows, columns=_DECISIONS), manifest["model"]["controls"]
    if not controls:
        return table.drop(columns="control")
    return table.assign(control=[controls[place] for place in table["control"]])


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """What `run` returns. In a notebook it shows as its summary."""

    manifest: dict[str, Any]
    """The resolved scenario, the seed, and the package versions."""
    runs: pd.DataFrame
    """A row for each policy and run: its metrics and its true parameters."""
    schedules: pd.DataFrame
    """A row at each change of the ordered level, for the kept runs."""
    notes: pd.DataFrame
    """Every failed solve, relaxed goal, recovery and error. Run -1 stands for all runs."""
    trajectories: "xr.Dataset"
    """States, levels, reports and beliefs by policy, run and day, for the kept runs."""
    decisions: pd.DataFrame = field(default_factory=pd.DataFrame)
    """A row for each decision of the kept runs: the level asked and ordered, and the reason."""
    _foresight: dict[str, list[dict[str, Any]]] = field(default_factory=dict)

    @property
    def policies(self) -> list[str]:
        """The policies' names, in the scenario's order."""
        return list(self.manifest["policies"])

    @property
    def errors(self) -> pd.DataFrame:
        """The notes on runs that are missing because something raised an error."""
        return self.notes[self.notes["kind"] == "error"]

    def summary(self) -> pd.DataFrame:
        """Give a row for each policy: medians, 5% and 95% quantiles, and the share within the
        cap."""
        scenario = self.manifest["scenario"]
        rows = {
            name: summarise(self._of(name), scenario["runs"], self._further(), self._capped())
            for name in self.policies
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("policy")

    def compare(self, policy: str, baseline: str) -> pd.DataFrame:
        """Give each metric's mean paired difference, policy less baseline, with its 95%
        interval."""
        return paired(self._of(policy), self._of(baseline), self._compared())

    def select(self, policies: Sequence[str] | None = None, baseline: str | None = None) -> Self:
        """Give the results of some policies, in the order given, or against another baseline.

        Reports, exports and `plot_differences` then compare every policy with `baseline`.
        """
        policies = [policies] if isinstance(policies, str) else policies or self.policies
        names = [look_up(name, self.policies, "policy") for name in policies]
        baseline = baseline and look_up(baseline, self.policies, "baseline")
        names = list(dict.fromkeys([*names, *filter(None, [baseline])]))
        facts, scenario = self.manifest["policies"], self.manifest["scenario"]
        pairs = {
            n: {"open_loop": None} if facts[n]["open_loop"] not in names else {} for n in names
        }
        manifest = self.manifest | {
            "policies": {name: facts[name] | pairs[name] for name in names},
            "scenario": scenario | {"policies": {n: scenario["policies"][n] for n in names}},
            "baseline": baseline,
        }
        if names != self.policies:
            manifest["study"] = fingerprint([manifest["study"], names])
        tables = self.runs, self.schedules, self.notes, self.decisions
        runs, schedules, notes, decisions = (
            table[table["policy"].isin(names)].reset_index(drop=True) for table in tables
        )
        foresight = {name: own for name, own in self._foresight.items() if name in names}
        data = self.trajectories.sel(policy=names)
        return type(self)(manifest, runs, schedules, notes, data, decisions, foresight)

    def breaches(self) -> pd.DataFrame:
        """Show which drawn parameters go with a breach of a cap, for each policy, the strongest
        first.

        `breach` and `no_breach` are the parameter's medians in those runs. `higher` is the chance
        that a run with a breach drew more than one without, with its 95% interval: 0.5 is no link.
        """
        if "within_cap" not in derived(self.manifest):
            raise InputError("this scenario has no cap that could be broken.")
        return linked_to_breaches(self.runs, self._drawn())

    def accuracy(self) -> pd.DataFrame:
        """Give each feedback policy's error of estimation, and its 90% interval's coverage.

        `error` is the median of |estimate / truth - 1| over the kept runs' days with infections.
        """
        data = self.trajectories
        rows = {}
        tracked = [str(name) for name in data if f"belief_{name}" in data and data[name].ndim == 3]
        tracked.sort(key=lambda name: name not in TRACKED)
        for policy in self.policies if "prevalence" in data else ():
            alive = data["prevalence"].sel(policy=policy).to_numpy() > 0
            for name in tracked if self.manifest["policies"][policy]["feedback"] else ():
                truth = data[name].sel(policy=policy).to_numpy()[alive]
                low, centre, high = data[f"belief_{name}"].sel(policy=policy).to_numpy()[alive].T
                # A belief without spread can be no nearer than the filter's own integration.
                slack = truth * np.where(high - low < 1e-6 * centre, 1e-3, 1e-9)
                if (truth > 0).any() and np.isfinite(centre).any():
                    rows[policy, name] = {
                        "error": np.median(abs(centre[truth > 0] / truth[truth > 0] - 1)),
                        "coverage": np.mean((low - slack <= truth) & (truth <= high + slack)),
                    }
        index = pd.MultiIndex.from_tuples(list(rows), names=["policy", "quantity"])
        return pd.DataFrame(list(rows.values()), index=index, columns=["error", "coverage"])

    def plot(
        self,
        axes: "Sequence[Axes] | None" = None,
        *,
        panels: Sequence[Sequence[str]] | None = None,
    ) -> "Figure":
        """Draw a panel for each policy with its variants: what is capped, and under it the levels.

        `panels` chooses others, as in `[["plan", "mine"], ["mpc"]]`. On three `axes` of your own,
        all policies are laid over each other: the first capped output, susceptibles and the level.
        A counterfactual has a panel for each observed series instead.
        """
        from .plots import Overview, overlaid

        if axes is not None and panels is not None:
            raise InputError("has no effect on axes of your own. Give one or the other.", "panels")
        if axes is None and panels is None and "replay" in self.manifest["scenario"]:
            return replay_plot.figure(self)
        if axes is not None:
            return overlaid(self, axes)
        if panels is not None and not (
            panels and all(p and not isinstance(p, str) for p in panels)
        ):
            raise InputError(
                'needs a list of policies for each, as in [["plan", "mpc"]].', "panels"
            )
        chosen = [[look_up(name, self.policies, "policy") for name in own] for own in panels or ()]
        overview = Overview(self, chosen)
        return overview.figure(overview.panels, self.manifest["scenario"]["title"])

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the results folder. One that holds another study is left alone, unless asked."""
        path = Path(path)
        with folder.claimed(path, self.manifest, overwrite):
            write_csv(path / "runs.csv", self.runs.drop(columns=derived(self.manifest)))
            write_csv(path / "schedules.csv", self.schedules)
            write_csv(path / "decisions.csv", self.decisions)
            folder.write(path / _FORESIGHT, json.dumps(self._foresight, separators=(",", ":")))
            write_csv(path / "notes.csv", self.notes)
            write_csv(path / "summary.csv", self.summary().reset_index())
            # Built in memory, since HDF5 does not survive a full disk cleanly.
            packed = {
                name: _packed(data.shape) for name, data in self.trajectories.items() if data.size
            }
            self.trajectories.to_netcdf(buffer := io.BytesIO(), engine="h5netcdf", encoding=packed)
            folder.write(path / "trajectories.nc", buffer.getvalue())
            stored = provenance.stored(self.manifest, path)["scenario"]
            folder.write(path / "scenario.toml", files.to_toml(stored))
            folder.write_manifest(path, self.manifest | {"complete": True})
            folder.tidy(path)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a results folder. No code is run and nothing is unpickled."""
        import xarray as xr

        path = Path(path)
        manifest = folder.read_manifest(path, "run")
        for key in {"scenario", "policies", "model"} - manifest.keys():
            raise InputError(f"{path / folder.MANIFEST} is damaged: it has no '{key}'.")
        manifest = upgraded(manifest)
        for key in {"goal", "remarks"} - manifest.keys():
            raise InputError(f"{path / folder.MANIFEST} is damaged: it has no '{key}'.")
        provenance.warn_of_changes(manifest, path)
        try:
            data = xr.load_dataset(path / "trajectories.nc", engine="h5netcdf")
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path / 'trajectories.nc'}: {error}") from None
        runs = read_csv(path / "runs.csv", ["policy"], _NEEDED)
        notes = read_csv(path / "notes.csv", ["policy", "kind", "message"], _NOTES)
        schedules = read_csv(path / "schedules.csv", ["policy", "control"], _SCHEDULES)
        decisions = _decisions([], manifest)  # an older folder has none
        if manifest.get("decisions"):
            decisions = read_csv(path / "decisions.csv", _TEXT, list(decisions.columns))
        results = cls._typed(manifest, runs, schedules, notes, data, decisions)
        if (path / _FORESIGHT).exists():
            try:
                results._foresight.update(json.loads((path / _FORESIGHT).read_bytes()))
            except (ValueError, TypeError) as error:
                raise InputError(f"{path / _FORESIGHT} is damaged: {error}") from None
        lost = manifest["scenario"]["runs"] * len(results.policies) - len(runs)
        if set(runs["policy"]) - set(results.policies) or (lost and results.errors.empty):
            raise InputError(f"{path / 'runs.csv'} does not hold the runs that the manifest lists.")
        return results

    @classmethod
    def _of_batches(cls, manifest: dict[str, Any], batches: Sequence[Batch], kept: range) -> Self:
        """The results that finished batches add up to, whatever their sizes and order."""
        names = list(manifest["policies"])
        batches = sorted(batches, key=lambda b: (b.policy, b.first))
        fullest = max(batches, key=lambda batch: len(batch.metrics))
        columns = list(fullest.metrics or _NEEDED[2:])

        def named(lengths: list[int]) -> Any:
            return np.array(names, dtype=object)[np.repeat([b.policy for b in batches], lengths)]

        runs = {
            "policy": named([len(b.runs) for b in batches]),
            "run": np.concatenate([b.runs for b in batches]),
        }
        for name in columns:
            runs[name] = np.concatenate(
                [b.metrics.get(name, np.full(len(b.runs), np.nan)) for b in batches]
            )
        schedules = pd.DataFrame(
            np.concatenate([b.schedules for b in batches]),
            columns=["run", "control", "day", "level"],
        )
        schedules.insert(0, "policy", named([len(b.schedules) for b in batches]))
        controls = np.array(manifest["model"]["controls"], dtype=object)
        if len(controls):
            schedules["control"] = controls[schedules["control"].astype(int)]
        else:
            del schedules["control"]
        notes = sorted(
            ((b.policy, *note) for b in batches for note in b.notes), key=lambda n: n[:3]
        )
        table = pd.DataFrame([(names[policy], *rest) for policy, *rest in notes], columns=_NOTES)
        seconds = {}
        for index, name in enumerate(names):
            own = [batch for batch in batches if batch.policy == index]
            seconds[name] = sum(b.seconds for b in own) / max(sum(b.decisions for b in own), 1)
        data = dataset(
            batches, names, kept, manifest["scenario"]["days"], manifest["model"]["groups"]
        )
        manifest = manifest | {"complete": True, "seconds_per_decision": seconds}
        decisions = _decisions(
            [(names[b.policy], *row) for b in batches for row in b.records], manifest
        )
        results = cls._typed(manifest, pd.DataFrame(runs), schedules, table, data, decisions)
        results._foresight.update({names[b.policy]: b.foresight for b in batches if b.foresight})
        return results

    @classmethod
    def _of_runs(cls, manifest: dict[str, Any], runs: pd.DataFrame, notes: list[Any]) -> Self:
        """Give results that keep no schedules and no trajectories."""
        days, names = manifest["scenario"]["days"], list(manifest["policies"])
        tables = runs.drop(columns=derived(manifest), errors="ignore").reset_index(drop=True)
        empty = pd.DataFrame(columns=_SCHEDULES), pd.DataFrame(notes, columns=_NOTES)
        rest = dataset([], names, range(0), days, []), _decisions([], manifest)
        return cls._typed(manifest | {"keep": 0}, tables, *empty, *rest)

    @classmethod
    def _typed(
        cls,
        manifest: dict[str, Any],
        runs: pd.DataFrame,
        schedules: pd.DataFrame,
        notes: pd.DataFrame,
        data: "xr.Dataset",
        decisions: pd.DataFrame,
    ) -> Self:
        kinds: dict[str, Any] = dict.fromkeys(("run", "times", *COUNTS), np.int64)

        def typed(table: pd.DataFrame, **own: Any) -> pd.DataFrame:
            wanted = {name: (kinds | own).get(str(name), float) for name in table}
            types = zip(wanted.items(), table.dtypes, strict=True)
            others = {name: kind for (name, kind), own in types if kind is str or own != kind}
            return table.assign(**{str(name): table[name].astype(others[name]) for name in others})

        try:
            runs, schedules = typed(runs, policy=str), typed(schedules, policy=str, control=str)
            text = dict.fromkeys(_TEXT, str)
            notes, decisions = (typed(table, day=np.int64, **text) for table in (notes, decisions))
        except ValueError as error:
            raise InputError(f"a stored table is damaged: {error}") from None
        for column, kept in _compliance(manifest, runs).items():
            runs[column] = kept
        return cls(manifest, runs, schedules, notes, data, decisions)

    def _compared(self) -> list[str]:
        return [name for name in dict.fromkeys((*_COMPARED, *self._further())) if name in self.runs]

    def _capped(self) -> list[str]:
        return [peak_column(name) for name in self.manifest["goal"]["caps"]]

    def _drawn(self) -> list[str]:
        """The columns of true parameters, which follow those of the built-in metrics."""
        columns = list(self.runs.columns)
        own = {*self.manifest["scenario"].get("metrics", ()), *derived(self.manifest), "shielded"}
        return [name for name in columns[columns.index(COUNTS[-1]) + 1 :] if name not in own]

    def _further(self) -> list[str]:
        """The columns that this scenario has beyond those of any."""
        kinds = ("peak_", "total_", "cost_", "days_over_", "load_over_", "shielded")
        further = [
            name
            for name in self.runs.columns.drop(self._drawn())
            if name.startswith(kinds) or name.endswith(AFTER_RELEASE)
        ]
        return list(dict.fromkeys([*further, *self.manifest["scenario"].get("metrics", ())]))

    def _of(self, policy: str) -> pd.DataFrame:
        name = look_up(policy, self.policies, "policy")
        return self.runs[self.runs["policy"] == name].set_index("run")

    def messages(self) -> pd.DataFrame:
        """Give each distinct note of each policy, with the number of runs that it concerns."""
        notes = self.notes.assign(
            runs=np.where(self.notes["run"] == ALL_RUNS, self.manifest["scenario"]["runs"], 1)
        )
        groups = notes.groupby(["policy", "kind", "message"], sort=False)
        return groups.agg(
            runs=("runs", "sum"), run=("run", "first"), day=("day", "first")
        ).reset_index()

    def __repr__(self) -> str:
        table = self._brief().to_string(float_format="{:.4g}".format)
        return "\n".join([table, *self._remarks()])

    def _repr_html_(self) -> str:
        remarks = (f"<p>{html.escape(remark)}</p>" for remark in self._remarks())
        return "\n".join([self._brief().to_html(float_format="{:.4g}".format), *remarks])

    def _remarks(self) -> list[str]:
        later = after_release(self, self.summary())
        replay = self.manifest["scenario"].get("replay", {}).get("remarks", ())
        return [
            *first_errors(self.errors),
            *self.manifest.get("warnings", ()),
            *(text for own in self.manifest.get("tuned", {}).values() for text in own["warnings"]),
            *self.manifest["remarks"],
            *tuned_options(self.manifest),
            *replay,
            *later,
            *rebounds(self.manifest, self.runs),
        ]

    def _brief(self) -> pd.DataFrame:
        summary = self.summary()
        shown = ["runs", "within_cap", "final_size", "excess", "peak", "cost", "failures"]
        if summary["excess"].isna().all() and summary["runs"].any():
            shown.remove("excess")
        shown[-2:-2] = [name for name in self._capped() if name not in shown]
        shown[-2:-2] = ["deaths"] * ("replay" in self.manifest["scenario"])
        shown[-1:-1] = [name for name in ("objective", "shielded") if name in summary]
        if summary["missing"].any():
            shown.append("missing")
        return summary.filter([*shown, *self.manifest["scenario"].get("metrics", ())])
