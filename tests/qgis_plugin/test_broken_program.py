"""A tool whose program is broken or out of date says to run set-up again."""

import subprocess
import sys

import pytest

from qgis_plugin.environments import repair

AGAIN = 'Run the tool "Set up geoppp" in the Processing Toolbox again'


@pytest.mark.parametrize(
    "printed",
    [
        "No Python at 'C:\\Program Files\\QGIS 3.40.5\\apps\\Python312\\python.exe'",
        "did not find executable at 'C:\\Python313\\python.exe': The system cannot find the file",
        "Traceback\nImportError: DLL load failed while importing _sqlite3",
        "dyld[501]: Library not loaded: /opt/homebrew/Cellar/python@3.12/3.12.4/Python",
    ],
)
def test_the_failures_of_windows_and_macos_are_recognised(printed):
    assert AGAIN in repair(printed)


def test_a_flag_that_the_program_lacks_shows_that_it_is_older():
    done = subprocess.run(
        [sys.executable, "-m", "geoppp", "density", "--of-a-later-version"],
        capture_output=True,
        text=True,
    )
    assert "older than the plugin" in repair(done.stderr)


def test_other_failures_are_not_blamed_on_the_installation():
    assert repair("The formula names 'ImportError', which is not a column.") == ""


@pytest.mark.parametrize(
    "script", ["#!/deleted/python\n", f"#!{sys.executable} -IS\nimport geoppp"], ids=["gone", "new"]
)
def test_a_tool_whose_python_has_gone_or_changed_asks_for_set_up(qgis, city, tmp_path, script):
    (program := tmp_path / "geoppp").write_text(script)
    program.chmod(0o755)
    layers = {"EVENTS": city / "bars.gpkg", "WINDOW": city / "tracts.gpkg"}
    parameters = layers | {"OUTPUT": tmp_path / "out.gpkg"}
    variables = {"GEOPPP_EXECUTABLE": program}
    run = qgis("run", algorithm="density", parameters=parameters, environment=variables)
    assert AGAIN in run["error"]
