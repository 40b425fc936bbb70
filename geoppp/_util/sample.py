"""Where the simulated city is."""

from pathlib import Path

from geoppp._util.errors import InputError


def sample_city() -> Path:
    """The folder of a simulated city, to try geoppp on. Nothing in it is real.

    It holds ``incidents.csv``, ``tracts.gpkg``, ``lights.tif``, ``stations.geojson``,
    ``bars.gpkg``, ``streets.gpkg``, and in ``truth.json`` the coefficients that the incidents were
    drawn from. ``calls.csv`` has a trend, a season, and a fall within ``patrols.geojson``.

    Returns
    -------
    pathlib.Path
        The folder. It is part of the installation, so write your results elsewhere.

    Examples
    --------
    >>> import geoppp
    >>> len(geoppp.read_events(geoppp.sample_city() / "incidents.csv"))
    3660
    """
    package = Path(__file__).parents[1]
    for folder in (package / "_demo", package.parent / "sample_data" / "city"):  # wheel, checkout
        if (folder / "incidents.csv").is_file():
            return folder
    raise InputError("This installation lacks the sample city's files. Install geoppp again.")
