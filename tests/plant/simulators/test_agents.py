import numpy as np
import pytest
from scipy import optimize, stats

from epiloop.plant import SEIJR, SEIR, SIR, Flow, Hospital, InputError, Model, simulate
from epiloop.plant.simulators.agents import NaturalHistory
from epiloop.plant.simulators.network import Network
from epiloop.plant.simulators.starsim import Covasim, Starsim
from epiloop.scenarios import Scenario, run

COVID = SEIR(r0=2.5, sigma=1 / 4.5, gamma=1 / 8.5, population=3000, initial={"E": 0.02})


class BySetting(Model):
    compartments = ("S", "I", "R")
    infected = ("I",)
    controls = ("schools", "masks")

    def flows(self, x, u):
        return [
            Flow("S", "I", 0.3 * (1 - u.schools / 2) * (1 - u.masks) * x.I),
            Flow("I", "R", 0.1),
        ]


def course(simulator, level, days):
    outputs = [simulator.step(level) for _ in range(days)]
    return {name: np.array([day[name] for day in outputs]) for name in outputs[0]}


@pytest.mark.parametrize(
    ("model", "history"),
    [
        (SIR(r0=2, gamma=0.2, initial={"I": 0.01, "R": 0.3}), (2, 0, 5, False, 0.3)),
        (COVID, (2.5, 4.5, 8.5, False, 0)),
        (SEIJR(r0=3), (3, 1 / 0.18, 0.8 * 14 + 0.2 * 21, False, 0)),
    ],
)
def test_agents_take_their_stays_from_any_model(model, history):
    assert NaturalHistory.of(model) == pytest.approx(history, abs=1e-4)


def test_without_households_the_network_has_the_final_size_of_bond_percolation():
    model = SIR(r0=2.0, gamma=0.2, initial={"I": 1e-3})
    network = Network(1, model, agents=100_000, household=1, contacts=8, spread=0.8)
    size = 1 - course(network, 0.0, 150)["susceptible"][-1]
    # Poisson degrees around a lognormal mean m have the generating function E exp(-m (1 - z)).
    means = 8 * stats.lognorm.ppf((np.arange(20_000) + 0.5) / 20_000, 0.8) * np.exp(-0.32)
    passed = 2.0 * means.mean() / (means**2).mean()  # Newman 2002: R0 = T E k(k - 1) / E k
    reached = optimize.brentq(
        lambda q: 1 - np.average(np.exp(-means * passed * q), weights=means) - q, 0.01, 1
    )
    assert size == pytest.approx(1 - np.exp(-means * passed * reached).mean(), abs=0.015)
    assert size < simulate(model, days=150).final_size - 0.2


@pytest.mark.parametrize(("r0", "spreads"), [(0.85, False), (1.2, True)])
def test_with_households_its_threshold_is_still_an_r0_of_one(r0, spreads):
    network = Network(2, SIR(r0=r0, gamma=0.2), agents=100_000, infected=100)
    assert (course(network, 0.0, 300)["incidence"].sum() > 0.03) == spreads


def test_its_people_add_up_and_more_measures_never_infect_more():
    outputs = [course(Network(3, COVID), level, 400) for level in (0.0, 0.3, 0.31, 1.0)]
    sizes = [each["incidence"].sum() for each in outputs]
    assert sizes[0] > sizes[1] >= sizes[2] > sizes[3] == 0
    free = outputs[0]
    np.testing.assert_allclose(free["susceptible"], 0.98 - free["incidence"].cumsum())
    assert free["prevalence"].sum() / (0.02 + sizes[0]) == pytest.approx(8.5, rel=0.05)


def test_a_control_cuts_only_its_layers():
    model = BySetting(initial={"I": 0.01})
    layers = {"schools": "community", "masks": []}
    homes = course(Network(1, model, layers=layers), {"schools": 1.0, "masks": 1.0}, 200)
    assert 0 < homes["incidence"].sum() < 0.01 * 1.5


