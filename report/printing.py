"""Figures and tables for a paper: at a journal's width, and as LaTeX or Markdown."""

import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..inputs.errors import InputError, under
from ..inputs.spec import look_up
from ..scenarios.experiments.benchmarking import Benchmark
from ..scenarios.experiments.sweeps import Sweep
from ..scenarios.results import folder
from ..scenarios.results.results import Results
from ..scenarios.results.style import Sheet, drawing_on, printable
from . import figures, findings, tables
from .choice import plot_choice
from .html import chosen, stored_study
from .latex import latex_text
from .pictures import save
from .sections import can_be_paired

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTHS = {"column": 3.5, "page": 7.2}
"""Inches: 89 and 183 mm, one and two columns in most journals."""
_NARROWEST, _WIDEST = 2.5, 20.0
_SETTINGS = {
    "font.size": 8,
    "lines.linewidth": 1.1,
    "axes.linewidth": 0.6,
    "pdf.fonttype": 42,  # many journals refuse the default, Type 3
    "ps.fonttype": 42,
    "svg.hashsalt": "epiloop",
}
_DOTS_PER_INCH = 600
_HEADING_LETTERS = 12
"""LaTeX does not wrap a heading, so one that is longer than this is stacked."""


def for_print(width: str | float = "column") -> AbstractContextManager[None]:
    """Give figures a journal's width and 8-point text, inside a `with` block.

    `width` is "column" (89 mm), "page" (183 mm), or inches. Save the figure inside the block, too.
    """
    return drawing_on(Sheet(_inches(width)), _SETTINGS)


def format_table(study: Results | Sweep | Benchmark, style: str = "markdown") -> str:
    """Write the main table with its caption, as "markdown" or as "latex", which needs booktabs."""
    with under("style"):
        return _STYLES[look_up(style, _STYLES, "style")](_main_table(study))


def export(
    study: Results | Sweep | Benchmark | str | Path,
    path: str | Path,
    *,
    width: str | float = "column",
    format: str = "pdf",
    overwrite: bool = False,
    policies: Sequence[str] | None = None,
    baseline: Any = None,
) -> list[Path]:
    """Write a study's figures and tables into a folder, and give the files' paths.

    `study` may be a results folder. `width` is that of `for_print`; `format` is pdf, svg or png.
    `policies` are the only ones to show. `baseline` is the policy, or a sweep's point, from which
    the differences are taken.
    """
    with under("format"):
        format = look_up(format, ("pdf", "svg", "png"), "format")
    sheet = Sheet(_inches(width), detached=True)
    path = Path(path)
    study = stored_study(study) if isinstance(study, str | Path) else study
    study = chosen(study, policies, baseline)
    drawn = {path / f"{name}.{format}": draw for name, draw in _figures(study)}
    shown = {"summary": _main_table(study)}
    if isinstance(study, Results) and (pairs := findings.baselines(study)):
        shown["differences"] = tables.differences(study, pairs, tables.main_metrics(study))
    elif isinstance(study, Sweep) and can_be_paired(study):
        shown["differences"] = tables.point_differences(study, baseline)
    elif isinstance(study, Benchmark):
        shown["chances"] = tables.chances(study)
        if baseline := study.manifest.get("baseline"):
            others = {name: baseline for name in study.ranking().index if name != baseline}
            shown["differences"] = tables.differences(study, others, ["within_cap", "cost_ratio"])
    texts = {
        path / f"{name}.{ending}": write(table)
        for name, table in shown.items()
        for ending, write in (("tex", _latex), ("md", _markdown))
    }
    for file in (*drawn, *texts):
        if file.exists() and not overwrite:
            raise InputError(f"{file} exists. Choose another folder, or pass --overwrite.")
    path.mkdir(parents=True, exist_ok=True)
    with drawing_on(sheet, _SETTINGS):
        for file, draw in drawn.items():
            save(draw(), file, _DOTS_PER_INCH)
    for file, text in texts.items():
        folder.write(file, text)
    return [*drawn, *texts]


def _inches(width: str | float) -> float:
    with under("width"):
        try:
            inches = float(width)
        except ValueError:
            return _WIDTHS[look_up(str(width), _WIDTHS, "width")]
        if not _NARROWEST <= inches <= _WIDEST:
            raise InputError(f"is in inches, from {_NARROWEST:g} to {_WIDEST:g}, not {inches:g}.")
    return inches


def _figures(study: Results | Sweep | Benchmark) -> Iterator[tuple[str, Callable[[], "Figure"]]]:
    if isinstance(study, Benchmark):
        yield "ranking", partial(figures.plot_ranking, study)
        for metric in ("within_cap", "cost_ratio"):
            yield metric, partial(figures.plot_suite, study, metric)
    elif isinstance(study, Sweep):
        for metric in filter(study.summary().__contains__, tables.main_metrics(study.parts[0])):
            yield re.sub(r"\W+", "_", metric), partial(study.plot, metric)
        yield "front", study.plot_front
    else:
        if "prevalence" in study.trajectories:
            yield "overview", study.plot
        if study.manifest["goal"]["caps"]:
            yield "choice", partial(plot_choice, study)
        yield "tradeoff", partial(figures.plot_tradeoff, study)


def _main_table(study: Results | Sweep | Benchmark) -> tables.Table:
    if isinstance(study, Results):
        table = tables.summary(study, brief=True)
        return table._replace(caption=f"{findings.goal_in_words(study)} {table.caption}".strip())
    if isinstance(study, Sweep):
        return tables.points(study, brief=True)
    return tables.ranking(study, brief=True)


def _markdown(table: tables.Table) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_|<>\[\]$&~])", r"\\\1", printable(text))

    figures = len(table.headings) - table.labels
    rows = [list(map(escaped, table.headings)), [":--"] * table.labels + ["--:"] * figures]
    rows += [
        [escaped(text) + (f" ({ends[0]} to {ends[1]})" if ends else "") for _, text, ends in row]
        for row in table.rows
    ]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows) + f"\n{escaped(table.caption)}\n"


def _latex(table: tables.Table) -> str:
    def escaped(text: str) -> str:
        return latex_text(printable(text))

    def figure(text: str) -> str:
        return re.sub(r"^-(?=\d)", "$-$", escaped(text))

    def heading(text: str, side: str) -> str:
        lines = map(
            escaped,
            textwrap.wrap(text, _HEADING_LETTERS, break_long_words=False, break_on_hyphens=False),
        )
        return f"\\shortstack[{side}]{{" + r"\\".join(lines) + "}"

    sides = "l" * table.labels + "r" * (len(table.headings) - table.labels)
    body = []
    for row in table.rows:
        body.append([escaped(cell.text) for cell in row[: table.labels]])
        body[-1] += [figure(cell.text) for cell in row[table.labels :]]
        if any(cell.ends for cell in row):
            ranges = (cell.ends and " to ".join(map(figure, cell.ends)) for cell in row)
            body.append([f"{{\\scriptsize {text}}}" if text else "" for text in ranges])
    lines = [
        r"\begin{table*}",
        r"\centering\small",
        f"\\caption{{{escaped(table.caption)}}}",
        f"\\begin{{tabular}}{{{sides}}}",
        r"\toprule",
        " & ".join(map(heading, table.headings, sides)) + r" \\",
        r"\midrule",
        *(" & ".join(row) + r" \\" for row in body),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


_STYLES = {"markdown": _markdown, "latex": _latex}
