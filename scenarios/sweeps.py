"""Sweeps: one scenario over lists of values, on the same random numbers."""

import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..plant import InputError, limits
from ..plant.spec import canonical, look_up
from . import plots
from .collection import Collection
from .files import plain
from .scenario import Scenario
from .study import Execution, Progress, as_scenario
from .style import canvas, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Sweep(Collection):
    """What `sweep` returns. `runs` and `summary()` have a column for each swept key."""

    kind = "sweep"

    def plot(
        self, metric: str = "final_size", axes: "Axes | Sequence[Axes] | None" = None
    ) -> "Figure":
        """A column of the summary: lines over one key, or a heat map for each policy over two."""
        metric = look_up(metric, self.summary().columns, "metric")
        if len(self.keys) == 2:
            return plots.sweep_maps(self, metric, self.policies, axes)
        return plots.sweep_lines(self, metric, axes)  # type: ignore[arg-type]

    def plot_front(self, axes: "Sequence[Axes] | None" = None) -> "Figure":
        """The front of cost against final size, and against peak, on two axes."""
        figure, grid = canvas(axes, 1, 2, (10, 4.6))
        for metric, ax in zip(("final_size", "peak"), grid, strict=True):
            plots.sweep_front(self, metric, ax)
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
    scenario, axes = (
        as_scenario(scenario),
        {key: _values(key, given) for key, given in over.items()},
    )
    if len(set(map(canonical, axes))) < len(axes):
        raise InputError("names a key twice. List all its values in one.", "over")
    points = math.prod(map(len, axes.values()))
    if not axes or points > limits.SWEEP_POINTS:
        raise InputError(
            f"a sweep needs a key, and may have up to {limits.SWEEP_POINTS} points.", "over"
        )
    labelled = []
    for values in itertools.product(*axes.values()):
        changes = dict(zip(axes, values, strict=True))
        label = {_column(key): _label(value) for key, value in changes.items()}
        try:
            labelled.append((label, scenario.changed(changes)))
        except InputError as error:
            where = ", ".join(f"{key} = {value}" for key, value in label.items())
            raise InputError(f"with {where}: {error}") from None
    return Sweep._run(scenario.title, labelled, keep, out, overwrite, execution)


def _values(key: str, given: Iterable[Any]) -> list[Any]:
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"needs a list of values, not {given!r}.", key)
    values = list(itertools.islice(given, limits.SWEEP_POINTS + 1))
    if not values or len({_label(value) for value in values}) < len(values):
        raise InputError("needs one or more values, each once.", key)
    return values


def _column(key: str) -> str:
    """`runs` is also a column of the summary."""
    return "scenario.runs" if key.lower() == "runs" else key


def _label(value: Any) -> Any:
    """A value as one cell of a table."""
    value = "left out" if value is None else plain(value)
    return json.dumps(value) if isinstance(value, list | dict) else value
