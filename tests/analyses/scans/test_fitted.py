"""Scans of a fitted intensity, from Python and the command line."""

import json

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

import geoppp
from geoppp import simulate
from tests.command_line import run_geoppp
from validation import scans as made_up

WINDOW = made_up.wards()[["z", "geometry"]]
OPTIONS = {"se": "poisson", "crs": "local", "cell_size": made_up.SIDE / 12}


def points(process):
    return process(WINDOW, {"Intercept": 3.4, "z": 0.8}, crs="local", seed=0)


def test_a_covariate_explains_its_own_cluster():
    events = points(simulate.poisson)
    plain, explained = (
        geoppp.fit_intensity(events, formula, window=WINDOW, **OPTIONS).scan(replicates=39)
        for formula in ("~ 1", "~ z")
    )
    assert plain.clusters.p_classical[0] == 0.025 and explained.clusters.p_classical[0] > 0.05


def test_clustering_all_over_the_map_leaves_only_the_classical_p_value_small():
    fit = geoppp.fit_intensity(points(made_up.THOMAS), "~ z", window=WINDOW, **OPTIONS)
    result = fit.scan(replicates=39)
    first = result.clusters.iloc[0]
    assert first.p_classical == 0.025 and first.p_value == first.p_clustered > 0.05
    assert "but the clustering found all over the map could" in first.sentence
    assert "A p-value is the chance" in result.summary() and "(p_classical)" in result.summary()
    assert first.observed == points(made_up.THOMAS).within(first.geometry).sum()
    residuals = fit.residuals(result.clusters[["geometry"]])
    np.testing.assert_allclose(result.clusters.expected, residuals.expected, 1e-6)


def test_a_fit_of_counts_with_no_terms_is_the_plain_scan():
    counts = made_up.ward_counts(np.random.default_rng(0), own=0.02, hot=4)
    fit = geoppp.fit_intensity(counts, window=counts, exposure="people", **OPTIONS)
    found = fit.scan(replicates=99).clusters
    plain = geoppp.scan(counts, exposure="people", replicates=99).clusters
    pd.testing.assert_frame_equal(found.iloc[:, :6], plain.iloc[:, :6])
    assert found.p_clustered[0] <= 0.05 and found.geometry[0].contains(shapely.Point(1200, 1200))


def test_the_flag_puts_the_clusters_in_the_files(city, tmp_path):
    words = ["intensity", city / "incidents.csv", "--window", city / "tracts.gpkg"]
    words += ["--se", "poisson", "--cell-size", 500, "--replicates", 19]
    refused = run_geoppp(*words)
    assert refused.exit_code == 2 and "option of --scan" in refused.stderr
    words += ["--scan", "--json", "--min-count", 1000, "-o", tmp_path / "out.gpkg"]
    record = json.loads(run_geoppp(*words).stdout)
    stored = pyogrio.read_dataframe(tmp_path / "out.gpkg", layer="clusters")
    assert stored.p_clustered.tolist() == [row["p_clustered"] for row in record["clusters"]]
    assert stored.observed.isna().any() and not (stored.observed < 1000).any()


def test_bad_limits_are_refused(intensity_fit):
    with pytest.raises(geoppp.InputError, match="max_share"):
        intensity_fit.scan(max_share=0)
