"""The versions of a results folder, and the way from each to today's.

Format 2 added the goal's caps and totals, and the model's controls and groups, to the manifest.
It lists the user's files with their hashes, and the paths to them are relative to the folder.
Where controls are declared, schedules.csv has a `control` column. A folder has decisions.csv if its
manifest says `decisions`.
"""

from typing import Any

FORMAT = 2


def upgraded(manifest: dict[str, Any]) -> dict[str, Any]:
    """A run's manifest of any format, with all that today's has."""
    if manifest["format"] == 1:
        scenario = manifest["scenario"]
        goal = scenario.get("goal", {})
        limits = {
            "caps": {"prevalence": goal["peak"]} if "peak" in goal else {},
            "totals": {"level": goal["budget"]} if "budget" in goal else {},
        }
        population = scenario.get("model", {}).get("population")
        facts: dict[str, Any] = {
            "population": population,
            "controls": [],
            "groups": [],
            "closed": True,
            "until": None,
        }
        manifest = manifest | {"goal": limits, "remarks": [], "model": facts | manifest["model"]}
    return manifest
