"""A GeoPackage that another program holds is refused, or replaced by a file that stays whole."""

import sqlite3
from contextlib import closing, suppress

import pandas as pd
import pytest

import geoppp
from geoppp import InputError
from geoppp.io.content import Table
from geoppp.io.geopackage import write_geopackage
from geoppp.io.safe_writing import replacing
from tests.ground import EVENTS, TRACTS, run, run_table


def write(path, model):
    rows = Table("rows", pd.DataFrame({model: range(2000)}))
    write_geopackage(path, [rows], {"model": model}, overwrite=True)


def scribble(holder):
    with suppress(sqlite3.OperationalError):
        holder.execute("UPDATE run SET value = 'scribble'")
        holder.commit()


@pytest.fixture
def path(tmp_path):
    write(tmp_path / "out.gpkg", "old")
    return tmp_path / "out.gpkg"


def test_a_reader_in_wal_mode_is_refused_until_it_lets_go(path):
    with closing(sqlite3.connect(path)) as holder:
        holder.execute("PRAGMA journal_mode = WAL")
        holder.execute("SELECT * FROM run").fetchall()
        with pytest.raises(InputError, match=r"has it open, or left 'out\.gpkg-wal'"):
            write(path, "new")
        command = "density events.csv --window tracts.geojson --overwrite -o"
        assert "has it open" in run(command, path, status=2).stderr
    write(path, "new")
    assert run_table(path)["model"] == "new"


@pytest.mark.parametrize("mode", ["WAL", "DELETE"])
def test_a_holder_that_leaves_no_trace_cannot_harm_the_new_file(path, mode):
    with closing(sqlite3.connect(path)) as earlier:
        earlier.execute(f"PRAGMA journal_mode = {mode}")
    with closing(sqlite3.connect(path)) as holder:
        with suppress(InputError):  # Windows will not replace an open file
            write(path, "new")
            scribble(holder)
        assert run_table(path)["model"] != "scribble"
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def test_no_file_of_a_stack_is_replaced(tmp_path):
    events, paths = geoppp.read_events(EVENTS), [tmp_path / "a.gpkg", tmp_path / "b.gpkg"]
    for half, path in enumerate(paths):
        events[half::2].to_file(path)
    options = {"by": "ward", "se": "poisson"}
    density = geoppp.kernel_density(paths, window=TRACTS, bandwidth=500)
    for result in (
        density,
        geoppp.fit_groups(geoppp.fit_multitype, paths, "offense ~ 1", **options),
    ):
        with pytest.raises(InputError, match="one of the inputs"):
            result.to_geopackage(paths[1], overwrite=True)


def test_an_open_transaction_is_refused(path):
    with closing(sqlite3.connect(path)) as holder:
        holder.execute("BEGIN IMMEDIATE")
        with pytest.raises(InputError, match=r"locked\. The earlier file is unchanged"):
            write(path, "new")


def test_a_holder_that_arrives_during_the_writing_is_refused(path):
    holder = sqlite3.connect(path)
    with (
        closing(holder),
        pytest.raises(InputError, match="has it open"),
        replacing(path, overwrite=True) as new,
    ):
        new.write_bytes(b"new")
        holder.execute("PRAGMA journal_mode = WAL")
        holder.execute("SELECT * FROM run").fetchall()
    assert run_table(path)["model"] == "old"
