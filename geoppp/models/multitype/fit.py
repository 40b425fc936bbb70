"""Multitype regression: from files and a formula to a fitted model."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from geoppp.basics import progress
from geoppp.basics.errors import FitError, InputError, require_count
from geoppp.basics.threads import blas_on_one_thread
from geoppp.gis.covariates.sampler import resolve_covariates
from geoppp.gis.crs import CrsLike
from geoppp.gis.reading.layers import Source
from geoppp.gis.streets.snapping import DEFAULT_SNAP
from geoppp.gis.streets.study import load_street_study, require_snap
from geoppp.gis.study.study import load_study
from geoppp.gis.values.coercion import as_labels, find_label
from geoppp.gis.values.names import find_column
from geoppp.models.formulas.parsing import parse_formula
from geoppp.models.multitype.over_time import with_dates
from geoppp.models.multitype.result import MultitypeFit
from geoppp.models.multitype.rules import require_types
from geoppp.models.multitype.solution import solve_multitype
from geoppp.models.multitype.streets import place_on_streets
from geoppp.models.regression.fitted import Fitted
from geoppp.models.regression.methods import Method, resolve_method
from geoppp.notes.note import Note, by_level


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
        From a name in the formula to a `Raster`, `Polygons`, `Distance` or `Density`. A bare path
        stands for a raster.
    baseline : str, optional
        The type that the others are compared with; by default the commonest.
    se : str or a method of `geoppp.se`
        The standard errors. "auto" is "placebo".
    crs : str or CRS, optional
        The CRS of inputs that carry none, such as "EPSG:27700". "local" means plain metres.
    seed : int
        The same seed gives the same result, with any number of workers.
    streets : path or GeoDataFrame, optional
        Centre lines. Each event takes the covariates of the nearest one, the formula may name their
        columns, and the probabilities are mapped on the segments.
    snap : float
        Events further than this many metres from any street are left out, and counted.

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
    located = None if streets is None else load_street_study(events, window, streets, snap, crs)
    study = located.study if located else load_study(events, window, crs)
    column = find_column(study.events, str(parsed.response), "the events")
    labels, notes = as_labels(study.events[column], column)
    with _saying(study.losses_by(column)):
        require_types(labels, column)
    progress.report("Reading the covariates")
    names = [name for name in parsed.names if name not in parsed.dated_names]
    sampler = resolve_covariates(
        names, covariates, study, event_columns=True, streets=located.streets if located else None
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
        with _saying(study.losses_by(column)):
            baseline = find_label(labels.cat.categories, baseline, "baseline= (--baseline)")
    data, labels, notes = data[kept], labels[kept], notes + study.losses_by(column)
    with blas_on_one_thread():
        with _saying(notes):
            solution = solve_multitype(
                study, sampler, parsed, data, labels, baseline, seed, notes, support
            )
        return MultitypeFit(Fitted.of(solution, method))


@contextmanager
def _saying(notes: Iterable[Note]) -> Iterator[None]:
    """End an error with any warning of lost types, which may well be its cause."""
    try:
        yield
    except (InputError, FitError) as error:
        causes = [note for note in by_level(notes)[0] if note.kind == "lost_by_class"]
        if not causes:
            raise
        raise type(error)(" ".join([str(error), *causes])) from None
