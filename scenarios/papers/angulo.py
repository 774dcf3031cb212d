"""Angulo et al.: the least time to a safe release. The figures are those of the authors' code."""

from ...controllers import LeastTime
from ...plant import SIR, simulate
from .checks import Chart, Check, over_time, planned, portrait

CITATION = "Angulo, Castaños, Moreno-Morton, Velasco-Hernández and Moreno (2021)"
CAP, HIGHEST = 0.1, 0.5


def compute() -> tuple[list[Check], list[Chart]]:
    model = SIR(r0=2.5, gamma=0.2, initial={"I": 0.06, "R": 0.14})
    schedule = planned(LeastTime(), model, 60, peak=CAP, max_level=HIGHEST)
    hold, push, release = schedule.days[0], *schedule.days[-2:]
    at_push = simulate(model, schedule.until(push), days=push, step=push)["S"][-1]
    checks = [
        Check("days of waiting", hold, None, "2.8349"),
        Check("days at the cap", push - hold, None, "1.8587"),
        Check("S at which the push begins", float(at_push), None, "0.67798"),
        Check("days of the push", release - push, None, "7.7906"),
        Check("days in all", release, None, "12.4842"),
    ]
    courses = {"least time": simulate(model, schedule, days=60, step=0.1)}
    return checks, [
        portrait("The way to safety", courses, guides={"cap": CAP}),
        over_time("Its levels", "level", courses),
    ]
