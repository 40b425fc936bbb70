"""A refusal that the user's word lifts, shown on a workbook that is full."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import geoppp
from geoppp._util.accept import accepted_kinds, takes_accept
from geoppp._util.notes import refusal_kinds
from geoppp.io import tables
from tests.command_line import run_geoppp
from tests.test_layout import ROOT


@pytest.fixture
def full(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_EXCEL_ROWS", 61)
    x, y, days = np.random.default_rng(0).uniform(0, 1000, (3, 60))
    pd.DataFrame({"x": x, "y": y, "day": days}).to_excel(tmp_path / "full.xlsx", index=False)
    return tmp_path / "full.xlsx"


def test_python_is_refused_in_its_own_words(full):
    with pytest.raises(geoppp.InputError, match=r'cut off\. Export.*\(accept="cut-off"\)\.$'):
        geoppp.read_events(full, crs="local")


@pytest.mark.parametrize("accept", ["cut-off", ["cut-off"]])
def test_the_word_lifts_it_for_that_call_only(full, accept):
    result = geoppp.bootstrap_marks(full, "x", time="day", replicates=50, accept=accept)
    assert sum(note.startswith("Accepted as right (cut-off): full") for note in result.notes) == 1
    with pytest.raises(geoppp.InputError, match="cut off"):
        geoppp.bootstrap_marks(full, "x", time="day", replicates=50)


def test_a_table_keeps_the_word_that_it_was_read_with(full):
    events = geoppp.read_events(full, crs="local", accept="cut-off")
    assert takes_accept(lambda table: accepted_kinds())(events) == ["cut-off"]
    assert accepted_kinds() == []


@pytest.mark.parametrize("kind", ["cutoff", 3, True])
def test_an_unknown_kind_is_an_error(full, kind):
    with pytest.raises(geoppp.InputError, match=f"no kind {kind!r} to accept .*'cut-off'"):
        geoppp.read_events(full, crs="local", accept=kind)


def test_the_command_line_names_the_flag_and_the_files_record_it(full, tmp_path):
    words = ["marks", full, "--column", "x", "--time", "day", "--replicates", 50]
    refused = run_geoppp(*words)
    assert refused.exit_code == 2
    assert refused.stderr.endswith("say so (--accept cut-off).\n")
    out, page = tmp_path / "out.gpkg", tmp_path / "out.html"
    done = run_geoppp(*words, "--accept", "cut-off", "-o", out, "--report", page, "--json")
    assert json.loads(done.stdout)["settings"]["accept"] == ["cut-off"]
    with closing(sqlite3.connect(out)) as database:
        run = str(database.execute("select * from run").fetchall())
    assert '"accept": ["cut-off"]' in run
    before, after = page.read_text("utf-8").rsplit("How to repeat this", 1)
    assert "Accepted as right (cut-off)" in before
    assert "--accept cut-off" in after


def test_the_manual_lists_every_kind():
    page = (ROOT / "docs/reference/warnings.md").read_text("utf-8")
    assert [kind for kind in set(refusal_kinds().values()) if f"| `{kind}` |" not in page] == []
