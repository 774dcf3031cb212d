"""Measure `fit` and `advise` on published series and on simulated outbreaks.

    python benchmarks/real_data.py [DATA_FOLDER] [--runs N] [--only NAME]

The folder holds the published files that docs/real-data-measured.md credits. No setting below is
fitted to the figures that it is judged by. Each drift that was tried is printed.
"""

import argparse
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epiloop.estimators.cases import read_cases
from epiloop.scenarios import Scenario, advise, backtest, counterfactual, fit, read_index, run
from epiloop.scenarios.realdata.fitted_scenario import DRIFT

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
DRIFTS = (0.0, 0.02, DRIFT, 0.1)
ALARM = re.compile("no report|held up|outage|backlog|incomplete", re.IGNORECASE)
ITALIANS = 59_210_972
COLUMNS = {
    "cases": "nuovi_positivi",
    "wards": "ricoverati_con_sintomi",
    "intensive_care": "terapia_intensiva",
    "deaths": "deceduti",
}

CASES = {"ascertainment": 0.3, "delay": {"mean": 5, "sd": 3.5}, "dispersion": 20}
BEDS = {"missing": 1, "prevalence": {"ascertainment": 0.05, "dispersion": 20}}
RATES = ["r0", "gamma", "initial", "dispersion"]
DESIGNS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "daily cases, the rise": ({"days": 35}, {"free": ["r0", "initial", "dispersion"]}),
    "daily cases, whole wave": ({}, {"free": RATES}),
    "weekly cases": ({"reporting.every": 7}, {"free": RATES}),
    "noisy transmission": ({"uncertainty.daily_transmission": 0.1}, {"free": RATES}),
    "prevalence, least squares": ({"reporting": BEDS}, {"free": RATES, "method": "least-squares"}),
}


def school(data: Path, runs: int) -> None:
    """Influenza in a boarding school, 1978."""
    series = read_cases(data / "boarding_school_1978.csv", column="in_bed", kind="prevalence")
    for method in ("least-squares", "likelihood"):
        table = fit(series, population=763, method=method).estimates
        print(f"{method}\n{table.loc[['beta', 'gamma', 'r0']].round(4)}")


def coverage(data: Path, runs: int) -> None:
    """The share of 90% intervals that hold the truth. Each outbreak draws its own."""
    spreads = {"r0": {"lognormal": 0.15}, "gamma": {"lognormal": 0.15}, "initial": {"lognormal": 1}}
    base = Scenario(
        days=100,
        runs=runs,
        seed=1,
        model={"kind": "sir", "r0": 2.2, "gamma": 0.2, "population": 10**6, "initial": {"I": 1e-4}},
        uncertainty=spreads,
        reporting=CASES,
        policies={"none": {"controller": "none"}},
    )
    rows = {}
    for name, (changes, options) in DESIGNS.items():
        scenario = base.changed(changes)
        if "gamma" not in options["free"]:
            scenario = scenario.changed({"uncertainty.gamma": None})
        results, held = run(scenario, workers=1, keep=runs), []
        for number in range(runs):
            course = results.trajectories.sel(policy="none", run=number)
            r0, gamma = scenario.plant.start([number]).parameters[0, :2]
            truth = {"r0": r0, "gamma": gamma, "beta": r0 * gamma, "dispersion": 20}
            truth["initial"] = float(course["I"][0])
            truth["growth_rate"] = gamma * (r0 * float(course["S"][0]) - 1)
            table = fit(course, scenario, **options).estimates
            true = pd.Series(truth)[table.index]
            held.append((table["low"] <= true) & (true <= table["high"]))
        rows[name] = pd.DataFrame(held).mean()
    print(pd.DataFrame(rows).T.round(3).to_string())
    print(f"{runs} outbreaks each: chance alone moves a share by {np.sqrt(0.09 / runs):.3f}")


def national(population: int, gamma: float, **reporting: Any) -> Scenario:
    """An SIR model that knows next to nothing, and orders no measures."""
    return Scenario(
        days=600,
        model={"kind": "sir", "r0": 2.5, "gamma": gamma, "population": population},
        uncertainty={"r0": {"lognormal": 0.3}, "initial": {"lognormal": 2}},
        reporting=reporting,
        policies={"watch": {"controller": "none", "estimator": "ekf"}},
    )


