"""From a file of counts to next week's level: read, fit, advise.

The file is simulated and comes with epiloop. Put your own in its place.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

from epiloop.estimators.cases import read_cases
from epiloop.scenarios import advise, bundled_text, fit

with TemporaryDirectory() as folder:
    path = Path(folder) / "cases.csv"
    path.write_text(bundled_text("simulated-cases"), encoding="utf-8")
    series = read_cases(path)
print(f"{series.total:,.0f} simulated cases from {series.first} to {series.last}\n")

# Counts alone cannot tell these, so they come from other studies of the disease.
known = {"gamma": 0.2, "reporting.ascertainment": 0.3, "reporting.delay": {"mean": 5, "sd": 3}}
goal = {"goal.peak": 0.05, "goal.max_level": 0.7}
fitted = fit(series, population=1_000_000, changes=known | goal)
print(fitted, end="\n\n")

print(advise(series, fitted.scenario))
