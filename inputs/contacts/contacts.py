"""Groups of people, and how often they meet in each setting."""

import math
import warnings
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationInfo, field_validator

from ..errors import InputError, under
from ..spec import Positive, Spec, look_up
from .ages import Ages, labelled_ages, lower_ends
from .names import ALL, setting_name
from .reciprocity import ContactsWarning, doubt

Matrix = tuple[tuple[float, ...], ...]


class Contacts(Spec):
    """Groups of people, and a contact matrix for each setting in which they meet."""

    groups: dict[str, Positive]
    """Each group's people, or its share of them, in the order of the matrices' rows."""
    settings: dict[str, Matrix]
    """Each setting's contacts per person. Row i is the person and column j the contact."""

    def __init__(self, /, **fields: Any) -> None:
        super().__init__(**fields)
        if message := doubt(self.settings, self.shares):
            warnings.warn(message, ContactsWarning, stacklevel=2)

    @classmethod
    def _without_warning(cls, groups: Mapping[str, float], settings: Mapping[str, Any]) -> Self:
        """Checked contacts, for a caller that has warned already or will do so."""
        contacts = cls.__new__(cls)
        Spec.__init__(contacts, groups=groups, settings=settings)
        return contacts

    @field_validator("groups")
    @classmethod
    def _some_groups(cls, groups: dict[str, float]) -> dict[str, float]:
        if not groups:
            raise InputError("needs at least one group.")
        return groups

    @field_validator("settings", mode="before")
    @classmethod
    def _matrices(cls, settings: Any, info: ValidationInfo) -> Any:
        if "groups" not in info.data:
            return {}  # the groups' own error is the one to report
        if not isinstance(settings, Mapping) or not settings:
            raise InputError("needs a matrix for each setting, such as { all = [[9, 3], [1, 5]] }.")
        if ALL in settings and len(settings) > 1:
            raise InputError(
                f"settings are added up, so '{ALL}' beside others would count contacts twice. "
                "Give the total or its parts."
            )
        matrices = {}
        for name, matrix in settings.items():
            with under(str(name)):
                matrices[name] = _checked(matrix, list(info.data["groups"]))
        if not any(np.any(matrix) for matrix in matrices.values()):
            raise InputError("every entry is 0, so nobody meets anybody.")
        return matrices

    def __getitem__(self, setting: str) -> NDArray[np.float64]:
        by_usual_name = {setting_name(own): own for own in self.settings}
        setting = by_usual_name.get(setting_name(setting), setting)
        return np.array(self.settings[look_up(setting, self.settings, "setting")])

    def __contains__(self, setting: object) -> bool:
        return isinstance(setting, str) and setting_name(setting) in map(
            setting_name, self.settings
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Contacts) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[object, ...]:
        # Dictionaries compare without their order, but that of the groups gives rows a meaning.
        return tuple(self.groups.items()), frozenset(self.settings.items())

    @property
    def total(self) -> NDArray[np.float64]:
        """The sum of the settings' matrices."""
        total: NDArray[np.float64] = np.sum(list(self.settings.values()), axis=0)
        return total

    @property
    def shares(self) -> NDArray[np.float64]:
        """Each group's share of the population."""
        people: NDArray[np.float64] = np.array(list(self.groups.values()))
        return people / sum(self.groups.values())

    def merged(self, bands: Iterable[int]) -> Self:
        """Merge the groups into coarser age bands, given by their lower ends, such as [0, 20, 65].

        Columns are added and rows are averaged by population, which keeps the number of contacts.
        """
        with under("bands"):
            lower = lower_ends(bands)
            if not (found := labelled_ages(list(self.groups))):
                raise InputError(
                    f"the groups ({', '.join(self.groups)}) are not named as ages, such as 0-4."
                )
            ages, order = found
            member = ages.membership(lower)[:, np.argsort(order)]
            if lower[0] != ages.lower[0]:
                raise InputError(f"must start at {ages.lower[0]}, or the youngest are left out.")
        people = np.array(list(self.groups.values()))
        sizes = member @ people
        average = member * people / sizes[:, None]
        return self._without_warning(
            dict(zip(Ages(lower, ages.last).names, sizes, strict=True)),
            {name: average @ self[name] @ member.T for name in self.settings},
        )


def _checked(matrix: Any, groups: list[str]) -> Matrix:
    if hasattr(matrix, "columns"):  # a DataFrame, told without importing pandas
        for axis in (matrix.index, matrix.columns):
            labels = list(map(str, axis))
            if labels != groups and sorted(labels) == sorted(groups):
                raise InputError(f"its labels are not in the groups' order, {', '.join(groups)}.")
    size = len(groups)
    wanted = f"needs {size} rows of {size} numbers, one for each group"
    try:
        cells = np.array(matrix, dtype=object)
    except ValueError:  # arrays of unequal shapes
        raise InputError(f"{wanted}.") from None
    if cells.ndim != 2:
        raise InputError(f"{wanted}, as a list of equally long lists.")
    if cells.shape != (size, size):
        raise InputError(f"{wanted}, not {cells.shape[0]} rows of {cells.shape[1]}.")
    for (row, column), value in np.ndenumerate(cells):
        place = f"row '{groups[row]}', column '{groups[column]}'"
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InputError(f"{place} is {value!r}, not a number.")
        if not math.isfinite(value):
            raise InputError(f"{place} is {value}, not a finite number. Write 0 for no contacts.")
        if value < 0:
            raise InputError(f"{place} is {value}. Contacts cannot be negative.")
    return tuple(tuple(map(float, row)) for row in cells)
