"""Fixtures shared by the tests and the docstring examples."""

import gc
import os
from pathlib import Path

import pytest

import geoppp

SAMPLE_DATA = Path(__file__).parent / "sample_data"


def pytest_xdist_setupnodes():
    # Each worker has one core, on which threads would only wait for each other.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Or glibc gives each freed array back to the system, and has the next one's pages zeroed.
    os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
    os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**29))


def pytest_collection_finish():
    # The libraries and the tests themselves last for the whole run, so the collector skips them.
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(scope="session")
def sample_data():
    return SAMPLE_DATA


@pytest.fixture(scope="session")
def city():
    """The folder of the simulated city."""
    return SAMPLE_DATA / "city"


@pytest.fixture(scope="session")
def dc():
    """The folder of the Washington DC data, which the project may not carry."""
    folder = os.environ.get("GEOPPP_REFERENCE_DATA")
    if not folder:
        pytest.skip("GEOPPP_REFERENCE_DATA does not name the folder that holds dc/")
    return Path(folder) / "dc"


@pytest.fixture(scope="session")
def multitype_fit(city):
    """A multitype model of the simulated city."""
    formula = "offense ~ log(income) + renters"
    return geoppp.fit_multitype(city / "incidents.csv", formula, window=city / "tracts.gpkg")


@pytest.fixture(scope="session")
def intensity_fit(city):
    """An intensity model of the simulated city."""
    return geoppp.fit_intensity(
        city / "incidents.csv",
        "~ log(income) + renters",
        window=city / "tracts.gpkg",
        exposure="population",
    )


@pytest.fixture(scope="session")
def timed_fit(city):
    """A model of the simulated city's calls in space and time."""
    return geoppp.fit_intensity(
        city / "calls.csv",
        "~ trend(date) + season(date) + I(patrol == 0) * after(date, '2023-01-01')",
        window=city / "tracts.gpkg",
        covariates={"patrol": geoppp.Distance(city / "patrols.geojson")},
        time="date",
        cell_size=150,
    )


@pytest.fixture(scope="session")
def smoothed(city):
    """A smoothed rate map of the simulated city, on coarse cells."""
    options = {"window": city / "tracts.gpkg", "exposure": "population", "cell_size": 150}
    formula = "~ log(income) + renters"
    return geoppp.fit_intensity(city / "incidents.csv", formula, se="poisson", **options).smooth()


@pytest.fixture(scope="session")
def group_fits(city):
    """A multitype model of each year in the simulated city."""
    options = {"by": "year(date)", "window": city / "tracts.gpkg", "se": "poisson"}
    return geoppp.fit_groups(
        geoppp.fit_multitype, city / "incidents.csv", "offense ~ renters", **options
    )


@pytest.fixture
def ql_to_all_digits(monkeypatch):
    """For exact identities, and dense algebra. QL otherwise stops within 0.001 standard errors."""
    monkeypatch.setattr("geoppp.stats.quasi_likelihood.ROOT", 1e-7)
    monkeypatch.setattr("geoppp.stats.quasi_likelihood.FINE", 1e-6)


@pytest.fixture(autouse=True)
def _as_if_pasted(request):
    """A docstring's example runs in an empty folder. One for users sees none of its module."""
    if not isinstance(request.node, pytest.DoctestItem):
        return
    if "import geoppp" in request.node.dtest.docstring:
        request.node.dtest.globs.clear()
    request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
