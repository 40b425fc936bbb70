"""Intensity regression: from files and a formula to a fitted model."""

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from geoppp.basics import progress
from geoppp.basics.errors import InputError, require_choice, require_count
from geoppp.gis.covariates.sampler import resolve_covariates
from geoppp.gis.crs import CrsLike
from geoppp.gis.quadrature.build import build_quadrature
from geoppp.gis.reading.layers import Source
from geoppp.gis.study.coverage import with_coverage
from geoppp.gis.study.study import load_study
from geoppp.gis.study.voids import AtRisk
from geoppp.models.formulas.parsing import Formula, parse_formula
from geoppp.models.intensity.clustering import divide_cells, require_pcf
from geoppp.models.intensity.estimators import ESTIMATORS, IntensityOptions
from geoppp.models.intensity.result import IntensityFit
from geoppp.models.intensity.solution import solve_intensity
from geoppp.models.regression.fitted import Fitted
from geoppp.models.regression.methods import Method, resolve_method
from geoppp.notes.note import by_level
from geoppp.stats.clustering.pair_correlation import PairCorrelation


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
    used = study.keep(kept, "where a covariate is missing or there is no exposure")
    many_lost = by_level(used.notes[len(study.notes) :])[0]  # the quadrature counts them anyway
    study = replace(used, notes=study.notes + notes + many_lost + quadrature.notes)
    ground = AtRisk(quadrature.xy, quadrature.zone, quadrature.weight)
    study = with_coverage(study.with_datum_notes(), ground, exposure)
    quadrature = replace(
        quadrature,
        event_piece=quadrature.event_piece[kept],
        event_data=quadrature.event_data[kept].reset_index(drop=True),
    )
    options = IntensityOptions(exposure, method, pcf, division)
    solution = solve_intensity(study, sampler, quadrature, parsed, options, seed)
    return IntensityFit(Fitted.of(solution, errors))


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
