"""The names that a model declares, checked, and their places in its vectors."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ...inputs import limits
from ...inputs.errors import InputError, suggest
from ...inputs.signatures import signature_of
from ..controls import BARE, Controls
from ..numerics.arrays import Ints
from ..numerics.slots import FACTOR_NAMES
from ..response import NO_RESPONSE, Response, ResponseStates

_ROLES = ("infected", "prevalent", "dead", "vectors", "auxiliary")
_COMMON_OUTPUTS = {"prevalence", "incidence", "susceptible", "Rt", BARE}
_TAKEN = {
    *FACTOR_NAMES,
    *_COMMON_OUTPUTS,
    *("day", "run", "policy", "reports", "kind", "census", "estimate", "reporting"),
}
"""Names that results, beliefs and scenario files use for something else."""


@dataclass(frozen=True)
class Declaration:
    """What a model's class says, apart from its flows.

    With groups, each compartment stands once for each, under a name such as "S[65+]".
    """

    name: str
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    prevalent: tuple[str, ...]
    dead: tuple[str, ...]
    vectors: tuple[str, ...]
    auxiliary: tuple[str, ...]
    control_names: tuple[str, ...]
    parameters: tuple[str, ...]
    has_outputs: bool
    groups: tuple[str, ...] = ()
    controls_by_group: tuple[str, ...] = ()
    response: ResponseStates = NO_RESPONSE

    @classmethod
    def of(cls, model: Any, parameters: tuple[str, ...], **grouping: Any) -> Self:
        """Read and check a model. A field of its own that bears one of these names wins."""
        kind = type(model)

        def stated(name: str) -> Any:
            value = () if name in kind.model_fields else getattr(model, name, ())
            if name == "auxiliary" and not _among(value, kind.compartments):
                return ()  # an attribute of the model's own
            if isinstance(value, str):
                raise InputError(f"{kind.__name__}.{name} must be a tuple: write ({value!r},).")
            return value

        def names(attribute: str) -> tuple[str, ...]:
            value = stated(attribute)
            members = tuple(value) if isinstance(value, Iterable) else ()
            if len(set(members)) < len(members):
                what = "control" if attribute == "controls" else "compartment"
                raise InputError(f"{kind.__name__}.{attribute} names a {what} twice.")
            return members

        outputs = stated("outputs")
        has_outputs = callable(outputs) and len(signature_of(outputs).parameters) >= 2
        declaration = cls(
            name=kind.__name__,
            compartments=names("compartments"),
            infected=names("infected"),
            prevalent=names("prevalent"),
            dead=names("dead"),
            vectors=names("vectors"),
            auxiliary=names("auxiliary"),
            control_names=names("controls"),
            parameters=parameters,
            has_outputs=has_outputs,
            **grouping,
        )
        declaration._check()
        return declaration

    def with_response(self, response: Response) -> Self:
        """The same, with the states of a response after its own."""
        states = ResponseStates.of(response, self.controls.names, self.control_members)
        for clash in set(states.names) & {*self.names, *self.parameters, *self.controls.names}:
            raise InputError(f"needs the name '{clash}', which {self.name} uses. Rename that.")
        return replace(self, response=states)

    def by_group(self, name: str) -> list[str]:
        """A name for each group, or the name alone in a model without groups."""
        return [f"{name}[{group}]" for group in self.groups] or [name]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """A name for each entry of the state."""
        own = (each for name in self.compartments for each in self.by_group(name))
        return *own, *self.response.names

    @cached_property
    def members(self) -> dict[str, list[int]]:
        """The entries of the state that a name stands for."""
        return self._members(self.names, self.compartments)

    @cached_property
    def controls(self) -> Controls:
        """A control for each entry of the levels."""
        names = [
            each
            for name in self.control_names
            for each in (self.by_group(name) if name in self.controls_by_group else [name])
        ]
        return Controls(tuple(names), declared=True) if names else Controls()

    @cached_property
    def control_members(self) -> dict[str, list[int]]:
        """The entries of the levels that a name stands for."""
        return self._members(self.controls.names, self.controls_by_group)

    def places(self, compartments: Iterable[str]) -> Ints:
        """The entries of the state that some names stand for."""
        return np.array([i for name in compartments for i in self.members[name]], dtype=np.int64)

    def check_output_name(self, name: Any) -> None:
        """Refuse an output whose name means something else."""
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(
                f"{self.name}'s outputs need names of letters, digits and underscores."
            )
        if name in {*_TAKEN, *self.compartments, *self.control_names} or self._is_of_groups(name):
            raise InputError(
                f"{self.name} has an output '{name}', a name that is taken. Rename it."
            )

    def _is_of_groups(self, name: str) -> bool:
        """Whether the trajectories of a model with groups need a name for themselves."""
        return bool(self.groups) and name == "group"

    def _members(self, entries: tuple[str, ...], grouped: tuple[str, ...]) -> dict[str, list[int]]:
        places = {name: index for index, name in enumerate(entries)}
        whole = {name: [places[each] for each in self.by_group(name)] for name in grouped}
        return whole | {name: [index] for name, index in places.items()}

    def _check(self) -> None:
        name, names = self.name, self.compartments
        for role in _ROLES:
            for member in set(getattr(self, role)) - set(names):
                raise InputError(f"{name}.{role} names '{member}'. {suggest(str(member), names)}")
        for member in set(self.controls_by_group) - set(self.control_names):
            raise InputError(f"{name}.controls_by_group names '{member}', which is no control.")
        if not set(self.infected) - set(self.vectors):
            raise InputError(f"{name} must list its `compartments`, and the `infected` people.")
        sizes = (
            ("compartments", len(self.names), limits.COMPARTMENTS),
            ("controls", len(self.controls), limits.CONTROLS),
        )
        for what, count, most in sizes:
            if count > most:
                raise InputError(f"{name} has {count} {what}; the limit is {most}.")
        for what, members in (("compartments", names), ("controls", self.control_names)):
            if not all(isinstance(member, str) and member.isidentifier() for member in members):
                raise InputError(f"{name}'s {what} need names of letters, digits and underscores.")
        if not set(self.prevalent) <= set(self.infected):
            raise InputError(f"{name}.prevalent must be among the infected compartments.")
        for member in {*self.infected, *self.dead, *self.vectors} & set(self.auxiliary):
            raise InputError(f"{name}.auxiliary names '{member}', which also has another role.")
        for member in {*self.prevalent, *self.dead} & set(self.vectors):
            raise InputError(f"{name}.vectors names '{member}', which also counts as people.")
        clashes = {*names, *self.parameters, *self.control_names} & _TAKEN
        clashes |= set(filter(self._is_of_groups, (*names, *self.control_names)))
        for clash in clashes | set(names) & {*self.parameters, *self.control_names}:
            raise InputError(f"{name} uses the name '{clash}', which is taken. Rename it.")


def _among(value: Any, compartments: Iterable[str]) -> bool:
    """Whether something is a compartment's name, or a list with one in it."""
    members = [value] if isinstance(value, str) else value
    return isinstance(members, list | tuple) and any(name in members for name in compartments)
