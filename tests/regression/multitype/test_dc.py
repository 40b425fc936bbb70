"""Against the authors' own R package, on their Washington DC data."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geoppp
from tests.command_line import run_geoppp

TERMS = "sqrt(black) + sqrt(hispanic) + sqrt(young_male) + log(income) + renters + bachelor"


def beside_reference(table, dc):
    table = table.assign(term=table.term.str.replace("(", "_").str.replace(")", ""))
    reference = pd.read_csv(dc / "reference_coefficients.csv")
    merged = table.merge(reference, on=["type", "term"], suffixes=("", "_reference"))
    assert len(merged) == 40
    return merged


@pytest.fixture(scope="module")
def paper_fit(dc):
    events = pd.read_csv(dc / "paper_design.csv")
    formula = "offense ~ " + " + ".join(events.columns[3:])
    return geoppp.fit_multitype(events, formula, crs=32618, baseline="Other theft", se="poisson")


@pytest.mark.parametrize("kind", ["refined", "naive"])
def test_table_4(paper_fit, dc, kind):
    fit = paper_fit.with_se(geoppp.se.PCFRatios(3000, 200, refined=kind == "refined"))
    table = beside_reference(fit.coefficients, dc)
    np.testing.assert_allclose(table.estimate, table.estimate_reference, atol=1e-4)
    np.testing.assert_allclose(table.se_poisson, table.se_poisson_reference, atol=1e-4)
    np.testing.assert_allclose(table.se, table[f"se_{kind}"], rtol=0.001)
    assert np.linalg.eigvalsh(fit.covariance).min() > 0
    assert any("were adjusted" in note for note in fit.notes) == (kind == "naive")
    ours = fit.pcf.round({"r": 2})
    ours = pd.concat([ours, ours.rename(columns={"type_a": "type_b", "type_b": "type_a"})])
    ratios = (
        pd.read_csv(dc / "reference_pcf_ratios.csv").round({"r": 2}).merge(ours.drop_duplicates())
    )
    assert len(ratios) == 6 * 21
    np.testing.assert_allclose(ratios.ratio, ratios[kind], atol=0.001)
    assert fit._settings["refined_beyond"] == (
        pytest.approx(121, abs=0.5) if kind == "refined" else None
    )


def test_the_main_job_from_an_analysts_files(dc, tmp_path):
    arguments = ["multitype", dc / "incidents.csv", "--window", dc / "tracts.gpkg", "--json"]
    arguments += ["--distance", f"police={dc / 'police_stations.geojson'}"]
    arguments += ["--baseline", "Other theft", "--formula", f"offense ~ {TERMS} + log(police)"]
    arguments += ["--se", "pcf-ratios"]
    run = run_geoppp(*arguments, "-o", tmp_path / "dc.gpkg")
    result = json.loads(run.stdout)
    table = beside_reference(pd.DataFrame(result["coefficients"]), dc)
    assert result["n_events"] == 5378
    assert ((table.estimate - table.estimate_reference).abs() < table.se_refined / 2).all()
    assert (table.se / table.se_refined).between(0.8, 1.25).all()
    zones = gpd.read_file(tmp_path / "dc.gpkg", layer="residuals")
    assert zones.filter(regex="^residual_").shape == (179, 6)
    np.testing.assert_allclose(zones.filter(regex="^residual_").sum(), 0, atol=1e-5)
    assert zones.z_robbery.isna().sum() == 1


def test_three_arsons_are_left_out_and_counted(dc):
    fit = geoppp.fit_multitype(
        dc / "portal_export_2024.csv", "OFFENSE ~ renters", window=dc / "tracts.gpkg"
    )
    assert any("too rare" in note and "'ARSON': 3" in note for note in fit.notes)
    assert fit.coefficients.type.nunique() == 7
