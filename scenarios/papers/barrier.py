"""The barrier rule under continuous feedback, and its limit: the cost of riding the cap."""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from ...controllers import Barrier, Goal, Situation
from ...controllers.papers.maintenance import approach, maintaining_cost
from ...controllers.papers.outbreak import Outbreak
from ...estimators import Belief
from ...plant import SIR
from ..results.style import LABELS
from .checks import Chart, Check

CITATION = "After Ames, Molnár, Singletary and Orosz (2020), and Miclo, Spiro and Weibull (2022)"
CAP, DAYS = 0.1, 300


def compute() -> tuple[list[Check], list[Chart]]:
    model = SIR(r0=2.9, gamma=0.1, initial={"I": 1e-5})
    situation, days = Situation(days=DAYS, goal=Goal(peak=CAP)), np.arange(DAYS + 1)

    def slopes(day: float, state: Any, rule: Barrier) -> list[float]:
        s, i, _ = state
        level: Any = rule.plan(Belief.certain(model, 0, np.array([s, i, 1 - s - i])), situation)
        infections = model.r0 * model.gamma * (1 - level) * s * i
        return [-infections, infections - model.gamma * i, level]

    checks, lines = [], {}
    for alpha, cost in ((0.1, "21.0987"), (1.0, "18.8430")):
        given = {"args": (Barrier(alpha=alpha),), "t_eval": days, "rtol": 1e-9, "atol": 1e-13}
        _, prevalence, spent = solve_ivp(slopes, (0, DAYS), [1 - 1e-5, 1e-5, 0], **given).y
        checks.append(Check(f"level-days with alpha = {alpha:g}", spent[-1], None, cost))
        lines[f"alpha = {alpha:g}"] = days, prevalence
    at_cap = approach(Outbreak.of(Belief.certain(model)), CAP).at_cap
    limit = maintaining_cost(at_cap, CAP, 1 / model.r0)
    checks.append(Check("level-days when riding the cap", limit, None, "18.8034"))
    return checks, [Chart("The barrier", LABELS["day"], LABELS["prevalence"], lines, {"cap": CAP})]
