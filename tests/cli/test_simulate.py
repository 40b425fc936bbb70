"""``geoppp simulate``."""

import shutil

import pytest

import geoppp
from tests.command_line import run_geoppp


@pytest.fixture
def run(city, tmp_path):
    def invoke(words, *more):
        files = ["--window", city / "tracts.gpkg", "-o", tmp_path / "out.gpkg", *more]
        return run_geoppp("simulate", *words.split(), *files)

    return invoke


def test_it_writes_what_python_draws(run, city, tmp_path):
    done = run("lgcp --intensity a=9 --intensity b=3 --variance 1 --scale 400 --seed 2")
    events = geoppp.simulate.multitype_lgcp(
        city / "tracts.gpkg", {"a": 9, "b": 3}, variance=1, scale=400, seed=2
    )
    assert done.stdout == f"Simulated {len(events):,} events.\n"
    saved = geoppp.read_events(tmp_path / "out.gpkg")
    assert saved["type"].tolist() == events["type"].tolist()
    assert saved.geom_equals_exact(events.geometry, 1e-6).all()


def test_a_covariate_is_never_replaced(run, city, tmp_path):
    shutil.copy(city / "bars.gpkg", tmp_path / "out.gpkg")
    words = "poisson --coefficient Intercept=3 --coefficient bar=-0.001 --overwrite"
    assert "one of the inputs" in run(words, "--distance", f"bar={tmp_path / 'out.gpkg'}").stderr


def test_the_streets_of_a_covariate_are_never_replaced(run, city, tmp_path):
    shutil.copy(city / "streets.gpkg", tmp_path / "out.gpkg")
    words = "poisson --coefficient Intercept=3 --coefficient bar=-0.001 --overwrite"
    distance = f"bar={city / 'bars.gpkg'}|along={tmp_path / 'out.gpkg'}"
    assert "one of the inputs" in run(words, "--distance", distance).stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("hawkes --intensity 5", "Choose from 'poisson'"),
        ("poisson", "either --intensity"),
        ("poisson --intensity 0", "No event was drawn"),
        ("poisson --intensity many", "needs a number"),
        ("poisson --intensity 5 --scale 9", "--scale does not apply"),
        ("thomas --intensity 5 --scale 9", "needs --variance"),
        ("thomas --intensity a=5 --intensity b=5", "Only lgcp"),
        ("lgcp --intensity 5 --variance 1 --scale 99 --loading a=1", "--loading does not apply"),
        ("poisson --coefficient Intercept=1 --coefficient Intercept=2", "each name once"),
    ],
)
def test_bad_options_are_explained(run, words, message):
    done = run(words)
    assert done.exit_code == 2
    assert message in done.stderr
