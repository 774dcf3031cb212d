"""A model of one's own under MPC: two age groups, and a cap on hospital beds."""

from epiloop.controllers import MPC, Goal
from epiloop.plant import Census, Flow, Model, Reporting, Uncertainty
from epiloop.scenarios import Scenario, run


class AgeGroups(Model):
    compartments = ("S_young", "S_old", "I_young", "I_old", "H", "R")
    infected = ("I_young", "I_old", "H")
    prevalent = ("H",)  # so the cap is on the share in hospital

    beta: float = 0.3
    gamma: float = 0.2
    discharge: float = 0.1
    contacts: dict[str, tuple[float, float]] = {"young": (2.0, 0.8), "old": (0.8, 1.2)}  # noqa: RUF012
    admitted: dict[str, float] = {"young": 0.01, "old": 0.1}  # noqa: RUF012

    def flows(self, x, u):
        flows = [Flow("H", "R", self.discharge)]
        for age, (with_young, with_old) in self.contacts.items():
            force = self.beta * (1 - u) * (with_young * x.I_young + with_old * x.I_old)
            flows += [
                Flow(f"S_{age}", f"I_{age}", force),
                Flow(f"I_{age}", "H", self.gamma * self.admitted[age]),
                Flow(f"I_{age}", "R", self.gamma * (1 - self.admitted[age])),
            ]
        return flows


if __name__ == "__main__":
    model = AgeGroups(initial={"S_old": 0.25, "I_young": 1e-3})
    scenario = Scenario(
        days=168,
        runs=2,
        model=model,
        goal=Goal(max_level=0.7, peak=0.003, final_size=0.62),
        uncertainty=Uncertainty(beta={"lognormal": 0.05}, daily_transmission=0.1),
        reporting=Reporting(ascertainment=0.2, dispersion=20, prevalence=Census(dispersion=200)),
        policies={"none": "none", "mpc": MPC(risk=0.1)},
    )
    print(f"R0 is {model.reproduction_number():.2f}.")
    print(run(scenario))
