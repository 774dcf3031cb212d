"""Ordinary layouts of contacts and populations. A hint, when followed, gives a right reading."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

from epiloop.plant import ContactsWarning, InputError, read_contacts

pytestmark = pytest.mark.filterwarnings("ignore::epiloop.plant.ContactsWarning")

AGES, PEOPLE = ["0-19", "20-64", "65+"], [20, 60, 10]
MATRIX = pd.DataFrame([[8, 6, 0.5], [2, 8, 0.7], [1, 4, 1.5]], AGES, AGES)
LONG = MATRIX.stack().rename_axis(["person", "contact"]).rename("contacts").reset_index()
WIDE = pd.DataFrame({"Age": AGES, "M": [12, 30, 4], "F": [8, 30, 6]})


def saved(table, folder, **options):
    table.to_csv(folder / "table.csv", **{"index": False} | options)
    return folder / "table.csv"


@pytest.mark.parametrize(
    "pyramid",
    [
        WIDE,
        WIDE.rename(columns={"M": "PopMale", "F": "PopFemale"}).assign(PopTotal=PEOPLE),
        WIDE.set_index("Age").T.rename({"M": "Men", "F": "Women"}).reset_index(),
        WIDE.melt("Age", var_name="sex", value_name="people"),
        WIDE.assign(T=PEOPLE).melt("Age").sort_values("value"),
        WIDE.set_axis(["Leeftijd", "Mannen", "Vrouwen"], axis=1),
        WIDE.set_axis(["eta", "Uomini", "Donne"], axis=1).assign(AgeStart=[0, 20, 65]),
    ],
)
def test_a_pyramid_by_sex_is_added_up(pyramid, tmp_path):
    with pytest.warns(ContactsWarning, match="two sexes are added up"):
        assert list(read_contacts(MATRIX, saved(pyramid, tmp_path)).groups.values()) == PEOPLE


@pytest.mark.parametrize("pyramid", [WIDE, WIDE.melt("Age")])
def test_one_sex_can_be_selected(pyramid, tmp_path):
    contacts = read_contacts(MATRIX, saved(pyramid, tmp_path), select="F")
    assert list(contacts.groups.values()) == [8, 30, 6]


@pytest.mark.parametrize(
    "table",
    [
        LONG,
        LONG.sample(frac=1, random_state=0)[["contacts", "contact", "person"]],
        LONG.replace(dict(zip(AGES, (0, 20, 65), strict=True))),
        LONG.set_axis(["age_contactor", "age_cotactee", "mean"], axis=1).assign(iso3c="NOR"),
    ],
)
@pytest.mark.parametrize("index", [False, True])
def test_a_long_table_is_the_same_matrix(table, index, tmp_path):
    for source in (saved(table, tmp_path, index=index), table):
        assert read_contacts(source, PEOPLE).total.tolist() == MATRIX.to_numpy().tolist()


BY_YEAR = pd.concat([WIDE.assign(year=2019, M=1), WIDE.assign(year=2020)])


@pytest.mark.parametrize(
    ("table", "select"),
    [
        (BY_YEAR, "2020"),
        (BY_YEAR.melt(["year", "Age"]), "2020"),
        (BY_YEAR.assign(n=BY_YEAR["M"] + BY_YEAR["F"])[["year", "Age", "n"]], "2020"),
        (WIDE.set_axis(["Age", "M 2020", "F 2020"], axis=1).assign(M2019=1, F2019=2), "2020"),
        (WIDE.set_axis(["Age", "Miehet", "Naiset"], axis=1), "Miehet+Naiset"),
        (WIDE.set_axis(["Age", 1, 2], axis=1).melt("Age", var_name="sex"), "1+2"),
    ],
)
def test_the_hint_for_several_populations_leads_to_a_whole_one(table, select, tmp_path):
    with pytest.raises(InputError, match=re.escape(repr(select))):
        read_contacts(MATRIX, file := saved(table, tmp_path))
    assert list(read_contacts(MATRIX, file, select=select).groups.values()) == PEOPLE


@pytest.mark.parametrize(
    "factors",
    [
        {"rate": 1, "lower": 0.5, "upper": 2},
        {"m": 1, "n_participants": 100},
        {"n_contacts": 100, "n_participants": 10, "mean": 1},
        {"home": 0.4, "total": 1, "work": 0.6},
    ],
)
def test_the_mean_is_found_among_other_numbers(factors):
    table = LONG[["person", "contact"]].assign(**{n: f * LONG.contacts for n, f in factors.items()})
    assert (read_contacts(table, PEOPLE).total == MATRIX.to_numpy()).all()


def test_columns_that_leave_the_mean_open_are_refused():
    with pytest.raises(InputError, match="'contacts', 'participants' all hold numbers"):
        read_contacts(LONG.assign(contacts=range(50, 59), participants=20), PEOPLE)
    table = LONG.rename(columns={"contacts": "home"}).assign(Work=0.5)
    with pytest.raises(InputError, match='"home": FILE, "Work": FILE'):
        read_contacts(table, PEOPLE)
    contacts = read_contacts({"home": table, "Work": table}, PEOPLE)
    assert (contacts["work"] == 0.5).all() and (contacts["home"] == MATRIX.to_numpy()).all()


@pytest.mark.parametrize("row", [0, 3, 6])
def test_a_long_table_names_the_line_without_a_value(row, tmp_path):
    table = LONG.assign(contacts=LONG["contacts"].mask(LONG.index // 3 == row // 3))
    with pytest.raises(InputError, match=f"line {row + 2}: 'NA' is not a number"):
        read_contacts(saved(table, tmp_path, na_rep="NA"), PEOPLE)


def test_a_long_table_of_several_settings(tmp_path):
    both = pd.concat([LONG.assign(place="home"), LONG.assign(place="work", contacts=1.0)])
    file = saved(both, tmp_path)
    with pytest.raises(InputError, match="once for each setting"):
        read_contacts(file, PEOPLE)
    contacts = read_contacts({"home": file, "work": file}, PEOPLE)
    assert (contacts["work"] == 1).all() and (contacts["home"] == MATRIX.to_numpy()).all()
    with pytest.raises(InputError, match="no row is for 0-19 with 20-64"):
        read_contacts(saved(LONG.drop(1), tmp_path), PEOPLE)


def test_the_hint_for_two_workbooks_leads_to_both(tmp_path):
    with pd.ExcelWriter(tmp_path / "m.xlsx") as book:
        for factor, country in enumerate(("Norland", "Sudia"), 1):
            (factor * MATRIX).to_excel(book, sheet_name=country)
    with pd.ExcelWriter(tmp_path / "p.xlsx") as book:
        for year in ("mid_2018", "mid_2019"):
            pd.Series(PEOPLE, AGES).to_excel(book, sheet_name=year)
    files = tmp_path / "m.xlsx", tmp_path / "p.xlsx"
    with pytest.raises(InputError) as refusal:
        read_contacts(*files, sheet="Sudia")
    hint = ast.literal_eval(re.search(r"sheet=(\{.*?\})", str(refusal.value))[1])
    assert read_contacts(*files, sheet=hint).total[0, 0] == 16


@pytest.mark.parametrize("mark", ["NA", ""])
@pytest.mark.parametrize("row", range(3))
def test_a_row_without_values_is_named(row, mark, tmp_path):
    table = MATRIX.copy()
    table.iloc[row] = np.nan
    with pytest.raises(InputError, match=f"line {row + 2}: .*Fill every cell"):
        read_contacts(saved(table, tmp_path, index=True, na_rep=mark), PEOPLE)


def test_eighteen_groups_end_as_their_source_does(tmp_path):
    years = pd.DataFrame({"age": range(85), "people": 1000})
    assert list(read_contacts(np.ones((18, 18)), years).groups.items())[-2:] == [
        ("80-83", 4000),
        ("84+", 1000),
    ]
    np.savetxt(file := tmp_path / "X_M_overall_contact_matrix_18.csv", np.ones((18, 18)))
    assert list(read_contacts(file, [5] * 18).groups)[-1] == "84+"
    with pytest.warns(ContactsWarning, match=r"taken as 80-84 and 85\+"):
        read_contacts(np.ones((18, 18)), [5] * 18)
    with pytest.raises(InputError, match="Give its own as `ages`"):
        read_contacts(np.ones((19, 19)), years)
