"""One fit for each group."""

import sqlite3
from contextlib import closing

import geopandas as gpd
import joblib
import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from geoppp import FitError, InputError, fit_groups, fit_intensity, fit_multitype
from geoppp.regression.group_report import group_counts
from geoppp.report.disclosure import Disclosure

# Two districts of two square kilometres each, and a third with no events.
SQUARES = gpd.GeoDataFrame(
    {"district": ["West", "West", "East", "East", "Lake", None], "use": list("abbcaa")},
    geometry=[shapely.box(x, 0, x + 1000, 1000) for x in range(0, 6000, 1000)],
)
LOCAL = {"window": SQUARES, "crs": "local", "se": "poisson"}


def scatter(counts=(40, 80, 30, 90)):
    random = np.random.default_rng(0)
    square = np.repeat(np.arange(len(counts)), counts)
    x, y = random.uniform(5, 995, (2, len(square)))
    kind = random.choice(["a", "b"], len(square))
    return pd.DataFrame({"x": x + 1000 * square, "y": y, "kind": kind})


def test_each_group_is_the_fit_of_its_own_events(city, group_fits):
    events = geoppp.read_events(city / "incidents.csv", where="year(date) = 2022")
    alone = fit_multitype(events, "offense ~ renters", window=city / "tracts.gpkg", se="poisson")
    table = group_fits.coefficients
    rows = table[table.group == "2022"].drop(columns="group").reset_index(drop=True)
    pd.testing.assert_frame_equal(rows, alone.coefficients)
    assert (list(group_fits.fits), group_fits.n_events) == (["2021", "2022", "2023"], 3660)


def test_a_column_of_the_window_splits_the_window():
    groups = fit_groups(fit_intensity, scatter((40, 80, 30, 70, 0, 3)), by="District", **LOCAL)
    rates = groups.coefficients.set_index("group").ratio
    assert rates.to_dict() == pytest.approx({"East": 100 / 2, "West": 120 / 2})
    assert groups.failures == {"Lake": "It has no events."}
    assert "Left out 3 events of 223 with no 'District'." in groups.notes
    assert "Left out 1 polygon with no 'District'." in groups.notes
    assert "Not fitted: 'Lake'" in groups.summary()


def test_the_zones_of_different_districts_are_not_called_alike():
    window = SQUARES[["district", "geometry"]]
    groups = fit_groups(fit_intensity, scatter(), by="district", **LOCAL | {"window": window})
    assert group_counts(groups._fitted, Disclosure()).zones.names == [
        f"Zone {row} (group {district})" for district in ("East", "West") for row in (1, 2)
    ]


def test_ground_that_two_districts_claim_counts_for_one():
    shapes = [shapely.box(0, 0, 3000, 1000), shapely.box(2000, 0, 4000, 1000)]
    window = gpd.GeoDataFrame({"district": ["West", "East"]}, geometry=shapes)
    groups = fit_groups(fit_intensity, scatter(), by="district", **LOCAL | {"window": window})
    assert groups.coefficients.ratio.tolist() == pytest.approx([60, 60])


def test_a_column_in_both_is_the_windows_only_if_they_agree():
    events = scatter()
    agreeing = events.assign(district=np.where(events.x < 1950, "WEST", "east"))
    assert fit_groups(fit_intensity, agreeing, by="district", **LOCAL).fits["West"].n_events == 120
    other = fit_groups(fit_intensity, events.assign(district=events.kind), by="district", **LOCAL)
    assert list(other.fits) == ["a", "b"]
    assert any("follow the events' 'district'" in note for note in other.notes)