def rki(data: Path, runs: int) -> None:
    """Our filtered Rt against the institute's, April 2020 to June 2021."""
    path, scenario = data / "rki_nowcast_r.csv", national(83_019_213, gamma=1 / 4)
    series = read_cases(path, column="PS_COVID_Faelle", kind="daily")
    theirs = pd.read_csv(path, index_col="Datum", parse_dates=True)["PS_7_Tage_R_Wert"]
    theirs = theirs.loc["2020-04-01":"2021-06-30"]  # type: ignore[misc]
    theirs = theirs[(theirs < 0.9) | (theirs > 1.1)]
    for drift in DRIFTS:
        advice = advise(series, scenario, until="2021-06-30", drift=drift, learn_reporting=True)
        same = (advice.history["Rt"][theirs.index] > 1) == (theirs > 1)
        print(f"drift {drift:<4}  same side on {same.sum()} of {len(same)} days: {same.mean():.1%}")


def italy(data: Path, runs: int) -> None:
    """Each Sunday of 2020 from 15 March: next week's total, from the counts known by then."""
    series = read_cases(data / "italy_dpc_national.csv", column="nuovi_positivi", kind="daily")
    scenario = national(ITALIANS, gamma=1 / 5, delay={"mean": 7, "sd": 3})
    sundays = pd.date_range("2020-03-15", "2020-12-20", freq="7D")
    totals = series.counts.rolling(7).sum()
    actual, same = totals[sundays + pd.Timedelta(days=7)].to_numpy(), totals[sundays].to_numpy()

    def errors(guess: Any) -> str:
        gaps = abs(guess - actual)
        return f"mean error {gaps.mean():7,.0f} cases, {(gaps / actual).mean():.1%}"

    print(f"{len(sundays)} weeks\nsame as this week  {errors(same)}")
    for drift in DRIFTS:
        weeks = [
            advise(series.until(day), scenario, drift=drift, learn_reporting=True).next_week
            for day in sundays
        ]
        centre, low, high = np.array(weeks).T
        better = (abs(centre - actual) < abs(same - actual)).sum()
        held = ((low <= actual) & (actual <= high)).sum()
        print(
            f"drift {drift:<12} {errors(centre)}; closer in {better} weeks; "
            f"90% interval holds {held} ({held / len(actual):.0%})"
        )


def hospital_fit(data: Path, **options: Any) -> Any:
    path = data / "italy_dpc_national.csv"
    return fit(
        path, model="hospital", population=ITALIANS, disease="covid-19", column=COLUMNS, **options
    )


def waves(data: Path, runs: int) -> None:
    """Italy's cases, wards, intensive care and deaths, February 2020 to June 2021."""
    started = time.perf_counter()
    fitted = hospital_fit(data, until="2021-06-30")
    print(f"{time.perf_counter() - started:.0f} s")
    print(fitted.history.loc["2020-07-15"].filter(like="infected").round(4).to_dict())
    for name, curve in fitted.curves.items():
        weekly = curve.resample("W").mean()
        print(
            f"{name}: mean error of a week {abs(weekly.expected / weekly.observed - 1).mean():.1%}"
        )


def beds(data: Path, runs: int) -> None:
    """Each Sunday from 22 March 2020 to 30 May 2021, from a fit to the days before the first."""
    result = backtest(
        data / "italy_dpc_national.csv",
        hospital_fit(data, until="2020-03-21").scenario,
        first="2020-03-22",
        last="2021-05-30",
        changes={"goal.caps.intensive_care": "5000 people"},
    )
    possible = result.orders[result.orders["highest"] <= 1]
    print(result.scores().round(3).to_string())
    print(f"The plan keeps the cap on {(possible['plan'] <= 1).sum()} of {len(possible)} Sundays")


def orders(data: Path, runs: int) -> None:
    """Advice on the reports and levels of three simulated runs, against their own orders."""
    scenario = Scenario.load("uncertain-outbreak", {"runs": 3, "policies.plan": None})
    results, gaps, ordered = run(scenario, workers=1), [], 0
    for number in range(scenario.runs):
        course = results.trajectories.sel(policy="feedback", run=number)
        for day in range(14, 183, 14):
            advice = advise(course["reports"], scenario, levels=results.schedules, until=day)
            gaps.append(abs(advice.level - float(course["level"][day])))
            ordered += advice.level > 0
    print(f"{len(gaps)} decisions, {ordered} of them for measures: largest gap {max(gaps):g}")