@pytest.mark.parametrize(
    ("model", "truth", "words"),
    [
        (COVID, {"kind": "network", "contacts": 0.5}, "truth.contacts: are too few"),
        (COVID, {"kind": "network", "houshold": 2}, "Did you mean 'household'"),
        (COVID, {"kind": "network", "infected": 5000}, "more than the 3,000 agents"),
        (Hospital(), {"kind": "network"}, "needs the layers that 'isolation' cuts"),
        (COVID, {"kind": "covasim", "layers": {"level": "shops"}}, "unknown layer 'shops'"),
        (COVID, {"kind": "covasim", "rand_seed": 3}, "set by the scenario"),
        (COVID, {"kind": "covasim", "build": len, "beta": 0.01}, "no effect beside `build`"),
    ],
)
def test_options_that_cannot_work_are_refused(model, truth, words):
    with pytest.raises(InputError, match=words):
        Scenario(days=10, model=model, truth=truth, policies={"p": "none"})


def test_seeds_that_were_added_are_mentioned():
    settings = {"days": 5, "truth": {"kind": "network"}, "policies": {"p": "none"}}
    assert "at least 10 start infected" in str(run(Scenario(model=SIR(r0=2, gamma=1), **settings)))
    assert "start infected" not in str(run(Scenario(model=COVID, **settings)))


def test_the_adapters():
    """One test, since each process that imports these libraries takes some seconds."""
    adapter = course(Covasim(5, COVID, 30, beta=0.03), 0.0, 31)
    import covasim as cv
    import starsim as ss

    settings = {"pop_size": 3000, "pop_infected": 60, "pop_type": "hybrid", "use_waning": False}
    own = cv.Sim(beta=0.03, rand_seed=5, n_days=30, verbose=0, **settings).run().diseases.covid
    for ours, theirs in (("incidence", "new_infections"), ("prevalence", "n_infectious")):
        np.testing.assert_allclose(3000 * adapter[ours], own.results[theirs].values)
    np.testing.assert_allclose(3000 * adapter["beds"], own.results["n_severe"].values)

    def build(seed):
        changes = [cv.change_beta([3], [2.0]), cv.test_prob(symp_prob=0.5)]
        return cv.Sim(n_days=20, interventions=changes, **settings)

    model = BySetting(population=6000)
    options = {"build": build, "layers": {"masks": ["home", "w", "c"]}, "diagnoses": True}
    covasim = Covasim(5, model, 20, **options)
    only_schools = course(covasim, {"schools": 0.0, "masks": 1.0}, 21)
    infected = covasim._sim.people.age[covasim._disease.ti_exposed > 0]
    assert len(infected) and infected.max() < 23
    assert only_schools["cases"].sum() == 2 * covasim._disease.results.new_diagnoses.sum() > 0
    with pytest.raises(StopIteration):
        covasim.step({"schools": 0.0, "masks": 0.0})
    shut = course(Covasim(5, model, 20, **options), {"schools": 1.0, "masks": 1.0}, 10)
    assert not shut["incidence"].any()

    for model in (SIR(r0=2, gamma=0.25, initial={"I": 0.01}), COVID.replace(sigma=0.5, gamma=0.25)):
        stepped = course(Starsim(1, model, 150, agents=10_000), 0.2, 150)
        reference = simulate(model.replace(r0=0.8 * model.r0), days=150)
        assert 1 - stepped["susceptible"][-1] == pytest.approx(reference.final_size, abs=0.04)

    def in_years(seed):
        return ss.Sim(n_agents=200, diseases="sir", networks="random")

    scenario = Scenario(days=8, model=COVID, goal={"after_release": False}, policies={"p": "none"})
    failed = run(scenario.replace(truth={"kind": "starsim", "build": in_years}))
    assert "dt=ss.days(1)" in failed.errors["message"].item()
    state = np.random.get_state()[1:3]  # noqa: NPY002
    results = run(scenario.replace(truth={"kind": "covasim", "pop_size": 1000}))
    np.testing.assert_equal(state, np.random.get_state()[1:3])  # noqa: NPY002
    assert results.errors.empty
    assert "r0" not in results.runs
