"""Awkward inputs, followed from the reader through a fit to its results."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from geoppp import InputError
from geoppp._util.grid import Grid
from geoppp.space.zones import Surface

SQUARES = gpd.GeoDataFrame(
    {"use": [10, 10, 10, 10, 20, 30, 40, 40, 30], "income": np.arange(9.0)},
    geometry=[shapely.box(x, y, x + 300, y + 300) for x in (0, 300, 600) for y in (0, 300, 600)],
)
LOCAL = {"window": SQUARES, "crs": "local", "se": "poisson"}
EVENTS = pd.DataFrame(np.random.default_rng(0).uniform(1, 899, (300, 2)), columns=["x", "y"])
EVENTS["kind"] = ["a", "b"] * 150
COVER = Surface(Grid(0, 900, 300, 300, 3, 3), None, {"cover": np.array([[1.0, 2, 5]] * 3)})


@pytest.mark.parametrize(
    ("term", "noted"),
    [("cover", True), ("use", True), ("C(cover)", False), ("log(use)", False), ("income", False)],
)
def test_codes_that_are_fitted_as_a_slope_are_pointed_out(term, noted):
    options = LOCAL | {"covariates": {"cover": COVER} if "cover" in term else None}
    for fit in (
        geoppp.fit_multitype(EVENTS, f"kind ~ {term}", **options),
        geoppp.fit_intensity(EVENTS, f"~ {term}", cell_size=100, **options),
    ):
        assert (f"write C({term}) in the formula" in " ".join(fit.notes)) == noted


def test_codes_in_c_have_the_effects_of_classes():
    fit = geoppp.fit_intensity(EVENTS, "~ C(use) + income", cell_size=100, **LOCAL)
    table = fit.effect().table
    assert list(table["class"].dropna()) == ["10", "20", "30", "40"]
    # Along income, use stays at its commonest class, which is the first, and not at its median.
    curve, estimate = table[table.covariate == "income"], fit.coefficients.estimate.to_numpy()
    np.testing.assert_allclose(curve.estimate, np.exp(estimate[0] + estimate[-1] * curve.value))
    with pytest.raises(InputError, match="no covariate 5"):
        fit.effect(5)


def test_points_with_no_crs_get_advice_that_works(multitype_fit):
    points = pd.DataFrame({"x": [445_000.0], "y": [4_635_000.0]})
    with pytest.raises(InputError, match=r"passing geoppp.read_events\(points, crs="):
        multitype_fit.predict(points)
    assert len(multitype_fit.predict(geoppp.read_events(points, crs="EPSG:32616"))) == 1


@pytest.mark.parametrize("length", [1e-300, 1e-18, 1e300])
def test_absurd_lengths_are_refused(length):
    where = {"window": SQUARES, "crs": "local"}
    for call in (
        lambda: geoppp.fit_intensity(EVENTS, cell_size=length, **where),
        lambda: geoppp.kernel_density(EVENTS, bandwidth=length, **where),
        lambda: geoppp.bootstrap_marks(EVENTS, "x", block_size=length, **where),
        lambda: geoppp.simulate.lgcp(intensity=10, variance=1, scale=length, **where),
        lambda: geoppp.simulate.determinantal(intensity=10, scale=length, **where),
    ):
        with pytest.raises(InputError):
            call()


def test_far_apart_islands_get_a_note_on_their_cells():
    islands = gpd.GeoSeries([shapely.box(x, x, x + 900, x + 900) for x in (0, 50_000)])
    events = pd.concat([EVENTS, EVENTS.assign(x=EVENTS.y + 50_000, y=EVENTS.x + 50_000)])
    where = {"window": islands, "crs": "local"}
    for result in (
        geoppp.fit_intensity(events, se="poisson", **where),
        geoppp.kernel_density(events, bandwidth=500, **where),
    ):
        assert any("fills only 0.06" in note for note in result.notes)
    assert not any("fills only" in note for note in geoppp.fit_intensity(EVENTS, **LOCAL).notes)
    surface = geoppp.fit_multitype(events, "kind ~ 1", se="poisson", **where).surface()
    assert np.isfinite(surface["probability_a"]).sum() > 500


def test_a_binary_column_reaches_the_geopackage(tmp_path):
    events = EVENTS.assign(blob=[b"\xff\x00", None] * 150)
    fit = geoppp.fit_multitype(events, "kind ~ 1", **LOCAL | {"window": SQUARES.assign(b=b"\xfe")})
    fit.to_geopackage(path := tmp_path / "result.gpkg", events=True)
    assert list(gpd.read_file(path, layer="probabilities").blob[:2]) == [b"\xff\x00", None]
    assert set(gpd.read_file(path, layer="residuals").b) == {b"\xfe"}


def test_a_score_counts_the_events_where_the_fit_has_nothing():
    window = SQUARES.assign(income=SQUARES.income.where(SQUARES.index > 2))
    fit = geoppp.fit_intensity(EVENTS, "~ income", cell_size=100, **LOCAL | {"window": window})
    expected = f"The map expects nothing at {(EVENTS.x < 300).sum()} events"
    assert any(note.startswith(expected) for note in fit.score(EVENTS).notes)


def test_a_score_says_when_it_includes_the_maps_own_events():
    density = geoppp.kernel_density(EVENTS[:150], window=SQUARES, crs="local", bandwidth=200)
    assert "are among those it is scored on" in density.score(EVENTS).notes[0]
    assert "flatters" not in density.score(EVENTS[150:]).notes[0]


def test_k_matches_a_series_of_intensities_to_its_events():
    where, values = {"window": SQUARES, "crs": "local", "r": [100]}, EVENTS.x + 100
    given = (values, values.sort_values())
    first, second = (geoppp.k_function(EVENTS, intensity=v, **where).k[0] for v in given)
    assert first == second


def test_k_says_when_a_fit_does_not_suit_the_events():
    window = SQUARES.assign(people=[1] + [1000] * 8)
    fit = geoppp.fit_intensity(
        EVENTS, exposure="people", cell_size=100, **LOCAL | {"window": window}
    )
    table = geoppp.k_function(EVENTS, window=window, crs="local", intensity=fit, r=[100])
    assert any("K is unreliable" in note for note in table.attrs["notes"])