def ontario(data: Path, runs: int) -> None:
    """Each Sunday from 31 May 2020 to 23 January 2022, from a fit to the days before."""
    path = data / "ontario_status.csv"
    columns = {
        "cases": "Total Cases",
        "beds": "Number of patients hospitalized with COVID-19",
        "intensive_care": "Number of patients in ICU due to COVID-19",
        "deaths": "Deaths",
    }
    known = {"model": "hospital", "population": 14_734_014, "disease": "covid-19"}
    early = fit(path, column=columns, until="2020-05-24", **known).scenario
    cap = {"goal.caps.intensive_care": "500 people"}
    advice = advise(path, early, until="2020-10-04", changes=cap)
    print(advice.people.loc["intensive_care"].round().to_dict(), f"level {advice.level}")
    print(
        backtest(path, early, first="2020-05-31", last="2022-01-23").scores().round(3).to_string()
    )


def _random_artefacts(rng: np.random.Generator) -> dict[str, Any]:
    """One or two kinds. Those that come at random times do so about every two weeks."""
    days = int(rng.integers(2, 7))
    shortfall = rng.uniform(0.4, 0.8) * np.linspace(1, 1 / days, days) ** rng.uniform(1, 2)
    kinds = {
        "closed": sorted((rng.integers(7) + np.arange(2)) % 7),
        "outages": {"per_year": 26, "days": 3, "caught_up": float(rng.choice([0, 1]))},
        "backlogs": {"per_year": 26, "share": rng.uniform(0.1, 0.3)},
        "incomplete": (1 - shortfall).tolist(),
    }
    chosen = rng.choice(list(kinds), rng.integers(1, 3), replace=False)
    return {str(kind): kinds[kind] for kind in chosen} | {"zeros": bool(rng.random() < 0.7)}


def artefacts(data: Path, runs: int, seed: int = 2026) -> None:
    """Advice in 100 growing outbreaks, on clean counts and with artefacts that are not told."""
    rng, rows = np.random.default_rng(seed), []
    for number in range(min(runs, 100)):
        delay, cap = float(rng.choice([0, 5])), 0.01
        told = Scenario(
            days=400,
            seed=seed + number,
            model={"kind": "sir", "r0": rng.uniform(1.25, 1.7), "gamma": 0.2, "population": 5e6}
            | {"initial": {"I": rng.uniform(2e-5, 8e-5)}},
            goal={"peak": cap, "max_level": 0.8},
            uncertainty={"r0": {"lognormal": 0.02}, "initial": {"lognormal": 0.2}},
            reporting={"ascertainment": 0.3, "delay": {"mean": delay, "sd": 0.6 * delay}}
            | {"dispersion": float(rng.choice([30, 60, 200]))},
            policies={"none": {"controller": "none"}},
        )
        prevalence = run(told, workers=1).trajectories["prevalence"].to_numpy().ravel()
        today = int(np.argmax(prevalence > min(rng.uniform(0.2, 0.8) * cap, prevalence.max() / 2)))
        faults = _random_artefacts(rng)
        adviser = told.changed({"policies": {"mpc": {"controller": "mpc", "risk": 0.05}}})

        def advised(changes: dict[str, Any], days: int = today, on: Scenario = adviser) -> Any:
            quiet = on.changed({"policies": {"none": {"controller": "none"}}, "days": days})
            counts = run(quiet.changed(changes), workers=1).trajectories["reports"]
            dates = pd.date_range("2021-09-06", periods=days)
            series = pd.Series(counts.to_numpy().ravel()[1:], dates, name="new_cases")
            return advise(series, on, until=dates[-1], drift=0.05)

        clean, spoilt = advised({}), advised({"truth.reporting": faults})
        # Transmission truly falls to 40%. The reports show that after their delay.
        fallen = advised({"truth.transmission": [[today, 0.4]]}, today + int(delay) + 7)
        rows.append(
            {
                "within 0.1": abs(spoilt.level - clean.level) <= 0.1,
                "alarm on clean counts": any(ALARM.search(text) for text in clean.warnings),
                "a true fall is followed": fallen.estimates.loc["Rt", "estimate"] < 1,
                "level": clean.level,
                "gap": spoilt.level - clean.level,
                "kinds": "+".join(sorted(faults.keys() - {"zeros"})),
            }
        )
    table = pd.DataFrame(rows)
    print(table.mean(numeric_only=True).round(3).to_string())
    paired = table["kinds"].str.contains("+", regex=False).rename("two kinds at once")
    print(table.groupby(paired)["within 0.1"].agg(["sum", "size"]))
    print(table[~table["within 0.1"]].to_string())


