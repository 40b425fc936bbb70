"""Descriptions of covariates. Nothing is read until a model uses them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

from geoppp._util.arrays import as_list
from geoppp._util.errors import InputError, require_count, require_positive

if TYPE_CHECKING:
    from geoppp.io.sources import Source


@dataclass(frozen=True, eq=False)
class Raster:
    """A covariate: the value of the pixel that a place lies in.

    In ``covariates``, a bare path stands for ``Raster(path)``.

    Parameters
    ----------
    source : path or Surface
        Any raster that GDAL reads, in any CRS, or the ``surface()`` of a result.
    band : int or str
        The band's number, from 1, or its name.
    categories : dict, list or bool, optional
        Makes the values classes: a dict from code to label, a list of codes, or True for every code
        in the study area. The first class is the baseline, and codes that share a label are merged.
    per_km2 : bool
        For an exposure: the values are a density, such as people per km², and not a count for each
        pixel.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> fit = geoppp.fit_multitype(
    ...     city / "incidents.csv", "offense ~ lights",
    ...     covariates={"lights": geoppp.Raster(city / "lights.tif", band=1)})
    >>> fit.coefficients.term.unique().tolist()
    ['Intercept', 'lights']
    """

    source: Any
    band: int | str = 1
    categories: Mapping[int, str] | Sequence[int] | bool | None = None
    per_km2: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.band, str):
            require_count("band", self.band, minimum=1)
        if self.categories is None or isinstance(self.categories, bool):
            return
        try:
            codes = list(self.categories)
        except TypeError:
            codes = []
        if not codes or not all(isinstance(code, Integral) for code in codes):
            raise InputError(
                f"categories cannot be {self.categories!r}. Give a dict from whole-number code to "
                "label, such as {1: 'Forest', 2: 'Town'}, a list of codes, or True."
            )
        given = self.categories
        object.__setattr__(self, "categories", dict(given) if isinstance(given, Mapping) else codes)


@dataclass(frozen=True, eq=False)
class Polygons:
    """A covariate: the value of the polygon that a place lies in.

    It is for a layer other than the window, whose own columns a formula can simply name.

    Parameters
    ----------
    source : path or GeoDataFrame
        The polygons, in any CRS.
    column : str
        The column that holds the values.
    per_km2 : bool
        For an exposure: the values are a density, such as people per km², and not a count for each
        polygon.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> fit = geoppp.fit_multitype(
    ...     city / "incidents.csv", "offense ~ renting",
    ...     covariates={"renting": geoppp.Polygons(city / "tracts.gpkg", "renters")})
    >>> fit.coefficients.term.unique().tolist()
    ['Intercept', 'renting']
    """

    source: "Source"
    column: str
    per_km2: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise InputError(f"column must be the name of a column, not {self.column!r}.")


@dataclass(frozen=True, eq=False)
class Distance:
    """A covariate: metres to the nearest point, line or polygon. It is zero inside a polygon.

    Parameters
    ----------
    features : path or GeoDataFrame
        What to measure to. Include those beyond the window.
    along : path or GeoDataFrame, optional
        Streets. The distance is then the shortest path, and not a straight line: straight to the
        nearest street, along the streets in either direction, and straight from there to the
        feature.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> fit = geoppp.fit_multitype(
    ...     city / "incidents.csv", "offense ~ log(police)",
    ...     covariates={"police": geoppp.Distance(city / "stations.geojson")})
    >>> fit.coefficients.term.unique().tolist()
    ['Intercept', 'log(police)']
    """

    features: "Source"
    along: "Source | None" = None


@dataclass(frozen=True, eq=False)
class Density:
    """A covariate: the number of features within a circle, over its area in km².

    Parameters
    ----------
    features : path or GeoDataFrame
        What to count. A line or polygon counts once if any part of it is in the circle.
    radius : float
        The circle's radius in metres.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> fit = geoppp.fit_multitype(
    ...     city / "incidents.csv", "offense ~ bars",
    ...     covariates={"bars": geoppp.Density(city / "bars.gpkg", radius=250)})
    >>> fit.coefficients.term.unique().tolist()
    ['Intercept', 'bars']
    """

    features: "Source"
    radius: float

    def __post_init__(self) -> None:
        require_positive("radius", self.radius, optional=False)


@dataclass(frozen=True, eq=False)
class Near:
    """A covariate: 1 within a radius of a point, line or polygon, and 0 beyond it.

    The radius is chosen from the data, and the term's errors allow for that choice. `Fit.radii`
    has those that were tried.

    Parameters
    ----------
    features : path or GeoDataFrame
        Such as bars or bus stops. Include those beyond the window.
    radii : float or list of float, optional
        The metres to choose from. By default 25, 50, 100, 150, 200, 300, 400 and so on, as far as
        there are events to tell them apart. A single radius is used as it is.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> fit = geoppp.fit_intensity(
    ...     city / "incidents.csv", "~ bars", window=city / "tracts.gpkg", cell_size=200,
    ...     covariates={"bars": geoppp.Near(city / "bars.gpkg", radii=[100, 200, 400])})
    >>> fit.radii.radius.tolist(), int(fit.radii.chosen.sum())
    ([100.0, 200.0, 400.0], 1)
    """

    features: "Source"
    radii: Any = None

    def __post_init__(self) -> None:
        for radius in () if self.radii is None else as_list(self.radii) or [self.radii]:
            require_positive("Each of the radii", radius, optional=False)
        if self.radii is not None:
            object.__setattr__(self, "radii", tuple(sorted(set(map(float, as_list(self.radii))))))


Covariate = Raster | Polygons | Distance | Density | Near
