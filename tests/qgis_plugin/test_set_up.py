"""Set-up on simulated computers. Neither Windows nor macOS itself is run."""

import errno
import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

from qgis_plugin.environments import Environment
from qgis_plugin.installer import SetUpError
from qgis_plugin.pythons import DESCRIBE, Python
from tests.qgis_plugin import computers
from tests.qgis_plugin.computers import linux, mac, osgeo4w

pytestmark = pytest.mark.skipif(os.name != "posix", reason="simulates programs with POSIX modes")
USER_PYTHON = "Users/Łucja/AppData/Local/Programs/Python/Python313/python.exe"
FRAMEWORK_PYTHON = "Library/Frameworks/Python.framework/Versions/3.13/bin/python3"
NO_WHEEL = """\
ERROR: Could not find a version that satisfies the requirement pyproj>=3.7 (from versions: none)
ERROR: No matching distribution found for pyproj>=3.7"""
OFFLINE = f"""\
WARNING: Retrying (Retry(total=0, connect=None, read=None)) after connection broken by ...
{NO_WHEEL}"""
UNTRUSTED = f"""\
Could not fetch URL https://pypi.org/simple/pyproj/: There was a problem confirming the ssl \
certificate: [SSL: CERTIFICATE_VERIFY_FAILED] certificate verify failed: self-signed certificate
{OFFLINE}"""


def refusal(machine, chosen=""):
    with pytest.raises(SetUpError) as caught:
        machine.set_up(chosen)
    return str(caught.value)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_a_real_python_describes_itself():
    printed = subprocess.check_output([sys.executable, "-I", "-c", DESCRIBE], text=True)
    facts = (sys.executable, sys.base_prefix, sys.version_info[:2], sysconfig.get_platform(), True)
    assert Python.described_by(printed.splitlines()) == Python(*facts)


def test_osgeo4w_finds_its_dlls_for_pip_and_for_the_trial(tmp_path):
    machine, own = osgeo4w(tmp_path)
    assert machine.set_up() is machine.in_use() is own
    assert machine.home.program == machine.home.folder / "Scripts" / "geoppp.exe"
    assert machine.home.problem(machine.wheel) is None
    *_, pip, trial = machine.commands
    assert pip[-2:] == ["--only-binary=:all:", str(machine.wheel)]
    assert trial[1] == "demo"
    assert not list(machine.home.folder.rglob("*.gpkg"))


def test_osgeo4w_would_fail_without_its_folder_of_dlls(tmp_path, monkeypatch):
    monkeypatch.setattr(Environment, "add_library_folder", lambda *_: None)
    assert "it lacks the module ssl" in refusal(osgeo4w(tmp_path)[0])


@pytest.mark.parametrize(
    "place",
    [
        USER_PYTHON,
        "Users/Łucja/AppData/Local/Python/pythoncore-3.13-64/python.exe",
        "Program Files/Python313/python.exe",
    ],
)
def test_an_old_qgis_for_windows_finds_a_python_that_is_not_on_its_path(tmp_path, place):
    machine, _ = osgeo4w(tmp_path, (3, 9))
    message = refusal(machine)
    assert message.startswith("Could not find a Python 3.11 or later")
    assert "it is Python 3.9" in message
    assert 'python.org, with the "Windows installer (64-bit)"' in message
    installed = machine.add_python(place, (3, 13))
    assert machine.set_up() is installed
    assert not list(machine.home.folder.rglob("*.pth"))


def test_the_launcher_of_windows_leads_to_a_python_anywhere(tmp_path):
    machine, _ = osgeo4w(tmp_path, (3, 9))
    installed = machine.add_python("Tools/python.exe", (3, 12))
    machine.interpreters[machine.add_file("Windows/py.exe")] = installed
    assert machine.set_up() is installed


@pytest.mark.parametrize("bundled", [(3, 9), (3, 12)])
@pytest.mark.parametrize("place", [FRAMEWORK_PYTHON, "opt/homebrew/bin/python3.13"])
def test_a_mac_is_sent_to_python_org_and_then_finds_it(tmp_path, bundled, place):
    machine = mac(tmp_path, bundled)
    assert 'python.org, with the "macOS' in refusal(machine)
    assert not machine.home.folder.exists()
    installed = machine.add_python(place, (3, 13))
    assert machine.set_up() is installed
    assert machine.home.program == machine.home.folder / "bin" / "geoppp"


def test_debian_is_told_of_its_missing_package(tmp_path):
    message = refusal(linux(tmp_path, complete=False)[0])
    assert "lacks the module venv or ensurepip" in message
    assert "python3-venv" in message


def test_a_chosen_python_is_the_only_one_tried(tmp_path):
    machine, _ = osgeo4w(tmp_path)
    chosen = machine.add_file("notepad.exe")
    message = refusal(machine, chosen)
    assert message.startswith(f"'{chosen}' is not a Python 3.11 or later")
    assert "Leave the choice empty" in message
    assert len(machine.commands) == 1


