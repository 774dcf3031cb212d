"""The data behind the report's slider, which steps through the decisions of one run."""

from typing import Any

import numpy as np

from ..scenarios.loop.foresight import rounded
from ..scenarios.results import decision_plot
from ..scenarios.results.decision_plot import belief_of, signal
from ..scenarios.results.reasons import reason
from ..scenarios.results.results import Results
from ..scenarios.results.style import printable
from ..scenarios.results.variants import in_words, unit_of


def sliders(results: Results) -> list[dict[str, Any]]:
    """Give what `slider.js` draws, for each feedback policy whose first run was kept."""
    return [_slider(results, name, seen) for name, seen in results._foresight.items() if seen]


def _slider(results: Results, policy: str, foresight: list[dict[str, Any]]) -> dict[str, Any]:
    run = results.trajectories.sel(policy=policy).isel(run=0)
    caps, decisions = results.manifest["goal"]["caps"], results.decisions
    records = decisions[(decisions["policy"] == policy) & (decisions["run"] == int(run["run"]))]
    by_day = dict(iter(records.groupby("day")))
    outputs = {}
    for name in list(caps) or ["prevalence"]:
        factor, unit = unit_of(results, name)
        truth = signal(run, name)
        top = max(np.nanmax(truth), caps.get(name, 0.0))
        outputs[name] = {
            "label": printable(f"{in_words(name)} ({unit.split(' of')[0]})"),
            "factor": factor,
            "cap": caps.get(name),
            "top": float(decision_plot.HEADROOM * top) or 1.0,
            "truth": rounded(truth),
            "belief": rounded(belief_of(run, name)),
        }
    controls = results.manifest["model"]["controls"] or ["level"]
    levels = np.array([signal(run, name) for name in controls])
    steps: list[dict[str, Any]] = []
    for seen in (each for each in foresight if each["day"] in by_day):
        rows = by_day[seen["day"]]
        shown = [name for name in rows["binding"].iloc[0].split(", ") if name in seen["bands"]]
        why = printable(reason(results.manifest, rows))
        steps.append(seen | {"reason": why, "output": (*shown, *outputs)[0]})
    if len(controls) > decision_plot.MOST_CONTROLS:
        controls, levels = ["mean of the controls"], levels.mean(axis=0, keepdims=True)
        steps = [s | {"plan": rounded(np.mean(s["plan"], axis=0, keepdims=True))} for s in steps]
    return {
        "policy": policy,
        "run": int(run["run"]),
        "outputs": outputs,
        "controls": list(map(printable, controls)),
        "levels": rounded(levels),
        "steps": steps,
    }
