"""Counts by polygon and the scan of their fit, through real QGIS to the real command."""

import shutil

import pyogrio

from tests.qgis_plugin.installation import PROJECT


def test_the_intensity_tool_takes_polygons_with_a_count_and_scans_its_fit(qgis, tmp_path):
    wards = shutil.copy(PROJECT / "tests" / "cases" / "counts" / "ward_counts.gpkg", tmp_path)
    parameters = {
        "EVENTS": wards,
        "COUNT_FIELD": "cases",
        "WINDOW": wards,
        "EXPOSURE": "pop",
        "FORMULA": "depriv",
        "CELL_SIZE": 500,
        "SCAN": True,
        "REPLICATES": 19,
        "OUTPUT": tmp_path / "out.gpkg",
    }
    run = qgis("run", algorithm="intensity", parameters=parameters)
    assert run["error"] is None, run["error"]
    assert run["outputs"]["N_EVENTS"] == 94
    table = pyogrio.read_dataframe(tmp_path / "out.gpkg", layer="coefficients")
    assert table.estimate_cl.round(4).tolist() == [-5.8784, -0.0319]
    assert run["outputs"]["CLUSTERS"].endswith("layername=clusters")
    assert "p_clustered" in pyogrio.read_dataframe(tmp_path / "out.gpkg", layer="clusters")
