"""Format version 1: a file written when the format was fixed, against today's writer and QGIS.

format_1.gpkg is `write_sample`'s output from the simulated city. Never write it again. Layers and
columns may be added within a version; removing, renaming or retyping one needs a new version.
"""

import sqlite3
from contextlib import closing

import pyogrio
import pytest

import geoppp
from tests.report.samples import FORMAT_1
from tests.report.validator import assert_valid


def write_sample(city, path):
    events = geoppp.read_events(city / "incidents.csv", where="offense in ('Burglary', 'Theft')")
    tracts = pyogrio.read_dataframe(city / "tracts.gpkg", columns=["geoid", "renters"])[:4]
    fit = geoppp.fit_multitype(events, "offense ~ renters", window=tracts, se="poisson")
    fit.to_geopackage(path, events=True)


def promises(path):
    """Each layer's kind and each column's type, the keys of the run, and the styles."""
    queries = (
        "SELECT table_name, data_type, srs_id, name, type "
        "FROM gpkg_contents, pragma_table_info(table_name)",
        "SELECT tile_matrix_set_name, datatype, data_null FROM gpkg_2d_gridded_coverage_ancillary",
        "SELECT key FROM run",
        "SELECT key, value FROM run WHERE key IN ('format_version', 'formula', 'n_events')",
        "SELECT f_table_name, f_geometry_column, styleName, useAsDefault FROM layer_styles",
        "PRAGMA user_version",
    )
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as database:
        return {row for query in queries for row in database.execute(query)}


def test_todays_writer_keeps_the_promises_of_version_1(city, tmp_path):
    write_sample(city, today := tmp_path / "today.gpkg")
    assert ("format_version", "1") in promises(FORMAT_1)
    assert promises(FORMAT_1) <= promises(today)
    old, new = (pyogrio.read_dataframe(path, layer="coefficients") for path in (FORMAT_1, today))
    assert list(new.estimate) == pytest.approx(list(old.estimate))


def test_the_version_1_file_is_a_valid_geopackage():
    assert_valid(FORMAT_1)
