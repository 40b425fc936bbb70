"""Multitype models on streets."""

import numpy as np
import pyogrio
import pytest
import shapely
import statsmodels.api as sm

import geoppp
from tests.command_line import run_geoppp
from tests.town import boxes, grid_town, points, scatter

TOWN = grid_town(6).assign(width=lambda t: np.arange(len(t)) % 7 + 0.5)
HALVES = boxes((-9, -9, 230, 609), (230, -9, 609, 609), east=[0, 1])
LOCAL = {"streets": TOWN, "crs": "local", "se": "poisson", "baseline": "c"}


@pytest.fixture(scope="module")
def events():
    """Each has the ``row`` of its street. One more lies far from any."""
    (xy, row), random = scatter(TOWN, 900), np.random.default_rng(1)
    logs = np.column_stack([0.3 * TOWN.width[row] - 1, 0.8 * (xy[:, 0] > 230), 0 * row])
    kind = np.array(list("abc"))[(logs + random.gumbel(size=logs.shape)).argmax(axis=1)]
    columns = {"kind": [*kind, "a"], "row": [*row, 0], "age": random.normal(size=901)}
    return points([*xy, (50, 50)], **columns)


def test_it_is_the_multinomial_regression_on_each_events_street(events):
    fit = geoppp.fit_multitype(events, "kind ~ width + east", window=HALVES, snap=20, **LOCAL)
    near = events[:-1]
    design = sm.add_constant(np.column_stack([TOWN.width[near.row], near.geometry.x > 230]))
    reference = sm.MNLogit(near.kind.map({"c": 0, "a": 1, "b": 2}).to_numpy(), design).fit(disp=0)
    np.testing.assert_allclose(fit.coefficients.estimate, reference.params.T.ravel(), atol=1e-6)
    np.testing.assert_allclose(fit.coefficients.se, reference.bse.T.ravel(), rtol=1e-5)
    assert "Left out 1 event of 901 for lying over 20 m from any street." in fit.notes

    east = TOWN.intersection(HALVES.geometry[1]).length / TOWN.length
    expected = reference.predict(sm.add_constant(np.column_stack([TOWN.width, east])))
    table = fit.segments()
    np.testing.assert_allclose(table[[f"probability_{k}" for k in "cab"]], expected, atol=1e-6)
    assert (table.probability_a_low < table.probability_a).all()
    predicted = fit.predict(events).p_a
    np.testing.assert_allclose(predicted, [*reference.predict(design)[:, 1], np.nan], atol=1e-6)
    cells = fit.surface(10)["probability_a"]
    assert 0.7 < np.isnan(cells).mean() < 1 and np.nanmax(cells) <= np.nanmax(predicted) + 1e-9
    in_east = near.geometry.x > 230
    assert fit.residuals().observed_a.tolist() == (near.kind == "a").groupby(in_east).sum().tolist()


def test_a_street_that_lacks_a_covariate_takes_its_events_with_it(events):
    town = TOWN.assign(width=TOWN.width.mask(TOWN.index == 5))
    fit = geoppp.fit_multitype(events[:-1], "kind ~ width", **LOCAL | {"streets": town})
    assert fit.n_events == (events.row[:-1] != 5).sum() < 900
    assert np.flatnonzero(fit.segments().probability_a.isna()).tolist() == [5]


def test_a_column_of_the_events_leaves_no_map_until_it_is_removed(events, tmp_path):
    fit = geoppp.fit_multitype(events, "kind ~ width + age", **LOCAL)
    with pytest.raises(geoppp.InputError, match="'age' is known only at the events"):
        fit.segments()
    assert "segments" not in fit.to_geopackage(tmp_path / "out.gpkg")
    assert fit.predict(events).p_a.nunique() > 800
    assert fit.select(0.001).segments().probability_a.round(9).nunique() == 7
    with pytest.raises(geoppp.InputError, match="no smoothed map"):
        fit.smooth()


def test_a_column_of_both_the_streets_and_the_events_is_refused(events):
    with pytest.raises(geoppp.InputError, match="both the streets and the events"):
        geoppp.fit_multitype(events.assign(width=events.age), "kind ~ width", **LOCAL)


def test_many_events_at_junctions_are_a_warning(events):
    corners = events.set_geometry(shapely.get_point(TOWN.geometry.to_numpy()[events.row], 0))
    assert "too weak" in geoppp.fit_multitype(corners, "kind ~ width", **LOCAL).notes[1]
    assert "at random" not in " ".join(geoppp.fit_multitype(corners, "kind ~ 1", **LOCAL).notes)


def test_groups_are_each_mapped(events, tmp_path):
    halved = events.assign(part=np.arange(901) % 2)
    groups = geoppp.fit_groups(geoppp.fit_multitype, halved, "kind ~ width", by="part", **LOCAL)
    alone = geoppp.fit_multitype(halved[1::2], "kind ~ width", **LOCAL)
    np.testing.assert_allclose(groups.fits["1"].coefficients.estimate, alone.coefficients.estimate)
    assert {"segments_0", "segments_1"} < set(groups.to_geopackage(tmp_path / "out.gpkg"))


def test_the_command_maps_the_segments_with_no_counts(city, tmp_path):
    out, report = tmp_path / "out.gpkg", tmp_path / "out.html"
    words = ["multitype", city / "incidents.csv", "--streets", city / "streets.gpkg"]
    words += ["--formula", "offense ~ road", "--se", "poisson", "--min-count", 5]
    assert run_geoppp(*words, "-o", out, "--report", report).exit_code == 0
    table = pyogrio.read_dataframe(out, layer="segments")
    assert table.probability_robbery.round(9).nunique() == table.road.nunique()
    assert not table.filter(regex="observed|expected").size
    assert "probability_robbery" not in pyogrio.list_layers(out)[:, 0]
    assert "Probability of Robbery" in report.read_text("utf-8")
