"""The command that a report quotes."""

import shlex
import sys
from contextlib import chdir

import pytest

from geoppp._util.version import __version__
from geoppp.report.command import current_command, running, typed, without_secrets
from tests.ground import run
from tests.report.page import Page


def quoted(*words):
    with running(words):
        return current_command()


@pytest.mark.skipif(sys.platform == "win32", reason="it is split as a POSIX shell would")
def test_the_command_in_a_report_makes_that_report_again(tmp_path):
    given = ["intensity", "events.csv", "--window", "tracts.geojson", "--formula", "~ log(income)"]
    given += ["--se", "poisson", "--seed", "7", "--where", "id > 30"]
    given += ["--merge", "<b> $HOME=Robbery"]
    run("", *given, "--report", tmp_path / "first.html")
    page = Page(tmp_path / "first.html")
    (command,) = (text for text in page.texts if text.startswith("geoppp "))
    assert shlex.split(command) == ["geoppp", *given, "--report", "first.html"]
    assert f"geoppp {__version__} and the seed 7" in page.text
    assert "folders of some files are left out" in page.text and str(tmp_path) not in page.text
    (tmp_path / "again").mkdir()
    run("", *shlex.split(command)[1:-1], tmp_path / "again" / "first.html")
    assert (tmp_path / "again/first.html").read_bytes() == (tmp_path / "first.html").read_bytes()
    assert current_command() is None


def test_folders_are_left_out(tmp_path):
    with chdir(tmp_path):
        (tmp_path / "data").mkdir()
        inside = quoted(f"--window={tmp_path.resolve() / 'a.gpkg'}|layername=x/y", "data/b.csv")
        outside = quoted("/home/ann/a b.csv", "--raster=night=C:\\Users\\ann\\n.tif", "~/c.csv")
        streets = quoted("d=data/a.gpkg|along=../ann/s.gpkg", "data/*/*.csv", "/year=2023/x.csv")
    assert inside.words == ("--window=a.gpkg|layername=x/y", "b.csv")
    assert outside.words == ("a b.csv", "--raster=night=n.tif", "c.csv")
    assert streets.words == ("d=a.gpkg|along=s.gpkg", "*.csv", "x.csv")
    assert outside.lacks_folders and not quoted("b.csv").lacks_folders


@pytest.mark.parametrize(
    "word",
    [
        "~ I(a/b)",
        "~a/b",
        "--formula=y ~ a/b",
        "--where=path='/x/y'",
        "2021-01-01/2021-02-01",
        "\\N",
    ],
)
def test_what_is_no_path_stays(word):
    assert quoted(word).words == (word,)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("tcp://ann:p@ss@example.invalid:8786", "tcp://ann:***@example.invalid:8786"),
        ("PG:dbname=gis password='a \\' b' user=ann", "PG:dbname=gis password=*** user=ann"),
        ("MSSQL:UID=ann;PWD={a;b};Database=gis", "MSSQL:UID=ann;PWD=***;Database=gis"),
        ("a.json?f=1&token=abc&key=d", "a.json?f=1&token=***&key=***"),
        ("tcp://example.invalid:8786", "tcp://example.invalid:8786"),
    ],
)
def test_secrets_are_left_out(text, shown):
    assert without_secrets(text) == shown
    assert quoted(text).words == (shown,)


def test_on_windows_what_the_shell_reads_is_in_quotes(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    words = ["C:\\a.csv", "a.gpkg|layername=b", "x>1", 'a="b"', "my files\\"]
    assert typed(words) == 'C:\\a.csv "a.gpkg|layername=b" "x>1" "a=""b""" "my files\\\\"'
