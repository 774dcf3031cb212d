"""An epidemic with wards, intensive care, and three kinds of measure."""

from typing import Any

import numpy as np

from ...inputs.contacts.names import setting_name
from ...inputs.errors import InputError, under
from ...inputs.spec import NonNegative, Positive, Share, canonical, check_share
from ..numerics.arrays import Floats, Symbol
from .flow import Flow, Named
from .grouped import ByGroup, GroupedModel, Values

_YEAR = 365.0

_SHARES = ("admitted", "critical", "ward_fatality", "icu_fatality")


class Hospital(GroupedModel):
    """SEIR with wards H, intensive care C and deaths D, for one population or for groups.

    `distancing` is the share of contacts removed, or with settings, of those outside the home. Each
    such setting is then a control too. `isolation` and `vaccination` are shares of their full
    programmes. Doses go to people at random, whatever their state. Patients infect nobody.

    The defaults are early COVID-19: the stages of Bubar et al. (2021), and the severity and case
    isolation of Ferguson et al. (2020, Imperial College Report 9).
    """

    compartments = ("S", "E", "I", "H", "C", "R", "D")
    infected = ("E", "I")
    prevalent = ("I",)
    dead = ("D",)

    r0: NonNegative = 2.4
    """The basic reproduction number, in the mean over a year (Ferguson)."""
    sigma: Positive = 1 / 3
    """One over the latent period, in days (Bubar)."""
    gamma: Positive = 1 / 5
    """One over the infectious period (Bubar)."""
    admitted: ByGroup = 0.044
    """The share of infections that goes to hospital (Ferguson)."""
    critical: ByGroup = 0.3
    """The share of those that goes on to intensive care (Ferguson)."""
    ward_days: Positive = 8.0
    """The mean stay on a ward (Ferguson)."""
    icu_days: Positive = 10.0
    """The mean stay in intensive care (Ferguson)."""
    ward_fatality: ByGroup = 0.078
    """The share of patients without intensive care who die. It makes up Ferguson's 0.9% of all
    infections."""
    icu_fatality: ByGroup = 0.5
    """The share of patients in intensive care who die (Ferguson)."""
    waning: NonNegative = 0.0
    """One over the days for which immunity lasts. 0: for ever."""
    seasonality: Share = 0.0
    """The share by which transmission rises in winter, and falls in summer."""
    peak_day: float = 0.0
    """The day on which it is highest."""
    imports: NonNegative = 0.0
    """Infections from outside, for each susceptible person and day."""
    isolation_effect: Share = 0.35
    """The transmission that isolation removes: two thirds of cases show, 70% of them comply, and
    their contacts fall by 75% (Ferguson)."""
    isolation_cost: NonNegative = 0.1
    """The `disruption` of full isolation, where full distancing has 1. A placeholder: set your
    own."""
    doses_a_day: NonNegative = 0.005
    """The doses a day for each person, at full capacity. A placeholder: set your own."""
    efficacy: Share = 0.9
    """The chance that a dose makes a susceptible person immune (Bubar)."""
    susceptibility: Values = 1.0
    """Each group's susceptibility, relative to the others. It leaves `r0` as it is."""
    vaccinate_by_group: bool = False
    """Whether vaccination has a level for each group."""

    @property
    def controls(self) -> tuple[str, ...]:  # type: ignore[override]
        """Distancing, isolation and vaccination, and then each setting outside the home."""
        return ("distancing", "isolation", "vaccination", *self._closable())

    @property
    def controls_by_group(self) -> tuple[str, ...]:  # type: ignore[override]
        """Vaccination, if so asked."""
        return ("vaccination",) if self.vaccinate_by_group else ()

    def flows(self, x: Named, u: Named, t: Symbol) -> list[Flow]:
        season = 1 + self.seasonality * np.cos(2 * np.pi * (t - self.peak_day) / _YEAR)
        beta = self.r0 * self.gamma * season * (1 - self.isolation_effect * u.isolation)
        met = sum(
            (1 - closed) * (matrix @ (x.I / self.shares)) for matrix, closed in self._settings(u)
        )
        ward, icu = (1 - self.critical) / self.ward_days, 1 / self.icu_days
        return [
            Flow("S", "E", beta * self._risk() * met + self.imports),
            Flow("E", "I", self.sigma),
            Flow("I", "H", self.gamma * self.admitted),
            Flow("I", "R", self.gamma * (1 - self.admitted)),
            Flow("H", "C", self.critical / self.ward_days),
            Flow("H", "D", ward * self.ward_fatality),
            Flow("H", "R", ward * (1 - self.ward_fatality)),
            Flow("C", "D", icu * self.icu_fatality),
            Flow("C", "R", icu * (1 - self.icu_fatality)),
            Flow("R", "S", self.waning),
            Flow("S", "R", self._immunised(x, u)),
        ]

    def outputs(self, x: Named, u: Named) -> dict[str, Symbol]:
        """Give beds, admissions, doses, and a cost of measures that rises with the square of each.

        A setting counts in that cost by its share of the contacts that measures can reach.
        """
        reached = [
            (self.shares @ matrix.sum(axis=1), closed)
            for matrix, closed in self._settings(u)
            if not isinstance(closed, float)
        ]
        distancing = sum(n * closed**2 for n, closed in reached) / (sum(n for n, _ in reached) or 1)
        return {
            "wards": x.H,
            "intensive_care": x.C,
            "beds": x.H + x.C,
            "admissions": self.gamma * self.admitted * x.I,
            "doses": self._doses(x, u),
            "disruption": distancing + self.isolation_cost * u.isolation**2,
        }

    def _doses(self, x: Named, u: Named) -> Symbol:
        """Give each group's doses a day, as a share of the whole population."""
        return self.doses_a_day * u.vaccination * self.shares

    def _immunised(self, x: Named, u: Named) -> Symbol:
        """Give the rate at which doses make a susceptible person immune."""
        return self.efficacy * self.doses_a_day * u.vaccination

    def _closable(self) -> dict[str, str]:
        """Each setting outside the home, by the name of its control."""
        settings = list(self.contacts.settings) if self.contacts is not None else []
        outside = {canonical(name).replace(" ", "_"): name for name in settings}
        return {
            control: name
            for control, name in outside.items()
            if setting_name(name) != "home" and len(settings) > 1
        }

    def _settings(self, u: Named) -> list[tuple[Floats, Any]]:
        """Each setting's contacts, and the share of them that is removed."""
        if self.contacts is None or not (closable := self._closable()):
            return [(self.contact_matrix(), u.distancing)]
        closed = {
            name: 1 - (1 - u.distancing) * (1 - u[control]) for control, name in closable.items()
        }
        return [(self.contacts[name], closed.get(name, 0.0)) for name in self.contacts.settings]

    def _risk(self) -> Floats:
        """Each group's risk from one contact, scaled to a next-generation matrix of radius 1."""
        with under("susceptibility"):
            relative = self.per_group(self.susceptibility)
            radius = abs(np.linalg.eigvals(relative[:, None] * self.contact_matrix())).max()
            if not radius > 0:
                raise InputError("leaves nobody who can be infected.")
        return np.asarray(relative / radius)

    def _parameters(self) -> dict[str, float]:
        for name in _SHARES:
            with under(name):
                check_share(self.per_group(getattr(self, name)).max())
        return super()._parameters()
