"""Ways to get standard errors. Pass one as ``se=``, or pass its name for its defaults.

Lengths are in metres. A length left as None is chosen from the data and recorded in the notes.
"""

from dataclasses import dataclass as _dataclass

from geoppp._util import errors

__all__ = [
    "PCF",
    "Blocks",
    "Jackknife",
    "PCFRatios",
    "Placebo",
    "Poisson",
    "Subsampling",
    "ThinnedBootstrap",
]


@_dataclass(frozen=True)
class Poisson:
    """Errors that take events to be independent (``"poisson"``), for either model.

    They are too small if events cluster.

    Examples
    --------
    >>> import geoppp
    >>> events = geoppp.sample_city() / "incidents.csv"
    >>> fit = geoppp.fit_multitype(events, "offense ~ 1", se=geoppp.se.Poisson())
    >>> bool((fit.coefficients.se == fit.coefficients.se_poisson).all())
    True
    """


@_dataclass(frozen=True)
class Placebo:
    """Intervals from made-up covariates (``"placebo"``), for either model.

    Each term is set among random maps that vary over the same distances as it does and know nothing
    of the events. Its interval holds every value that would not stand out from theirs, so it allows
    for patterns in the residuals however broad they are. It is widened where the model's sandwich,
    `PCF` or `PCFRatios`, is wider. It is the default for the estimators "cl", "wcl" and "ql".

    Parameters
    ----------
    replicates : int
        The number of random maps, from 99 to 1,000,000.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> fit = geoppp.fit_multitype(events, "offense ~ renters", window=tracts,
    ...                            se=geoppp.se.Placebo())
    >>> bool((fit.coefficients.se > fit.coefficients.se_poisson).all())
    True
    """

    replicates: int = 999

    def __post_init__(self) -> None:
        errors.require_count("replicates", self.replicates, 99)
        if self.replicates > 1_000_000:  # a budget of time
            raise errors.InputError(f"replicates can be at most 1,000,000, not {self.replicates}.")


@_dataclass(frozen=True)
class PCF:
    """The sandwich with a fitted pair correlation (``"pcf"``), for intensity models.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> fit = geoppp.fit_intensity(events, window=tracts, cell_size=200, se=geoppp.se.PCF())
    >>> bool((fit.coefficients.se > fit.coefficients.se_poisson).all())
    True
    """


@_dataclass(frozen=True)
class PCFRatios:
    """The sandwich with ratios of pair correlations (``"pcf-ratios"``), for multitype models.

    With both lengths given, this is exactly the estimator of Hessellund, Xu, Guan and Waagepetersen
    (2019).

    Parameters
    ----------
    max_distance : float, optional
        Pairs of events up to this many metres apart count as dependent.
    bandwidth : float, optional
        The metres over which the ratios are smoothed.
    refined : bool
        Keep each cross correlation below the geometric mean of its two types' own, which steadies
        the errors.

    Examples
    --------
    >>> import geoppp
    >>> ratios = geoppp.se.PCFRatios(max_distance=1500, bandwidth=150)
    >>> fit = geoppp.fit_multitype(geoppp.sample_city() / "incidents.csv", "offense ~ 1", se=ratios)
    >>> float(fit.pcf.r.max())
    1500.0
    """

    max_distance: float | None = None
    bandwidth: float | None = None
    refined: bool = True

    def __post_init__(self) -> None:
        errors.require_positive("max_distance", self.max_distance)
        errors.require_positive("bandwidth", self.bandwidth)
        if self.refined not in (True, False):
            raise errors.InputError(f"refined must be True or False, not {self.refined!r}.")
        if self.max_distance and self.bandwidth and self.bandwidth > self.max_distance:
            raise errors.InputError(
                f"The bandwidth ({self.bandwidth:g} m) is longer than max_distance "
                f"({self.max_distance:g} m). About a tenth of max_distance is usual."
            )


@_dataclass(frozen=True)
class _Tiled:
    size: float | None = None

    def __post_init__(self) -> None:
        errors.require_positive("size", self.size)


@_dataclass(frozen=True)
class _Overlapping(_Tiled):
    overlap: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        errors.require_overlap(self.overlap)


@_dataclass(frozen=True)
class Blocks(_Overlapping):
    """Guan's block variance (``"blocks"``), for intensity models.

    Parameters
    ----------
    size : float, optional
        The side of a square block in metres. With a size, this is the published estimator, which is
        not corrected for the dependence that blocks cut.
    overlap : float
        The share of its area that a block has in common with the next. 0 gives the non-overlapping
        estimator (NOB), and more gives the steadier overlapping one (OB).

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> fit = geoppp.fit_intensity(city / "incidents.csv", window=city / "tracts.gpkg",
    ...                            cell_size=125, se=geoppp.se.Blocks(overlap=0.5))
    >>> bool((fit.coefficients.se > fit.coefficients.se_poisson).all())
    True
    """


@_dataclass(frozen=True)
class ThinnedBootstrap(_Tiled):
    """The thinned block bootstrap (``"thinned-bootstrap"``), for intensity models.

    `Blocks` is its limit, and far faster.

    Parameters
    ----------
    size : float, optional
        As for `Blocks`.
    thinnings : int
        How many times the events are thinned to a constant intensity.
    replicates : int
        How many times the blocks of each thinning are resampled.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> fit = geoppp.fit_intensity(city / "incidents.csv", window=city / "tracts.gpkg",
    ...                            cell_size=125, se=geoppp.se.ThinnedBootstrap(thinnings=5))
    >>> bool((fit.coefficients.se > fit.coefficients.se_poisson).all())
    True
    """

    thinnings: int = 20
    replicates: int = 999

    def __post_init__(self) -> None:
        super().__post_init__()
        errors.require_count("thinnings", self.thinnings, 1)
        errors.require_count("replicates", self.replicates, 2)


@_dataclass(frozen=True)
class Subsampling(_Overlapping):
    """The spread of the score over square blocks (``"subsampling"``), for either model.

    Parameters
    ----------
    size : float, optional
        As for `Blocks`.
    overlap : float
        The share of its area that a block has in common with the next, up to 0.95.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> fit = geoppp.fit_intensity(city / "incidents.csv", window=city / "tracts.gpkg",
    ...                            cell_size=125, se=geoppp.se.Subsampling(overlap=0.5))
    >>> bool((fit.coefficients.se > fit.coefficients.se_poisson).all())
    True
    """


@_dataclass(frozen=True)
class Jackknife(_Tiled):
    """The spread of the estimates as each square block is left out (``"jackknife"``).

    It suits either model and assumes nothing about the form of the clustering, only that the blocks
    are nearly independent.

    Parameters
    ----------
    size : float, optional
        The side of a block in metres.

    Examples
    --------
    >>> import geoppp
    >>> events = geoppp.sample_city() / "incidents.csv"
    >>> fit = geoppp.fit_multitype(events, "offense ~ 1", se=geoppp.se.Jackknife())
    >>> bool((fit.coefficients.se > fit.coefficients.se_poisson).all())
    True
    """
