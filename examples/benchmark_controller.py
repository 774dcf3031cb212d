"""Rank a controller of your own beside MPC and tuned rules. Drop `scenarios` for all ten."""

from epiloop.scenarios import benchmark


def proportional(belief, situation):
    """The nearer prevalence is to the cap, the higher the level."""
    return situation.goal.max_level * min(2 * belief["prevalence"] / situation.goal.peak, 1.0)


problems = ["untold-lag", "untold-fatigue"]
result = benchmark({"proportional": proportional}, suite="field", scenarios=problems, runs=50)
print(result, result.compare("proportional", "pid"), sep="\n\n")
