"""What is not known about the epidemic: the plant draws from it, and estimators start from it."""

import math
from difflib import get_close_matches
from typing import TYPE_CHECKING, Annotated, Any, Self

import casadi as ca
import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, model_validator
from scipy import special

from ..inputs.errors import InputError, under
from ..inputs.spec import Correlation, NonNegative, Spec, canonical, rekey
from .models.model import Model, response_parameters
from .numerics.arrays import Floats, Symbol
from .numerics.slots import FACTOR_NAMES
from .reporting import CASES, Channel, Reporting

WIDEST_SCORE = 6.0
"""Normal scores are held within this many standard deviations: two draws in a billion."""
MOST_DRIFTING = 0.99
"""An ascertainment that drifts starts no higher: the logit of 1 is infinite."""
DAYS_A_YEAR = 365.0


class Distribution(Spec):
    """The spread of one quantity. Give one of the two."""

    lognormal: Annotated[NonNegative, Field(le=10)] | None = None
    """The standard deviation of the logarithm. The median is the model's value."""
    uniform: tuple[NonNegative, NonNegative] | None = None
    """The lowest and highest value."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.lognormal is None) == (self.uniform is None):
            raise InputError("write either { lognormal = 0.1 } or { uniform = [low, high] }.")
        if self.uniform and self.uniform[0] > self.uniform[1]:
            raise InputError("the low end is above the high end. Swap them.", "uniform")
        return self

    def value(self, median: float, score: Symbol) -> Symbol:
        """Give the value at a standard normal score: a number, an array or a symbol."""
        maths, erf = (ca, ca.erf) if isinstance(score, ca.SX) else (np, special.erf)
        score = maths.fmin(maths.fmax(score, -WIDEST_SCORE), WIDEST_SCORE)
        if self.uniform is None:
            return median * maths.exp(self.lognormal * score)
        low, high = self.uniform
        return low + (high - low) * (1 + erf(score / math.sqrt(2))) / 2


class Jumps(Spec):
    """Lasting jumps in transmission at random times, as when a variant takes over."""

    per_year: Annotated[NonNegative, Field(le=52)]
    """How many come in a year, on average. They come only up to the scenario's last day."""
    factor: Distribution
    """By how much each multiplies transmission. A lognormal one has the median 1."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        low, high = self.factor.uniform or (1, 1)
        if not 0 < low <= high <= 10 or (self.factor.lognormal or 0) > 1:
            raise InputError(
                "is a factor above 0 and up to 10: for a rise of 10% to 40%, "
                "{ uniform = [1.1, 1.4] }.",
                "factor",
            )
        return self

    @property
    def daily_chance(self) -> float:
        """The chance of a jump on any one day."""
        return self.per_year / DAYS_A_YEAR

    def factors(self, when: Floats, size: Floats) -> Floats:
        """Give each day's factor, from two standard normal scores: mostly 1."""
        return np.where(special.ndtr(when) < self.daily_chance, self.factor.value(1.0, size), 1.0)


class StreamUncertainty(Spec):
    """What is not known about how one stream is reported."""

    ascertainment: Distribution | None = None
    """Drawn for each run. A draw above 1 counts as 1."""
    delay: Distribution | None = None
    """The spread of the mean delay, drawn for each run. Its standard deviation is scaled with
    it."""
    ascertainment_drift: Annotated[NonNegative, Field(le=0.5)] = 0.0
    """The daily standard deviation of a random walk in the logit of the ascertainment."""
    scale_drift: Annotated[NonNegative, Field(le=0.5)] = 0.0
    """Or that of one in its logarithm, which may pass 1: as when patients are sicker than the model
    has them."""

    if TYPE_CHECKING:  # plain tables are taken too

        def __init__(self, **settings: Any) -> None: ...

    @model_validator(mode="after")
    def _check(self) -> Self:
        low, high = (self.ascertainment and self.ascertainment.uniform) or (1, 1)
        if not 0 < low <= high <= 1:
            raise InputError("the range is in shares, above 0 and at most 1.", "ascertainment")
        if self.ascertainment_drift and self.scale_drift:
            raise InputError("give either this or ascertainment_drift, not both.", "scale_drift")
        return self

    @property
    def drift(self) -> float:
        """The daily standard deviation of either random walk."""
        return self.ascertainment_drift or self.scale_drift

    @property
    def bounded(self) -> float:
        """1 if a drifting ascertainment stays under 1, and 0 if it has no bound. See `drifted`."""
        return 0.0 if self.scale_drift else 1.0

    @property
    def stated(self) -> bool:
        """Whether anything is uncertain."""
        return bool(self.ascertainment or self.delay or self.drift)

    def ascertainments(self, channel: Channel, scores: Floats) -> Floats:
        """Give a channel's ascertainment at standard normal scores."""
        if self.ascertainment is None:
            return np.full(len(scores), channel.ascertainment)
        return np.asarray(np.minimum(self.ascertainment.value(channel.ascertainment, scores), 1.0))

    def stretches(self, channel: Channel, scores: Floats) -> Floats:
        """Give the factor on a channel's delay at standard normal scores."""
        if self.delay is None or not channel.delay.mean:
            return np.ones(len(scores))
        return np.asarray(self.delay.value(channel.delay.mean, scores) / channel.delay.mean)


