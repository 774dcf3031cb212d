"""The names that publishers give to the same setting."""

import re
from collections.abc import Mapping
from typing import TypeVar

from ..errors import InputError
from ..spec import canonical

T = TypeVar("T")

ALL = "all"
"""The name of a matrix that is not split by setting."""

_SYNONYMS = {
    "home": ("household", "households", "homes"),
    "school": ("schools",),
    "work": ("workplace", "workplaces"),
    "other": ("others", "community", "other_locations"),
    ALL: ("overall", "total", "all_locations"),
}


def setting_name(name: str) -> str:
    """The usual name of a setting, or the given one if it is the user's own."""
    key = canonical(name).replace(" ", "_")
    return next((usual for usual, others in _SYNONYMS.items() if key in (usual, *others)), name)


def words(heading: str) -> list[str]:
    """Split a heading such as "PopMale_2020" into its words and numbers, in lower case."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())


def by_setting(table: Mapping[str, T]) -> dict[str, T]:
    """A table under the usual names of its settings."""
    result: dict[str, T] = {}
    for key, value in table.items():
        if (name := setting_name(str(key))) in result:
            raise InputError(f"'{key}' is the setting '{name}', which is given already. Keep one.")
        result[name] = value
    return result
