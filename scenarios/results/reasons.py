"""Why an order was given, in a sentence or two, from the record of its decision."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...controllers.compliance import NOISY_RUN
from ...estimators import Belief
from ...inputs.spec import canonical
from ...plant.controls import Stairs
from .variants import Plotted, unit_of

if TYPE_CHECKING:
    import pandas as pd

_VISIBLE = 5e-4
"""Of a level. A smaller change of an order is not mentioned."""
_MOST_NAMED = 4
"""Controls whose levels are spelt out."""
_LARGE_MOVE, _MANY_TURNS = 0.2, 4
"""A plan swings if so many changes of at least this size each undo the one before."""
_STATUS = {
    "relaxed": "The policy expected to miss a part of the goal.",
    "failed": "The solver failed at this decision.",
}


def reason(manifest: dict[str, Any], rows: "pd.DataFrame") -> str:
    """Explain one decision, given its rows of `Results.decisions`."""
    first = rows.iloc[0]
    settings = manifest["scenario"]["policies"][first["policy"]]
    limits = [
        _limit(manifest, settings, name) for name in filter(None, first["binding"].split(", "))
    ]
    risk = settings.get("shield") or settings.get("risk")
    changed = (rows["ordered"] - rows["asked"]).abs() > _VISIBLE
    start = f" from day {first['day'] + settings['delay']}" if settings.get("delay") else ""
    said = [f"On day {first['day']} it ordered {_levels(rows, 'ordered')}{start}."]
    if changed.any():
        cause = limits.pop(0) if limits else "the rules on its orders"
        wanted = f"The controller proposed {_levels(rows[changed], 'asked')}"
        if risk and cause.startswith("the cap"):
            key = "shield" if settings.get("shield") else "risk"
            said.append(
                f"{wanted}, but under the belief that was too likely to break {cause}. So the "
                f"safety filter behind its {key} took the nearest order that it could allow."
            )
        else:
            said.append(f"{wanted}, and {cause} changed that.")
        said += [f"Its plan was also shaped by {' and '.join(limits)}."] if limits else []
    elif limits:
        said.append(f"Its plan was decided by {' and '.join(limits)}.")
    else:
        said.append(
            "No cap or total decided that. It is the policy's own choice, within its rules."
        )
    said += [_STATUS[first["status"]]] if first["status"] in _STATUS else []
    if not math.isnan(first["risk_used"]):
        allowed = f", of the {100 * risk:.3g}% allowed" if risk else ""
        said.append(f"Its orders so far had taken a risk of {first['risk_used']:.1%}{allowed}.")
    return " ".join(said)


def believed(results: Plotted, belief: Belief, outputs: Sequence[str]) -> str:
    """Say what a policy believed of some outputs and of Rt, with the 90% intervals."""
    parts = []
    for name in (*outputs, "Rt"):
        factor, unit = unit_of(results, name)
        form, people = (",.0f", " people") if unit == "people" else (".3g", "")
        values = belief[name], *belief.interval(name)
        centre, low, high = (f"{factor * value:{form}}" for value in values)
        spread = f" ({low} to {high})" * (low != high)
        parts += [f"{name.replace('_', ' ')} at {centre}{people}{spread}"] * (centre != "nan")
    return f"It put {' and '.join(parts)}."


def about_the_plan(
    results: Plotted, rows: "pd.DataFrame", plan: Stairs, forecast: "pd.DataFrame"
) -> list[str]:
    """Account for what may look wrong in an optimiser's plan: swings, or a forecast over a cap."""
    said, caps = [], results.manifest["goal"]["caps"]
    moves = np.diff(plan.between(rows["day"].iloc[0], math.inf).sum(axis=1))
    large = np.sign(moves[abs(moves) > _LARGE_MOVE])
    if (np.diff(large) != 0).sum() >= _MANY_TURNS:
        said.append(
            "The plan swings because its objective has no price on change: see the option smooth."
        )
    over = any(not NOISY_RUN.keeps_cap(forecast[name].max(), cap) for name, cap in caps.items())
    if over and ((rows["ordered"] - rows["asked"]).abs() > _VISIBLE).any():
        said.append(
            "The rest of the plan was made for the proposed order, so its forecast may pass the "
            "cap. Later decisions revise it."
        )
    return said


def _limit(manifest: dict[str, Any], settings: dict[str, Any], name: str) -> str:
    words = name.replace("_", " ")
    if name == "final_size":
        return "the limit on the final size"
    if name in manifest["goal"]["totals"] and name not in manifest["goal"]["caps"]:
        return "the budget" if name == "level" else f"the total of {words}"
    if canonical(name) in map(canonical, settings.get("end_caps") or ()):
        return f"the {'cap or the ' * (name in manifest['goal']['caps'])}end cap on {words}"
    return f"the cap on {words}"


def _levels(rows: "pd.DataFrame", column: str) -> str:
    if "control" not in rows:
        return f"level {rows[column].iloc[0]:.2f}"
    used = rows if len(rows) <= _MOST_NAMED else rows[rows[column] > _VISIBLE]
    named = [f"{name} {level:.2f}" for name, level in used[["control", column]].to_numpy()]
    more = [f"{len(named) - _MOST_NAMED} more controls"] * (len(named) > _MOST_NAMED)
    return ", ".join([*named[:_MOST_NAMED], *more]) or "no measures"
