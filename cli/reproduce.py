"""`epiloop reproduce`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .terminal import Json, console, print_json, progress_bar, safe, say, table

if TYPE_CHECKING:
    from ..scenarios import Reproduction


def reproduce(
    paper: Annotated[
        str | None,
        typer.Argument(
            help="rovenskaya, britton, feng, grigorieva, sereno, tuberculosis, dengue, "
            "vaccine-stock, bubar, bin, angulo or barrier. Default: all."
        ),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the plots go.")] = Path(
        "results/papers"
    ),
    as_json: Json = False,
    inputs: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The data of Bubar et al., which are not bundled."),
    ] = None,
) -> None:
    """Compute a paper's figures, print them beside the printed ones, and draw its plots."""
    from ..inputs.spec import look_up
    from ..report.papers import plot_paper
    from ..report.pictures import save
    from ..scenarios import papers

    names = [look_up(paper, papers.PAPERS, "paper")] if paper else list(papers.PAPERS)
    done = []
    out.mkdir(parents=True, exist_ok=True)
    for name in names:
        if (needed := papers.needs(name)) and inputs is None:
            say(f"Skipped {name}: give --inputs, {needed}.", stderr=as_json)
            continue
        with progress_bar(name):
            done.append(papers.reproduce(name, inputs if needed or paper else None))
            save(plot_paper(done[-1]), out / f"{name}.png")
        if not as_json:
            _show(done[-1])
    failed = sum(check.verdict == "FAILS" for each in done for check in each.checks)
    if as_json:
        print_json({each.paper: each.table().to_dict("records") for each in done})
    elif done:
        count = sum(len(each.checks) for each in done)
        say(
            f"{count - failed} of {count} figures are within their tolerance. Plots: {out}",
            wrap=False,
        )
    if failed:
        raise typer.Exit(1)


def _show(reproduction: "Reproduction") -> None:
    say(reproduction.citation, "bold")
    rows = table(["figure"], ["printed", "computed", ""])
    reasons: list[str] = []
    for check in reproduction.checks:
        verdict: str = check.verdict
        if check.why and verdict != "agrees":
            if check.why not in reasons:
                reasons.append(check.why)
            verdict += f" [{reasons.index(check.why) + 1}]"
        if check.verdict == "FAILS":
            reasons.append(f"{check.name.strip()} should be {check.reference}.")
            verdict = f"FAILS [{len(reasons)}]"
        style = {"FAILS": "bold red", "differs": "yellow"}.get(check.verdict, "")
        rows.add_row(
            check.name, check.printed or "-", f"{check.computed:.6g}", safe(verdict, style)
        )
    console().print(rows)
    for number, reason in enumerate(reasons, 1):
        say(f"[{number}] {reason}")
    console().print()
