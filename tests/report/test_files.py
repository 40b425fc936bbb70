"""No failure harms the earlier file, and no input is replaced."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import rasterio

from geoppp import InputError
from geoppp._util.signals import ENDING
from geoppp.io import geopackage
from geoppp.io.content import Section
from geoppp.io.geopackage import write_geopackage
from geoppp.io.safe_writing import check_target, replacing
from geoppp.report.files import save
from geoppp.report.html import write_report
from geoppp.report.record import Report
from tests.command_line import run_geoppp
from tests.report.samples import raster, zones

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX limits, links or modes")
SIGNALLED = """
import os, pathlib, sys
from geoppp._util.progress import listening
from geoppp.io.geopackage import write_geopackage
from tests.report.samples import zones
with listening(lambda label, done: done and os.kill(os.getpid(), int(sys.argv[2]))):
    write_geopackage(pathlib.Path(sys.argv[1]), [zones()], {}, overwrite=True)
"""


@pytest.fixture
def earlier(tmp_path):
    (path := tmp_path / "out.gpkg").write_text("earlier")
    return path


@contextmanager
def disk_of(size):
    """Writes past ``size`` bytes fail, as they do on a full disk."""
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@posix
@pytest.mark.filterwarnings("error")
def test_a_disk_that_fills_at_any_stage_leaves_the_earlier_file(earlier, tmp_path, capfd):
    layers = [zones(), raster("first"), raster("second", side=600)]
    write_geopackage(whole := tmp_path / "whole.gpkg", layers, {})
    size = whole.stat().st_size
    whole.unlink()
    for room in [*np.geomspace(2000, size - 50_000, 24).astype(int), size - 4096]:
        with disk_of(room), pytest.raises(InputError, match=r"earlier file is unchanged.*has room"):
            write_geopackage(earlier, layers, {}, overwrite=True)
        assert earlier.read_text() == "earlier"
        assert list(tmp_path.iterdir()) == [earlier]
    assert capfd.readouterr().err == ""
    with disk_of(size):
        write_geopackage(earlier, layers, {}, overwrite=True)
    with rasterio.open(earlier, TABLE="second") as found:
        assert found.read(1)[-1, -1] == np.float32(layers[-1].values[-1, -1])


@posix
def test_the_command_reports_a_full_disk(earlier, city):
    words = ["marks", str(city / "incidents.csv"), "--column=loss", "--replicates=200"]
    assert run_geoppp(*words).exit_code == 0  # so that no cache is written below
    with disk_of(50_000):
        done = run_geoppp(*words, f"--output={earlier}", "--overwrite")
    assert (done.exit_code, earlier.read_text()) == (2, "earlier")
    assert done.stderr.startswith("Error: Could not write")


@posix
def test_a_full_disk_leaves_the_earlier_report(tmp_path):
    (path := tmp_path / "out.html").write_text("earlier")
    with disk_of(5000), pytest.raises(InputError, match="earlier file is unchanged"):
        write_report(path, "Title", [Section("Long", ["word " * 5000])], overwrite=True)
    assert path.read_text() == "earlier"


@posix
@pytest.mark.parametrize(("name", "left"), [("SIGKILL", ["partial.gpkg"]), ("SIGTERM", [])])
def test_a_signal_in_mid_write_leaves_the_earlier_file(earlier, name, left):
    command = [sys.executable, "-c", SIGNALLED, earlier, str(number := getattr(signal, name).value)]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == -number
    assert earlier.read_text() == "earlier"
    assert [path.name for path in earlier.parent.glob(".geoppp-*/*")] == left
    assert len(list(earlier.parent.iterdir())) == 1 + len(left)


@posix
@pytest.mark.parametrize("number", ENDING, ids=lambda number: number.name)
def test_a_command_leaves_nothing_on_any_signal(number, city, tmp_path, monkeypatch):
    before = signal.signal(number, signal.SIG_DFL)
    monkeypatch.setattr(geopackage, "store_project", lambda *_: signal.raise_signal(number))
    try:
        words = ["poisson", "--window", city / "tracts.gpkg", "--intensity", 1]
        done = run_geoppp("simulate", *words, "-o", tmp_path / "out.gpkg")
        assert signal.getsignal(number) == signal.SIG_DFL
    finally:
        signal.signal(number, before)
    assert (done.exit_code, list(tmp_path.iterdir())) == (128 + number, [])


@posix
def test_a_signal_that_the_host_handles_is_left_to_it(tmp_path):
    heard = []
    before = signal.signal(signal.SIGUSR1, lambda number, frame: heard.append(number))
    try:
        with replacing(tmp_path / "out.html") as scratch:
            signal.raise_signal(signal.SIGUSR1)
            scratch.write_text("whole")
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert heard == [signal.SIGUSR1] and (tmp_path / "out.html").read_text() == "whole"


@pytest.mark.parametrize("name", ["out.gpkg", "out.html"])
def test_a_file_that_another_run_finishes_first_is_not_replaced(tmp_path, name):
    target = check_target(tmp_path / name, False)
    with pytest.raises(InputError, match=r"it exists.*--overwrite"), replacing(target) as scratch:
        scratch.write_text("later")
        target.write_text("first")
    assert target.read_text() == "first" and list(tmp_path.iterdir()) == [target]


@posix
def test_an_input_is_refused_under_any_of_its_names(earlier, tmp_path):
    (tmp_path / "soft.gpkg").symlink_to(earlier)
    (tmp_path / "hard.gpkg").hardlink_to(earlier)
    for name in ("out.gpkg", "soft.gpkg", "hard.gpkg", f"../{tmp_path.name}/out.gpkg"):
        with pytest.raises(InputError, match="one of the inputs"):
            check_target(tmp_path / name, True, [earlier])


@posix
def test_a_replaced_file_keeps_its_privacy_and_loses_its_old_statistics(earlier):
    earlier.chmod(0o600)
    Path(f"{earlier}.aux.xml").write_text("<PAMDataset/>")
    write_geopackage(earlier, [zones()], {}, overwrite=True)
    assert earlier.stat().st_mode & 0o777 == 0o600
    assert earlier.read_bytes().startswith(b"SQLite")
    assert list(earlier.parent.iterdir()) == [earlier]


def test_a_file_with_edits_in_its_journal_is_refused(earlier):
    Path(f"{earlier}-wal").write_text("edits")
    with pytest.raises(InputError, match="another program is editing it"):
        check_target(earlier, True)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("out.gpkg", "it exists.*--overwrite"),
        (".", "it is a folder"),
        ("missing/out.gpkg", "there is no folder"),
        ("out.shp", "must end in .gpkg"),
        ("x" * 300 + ".gpkg", "Cannot write"),
    ],
)
def test_a_bad_target_is_named(earlier, name, message):
    with pytest.raises(InputError, match=message):
        save(Report(), earlier.parent / name, None, False)
