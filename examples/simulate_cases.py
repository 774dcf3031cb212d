"""Print the bundled example file, scenarios/bundled/simulated-cases.csv, from the plant."""

import pandas as pd

from epiloop.plant import SIR, Reporting
from epiloop.scenarios import Scenario, run

scenario = Scenario(
    days=35,
    seed=1,
    model=SIR(r0=1.9, gamma=0.2, population=1_000_000, initial={"I": 5e-5}),
    reporting=Reporting(
        ascertainment=0.3,
        delay={"mean": 5, "sd": 3},
        dispersion=40,
        weekday=[1.2, 1.1, 1.1, 1.1, 1.0, 0.8, 0.7],
    ),
    policies={"none": {"controller": "none"}},
)
reports = run(scenario, workers=1).trajectories["reports"].sel(policy="none", run=0)
dates = pd.date_range("2025-03-03", periods=scenario.days, name="date")
cases = pd.Series(reports.to_numpy()[1:].astype(int), dates, name="new_cases")

print("# SIMULATED by epiloop: these are not real cases.")
print("# SIR with r0 1.9 and gamma 0.2; 50 of a million people infected at the start.")
print("# 30% of infections are reported; the delay has mean 5 days and sd 3.")
print(cases.to_csv(lineterminator="\n"), end="")
