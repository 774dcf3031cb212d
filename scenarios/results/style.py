"""What all figures share: colours, labels that stay text, and a sheet to draw on."""

import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import date, timedelta
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...inputs.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PALETTE = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),  # Okabe and Ito
    *("#332288", "#882255", "#999933", "#555555"),  # Tol's muted scheme, and a grey
)
"""Colours that stay apart under the common kinds of colour blindness."""
GUIDE: dict[str, Any] = {"color": "black", "linewidth": 0.9, "linestyle": ":"}
LABELS = {
    "final_size": "Final size (share of population)",
    "excess": "Excess over the herd threshold (share)",
    "peak": "Peak prevalence (share of population)",
    "cost": "Cost (level-days)",
    "sdi": "SDI (days)",
    "cost_ratio": "Cost over the reference's (ratio)",
    "score": "Score (0: lockdown, 1: reference)",
    "switches": "Switches (count)",
    "deaths": "Deaths (share of population)",
    "within_cap": "Runs within the cap (share)",
    "objective": "Objective (weighted sum)",
    "days_over_prevalence": "Time over the cap (days)",
    "prevalence": "Prevalence (share of population)",
    "susceptible": "Susceptible (share of population)",
    "level": "Level (share of contacts removed)",
    "Rt": "Rt (cases per case)",
    "day": "Time (days)",
}
DASHES = ("-", "--", "-.", ":")
_MARKERS = "osD^vPX<>*"
_LETTER_WIDTH = 0.56
"""Of an average letter, as a share of the font's size."""
_FLATTEST = 0.72
"""A stack of axes on a narrow sheet keeps at least this share of its height."""


class Sheet(NamedTuple):
    """Where new figures go."""

    width: float | None = None
    """In inches. Left out: each figure's own."""
    detached: bool = False
    """Whether pyplot never hears of them, so that they need not be closed."""


_sheet: ContextVar[Sheet] = ContextVar("sheet", default=Sheet())  # noqa: B039


@contextmanager
def drawing_on(sheet: Sheet, settings: Any) -> Iterator[None]:
    """Inside, figures go on this sheet, with these settings of Matplotlib."""
    import matplotlib

    token = _sheet.set(sheet)
    try:
        with matplotlib.rc_context(settings):
            yield
    finally:
        _sheet.reset(token)


def sheet_width(usual: float) -> float:
    """In inches, for a figure that would like the usual one."""
    return _sheet.get().width or usual


def em() -> float:
    """The size of the font, in inches."""
    import matplotlib

    return float(matplotlib.rcParams["font.size"]) / 72


def letters_in(inches: float) -> int:
    """About how many letters fit."""
    return max(int(inches / (_LETTER_WIDTH * em())), 8)


def new_figure(size: tuple[float, float], layout: Any = "constrained") -> "Figure":
    """An empty figure of this size in inches."""
    if _sheet.get().detached:
        from matplotlib.figure import Figure

        return Figure(figsize=size, layout=layout)
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout=layout)


def tidy(ax: "Axes") -> None:
    """Two spines and a faint grid."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.5)


def colour(index: int) -> str:
    """The colour of the policy at this place in its scenario."""
    return PALETTE[index % len(PALETTE)]


def pen(index: int, **more: Any) -> dict[str, Any]:
    """How that policy's lines are drawn. Its id lets a report hide them."""
    dashes = DASHES[index // len(PALETTE) % len(DASHES)]
    return {"color": colour(index), "linestyle": dashes, "gid": f"policy-{index}"} | more


def marker(index: int) -> str:
    """That policy's marker, so that colour is not the only cue."""
    return _MARKERS[
        (index + index // len(PALETTE)) % len(_MARKERS)
    ]  # a colour returns with another


def printable(text: object) -> str:
    """Text in which no character can steer a terminal or reorder a line."""
    shown = (
        repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") or c in _REORDER else c
        for c in str(text)
    )
    return "".join(shown)


_REORDER = frozenset(map(chr, (*range(0x202A, 0x202F), *range(0x2066, 0x206A), 0xFFFE, 0xFFFF)))


def literal(text: object, width: int = 70, lines: int = 3) -> str:
    """Text that Matplotlib shows as typed, on at most so many lines."""
    shown = printable(text)
    if lines == 1 and len(shown) > width:  # names often differ only at their end
        shown = f"{shown[: width // 2 - 1]}\u2026{shown[-width // 2 :]}"
    wrapped = textwrap.fill(shown, width, max_lines=lines, placeholder="...").replace("$", r"\$")
    return f" {wrapped}" if wrapped.startswith("_") else wrapped  # a legend would leave it out


def canvas(
    axes: "Axes | Sequence[Axes] | None",
    rows: int,
    columns: int,
    size: tuple[float, float],
    **options: Any,
) -> tuple["Figure", list["Axes"]]:
    """A new figure with a grid of axes, or the user's own axes and their figure."""
    if axes is None:
        width, height = sheet_width(size[0]), size[1]
        if columns > 1 and width < size[0] / 2:  # side by side they would be too narrow
            rows, columns, height = rows * columns, 1, height * columns
        shrunk = max(width / size[0], _FLATTEST) if rows > 1 else (width / size[0]) ** 0.5
        figure = new_figure((width, height * min(shrunk, 1.0)))
        grid = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    else:
        grid = list(np.array(axes, dtype=object).flat)
        if len(grid) != rows * columns:
            raise InputError(f"this figure needs {rows * columns} axes, not {len(grid)}.", "axes")
        figure = grid[0].figure.figure
    for ax in grid:
        tidy(ax)
    return figure, grid


def legend(figure: "Figure", grid: Sequence["Axes"], own: bool, columns: int = 3) -> None:
    """One legend for all axes: under a figure of our own, or else inside the first axes."""
    entries: dict[str, Any] = {}
    for ax in grid:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries and own:
        below: Any = "outside lower center"
        longest = max(len(line) for label in entries for line in label.splitlines())
        columns = max(min(columns, letters_in(figure.get_figwidth()) // (longest + 3)), 1)
        look: dict[str, Any] = {"fontsize": "small", "frameon": False, "columnspacing": 1.2}
        drawn = figure.legend(entries.values(), entries, loc=below, ncols=columns, **look)
        lines = sum(label.count("\n") + 1.5 for label in entries) / columns
        figure.set_figheight(figure.get_figheight() + 0.85 * em() * max(lines - 3, 0))
        for text, handle in zip(drawn.get_texts(), entries.values(), strict=True):
            text.set_gid(handle.get_gid())
    elif entries:
        grid[0].legend(entries.values(), entries, fontsize="small", frameon=False)


def time_axis(ax: "Axes", scenario: dict[str, Any]) -> None:
    """Label an axis of days: with dates, if the scenario replays an epidemic that has them."""
    zero = scenario.get("dates", {}).get("day_zero") if "replay" in scenario else None
    ax.set_xlabel("Date" if isinstance(zero, str) else LABELS["day"])
    if isinstance(zero, str):
        first = date.fromisoformat(zero)
        ax.xaxis.set_major_formatter(lambda day, _: (first + timedelta(day)).strftime("%d %b\n%Y"))


def guide(ax: "Axes", height: float, text: str) -> None:
    """A labelled horizontal line, such as the cap."""
    ax.axhline(height, **GUIDE)
    place = {"xycoords": ax.get_yaxis_transform(), "xytext": (0, 2), "textcoords": "offset points"}
    ax.annotate(text, (0.995, height), ha="right", va="bottom", fontsize="small", **place)  # type: ignore[arg-type]
