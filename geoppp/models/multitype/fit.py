"""Multitype regression: from files and a formula to a fitted model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from geoppp.basics import progress
from geoppp.basics.arrays import Floats
from geoppp.basics.errors import FitError, InputError, counted, listed, require_count
from geoppp.basics.limits import MAX_COEFFICIENTS, MAX_TYPES
from geoppp.gis.covariates.sampler import Sampler, resolve_covariates
from geoppp.gis.crs import CrsLike
from geoppp.gis.reading.layers import Source
from geoppp.gis.study.study import Study, load_study
from geoppp.gis.values.coercion import as_labels, find_label
from geoppp.gis.values.names import find_column
from geoppp.models.formulas.design import Design
from geoppp.models.formulas.parsing import Formula, parse_formula
from geoppp.models.multitype.result import MultitypeFit
from geoppp.models.regression.methods import Method, resolve_method
from geoppp.stats.core.estimating import Uncertainty, inverse
from geoppp.stats.core.newton import Diverging
from geoppp.stats.multitype import multinomial

FEWEST_OF_A_TYPE = 5  # of a type, however few the terms
EVENTS_PER_TERM = 2  # a type with fewer is left out
AMPLE_PER_TERM = 10  # a type with fewer is pointed out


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
) -> MultitypeFit:
    """Fit which features of a place go with one type of event over another.

    Given an event at u, the odds that it is of type i rather than the baseline are exp(βᵢᵀz(u)),
    where z holds the formula's terms. Whatever drives all types alike, such as population, cancels
    (Hessellund, Xu, Guan and Waagepetersen, 2019). With two types this is a case-control study.

    Parameters
    ----------
    events
        A path, a GeoDataFrame, or a DataFrame with coordinate columns.
    formula
        ``type ~ terms``. A name is an entry of ``covariates``, or a column of the window or events.
    window
        Polygons. Events outside them are left out, and they are the zones of the residuals.
    covariates
        By name: `Raster`, `Polygons`, `Distance`, `Density`, or the path of a raster.
    baseline
        The type that the others are compared with; by default the commonest.
    se
        A method of `geoppp.se`, or its name. "auto" is the sandwich with refined PCF ratios, tuned
        from the data, or the jackknife where that is not positive definite.
    crs
        The CRS of inputs that carry none; "local" means plain metres.
    seed
        Of the sample of pairs that very large inputs need.

    Examples
    --------
    The simulated city was made with known coefficients, which the intervals hold:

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
    progress.report("Reading the events")
    study = load_study(events, window, crs)
    column = find_column(study.events, str(parsed.response), "the events")
    labels, notes = as_labels(study.events[column], column)
    _require_types(labels, column)
    progress.report("Reading the covariates")
    sampler = resolve_covariates(parsed.names, covariates, study, event_columns=True)
    data = sampler.at_events(study).reset_index(drop=True)
    labels = labels.reset_index(drop=True)
    gaps = {f"with no {column!r}": labels.isna()}
    gaps |= {f"with no value of {name!r}": data[name].isna() for name in data}
    kept = np.ones(len(data), bool)
    for reason, missing in gaps.items():
        study = study.keep(~missing.to_numpy()[kept], reason)
        kept &= ~missing.to_numpy()
    named = (
        None
        if baseline is None
        else find_label(labels.cat.categories, baseline, "baseline= (--baseline)")
    )
    return fit_events(study, sampler, parsed, data[kept], labels[kept], named, method, seed, notes)


