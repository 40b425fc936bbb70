"""Intensity regression: from files and a formula to a fitted model."""

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geoppp.basics import progress
from geoppp.basics.arrays import Floats
from geoppp.basics.errors import (
    FitError,
    InputError,
    counted,
    listed,
    require_choice,
    require_count,
)
from geoppp.gis.covariates.sampler import Sampler, resolve_covariates
from geoppp.gis.crs import CrsLike
from geoppp.gis.quadrature.build import Quadrature, build_quadrature
from geoppp.gis.reading.layers import Source
from geoppp.gis.study.study import Study, load_study
from geoppp.models.formulas.design import Design
from geoppp.models.formulas.parsing import Formula, parse_formula
from geoppp.models.intensity.clustering import FirstStep, divide_cells, require_pcf
from geoppp.models.intensity.result import ESTIMATORS, IntensityFit, IntensityOptions
from geoppp.models.regression.methods import Method, resolve_method
from geoppp.stats.clustering.pair_correlation import PairCorrelation, is_clustered
from geoppp.stats.core.cell_parts import CellParts
from geoppp.stats.core.estimating import Uncertainty, inverse, sandwich
from geoppp.stats.core.newton import Diverging
from geoppp.stats.intensity.equation import IntensityEquation
from geoppp.stats.intensity.poisson import fit_poisson
from geoppp.stats.intensity.quasi import composite_weights, fit_quasi

AMPLE_PER_TERM = 10  # events; a fit with fewer is pointed out
DISAGREEMENT = 4.0  # standard errors between two methods' estimates that are pointed out


def fit_intensity(
    events: Source,
    formula: str = "~ 1",
    *,
    window: Source,
    covariates: Mapping[str, Any] | None = None,
    exposure: str | None = None,
    method: str = "cl",
    pcf: str | PairCorrelation = "auto",
    se: str | Method = "auto",
    cell_size: float | None = None,
    crs: CrsLike = None,
    seed: int = 0,
) -> IntensityFit:
    """Fit which features of a place go with more events, per km² or per resident.

    The intensity at u is exp(βᵀz(u)) events per km², or per unit of ``exposure``, where z holds
    the formula's terms (Guan, Jalilian and Waagepetersen, 2015).

    Parameters
    ----------
    events
        A path, a GeoDataFrame, or a DataFrame with coordinate columns.
    formula
        ``~ terms``. A name is an entry of ``covariates`` or a column of the window.
    window
        Polygons within which every event was recorded. They are the zones of the residuals too.
    covariates
        By name: `Raster`, `Polygons`, `Distance`, `Density`, or the path of a raster.
    exposure
        A covariate or window column of counts, such as people per polygon or per pixel.
    method
        "cl", the composite (Poisson) likelihood; "wcl", which weights it down where events are
        dense; or "ql", the quasi-likelihood, the most precise if the formula is right.
    pcf
        The clustering: "auto" for the family that fits best; "thomas", "matern", "cauchy" or
        "lgcp"; or a `PairCorrelation`, which is used as it is.
    se
        A method of `geoppp.se`, or its name. "auto" is the sandwich with that pair correlation.
    cell_size
        Side in metres of the cells over which the intensity is integrated.
    crs
        The CRS of inputs that carry none; "local" means plain metres.
    seed
        Of the standard errors and checks that draw random numbers.

    Examples
    --------
    The simulated city was made with known coefficients, which the intervals hold:

    >>> import json
    >>> truth = json.loads((city / "truth.json").read_text())["intensity"]
    >>> fit = geoppp.fit_intensity(
    ...     city / "incidents.csv", "~ log(income) + renters + lights + log(station)",
    ...     window=city / "tracts.gpkg", exposure="population",
    ...     covariates={"lights": city / "lights.tif",
    ...                 "station": geoppp.Distance(city / "stations.geojson")})
    >>> row = fit.coefficients.set_index("term").loc["renters"]
    >>> bool(row.ci_low < truth["coefficients"]["renters"] < row.ci_high)
    True
    """
    errors, parsed = resolve_method(se, "intensity"), parse_formula(formula, response=False)
    require_choice("method", method, ESTIMATORS)
    require_pcf(pcf)
    require_count("seed", seed, 0)
    _require_places(window, exposure)
    progress.report("Reading the events")
    study = load_study(events, window, crs)
    progress.report("Reading the covariates")
    names = dict.fromkeys([*parsed.names, *([] if exposure is None else [exposure])])
    sampler = resolve_covariates(
        list(names), covariates, study, event_columns=False, classes=_class_names(parsed)
    )
    division, notes = divide_cells(study, cell_size, pcf)
    size = None if cell_size is None else cell_size / division
    quadrature = build_quadrature(study, sampler, exposure=exposure, cell_size=size)
    kept = quadrature.event_piece >= 0
    notes = study.notes + notes + quadrature.notes  # the last count the events left out
    study = replace(study.keep(kept, "by the quadrature"), notes=notes)
    quadrature = replace(
        quadrature,
        event_piece=quadrature.event_piece[kept],
        event_data=quadrature.event_data[kept].reset_index(drop=True),
    )
    choices = IntensityOptions(exposure, method, pcf, division)
    return fit_pieces(study, sampler, quadrature, parsed, choices, errors, seed)


