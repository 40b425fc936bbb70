"""GDAL's GeoPackage validator, which Debian's python3-gdal has."""

import subprocess

from tests.qgis_plugin.installation import QGIS_PYTHON, require


def assert_valid(path):
    require("osgeo_utils")
    options = ["-k", "--extra", "--warning-as-error"]
    python = [QGIS_PYTHON, "-I", "-W", "ignore::FutureWarning"]  # of GDAL's own use of GDAL
    command = [*python, "-m", "osgeo_utils.samples.validate_gpkg", *options, path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")