def fit_events(
    study: Study,
    sampler: Sampler,
    formula: Formula,
    data: pd.DataFrame,
    labels: pd.Series,
    baseline: str | None,
    method: Method | None,
    seed: int,
    label_notes: tuple[str, ...],
) -> MultitypeFit:
    """Fit the study's events, given their covariates and types with none missing."""
    _require_types(labels, str(formula.response))
    design, matrix = Design.learn(formula, data)
    fewest = max(FEWEST_OF_A_TYPE, EVENTS_PER_TERM * len(design.columns))
    if rare := _rare_types(labels, baseline, fewest):
        kept = ~labels.isin(rare).to_numpy()
        reason = f"of types too rare to fit, with fewer than {fewest} events ({_tally(rare)})"
        study, data, labels = study.keep(kept, reason), data[kept], labels[kept]
        design, matrix = Design.learn(formula, data)
    if baseline is None:
        counts = _counts(labels)
        baseline = max(counts, key=counts.__getitem__)
        label_notes += (f"The baseline is {baseline!r}, the commonest type.",)
    types, notes = _arrange_types(labels, baseline, len(design.columns))
    codes = labels.cat.set_categories(types).cat.codes.to_numpy(np.int64)
    progress.report("Fitting")
    sites, site = multinomial.gather(study.xy, matrix, codes, len(types))
    try:
        equation = multinomial.fit_multinomial(sites)
    except Diverging as error:
        raise FitError(_separation(error.direction, types, design.columns)) from None
    poisson = inverse(equation.sensitivity)
    return MultitypeFit(
        _study=study,
        _sampler=sampler,
        _design=design,
        _estimate=equation.estimate,
        _equation=equation,
        _poisson=poisson,
        _se=None,
        _uncertainty=Uncertainty(poisson, ""),
        _seed=seed,
        _model_notes=(*label_notes, *notes),
        _label_notes=label_notes,
        _types=types,
        _codes=codes,
        _site=site,
        _data=data.reset_index(drop=True),
    ).with_se(method or "auto")


def _counts(labels: pd.Series) -> dict[str, int]:
    return {str(name): count for name, count in labels.value_counts(sort=False).items() if count}


def _tally(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name!r}: {count:,}" for name, count in counts.items())


def _require_types(labels: pd.Series, column: str) -> None:
    counts = _counts(labels)
    if len(counts) < 2:
        found = f"only the type {listed(counts)}" if counts else "no type"
        raise InputError(
            f"The column {column!r} holds {found} among the usable events, and a multitype model "
            "compares two or more. For events of one type, use fit_intensity (geoppp intensity)."
        )
    if len(counts) > MAX_TYPES:
        raise InputError(
            f"The column {column!r} holds {len(counts):,} types, past the limit of {MAX_TYPES}. "
            "Group them, or pick some with where= (--where). For the mean of a number, use "
            "bootstrap_marks (geoppp marks)."
        )


def _rare_types(labels: pd.Series, baseline: str | None, fewest: int) -> dict[str, int]:
    """The types with too few events. Leaving one out does not bias the odds between the others."""
    counts = _counts(labels)
    rare = {name: count for name, count in counts.items() if count < fewest}
    if baseline is not None and counts.get(baseline, 0) < fewest:
        raise FitError(
            f"The baseline {baseline!r} has {counted(counts.get(baseline, 0), 'usable event')}, "
            f"too rare to fit: this formula needs {fewest}. Choose a commoner baseline."
        )
    if len(counts) - len(rare) < 2:
        raise FitError(
            f"Some types are too rare to fit ({_tally(rare)}): this formula needs {fewest} events "
            "of each of two types. Merge rare types, or use fewer terms."
        )
    return rare


def _arrange_types(
    labels: pd.Series, baseline: str, terms: int
) -> tuple[tuple[str, ...], list[str]]:
    """The types with the baseline last, and the notes on them."""
    counts, notes = _counts(labels), []
    if (coefficients := (len(counts) - 1) * terms) > MAX_COEFFICIENTS:
        raise InputError(
            f"{len(counts)} types and {terms} terms make {coefficients:,} coefficients, past the "
            f"limit of {MAX_COEFFICIENTS:,}. Group the types, or use fewer terms."
        )
    if few := {name: count for name, count in counts.items() if count < AMPLE_PER_TERM * terms}:
        notes.append(
            f"Some types have fewer than {AMPLE_PER_TERM} events for each term ({_tally(few)}), so "
            "their estimates and intervals are rough."
        )
    return (*(name for name in counts if name != baseline), baseline), notes


def _separation(direction: Floats, types: tuple[str, ...], columns: tuple[str, ...]) -> str:
    """Name the types and terms whose coefficients run away."""
    speeds = np.abs(direction).reshape(-1, len(columns))[:, 1:]  # the intercept only follows
    kinds, terms = (np.unique(at) for at in np.nonzero(speeds >= 0.2 * speeds.max()))
    return (
        f"Separation: some values of {listed(columns[term + 1] for term in terms)} tell "
        f"{listed(types[kind] for kind in kinds)} from the baseline {types[-1]!r} without fail, as "
        "when a class has no event of one type, so the odds ratio is zero or infinite. Merge "
        "classes or types, or remove the term."
    )
