"""The intensity at each event, from whatever `k_function` is given for it."""

import os
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import InputError, counted, require_positive
from geoppp.basics.grid import Grid
from geoppp.basics.names import free_name
from geoppp.basics.units import KM2
from geoppp.gis.covariates.sampler import resolve_covariates
from geoppp.gis.covariates.specs import Polygons, Raster
from geoppp.gis.crs import CrsLike
from geoppp.gis.reading.events import read_events
from geoppp.gis.reading.layers import Source
from geoppp.gis.study.coverage import with_coverage
from geoppp.gis.study.study import Study, load_study
from geoppp.gis.study.voids import AtRisk
from geoppp.models.intensity.result import IntensityFit, of_points
from geoppp.models.kernels.density import KernelDensity
from geoppp.models.results.surface import Surface
from geoppp.models.sums.statistic import in_row_order
from geoppp.notes.note import Note

FAR_OFF = 5.0  # Σ 1/λ and the window's area differ by this factor only if λ is wrong; a judgement


@dataclass(frozen=True, eq=False)
class GivenIntensity:
    study: Study
    values: Floats | None = None  # (n,) events per km², all positive; None if even
    cover: tuple[Grid, Floats] | None = None  # the m² in each cell, if not all the window counts
    notes: tuple[Note, ...] = ()


def study_with_intensity(
    events: Source, window: Source, intensity: Any, crs: CrsLike
) -> GivenIntensity:
    """Read the events and the window, and find the intensity at each event."""
    if isinstance(intensity, np.ndarray | pd.Series | list | tuple):
        return _from_values(events, window, intensity, crs)
    study = load_study(events, window, crs)
    if intensity is None:
        return GivenIntensity(with_coverage(study))
    if isinstance(intensity, IntensityFit):
        return _from_fit(study, intensity)
    if isinstance(intensity, Real):
        require_positive("intensity", intensity)
        return _checked(study, np.full(len(study.xy), float(intensity)))
    if isinstance(intensity, KernelDensity):
        note = Note("kernel_absorbs_clustering", bandwidth=intensity.bandwidth)
        return _checked(study, _sampled(study, intensity.surface()), (note,))
    return _checked(study, _sampled(study, intensity))


def _from_values(events: Source, window: Source, values: Any, crs: CrsLike) -> GivenIntensity:
    if isinstance(events, pd.DataFrame):
        values = in_row_order(values, events.index)
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError("intensity must hold numbers of events per km², one for each.") from None
    study = load_study(events, window, crs)
    if numbers.shape == (len(study.xy),):
        return _checked(study, numbers)
    # As a column, the values follow their events when some are left out.
    table = read_events(events, crs=crs)
    if numbers.shape != (len(table),):
        raise InputError(
            f"intensity has the shape {numbers.shape}, but there are "
            f"{counted(len(table), 'event')}. Give one value for each."
        )
    name = free_name("given intensity", table.columns)
    study = load_study(table.assign(**{name: numbers}), window, crs)
    return _checked(study, study.events[name].to_numpy())


def _sampled(study: Study, source: Any) -> Floats:
    if isinstance(source, str) and not Path(source).exists():
        sampler = resolve_covariates([source], None, study, event_columns=True)
    elif isinstance(source, str | os.PathLike | Raster | Polygons | Surface):
        layer = Raster(source) if isinstance(source, Surface) else source
        sampler = resolve_covariates(
            ["intensity"], {"intensity": layer}, study, event_columns=False
        )
    else:
        raise InputError(
            "intensity must be a result of fit_intensity or kernel_density, a raster, a column's "
            f"name, a value for each event or a number; not a {type(source).__name__}."
        )
    values = sampler.at_events(study).iloc[:, 0]
    if isinstance(values.dtype, pd.CategoricalDtype):
        raise InputError("intensity must hold numbers of events per km², and holds classes.")
    return values.to_numpy(float)


def _from_fit(study: Study, fit: IntensityFit) -> GivenIntensity:
    """On its own window, the area that a fit left out is no part of K's window either."""
    model = of_points(fit, "K about a fit", "Fit the points, or give its surface() as intensity=.")
    window = model.study.window
    frame, quadrature, pieces = model.study.frame, model.quadrature, model.clustering.pieces
    if (frame.crs is None) != (study.frame.crs is None):
        raise InputError("The fit and the events must both have a CRS, or both be 'local'.")
    assert study.window is not None and window is not None
    xy = frame.transform_from(study.xy, study.frame.crs)
    if not shapely.equals_exact(study.window.union, window.union):
        return _checked(study, model.at(xy, fit._fitted.uncertainty)["intensity"])
    piece = quadrature.locate(xy)
    study = study.keep(piece >= 0, "where the fit has no covariate or no exposure")
    values = (KM2 * model.equation.expected / quadrature.area)[piece[piece >= 0]]
    whole = pieces.area.sum() > (1 - 1e-6) * window.area
    cover = None if whole else (pieces.grid, pieces.gather(pieces.area))
    advice = Note("not_the_fits_events")
    ground = AtRisk(quadrature.xy, quadrature.zone, quadrature.weight)
    own_zones = replace(study, window=window, zone=quadrature.zone[piece[piece >= 0]])
    study = replace(study, notes=with_coverage(own_zones, ground, model.options.exposure).notes)
    return GivenIntensity(study, values, cover, _misfit_notes(values, pieces.area.sum(), advice))


def _checked(study: Study, values: Floats, notes: tuple[Note, ...] = ()) -> GivenIntensity:
    if bad := int((~(np.isfinite(values) & (values > 0))).sum()):
        raise InputError(
            f"The intensity is missing, zero or negative at {bad:,} of "
            f"{counted(len(values), 'event')}. It must be positive throughout the window: use a "
            "window within the area that it covers."
        )
    assert study.window is not None
    notes += _misfit_notes(values, study.window.area, Note("check_intensity_unit"))
    return GivenIntensity(with_coverage(study.with_datum_notes()), values, None, notes)


def _misfit_notes(values: Floats, area: float, advice: Note) -> tuple[Note, ...]:
    if 1 / FAR_OFF < (ratio := float(np.sum(KM2 / values)) / area) < FAR_OFF:
        return ()
    return (Note("intensity_misfits", ratio=ratio, advice=advice),)
