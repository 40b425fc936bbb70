"""Intensity fits to real data, against spatstat and statsmodels."""

from functools import cache, partial

import numpy as np
import pytest
import statsmodels.api as sm

import geoppp
from tests.regression import spatstat_reference as spatstat


@pytest.fixture(scope="module")
def bei(sample_data):
    folder = sample_data / "bei"
    covariates = {"elev": folder / "elev.tif", "grad": folder / "grad.tif"}
    options = {"window": folder / "plot.gpkg", "covariates": covariates, "crs": "local"}
    return cache(partial(geoppp.fit_intensity, folder / "trees.csv", "~ elev + grad", **options))


@pytest.fixture(scope="module")
def gorillas(sample_data):
    folder = sample_data / "gorillas"
    covariates = {name: folder / f"{name}.tif" for name in ("elevation", "waterdist")}
    classes = dict(enumerate(spatstat.VEGETATION, start=1))
    covariates["vegetation"] = geoppp.Raster(folder / "vegetation.tif", categories=classes)
    options = {"window": folder / "sanctuary.gpkg", "covariates": covariates, "se": "poisson"}
    formula = "~ elevation + waterdist + vegetation"
    return cache(partial(geoppp.fit_intensity, folder / "nests.gpkg", formula, **options))


@pytest.fixture(scope="module")
def crime(dc):
    options = {"window": dc / "tracts.gpkg", "exposure": "population"}
    formula = "~ renters + log(income)"
    return cache(partial(geoppp.fit_intensity, dc / "incidents.csv", formula, **options))


def errors_apart(fit, estimate, se):
    return np.abs((fit.coefficients.estimate - estimate) / se).max()


def test_composite_likelihood_on_bei(bei):
    fit = bei(pcf="thomas")
    assert errors_apart(fit, spatstat.BEI_CL, spatstat.BEI_POISSON_SE) < 0.1
    np.testing.assert_allclose(fit.coefficients.se_poisson, spatstat.BEI_POISSON_SE, rtol=0.01)


def test_composite_likelihood_on_gorillas(gorillas):
    fit = gorillas()
    assert errors_apart(fit, spatstat.GORILLAS_CL, spatstat.GORILLAS_POISSON_SE) < 0.25
    np.testing.assert_allclose(fit.coefficients.se_poisson, spatstat.GORILLAS_POISSON_SE, rtol=0.02)


def test_k_on_bei(bei, sample_data):
    table = geoppp.k_function(
        sample_data / "bei/trees.csv",
        window=sample_data / "bei/plot.gpkg",
        intensity=bei(pcf="thomas"),
        r=spatstat.R,
        renormalise=False,
        crs="local",
    )
    np.testing.assert_allclose(table.k, spatstat.BEI_K, rtol=0.02)


@pytest.mark.parametrize("family", spatstat.BEI_G)
def test_minimum_contrast_on_bei(bei, family):
    np.testing.assert_allclose(bei(pcf=family).pcf(spatstat.R), spatstat.BEI_G[family], rtol=0.02)


@pytest.mark.parametrize("pcf", ["thomas", geoppp.PairCorrelation("thomas", *spatstat.BEI_THOMAS)])
def test_sandwich_on_bei(bei, pcf):
    np.testing.assert_allclose(
        bei(pcf=pcf).with_se("pcf").coefficients.se, spatstat.BEI_CL_SE, rtol=0.1
    )


@pytest.mark.parametrize("method", spatstat.BEI_IMPROVED)
def test_weighted_methods_on_bei(bei, method):
    pcf = geoppp.PairCorrelation("thomas", *spatstat.BEI_THOMAS)
    fit, (estimate, se) = bei(method=method, pcf=pcf, cell_size=10), spatstat.BEI_IMPROVED[method]
    assert errors_apart(fit, estimate, se) < 0.25  # measured: 0.12 for wcl and 0.20 for ql
    np.testing.assert_allclose(fit.coefficients.se, se, rtol=0.06)  # measured: 0.045 and 0.022


def test_halving_the_default_cells_moves_nothing(bei, gorillas):
    for fitter, default in ((bei, bei(pcf="thomas").with_se("poisson")), (gorillas, gorillas())):
        halved = fitter(se="poisson", cell_size=default._settings["cell_size"] / 2)
        assert errors_apart(halved, default.coefficients.estimate, default.coefficients.se) < 0.1


@pytest.mark.parametrize("cell_size", [None, 333, 5000])
def test_dc_equals_a_poisson_glm_on_the_tract_counts(crime, cell_size):
    fit = crime(cell_size=cell_size, se="pcf")
    tracts = fit.with_se("poisson").residuals().query("expected > 0")
    terms = np.column_stack([np.ones(len(tracts)), tracts.renters, np.log(tracts.income)])
    glm = sm.GLM(tracts.observed, terms, sm.families.Poisson(), exposure=tracts.population)
    result, table = glm.fit(cov_type="HC0", tol=1e-12), fit.coefficients
    np.testing.assert_allclose(table.estimate, result.params, rtol=0, atol=1e-6)
    np.testing.assert_allclose(table.estimate, [-6.19, 1.06, 0.230], atol=0.005)
    np.testing.assert_allclose(result.bse, [0.62, 0.32, 0.136], rtol=0.02)
    assert (table.se / result.bse.values).between(1.3, 1.6).all()  # measured: 1.50 to 1.56


def test_dc_says_when_the_weighted_fit_disagrees(crime):
    assert any("misses something" in note for note in crime(method="wcl", cell_size=333).notes)
