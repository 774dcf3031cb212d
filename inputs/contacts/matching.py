"""The groups of the matrices, and the population counted in those groups."""

from collections.abc import Mapping, Sequence

from ..errors import InputError, under
from ..spec import look_up
from .ages import Ages, labelled_ages, usual_ages
from .matrix import Square
from .population import Population

_MISTRY = Ages((*range(0, 85, 5), 84))
"""The 18 groups of Mistry et al. (2021), which end with 80-83 and 84+."""


def match(
    squares: Mapping[str, Square],
    population: Population,
    ages: Sequence[int] | None,
    notes: list[str],
    of_mistry: bool = False,
) -> dict[str, float]:
    """Give each of the matrices' groups, by name, with its people."""
    (size, labels), assumed = _shared_labels(squares), False
    if ages is not None:
        labels = _stated(ages, size, labels)
    with under("population"):
        if labels is None and population.labels and len(population.labels) == size:
            found = labelled_ages(population.labels)
            labels = found[0].names if found else population.labels
    if labels is None:
        if not (usual := usual_ages(size)):
            raise InputError(
                f"the matrix has no labels, and {size} groups are not a usual layout. "
                "Give the groups' lower ends, as in ages = [0, 20, 65]."
            )
        fine = labelled_ages(population.labels or [])
        ends_at_84 = fine[0].lower[-1] == 84 if fine else len(population.people) == 85
        if size == len(_MISTRY.lower) and (of_mistry or ends_at_84):
            usual = _MISTRY
        if size == len(_MISTRY.lower) and not of_mistry:
            notes.append(
                f"The matrix has no labels. Its last two groups are taken as {usual.names[-2]} and "
                f"{usual.names[-1]}. Published tables differ in those: to say so, give `ages`."
            )
        labels, assumed = usual.names, True
    with under("population"):
        if found := labelled_ages(labels):
            return _by_age(found[0], population, notes, assumed)
        return _by_name(labels, population)


def _shared_labels(squares: Mapping[str, Square]) -> tuple[int, list[str] | None]:
    sizes = {name: len(square.values) for name, square in squares.items()}
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{size} in '{name}'" for name, size in sizes.items())
        raise InputError(f"the settings differ in their number of groups: {listed}.", "matrices")
    labels = {name: square.labels for name, square in squares.items() if square.labels}
    if len(set(map(tuple, labels.values()))) > 1:
        listed = "; ".join(f"'{name}' has {', '.join(names)}" for name, names in labels.items())
        raise InputError(f"the settings differ in their groups: {listed}.", "matrices")
    return next(iter(sizes.values())), next(iter(labels.values()), None)


def _stated(ages: Sequence[int], size: int, labels: list[str] | None) -> list[str]:
    if len(ages) != size:
        raise InputError(
            f"has {len(ages)} lower ends, but the matrix has {size} groups. "
            "To merge groups, give bands.",
            "ages",
        )
    found = labelled_ages(labels or [])
    if found and found[0].lower != tuple(ages):
        raise InputError(f"differs from the matrix's labels, {', '.join(found[0].names)}.", "ages")
    return Ages(tuple(ages)).names


def _by_name(names: list[str], population: Population) -> dict[str, float]:
    if len(population.people) != len(names):
        raise InputError(f"has {len(population.people)} groups, but the matrix has {len(names)}.")
    given = [look_up(label, names, "group") for label in population.labels or names]
    people = dict(zip(given, population.people, strict=True))
    if len(people) < len(names):
        raise InputError(f"names a group twice: {', '.join(given)}.")
    return {name: people[name] for name in names}


def _by_age(
    ages: Ages, population: Population, notes: list[str], assumed: bool
) -> dict[str, float]:
    fine, people = _own_ages(population, ages, notes)
    if missing := [age for age in ages.lower if age not in fine.lower]:
        raise InputError(
            f"none of its groups starts at {missing[0]}, as one of the matrix's does. It needs "
            f"the bands {', '.join(ages.names)} or finer ones, and has {', '.join(fine.names)}."
            + " The matrix has no labels, so those bands are a guess. Give its own as `ages`."
            * assumed
        )
    if fine.lower[0] < ages.lower[0]:
        notes.append(f"People under {ages.lower[0]} are left out: the matrix does not cover them.")
    if ages.last is not None and fine.lower[-1] > ages.last:
        notes.append(
            f"The matrix ends with {ages.names[-1]}. Older people are counted in that group, "
            f"which is now {ages.lower[-1]}+."
        )
        ages = Ages(ages.lower)
    return dict(zip(ages.names, (fine.membership(ages.lower) @ people).tolist(), strict=True))


def _own_ages(population: Population, ages: Ages, notes: list[str]) -> tuple[Ages, list[float]]:
    people = population.people
    if found := labelled_ages(population.labels or []):
        return found[0], [people[place] for place in found[1]]
    if len(people) == len(ages.lower):
        if population.labels:
            pairs = zip(population.labels, ages.names, strict=True)
            listed = ", ".join(f"'{label}' as {name}" for label, name in pairs)
            notes.append(f"The population's groups are taken in their order: {listed}.")
        return ages, people
    if population.labels or not (usual := usual_ages(len(people))):
        raise InputError(
            f"has {len(people)} numbers with no ages, and the matrix has {len(ages.lower)} "
            "groups. Label each number with its ages, such as 0-4."
        )
    notes.append(
        f"The population has no labels. Its {len(people)} numbers are taken as the ages "
        f"{usual.names[0]} ({people[0]:g}) to {usual.names[-1]} ({people[-1]:g})."
    )
    return usual, people
