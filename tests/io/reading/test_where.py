"""The `where` filter."""

import re
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from geoppp import InputError
from geoppp.io.filters import filter_rows

TABLE = pd.DataFrame(
    {
        "Offense": ["Theft", " THEFT", "Robbery", "O'Hare [x]", None],
        "Report Year": [2019, 2020, 2021, np.nan, 2023],
        "tract": ["001", "1", "002", "002", "003"],
        "date": ["1/31/2024 23:00", "2/1/2024 0:00", "12/25/2023 9:00", "", "3/1/2024 9:30"],
        "loss": ["$1,200", "$90", "-", "$5", "$10,000"],
        "armed": [True, False, True, False, False],
    },
    index=[9, 9, 3, 2, 1],
)


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("offense = 'theft'", [0, 1]),
        ('offense == "Theft" & report_year >= 2020', [1]),
        ('"Report Year" BETWEEN 2020 AND 2021 OR offense IS NULL', [1, 2, 4]),
        ("`Report Year` not in [2019, 2020,]", [2, 4]),
        ("offense <> ‘Theft’", [2, 3]),
        ("offense = 'O''Hare [x]'", [3]),
        ("offense like '%[x]' or offense like 'r_b%'", [2, 3]),
        ("tract = '001'", [0, 1]),
        ("tract = 1", [0, 1]),
        ("loss > 100", [0, 4]),
        ("loss = 1200", [0]),
        ("loss is null", [2]),
        ("date <= '2024-01-31'", [0, 2]),
        ("date > '2024-01-31 22:00' and date != 2024-03-01", [0, 1]),
        ("year(date) = 2024 and hour(date) > 0", [0, 4]),
        ("armed = true", [0, 2]),
    ],
)
def test_filters(where, rows):
    assert np.flatnonzero(filter_rows(TABLE, where, "t")[0]).tolist() == rows


@pytest.mark.parametrize("kind", ["float32", "Float32"])
@pytest.mark.parametrize(
    ("where", "rows"),
    [("a <= 0.3", [0, 1]), ("a > 0.3", [2]), ("a >= 0.7", [2]), ("a = 0.3", [1])],
)
def test_single_precision_numbers_compare_as_they_were_written(where, rows, kind):
    table = pd.DataFrame({"a": pd.Series([0.1, 0.3, 0.7, None], dtype=kind)})
    assert np.flatnonzero(filter_rows(table, where, "t")[0]).tolist() == rows


def test_a_time_may_have_the_offset_of_its_column_and_no_other():
    table = pd.DataFrame({"date": ["2024-01-31T09:00Z", "2024-01-31T11:00Z", None]})
    keep, _ = filter_rows(table, "date > '2024-01-31T10:00Z'", "t")
    assert keep.tolist() == [False, True, False]
    with pytest.raises(InputError, match="an offset from UTC"):
        filter_rows(table, "date < '2024-01-31T12:00+02:00'", "t")


def test_random_filters_agree_with_sqlite():
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {"a": random.choice([1, 2, 3, np.nan], 60), "b": random.choice(["p", "q", None], 60)}
    )
    tests = ["a < 2", "a >= 3", "a <> 1", "a NOT IN (1, 3)", "b = 'p'", "b != 'q'", "b IS NOT NULL"]

    def condition(depth):
        if not depth:
            return random.choice(tests)
        form = random.choice(
            ["{} AND {}", "{} OR {}", "({} OR {})", "NOT ({} AND {})", "NOT {} OR {}"]
        )
        return form.format(condition(depth - 1), condition(depth - 1))

    with closing(sqlite3.connect(":memory:")) as database:
        table.to_sql("t", database, index_label="row")
        for _ in range(15):
            where = condition(2) + " OR a = 2 AND b = 'q'"
            expected = [
                row for (row,) in database.execute(f"SELECT row FROM t WHERE {where} ORDER BY row")
            ]
            assert np.flatnonzero(filter_rows(table, where, "t")[0]).tolist() == expected


