"""The estimates from counts by polygon, against statsmodels, a plain sum and the truth."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import minimize

import geoppp
from geoppp._util.grid import Grid
from geoppp.space.zones import Surface
from tests import ground
from tests.regression.counts.wards import estimates, fitted, notes_by_kind, wards

WARDS = ground.FOLDER.parent / "counts" / "ward_counts.gpkg"


def assert_is_glm(fit, formula, table, exposure):
    glm = smf.glm(formula, table, family=sm.families.Poisson(), exposure=exposure).fit(tol=1e-12)
    ours = fit.coefficients.set_index("term").loc[glm.params.index]
    np.testing.assert_allclose(ours.estimate, glm.params, rtol=0, atol=1e-6)
    np.testing.assert_allclose(ours.se_poisson, glm.bse, rtol=1e-6)
    np.testing.assert_allclose(fit.residuals().expected, glm.mu, rtol=1e-6)


def raster(values, pixel=250):
    grid = Grid(0, len(values) * pixel, pixel, pixel, *values.shape)
    return geoppp.Raster(Surface(grid, None, {"values": values}))


def test_the_command_line_and_python_fit_the_ward_counts():
    command = "intensity --count cases --exposure pop --formula '~ depriv' --cell-size 500"
    found = ground.printed(command, WARDS, "--window", WARDS)
    assert [round(row["estimate_cl"], 4) for row in found["coefficients"]] == [-5.8784, -0.0319]
    events = geoppp.read_events(WARDS, count="cases")
    fit = geoppp.fit_intensity(events, "~ depriv", window=WARDS, exposure="pop", cell_size=500)
    assert fit.coefficients.estimate_cl.round(4).tolist() == [-5.8784, -0.0319]
    np.testing.assert_allclose(estimates(fit), [row["estimate"] for row in found["coefficients"]])
    assert fit.n_events == 94 and not ground.warnings_of(fit._fitted.notes)


def test_with_polygon_covariates_it_is_the_poisson_regression():
    table = wards()
    assert (table.cases == 0).any()
    assert_is_glm(fitted(table, "~ depriv * half"), "cases ~ depriv * half", table, table["pop"])


def test_with_no_exposure_the_offset_is_the_area():
    table = wards()
    table["geometry"] = table.scale(*[0.5] * 2).where(table.half == "west", table.geometry)
    fit = fitted(table, exposure=None)
    assert_is_glm(fit, "cases ~ depriv", table, table.area / 1e6)
    assert "per km²" in notes_by_kind(fit)["counts_per_area"]


def test_imdepi_by_district_is_the_poisson_regression(dc):
    districts = gpd.read_file(dc.parent / "imdepi" / "districts.gpkg")
    cases = gpd.read_file(dc.parent / "imdepi" / "cases.csv")
    districts["cases"] = districts.tile.map(cases.tile.value_counts()).fillna(0)
    districts["dense"] = np.log(districts.popdensity)
    fit = geoppp.fit_intensity(
        geoppp.read_events(districts, count="cases"), "~ dense", window=districts,
        exposure="population", se="poisson", cell_size=50_000,
    )  # fmt: skip
    assert fit.n_events == 636
    assert_is_glm(fit, "cases ~ dense", districts, districts.population)


def test_with_finer_covariates_it_maximises_the_likelihood_of_the_totals():
    table, random = wards(), np.random.default_rng(1)
    blocks = np.kron(random.normal(size=(8, 8)), np.ones((3, 3)))
    lights, people = blocks + random.normal(size=(24, 24)), random.uniform(10, 300, (24, 24))
    strips = gpd.GeoDataFrame(
        {"soil": [0.0, 1.0, 0.5]},
        geometry=shapely.box([0, 1250, 3500], 0, [1250, 3500, 6000], 6000),
    )
    soil = np.repeat(strips.soil.to_numpy(), [5, 9, 10])

    def deviance(beta):
        total = 0.0
        for ward in table.itertuples():
            west, south, east, north = (int(side / 250) for side in ward.geometry.bounds)
            mean = sum(
                people[row, column] * np.exp(beta @ (1, lights[row, column], soil[column]))
                for row in range(24 - north, 24 - south)
                for column in range(west, east)
            )
            total += mean - ward.cases * np.log(mean)
        return total

    covariates = {
        "lights": raster(lights),
        "people": raster(people),
        "soil": geoppp.Polygons(strips, "soil"),
    }
    fit = fitted(table, "~ lights + soil", covariates=covariates, exposure="people", cell_size=250)
    slow = minimize(deviance, [-6.0, 0, 0], tol=1e-8).x
    np.testing.assert_allclose(estimates(fit), slow, atol=1e-5)


def test_it_recovers_a_distance_effect_that_polygon_centres_miss():
    table = wards()
    sites = gpd.GeoDataFrame(geometry=gpd.points_from_xy([1400, 4550, 3100], [1480, 2500, 5100]))
    random = np.random.default_rng(2)
    xy = random.uniform(0, 6000, (200_000, 2))
    distance = np.min([np.hypot(*(xy - site.coords[0]).T) for site in sites.geometry], axis=0)
    kept = xy[random.random(len(xy)) < np.exp(-0.002 * distance)]
    table["cases"] = np.bincount((kept // 1000).astype(int) @ (6, 1), minlength=36)
    options = {"exposure": None, "cell_size": 100}
    fit = fitted(table, "~ d", covariates={"d": geoppp.Distance(sites)}, **options)
    truth, found = [np.log(200_000 / 36), -0.002], fit.coefficients
    assert (abs(found.estimate - truth) < 3 * found.se).all()
    table["d"] = table.centroid.distance(sites.union_all())
    assert abs(estimates(fitted(table, "~ d", **options))[1] + 0.002) > 10 * found.se[1]


def test_a_covariate_that_totals_cannot_see_is_refused_or_warned_of():
    table, random = wards(), np.random.default_rng(3)
    checks = np.indices((24, 24)).sum(axis=0) % 2 - 0.5
    with pytest.raises(geoppp.FitError, match="cannot show the effect of 'z'"):
        fitted(table, "~ z", covariates={"z": raster(checks)}, cell_size=250)
    # Where it is +1 or -1 in a like number of pixels, the totals give the size and not the sign.
    size = np.kron(random.uniform(0, 4, (6, 6)), np.ones((4, 4)))
    z = checks * size + random.normal(0, 0.01, (24, 24))
    by_ward = np.exp(z).reshape(6, 4, 6, 4).sum(axis=(1, 3))[::-1].T.ravel()
    table["cases"] = random.poisson(3 * by_ward)
    fit = fitted(table, "~ z", covariates={"z": raster(z)}, cell_size=250, exposure=None)
    other = notes_by_kind(fit)["totals_two_peaks"].values["other"]
    assert sorted([estimates(fit)[1], other]) == pytest.approx([-1, 1], abs=0.15)
    noise = raster(random.normal(size=(24, 24)))
    fit = fitted(wards(), "~ z", covariates={"z": noise}, cell_size=250)
    assert "totals_blur_terms" in notes_by_kind(fit)


def test_fits_that_cannot_be_made_say_why():
    table = wards()
    east = table.half == "east"
    with pytest.raises(geoppp.FitError, match=r"Separation.*level"):
        fitted(table.assign(cases=table.cases * east, level=2 + 3 * east), "~ level")
    sites = geoppp.Distance(gpd.GeoDataFrame(geometry=[shapely.Point(0, 0)]))
    with pytest.raises(geoppp.FitError, match="1 polygon are too few"):
        fitted(table[table.cases > 0][:1], "~ d", covariates={"d": sites})
