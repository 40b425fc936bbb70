"""Which counts are set against which ground."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from tests.regression.counts.test_estimates import raster
from tests.regression.counts.wards import counts_of, estimates, fitted, notes_by_kind, wards

TABLE = wards()


def assert_same(fit, table, **options):
    other = fitted(table, **options)
    np.testing.assert_allclose(estimates(fit), estimates(other), atol=1e-9)
    assert fit.n_events == other.n_events


@pytest.mark.parametrize("blank", [None, "*", "Suppressed"])
def test_a_count_with_no_known_bounds_takes_its_ground_out(blank):
    table = TABLE.astype({"cases": object})
    table.loc[[3, 8], "cases"] = blank
    fit = fitted(table)
    assert_same(fit, TABLE.drop([3, 8]))
    note = notes_by_kind(fit)["count_polygons_blank"]
    assert (note.level, note.values["polygons"]) == ("warning", 2)


@pytest.mark.parametrize(("value", "said"), [(2.5, "whole"), (-1, "missing="), ("many", "'many'")])
def test_what_is_no_count_is_refused(value, said):
    table = TABLE.astype({"cases": object})
    table.loc[3, "cases"] = value
    with pytest.raises(geoppp.InputError, match=said):
        counts_of(table)


def test_ground_with_no_count_polygon_is_left_out_with_a_warning():
    fit = fitted(TABLE[2:], window=TABLE.union_all())
    assert_same(fit, TABLE[2:])
    assert notes_by_kind(fit)["ground_without_counts"].values["area"] == pytest.approx(2)


def test_a_polygon_of_the_window_that_the_counts_skip_had_no_events():
    assert_same(
        fitted(TABLE[1:], window=TABLE), TABLE.assign(cases=TABLE.cases * (TABLE.index > 0))
    )


def test_a_polygon_is_used_whole_or_not_at_all():
    # The window lacks 2% of the first column of wards, half of the fifth and all of the sixth.
    fit = fitted(TABLE, window=shapely.box(20, 0, 4500, 6000))
    assert_same(fit, TABLE[:24])
    notes = notes_by_kind(fit)
    assert notes["count_polygons_left_out"].values["events"] == TABLE.cases[24:30].sum()
    assert notes["count_polygons_outside"].values["events"] == TABLE.cases[30:].sum()
    assert notes["count_polygons_nearly_whole"].values["polygons"] == 6
    with pytest.raises(geoppp.InputError, match="lies in the window"):
        fitted(TABLE, window=shapely.box(9000, 0, 9500, 500))


@pytest.mark.parametrize("exposure", ["pop", None])
def test_a_polygon_keeps_all_its_exposure_if_a_covariate_nearly_covers_it(exposure):
    layer = TABLE[["depriv", "geometry"]].clip(shapely.box(20, 0, 5500, 6000))
    fit = fitted(TABLE, covariates={"depriv": geoppp.Polygons(layer, "depriv")}, exposure=exposure)
    assert_same(fit, TABLE[:30], exposure=exposure)
    assert "a covariate missing" in notes_by_kind(fit)["count_polygons_left_out"]


def test_rates_are_over_all_the_exposure_of_polygons_that_are_nearly_whole():
    table = TABLE.assign(pop=1000, cases=100)
    fit = fitted(table, "~ 1", window=shapely.box(40, 0, 5960, 6000))
    assert "Overall rate: 100 per 1,000 residents" in fit.summary()
    smoothed = fit.smooth()
    zones = smoothed.zones()
    np.testing.assert_allclose(zones.expected, 100)
    np.testing.assert_allclose(zones[["rate", "intensity"]], [[0.1, 100]] * 36, rtol=0.003)
    forecast = smoothed._forecast()
    np.testing.assert_allclose(forecast.expected, 1e-4 * forecast.places.modelled, rtol=0.003)


def test_a_blank_or_zero_exposure_takes_the_polygon_out():
    table = TABLE.astype({"pop": float})
    rows = [*TABLE.index[TABLE.cases > 0][:2], TABLE.index[TABLE.cases == 0][0]]
    table.loc[rows, "pop"] = [np.nan, 0, 0]
    fit = fitted(table)
    assert_same(fit, TABLE.drop(rows))
    said = " ".join(fit.notes)
    assert "no value of 'pop'" in said and "'pop' of zero" in said and "no exposure and no" in said


def test_blank_pixels_of_a_population_hold_nobody_and_are_warned_of():
    people = np.full((24, 24), 100.0)
    people[:, :2] = np.nan
    fit = fitted(TABLE, covariates={"people": raster(people)}, exposure="people")
    assert_same(fit, TABLE.assign(pop=[800] * 6 + [1600] * 30))
    assert notes_by_kind(fit)["exposure_pixels_blank"].values["polygons"] == 6


def test_counts_may_be_of_larger_areas_than_the_windows():
    columns = TABLE[["cases", "geometry"]].dissolve(TABLE.index // 6, aggfunc="sum")
    fit = fitted(columns, window=TABLE.drop(columns="cases"))
    intercept, slope = estimates(fit)
    means = (TABLE["pop"] * np.exp(intercept + slope * TABLE.depriv)).to_numpy().reshape(6, 6)
    residuals = columns.cases.to_numpy() - means.sum(axis=1)
    depriv = (means * TABLE.depriv.to_numpy().reshape(6, 6)).sum(axis=1) / means.sum(axis=1)
    np.testing.assert_allclose(fit.residuals().residual, residuals, atol=1e-8)
    np.testing.assert_allclose([residuals.sum(), residuals @ depriv], 0, atol=1e-5)


def test_a_column_of_both_that_disagrees_is_warned_of():
    city = gpd.GeoDataFrame({"pop": [TABLE["pop"].sum()]}, geometry=[TABLE.union_all()])
    assert notes_by_kind(fitted(TABLE, window=city))["column_of_both"].values["name"] == "pop"


def test_a_total_drawn_over_its_parts_is_not_counted_twice():
    whole = gpd.GeoDataFrame({"cases": [TABLE.cases.sum()]}, geometry=[TABLE.union_all()])
    for parts in (TABLE, TABLE[:30]):
        fit = fitted(pd.concat([parts, whole]), window=TABLE)
        assert_same(fit, parts)
        assert "under other polygons" in notes_by_kind(fit)["count_polygons_left_out"]


def by_year(**later):
    first = TABLE.assign(year=2020, cases=TABLE.cases // 2)
    return pd.concat([first, TABLE.assign(year=2021, cases=TABLE.cases - first.cases, **later)])


def test_the_rows_of_a_polygon_add_up():
    fit = fitted(by_year())
    assert_same(fit, TABLE)
    assert not [note for note in fit._fitted.notes if note.level == "warning"]
    assert {"exposure_taken_once", "count_rows_added"} <= set(notes_by_kind(fit))
    fit = fitted(by_year(pop=TABLE["pop"] + 7))
    assert_same(fit, TABLE.assign(pop=2 * TABLE["pop"] + 7))
    assert "exposure_rows_added" in notes_by_kind(fit)
    assert "over the period" not in fit.summary()  # it is per person-year
    assert "exposure_rows_repeat" not in notes_by_kind(fit)
    years = by_year(pop=TABLE["pop"] + 7)
    causes = pd.concat([years.assign(cause="A"), years.assign(cause="B", cases=years.cases + 1)])
    assert_same(fitted(causes), TABLE.assign(pop=2 * TABLE["pop"] + 7, cases=2 * TABLE.cases + 2))
    with pytest.raises(geoppp.InputError, match="'year' differs between rows"):
        fitted(by_year(), "~ year")


def test_a_filter_picks_the_exposure_with_the_rows():
    rows = by_year(pop=TABLE["pop"] + 700)
    events = counts_of(rows, where="year = 2021")
    options = {"exposure": "pop", "crs": "local", "se": "poisson", "cell_size": 500}
    assert_same(geoppp.fit_intensity(events, "~ depriv", window=rows, **options), rows[36:])


def test_rows_that_are_missing_or_blank_are_warned_of():
    assert "count_rows_uneven" in notes_by_kind(fitted(by_year()[1:]))
    rows = by_year().reset_index(drop=True).astype({"cases": float})
    rows.loc[0, "cases"] = np.nan
    assert_same(fitted(rows), TABLE[1:])


@pytest.mark.parametrize("by", ["year", "half", "side"])
def test_each_group_is_the_fit_of_its_own_rows_and_ground(by):
    rows, window = by_year(), TABLE.assign(side=TABLE.half)
    groups = geoppp.fit_groups(
        geoppp.fit_intensity, counts_of(rows), "~ depriv", by=by, window=window,
        exposure="pop", crs="local", se="poisson", cell_size=500,
    )  # fmt: skip
    column = rows["half" if by == "side" else by].astype(str)
    assert set(groups.fits) == set(column)
    for label, fit in groups.fits.items():
        assert_same(fit, rows[column == label])
        assert "ground_without_counts" not in notes_by_kind(fit)
    assert groups._fitted.splits_window == (by != "year")
    assert sum(groups._fitted.sizes.values()) == TABLE.cases.sum()
