"""A release, from its build to a first result in a new QGIS profile.

By default pip is offered empty wheels that lend it the libraries installed here, and fetches
nothing. Set GEOPPP_FULL_SETUP=1 to have it download and install them, which takes minutes.
"""

import json
import re
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import tomllib
import zipfile
from importlib import metadata
from pathlib import Path

import pytest

import geoppp
from qgis_plugin import build_zip
from tests.qgis_plugin import installation

VERSION = geoppp.__version__
WHEEL = f"geoppp-{VERSION}-py3-none-any.whl"
ARCHIVE, PLUGIN = f"geoppp-{VERSION}.tar.gz", f"geoppp-qgis-{VERSION}.zip"


def built(folder, *flags):
    subprocess.run([sys.executable, build_zip.__file__, folder, "--offline", *flags], check=True)
    return folder


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return built(tmp_path_factory.mktemp("dist"), "--release")


def lending_wheels(folder):
    """A wheel for each dependency. It holds only the path of all that is installed but geoppp."""
    (lent := folder / "lent").mkdir(parents=True)
    for path in Path(sysconfig.get_path("purelib")).iterdir():
        if "geoppp" not in path.name and path.suffix != ".dist-info":
            (lent / path.name).symlink_to(path)
    project = tomllib.loads((installation.PROJECT / "pyproject.toml").read_text("utf-8"))
    for requirement in project["project"]["dependencies"]:
        name = re.match(r"[\w-]+", requirement)[0].replace("-", "_")
        version = metadata.version(name)
        with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
            wheel.writestr(f"{name}.pth", str(lent))
            for file, text in {
                "METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n",
                "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
                "RECORD": "",
            }.items():
                wheel.writestr(f"{name}-{version}.dist-info/{file}", text)
    return folder


def test_a_release_is_three_files_of_one_version(release):
    assert {path.name for path in release.iterdir()} == {WHEEL, ARCHIVE, PLUGIN}
    plugin = zipfile.ZipFile(release / PLUGIN)
    assert plugin.read(f"geoppp_qgis/{WHEEL}") == (release / WHEEL).read_bytes()
    assert f"version={VERSION}" in plugin.read("geoppp_qgis/metadata.txt").decode().splitlines()
    with tarfile.open(release / ARCHIVE) as archive:
        citation = archive.extractfile(f"geoppp-{VERSION}/CITATION.cff").read().decode()
    assert f"version: {VERSION}" in citation.splitlines()


def test_versions_that_differ_stop_the_build(tmp_path):
    for name in build_zip.VERSIONED:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(installation.PROJECT / name, tmp_path / name)
    (tmp_path / "CITATION.cff").write_text("cff-version: 1.2.0\nversion: 0.0.9\n")
    with pytest.raises(SystemExit, match=r"CITATION\.cff has 0\.0\.9"):
        build_zip.agreed_version(tmp_path)


def test_the_zip_holds_one_folder_with_a_licence_and_the_wheel(tmp_path):
    (path,) = built(tmp_path).iterdir()
    plugin = zipfile.ZipFile(path)
    folders, names = zip(*(name.split("/") for name in plugin.namelist()), strict=True)
    assert set(folders) == {"geoppp_qgis"}
    assert {"__init__.py", "dialogs.json", "metadata.txt", "LICENSE", "icon.svg"} < set(names)
    wheel = zipfile.ZipFile(plugin.open(f"geoppp_qgis/{WHEEL}"))
    assert {f"geoppp/report/page/report.{kind}" for kind in ("html", "css")} < set(wheel.namelist())


def test_the_zip_sets_itself_up_and_survives_a_failed_update(release, sample_data, tmp_path):
    installation.require("qgis")
    home = tmp_path / "profil d'été"
    environment, profile = installation.new_profile(home), home / "profiles" / "default"
    plugins, wheels = profile / "python" / "plugins", lending_wheels(tmp_path / "wheels")
    zipfile.ZipFile(release / PLUGIN).extractall(plugins)
    with (profile / "QGIS" / "QGIS3.ini").open("a") as settings:
        settings.write("[PythonPlugins]\ngeoppp_qgis=true\n")
    offline = {"PIP_NO_INDEX": "1", "PIP_NO_COMPILE": "1", "PIP_FIND_LINKS": str(wheels)}
    chorley, output = sample_data / "chorley", tmp_path / "out.gpkg"
    inputs = [f"EVENTS={chorley / 'cases.gpkg'}", f"WINDOW={chorley / 'region.gpkg'}"]
    density = ["geoppp:density", *inputs, "BANDWIDTH=1000", f"OUTPUT={output}"]
    set_up = ["geoppp:setup", f"PYTHON={sys.executable}"]

    def qgis_process(tool, *words, variables=offline, fails=False):
        command = [installation.QGIS_PROCESS, "--json", "run", tool, "--", *words]
        done = subprocess.run(command, env=environment | variables, capture_output=True, text=True)
        assert bool(done.returncode) == fails, done.stdout + done.stderr
        return done.stdout + done.stderr if fails else json.loads(done.stdout)["results"]

    if installation.FULL:
        first = qgis_process("geoppp:setup", variables={})
    else:
        first = qgis_process(*set_up)
    assert first["EXECUTABLE"] == str(profile / "geoppp-environment" / "bin" / "geoppp")

    (wheel,) = wheels.glob("pyproj-*")
    wheel.rename(wheels / "pyproj-9.0.tar.gz")
    refusal = qgis_process(*set_up, fails=True)
    assert "no wheel (a ready-made build) of pyproj" in refusal
    assert "The earlier set-up is unchanged." in refusal
    results = qgis_process(*density)
    assert (results["N_EVENTS"], results["INTENSITY"]) == (1036, f"GPKG:{output}:intensity")

    (plugins / "geoppp_qgis" / WHEEL).write_text("The wheel of a later plugin")
    assert "another version of the plugin. Run the tool" in qgis_process(*density, fails=True)
