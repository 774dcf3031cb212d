"""A model's equations as CasADi expressions: what integrators, optimisers and filters are built on.

All are in the shares `x`, the parameter vector `p`, the ordered levels `u` and the time `t`.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ...inputs import limits
from ...inputs.errors import InputError, suggest
from ...inputs.spec import look_up
from ..controls import BARE
from ..numerics.arrays import Flags, Symbol
from ..numerics.demographic import OUTSIDE
from ..numerics.slots import ADHERENCE, TRANSMISSION
from ..numerics.symbols import built_once, operations, total
from .force import force_per_carrier
from .smoothing import JUMPS, SWITCHES, until_empty, with_ramps
from .structure import Activity, Structure
from .tracing import Trace

RAMP_WIDTH = 1e-5
"""Of a switch in the plant, relative to its threshold: as fine as results are accurate."""
SMOOTH_RAMP_WIDTH = 0.1
"""The same for optimisers, which need a slope to follow. Their plans are replayed on the plant."""
SMOOTH_FASTEST = 2.0
"""Per day. For optimisers, a flow of so many people a day tapers off over its last half day."""
SQUARED_LEVEL = "level_squared"
"""The output behind the weight `effort_squared`."""
_PROBES, _ROUNDING = 64, 1e-12
"""At so many states an output must equal a sum of flows, to this relative error."""


class Form(NamedTuple):
    """The equations, with switches and draining flows in one degree of smoothness."""

    rates: Symbol
    flux: Symbol
    """The share of the population that each flow moves a day."""
    derivative: Symbol
    outputs: dict[str, Symbol]


class NextGeneration(NamedTuple):
    """The pieces of the next-generation matrix, for infection flows f and carriers m."""

    force: Symbol
    """[f, m]: the force on f from a unit share in m."""
    exposure: Symbol
    """[f, m]: that force, summed over the rest of those carriers' infection."""
    susceptible: Symbol
    """[f]: the share on which it acts. 1 for a flow from outside."""
    duration: Symbol
    """The mean days from a person's infection to their removal, by the longest route."""


