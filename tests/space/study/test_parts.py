"""Parts of a polygon, and rows that a join multiplied, give the fit of the whole polygons."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from geoppp import InputError
from geoppp.space.parts import whole_areas

RNG = np.random.default_rng(0)
TRACTS = gpd.GeoDataFrame(
    {
        "tract": [f"T{n:02}" for n in range(25)],
        "district": np.repeat(list("ABCDE"), 5),
        "people": 10 * RNG.integers(100, 500, 25),
        "income": RNG.uniform(1, 3, 25),
    },
    geometry=[
        shapely.box(x, y, x + 1000, y + 1000) for x, y in 1000 * np.argwhere(np.ones((5, 5)))
    ],
)
EVENTS = gpd.GeoDataFrame(geometry=shapely.points(RNG.uniform(0, 5000, (500, 2))))
COUNTS = TRACTS.assign(cases=[int(EVENTS.within(shape).sum()) for shape in TRACTS.geometry])
OPTIONS = {"exposure": "people", "crs": "local", "method": "cl", "se": "poisson", "cell_size": 500}


def split(table, every=2):
    """With some polygons cut into two unequal parts."""
    cut = table[::every]
    west = cut.set_geometry(cut.scale(0.3, 1).translate(-350))
    east = cut.set_geometry(cut.scale(0.7, 1).translate(150))
    parts = pd.concat([table.drop(cut.index), west, east], ignore_index=True)
    return parts.assign(OBJECTID=parts.index, Shape_Area=parts.area)


def with_schools(table):
    rows = table.loc[table.index.repeat(np.arange(len(table)) % 3 + 1)]
    return rows.assign(school=[f"S{n}" for n in range(len(rows))])


def fitted(events, window, formula="~ income", **options):
    if "cases" in events:
        events = geoppp.read_events(events, count="cases", crs="local")
    return geoppp.fit_intensity(events, formula, window=window, **OPTIONS, **options)


def assert_whole(fit, formula="~ income"):
    whole = fitted(EVENTS, TRACTS, formula)
    np.testing.assert_allclose(fit.coefficients.estimate, whole.coefficients.estimate, atol=1e-5)
    assert fit.n_events == 500


@pytest.mark.parametrize(
    "window",
    [
        split(TRACTS, 25),
        split(TRACTS, 1),
        split(TRACTS).assign(tract=lambda t: t.tract.str[1:].astype(int)),
        split(TRACTS).assign(label=lambda t: t.tract + t.index.astype(str)),
        split(TRACTS).drop(columns=["tract", "district", "OBJECTID"]),
        with_schools(TRACTS),
    ],
)
def test_a_window(window):
    assert_whole(fitted(EVENTS, window))


def test_as_a_covariate_the_population_stays_whole():
    assert_whole(fitted(EVENTS, split(TRACTS), "~ log(people)"), "~ log(people)")


def test_a_layer_other_than_the_window():
    covariates = {"people": geoppp.Polygons(split(TRACTS), "people")}
    assert_whole(fitted(EVENTS, TRACTS.drop(columns="people"), covariates=covariates))


def own_counts(table):
    return table.assign(cases=[int(EVENTS.within(shape).sum()) for shape in table.geometry])


@pytest.mark.parametrize(
    "counts",
    [
        split(COUNTS),
        own_counts(split(TRACTS)),
        with_schools(COUNTS),
        pd.concat([COUNTS, COUNTS[3:4]]),
        split(
            pd.concat(
                [COUNTS.assign(sex=1, cases=5), COUNTS.assign(sex=2, cases=COUNTS.cases - 5)],
                ignore_index=True,
            ),
            5,
        ),
    ],
)
def test_counts(counts):
    assert_whole(fitted(counts, counts))
    assert_whole(fitted(counts, TRACTS.drop(columns="people")))
    scan = geoppp.scan(
        geoppp.read_events(counts, count="cases", crs="local"), exposure="people", replicates=19
    )
    assert scan.n_events == 500 and f"totals {TRACTS.people.sum():,}" in " ".join(scan.notes)


def test_a_districts_people_on_each_of_its_tracts():
    people = TRACTS.groupby("district").people.sum().reset_index()
    joined = geoppp.join_table(TRACTS.drop(columns="people"), people, on="district")
    assert f"totals {TRACTS.people.sum():,}" in " ".join(fitted(EVENTS, joined).notes)
    joined.attrs = {}
    with pytest.raises(InputError, match="one 'people' for each of 5 values of 'district'"):
        fitted(EVENTS, joined)
    assert f"totals {5 * TRACTS.people.sum():,}" in " ".join(
        fitted(EVENTS, joined, accept="parts").notes
    )


def test_what_the_files_do_not_settle_is_refused():
    by_sex = pd.concat([COUNTS.assign(sex=sex) for sex in "FM"])
    with pytest.raises(InputError, match="repeated in 25 rows"):
        fitted(by_sex, TRACTS)
    with pytest.raises(InputError, match="repeated in 1 row"):
        fitted(pd.concat([COUNTS.assign(school="A"), COUNTS[:1].assign(school="B")]), TRACTS)
    rows = [("young", "A", 0), ("young", "B", 0), ("old", "A", 777)]
    causes = pd.concat(
        COUNTS.assign(age=age, cause=cause, people=COUNTS.people + more, cases=COUNTS.cases + n)
        for n, (age, cause, more) in enumerate(rows)
    )
    with pytest.raises(InputError, match=r"are given by 'age'[.]"):  # and not by the cause
        fitted(causes, causes)
    with pytest.raises(InputError, match="copies disagree on 'people'"):
        fitted(EVENTS, pd.concat([TRACTS, TRACTS.assign(people=TRACTS.people + 1)]))


@pytest.mark.parametrize(
    "window",
    [
        TRACTS.assign(people=1000),
        TRACTS.assign(people=np.arange(25) % 3 + 1, district=np.arange(25) // 13),
        TRACTS.assign(people=100 * (TRACTS.people // 1000), copy=lambda t: t.people).drop(
            columns="tract"
        ),
        split(TRACTS).assign(people=lambda t: t.people * t.area / 1e6),
        split(TRACTS).assign(
            people=lambda t: (t.people + 1) / t.groupby("tract").tract.transform("size")
        ),
    ],
)
def test_equal_or_already_divided_populations_are_left_alone(window):
    assert f"totals {window.people.sum():,.0f}" in " ".join(fitted(EVENTS, window).notes)


def test_small_numbers_that_tie_by_chance_are_no_parts():
    rng = np.random.default_rng(0)
    blocks = pd.DataFrame({"use": rng.choice(list("abcd"), 400), "people": rng.poisson(3, 400)})
    assert not whole_areas(blocks, "people", blocks.people.to_numpy(float), "the blocks")[1]
    weeks = pd.concat(COUNTS.assign(week=n, cases=rng.poisson(9, 25)) for n in range(200))
    assert fitted(weeks, TRACTS).n_events == weeks.cases.sum()


def test_parts_that_repeat_counts_of_one():
    rare = TRACTS.assign(cases=1 * (TRACTS.index % 3 == 0))
    assert fitted(split(rare), TRACTS).n_events == 9
