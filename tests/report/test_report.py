import html
import json
import os
import re
import shutil
import subprocess

import pytest
from matplotlib.figure import Figure

from epiloop import report
from epiloop.scenarios import Policy, run, sweep

HOSTILE = ["<script>window.hacked=1</script>", r"$\frac{1$ & more", "_hidden", "日本語"]
NAMES = [*HOSTILE, *(f"policy {i}: " + "with a very long name " * 4 for i in range(6))]
BROWSER = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)

# The report runs in a frame, since a headless window cannot be as narrow as a phone.
PROBE = """<iframe style="width:{width}px;height:800px;border:0" srcdoc="{page}"></iframe><script>
document.querySelector("iframe").onload = (event) => {{
  const view = event.target.contentWindow, page = view.document;
  const all = (s) => [...page.querySelectorAll(s)];
  const shown = (s) => all(s).filter((e) => view.getComputedStyle(e).display !== "none").length;
  const column = (i) => [...all("tbody")[0].rows].map((row) => Number(row.cells[i].dataset.value));
  const found = {{ overflow: page.documentElement.scrollWidth - view.innerWidth }};
  found.hacked = !!view.hacked;
  found.names = all("nav label").map((label) => label.textContent.slice(2));
  const boxes = all("svg text").map((text) => text.getBoundingClientRect());
  found.smallest = Math.min(...boxes.map((box) => Math.max(box.height, box.width)));
  const box = page.querySelector(".decision"), slider = box.querySelector("input");
  found.sliders = all(".decision").length;
  found.steps = [2, 5].map((step) => {{
    slider.value = step;
    slider.dispatchEvent(new view.Event("input"));
    const [today, band] = [".today", ".forecast"].map((s) => box.querySelector(s).getBBox().x);
    return [box.querySelector("output").textContent, today, band];
  }});
  found.broken = /NaN|undefined/.test(all(".decision > svg").map((svg) => svg.innerHTML).join());
  found.marks = [shown("svg .policy-1"), shown("tr.policy-1")];
  all("nav input")[1].click();
  found.hidden = [shown("svg .policy-1"), shown("tr.policy-1"), shown("svg .policy-2")];
  const cost = all("th").findIndex((th) => th.textContent.startsWith("Cost"));
  found.sorted = [0, 1].map(() => (all("th button")[cost].click(), column(cost)));
  document.body.textContent = JSON.stringify(found);
}};
</script>"""


@pytest.fixture(scope="module")
def results(noisy):
    policies = {
        name: Policy(
            "threshold", "ekf" if i % 2 else None, on=0.01 * (1 + i // 2), level=0.8 - i / 20
        )
        for i, name in enumerate(NAMES)
    }
    return run(
        noisy(policies, title="</title><img src=x onerror='window.hacked=1'> $", runs=4, days=70),
        workers=1,
    )


@pytest.mark.filterwarnings("error", "ignore:overview.png shows boxes")
@pytest.mark.skipif(BROWSER is None, reason="needs Chromium on the PATH")
def test_the_report_works_offline_in_a_browser_at_desktop_and_phone_width(results, tmp_path):
    results.save(tmp_path / "out")
    page = report.rebuild_report(tmp_path / "out").read_text(encoding="utf-8")
    assert not re.search(r"""<[^<>]*\s(src|href)=["'](?!#|data:)""", page)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += [
        "--disable-background-networking",
        "--disable-component-update",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for width in (1280, 360):
        probe = tmp_path / "probe.html"
        probe.write_text(
            '<meta charset="utf-8">' + PROBE.format(width=width, page=html.escape(page)),
            encoding="utf-8",
        )
        dump = subprocess.run(
            [BROWSER, *flags, "--dump-dom", probe.as_uri()],
            capture_output=True,
            check=True,
            timeout=120,
        )
        found = json.loads(
            html.unescape(re.search(r"<body>(.*)</body>", dump.stdout.decode(), re.DOTALL)[1])
        )
        assert found["overflow"] <= 0
        assert not found["hacked"]
        assert found["names"] == NAMES
        assert found["smallest"] >= 8
        assert min(found["marks"]) > 0
        assert found["hidden"][:2] == [0, 0]
        assert found["hidden"][2] > 0
        assert (found["sliders"], found["broken"]) == (5, False)
        orders = results.decisions.query("policy == @NAMES[1] and run == 0").set_index("day")
        for day, (text, today, band) in zip((14, 35), found["steps"], strict=True):
            assert text.startswith(f"On day {day} it ordered level {orders['ordered'][day]:.2f}.")
            assert today == pytest.approx(band, abs=0.1)
        assert found["steps"][0][1] < found["steps"][1][1]
        costs = sorted(results.summary()["cost"])
        assert found["sorted"] == [costs, costs[::-1]]


def test_the_report_leads_with_the_finding(noisy, tmp_path):
    policies = {
        "none": "none",
        "plan": Policy("optimal", step=7),
        "fed": Policy("mpc", "clairvoyant", risk=0.01),
    }
    results = run(noisy(policies, runs=3), keep=0, workers=1)
    page = report.write_report(results, tmp_path, command="epiloop run mine.toml").read_text(
        encoding="utf-8"
    )
    cost = results.summary()["cost"]["fed"]
    assert (
        f"“fed” met the goal in 100% of runs, at a median cost of {cost:.1f} level-days. "
        "Open loop, “plan”" in page
    )
    assert "epiloop run mine.toml" in page


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize(
    "draw",
    [
        report.plot_phase,
        report.plot_tradeoff,
        report.plot_differences,
        lambda results, axes: report.plot_estimates(results, NAMES[1], axes=axes),
    ],
)
def test_each_figure_draws_on_the_users_axes_with_units(results, draw):
    figure = Figure()
    assert draw(results, axes=figure.subplots()) is figure
    assert figure.axes[0].get_xlabel().endswith(")")
    figure.draw_without_rendering()


def test_the_main_figure_keeps_one_colour_for_each_policy_and_shows_the_medians(results):
    figure = Figure()
    results.plot(figure.subplots(3))
    colours = [[line.get_color() for line in ax.lines[:10]] for ax in figure.axes]
    assert colours[0] == colours[1] == colours[2]
    assert len(set(colours[0])) == len(figure.axes[0].get_legend().get_texts()) == 10
    assert figure.axes[0].lines[3].get_ydata() == pytest.approx(
        results.trajectories["prevalence"][3].median("run").values
    )
    assert [ax.lines[10].get_ydata()[0] for ax in figure.axes[:2]] == pytest.approx([0.08, 0.4])


def test_a_sweeps_front_holds_only_points_that_none_beats(noisy):
    result = sweep(
        noisy({"p": Policy("lockdown", level=0.6, duration=20, start=5)}, runs=1),
        {"policies.p.start": [5, 20, 40], "policies.p.duration": [10, 30]},
    )
    figure, summary = Figure(), result.summary()
    result.plot_front(figure.subplots(2))
    assert (
        figure.axes[0].lines[1].get_ydata().tolist()
        == summary.groupby("policies.p.duration")["final_size"].min().tolist()
    )


def test_results_show_as_a_table_in_a_notebook(results):
    assert "&lt;script&gt;" in results._repr_html_()
