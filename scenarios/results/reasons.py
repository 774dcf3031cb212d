"""Why an order was given, in a sentence or two, from the record of its decision."""

import math
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_VISIBLE = 5e-4
"""Of a level. A smaller change of an order is not mentioned."""
_MOST_NAMED = 4
"""Controls whose levels are spelt out."""
_STATUS = {
    "relaxed": "The policy expected to miss a part of the goal.",
    "failed": "The solver failed at this decision.",
}


def reason(manifest: dict[str, Any], rows: "pd.DataFrame") -> str:
    """Explain one decision, given its rows of `Results.decisions`."""
    first = rows.iloc[0]
    settings = manifest["scenario"]["policies"][first["policy"]]
    limits = [_limit(manifest, name) for name in filter(None, first["binding"].split(", "))]
    risk = settings.get("shield") or settings.get("risk")
    changed = (rows["ordered"] - rows["asked"]).abs() > _VISIBLE
    start = f" from day {first['day'] + settings['delay']}" if settings.get("delay") else ""
    said = [f"On day {first['day']} it ordered {_levels(rows, 'ordered')}{start}."]
    if changed.any():
        cause = limits.pop(0) if limits else "the rules on its orders"
        wanted = f"The controller proposed {_levels(rows[changed], 'asked')}"
        if risk and cause.startswith("the cap"):
            said.append(f"{wanted}. The safety filter found that too likely to break {cause}.")
        else:
            said.append(f"{wanted}, and {cause} changed that.")
        said += [f"Its plan was also shaped by {' and '.join(limits)}."] if limits else []
    elif limits:
        said.append(f"Its plan was decided by {' and '.join(limits)}.")
    else:
        said.append("No limit was in the way, so that is the policy's own choice.")
    said += [_STATUS[first["status"]]] if first["status"] in _STATUS else []
    if not math.isnan(first["risk_used"]):
        allowed = f", of the {100 * risk:.3g}% allowed" if risk else ""
        said.append(f"Its orders so far had taken a risk of {first['risk_used']:.1%}{allowed}.")
    return " ".join(said)


def _limit(manifest: dict[str, Any], name: str) -> str:
    words = name.replace("_", " ")
    if name == "final_size":
        return "the limit on the final size"
    if name in manifest["goal"]["totals"] and name not in manifest["goal"]["caps"]:
        return "the budget" if name == "level" else f"the total of {words}"
    return f"the cap on {words}"


def _levels(rows: "pd.DataFrame", column: str) -> str:
    if "control" not in rows:
        return f"level {rows[column].iloc[0]:.2f}"
    used = rows if len(rows) <= _MOST_NAMED else rows[rows[column] > _VISIBLE]
    named = [f"{name} {level:.2f}" for name, level in used[["control", column]].to_numpy()]
    more = [f"{len(named) - _MOST_NAMED} more controls"] * (len(named) > _MOST_NAMED)
    return ", ".join([*named[:_MOST_NAMED], *more]) or "no measures"
