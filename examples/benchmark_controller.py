"""Benchmarking a controller: rank your own beside MPC. Raise `runs` for figures that mean much."""

from epiloop.scenarios import Policy, benchmark


def proportional(belief, situation):
    """The nearer prevalence is to the cap, the higher the level."""
    return situation.goal.max_level * min(2 * belief["prevalence"] / situation.goal.peak, 1.0)


entrants = {"proportional": proportional, "mpc": Policy("mpc", risk=0.05)}
result = benchmark(entrants, scenarios=["uncertain-outbreak", "variant"], runs=3, built_in=False)
print(result.ranking().round(3).to_string(), result.compare("proportional", "mpc"), sep="\n\n")
