"""Residuals in zones other than the window's, and of events that were moved to a grid."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
import statsmodels.api as sm

import geoppp
from geoppp.io.inputs import notes_of
from geoppp.stats.estimating import count_scores


def test_tracts_have_the_same_residuals_as_the_window_or_as_a_layer(city):
    tracts = gpd.read_file(city / "tracts.gpkg")
    tracts.loc[40, "renters"] = np.nan
    layer = {name: geoppp.Polygons(tracts, name) for name in ("renters", "population")}
    options = {"exposure": "population", "se": "poisson", "cell_size": 150}
    events, outline = city / "incidents.csv", tracts[["geometry"]].dissolve()
    own = geoppp.fit_intensity(events, "~ renters", window=tracts, **options).residuals()
    fit = geoppp.fit_intensity(events, "~ renters", window=outline, covariates=layer, **options)
    columns = ["observed", "expected", "z"]
    np.testing.assert_allclose(fit.residuals(tracts)[columns], own[columns], atol=1e-4)
    assert own.z.isna().sum() == 1


def test_residuals_of_masked_events_are_scaled_by_their_own_spread(city):
    events = geoppp.read_events(city / "incidents.csv").to_crs(32616)
    sites = shapely.points((events.get_coordinates().to_numpy() // 500 + 0.5) * 500)
    tracts = gpd.read_file(city / "tracts.gpkg")
    options = {"window": tracts, "exposure": "population", "cell_size": 150, "method": "cl"}
    fit = geoppp.fit_intensity(events.set_geometry(sites, crs=32616), "~ renters", **options)
    table = fit.residuals()
    terms = np.column_stack([np.ones(len(table)), table.renters])
    glm = sm.GLM(table.observed, terms, sm.families.Poisson(), exposure=table.population).fit()
    poisson = (table.expected * (1 - glm.get_influence().hat_matrix_diag)).to_numpy()
    spread = np.sqrt(np.mean(table.residual**2 / poisson))
    assert spread > 3
    z = count_scores(table.observed.to_numpy(), table.expected.to_numpy(), spread**2 * poisson)
    np.testing.assert_allclose(table.z, z, atol=1e-4)
    assert f"taken as {spread:.1f} times" in notes_of(table)[-1]
    assert fit.residuals(tracts[:5]).z.isna().all()
    with pytest.raises(geoppp.FitError, match="no envelope"):
        fit.envelope(19)


def test_a_tract_of_33_people_is_far_out_but_not_35_deviations(dc):
    options = {"window": dc / "tracts.gpkg", "exposure": "population", "se": "pcf"}
    fit = geoppp.fit_intensity(dc / "incidents.csv", "~ renters + log(income)", **options)
    assert 4 < fit.residuals().set_index("population").z[33] < 8
