"""The hospital model with a vaccination campaign that doses each person once."""

from typing import Any

import casadi as ca
import numpy as np

from ...inputs.errors import InputError, under
from ...inputs.spec import check_share, look_up
from ..numerics.arrays import Floats, Symbol
from .flow import Flow, Named
from .grouped import ByGroup
from .hospital import Hospital

_NOBODY = 1e-9
"""A share that keeps a division defined when nobody is left."""
_SUM_POWER, _WAITING_POWER = 64, 4
"""Orders of the norms that round off two corners, at which an optimiser would not converge: where
the groups' levels add up to 1, which costs 1% of the capacity, and where a group runs out."""


class Rollout(Hospital):
    """`hospital`, in which nobody is dosed twice, and the groups share one capacity.

    V is the share of each group that has had its dose. A dose goes to anyone who has not, whatever
    their state. With `vaccinate_by_group`, a level is the share of the whole capacity that goes to
    its group, and levels that add up to more than 1 share it in proportion.
    """

    compartments = (*Hospital.compartments, "V")  # type: ignore[assignment]
    auxiliary = ("V",)

    uptake: ByGroup = 1.0
    """The share of each group that will take a dose."""
    priority: tuple[str, ...] = ()
    """The groups that are dosed first, in their order. The others share what is left."""

    def flows(self, x: Named, u: Named, t: Symbol) -> list[Flow]:
        return [*super().flows(x, u, t), Flow(None, "V", self._doses(x, u) / self.shares)]

    def _doses(self, x: Named, u: Named) -> Symbol:
        """Give each group's doses a day. None takes more in a day than it has people waiting."""
        waiting = ca.fmax(self.uptake - x.V, 0) * self.shares
        if self.vaccinate_by_group:
            shared = (1 + ca.sum1(u.vaccination) ** _SUM_POWER) ** (1 / _SUM_POWER)
            asked = self.doses_a_day * u.vaccination / shared
            larger = sum(each**_WAITING_POWER for each in (asked, waiting, _NOBODY))
            return asked * waiting / larger ** (1 / _WAITING_POWER)
        left, doses = self.doses_a_day * u.vaccination, ca.SX.zeros(len(self.shares))
        for place in (first := self._first()):
            doses[place] = ca.fmin(left, waiting[place])
            left = left - doses[place]
        others = waiting * np.isin(range(len(self.shares)), first, invert=True).astype(float)
        return doses + others * ca.fmin(left / (ca.sum1(others) + _NOBODY), 1)

    def _immunised(self, x: Named, u: Named) -> Symbol:
        # Those whom a dose failed are still susceptible, and get no other.
        unprotected = 1 - self.efficacy * x.V
        return self.efficacy * self._doses(x, u) / self.shares / ca.fmax(unprotected, _NOBODY)

    def _initial_state(self) -> Floats:
        """Make those immune whom the doses before day 0 protect, as far as R does not hold them."""
        state = super()._initial_state().reshape(len(self.compartments), -1)
        s, r, v = (state[self.compartments.index(name)] for name in "SRV")
        lacking = np.maximum(self.efficacy * v * (s + r) - r, 0)
        lacking *= (r == 0) | (self.waning == 0)  # otherwise their protection may have waned
        s -= lacking
        r += lacking
        return state.ravel()

    def _first(self) -> list[int]:
        with under("priority"):
            names = [look_up(name, self.group_names, "group") for name in self.priority]
            if len(set(names)) < len(names):
                raise InputError("names a group twice.")
            if names and self.vaccinate_by_group:
                raise InputError("cannot go with `vaccinate_by_group`, whose levels set the order.")
        return [self.group_names.index(name) for name in names]

    def _parameters(self) -> dict[str, Any]:
        with under("uptake"):
            check_share(self.per_group(self.uptake).max())
        self._first()
        return super()._parameters()
