"""Scripting a comparison: the optimal plan against MPC, on the same uncertain epidemics."""

from epiloop.controllers import MPC, Goal, Optimal
from epiloop.plant import SIR, Reporting, Uncertainty
from epiloop.report import write_report
from epiloop.scenarios import Scenario, run

scenario = Scenario(
    days=300,
    runs=10,
    model=SIR(r0=2.9, gamma=0.1, initial={"I": 1e-5}),
    goal=Goal(max_level=0.77, peak=0.1, final_size_margin=0.025),
    uncertainty=Uncertainty(r0={"lognormal": 0.1}, daily_transmission=0.1),
    reporting=Reporting(ascertainment=0.3, delay={"mean": 5, "sd": 3.5}, dispersion=20),
    policies={"plan": Optimal(), "feedback": MPC(risk=0.05)},
)
results = run(scenario, out="results/compare")
print(results, results.compare("feedback", "plan"), sep="\n\n")
print(write_report(results, "results/compare"))
