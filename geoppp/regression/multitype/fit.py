"""Multitype regression: from files and a formula to a fitted model."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp._util import progress
from geoppp._util.accept import Accept, takes_accept
from geoppp._util.errors import FitError, InputError, require_count
from geoppp._util.notes import Note, by_level
from geoppp._util.threads import blas_on_one_thread
from geoppp.io.columns import as_labels, find_label
from geoppp.io.counts import tested_columns
from geoppp.io.crs import CrsLike
from geoppp.io.incidents import require_one_value
from geoppp.io.inputs import is_counted, notes_of
from geoppp.io.names import find_column
from geoppp.io.sources import Source
from geoppp.regression.error_methods import Method, resolve_method
from geoppp.regression.fit import Fit
from geoppp.regression.fitted import Fitted
from geoppp.regression.formula import Formula, parse_formula
from geoppp.regression.multitype.errors import with_dates
from geoppp.regression.multitype.smoothed import smooth_types
from geoppp.regression.multitype.solution import (
    MultitypeSolution,
    place_on_streets,
    require_types,
    solve_multitype,
)
from geoppp.regression.radii import with_radii
from geoppp.regression.smoothed_map import SmoothedMap
from geoppp.space.completeness import require_types_throughout
from geoppp.space.counts import tested_people
from geoppp.space.sampler import Sampler, resolve_covariates
from geoppp.space.streets import DEFAULT_SNAP, load_street_study, require_snap
from geoppp.space.study import PILES_AMONG_TYPES, Study, load_study
from geoppp.space.zones import Surface, unpredicted, with_columns

EVENTS_FOR_RINGS = 300  # set by hand: of a type, for it to help choose a radius


@dataclass(frozen=True, eq=False, repr=False)
class MultitypeFit(Fit):
    """A fitted comparison of types, from `fit_multitype`. It has all that a `Fit` has.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events = geoppp.read_events(city / "incidents.csv", where="offense in ('Robbery', 'Theft')")
    >>> fit = geoppp.fit_multitype(events, "offense ~ renters", window=city / "tracts.gpkg")
    >>> stations = fit.predict(city / "stations.geojson")
    >>> bool((stations.p_robbery_low < stations.p_robbery).all())
    True
    >>> list(fit.surface(cell_size=200))[:3]
    ['probability_robbery', 'probability_robbery_se', 'probability_robbery_low']
    >>> int(fit.residuals().observed_robbery.sum()), list(fit.pcf)
    (440, ['r', 'type_a', 'type_b', 'ratio'])
    >>> tracts = fit.smooth().zones()
    >>> bool((tracts.probability_robbery < tracts.probability_robbery_high).all())
    True

    On streets:

    >>> roads = geoppp.fit_multitype(events, "offense ~ road", streets=city / "streets.gpkg")
    >>> roads.segments().probability_robbery.round(9).nunique() == len(roads.coefficients)
    True
    """

    _fitted: Fitted[MultitypeSolution]

    @property
    def pcf(self) -> pd.DataFrame:
        """The pair correlation of ``type_a`` and ``type_b`` at ``r`` metres, as a ``ratio``.

        The ratio is to the baseline's own. Above 1, the two types lie together at that distance
        more than the baseline does with itself. It is null where the baseline has no pairs.
        """
        return self._fitted.solution.pcf_table(self._fitted.uncertainty)

    def predict(self, points: Source) -> gpd.GeoDataFrame:
        """Give the probability of each type, for an event at each of some places.

        On streets, the covariates are those of the nearest street.

        Parameters
        ----------
        points : path, GeoDataFrame or DataFrame
            The places, in any form that events may take.

        Returns
        -------
        GeoDataFrame
            The points, with ``p_<type>``, and that name with ``_se``, ``_low`` and ``_high``. The
            intervals are made on the log-odds scale. All are null where a covariate is missing.
        """
        model = self._fitted.solution
        table, xy = model.study.locate_points(points)
        matrix = model.terms_at(table, xy)
        columns = model.response(matrix, self._fitted.uncertainty, "p")
        return with_columns(table, columns, unpredicted(matrix[:, 0]))

    def surface(self, cell_size: float | None = None) -> Surface:
        """Give the probabilities as a map, of the window or else of the events' convex hull.

        On streets they are at the mean of the terms along those in each cell, and null where there
        are none.

        Parameters
        ----------
        cell_size : float, optional
            The side of a cell in metres. By default it is chosen from the size of the map.

        Returns
        -------
        Surface
            ``probability_<type>``, and that name with ``_se``, ``_low`` and ``_high``.
        """
        return self._fitted.solution.surface(self._fitted.uncertainty, cell_size)

    def segments(self) -> gpd.GeoDataFrame:
        """Give each type's probability on each street segment. It needs a fit on streets.

        Returns
        -------
        GeoDataFrame
            The streets' rows with ``length_km`` and the columns of `surface`, which are taken at
            the mean of the terms along each segment. They are null where a covariate is missing,
            or is of a class that has no event.
        """
        return self._fitted.solution.segments(self._fitted.uncertainty)

    def smooth(self) -> SmoothedMap:
        """Map each type's probability so that it follows the events nearby, as well as the trend.

        The odds of each type are multiplied by a random field, whose scales are chosen from the
        data. A fit on streets has no such map.

        Returns
        -------
        SmoothedMap
            The map. On it, a column of the events, such as age, is held at its typical value.
        """
        if self._fitted.solution.support is not None:
            raise InputError(
                "A multitype fit on streets has no smoothed map. Fit it without streets= "
                "(--streets), or smooth each type's own intensity on them."
            )
        return SmoothedMap(smooth_types(self._fitted))

    def residuals(self, zones: Source | None = None) -> gpd.GeoDataFrame:
        """Set each zone's count of each type against the model's.

        Parameters
        ----------
        zones : path or GeoDataFrame, optional
            Polygons to use in place of the window's.

        Returns
        -------
        GeoDataFrame
            The zones, with ``observed_<type>``, ``expected_<type>``, their difference
            ``residual_<type>``, and ``z_<type>``: the normal score of the count, which allows for
            clustering unless the fit's errors are Poisson. It is null in a zone with no events, or
            with all of them.
        """
        return self._fitted.solution.residuals(self._fitted.uncertainty, zones)


@takes_accept
def fit_multitype(
    events: Source,
    formula: str,
    *,
    window: Source | None = None,
    covariates: Mapping[str, Any] | None = None,
    baseline: str | None = None,
    se: str | Method = "auto",
    crs: CrsLike = None,
    seed: int = 0,
    streets: Source | None = None,
    snap: float = DEFAULT_SNAP,
    accept: Accept = (),
) -> MultitypeFit:
    """Fit which features of a place go with one type of event over another.

    Given an event at u, the odds that it is of type i rather than the baseline are exp(βᵢᵀz(u)),
    where z holds the formula's terms. Whatever drives all types alike, such as population, cancels
    (Hessellund, Xu, Guan and Waagepetersen, 2019). With two types this is a case-control study.

    Parameters
    ----------
    events : path, GeoDataFrame or DataFrame
        One row for each event. It is read by `read_events`, so a list, folder or pattern of files
        will do too.
    formula : str
        ``type ~ terms``. A name is an entry of ``covariates``, or a column of the window or events.
        A column of dates goes in ``trend``, ``season``, ``after``, ``year``, ``month``, ``weekday``
        or ``hour``.
    window : path or GeoDataFrame, optional
        Polygons. Events outside them are left out, and they are the zones of the residuals.
    covariates : dict, optional
        From a name in the formula to a `Raster`, `Polygons`, `Distance`, `Near` or `Density`. A
        bare path stands for a raster.
    baseline : str, optional
        The type that the others are compared with; by default the commonest.
    se : str or a method of `geoppp.se`
        The standard errors. "auto" fits a latent field to the residuals, and is near the ordinary
        errors where nothing clusters.
    crs : str or CRS, optional
        The CRS of inputs that carry none, such as "EPSG:27700". "local" means plain metres.
    seed : int
        The same seed gives the same result, with any number of workers.
    streets : path or GeoDataFrame, optional
        Centre lines. Each event takes the covariates of the nearest one, the formula may name their
        columns, and the probabilities are mapped on the segments.
    snap : float
        Events further than this many metres from any street are left out, and counted.
    accept : str or list of str, optional
        The kinds of refusal to lift, as a refusal names them: your word that the data are right.

    Returns
    -------
    MultitypeFit
        The estimates, with the maps, checks and writers that follow from them.

    Examples
    --------
    The simulated city was made with known coefficients, which the intervals hold:

    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> import json
    >>> truth = json.loads((city / "truth.json").read_text())["multitype"]
    >>> fit = geoppp.fit_multitype(
    ...     city / "incidents.csv", "offense ~ log(income) + renters + lights + log(station)",
    ...     window=city / "tracts.gpkg",
    ...     covariates={"lights": city / "lights.tif",
    ...                 "station": geoppp.Distance(city / "stations.geojson")})
    >>> row = fit.coefficients.set_index(["type", "term"]).loc["Robbery", "lights"]
    >>> bool(row.ci_low < truth["coefficients"]["Robbery"]["lights"] < row.ci_high)
    True
    """
    method, parsed = resolve_method(se, "multitype"), parse_formula(formula, response=True)
    require_count("seed", seed, 0)
    require_snap(streets, snap)
    if is_counted(events) and tested_columns(notes_of(events)):
        if covariates or streets is not None:
            raise InputError(
                "Those tested are known only by area, so the formula can use only the columns of "
                "the table and of the window. Leave out covariates= and streets= (--streets)."
            )
        events = tested_people(events, window, crs)
    located = None if streets is None else load_street_study(events, window, streets, snap, crs)
    study = located.study if located else load_study(events, window, crs, piles=PILES_AMONG_TYPES)
    column = find_column(study.events, str(parsed.response), "the events")
    require_one_value(study.notes, column)
    labels, notes = as_labels(study.events[column], column)
    with _with_lost_types(study.losses_by(column)):
        require_types(labels, column)
    progress.report("Reading the covariates")
    network = located.streets if located else None
    sampler = resolve_covariates(
        parsed.undated_names, covariates, study, event_columns=True, streets=network
    )
    if parsed.dated_names:
        sampler = with_dates(sampler, study, parsed)
    if located:
        study, support, data = place_on_streets(located, sampler)
        labels = as_labels(study.events[column], column)[0]
    else:
        support, data = None, sampler.at_events(study).reset_index(drop=True)
    study = study.with_datum_notes()
    labels = labels.reset_index(drop=True)
    gaps = {f"with no {column!r}": labels.isna()}
    gaps |= {f"with no value of {name!r}": data[name].isna() for name in data}
    kept = np.ones(len(data), bool)
    for reason, missing in gaps.items():
        study = study.keep(~missing.to_numpy()[kept], reason)
        kept &= ~missing.to_numpy()
    if baseline is not None:
        with _with_lost_types(study.losses_by(column)):
            baseline = find_label(labels.cat.categories, baseline, "baseline= (--baseline)")
    data, labels, notes = data[kept], labels[kept], notes + study.losses_by(column)
    study = require_types_throughout(study, labels)
    with blas_on_one_thread():
        with _with_lost_types(notes):
            parsed = _with_radii(study, sampler, parsed, data, labels, seed)
            solution = solve_multitype(
                study, sampler, parsed, data, labels, baseline, seed, notes, support
            )
        return MultitypeFit(Fitted.of(solution, method))


def _with_radii(
    study: Study,
    sampler: Sampler,
    formula: Formula,
    data: pd.DataFrame,
    labels: pd.Series,
    seed: int,
) -> Formula:
    """They are chosen by the types that have events enough for many rings, or the commonest two."""
    if not sampler.radii:
        return formula
    counts = labels.value_counts()
    types = counts.index[: max(2, (counts >= EVENTS_FOR_RINGS).sum())]
    kept = labels.isin(types).to_numpy()
    common = (data[kept], labels[kept].cat.remove_unused_categories(), None, seed, ())
    study, samples = study.keep(kept, "of rarer types"), [data[labels == each] for each in types]
    return with_radii(
        formula, sampler, lambda steps: solve_multitype(study, sampler, steps, *common), samples
    )


@contextmanager
def _with_lost_types(notes: Iterable[Note]) -> Iterator[None]:
    """End an error with any warning of lost types, which may well be its cause."""
    try:
        yield
    except (InputError, FitError) as error:
        causes = [note for note in by_level(notes)[0] if note.kind == "lost_by_class"]
        if not causes:
            raise
        raise type(error)(" ".join([str(error), *causes])) from None