@pytest.mark.parametrize(
    ("platform", "hint"), [("win-arm64", "64-bit (x64) Python"), ("win32", "none for a 32-bit")]
)
def test_windows_without_wheels_is_told_which_python_has_them(tmp_path, platform, hint):
    machine, _ = osgeo4w(tmp_path, (3, 9))
    machine.add_python(USER_PYTHON, (3, 13), platform=platform, failures={"pip": NO_WHEEL})
    message = refusal(machine)
    assert f"no wheel (a ready-made build) of pyproj for Python 3.13 on {platform}" in message
    assert hint in message


def test_an_old_macos_without_wheels_is_told_to_update(tmp_path):
    machine = mac(tmp_path)
    machine.add_python(FRAMEWORK_PYTHON, (3, 13), failures={"pip": NO_WHEEL})
    assert "update to macOS 15" in refusal(machine)


@pytest.mark.parametrize(
    ("step", "printed", "message"),
    [
        ("venv", "Error: [WinError 2] The system cannot find the file", "environment with"),
        ("pip", "ERROR: ResolutionImpossible", "no wheel (a ready-made build) of one of"),
        ("demo", computers.NO_SQLITE, "Visual C++ Redistributable"),
        ("demo", "", "Fitting a model and writing a GeoPackage failed"),
    ],
)
def test_a_python_that_fails_gives_way_to_the_next(tmp_path, step, printed, message):
    machine, own = osgeo4w(tmp_path)
    own.failures[step] = printed
    assert message in refusal(machine)
    assert not machine.home.program.exists()
    installed = machine.add_python(USER_PYTHON, (3, 13))
    assert machine.set_up() is machine.in_use() is installed


def test_a_python_with_several_names_is_tried_once(tmp_path):
    machine, own = linux(tmp_path, failures={"pip": NO_WHEEL})
    machine.interpreters[machine.add_file("usr/bin/python3.11")] = own
    assert refusal(machine).count("no wheel") == 1


@pytest.mark.parametrize(
    ("step", "printed", "message"),
    [
        ("pip", OFFLINE, "Check the network connection"),
        ("pip", UNTRUSTED, "give that file as 'cert'"),
        ("pip", "OSError: [Errno 28] No space left on device", "The disk is full"),
        ("pip", "HINT: this system does not have Windows Long Path support", "too long"),
        ("ensurepip", "Cannot start 'python.exe': [WinError 1260]", "Ask your administrator"),
    ],
)
def test_a_fault_of_the_computer_ends_set_up_and_keeps_the_last(tmp_path, step, printed, message):
    machine, own = osgeo4w(tmp_path)
    machine.set_up()
    before, own.failures[step] = contents(machine.home.folder), printed
    machine.add_python(USER_PYTHON, (3, 13))
    assert message in refusal(machine)
    assert contents(machine.home.folder) == before


@pytest.mark.parametrize("step", ["venv", "ensurepip", "pip", "demo"])
def test_cancel_at_any_step_keeps_the_last_set_up(tmp_path, step):
    machine, own = osgeo4w(tmp_path)
    machine.set_up()
    before, own.failures[step] = contents(machine.home.folder), computers.CancelledError()
    with pytest.raises(computers.CancelledError):
        machine.set_up()
    assert contents(machine.home.folder) == before


def test_a_program_that_windows_holds_open_is_kept(tmp_path, monkeypatch):
    def replace(source, target):
        raise PermissionError(errno.EACCES, "Access is denied")

    machine, _ = osgeo4w(tmp_path)
    machine.set_up()
    before = contents(machine.home.folder)
    monkeypatch.setattr(os, "replace", replace)
    assert "no geoppp tool is running" in refusal(machine)
    assert contents(machine.home.folder) == before


def test_a_deleted_python_is_noticed_and_set_up_moves_to_another(tmp_path):
    machine, own = osgeo4w(tmp_path)
    machine.set_up()
    shutil.rmtree(own.prefix)
    assert f"'{own.path}', is no longer there" in machine.home.problem(machine.wheel)
    installed = machine.add_python(USER_PYTHON, (3, 13))
    assert machine.set_up() is machine.in_use() is installed
    assert machine.home.problem(machine.wheel) is None
    assert {path.name for path in machine.home.folder.iterdir()} == {"2", "Scripts", "set-up.json"}


def test_an_updated_plugin_is_noticed(tmp_path):
    machine, _ = linux(tmp_path)
    machine.set_up()
    machine.wheel.write_text("second")
    assert "another version of the plugin" in machine.home.problem(machine.wheel)
    assert machine.home.problem(None) is None  # a plugin that is linked from a clone


def test_set_up_removes_other_environments_and_nothing_else(tmp_path):
    machine, own = osgeo4w(tmp_path)
    folder = machine.home.folder
    for name in ("Scripts/geoppp.exe", "7/of a set-up that was killed", "my notes.txt"):
        machine.add_file(folder / name)
    assert "another version of the plugin" in machine.home.problem(machine.wheel)
    assert machine.set_up() is machine.in_use() is own
    left = {path.name for path in folder.iterdir()}
    assert left == {"8", "Scripts", "set-up.json", "my notes.txt"}