def fit_pieces(
    study: Study,
    sampler: Sampler,
    quadrature: Quadrature,
    formula: Formula,
    choices: IntensityOptions,
    errors: Method | None,
    seed: int,
) -> IntensityFit:
    """Fit the study's events, all of which lie in a piece of the quadrature."""
    design, at_pieces, at_events = _learn_design(formula, quadrature)
    progress.report("Fitting")
    estimate = _maximise(design, at_pieces, quadrature.weight, at_events.sum(axis=0))
    mean = quadrature.weight * np.exp(at_pieces @ estimate)
    equation = IntensityEquation(
        quadrature.xy, at_pieces, at_pieces, mean, quadrature.event_piece, at_events
    )
    pieces = CellParts(quadrature.grid, quadrature.cell, quadrature.area * 1e6)
    first, method = FirstStep(pieces, study.xy, equation, choices.pcf), choices.method
    notes = _scarcity_notes(*at_events.shape) + (() if method == "cl" else first.notes)
    if method != "cl" and is_clustered(first.clustering.pcf):
        change, equation = _weighted(design, first) if method == "wcl" else _quasi(first)
        estimate = estimate + change
        notes += _disagreement_notes(design, first, equation, change)
    independent = equation.weights.T @ (equation.weights * equation.expected[:, None])
    poisson = sandwich(equation.sensitivity, independent)
    return IntensityFit(
        _study=study,
        _sampler=sampler,
        _design=design,
        _estimate=estimate,
        _equation=equation,
        _poisson=poisson,
        _se=None,
        _uncertainty=Uncertainty(poisson, ""),
        _seed=seed,
        _model_notes=notes,
        _quadrature=quadrature,
        _choices=choices,
        _first=first,
    ).with_se(errors or "auto")


def _require_places(window: object, exposure: object) -> None:
    if window is None:
        raise InputError(
            "An intensity model needs to know where events could have been recorded. Give those "
            "polygons as window= (--window)."
        )
    if exposure is not None and not isinstance(exposure, str):
        raise InputError(
            f"exposure must name a window column or an entry of covariates, not {exposure!r}. For "
            "a raster, use covariates={'people': path} with exposure='people'."
        )


def _class_names(formula: Formula) -> set[str]:
    """The covariates that the formula wraps in C(), whose pixels must not be averaged."""
    factors = [factor for term in formula.terms for factor in term.factors]
    calls = [(factor, factor.tree.func) for factor in factors if isinstance(factor.tree, ast.Call)]
    return {name for factor, call in calls if ast.unparse(call) == "C" for name in factor.names}


def _learn_design(formula: Formula, quadrature: Quadrature) -> tuple[Design, Floats, Floats]:
    """The design, and its matrices at the pieces (m, k) and at the events (n, k)."""
    pieces, events = len(quadrature.data), len(quadrature.event_data)
    data = pd.concat([quadrature.data, quadrature.event_data], ignore_index=True)
    design, matrix = Design.learn(formula, data, "places", quadrature.event_data)
    if events < len(design.columns):
        raise FitError(
            f"Only {counted(events, 'event')} can be used, too few for the "
            f"{len(design.columns)} terms of the formula. Use fewer terms, or more events."
        )
    return design, matrix[:pieces], matrix[pieces:]


def _maximise(design: Design, at_pieces: Floats, weight: Floats, event_sum: Floats) -> Floats:
    try:
        return fit_poisson(at_pieces, weight, event_sum)
    except Diverging as error:
        size = np.abs(error.direction[1:])
        terms = np.array(design.columns[1:])[size > 0.02 * size.max()]
        raise FitError(
            f"Separation: no event lies at some values of {listed(terms)}, as when a class has "
            "no events, so the rate ratio is zero or infinite. Merge classes, take that area out "
            "of the window, or remove the term."
        ) from None


def _weighted(design: Design, first: FirstStep) -> tuple[Floats, IntensityEquation]:
    """The weighted composite likelihood's change from the first step, and its equation."""
    start, weight = first.equation, composite_weights(first.counts)
    at_events = start.event_weights * weight[start.event_piece, None]
    change = _maximise(design, start.design, weight * start.expected, at_events.sum(axis=0))
    return change, start.moved(change, start.design * weight[:, None], at_events)


def _quasi(first: FirstStep) -> tuple[Floats, IntensityEquation]:
    """The quasi-likelihood's change from the first step, and its equation."""
    start, piece = first.equation, first.equation.event_piece
    own = (start.event_weights - start.design[piece]) / (1 + first.counts.repeats[piece, None])
    change, weights = fit_quasi(start.design, start.counts, own.sum(axis=0), first.counts)
    return change, start.moved(change, weights, weights[piece] + own)


def _disagreement_notes(
    design: Design, first: FirstStep, equation: IntensityEquation, change: Floats
) -> tuple[str, ...]:
    """If the formula is right all methods estimate the same thing, so a wide gap says it is not."""
    start = first.equation
    if (np.abs(change) < DISAGREEMENT * np.sqrt(np.diag(inverse(start.sensitivity)))).all():
        return ()
    own, plain = (part.weights @ inverse(part.sensitivity).T for part in (equation, start))
    variance = np.sum((own - plain) * first.counts.times(own - plain), axis=0)
    variance = variance.clip(np.diag(inverse(start.sensitivity)))
    (far,) = np.nonzero(np.abs(change) > DISAGREEMENT * np.sqrt(variance))
    if not len(far):
        return ()
    return (
        f"The estimates of {listed(design.columns[term] for term in far)} are further from those "
        "of method='cl' than chance explains, so the formula misses something. This method gives "
        "more weight to places with few expected events: look at the residuals there.",
    )


def _scarcity_notes(events: int, terms: int) -> tuple[str, ...]:
    if events >= AMPLE_PER_TERM * terms:
        return ()
    return (
        f"With {counted(events, 'event')} for {counted(terms, 'term')}, fewer than "
        f"{AMPLE_PER_TERM} for each, the estimates and intervals are rough.",
    )
