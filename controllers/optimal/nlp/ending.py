"""What follows a plan's last stage, as smooth functions of its last state.

For SIR, V = R0 I + Rt - 1 - ln Rt fixes the final size, and I + S (1 - (1 + ln Rt) / Rt) is the
peak of the last wave. Any other model gets the same two formulas, with Rt and R0 I as linear forms
of its state. They are fitted to what the plant's integrator gives after one plan, and fitted again
after the next, so that they are exact at the plan that is returned.
"""

import math
from typing import Any

import casadi as ca
import numpy as np
from scipy.special import lambertw

from ....plant.models.equations import Equations
from ....plant.numerics.arrays import Floats, Ints, Symbol
from ....plant.numerics.symbols import built_once, total
from ....plant.release import release
from ..final_size import SIZE_SLOPE
from ..formulation import Formulation
from .stages import Stages, with_derivatives

_LEAST_POTENTIAL = 1e-10
"""Added to V, whose logarithm is taken. It is that of a final size 1e-5 above the threshold."""
_FITTED_RANGE = 100.0
"""A fitted V is trusted down to this many times less than at the plan where it was fitted."""
_NUDGE, _ROUGH_NUDGE = 1e-5, 1e-3
"""The relative step of the differences that give the final size's gradient. Under feedback that
gradient only steers a plan that will be made again."""


def _wave(rt: Symbol, susceptible: Symbol, infected: Symbol, maths: Any = ca) -> Symbol:
    above = maths.fmax(rt, 1)
    return infected + susceptible * (1 - (1 + maths.log(above)) / above)


def _potential(rt: Symbol, seeded: Symbol, maths: Any = ca) -> Symbol:
    return seeded + rt - 1 - maths.log(rt + 1e-300) + _LEAST_POTENTIAL


class LastStage:
    """It closes the objective, and has rows for the totals, the final size and the waves.

    Its parameters follow the stage's: [aim, people, the totals' units], and then those of `fit`.

    Args:
        wave: Whether the watched outputs' peaks after release count.
        size_at: When the final size is taken: "infinity", "horizon", or "" if it plays no part.
    """

    def __init__(self, equations: Equations, stages: Stages, wave: bool, size_at: str) -> None:
        kept, watched, structure = len(stages.kept), len(stages.shape.watched), equations.structure
        sizes = [stages.known - watched, watched, 1, 1, stages.cost - kept]
        edges = np.cumsum([0, *sizes, kept + 1, kept + 1, watched, 1, 1]).tolist()
        self.arguments = stages.arguments._replace(p=ca.SX.sym("p", edges[-1]))
        parts, z = ca.vertsplit(self.arguments.p, edges), self.arguments.x
        _, knees, aim, people, units, of_rt, of_seeded, factors, knee, limit = parts
        x, shares = ca.SX.zeros(len(equations.names)), ca.vertcat(z[:kept], 1)
        x[stages.kept] = z[:kept]
        at_risk = np.flatnonzero(np.isin([*stages.kept, -1], [*structure.exposed, -1]))
        rt, susceptible = ca.dot(of_rt[at_risk], shares[at_risk]), total(x, structure.susceptible)

        after, measure, waves = ca.SX(z), ca.SX(0), ca.SX.zeros(watched)
        if size_at == "horizon":
            measure = SIZE_SLOPE * (1 - susceptible / people)
        elif size_at:
            measure = ca.asinh(_potential(rt, ca.dot(of_seeded, shares)) / knee)
        if wave:
            waves = ca.asinh(factors * _wave(rt, susceptible, total(x, structure.infected)) / knees)
        after[stages.cost] += aim * (z[-1] if stages.shape.peak else measure)
        if stages.shape.peak:
            waves[-1] -= z[-1]
        out = ca.vertcat(after, z[kept : stages.cost, 0] / units, measure - limit, waves)
        self.out = ca.vertcat(out, ca.SX.zeros(stages.size + stages.rows - out.numel()))
        self._stages = stages

    @built_once
    def addresses(self) -> Ints:
        """A program's `code`."""
        self._code = with_derivatives(self.arguments, self.out, seldom=True)
        return np.array([[each.address for each in own] for own in (self._stages.code, self._code)])


def is_exact(problem: Formulation, wave: bool) -> bool:
    """Say whether the formulas hold as they are, at every state."""
    wave_exact = not wave or (problem.dynamics.like_sir and len(problem.tracker.peaks) == 1)
    return wave_exact and (problem.size_at != "infinity" or problem.dynamics.has_one_route)


