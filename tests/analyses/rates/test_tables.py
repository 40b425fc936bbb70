"""The same study, as people keep it, gives the same rates or else a refusal."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import geoppp
from geoppp import InputError
from tests.analyses.rates.study import (
    AREAS,
    PEOPLE,
    TABLE,
    UNSMOOTHED,
    counts,
    line_list,
    long_table,
    points,
    rates,
)

BARE = TABLE.drop(columns="people")


@pytest.fixture(autouse=True)
def _unsmoothed(monkeypatch):
    monkeypatch.setattr("geoppp.analyses.rates.MIN_SMOOTHED", 99)


@cache
def usual():
    return rates(every="year").table[UNSMOOTHED]


def with_totals(table, column, label):
    others = [name for name in ("code", "age", "sex", "year") if name != column]
    totals = table.drop(columns=column).groupby(others, as_index=False).sum()
    return pd.concat([table, totals.assign(**{column: label})], ignore_index=True)


def in_single_years(people):
    bands = {"0-39": (0, 20), "40-64": (40, 50), "65+": (65, 90)}
    halves = [
        people.assign(age=[bands[a][at] for a in people.age], people=people.people / 2)
        for at in (0, 1)
    ]
    return pd.concat(halves)


def exploded():
    halves = [AREAS.assign(geometry=AREAS.scale(0.5, 1).translate(shift)) for shift in (-500, 500)]
    return pd.concat(halves, ignore_index=True)


AGE_IN_YEARS = {"0-39": 39, "40-64": 40, "65+": 101}
FORMS = {
    "shuffled, the area unnamed": lambda: {
        "events": counts(TABLE.sample(frac=1, random_state=0), area=None)
    },
    "codes without zeros": lambda: {"events": counts(TABLE.assign(code=TABLE.code.astype(int)))},
    "another name": lambda: {
        "events": counts(TABLE.rename(columns={"code": "id"}), area="id=code")
    },
    "people apart, zeros left out": lambda: {
        "events": counts(BARE[BARE.cases > 0]),
        "population": PEOPLE,
    },
    "the people unnamed": lambda: {"events": counts(BARE), "population": PEOPLE, "exposure": None},
    "rows of totals": lambda: {
        "events": counts(with_totals(with_totals(TABLE, "age", "All ages"), "sex", "T"))
    },
    "totals among the people": lambda: {
        "events": counts(BARE),
        "population": with_totals(PEOPLE, "sex", "Persons"),
    },
    "pasted twice": lambda: {"events": counts(pd.concat([TABLE, TABLE]))},
    "by cause": lambda: {
        "events": counts(
            pd.concat(
                [
                    TABLE.assign(cause="a", cases=TABLE.cases // 3),
                    TABLE.assign(cause="b", cases=TABLE.cases - TABLE.cases // 3),
                ]
            )
        )
    },
    "a line list": lambda: {"events": counts(line_list(), count=None), "population": PEOPLE},
    "ages in years, sex by letter": lambda: {
        "events": counts(
            line_list().replace({"age": AGE_IN_YEARS, "sex": {"female": "F", "male": "M"}}),
            count=None,
        ),
        "population": PEOPLE,
    },
    "people by year of age": lambda: {
        "events": counts(BARE),
        "population": in_single_years(PEOPLE),
    },
    "points": lambda: {"events": points(), "population": PEOPLE},
    "polygons": lambda: {
        "events": geoppp.read_events(AREAS.merge(TABLE), count="cases"),
        "window": None,
    },
    "areas in parts": lambda: {"window": exploded()},
    "centres": lambda: {"window": AREAS.assign(geometry=AREAS.centroid)},
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_rates(form):
    found = rates(**FORMS[form](), every="year").table
    pd.testing.assert_frame_equal(found[UNSMOOTHED], usual())


def test_the_rates_are_those_of_plain_sums():
    by_stratum = TABLE.groupby(["age", "sex"])[["cases", "people"]].transform("sum")
    rows = TABLE.assign(
        expected=TABLE.people * by_stratum.cases / by_stratum.people,
        direct=1e5 * TABLE.cases / TABLE.people * by_stratum.people / TABLE.people.sum(),
    )
    sums, found = rows.groupby(["code", "year"]).sum(), rates(every="year").table
    np.testing.assert_allclose(found.rate, 1e5 * sums.cases / sums.people)
    np.testing.assert_allclose(found.sir, sums.cases / sums.expected)
    np.testing.assert_allclose(found.direct_rate, sums.direct)
    assert found.start.dt.year.tolist()[:7] == [*range(2015, 2021), 2015]


@pytest.mark.parametrize(
    "standard",
    [
        {"0-39": 5, "40-64": 3, "65+": 2},
        pd.DataFrame(
            {
                "Age": ["under 20", "20 to 39", "40–64", "65-84", "85 and over", "Total"],
                "n": [20, 30, 30, 15, 5, 100],
            }
        ),
    ],
)
def test_a_standard_weighs_the_strata_that_it_names(standard):
    sums = TABLE.groupby(["code", "age"])[["cases", "people"]].sum()
    expected = (1e5 * sums.cases / sums.people).unstack() @ [0.5, 0.3, 0.2]
    np.testing.assert_allclose(rates(standard=standard).table.direct_rate, expected)


def test_people_are_interpolated_between_censuses_and_held_beyond_them():
    census = pd.DataFrame({"code": AREAS.code}).merge(
        pd.DataFrame({"year": [16, 19], "people": [1000, 4000]}), how="cross"
    )
    found = rates(counts(BARE), population=census, strata="none", every="year").table
    days = pd.date_range("2015-01-01", "2020-12-31") + pd.Timedelta(hours=12)
    ends = pd.to_datetime(["2016-07-01", "2019-07-01"])
    daily = pd.Series(np.interp((days - ends[0]) / (ends[1] - ends[0]), [0, 1], [1000, 4000]))
    np.testing.assert_allclose(found.exposure[:6], daily.groupby(days.year).mean())


@pytest.mark.parametrize(
    ("events", "where", "kept"),
    [
        (BARE, "sex = 'female'", TABLE.sex == "female"),
        (BARE[BARE.sex == "male"], None, TABLE.sex == "male"),
        (
            line_list().replace({"age": AGE_IN_YEARS}).assign(cases=1),
            "age >= 40",
            TABLE.age != "0-39",
        ),
        (BARE, "code in ('001', '002', '007')", TABLE.code.isin(["001", "002", "007"])),
        (BARE.merge(AREAS[["code", "region"]]), "region = 'north'", TABLE.code > "008"),
    ],
)
def test_a_filter_on_the_cases_picks_their_people_and_areas(events, where, kept):
    found = rates(counts(events, where=where), population=PEOPLE, strata="age").overall
    assert [found.observed, found.exposure] == pytest.approx(
        TABLE[kept][["cases", "people"]].sum().tolist()
    )


def test_an_area_with_no_row_has_no_events():
    rare = long_table(rate=4e-6)
    assert (rare.groupby("code").cases.sum() == 0).any()
    listed = counts(rare[rare.cases > 0].drop(columns="people"))
    found = rates(listed, population=rare.drop(columns="cases"), period="2015/2020").table
    pd.testing.assert_frame_equal(found[UNSMOOTHED], rates(counts(rare)).table[UNSMOOTHED])


def test_cases_of_no_stratum_or_area_are_left_out_and_counted():
    rows = line_list()
    rows.loc[:4, "age"], rows.loc[5:7, "code"] = "Unknown", "999"
    found = rates(counts(rows, count=None), population=PEOPLE)
    assert found.overall.observed == len(rows) - 8
    assert "Left out 3 events in 3 rows" in found.notes[0]
    assert any("Left out 5 events" in note and "no value of 'age'" in note for note in found.notes)


def test_positives_out_of_those_tested_have_binomial_intervals():
    from statsmodels.stats.proportion import proportion_confint

    table = TABLE.assign(tested=2 * TABLE.cases + 9).drop(columns="people")
    found = rates(counts(table, out_of="tested"), exposure=None, strata=(), per=100)
    sums = table.groupby("code")[["cases", "tested"]].sum()
    limits = proportion_confint(sums.cases, sums.tested, method="beta")
    np.testing.assert_allclose(found.table[["rate_low", "rate_high"]].T, 100 * np.array(limits))
    assert "per 100 tested, from" in found.summary()


SPARSE = long_table(rate=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"strata": ()}, r"given by 'sex', 'age'.*--strata sex --strata age"),
        (
            lambda: {"events": counts(BARE), "population": PEOPLE, "strata": ()},
            "given by 'sex', 'age'",
        ),
        (
            lambda: {"events": counts(BARE), "window": AREAS.assign(people=9)},
            "each stratum needs its own",
        ),
        (
            lambda: {"events": counts(TABLE.assign(people=TABLE.code.astype(int)))},
            "has the same 'people'",
        ),
        (
            lambda: {"events": counts(BARE), "population": PEOPLE, "time": None},
            "several years or dates",
        ),
        (lambda: {"events": counts(SPARSE[SPARSE.cases > 0])}, "their 'people' went with them"),
        (lambda: {"events": counts(TABLE.replace({"code": {"003": "03a"}}))}, "'03a'.*while '003'"),
        (
            lambda: {"events": counts(BARE[BARE.code < "012"]), "population": PEOPLE},
            "only part of the map",
        ),
        (lambda: {"events": counts(TABLE, count=None)}, "'cases' seems to hold counts"),
        (
            lambda: {
                "events": counts(BARE.replace({"age": {"0-39": "9-May"}})),
                "population": PEOPLE,
            },
            "'9-May', which is not among",
        ),
        (
            lambda: {
                "events": counts(
                    line_list().replace({"age": AGE_IN_YEARS}), count=None, where="age > 50"
                ),
                "population": PEOPLE,
            },
            "cuts through a class",
        ),
        (
            lambda: {"events": counts(TABLE.replace({"age": {"65+": "All"}}))},
            "'All' seems to be a total",
        ),
        (lambda: {"window": AREAS.assign(code="x" + AREAS.code)}, "has the codes of the areas"),
        (lambda: {"events": counts(TABLE.assign(sex=None))}, "No row of people has a value of"),
        (lambda: {"events": counts(BARE), "population": PEOPLE.drop(index=30)}, "a lacking row"),
        (lambda: {"window": None}, "Give the boundaries"),
        (lambda: {"standard": {"0-39": 1, "40-64": 1}}, "'65.', which is not among"),
        (lambda: {"time": None, "every": "year"}, "needs the column of dates"),
    ],
)
def test_what_the_files_do_not_settle_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        rates(**options())
