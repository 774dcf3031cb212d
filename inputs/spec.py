"""The base of everything that a scenario file can set, and the kinds of number it may hold.

A spec is frozen, refuses keys that it does not know, and words its errors for the person who
typed the value. Python calls and TOML files go through the same checks.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
)

from .errors import InputError, suggest

T = TypeVar("T")

_PLAIN, _TABLE = "<plain>", "<table>"


def canonical(name: str) -> str:
    """A name with letter case and the choice of hyphen or underscore taken out."""
    return name.strip().lower().replace("-", "_")


def look_up(name: str, valid: Iterable[str], what: str) -> str:
    """The valid name that `name` spells, in whatever letter case."""
    valid = list(valid)
    if name in valid:
        return name
    for choice in valid:
        if canonical(choice) == canonical(name):
            return choice
    raise InputError(f"unknown {what} '{name}'. {suggest(name, valid)}")


def rekey(table: Mapping[str, T], valid: Iterable[str], what: str = "key") -> dict[str, T]:
    """The table under its valid spellings. Unknown and repeated keys are refused."""
    valid = list(valid)
    result: dict[str, T] = {}
    for key, value in table.items():
        try:
            name = look_up(str(key), valid, what)
        except InputError as error:
            raise error.under(str(key)) from None
        if name in result:
            raise InputError(f"'{name}' is given twice, in different spellings. Keep one.", key)
        result[name] = value
    return result


def _number(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise InputError(f"needs a number, not {str(value).lower()}.")
    if isinstance(value, str):
        if re.fullmatch(r"\s*-?[\d.]*\d,[\d,]+\s*", value):
            raise InputError(
                f"'{value}' has a comma. Write a decimal point, and no thousands separators."
            )
        if value.strip().endswith("%"):
            raise InputError(f"'{value}' is a percentage. Write a share: 0.75 for 75%.")
    return value.item() if isinstance(value, np.generic) else value


def check_share(value: float) -> float:
    """Refuse a share above 1."""
    if value > 1:
        percent = f"for {value:g}% write {value / 100:g}, and " if value <= 100 else ""
        raise InputError(
            f"{value:g} is above 1. This is a share from 0 to 1: {percent}"
            "for a count of people divide by the population."
        )
    return value


def _level(value: float) -> float:
    if value > 1:
        percent = f": for {value:g}% write {value / 100:g}" if value <= 100 else ""
        raise InputError(
            f"{value:g} is above 1. A level is the share of contacts removed, from 0 to 1{percent}."
        )
    return value


def _word(value: Any) -> Any:
    return canonical(value) if isinstance(value, str) else value


_AT_MOST_ONE = Field(json_schema_extra={"maximum": 1})
_NUMBER = BeforeValidator(_number)

NonNegative = Annotated[float, Field(ge=0), _NUMBER]
Positive = Annotated[float, Field(gt=0), _NUMBER]
Correlation = Annotated[float, Field(gt=-1, lt=1), _NUMBER]
Whole = Annotated[int, Field(ge=0), _NUMBER]
Count = Annotated[int, Field(ge=1), _NUMBER]
Share = Annotated[NonNegative, AfterValidator(check_share), _AT_MOST_ONE]
PositiveShare = Annotated[Positive, AfterValidator(check_share), _AT_MOST_ONE]
Level = Annotated[NonNegative, AfterValidator(_level), _AT_MOST_ONE]
PositiveLevel = Annotated[Positive, AfterValidator(_level), _AT_MOST_ONE]
Word = Annotated[T, BeforeValidator(_word)]
"""One of some literal words, in any letter case."""


def table_or(plain: Any, entry: Any) -> Any:
    """The type of a setting that is one plain value, or a table of entries by name.

    An error speaks only of the form that was given.
    """
    forms = Annotated[plain, Tag(_PLAIN)] | Annotated[dict[str, entry], Tag(_TABLE)]
    return Annotated[
        forms, Discriminator(lambda given: _TABLE if isinstance(given, Mapping) else _PLAIN)
    ]


class Spec(BaseModel):
    """A frozen, checked table of settings."""

    __slots__ = ("_derived",)  # out of the way of pickling, copying and comparing

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
        use_attribute_docstrings=True,
        protected_namespaces=(),
        defer_build=True,
    )

    def __init__(self, /, **settings: Any) -> None:
        settings = self._spell(settings)
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise reworded(error) from None

    def __hash__(self) -> int:
        return hash(_frozen(self.__dict__))

    @classmethod
    def _spell(cls, settings: dict[str, Any]) -> dict[str, Any]:
        return rekey(settings, cls.model_fields)

    def replace(self, **changes: Any) -> Self:
        """Give a checked copy with some settings changed."""
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return type(self)(**{**given, **self._spell(changes)})

    def _once(self, build: Callable[..., T], *given: Any) -> T:
        """What a function builds from these settings, built on the first call only."""
        try:
            return self._derived[build.__name__]  # type: ignore[attr-defined, no-any-return]
        except AttributeError:
            object.__setattr__(self, "_derived", {})
        except KeyError:
            pass
        derived: dict[str, T] = object.__getattribute__(self, "_derived")
        return derived.setdefault(build.__name__, build(*given))


def _frozen(value: Any) -> Any:
    """Tables as something that can be hashed, whatever the order of their keys."""
    if isinstance(value, dict):
        return frozenset((key, _frozen(entry)) for key, entry in value.items())
    return value


_EXAMPLES = {
    "caps": '{ beds = "5000 people" }',
    "totals": "{ doses = 0.6 }",
    "Delay": "{ mean = 5, sd = 3 }",
    "Distribution": "{ lognormal = 0.1 }",
    "initial": "{ I = 1e-4 }",
    "changes": "[[20, 0.5], [40, 0]]",
    "transmission": "[[80, 1.3]]",
}


def reworded(failure: ValidationError) -> InputError:
    """The first of pydantic's errors, worded for the person who typed the value."""
    error = failure.errors()[0]
    key = ".".join(str(part) for part in error["loc"] if part not in (_PLAIN, _TABLE))
    context = error.get("ctx", {})
    given = error["input"]
    cause = context.get("error")
    if isinstance(cause, InputError):
        return cause.under(key)
    shape = context.get("class_name", key)
    match error["type"]:
        case "missing":
            problem = "is missing. Add it."
        case "literal_error":
            choices = re.findall(r"'([^']*)'", context["expected"])
            problem = f"unknown choice {given!r}. {suggest(str(given), choices)}"
        case "model_type" | "dict_type":
            problem = (
                f"needs a table such as {_EXAMPLES.get(shape, '{ key = value }')}, not {given!r}."
            )
        case "tuple_type" | "list_type":
            problem = f"needs a list such as {_EXAMPLES.get(shape, '[1, 2]')}, not {given!r}."
        case "int_from_float" | "int_parsing" | "int_type":
            problem = f"needs a whole number, not {given!r}."
        case "too_long":
            problem = f"has {len(given)} entries; the limit is {context['max_length']}."
        case "too_short":
            problem = f"has {len(given)} entries, and needs at least {context['min_length']}."
        case "string_too_long":
            problem = f"has {len(given)} characters; the limit is {context['max_length']}."
        case "value_error":
            problem = str(cause)
        case _:
            wanted = error["msg"].replace("Input should", "should").split(", unable")[0]
            problem = f"{wanted}, not {given!r}."
    return InputError(problem, key)
