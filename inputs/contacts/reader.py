"""Contacts from files, arrays or a country's name."""

import re
import warnings
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any, Literal

from numpy.typing import ArrayLike
from pydantic import StrictBool

from ..errors import InputError, under
from ..spec import NonNegative, Spec, Word, rekey
from .ages import lower_ends
from .contacts import Contacts
from .country import country_matrices, country_population
from .names import ALL, by_setting
from .reciprocity import ContactsWarning, doubt

Source = str | PathLike[str] | ArrayLike


class _Keywords(Spec):
    """The keywords whose kind can be checked before a file is read."""

    country: str | None
    weights: Mapping[str, NonNegative] | None
    transpose: StrictBool
    sheet: str | Mapping[str, str] | None
    select: str | int | None
    decimal: Word[Literal["point", "comma"]] | None


def read_contacts(
    matrices: Source | Mapping[str, Source] | None = None,
    population: Source | Mapping[str, float] | None = None,
    *,
    country: str | None = None,
    bands: Iterable[int] | None = None,
    weights: Mapping[str, float] | None = None,
    transpose: bool = False,
    ages: Iterable[int] | None = None,
    sheet: str | Mapping[str, str] | None = None,
    select: str | int | None = None,
    decimal: Literal["point", "comma"] | None = None,
) -> Contacts:
    """Read contact matrices and a population. What is assumed or looks wrong gives a warning.

    Args:
        matrices: a CSV, xlsx or JSON file, an array or a DataFrame; or one for each setting.
        population: the people in the matrices' groups or in finer ones, in any unit.
        country: a name or ISO code that supplies whichever of the two is not given.
            It needs the extra `contacts`.
        bands: the lower ends of coarser age bands to merge to, such as [0, 20, 65].
        weights: a factor for each setting; 1 for those left out.
        transpose: whether the given matrices have the person in the column.
        ages: the lower ends of the matrices' own groups, where they have no labels.
        sheet: the sheet to read, or one each for "matrices", "population" or a setting.
        select: the population's column or row, where its table has several. "A+B" adds two up.
        decimal: the decimal mark, where the numbers leave it open.
    """
    # These bring in pandas, which holding contacts does not need.
    from .long_table import as_square
    from .matching import match
    from .matrix import find_matrix
    from .population import find_population
    from .sources import MATRICES, POPULATION, Reading, load, naming

    given = _Keywords(
        country=country,
        weights=weights,
        transpose=transpose,
        sheet=sheet,
        select=select,
        decimal=decimal,
    )
    reading = Reading(sheet, None if select is None else str(select), given.decimal)
    with under("ages"):
        lower = None if ages is None else lower_ends(ages)
    sources, people = _sources(matrices, population, country)

    if isinstance(sheet, Mapping):
        with under("sheet"):
            rekey(by_setting(sheet), [MATRICES, POPULATION, *sources])
    squares = {}
    for name, source in sources.items():
        with under("matrices" if name == ALL else f"matrices.{name}"), naming(source, reading):
            table = load(source, name, reading)
            squares[name] = find_matrix(as_square(table.rows, name, reading), reading)
        people = table.population if people is None else people
    if people is None:
        raise InputError("is missing. Give the people in each group, or a country.", POPULATION)
    with under(POPULATION), naming(people, reading):
        counted = find_population(load(people, POPULATION, reading), reading)

    with under("weights"):
        factors = rekey(by_setting(given.weights or {}), squares, "setting")
    contacts = Contacts._without_warning(
        match(
            squares, counted, lower, reading.notes, any(map(_named_as_mistrys, sources.values()))
        ),
        {
            name: factors.get(name, 1.0) * (square.values.T if transpose else square.values)
            for name, square in squares.items()
        },
    )
    # Judged before merging, which evens out the signs.
    problem = doubt(contacts.settings, contacts.shares, oriented=matrices is None and not transpose)
    if bands is not None:
        contacts = contacts.merged(bands)
    for message in filter(None, (*reading.notes, problem)):
        warnings.warn(message, ContactsWarning, stacklevel=2)
    return contacts


def _named_as_mistrys(source: Any) -> bool:
    """Whether a file has the name under which Mistry et al. (2021) publish their 18 groups."""
    name = str(source) if isinstance(source, str | PathLike) else ""
    return bool(re.search(r"(contact_matrix|_setting)_18\.\w+$", name))


def _sources(matrices: Any, population: Any, country: str | None) -> tuple[dict[str, Any], Any]:
    """The source of each setting's matrix, and that of the population if there is one."""
    if country is not None:
        if matrices is not None and population is not None:
            raise InputError("has no use beside both matrices and population.", "country")
        matrices = country_matrices(country) if matrices is None else matrices
        population = country_population(country) if population is None else population
    if matrices is None or (isinstance(matrices, Mapping) and not matrices):
        raise InputError(
            "is missing. Give a file, a file for each setting, or a country.", "matrices"
        )
    with under("matrices"):
        sources = by_setting(matrices if isinstance(matrices, Mapping) else {ALL: matrices})
    return sources, population
