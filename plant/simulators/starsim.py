"""The door to Starsim, and to Covasim, which is built on it (Kerr et al. 2021).

Both are read day by day from their agents, since their results are not scaled or added up until a
simulation is finalised.
"""

import importlib
import importlib.util
import os
import sys
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import ConfigDict

from ...inputs.errors import InputError
from ...inputs.spec import canonical, look_up, rekey
from ..controls import AnyLevel
from ..models.model import Model
from ..reporting import CASES
from .agents import AgentOptions, AgentSimulator, Cuts, NaturalHistory
from .stepper import SimulatorError, handed_to

_QUIET_IMPORT = {"STARSIM_INSTALL_FONTS": "0", "COVASIM_VERBOSE": "0"}
"""Otherwise the first import rebuilds Matplotlib's font cache, and each one prints a licence."""
_CONTACTS = 10
"""A day, in the Starsim simulation that stands for a model."""
_COVASIM_LAYERS = {"home": "h", "school": "s", "schools": "s", "work": "w", "community": "c"}
_COVASIM_LAYERS |= {"households": "h", "workplaces": "w", "other": "c"}


class StarsimOptions(AgentOptions):
    """The keys under [truth] for `kind = "starsim"`."""

    build: Any = None
    """A function of the seed that gives your own simulation, not yet run."""
    disease: str | None = None
    """The disease that is controlled, if that simulation has several."""


class CovasimOptions(StarsimOptions):
    """Those for `kind = "covasim"`. Any other key goes to `covasim.Sim`."""

    model_config = ConfigDict(extra="allow")

    diagnoses: bool = False
    """Whether the reported cases are Covasim's own diagnoses. They need a testing intervention."""

    @classmethod
    def _spell(cls, settings: dict[str, Any]) -> dict[str, Any]:
        theirs = {"pop_size": "agents", "n_agents": "agents", "pop_infected": "infected"}
        settings = {theirs.get(key, key): value for key, value in settings.items()}
        others = [key for key in settings if canonical(key) not in cls.model_fields]
        for key in {"rand_seed", "seed", "n_days", "end_day"} & {*others}:
            raise InputError("is set by the scenario, from its `seed` and `days`.", key)
        return rekey(settings, [*cls.model_fields, *others])


