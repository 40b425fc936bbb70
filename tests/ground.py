"""The made-up files of cases/ground/, and the command line run on them."""

import json
import shlex
import sqlite3
from contextlib import chdir, closing
from pathlib import Path

import pyogrio

from tests.command_line import run_geoppp

FOLDER = Path(__file__).parent / "cases" / "ground"
EVENTS, TRACTS = FOLDER / "events.csv", FOLDER / "tracts.geojson"


def run(command, *more, status=0):
    with chdir(FOLDER):
        result = run_geoppp(*shlex.split(command), *more)
    assert result.exit_code == status, result.stderr
    return result


def printed(command, *more):
    return json.loads(run(command, "--json", *more).stdout)


def warnings_of(notes):
    return [note for note in notes if note.level == "warning"]


def layer(path, name):
    return pyogrio.read_dataframe(path, layer=name)


def run_table(path):
    with closing(sqlite3.connect(path)) as database:
        return dict(database.execute("SELECT key, value FROM run"))
