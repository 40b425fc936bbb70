"""Runs a geoppp command in this process."""

from functools import cache
from unittest import mock

import typer
from typer.testing import CliRunner

from geoppp.cli.app import app

_built_once = cache(typer.main.get_command)  # the runner would build every command for each run


def run_geoppp(*words, env=None):
    """The exit code and what was printed. Any error but geoppp's own is raised."""
    with mock.patch("typer.testing._get_command", _built_once):
        return CliRunner().invoke(app, list(map(str, words)), env=env, catch_exceptions=False)
