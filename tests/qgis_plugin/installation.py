"""Finds QGIS, and gives it a new profile that uses no screen and no network."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

PROJECT = Path(__file__).parents[2]
QGIS_PYTHON = os.environ.get("GEOPPP_QGIS_PYTHON", "/usr/bin/python3")
# Debian's qgis_process is a wrapper that passes a flag which the program rejects.
QGIS_PROCESS = shutil.which("qgis_process.bin") or shutil.which("qgis_process")
GEOPPP = shutil.which("geoppp", path=Path(sys.executable).parent)
FULL = os.environ.get("GEOPPP_FULL_SETUP") == "1"
OFFLINE = r"""
[core]
NewsFeed\httpsfeedqgisorg\disabled=true
[qgis]
checkVersion=false
[app]
plugin_installer\checkOnStart=false
"""


def require(module):
    """Skip unless QGIS's Python has ``module``. With GEOPPP_REQUIRE_QGIS=1, fail instead."""
    probe = f"import importlib.util, sys; sys.exit(not importlib.util.find_spec({module!r}))"
    if (
        shutil.which(QGIS_PYTHON)
        and not subprocess.run([QGIS_PYTHON, "-I", "-c", probe]).returncode
    ):
        return
    reason = f"{QGIS_PYTHON} has no {module}. Install QGIS, or set GEOPPP_QGIS_PYTHON."
    (pytest.fail if os.environ.get("GEOPPP_REQUIRE_QGIS") == "1" else pytest.skip)(reason)


def new_profile(folder):
    """The environment of a QGIS that has never been run, and cannot find geoppp."""
    settings = folder / "profiles" / "default" / "QGIS"
    settings.mkdir(parents=True)
    (settings / "QGIS3.ini").write_text(OFFLINE)
    (folder / "runtime").mkdir(mode=0o700)
    ours = ("PYTHON", "GEOPPP_", "QGIS", "OMP_")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    return kept | {
        "PATH": "/usr/bin:/bin",
        "LC_ALL": "C.UTF-8",
        "PYTHONDONTWRITEBYTECODE": "1",
        "QT_QPA_PLATFORM": "offscreen",
        "QGIS_CUSTOM_CONFIG_PATH": str(folder),
        "XDG_RUNTIME_DIR": str(folder / "runtime"),
    }
