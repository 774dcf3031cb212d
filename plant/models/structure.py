"""What kind of epidemic a model's flows make, at its own parameter values.

A flow at rate 0 counts for nothing here, so it changes no result. A shortcut is taken only for a
model that these properties show to qualify.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import casadi as ca
import numpy as np

from ...inputs.errors import InputError
from ..numerics.arrays import Flags, Floats, Ints, Symbol
from ..numerics.demographic import OUTSIDE
from ..numerics.symbols import operations
from .tracing import Trace

PROBED_DAYS = np.append(np.arange(731.0), np.geomspace(731, 20_000, 100).round()) + 0.5
"""Times at which rates are tried: every day of two years, and then ever fewer."""
_NEARLY_EMPTY = 1e-12
"""A factor on a share, to see what a rate does as its source runs out."""
_MILD_RATE = 10.0
"""Per day. Up to this, explicit steps cost less than compiling the implicit method does."""
_UNBOUNDED = 100.0
"""A rate per person that then grows by this factor stands for so many people a day."""


@dataclass(frozen=True)
class Activity:
    """What the parameter values decide about the flows."""

    live: tuple[bool, ...]
    """Which flows can move anyone."""
    draining: tuple[bool, ...]
    """Which do not slow down as their source empties, such as a number of doses a day."""
    timed: bool
    """Whether a rate or an output depends on the time."""
    imports: bool
    """Whether people are infected even when nobody is infectious."""
    fast: bool
    """Whether some rate is so high that the equations may be stiff."""

    @classmethod
    def of(cls, trace: Trace, parameters: Floats) -> Self:
        """At one parameter vector."""
        x, _, u, t, _ = trace.arguments
        declaration = trace.declaration
        rates, outputs = trace.function(x, parameters, u, t)
        rates = ca.densify(rates)
        live = np.array([not rate.is_zero() for rate in ca.vertsplit(rates)], dtype=bool)
        timed = bool(ca.depends_on(ca.vertcat(rates, outputs), t))
        infected = declaration.places(declaration.infected)
        infects = np.isin(trace.targets, infected) & ~np.isin(trace.sources, infected)
        if not infects.any():
            raise InputError(f"{declaration.name} has no flow into an infected compartment.")
        if not live[infects].any():  # an R0 of 0: the susceptible are still susceptible
            live |= infects
        healthy = ca.SX(x)
        healthy[infected.tolist()] = 0
        from_outside = trace.function(healthy, parameters, u, t)[0][np.flatnonzero(infects)]
        imports = not from_outside.is_zero() and (
            bool(ca.depends_on(from_outside, t)) or _probe(trace, from_outside, 1.0, False).any()
        )
        draining = trace.per_day | _unbounded(trace, rates, timed)
        fast = _probe(trace, rates, 1.0, timed).max() > _MILD_RATE
        return cls(tuple(live.tolist()), tuple(draining.tolist()), timed, bool(imports), bool(fast))


def _probe(trace: Trace, rates: Symbol, factors: float | Floats, timed: bool) -> Floats:
    """The highest of each rate, near an even mix of all compartments times some factors."""
    x, _, u, t, _ = trace.arguments
    state = factors * np.linspace(1, 2, x.numel()) / (1.5 * x.numel())
    days = PROBED_DAYS if timed else PROBED_DAYS[:1]
    values = ca.Function("probe", [x, u, t], [rates])(state, 0.5, days[None])
    return np.asarray(np.nan_to_num(values.full(), nan=0.0).max(axis=1))


def _unbounded(trace: Trace, rates: Symbol, timed: bool) -> Flags:
    x = trace.arguments.x
    found = np.zeros(len(trace.sources), dtype=bool)
    if not operations(trace.function) & {ca.OP_DIV, ca.OP_INV, ca.OP_POW, ca.OP_CONSTPOW}:
        return found
    depends = ca.jacobian_sparsity(rates, x)
    suspects = [f for f, i in enumerate(trace.sources.tolist()) if i >= 0 and depends.has_nz(f, i)]
    if suspects:
        rates, sources = rates[suspects], trace.sources[suspects]
        usual = _probe(trace, rates, 1.0, timed)
        emptied = _probe(trace, rates, _NEARLY_EMPTY, timed)
        for source in np.unique(sources):
            alone = np.where(np.arange(x.numel()) == source, _NEARLY_EMPTY, 1.0)
            own = np.flatnonzero(sources == source)
            emptied[own] = np.maximum(emptied[own], _probe(trace, rates[own], alone, timed))
        found[suspects] = emptied > _UNBOUNDED * usual
    return found


class Structure:
    """The compartments by role, and the graph of the live flows. Places index the state."""

    def __init__(self, trace: Trace, activity: Activity) -> None:
        declaration = trace.declaration
        self.activity = activity
        self.sources, self.targets = trace.sources, trace.targets
        self.live = np.array(activity.live)
        self.size = len(declaration.names)
        self.vectors = declaration.places(declaration.vectors)
        self.auxiliary = declaration.places((*declaration.auxiliary, *declaration.response.names))
        """States that count nobody, such as alarm or fatigue."""
        self._drifts = bool(declaration.auxiliary or declaration.response.tiring)
        self.people = np.setdiff1d(np.arange(self.size), [*self.vectors, *self.auxiliary])
        self.carriers = declaration.places(declaration.infected)
        """All that carries the infection: people and vectors."""
        self.infected = self._of_people(self.carriers)
        self.prevalent = self._of_people(
            declaration.places(declaration.prevalent or declaration.infected)
        )
        self.dead = declaration.places(declaration.dead)

        self.infects = np.isin(self.targets, self.carriers) & ~np.isin(self.sources, self.carriers)
        """Which flows are infections, live or not."""
        self.infections = np.flatnonzero(self.infects & self.live)
        self.infects_people = np.isin(self.sources[self.infections], self.people)
        """Which of those take people, and neither vectors nor anyone from outside."""
        self.cases = np.flatnonzero(self.infects & np.isin(self.targets, self.people))
        """The flows that count as incidence."""
        self.exposed = np.setdiff1d(self.sources[self.infections], [OUTSIDE])
        """All that can be infected: people and vectors."""
        self.susceptible = self._of_people(self.exposed)
        if not len(self.susceptible):
            raise InputError(f"{declaration.name} has no flow that infects people.")
        pairs = zip(self.sources.tolist(), self.targets.tolist(), strict=True)
        self._edges = [pair for pair, live in zip(pairs, self.live, strict=True) if live]
        self._next: dict[int, set[int]] = {place: set() for place in range(OUTSIDE, self.size)}
        self._previous: dict[int, set[int]] = {place: set() for place in self._next}
        for source, target in self._edges:
            self._next[source].add(target)
            self._previous[target].add(source)

    def next_to(self, place: int, *, backward: bool = False) -> set[int]:
        """Where the flows from a compartment lead, or where those into it come from."""
        return (self._previous if backward else self._next)[place]

    def reached(
        self, places: Iterable[int], through: Iterable[int] | None = None, *, backward: bool = False
    ) -> set[int]:
        """Where people from some compartments can get to, passing only through some others."""
        passable = set(range(self.size)) if through is None else set(through)
        found: set[int] = set()
        waiting = list(places)
        while waiting:
            new = self.next_to(waiting.pop(), backward=backward) - found
            found |= new
            waiting += new & passable
        return found

    def vaccinated(self, place: int, origin: int) -> bool:
        """Whether people go one way between two susceptible compartments, and fall ill alike."""
        one_way = place in self.next_to(origin) and origin not in self.next_to(place)
        return one_way and bool(self.next_to(place) & self.next_to(origin) & {*self.carriers})

    @cached_property
    def ending(self) -> Literal["closed", "ends", "continues"]:
        """How the epidemic in people comes to rest.

        "closed": the susceptible change by infection alone, so the final size is 1 - S. "ends":
        they also change otherwise, as by vaccination, but nothing renews them. "continues":
        waning, reinfection, births, imports or other deaths go on for ever.
        """
        susceptible, infected = set(self.susceptible.tolist()), set(self.infected.tolist())
        neither = set(range(self.size)) - infected - susceptible
        renewed = any(
            target in susceptible and source not in susceptible | infected
            for source, target in self._edges
        )
        again = any(place in self.reached(self.next_to(place) & susceptible) for place in infected)
        others_die = self.reached(susceptible, neither | susceptible) & {*self.dead}
        if renewed or again or others_die or self.activity.imports:
            return "continues"
        for source, target in self._edges:
            if source in susceptible and target in susceptible:
                if self.vaccinated(target, source):
                    return "ends"
            elif target in susceptible or (source in susceptible and target not in infected):
                return "ends"
        return "closed"

    @property
    def closed(self) -> bool:
        """Whether there is a final size in the classical sense, at which a goal can aim."""
        return self.ending == "closed"

    @cached_property
    def susceptibles_move(self) -> bool:
        """Whether anything enters a compartment that can be infected."""
        return any(target in self.exposed for _, target in self._edges)

    @cached_property
    def unsettled(self) -> Ints:
        """Where people can still infect, or are on their way to the dead."""
        dying = self.reached(self.dead.tolist(), backward=True) & self.reached(self.infected)
        return np.union1d(self.carriers, sorted(dying - {*self.exposed, OUTSIDE})).astype(np.int64)

    @cached_property
    def transient(self) -> Ints:
        """The compartments that fill and empty with the outbreak: carriers, and later wards."""
        others = set(range(self.size)) - set(self.exposed.tolist())
        after = self.reached(self.carriers.tolist(), others) & others
        wards = [p for p in after if self.next_to(p) & others - {*self.dead.tolist(), OUTSIDE}]
        return np.array(sorted({*self.carriers.tolist(), *wards}), dtype=np.int64)

    @cached_property
    def settles(self) -> bool:
        """Whether an outbreak that is falling everywhere goes on falling under the same levels."""
        renewed = self.activity.timed or self.activity.imports or self.susceptibles_move
        return not (renewed or self._drifts)

    @cached_property
    def pools(self) -> Ints:
        """A label for each compartment, shared by all that exchange people. `OUTSIDE` if open."""
        labels = np.arange(self.size + 1)  # the last is the outside's
        labels[OUTSIDE] = OUTSIDE
        for source, target in zip(self.sources, self.targets, strict=True):
            pair = labels[[source, target]]
            labels[labels == pair.max()] = pair.min()
        return labels[:-1]

    def _of_people(self, places: Ints) -> Ints:
        return np.asarray(places[~np.isin(places, self.vectors)])
