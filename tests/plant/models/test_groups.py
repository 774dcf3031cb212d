"""Models that are declared once for any number of groups, and the hospital model."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from epiloop.plant import (
    ByGroup,
    Contacts,
    Flow,
    GroupedModel,
    Hospital,
    InputError,
    Schedule,
    simulate,
)
from epiloop.scenarios import Results, Scenario, run

SETTINGS = {"home": np.array([[2, 3], [1, 2.0]]), "school": np.array([[9, 1.5], [0.5, 0]])}
CONTACTS = Contacts(groups={"young": 1, "old": 3}, settings=SETTINGS)
SHARES = np.array([0.25, 0.75])


class Ages(GroupedModel):
    compartments = ("S", "I", "R")
    infected = ("I",)
    controls = controls_by_group = ("shielding",)

    gamma: ByGroup = 0.2

    def flows(self, x, u):
        force = 0.05 * (1 - u.shielding) * (self.contact_matrix() @ (x.I / self.shares))
        return [Flow("S", "I", force), Flow("I", "R", self.gamma)]

    def outputs(self, x, u):
        return {"ill": x.I}


def test_r0_and_the_final_size_are_those_of_the_contact_matrix():
    model = Ages(contacts=CONTACTS, gamma={"young": 0.25, "old": 0.1}, initial={"I": 1e-9})
    matrix, attack = 0.05 * CONTACTS.total / [0.25, 0.1], np.ones(2)
    for _ in range(500):
        attack = 1 - np.exp(-matrix @ attack)
    assert model.reproduction_number() == pytest.approx(max(np.linalg.eigvals(matrix)))
    assert simulate(model, days=5).final_size == pytest.approx(SHARES @ attack, abs=1e-6)


def test_caps_controls_doubts_and_reports_go_by_group_and_results_have_that_axis(tmp_path):
    scenario = Scenario(
        days=84,
        model=Ages(contacts=CONTACTS, gamma=[0.2, 0.2], initial={"I": 1e-3}),
        goal={
            "caps": {"ill[old]": 0.02},
            "controls": {"shielding[young]": {"max": 0}},
            "after_release": False,
        },
        uncertainty={"gamma[old]": {"lognormal": 0.05}},
        reporting={"streams": {"old": {"kind": "stock", "output": "I[old]", "dispersion": 500}}},
        policies={"none": "none", "mpc": {"controller": "mpc", "risk": 0.02}},
    )
    run(scenario, out=tmp_path, workers=1)
    results = Results.load(tmp_path)
    course = results.trajectories.sel(policy="mpc", run=0)
    assert results.runs["within_cap"].tolist() == [False, True]
    assert 0.015 < course["I"].sel(group="old").max() < 0.02
    assert course["shielding"].max("day").values.tolist()[0] == 0
    assert course["I"].sum("group").values == pytest.approx(course["prevalence"].values)
    assert results.runs["gamma[young]"][0] == 0.2 != results.runs["gamma[old]"][0]
    assert len(results.plot().axes[-1].images) == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gamma": [0.1, 0.2, 0.3]}, "3 values for 2 groups"),
        ({"gamma": {"yuong": 0.1, "old": 0.2}}, "Did you mean 'young'"),
        ({"gamma": {"old": 0.2}}, "no value for young"),
        ({"groups": {"a": 1}}, "one or the other"),
    ],
)
def test_values_that_do_not_fit_the_groups_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Ages(contacts=CONTACTS, **settings)


def test_the_hospital_model_is_its_equations():
    model = Hospital(waning=0.01, seasonality=0.2, peak_day=30, initial={"E": 1e-3})
    levels = {"distancing": 0.3, "isolation": 0.5, "vaccination": 0.4}

    def slope(t, y):
        s, e, i, h, c, r, _ = y
        new = 0.48 * (1 + 0.2 * np.cos(2 * np.pi * (t - 30) / 365)) * 0.7 * 0.825 * s * i
        doses, deaths = 0.9 * 0.002 * s, 0.7 * 0.078 * h / 8 + c / 20
        ill = [new - e / 3, e / 3 - i / 5, 0.044 * i / 5 - h / 8, 0.3 * h / 8 - c / 10]
        change = 0.01 * r - new - doses
        return [change, *ill, -change - sum(ill) - deaths, deaths]

    right = solve_ivp(slope, (0, 100), model.initial_state(), rtol=1e-10, atol=1e-14).y[:, -1]
    course = simulate(model, {k: Schedule([(0, u)]) for k, u in levels.items()}, days=100)
    assert course.states[-1] == pytest.approx(right, rel=1e-6)


def test_its_defaults_give_fergusons_fatality():
    results = run(Scenario(days=10, model=Hospital(), policies={"none": "none"}), workers=1)
    assert results.runs["deaths"][0] / results.runs["final_size"][0] == pytest.approx(0.009, 1e-3)


def test_closing_a_setting_removes_its_contacts_and_distancing_spares_the_home():
    model = Hospital(contacts=CONTACTS)
    at_home = (
        2.4 * max(np.linalg.eigvals(SETTINGS["home"])) / max(np.linalg.eigvals(CONTACTS.total))
    )
    found = [model.reproduction_number(level) for level in (0, {"school": 1}, {"distancing": 1})]
    assert found == pytest.approx([2.4, at_home, at_home])


def test_closing_by_setting_does_no_worse_than_one_level_for_all():
    changes = {"runs": 1, "uncertainty": {}, "policies.one-level-feedback": None}
    runs = run(Scenario.load("schools", changes | {"policies.by-setting-feedback": None})).runs
    assert runs["within_cap"].all()
    assert runs["objective"][1] < runs["objective"][0]
    assert runs["cost_school"][1] < runs["cost_work"][1] / 2
