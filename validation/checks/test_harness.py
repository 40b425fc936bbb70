import numpy as np
import pandas as pd
import pytest

from validation import harness


@pytest.fixture
def calls():
    return []


@pytest.fixture
def run(tmp_path, calls):
    """Starts a study of five runs afresh, as the command line would."""

    def replicate(random):
        calls.append(1)
        return {"value": random.random(), "hit": np.True_}

    options = ["--folder", str(tmp_path / "runs"), "--jobs", "1"]
    return lambda: harness.parse("toy", "", options).run("cell", replicate, runs=5)


@pytest.fixture
def source(tmp_path, monkeypatch):
    """A package and a script that stand in for the code."""
    (tmp_path / "package/inner").mkdir(parents=True)
    for name in ("package/inner/method.py", "package/notes.toml", "script.py"):
        (tmp_path / name).write_text("size = 1")
    monkeypatch.setattr(harness, "SOURCES", (tmp_path / "package", tmp_path / "script.py"))
    return tmp_path


def test_a_study_resumes_where_it_was_cut_off(run, calls, tmp_path):
    whole = run()
    (saved,) = tmp_path.rglob("*.jsonl")
    saved.write_text(saved.read_text()[:-10])
    pd.testing.assert_frame_equal(run(), whole)
    assert len(calls) == 6
    assert whole.value.nunique() == 5


@pytest.mark.parametrize(
    "name", ["package/inner/method.py", "package/notes.toml", "package/new.py", "script.py"]
)
def test_a_change_of_code_repeats_the_runs_on_the_same_seeds(name, source, run, calls):
    before = run()
    (source / name).write_text("size = 2")
    pd.testing.assert_frame_equal(run(), before)
    assert len(calls) == 10


def test_a_new_version_of_a_library_repeats_the_runs(run, calls, monkeypatch):
    run()
    installed = harness.version
    monkeypatch.setattr(harness, "version", lambda n: "99" if n == "numpy" else installed(n))
    run()
    assert len(calls) == 10


def test_caches_are_no_change_of_code(source, run, calls):
    run()
    (source / "package/inner/method.pyc").write_bytes(b"compiled")
    run()
    assert len(calls) == 5


def test_a_running_study_keeps_the_digest_that_it_started_with(source):
    digest = harness.source_digest()
    study = harness.parse("toy", "", ["--folder", str(source), "--jobs", "1"])
    (source / "script.py").write_text("size = 2")
    study.run("cell", lambda random: {"value": 1}, runs=1)
    assert [file.parent.name for file in source.rglob("*.jsonl")] == [digest]


def test_the_digest_covers_the_package_the_studies_and_the_city():
    assert [source.name for source in harness.SOURCES] == ["geoppp", "validation", "make_city.py"]
    assert all(source.exists() for source in harness.SOURCES)