def test_districts_in_a_column_of_the_events_are_refused():
    events = scatter().assign(ward=lambda table: table.x // 2000)
    with pytest.raises(InputError, match="'ward' lie in separate areas"):
        fit_groups(fit_intensity, events, by="ward", **LOCAL)
    assert list(fit_groups(fit_intensity, events, by="kind", **LOCAL).fits) == ["a", "b"]


def test_groups_share_one_baseline_and_a_failure_spares_the_rest():
    kinds = {2019: "a" * 30 + "b" * 20, 2020: "a" * 10 + "b" * 60, 2021: "b" * 9}
    events = scatter((129,)).assign(
        kind=list("".join(kinds.values())), year=np.repeat(list(kinds), [50, 70, 9])
    )
    groups = fit_groups(fit_multitype, events, "kind ~ 1", by="year", crs="local", se="poisson")
    assert groups.coefficients.type.tolist() == ["a", "a"]
    assert groups.coefficients.ratio.tolist() == pytest.approx([30 / 20, 10 / 60])
    assert groups.plot().get_supxlabel() == "Odds of a against b, with 95% intervals"
    assert groups.notes[0].startswith("Group '2021', with 9 events, was not fitted. The column")


def test_a_lack_of_memory_spares_the_rest_too(monkeypatch):
    load_study = geoppp.regression.rates.data.load_study

    def load_all_but_the_east(events, *arguments):
        if events.geometry.x.min() > 2000:
            raise MemoryError("no room")
        return load_study(events, *arguments)

    monkeypatch.setattr("geoppp.regression.rates.data.load_study", load_all_but_the_east)
    groups = fit_groups(fit_intensity, scatter(), by="district", **LOCAL)
    assert list(groups.fits) == ["West"]
    assert groups.failures["East"] == "There is not enough memory to fit it."


def test_a_programming_error_is_not_turned_into_a_failed_group(monkeypatch):
    monkeypatch.setattr("geoppp.regression.rates.data.load_study", lambda *_: {}["bug"])
    with pytest.raises(KeyError, match="bug"):
        fit_groups(fit_intensity, scatter(), by="district", **LOCAL)


def test_coefficients_that_cannot_be_compared_are_pointed_out():
    groups = fit_groups(fit_multitype, scatter(), "kind ~ use + scale(y)", by="district", **LOCAL)
    notes = " ".join(groups.notes)
    assert "not compared with the same class in every group" in notes
    assert "centred and scaled within each group" in notes
    assert "In 'East': The classes of use are compared with 'b'." in groups.notes


@pytest.mark.parametrize(
    ("function", "options", "error", "message"),
    [
        (geoppp.k_function, {}, InputError, "first, not k_function"),
        (fit_intensity, {"baseline": "a"}, InputError, "fit_intensity has no argument 'baseline'"),
        (fit_intensity, {"by": "distrct"}, InputError, "Did you mean 'district'"),
        (fit_intensity, {"by": ["kind"]}, InputError, "must name one column"),
        (fit_intensity, {"by": "year(x)"}, InputError, "plain numbers, not dates"),
        (fit_intensity, {"by": "x"}, InputError, "1,200 values, past the limit of 1,000 groups"),
        (
            fit_intensity,
            {"formula": "~ usee"},
            InputError,
            "No group could be .* Did you mean 'use'",
        ),
        (fit_multitype, {"formula": "kind ~ y + I(2 * y)"}, FitError, "No group .* collinear"),
    ],
)
def test_refusals(function, options, error, message):
    with pytest.raises(error, match=message):
        fit_groups(function, scatter((600, 0, 600)), **LOCAL | {"by": "district"} | options)


def test_years_are_written_as_a_map_each_and_shared_tables(group_fits, city, tmp_path):
    names = group_fits.to_geopackage(path := tmp_path / "years.gpkg", events=True)
    assert {"residuals_2021", "residuals_2023", "probabilities", "groups", "run"} <= set(names)
    written = gpd.read_file(path, layer="coefficients")
    pd.testing.assert_frame_equal(written, group_fits.coefficients, check_dtype=False)
    residuals = gpd.read_file(path, layer="residuals_2022")
    np.testing.assert_allclose(residuals.z_theft, group_fits.fits["2022"].residuals().z_theft)
    points = gpd.read_file(path, layer="probabilities")
    assert (points.date.str[:4] == points.group).sum() == 3660
    with pytest.raises(InputError, match="input"):
        group_fits.to_geopackage(city / "tracts.gpkg")


def test_districts_are_written_as_one_map(tmp_path):
    groups = fit_groups(fit_multitype, scatter(), "kind ~ y", by="district", **LOCAL)
    names = groups.to_geopackage(path := tmp_path / "districts.gpkg")
    assert "probabilities" not in names
    residuals = gpd.read_file(path, layer="residuals")
    assert residuals.group.tolist() == residuals.district.tolist() == ["East"] * 2 + ["West"] * 2
    with closing(sqlite3.connect(path)) as database:
        rows = database.execute('SELECT "group", events_used, failure FROM groups').fetchall()
    assert rows == [("East", 120, None), ("Lake", 0, "It has no events."), ("West", 120, None)]
    names = groups.to_geopackage(path, zones=SQUARES[:1], overwrite=True)
    assert [name for name in names if "residuals" in name] == ["residuals_west"]


def test_the_report_and_the_plot(tmp_path):
    events = scatter().replace({"a": "<b>old</b>"})
    groups = fit_groups(fit_intensity, events, by="kind", **LOCAL)
    groups.to_html(tmp_path / "groups.html")
    page = (tmp_path / "groups.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;old" in page
    assert "<b>old" not in page
    (points,) = groups.plot().axes[0].lines
    np.testing.assert_allclose(points.get_xdata(), groups.coefficients.estimate)


@pytest.fixture(autouse=True)
def _in_this_process():
    with joblib.parallel_config(n_jobs=1):
        yield


def test_the_files_of_groups_keep_a_term_called_group_and_state_the_methods(tmp_path):
    options = LOCAL | {"window": SQUARES[:4].assign(group=[0.5, 1, 3, 2]), "cell_size": 250}
    groups = fit_groups(fit_intensity, scatter(), "~ group", by="kind", **options)
    groups.to_geopackage(tmp_path / "groups.gpkg")
    table = gpd.read_file(tmp_path / "groups.gpkg", layer="covariance")
    assert list(table.group) == ["a", "a", "b", "b"]
    assert list(table.group_input[:2]) == list(groups.fits["a"].covariance["group"])
    groups.to_html(tmp_path / "groups.html")
    text = (tmp_path / "groups.html").read_text(encoding="utf-8")
    assert "associations, not causes" in text
    assert text.count("take events to be independent. If") == 1
