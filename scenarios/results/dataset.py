"""The kept runs of all policies, as one xarray dataset."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...plant.numerics.arrays import Floats
from ..loop.batch import Batch
from ..loop.trajectories import ESTIMATES

if TYPE_CHECKING:
    import xarray as xr

_MOST_EXACT_DAYS = 100_000
"""Over all kept runs: about 5 MB of beliefs. Those of a larger study are rounded."""
_STEPS_IN_AN_INTERVAL = 512
"""A belief's interval comes from a few hundred samples, so its ends are far less exact."""
_NO_WIDTH = 1e-9
"""Relative. Such a belief is certain, and is kept to the last digit."""


def dataset(
    batches: Sequence[Batch], policies: Sequence[str], kept: range, days: int, groups: Sequence[str]
) -> "xr.Dataset":
    """A run that failed is NaN throughout. What there is for each group has a `group` axis."""
    import xarray as xr

    arrays: dict[str, Floats] = {}
    for batch in batches:
        for name, values in batch.trajectories.items():
            if name not in arrays:
                arrays[name] = np.full((len(policies), len(kept), *values.shape[1:]), np.nan)
            arrays[name][batch.policy, batch.runs[: len(values)] - kept.start] = values
    for name in arrays if len(policies) * len(kept) * days > _MOST_EXACT_DAYS else ():
        if name.startswith("belief_"):
            arrays[name] = _rounded(arrays[name])
    dimensions = ("policy", "run", "day", "estimate")
    variables = {name: (dimensions[: values.ndim], values) for name, values in arrays.items()}
    coordinates: dict[str, Any] = {
        "policy": np.array(policies, dtype=object),
        "run": np.array(kept, dtype=np.int64),
        "day": np.arange(days + 1),
        "estimate": np.array(ESTIMATES, dtype=object),
    }
    for stem in dict.fromkeys(name.partition("[")[0] for name in arrays if "[" in name):
        members = [f"{stem}[{group}]" for group in groups]
        if all(member in arrays for member in members):
            axes = (*variables[members[0]][0], "group")
            stacked = np.stack([variables.pop(member)[1] for member in members], axis=-1)
            name = stem
            while name in arrays:  # the sum has the name, or so has an output of the user's
                name += "_by_group"
            variables[name] = axes, stacked
            coordinates["group"] = np.array(groups, dtype=object)
    return xr.Dataset(variables, coords=coordinates)


def _rounded(estimates: Floats) -> Floats:
    """To a power of two that is a small part of the interval. The zeros take no room on disk."""
    width = estimates[..., -1:] - estimates[..., :1]
    scale = np.minimum(width, abs(estimates)) / _STEPS_IN_AN_INTERVAL
    usable = np.isfinite(scale) & (scale > _NO_WIDTH * abs(estimates)) & (scale > 1e-300)
    step = np.ldexp(0.5, np.frexp(np.where(usable, scale, 1.0))[1])
    return np.where(usable, np.round(estimates / step) * step, estimates)
