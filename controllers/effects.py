"""What a model's controls do: which levels hold the caps down, and which use up a stock."""

import casadi as ca
import numpy as np

from ..estimators import Belief
from ..plant import Model
from ..plant.controls import BARE
from ..plant.models.equations import Equations
from ..plant.models.model import for_each_model
from ..plant.numerics.arrays import Flags, Floats
from .goal import Limits

LOOKAHEAD_INFECTIOUS_PERIODS = 4
"""Infectious periods: long enough for the effect of some levels to reach the wards."""
_SHORTEST_UNIT, _LONGEST_UNIT = 0.25, 120.0
"""Days. Treatment at a fixed capacity can make an infection seem instant, and a latent one last
decades."""
ROUGH_TOLERANCE = 1e-4
"""The integrator's tolerance for each step, where levels are only compared with each other."""
WAYS = np.linspace(0, 1, 9)[:, None]
"""Points on the way from some levels to others. Rt is nearly linear between them."""
_HALVINGS = 16
"""The bisections that find the level which meets a cap on the controls."""


@for_each_model
def strongest_levels(model: Model, limits: Limits) -> Floats:
    """Put each control at the bound that leaves the capped outputs, or the infected, lower.

    More of a control need not be better. Under a cap on the controls, a control is also left out if
    the others make better use of its part. `within_level_caps` must still scale the result.
    """
    state, parameters = model.initial_state(), model.parameter_vector()
    caps = limits.epidemic_caps or {"infected": 1.0}
    tracker = model.dynamics.tracker((), caps)
    columns = [tracker.totals.index(name) for name in caps]
    end = LOOKAHEAD_INFECTIOUS_PERIODS * time_unit(model, state, parameters, 0.0)

    def loads(trials: Floats) -> Floats:
        states = np.tile(state, (len(trials), 1))
        totals = tracker.hold(states, parameters, trials, 0.0, end, ROUGH_TOLERANCE).totals
        return np.asarray((totals[:, columns] / list(caps.values())).sum(axis=1))

    alone = np.eye(len(limits.controls), dtype=bool)
    load = loads(np.vstack([limits.highest, np.where(alone, limits.lowest, limits.highest)]))
    levels = np.where(load[1:] < load[0] * (1 - ROUGH_TOLERANCE), limits.lowest, limits.highest)
    while limits.level_caps:
        mixes = np.vstack([levels, np.where(alone, limits.lowest, levels)])
        load = loads(np.array([within_level_caps(model, limits, m, parameters) for m in mixes]))
        if not load.min() < load[0] * (1 - ROUGH_TOLERANCE):
            break
        levels = mixes[load.argmin()]
    return levels


def within_level_caps(
    model: Model, limits: Limits, levels: Floats, parameters: Floats, days: Floats | float = 0.0
) -> Floats:
    """Scale some levels towards the lowest, until the caps on outputs of the controls hold.

    They then hold for every row of parameters, and on each of the days.
    """
    caps = limits.level_caps
    if not caps:
        return levels
    state, days = model.initial_state(), np.atleast_1d(days)

    def fullness(levels: Floats, parameters: Floats, days: Floats) -> Floats:
        values = model.dynamics.outputs(tuple(caps), state, parameters, levels, days)
        return np.asarray((values / list(caps.values())).max(axis=1))

    worst = np.atleast_2d(parameters)[fullness(levels, parameters, days[:1]).argmax()]
    if fullness(levels, worst, days).max() <= 1:
        return levels
    excess = (levels - limits.lowest) * model.dynamics.once(_controls_in, tuple(caps))
    cut = 1.0
    for step in 0.5 ** np.arange(1, _HALVINGS + 1):
        cut -= step * (fullness(levels - (cut - step) * excess, worst, days).max() <= 1)
    return np.asarray(np.maximum(levels - cut * excess, limits.lowest))


def steady_levels(belief: Belief, mild: Floats, strong: Floats) -> tuple[Floats, bool]:
    """Find the first levels between two that hold Rt at 1, and say whether there are any."""
    options = mild + WAYS * (strong - mild)
    rt = belief.model.dynamics.rt(belief.state, belief.parameters, options, belief.day)
    way = np.interp(-1.0, np.maximum.accumulate(-rt), WAYS[:, 0])
    return mild + way * (strong - mild), bool(rt.min() <= 1)


def rationed(model: Model, limits: Limits) -> Flags:
    """Say which controls draw on a limited stock of their own, beside the budget."""
    return model.dynamics.once(_drawn_on, tuple(name for name in limits.totals if name != BARE))


def drawn_on(model: Model, name: str) -> Flags:
    """Say which controls spend a total. None do unless it is a stock, which stops when they do."""
    return model.dynamics.once(_drawn_on, (name,))


def _drawn_on(equations: Equations, names: tuple[str, ...]) -> Flags:
    return _controls_in(equations, tuple(name for name in names if _nil(equations, name)))


def _controls_in(equations: Equations, names: tuple[str, ...]) -> Flags:
    outputs = ca.vertcat(ca.SX(0, 1), *(equations.lasting.outputs[name] for name in names))
    return np.array(ca.which_depends(outputs, equations.u, 1, False), dtype=bool)


def _nil(equations: Equations, name: str) -> bool:
    """Say whether an output is 0 without measures, at an arbitrary state and parameters."""
    function = ca.Function("nil", [*equations.arguments], [equations.lasting.outputs[name]])
    parameters = np.linspace(0.3, 0.7, equations.p.numel())
    return float(function(1 / len(equations.names), parameters, 0, 0, 0)) == 0


def time_unit(model: Model, state: Floats, parameters: Floats, day: float) -> float:
    """Give the mean days from infection to removal, clipped to a usable unit of time."""
    duration = model.dynamics.duration(state, parameters, day)
    return min(max(duration, _SHORTEST_UNIT), _LONGEST_UNIT) if duration >= 0 else _LONGEST_UNIT
