"""The report: one HTML file that needs nothing else, built from stored results alone."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..inputs.errors import InputError
from ..inputs.spec import look_up
from ..scenarios import files
from ..scenarios.experiments.benchmarking import Benchmark
from ..scenarios.experiments.collection import in_words
from ..scenarios.experiments.suites import REFERENCES
from ..scenarios.experiments.sweeps import Sweep
from ..scenarios.results import folder, provenance
from ..scenarios.results.results import Results
from ..scenarios.results.style import Sheet, colour, drawing_on, marker, printable
from ..scenarios.results.variants import looks
from . import caveats, findings, sections
from .pictures import save

_KINDS: dict[str, Any] = {"run": Results, "sweep": Sweep, "benchmark": Benchmark}
_GLYPHS = dict(zip("osD^vPX<>*", "●■◆▲▼✚✖◀▶★", strict=True))
"""For Matplotlib's markers."""


def write_report(
    results: Results | Sweep | Benchmark,
    path: str | Path,
    *,
    command: str | None = None,
    baseline: Any = None,
) -> Path:
    """Save results to a folder if they are not there yet, and write its report.html.

    `command` is shown as the way to reproduce them. `baseline` is the policy, or a sweep's point,
    from which the differences are taken.
    """
    path, shown = Path(path), chosen(results, None, baseline)
    with folder.claimed(path, results.manifest, overwrite=False) as finished:
        if not finished:
            results.save(path)
        stored = folder.read_manifest(path)
        if command is not None:
            folder.write_manifest(path, stored := stored | {"command": command})
        folder.write(path / "report.html", _page(shown, path, stored.get("command")))
        drawn = isinstance(results, Results) and "prevalence" in results.trajectories
        if drawn or isinstance(results, Sweep):
            with drawing_on(Sheet(detached=True), {}):
                save(results.plot(), path / "overview.png")  # type: ignore[union-attr]
    return path / "report.html"


def rebuild_report(path: str | Path, *, baseline: Any = None) -> Path:
    """Write the report of a stored run, sweep or benchmark again. No user's code is run."""
    return write_report(stored_study(path), path, baseline=baseline)


def chosen(
    study: Results | Sweep | Benchmark, policies: Sequence[str] | None, baseline: Any
) -> Results | Sweep | Benchmark:
    """Give a study with only some policies, and with a baseline for its differences."""
    if isinstance(study, Results):
        return study.select(policies, baseline) if policies or baseline else study
    policies = [policies] if isinstance(policies, str) else policies
    names = [look_up(name, study.policies, "policy") for name in policies or study.policies]
    if isinstance(study, Benchmark):
        baseline = baseline and look_up(baseline, study.policies, "baseline")
        names += [*REFERENCES, baseline]
    elif baseline is not None:
        study._place(baseline, "baseline")
    parts = (part.select([n for n in names if n in part.policies]) for part in study.parts)
    return type(study)(
        study.manifest | {"baseline": baseline}, (*parts,) if policies else study.parts
    )


def stored_study(path: str | Path) -> Results | Sweep | Benchmark:
    """Whatever a results folder holds."""
    kind = folder.read_manifest(Path(path)).get("kind")
    if kind == "tuning":
        raise InputError(f"{path} holds a tuning, which has no report. Run its tuned.toml.")
    if kind not in _KINDS:
        raise InputError(f"{path} holds results of the unknown kind {kind!r}.")
    study: Results | Sweep | Benchmark = _KINDS[kind].load(path)
    return study


def _page(results: Results | Sweep | Benchmark, path: Path, command: str | None) -> str:
    import jinja2

    if isinstance(results, Results):
        title = results.manifest["scenario"]["title"]
        headline = findings.run_headline(results)
        body = sections.of_run(results)
        scenarios = {"scenario.toml": results}
        command = command or "epiloop run scenario.toml"
    else:
        names = list(map(in_words, results.manifest["labels"]))
        title = results.manifest["title"]
        scenarios = dict(zip(names, results.parts, strict=True))
        if isinstance(results, Sweep):
            headline = findings.sweep_headline(results)
            body = sections.of_sweep(results)
            scenarios = {f"The first point: {names[0]}": results.parts[0]}
        else:
            headline = findings.benchmark_headline(results)
            body = sections.of_benchmark(results)
    parts = (results,) if isinstance(results, Results) else results.parts
    if isinstance(results, Results):
        marks = {name: (look.colour, look.marker) for name, look in looks(results).items()}
    else:
        marks = {name: (colour(i), marker(i)) for i, name in enumerate(results.policies)}
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    pages = jinja2.Environment(
        loader=loader,
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    pages.filters["printable"] = printable
    return pages.get_template("report.html").render(
        title=title or "epiloop results",
        headline=headline,
        warnings=list(caveats.warnings(*parts)),
        policies={
            name: (i, paint, _GLYPHS[shape])
            for i, (name, (paint, shape)) in enumerate(marks.items())
        },
        sections=list(body),
        command=command,
        scenarios={
            name: files.to_toml(provenance.stored(part.manifest, path)["scenario"])
            for name, part in scenarios.items()
        },
        versions=results.manifest["versions"],
    )