class Equations:
    """One traced model. Build on it only as `symbolic_work`."""

    def __init__(self, trace: Trace, activity: Activity) -> None:
        self.trace, self.declaration = trace, trace.declaration
        self.structure = Structure(trace, activity)
        self.arguments = trace.arguments
        self.x, self.p, self.u, self.t, self.h = trace.arguments
        self.names, self.controls = self.declaration.names, self.declaration.controls
        self.timed = bool(ca.depends_on(ca.vertcat(trace.rates, *trace.outputs.values()), self.t))
        """Whether the time appears at all, if only under a parameter that is now 0."""
        self._operations = operations(trace.function)
        self.draining = np.flatnonzero(activity.draining)

        moves = np.zeros((len(self.names) + 1, len(trace.sources)))  # the last row is the outside
        moves[trace.sources, np.arange(len(trace.sources))] = -1
        moves[trace.targets, np.arange(len(trace.sources))] = 1
        self.moves = ca.sparsify(ca.DM(moves[:-1]))
        carriers = self.structure.carriers.tolist()
        targets = trace.targets[self.structure.infections]
        self.entries = np.array([carriers.index(target) for target in targets])
        """For each infection flow, the place of its target among the carriers."""
        self.output_names = tuple(self.exact.outputs)

    @built_once
    def exact(self) -> Form:
        """As the plant follows them."""
        return self.form(RAMP_WIDTH, limits.RATE)

    @built_once
    def smooth(self) -> Form:
        """As methods with fixed steps and derivatives follow them. Most models have one form."""
        if not self.rough:
            return self.exact
        return self.form(SMOOTH_RAMP_WIDTH, SMOOTH_FASTEST, gentle=True)

    @built_once
    def lasting(self) -> Form:
        """As they are once the levels have lasted, so that people no longer lag behind them."""
        return self.form(RAMP_WIDTH, limits.RATE, lasting=True) if self.lags else self.exact

    @property
    def lags(self) -> bool:
        """Whether any level takes time to act."""
        return bool(self.declaration.response.lagged)

    @built_once
    def switches(self) -> bool:
        """Whether a rate or output switches at a threshold of the state."""
        return bool(self._operations & SWITCHES) and bool(ca.depends_on(self._ramped, self._width))

    @property
    def rough(self) -> bool:
        """Whether anything had to be smoothed."""
        return self.switches or bool(len(self.draining))

    @property
    def jumps_in_time(self) -> bool:
        """Whether a rate may change abruptly from one day to the next."""
        return self.timed and bool(self._operations & JUMPS)

    def form(
        self,
        width: float,
        fastest: Symbol,
        *,
        gentle: bool = False,
        capped: bool = True,
        lasting: bool = False,
    ) -> Form:
        """With ramps of a width, draining flows up to a rate, and achieved levels `capped` at 1."""
        trace, structure = self.trace, self.structure
        values = ca.vertcat(trace.rates, *trace.outputs.values())
        if self.switches:
            values = ca.substitute(self._ramped, self._width, ca.SX(width))
        rates, *outputs = self._finished(self._acted_on(values, capped, lasting), fastest, gentle)
        flux = rates * ca.vertcat(self.x, 1)[trace.sources.tolist()]
        common = {
            "prevalence": total(self.x, structure.prevalent),
            "incidence": total(flux, structure.cases),
            "infected": total(self.x, structure.infected),
            "susceptible": total(self.x, structure.susceptible),
            BARE: ca.sum1(self.u),
            SQUARED_LEVEL: ca.sumsqr(self.u),
        }
        derivative = ca.densify(self.moves @ flux)
        if len(structure.dead):
            common["deaths"] = total(derivative, structure.dead)
        for vector, members in (
            (self.x, self.declaration.members),
            (self.u, self.declaration.control_members),
        ):
            common |= {name: ca.sum1(vector[places]) for name, places in members.items()}
        common |= self._by_group(flux)
        return Form(
            rates, flux, derivative, common | dict(zip(trace.outputs, outputs, strict=True))
        )

    def output_name(self, name: str) -> str:
        """The output, compartment or control that a name spells."""
        if type(name) is str and name in self.exact.outputs:
            return name
        try:
            return look_up(str(name), self.output_names, "output")
        except InputError:
            shown = [n for n in self.output_names if n != SQUARED_LEVEL and "[" not in n]
            groups = ", ".join(self.declaration.groups)
            advice = f' For one group write "{shown[0]}[GROUP]", with: {groups}.' if groups else ""
            raise InputError(
                f"unknown output '{name}'. {suggest(str(name), shown)}{advice}"
            ) from None

    def is_of_levels(self, output: str) -> bool:
        """Say whether an output follows from the levels, whatever the epidemic does."""
        value = self.exact.outputs[output]
        return bool(ca.depends_on(value, self.u)) and not ca.depends_on(value, self.x)

    def flows_in(self, output: str) -> Flags:
        """Find the flows that an output adds up, if it is such a sum at all.

        They are tried from the largest down, at arbitrary states of very different sizes.
        """
        rng, structure = np.random.default_rng(0), self.structure
        if output == "incidence":
            return np.isin(range(len(structure.sources)), structure.cases)
        function = ca.Function(
            "f", [*self.arguments], [self.exact.flux, self.exact.outputs[output]]
        )
        x, p, u = (rng.uniform(0.3, 0.7, (each.numel(), _PROBES)) for each in self.arguments[:3])
        days = rng.uniform(0, 365, (1, _PROBES))
        flux, value = (each.full() for each in function(x**20, p, u, days, 0))
        if output.startswith("deaths") and len(structure.dead):  # another flow may be just as large
            flux[~np.isin(structure.targets, structure.dead)] = 0
        left, found = value[0].copy(), np.zeros(len(flux), dtype=bool)
        for flow in np.argsort(-flux.mean(axis=1), kind="stable"):
            if flux[flow].any() and (flux[flow] <= left + _ROUNDING * value[0]).all():
                left, found[flow] = left - flux[flow], True
        return np.asarray(found & (abs(left) <= _ROUNDING * value[0]).all())

    @built_once
    def next_generation(self) -> NextGeneration:
        """At any state: see `force.py`."""
        trace, structure = self.trace, self.structure
        carriers = {place: m for m, place in enumerate(structure.carriers.tolist())}
        rates = self._finished(self._acted_on(trace.rates, True, True), limits.RATE, False)[0]
        force = force_per_carrier(rates[structure.infections.tolist()], self.x, structure.carriers)
        removal = ca.SX(len(carriers), len(carriers))
        for flow, (source, target) in enumerate(zip(trace.sources, trace.targets, strict=True)):
            if source in carriers:
                removal[carriers[source], carriers[source]] += rates[flow]
                if target in carriers:
                    removal[carriers[target], carriers[source]] -= rates[flow]
        for m in range(len(carriers)):  # without a way out, a division by zero shows it
            removal[m, m] += np.finfo(float).tiny if removal[m, m].is_zero() else 0
        exposure = ca.solve(removal.T, force.T).T
        durations = ca.solve(removal.T, ca.SX.ones(len(carriers)))
        of_people = self.entries[np.isin(trace.targets[structure.infections], structure.people)]
        susceptible = ca.vertcat(self.x, 1)[trace.sources[structure.infections].tolist()]
        return NextGeneration(force, exposure, susceptible, ca.mmax(durations[of_people.tolist()]))

    @built_once
    def _width(self) -> Symbol:
        return ca.SX.sym("width")

    @built_once
    def _ramped(self) -> Symbol:
        values = ca.vertcat(self.trace.rates, *self.trace.outputs.values())
        return with_ramps(values, self.x, self._width)

    def _acted_on(self, values: Symbol, capped: bool, lasting: bool) -> Symbol:
        """Rates and outputs under the achieved levels, in place of the ordered ones.

        An output of the levels alone is a cost of the order, so it does not wait for people.
        """
        trace, flows = self.trace, len(self.trace.sources)

        def achieved(part: Symbol, levels: Symbol) -> Symbol:
            levels = levels * self.p[ADHERENCE]
            return ca.substitute(part, self.u, ca.fmin(1, levels) if capped else levels)

        if not self.declaration.response.names:
            return achieved(values, self.u)
        result = achieved(values, (self.u if lasting else trace.lagged) * trace.kept_to)
        result[trace.own_flows : flows] = values[trace.own_flows : flows]
        for k in range(flows, values.numel()):
            result[k] = (
                result[k] if ca.depends_on(values[k], self.x) else achieved(values[k], self.u)
            )
        return result

    def _finished(self, values: Symbol, fastest: Symbol, gentle: bool) -> list[Symbol]:
        """The rates, and then each output, with transmission and draining put in."""
        trace, flows = self.trace, len(self.trace.sources)
        rates = values[:flows]
        scaled = np.flatnonzero(self.structure.infects & (trace.sources != OUTSIDE)).tolist()
        rates[scaled] *= self.p[TRANSMISSION]
        for flow in self.draining.tolist():
            source = self.x[int(trace.sources[flow])]
            rates[flow] = until_empty(rates[flow], source, fastest, gentle)
        return [rates, *(values[k] for k in range(flows, values.numel()))]

    def _by_group(self, flux: Symbol) -> dict[str, Symbol]:
        """Prevalence, incidence and deaths in each group."""
        declaration, structure = self.declaration, self.structure
        count = len(declaration.groups)
        targets = self.trace.targets
        prevalent, cases = structure.prevalent, structure.cases
        outputs = {}
        for g, group in enumerate(declaration.groups):
            outputs[f"prevalence[{group}]"] = total(self.x, prevalent[prevalent % count == g])
            outputs[f"incidence[{group}]"] = total(flux, cases[targets[cases] % count == g])
            if len(structure.dead):
                dying = np.isin(targets, structure.dead) & (targets % count == g)
                outputs[f"deaths[{group}]"] = total(flux, np.flatnonzero(dying))
        return outputs
