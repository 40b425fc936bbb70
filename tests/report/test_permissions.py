"""Writing in shared and forbidden folders, with what Windows does there simulated."""

import errno
import os
import shutil
import stat
from pathlib import Path

import pytest

from geoppp import InputError
from geoppp._util.progress import listening
from geoppp.cli.commands import COMMANDS
from geoppp.io import safe_writing as files
from geoppp.io.content import Section
from geoppp.io.geopackage import write_geopackage
from geoppp.report.files import save
from geoppp.report.html import write_report
from geoppp.report.record import Report
from tests.command_line import run_geoppp
from tests.report.samples import zones

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
# No input exists, so a command that reads one before it tries the folder gives another message.
ANALYSES = {
    "multitype": "multitype absent.csv --formula kind~1",
    "intensity": "intensity absent.csv --window absent.gpkg --formula ~1",
    "groups of multitype": "multitype absent.csv --formula kind~1 --by year",
    "groups of intensity": "intensity absent.csv --window absent.gpkg --formula ~1 --by year",
    "before and after": "before-after absent.csv --window a.gpkg --treated b.gpkg --date 2020-01",
    "marks": "marks absent.csv --column loss",
    "density": "density absent.csv --window absent.gpkg",
    "risk": "risk absent.csv --window absent.gpkg --column kind --case a",
    "scan": "scan absent.csv --column kind --case a",
    "rates": "rates absent.csv --window absent.gpkg --exposure people",
    "compare": "compare absent.csv --zones absent.gpkg --time date",
    "hotspots": "hotspots absent.csv",
    "near repeats": "near-repeat absent.csv --time date",
}
WRITES = [
    *(f"{words} --output out.gpkg" for words in ANALYSES.values()),
    *(f"{words} --report out.html" for words in ANALYSES.values()),
    "hotspots absent.csv --csv tables",
    "simulate poisson --window absent.gpkg --intensity 1 --output out.gpkg",
    "demo .",
    "demo new",
]


@pytest.fixture
def forbid(tmp_path, monkeypatch):
    """Makes the current folder refuse new entries while os.access passes, and lists the tries."""
    make, tries = os.mkdir, []
    monkeypatch.chdir(tmp_path)

    def start(number=errno.EACCES):
        def mkdir(path, *arguments, **options):
            if Path(path).resolve().parent != tmp_path.resolve():
                return make(path, *arguments, **options)
            tries.append(path)
            assert len(tries) < 10, "It keeps on trying."
            raise OSError(number, os.strerror(number))

        monkeypatch.setattr(os, "mkdir", mkdir)
        return tries

    return start


def test_every_command_is_tried():
    assert {words.split()[0] for words in WRITES} == set(COMMANDS)


@pytest.mark.parametrize("words", WRITES)
def test_a_forbidden_folder_is_refused_before_any_input_is_read(words, forbid):
    tries = forbid()
    done = run_geoppp(*words.split())
    assert (done.exit_code, len(tries)) == (2, 1)
    assert "Permission denied" in done.stderr


def test_the_demo_is_refused_before_its_fit_where_its_files_are_there(forbid, city, tmp_path):
    shutil.copytree(city, tmp_path, dirs_exist_ok=True)
    forbid()
    steps = []
    with listening(lambda label, done: steps.append(label)):
        done = run_geoppp("demo", ".")
    assert (done.exit_code, steps) == (2, [])
    assert "its folder is read-only" in done.stderr


@pytest.mark.parametrize(
    ("number", "message"),
    [(errno.EACCES, "is read-only"), (errno.ENOSPC, r"takes no new file \(No space left")],
)
def test_a_refusal_gives_its_cause_and_leaves_the_earlier_file(forbid, tmp_path, number, message):
    (path := tmp_path / "out.gpkg").write_text("earlier")
    forbid(number)
    with pytest.raises(InputError, match=f"its folder {message}"):
        save(Report(), path, None, overwrite=True)
    assert path.read_text() == "earlier"


def test_a_check_leaves_nothing_behind(tmp_path):
    assert files.check_target(tmp_path / "out.gpkg", False) == tmp_path / "out.gpkg"
    assert list(tmp_path.iterdir()) == []


def test_on_windows_no_output_is_made_in_a_folder_for_its_owner_alone(tmp_path, monkeypatch):
    """Windows gives a folder of mode 0o700 its own permissions; any other takes its parent's."""
    make, modes = os.mkdir, []

    def mkdir(path, mode=0o777):
        modes.append(mode)
        make(path, mode)

    monkeypatch.setattr(files, "_WINDOWS", True)
    monkeypatch.setattr(os, "mkdir", mkdir)
    for _ in ("new", "replaced"):
        write_geopackage(tmp_path / "out.gpkg", [zones()], {}, overwrite=True)
        write_report(tmp_path / "out.html", "Title", [Section("A", ["b"])], overwrite=True)
    assert set(modes) == {0o777}
    assert {path.name for path in tmp_path.iterdir()} == {"out.gpkg", "out.html"}


def test_on_windows_a_file_that_is_open_elsewhere_is_refused_at_once(tmp_path, monkeypatch):
    def rename(source, target):
        raise PermissionError(errno.EACCES, "It is being used by another process")

    (path := tmp_path / "out.html").write_text("earlier")
    monkeypatch.setattr(files, "_WINDOWS", True)
    monkeypatch.setattr(os, "rename", rename)
    with pytest.raises(InputError, match="another program has it open"):
        files.check_target(path, True)


@posix
def test_a_partial_file_is_private_and_the_whole_one_is_like_its_neighbours(tmp_path):
    (neighbour := tmp_path / "neighbour").touch()
    with files.replacing(path := tmp_path / "out.html") as scratch:
        scratch.write_text("addresses")
        assert stat.S_IMODE(scratch.parent.stat().st_mode) == 0o700
    assert path.stat().st_mode == neighbour.stat().st_mode
