"""Adding a policy: a function of the belief, and a class with a memory."""

from epiloop.scenarios import Policy, Scenario, run
from epiloop.scenarios.contracts import check_controller


def steer(belief, situation, aim=0.7):
    """Choose the R that would bring prevalence to a share of the cap in two decisions' time."""
    goal, free_rt = situation.goal, belief["r0"] * belief["transmission"] * belief["susceptible"]
    room = 1 - belief["prevalence"] / (aim * goal.peak)
    wanted_rt = 1 + room / (2 * (situation.every or 7) * belief["gamma"])
    ahead = belief.forecast(situation.past.until(situation.day), situation.every or 7)
    if ahead.prevalence.mean(axis=0).max() < aim * goal.peak:
        return 0.0
    return min(max(1 - wanted_rt / max(free_rt, 1e-9), 0.0), goal.max_level)


class Ratchet:
    """Tighten by a notch whenever prevalence is high and has risen, and else ease by half a one."""

    def __init__(self, notch=0.3):
        self.notch, self.last = notch, 0.0

    def plan(self, belief, situation):
        rising, self.last = belief["prevalence"] > self.last, belief["prevalence"]
        high = belief["prevalence"] > situation.goal.peak / 10
        change = self.notch if rising and high else -self.notch / 2
        return min(max(situation.level + change, 0.0), situation.goal.max_level)


if __name__ == "__main__":
    check_controller(steer)
    check_controller(Ratchet)
    policies = {"steer": Policy(steer, "ekf"), "ratchet": Policy(Ratchet, "ekf", notch=0.25)}
    print(run(Scenario.load("uncertain-outbreak").replace(runs=10, policies=policies)))