def fit(
    problem: Formulation, kept: list[int], wave: bool, state: Floats, time: float, size: float
) -> list[float]:
    """Fit the formulas around a plan's last state, for a limit on the final size.

    The result has the forms of Rt and of the seeded force, over the kept shares and a constant;
    each watched output's peak over the formula's; the knee by which V is measured, as
    asinh(V / knee); and that measure at the limit.
    """
    factors, knee, limit = [1.0] * len(problem.watched), _LEAST_POTENTIAL, SIZE_SLOPE * size
    if not wave and problem.size_at != "infinity":
        return [0.0] * 2 * (len(kept) + 1) + [*factors, knee, limit]
    dynamics, shares = problem.dynamics, np.array([*state.tolist(), 1.0])
    of_rt, of_seeded = _forms(problem, state, time)
    rt, susceptible = float(of_rt.dot(shares)), float(dynamics.susceptible(state)) + 1e-300
    spared = (1 - size) * problem.people
    resting = spared * rt / susceptible
    if not is_exact(problem, wave):
        tracker = problem.tracker
        after = release(problem.model, state, problem.parameters, time, tracker, deaths=False)
        formula = _wave(rt, susceptible, float(dynamics.infected(state)), np) + 1e-300
        factors = [after.peaks[0, tracker.peaks.index(name)] / formula for name in problem.watched]
        potential = _potential(rt, of_seeded @ shares, math)
        rests_at = _resting_rt(potential)
        resting = rests_at + (spared - after.susceptible[0]) * rt / susceptible
        fitted = not is_exact(problem, False)
        knee = potential / _FITTED_RANGE if fitted else knee
        # With one route, the formula's own slope is near enough for a plan that is made again.
        plain = len(dynamics.equations.entries) == 1 and not len(dynamics.structure.auxiliary)
        if fitted and not (plain and problem.feedback):
            # The linear part of what the formula misses goes into V.
            wanted = (1 - 1 / rests_at) * rt / susceptible * _gradient(problem, kept, state, time)
            own, carriers = state[kept], np.isin(kept, dynamics.structure.carriers)
            missed = (wanted - (of_seeded + (1 - 1 / rt) * of_rt)[kept]) * (own > 0)
            missed[carriers & (own < _NUDGE * potential)] = 0  # too few for a difference to show
            of_seeded[kept] += missed
            of_seeded[-1] -= missed @ own
    if problem.size_at == "infinity":
        limit = math.asinh(_potential(min(max(resting, 1e-9), 1.0), 0.0, math) / knee)
    forms = [form[i] for form in (of_rt.tolist(), of_seeded.tolist()) for i in (*kept, -1)]
    return [*forms, *factors, knee, limit]


def _forms(problem: Formulation, state: Floats, time: float) -> tuple[Floats, Floats]:
    """Give Rt and the seeded force as linear forms, by the next-generation matrix's
    eigenvectors."""
    dynamics, structure = problem.dynamics, problem.dynamics.structure
    exposure = dynamics.exposure(state, problem.parameters, 0.0, time)[0]
    if not math.isfinite(sum(exposure.ravel().tolist())):
        exposure[~np.isfinite(exposure)] = 0.0
    entries, sources = dynamics.equations.entries, structure.sources[structure.infections]
    of_rt, of_seeded = forms = np.zeros(len(state) + 1), np.zeros(len(state) + 1)
    if len(entries) == 1:
        of_rt[sources[0]], of_seeded[structure.carriers] = exposure[0, entries[0]], exposure[0]
        return forms
    present = state[structure.carriers[entries]] > 0  # a strain that nobody has does not count
    present |= ~present.any()
    matrix = exposure[:, entries] * np.append(state, 1.0)[sources] * present
    left, right = (_leading(each + 1e-12 * matrix.max()) for each in (matrix.T, matrix))
    left = left / (left @ right)
    scale = (left * right) @ right  # so that a unit of the mode lowers ln Rt by 1
    np.add.at(of_rt, sources, left @ exposure[:, entries] * right * present)
    of_seeded[structure.carriers] = scale * left @ exposure
    return forms


def _leading(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eig(matrix + 1e-300)
    return np.asarray(abs(vectors[:, values.real.argmax()]))


def _resting_rt(potential: float) -> float:
    """Give the Rt under 1 at which V has a value without any infected."""
    return min(max(-float(lambertw(-math.exp(-1 - max(potential, 1e-12))).real), 1e-300), 1 - 1e-9)


def _gradient(problem: Formulation, kept: list[int], state: Floats, time: float) -> Floats:
    """Give the gradient of the share that stays susceptible, in the kept shares."""
    nudge = _ROUGH_NUDGE if problem.feedback else _NUDGE
    nudges, states = nudge * np.maximum(state[kept], 1e-300), np.tile(state, (1 + len(kept), 1))
    states[1 + np.arange(len(kept)), kept] += nudges
    if problem.dynamics.bilinear:
        left = (1 - problem.sizes_ahead(states, time)) * problem.people
    else:
        given = problem.model, states, problem.parameters, time
        left = release(*given, tolerance=nudge**2, deaths=False).susceptible
    return np.asarray((left[1:] - left[0]) / nudges)
