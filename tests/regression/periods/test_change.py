"""The change after a day."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import statsmodels.api as sm

import geoppp
from tests.command_line import run_geoppp

DAY = "2021-01-01"
STEP = f"~ treated * after(date, '{DAY}')"


def is_treated(events):
    return events.x.between(1000, 2000) & events.y.between(1000, 2000)


def test_the_change_is_the_ratio_of_ratios_and_prevented_events_follow(zones, events, fit_dated):
    later, inside = events.date >= DAY, is_treated(events)
    kept = ~(later & inside) | (events.index % 2 == 0)
    ring = events.x < 1000
    covariates = {"buffer": geoppp.Polygons(zones.assign(buffer=[1] * 3 + [0] * 6), "buffer")}
    formula = f"~ (treated + buffer) * after(date, '{DAY}')"
    fit = fit_dated(formula, events[kept], covariates=covariates)
    (table, rest) = fit.change().set_index("area"), later[~inside & ~ring]
    for name, own in {"treated": later[kept & inside], "buffer": later[ring]}.items():
        without = (~own).sum() * rest.sum() / (~rest).sum()
        assert (table.before[name], table.after[name]) == ((~own).sum(), own.sum())
        assert table.change[name] == pytest.approx(100 * (own.sum() / without - 1), 1e-6)
        assert table.prevented[name] == pytest.approx(without - own.sum(), 1e-6)
    assert table.prevented["treated and buffer"] == pytest.approx(table.prevented[:2].sum())
    row = fit.coefficients.iloc[-2]
    assert table.change_high["treated"] == pytest.approx(100 * (row.ratio_high - 1))
    assert f"{-table.change['treated']:.0f}% lower, compared with the rest" in fit.summary()
    assert len(fit.plot("change").axes) == 2


def test_with_an_exposure_it_is_the_glm_of_zones_before_and_after(zones, events, tmp_path):
    """A zone with nobody in it leaves the comparison."""
    window = zones.assign(people=zones.people.mask(zones.zone == "a", 0)).set_crs(32618)
    files = [tmp_path / name for name in ("events.csv", "window.gpkg", "treated.gpkg", "out.gpkg")]
    events.to_csv(files[0], index=False)
    window.to_file(files[1])
    window[4:5].to_file(files[2])
    words = [files[0], "--crs", "EPSG:32618", "--window", files[1], "--treated", files[2]]
    words += ["--date", DAY, "--period", "2019/2021", "--buffer", 0, "--exposure", "people"]
    result = run_geoppp("before-after", *words, "-o", files[3], "--report", tmp_path / "out.html")
    assert result.exit_code == 0, result.output

    cell = 2 * (3 * (events.x // 1000) + events.y // 1000) + (events.date >= DAY)
    treated, after = zones.treated.repeat(2).to_numpy()[2:], np.tile([0, 1], 8)
    design = sm.add_constant(np.column_stack([treated, after, treated * after]))
    exposure = np.outer(zones.people[1:], [731, 365]).ravel() / 365.25
    counts = np.bincount(cell.astype(int))[2:]
    glm = sm.GLM(counts, design, sm.families.Poisson(), exposure=exposure).fit(tol=1e-12)
    table = gpd.read_file(files[3], layer="coefficients")
    np.testing.assert_allclose(
        table[["estimate", "se_poisson"]].T, [glm.params, glm.bse], atol=1e-6
    )
    change = gpd.read_file(files[3], layer="change").change[1]
    assert change == pytest.approx(100 * np.expm1(glm.params[3]))
    assert "people a year" in (tmp_path / "out.html").read_text("utf-8")


def test_an_area_with_and_in_its_name_is_one_area(zones, events):
    window = zones.assign(land=np.where(zones.treated, "Parks and pools", "Homes"))
    options = {"window": window, "crs": "local", "se": "poisson", "cell_size": 500}
    fit = geoppp.fit_intensity(events, f"~ land * after(date, '{DAY}')", **options)
    summary = " ".join(fit.summary().split())
    assert "the rate in 'land = Parks and pools' was" in summary
    assert "compared with 'land = Homes'" in summary and "rest of the window" not in summary
    assert fit.plot("change").axes[1].get_title() == "Against land = Homes"


def test_a_ring_with_no_events_is_left_out_with_a_warning(zones, events):
    options = {"window": zones, "date": DAY, "crs": "local", "se": "poisson"}
    fit = geoppp.before_after(events[:300], treated=zones[4:5], buffer=0.5, **options)
    assert "buffer" not in fit.change().area.tolist() and "was not estimated" in fit.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treated": shapely.box(9000, 0, 9900, 900)}, "lies outside the window"),
        ({"treated": shapely.box(0, 0, 3000, 3000)}, "nothing is left to compare"),
        ({"buffer": -1}, "0 or more metres"),
        ({"date": "1/2/2020') + log(x"}, "must be year-month-day"),
        ({"events": lambda e: e.assign(closed=e.date)}, "Several columns hold dates"),
        ({"events": lambda e: e.drop(columns="date").assign(id=20200101)}, "No column holds dates"),
    ],
)
def test_before_after_refuses(zones, events, options, message):
    table = options.pop("events", lambda same: same)(events)
    usual = {"window": zones, "treated": shapely.box(0, 0, 900, 900), "date": DAY, "crs": "local"}
    with pytest.raises(geoppp.InputError, match=message):
        geoppp.before_after(table, **usual | options)


def test_an_area_that_was_high_just_before_and_a_lone_product_are_warned_of(fit_dated, events):
    spike = events[is_treated(events) & events.date.between("2020-09-01", DAY)].assign(x=1234.5)
    assert "regression to the mean" in fit_dated(STEP, pd.concat([events, spike])).notes[0]
    assert not any("regression to the mean" in note for note in fit_dated(STEP).notes)
    assert "but not treated or after" in fit_dated(STEP.replace("*", ":")).notes[0]
