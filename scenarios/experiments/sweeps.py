"""Sweeps: one scenario over lists of values, on the same random numbers."""

import itertools
import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...inputs import limits
from ...inputs.errors import InputError, under
from ...inputs.paths import relative_to
from ...inputs.spec import Spec, canonical, look_up, rekey
from ..execution.effort import Execution, Progress
from ..execution.study import as_scenario
from ..files import plain
from ..results.fingerprint import fingerprint
from ..results.statistics import paired
from ..results.style import canvas, legend
from ..scenario import Scenario
from . import sweep_plots
from .collection import Collection, in_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Sweep(Collection):
    """What `sweep` returns. `runs` and `summary()` have a column for each swept key."""

    kind = "sweep"

    def compare(
        self, point: Any = None, baseline: Any = None, policy: str | None = None
    ) -> pd.DataFrame:
        """Give mean paired differences of points less a baseline point, with their 95% intervals.

        A point is given by its values, as in `{"reporting.delay.mean": 3}`, or by the bare value of
        the one swept key. Left out, `point` is all others and `baseline` the first.
        """
        first = 0 if baseline is None else self._place(baseline, "baseline")
        others = [place for place in range(len(self.parts)) if place != first]
        names = self.policies if policy is None else [look_up(policy, self.policies, "policy")]
        tables = {}
        for place in others if point is None else [self._place(point, "point")]:
            part, base = self.parts[place], self.parts[first]
            metrics = [name for name in part._compared() if name in base.runs]
            for name in (name for name in names if name in part.policies and name in base.policies):
                label = (*self.manifest["labels"][place].values(), name)
                tables[label] = paired(part._of(name), base._of(name), metrics)
        if not tables:
            raise InputError("there is no other point with the same policy to compare with.")
        return pd.concat(tables, names=[*self.keys, "policy"])

    def _place(self, point: Any, what: str) -> int:
        with under(what):
            given = point if isinstance(point, Mapping) else {self.keys[0]: point}
            wanted = {key: _label(own) for key, own in rekey(given, self.keys).items()}
            labels = self.manifest["labels"]
            places = [n for n, label in enumerate(labels) if wanted.items() <= label.items()]
            if len(places) != 1:
                raise InputError(f"must name one point, such as {labels[0]}, not {point!r}.")
        return places[0]

    def plot(
        self, metric: str = "final_size", axes: "Axes | Sequence[Axes] | None" = None
    ) -> "Figure":
        """Draw a column of the summary: lines over one key, or a heat map for each policy over
        two."""
        metric = look_up(metric, self.summary().columns, "metric")
        if len(self.keys) == 2:
            return sweep_plots.maps(self, metric, self.policies, axes)
        return sweep_plots.lines(self, metric, axes)  # type: ignore[arg-type]

    def plot_front(self, axes: "Sequence[Axes] | None" = None) -> "Figure":
        """Draw the front of cost against final size, and against peak, on two axes."""
        figure, grid = canvas(axes, 1, 2, (10, 4.6))
        for metric, ax in zip(("final_size", "peak"), grid, strict=True):
            sweep_plots.front(self, metric, ax)
        legend(figure, grid, axes is None)
        return figure


def sweep(
    scenario: Scenario | str | Path,
    over: Mapping[str, Iterable[Any]],
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    keep: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
    batch: int | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Run a scenario at every combination of values, such as `{"model.r0": [2.5, 3, 3.5]}`.

    A point at which an open-loop goal cannot be met is listed in `errors`, and the others go on.
    The other arguments are those of `run`.
    """
    execution = Execution(workers=workers, scheduler=scheduler, batch=batch, progress=progress)
    home = nullcontext() if isinstance(scenario, Scenario) else relative_to(Path(scenario).parent)
    scenario = as_scenario(scenario)
    axes = {key: _labelled(key, given) for key, given in over.items()}
    if len(set(map(canonical, axes))) < len(axes):
        raise InputError("names a key twice. List all its values in one.", "over")
    for name, policy in scenario.policies.items():
        tuned = policy.tune if isinstance(policy.tune, dict) else ()
        for key in {canonical(f"policies.{name}.{own}") for own in tuned} & {*map(canonical, axes)}:
            raise InputError("is tuned, which would undo the sweep. Take it out of `tune`.", key)
    points = math.prod(map(len, axes.values()))
    if not axes or points > limits.SWEEP_POINTS:
        raise InputError(
            f"a sweep needs a key, and may have up to {limits.SWEEP_POINTS} points.", "over"
        )
    labelled = []
    with home:
        for point in itertools.product(*axes.values()):
            label = {_column(key): text for key, (text, _) in zip(axes, point, strict=True)}
            changes = {key: value for key, (_, value) in zip(axes, point, strict=True)}
            try:
                labelled.append((label, scenario.changed(changes)))
            except InputError as error:
                raise InputError(f"with {in_words(label)}: {error}") from None
    return Sweep._run(scenario.title, labelled, keep, out, overwrite, execution)


def _labelled(key: str, given: Iterable[Any]) -> list[tuple[Any, Any]]:
    """Each value after its label. Different objects that read alike are numbered."""
    if isinstance(given, str | Mapping | Spec) or not isinstance(given, Iterable):
        raise InputError(f"needs a list of values, not {given!r}.", key)
    values = list(itertools.islice(given, limits.SWEEP_POINTS + 1))
    labels = [_label(value) for value in values]
    times = Counter(labels)
    kinds = {
        (label, isinstance(label, str) and times[label] > 1 and fingerprint(value))
        for label, value in zip(labels, values, strict=True)
    }
    if not values or len(kinds) < len(values):
        raise InputError("needs one or more values, each once.", key)
    labels = [f"{label} #{n}" if times[label] > 1 else label for n, label in enumerate(labels, 1)]
    return list(zip(labels, values, strict=True))


def _column(key: str) -> str:
    """`runs` is also a column of the summary."""
    return "scenario.runs" if key.lower() == "runs" else key


def _label(value: Any) -> Any:
    """A value as one cell of a table."""
    if isinstance(value, Spec):
        given = {key: item for key, item in value if key in value.model_fields_set and item != {}}
        settings = ", ".join(f"{key}={_label(item)}" for key, item in given.items())
        return f"{type(value).__name__}({settings})"
    value = "left out" if value is None else plain(value)
    return json.dumps(value) if isinstance(value, list | dict) else value
