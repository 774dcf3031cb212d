"""A model that is declared once for any number of age groups or regions."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, TypeAlias

import casadi as ca
import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    WithJsonSchema,
)

from ...inputs.contacts import Contacts, contacts_from
from ...inputs.errors import InputError, under
from ...inputs.paths import home
from ...inputs.spec import NonNegative, Positive, check_share, rekey, reworded
from ..numerics.arrays import Floats, Symbol
from .declaration import Declaration
from .model import Model, parameter_values
from .start import DEFAULT_SEED, ROUNDING

_NUMBER: TypeAdapter[float] = TypeAdapter(NonNegative, config={"allow_inf_nan": False})


class _EachGroup:
    """Marks a field as a parameter that may have a value for each group."""


def _numbers(given: Any) -> Any:
    def number(value: Any, key: object = "") -> float:
        try:
            return _NUMBER.validate_python(value)
        except ValidationError as error:
            raise reworded(error).under(str(key)) from None

    if hasattr(given, "items"):  # a table, or a pandas series
        return {str(key): number(value, key) for key, value in given.items()}
    if isinstance(given, list | tuple) or np.ndim(given):
        return tuple(number(value, index) for index, value in enumerate(given))
    return number(given)


_ONE = {"type": "number", "minimum": 0}
_SCHEMA = {
    "anyOf": [
        _ONE,
        {"type": "array", "items": _ONE},
        {"type": "object", "additionalProperties": _ONE},
    ]
}

if TYPE_CHECKING:
    ByGroup: TypeAlias = Any
    Values: TypeAlias = Any
else:
    Values = Annotated[
        Any, PlainValidator(_numbers), PlainSerializer(lambda value: value), WithJsonSchema(_SCHEMA)
    ]
    """One number for all groups, a list in their order, or a table by their names."""
    ByGroup = Annotated[Values, _EachGroup]


def _contacts(given: Any) -> Any:
    return given if given is None or isinstance(given, Contacts) else contacts_from(given, home())


class GroupedModel(Model):
    """A `Model` in which each compartment stands once for each group.

    In `flows` and `outputs`, `x.I` is a vector of shares of the whole population, and a rate or an
    output is one value or a vector. A field of type `ByGroup` is a parameter that takes one number,
    a list or a table by group. Elsewhere one group's part is named as in "I[65+]".
    """

    controls_by_group: ClassVar[tuple[str, ...]] = ()
    """The controls that have a level for each group."""

    groups: Annotated[dict[str, Positive], Field(min_length=1)] | None = None
    """Each group's people, or its share of them. Left out: those of `contacts`, or one group."""
    contacts: Annotated[
        Contacts | None, BeforeValidator(_contacts), WithJsonSchema({"type": "object"})
    ] = None
    """Who meets whom. Left out: everyone meets everyone alike."""
    initial: dict[str, Values] | None = None
    """Shares of each group on day 0. Its first susceptible compartment takes the rest."""

    @property
    def group_names(self) -> tuple[str, ...]:
        """The groups' names, in the order of every vector."""
        return tuple(self._sizes())

    @property
    def shares(self) -> Floats:
        """Each group's share of the population."""
        sizes = np.array(list(self._sizes().values()) or [1.0])
        return np.asarray(sizes / sizes.sum())

    def contact_matrix(self, setting: str | None = None) -> Floats:
        """Give contacts a day, in one setting or in all. A row is the person, a column the
        contact."""
        if self.contacts is not None:
            return self.contacts.total if setting is None else self.contacts[setting]
        if setting is not None:
            raise InputError(f"is needed, with a setting '{setting}'.", "contacts")
        return np.tile(self.shares, (len(self.shares), 1))

    def per_group(self, values: Any, missing: float | None = None) -> Floats:
        """Turn one number, a list or a table by group into a vector. A table's gaps take
        `missing`."""
        names = self.group_names
        if isinstance(values, Mapping | tuple | list) and not names:
            raise InputError(
                "has a value for each group, but the model has no `groups` or `contacts`."
            )
        if isinstance(values, Mapping):
            given = rekey(values, names, "group")
            if missing is None and (absent := [name for name in names if name not in given]):
                raise InputError(f"has no value for {', '.join(absent)}.")
            return np.array([given.get(name, missing) for name in names], dtype=np.float64)
        if np.ndim(values) and len(values) != len(self.shares):
            raise InputError(
                f"has {len(values)} values for {len(names)} groups: {', '.join(names)}."
            )
        return np.broadcast_to(values, len(self.shares)).astype(np.float64)

    def _sizes(self) -> dict[str, float]:
        if self.contacts is not None and self.groups is not None:
            raise InputError("are those of `contacts`. Give one or the other.", "groups")
        sizes = self.contacts.groups if self.contacts is not None else self.groups or {}
        for name in sizes:
            if not name.strip() or {"[", "]"} & set(name):
                raise InputError(
                    f"'{name}' cannot name a group: it is empty or has a bracket.", "groups"
                )
        return sizes

    def _parameter_fields(self) -> list[str]:
        fields = type(self).model_fields.items()
        return [
            name
            for name, field in fields
            if field.annotation is float or _EachGroup in field.metadata
        ]

    def _parameters(self) -> dict[str, float]:
        values: dict[str, float] = {}
        for name in self._parameter_fields():
            if isinstance(value := getattr(self, name), float | int):
                values[name] = value
                continue
            with under(name):
                each = self.per_group(value).tolist()
            values |= {
                f"{name}[{group}]": own for group, own in zip(self.group_names, each, strict=True)
            }
        return values

    def _settings_for(self, parameters: Mapping[str, float]) -> dict[str, Any]:
        values = parameter_values(self) | dict(parameters)
        return {
            stem: values[stem]
            if stem in values
            else tuple(values[f"{stem}[{g}]"] for g in self.group_names)
            for stem in {name.partition("[")[0] for name in parameters}
        }

    def _with_symbols(self, p: Symbol) -> Self:
        stems = np.array([name.partition("[")[0] for name in self.parameter_names])
        fields = type(self).model_fields
        symbols = {}
        for name in self._parameter_fields():
            own = p[np.flatnonzero(stems == name).tolist()]
            symbols[name] = (
                own if fields[name].annotation is float else own * ca.DM.ones(len(self.shares))
            )
        return self.model_copy(update=symbols)

    def _declaration(self) -> Declaration:
        grouping = {"groups": self.group_names, "controls_by_group": tuple(self.controls_by_group)}
        return Declaration.of(self, self.parameter_names, **grouping)

    def _given_shares(self) -> dict[int, float]:
        return dict(enumerate(self.initial_state().tolist()))

    def _initial_for(self, state: Floats) -> dict[str, Any]:
        within = state.reshape(len(self.compartments), -1) / self._scales()
        rest = self._once(self._start).takes_the_rest // len(self.shares)
        return {
            name: tuple(own.tolist()) if self.group_names else float(own[0])
            for place, (name, own) in enumerate(zip(self.compartments, within, strict=True))
            if own.any() and place != rest
        }

    def _initial_state(self) -> Floats:
        start = self._once(self._start)
        count = len(self.shares)
        names = list(self.compartments)
        rest = start.takes_the_rest // count
        within = np.zeros((len(names), count))
        declaration = self.dynamics.equations.declaration
        with under("initial"):
            given = rekey(self.initial or {}, declaration.members, "compartment")
            if self.initial is None:
                given = {names[start.seed() // count]: DEFAULT_SEED}
            for name, values in given.items():
                stem, _, group = name.removesuffix("]").partition("[")
                with under(name):
                    within[names.index(stem)] += self.per_group(
                        {group: values} if group else values, 0.0
                    )
                    if stem not in (*declaration.vectors, *declaration.auxiliary):
                        check_share(within[names.index(stem)].max())
            people = np.unique(self.dynamics.structure.people // count)
            left = 1 - within[people].sum(axis=0)
            for g in np.flatnonzero((left < -ROUNDING) | ((within[rest] > 0) & (left > ROUNDING))):
                whose = f" of {self.group_names[g]}" if self.group_names else ""
                raise InputError(
                    f"the shares{whose} add up to {1 - left[g]:.10g}, not 1. "
                    "Each is a share of its own group. "
                    f"Leave out {names[rest]}, which takes the rest."
                )
        within[rest] = np.maximum(within[rest] + left, 0.0)
        return np.ravel(within * self._scales())

    def _scales(self) -> Floats:
        """[compartment, group]: a group's share, or 1 for a state that counts nobody."""
        auxiliary = self.dynamics.equations.declaration.auxiliary
        return np.where(np.isin(self.compartments, auxiliary)[:, None], 1.0, self.shares)