class Starsim(AgentSimulator):
    """A Starsim simulation as the plant. Without `build` it is the model's SIR or SEIR."""

    Options: ClassVar[type[StarsimOptions]] = StarsimOptions
    _library: ClassVar[str] = "starsim"
    _words: ClassVar[dict[str, str]] = {}

    def __init__(self, seed: int, model: Model, days: int, **options: Any) -> None:
        self._own, self._ss = self.Options(**options), _imported("starsim")
        own, self._history = self._own, NaturalHistory.of(model)
        if own.build is None:
            sim = self._usual(model, days)
        else:
            handed = {"model": model, "days": days}
            sim = own.build(seed, **{name: handed[name] for name in handed_to(own.build)})
        if not isinstance(sim, self._ss.Sim):
            raise SimulatorError(f"`build` gave {sim!r:.60}, not a simulation.")
        if not sim.initialized:
            sim.pars.rand_seed, sim.pars.verbose = seed, 0
            sim.init()
        if len(sim.diseases) != 1 and own.disease is None:
            raise SimulatorError(f"choose the `disease` from: {', '.join(sim.diseases.keys())}.")
        name = look_up(own.disease or sim.diseases.keys()[0], sim.diseases.keys(), "disease")
        self._sim, self._disease, self._agents = sim, sim.diseases[name], len(sim.people)
        for timeline in (sim.t, self._disease.t):
            if not np.isclose(self._ss.days(timeline.dt).value, 1):
                raise SimulatorError(f"the step is {timeline.dt}. Give dt=ss.days(1).")
        layers = [self._ss.standardize_netkey(key) for key in sim.networks]
        self._cuts = Cuts(model, own.layers, layers, self._words)
        self._kept: dict[str, float] | None = None
        self._days_left, self._people_for_each_agent = sim.t.npts, model.population / self._agents
        # The levels act where the disease reads its betas, so they add to any intervention on them.
        self._betas, self._disease.validate_beta = self._disease.validate_beta, self._cut_betas

    @classmethod
    def describe(cls, model: Model, options: Mapping[str, Any]) -> str:
        if importlib.util.find_spec(cls._library) is None:
            need = f'needs {cls.__name__}. Install the extra: pip install ".[agents]"'
            raise InputError(need, "kind")
        own = cls.Options(**options)
        if own.build is None:
            cls._check_usual(model, own)
            return super().describe(model, options)
        if not callable(own.build):
            raise InputError("needs a function, or its name as 'file.py:name'.", "build")
        for key in {*(own.model_extra or ()), *own.model_fields_set & {"agents", "infected"}}:
            raise InputError("has no effect beside `build`. Set it in that function.", key)
        return ""

    def step(self, level: AnyLevel) -> dict[str, float]:
        """Run one day under some levels."""
        if not self._days_left:
            raise StopIteration  # Starsim itself would go on in silence
        day, self._kept = self._sim.t.npts - self._days_left, self._cuts.kept(level)
        self._sim.run_one_step()
        if self._kept is not None:
            raise SimulatorError("the disease never read its beta, so no level can act on it.")
        self._days_left -= 1
        return self._outputs(day)

    def _cut_betas(self) -> dict[str, list[float]]:
        kept, self._kept, dt = self._kept or {}, None, self._disease.t.dt
        return {
            layer: [
                kept.get(layer, 1.0) * (b.to_prob(dt) if isinstance(b, self._ss.Rate) else b)
                for b in pair
            ]
            for layer, pair in self._betas().items()
        }

    def _outputs(self, day: int) -> dict[str, float]:
        disease, results = self._disease, self._disease.results
        counts = {"incidence": results.new_infections[day], "infected": disease.infected.sum()}
        counts["prevalence"] = counts["infected"]
        if not self._history.latent_is_prevalent:
            counts["prevalence"] = self._infectious(day)
        counts["susceptible"] = disease.susceptible.sum()
        return {name: float(count) / self._agents for name, count in counts.items()}

    def _infectious(self, day: int) -> Any:
        return self._disease.infectious.sum()

    @classmethod
    def _check_usual(cls, model: Model, own: StarsimOptions) -> None:
        NaturalHistory.of(model)
        Cuts(model, own.layers, ["random"])

    def _usual(self, model: Model, days: int) -> Any:
        ss, history, (agents, infected) = self._ss, self._history, self._own.size(model)
        # Stays are rounded up to days, and a person infects from the day after their own infection.
        settings = {
            "beta": ss.probperday(min(history.r0 / history.infectious / _CONTACTS, 1.0)),
            "init_prev": ss.choose_n(infected),
            "dur_inf": ss.expon(scale=ss.days(history.infectious + 0.5)),
            "p_death": ss.bernoulli(p=0),
        }
        if history.latent:
            settings["dur_exp"] = ss.expon(scale=ss.days(history.latent))
            settings["dur_inf"] = ss.expon(scale=ss.days(history.infectious))
        return ss.Sim(
            n_agents=agents,
            diseases=(ss.SEIR if history.latent else ss.SIR)(**settings),
            networks=ss.RandomNet(n_contacts=_CONTACTS),
            start=ss.days(0),
            dur=ss.days(days),
            dt=ss.days(1),
        )


class Covasim(Starsim):
    """Covasim as the plant. Without `build` it has a hybrid population, and its own COVID-19."""

    Options = CovasimOptions
    _library, _words, _follows_draws = "covasim", _COVASIM_LAYERS, False
    _own: CovasimOptions

    def _outputs(self, day: int) -> dict[str, float]:
        if self._sim.pars.pop_scale != 1 and self._sim.pars.rescale:
            raise SimulatorError("its agents are rescaled as it runs. Give rescale=False.")
        results = self._disease.results
        names = {"beds": "n_severe", "intensive_care": "n_critical"}
        names |= {"admissions": "new_severe", "deaths": "new_deaths"}
        outputs = super()._outputs(day)
        outputs |= {ours: results[theirs][day] / self._agents for ours, theirs in names.items()}
        if self._own.diagnoses:
            outputs[CASES] = results.new_diagnoses[day] * self._people_for_each_agent
        return outputs

    def _infectious(self, day: int) -> Any:
        return self._disease.results.n_infectious[day]

    @classmethod
    def _check_usual(cls, model: Model, own: StarsimOptions) -> None:
        random = (own.model_extra or {}).get("pop_type") == "random"
        Cuts(model, own.layers, ["a"] if random else ["h", "s", "w", "c"], cls._words)

    def _usual(self, model: Model, days: int) -> Any:
        agents, infected = self._own.size(model)
        waning = model.dynamics.structure.ending == "continues"
        settings = {"pop_type": "hybrid", "use_waning": waning} | (self._own.model_extra or {})
        return _imported("covasim").Sim(
            pop_size=agents, pop_infected=infected, n_days=days, **settings
        )


def _imported(library: str) -> Any:
    added = {key: value for key, value in _QUIET_IMPORT.items() if key not in os.environ}
    os.environ.update(added)
    try:
        if library in sys.modules:
            return sys.modules[library]
        import matplotlib

        # Their import sets Matplotlib's fonts and Python's warnings for everyone.
        with matplotlib.rc_context(), warnings.catch_warnings():
            return importlib.import_module(library)
    finally:
        for key in added:
            del os.environ[key]
