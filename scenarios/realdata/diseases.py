"""Named diseases: published values that a fit starts from, and how far it may leave them."""

from collections.abc import Mapping
from typing import NamedTuple

from ...plant import Model

PRIOR_SD = 0.2
"""Of the logarithm of a named disease's rates: nine times in ten within a factor of 1.4."""


class Disease(NamedTuple):
    """The stages of an infection, in days."""

    latent: float
    infectious: float
    r0: float
    """Only a start: it depends on the place, and is always fitted."""
    source: str
    severity: Mapping[str, float] = {}
    """For `hospital`, where it is not that of its defaults."""

    def settings(self, kind: type[Model]) -> dict[str, float]:
        """For a model with `gamma`. Without a `sigma`, its one stage gets the time of both."""
        if "sigma" in kind.model_fields:
            return {"r0": self.r0, "sigma": 1 / self.latent, "gamma": 1 / self.infectious}
        return {"r0": self.r0, "gamma": 1 / (self.latent + self.infectious)}


DISEASES = {
    "covid-19": Disease(3.0, 5.0, 2.4, "Bubar et al. 2021, and Ferguson et al. 2020"),
    "influenza": Disease(
        1.63,
        0.99,
        1.28,
        "Cori et al. 2012, and Biggerstaff et al. 2014",
        {"admitted": 0.009, "critical": 0.17, "ward_days": 4.0, "icu_days": 5.0}
        | {"ward_fatality": 0.01, "icu_fatality": 0.13},
    ),
    "ebola": Disease(5.3, 5.61, 2.0, "Althaus 2014"),
    "measles": Disease(10.2, 3.65, 15.0, "Olsen and Schaffer 1990"),
}