def test_what_was_left_out_and_a_misspelt_value_are_noted():
    _, notes = filter_rows(pd.concat([TABLE] * 5), "offense in ('Theft', 'Robery')", "t")
    assert notes[0].endswith("in 'Offense' for a value that no row has. Did you mean 'Robbery'?")
    assert "kept 10 rows of 25 in t. Of the rest, 5 had a blank" in notes[1]


ROW = np.arange(400)
PEOPLE = pd.DataFrame(
    {
        "surname": [f"Name {row // 6}" if row < 12 else f"Name {row}" for row in ROW],
        "sex": np.where(ROW % 2, "F", "M"),
        "ward": [f"W{row % 25}" for row in ROW],
        "age": np.append(18 + ROW[:-1] % 63, 97),
        "dob": (pd.Timestamp("2015-01-01") + pd.to_timedelta(7 * ROW, "D")).astype(str),
        "d2": (pd.Timestamp("1930-01-01") + pd.to_timedelta(70 * ROW, "D")).astype(str),
        "onset": (pd.Timestamp("2023-01-01") + pd.to_timedelta(19 * ROW, "h")).astype(str),
    }
)


@pytest.mark.parametrize(
    "marked",
    [
        "sex = 'F' and ward in ('W1', 'W2', «'W99'»)",
        "surname != «'Name 77'» and surname != «'Name 0'»",
        "surname not like «'%77'» and ward like 'W1%'",
        "age >= 65 and age <= 120 and age != «97»",
        "age < «97» and age > «18.25»",
        "dob != «'2015-01-08'» and dob > «'2015-01-15'» and d2 < «'1999-01-04'»",
        "onset between '2023-01-17' and 2023-09-03 and onset != «'2023-03-03'»",
        "year(onset) >= 2023 and onset != '2023-02' and hour(onset) < 22 and onset > '06:00'",
        "not (ward = «'W1'» and age = «19»)",
        "ward != «'W1'» or age != «19»",
        "onset not between «'2023-03-03'» and «'2023-03-03'»",
    ],
)
def test_a_note_keeps_only_the_values_that_describe_the_study(marked):
    where, shown = re.sub("[«»]", "", marked), re.sub("«.*?»", "…", marked)
    assert filter_rows(PEOPLE, where, "t", private=True)[1][-1].values["where"] == shown


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("", "ends where it needs a column's name"),
        ("offense = Theft", "has 'Theft' where it needs a number, or text in quotation marks"),
        ("offense = 'Theft", "needs a number, or text"),
        ("ofense = 'Theft'", "Did you mean 'Offense'"),
        ("offense = 'Thef'", "No row of t meets .* Did you mean"),
        ("offense > 'Theft'", "neither a number nor a date"),
        ("report_year = 'late'", "holds numbers"),
        ("report_year > 2020-01-01", "plain numbers, not dates"),
        ("date > '1/2/2024'", "year-month-day"),
        ("date > '2024-01-31T22:00Z'", "an offset from UTC that the times of 'date' do not"),
        ("date > '22:00+01:00'", "an offset from UTC. Leave it out"),
        ("date < 2024", r"holds dates.*compare year\("),
        ("date = 2024", r"holds dates.*compare year\("),
        ("(armed = true", r"needs '\)'"),
        ("armed = true; select 1", "has ';'"),
        ("offense.str.len() > 3", "has '.'"),
        ("(" * 100, "nests more than"),
        (3, "must be text"),
    ],
)
def test_refusals(where, message):
    with pytest.raises(InputError, match=message):
        filter_rows(TABLE, where, "t")


def test_a_filter_cannot_run_code(tmp_path):
    target = tmp_path / "made"
    for where in (f"open('{target}', 'w') = 1", f"armed = __import__('os').mkdir('{target}')"):
        with pytest.raises(InputError, match="The filter"):
            filter_rows(TABLE, where, "t")
    assert not target.exists()