def replay(data: Path, runs: int) -> None:
    """Italy's second wave again, under its stringency index, MPC and a threshold."""
    started = time.perf_counter()
    threshold = {"controller": "threshold", "output": "intensive_care", "on": "500 people"}
    results = counterfactual(
        data / "italy_dpc_national.csv",
        model="hospital",
        population=ITALIANS,
        disease="covid-19",
        column=COLUMNS,
        levels=read_index(data / "italy_stringency.csv"),
        since="2020-09-01",
        until="2021-01-31",
        changes={"goal.caps.intensive_care": "2000 people"},
        policies={
            "mpc": {"controller": "mpc", "risk": 0.05},
            "threshold": threshold | {"estimator": "ekf"},
        },
    )
    print(results, f"{time.perf_counter() - started:.0f} s", sep="\n")


def otherwise(data: Path, runs: int, seed: int = 2026) -> None:
    """In 40 simulated epidemics: does the 90% range for another policy's peak hold the truth?"""
    rng, held = np.random.default_rng(seed), []
    for number in range(min(runs, 40)):
        before = [(20, rng.uniform(0.4, 0.6)), (45, rng.uniform(0.1, 0.3))]
        real = [*before, (75, rng.uniform(0.3, 0.4)), (100, rng.uniform(0.5, 0.7))]
        other = [*before, (int(rng.integers(60, 90)), rng.uniform(0.1, 0.6))]
        scenario = Scenario(
            days=150,
            seed=seed + number,
            model={"kind": "sir", "r0": 1.8, "gamma": 0.2, "population": 5e6}
            | {"initial": {"I": 1e-4}},
            goal={"peak": 0.01, "after_release": False},
            uncertainty={"r0": {"lognormal": 0.1}, "initial": {"lognormal": 0.5}}
            | {"adherence": {"lognormal": 0.1}, "drift": 0.01},
            reporting=CASES,
            policies={
                name: {"controller": "schedule", "changes": levels}
                for name, levels in (("real", real), ("other", other))
            },
        )
        courses = run(scenario, workers=1).trajectories.sel(run=0)
        truth = float(courses["prevalence"].sel(policy="other", day=slice(60, None)).max())
        counts = pd.Series(courses["reports"].sel(policy="real").to_numpy()[1:], name="new_cases")
        results = counterfactual(
            counts, scenario, since=60, levels=real, policies=["other"], workers=1
        )
        low, high = results.runs.query("policy == 'other'")["peak"].quantile([0.05, 0.95])
        held.append(low <= truth <= high)
        print(f"{truth:.5f} against {low:.5f} to {high:.5f}{'' if held[-1] else ': outside'}")
    print(f"The range holds the truth in {sum(held)} of {len(held)}")


MEASURES = school, coverage, rki, italy, waves, beds, orders, ontario, artefacts, replay, otherwise
PARTS: dict[str, Callable[[Path, int], None]] = {part.__name__: part for part in MEASURES}


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure fit and advise.")
    parser.add_argument("data", nargs="?", type=Path, default=DATA)
    parser.add_argument("--runs", type=int, default=300, help="simulated outbreaks per design")
    parser.add_argument("--only", choices=list(PARTS), action="append")
    arguments = parser.parse_args()
    for name in arguments.only or PARTS:
        print(f"\n{name}: {PARTS[name].__doc__}")
        if name in ("coverage", "orders", "artefacts", "otherwise") or arguments.data.is_dir():
            PARTS[name](arguments.data, arguments.runs)
        else:
            print(f"skipped, because {arguments.data} is absent")


if __name__ == "__main__":
    main()