class ReportingUncertainty(StreamUncertainty):
    """What is not known about the reporting of cases, and of any other stream."""

    streams: dict[str, StreamUncertainty] = Field(default_factory=dict)
    """The same keys for each further stream, by its name. A census is census_0, census_1, ..."""

    if TYPE_CHECKING:  # plain tables are taken too

        def __init__(self, **settings: Any) -> None: ...

    def by_channel(self, reporting: Reporting) -> dict[str, StreamUncertainty]:
        """Give the uncertainty of each channel that has any."""
        with under("streams"):
            streams = rekey(self.streams, reporting.names[1:], "stream")
        return {name: own for name, own in {CASES: self, **streams}.items() if own.stated}


def drifted(ascertainment: Symbol, shift: Symbol, bounded: float, maths: Any = np) -> Symbol:
    """Give an ascertainment with its logit shifted or, where `bounded` is 0, its logarithm."""
    share = bounded * maths.fmin(ascertainment, MOST_DRIFTING)
    return (share if bounded else ascertainment) / (share + (1 - share) * maths.exp(-shift))


def _jumps(value: Any) -> Any:
    """A model's own parameter may be called `jumps`, and then has a distribution."""
    if not isinstance(value, dict):
        return value
    own = value and set(map(canonical, value)) <= Distribution.model_fields.keys()
    return Distribution(**value) if own else Jumps(**value)


class FatigueUncertainty(Spec):
    """Spreads around the numbers of [response.fatigue]."""

    loss: Distribution | None = None
    build: Distribution | None = None
    recovery: Distribution | None = None


class ResponseUncertainty(Spec):
    """Spreads around the numbers of [response]."""

    lag: Distribution | None = None
    fatigue: FatigueUncertainty | None = None

    def by_parameter(self, model: Model) -> dict[str, Distribution]:
        """Give each spread, under the name of the parameter that it draws."""
        spreads = {"lag": self.lag} | {f"fatigue.{key}": own for key, own in self.fatigue or ()}
        names = response_parameters(model)
        for key in {key for key, own in spreads.items() if own} - names.keys():
            raise InputError("needs a value under [response] to spread around.", f"response.{key}")
        return {names[key]: own for key, own in spreads.items() if own}


def _response(value: Any) -> Any:
    """The same goes for a parameter that is called `response`."""
    if not isinstance(value, dict):
        return value
    own = value and set(map(canonical, value)) <= Distribution.model_fields.keys()
    return Distribution(**value) if own else ResponseUncertainty(**value)


class Uncertainty(Spec):
    """Noise in the plant. Any parameter of the model may be given a distribution by name."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Distribution] = Field(init=False)

    initial: Distribution | None = None
    """The infected share on day 0, all infected compartments together."""
    adherence: Distribution | None = None
    """The achieved level is the ordered level times this, and at most 1."""
    transmission: Distribution | None = None
    """A factor on the rate of every infection, whatever the model calls its parameters."""
    correlations: tuple[tuple[str, str, Correlation], ...] = ()
    """[name, name, correlation] between the normal scores of two uncertain quantities."""
    daily_transmission: Annotated[NonNegative, Field(le=2)] = 0.0
    """The standard deviation of the logarithm of a daily factor with mean 1."""
    drift: Annotated[NonNegative, Field(le=0.5)] = 0.0
    """The daily standard deviation of a random walk in the logarithm of transmission."""
    demographic: bool = False
    """Whole people, and outbreaks that can die out."""
    jumps: Annotated[Jumps | Distribution | None, BeforeValidator(_jumps)] = None
    """Lasting jumps in transmission."""
    reporting: ReportingUncertainty = ReportingUncertainty()
    """Ascertainment and delay, drawn for each run and learnt by the estimators."""
    response: Annotated[ResponseUncertainty | Distribution | None, BeforeValidator(_response)] = (
        None
    )
    """The lag and the fatigue, drawn for each run and learnt by the estimators."""

    if TYPE_CHECKING:  # a model's own keys are taken too

        def __init__(self, **settings: Any) -> None: ...

    @classmethod
    def _spell(cls, settings: dict[str, Any]) -> dict[str, Any]:
        # Which parameters exist is known only beside a model: see `distributions`.
        others = [key for key in settings if canonical(key) not in cls.model_fields]
        for key in others:
            if not isinstance(settings[key], dict | Distribution):
                near = get_close_matches(canonical(key), cls.model_fields, n=1)
                guess = f"Did you mean '{near[0]}'? Or, if this is a parameter, it " if near else ""
                raise InputError(
                    f"{guess}needs a distribution, such as {{ lognormal = 0.1 }}.", key
                )
        return rekey(settings, [*cls.model_fields, *others])

    @property
    def transmission_jumps(self) -> Jumps | None:
        """The jumps, if there are any."""
        return self.jumps if isinstance(self.jumps, Jumps) and self.jumps.per_year else None

    def distributions(self, model: Model) -> dict[str, Distribution]:
        """Give each uncertain quantity, under the model's name for it."""
        given = {
            **self.__pydantic_extra__,
            "initial": self.initial,
            "adherence": self.adherence,
            "transmission": self.transmission,
        }
        stems = (name.partition("[")[0] for name in model.parameter_names)
        names = list(dict.fromkeys([*stems, *model.parameter_names, "initial", *FACTOR_NAMES]))
        if isinstance(self.jumps, Distribution):
            if "jumps" not in map(canonical, names):
                raise InputError("needs `per_year` and a `factor`.", "jumps")
            given["jumps"] = self.jumps
        if isinstance(self.response, Distribution):
            if "response" not in map(canonical, names):
                raise InputError("needs a spread for the `lag` or the `fatigue`.", "response")
            given["response"] = self.response
        elif self.response:
            given |= self.response.by_parameter(model)
        given = rekey(given, dict.fromkeys([*names, *type(self).model_fields]))
        return {name: spread for name in names if (spread := given.get(name)) is not None}
