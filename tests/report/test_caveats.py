import pytest

from epiloop.plant import Hospital
from epiloop.report import caveats, plot_tradeoff
from epiloop.scenarios import Policy, Scenario, run


def surprise_remark(results):
    (remark,) = (text for text in caveats.remarks(results) if "surprised" in text)
    return remark


def test_a_long_study_with_right_assumptions_is_surprised_by_chance_alone():
    watched = {"policies": {"p": {"controller": "none", "estimator": "ekf"}}}
    results = run(Scenario.load("endemic", watched).replace(runs=8), keep=0)
    assert (results.runs["recoveries"] > 0).mean() > 0.5
    assert "Chance does that" in surprise_remark(results)


def test_a_change_that_nobody_allowed_for_is_more_than_chance(noisy):
    truth = {"transmission": [[15, 0.5], [45, 1.5]]}
    results = run(noisy({"p": Policy("none", "ekf")}, truth=truth), keep=0)
    assert "too narrow" in surprise_remark(results)


def vaccination(adherence):
    """Half of 1% a day for 40 days is the whole stock, if people do just as they are told."""
    return run(
        Scenario(
            days=40,
            runs=2,
            model=Hospital(initial={"E": 1e-4}, doses_a_day=0.01),
            goal={"totals": {"doses": 0.2}, "after_release": False},
            uncertainty={"adherence": {"uniform": [adherence, adherence + 1e-6]}},
            policies={"p": lambda belief: {"vaccination": 0.5}},
        )
    )


@pytest.mark.parametrize(("adherence", "told"), [(0.9, False), (1.2, True)])
def test_a_total_past_its_limit_is_told_with_its_size(adherence, told):
    remarks = " ".join(caveats.remarks(vaccination(adherence)))
    expected = "doses passed its limit of 0.2 in some runs: p (2 of 2). The most was 0.24."
    assert (expected in remarks) == told


def test_the_tradeoff_of_several_controls_shows_their_objective():
    results = run(Scenario.load("vaccine-race", {"policies.feedback": None}).replace(runs=2))
    (axes,) = plot_tradeoff(results).axes
    assert "Objective" in axes.get_ylabel()
    assert axes.lines[0].get_ydata() == pytest.approx(results.runs["objective"])
