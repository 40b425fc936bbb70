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
from geoppp.gis.streets.snapping import Streets
from geoppp.gis.study.coverage import with_coverage
from geoppp.gis.study.study import Study, load_study
from geoppp.gis.study.voids import AtRisk
from geoppp.models.intensity.result import IntensityFit, clustering_of
from geoppp.models.kernels.density_result import KernelDensity
from geoppp.models.kernels.streets import StreetDensity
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
    if is_on_streets(intensity):
        raise InputError(
            "This intensity is per km of street, so K must be measured along them. Give streets=."
        )
    if is_listed(intensity):
        return _from_values(events, window, intensity, crs)
    study = load_study(events, window, crs)
    if intensity is None:
        return GivenIntensity(with_coverage(study))
    if isinstance(intensity, IntensityFit):
        return _from_fit(study, intensity)
    if isinstance(intensity, KernelDensity):
        note = Note("kernel_absorbs_clustering", bandwidth=intensity.bandwidth)
        return _checked(study, values_at_events(study, intensity.surface()), (note,))
    return _checked(study, values_at_events(study, intensity))


def is_on_streets(intensity: object) -> bool:
    if isinstance(intensity, IntensityFit):
        return intensity._fitted.solution.segment_pieces is not None
    return isinstance(intensity, StreetDensity)


def is_listed(intensity: object) -> bool:
    return isinstance(intensity, np.ndarray | pd.Series | list | tuple)


def _from_values(events: Source, window: Source, values: Any, crs: CrsLike) -> GivenIntensity:
    numbers, study = _numbers(events, values), load_study(events, window, crs)
    if numbers.shape == (len(study.xy),):
        return _checked(study, numbers)
    table, name = with_value_column(events, values, crs)
    study = load_study(table, window, crs)
    return _checked(study, study.events[name].to_numpy())


def _numbers(events: Source, values: Any) -> Floats:
    if isinstance(events, pd.DataFrame):
        values = in_row_order(values, events.index)
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError("intensity must hold numbers of events per km², one for each.") from None


def with_value_column(events: Source, values: Any, crs: CrsLike) -> tuple[pd.DataFrame, str]:
    """As a column, whose name is given, the values follow their events when some are left out."""
    numbers, table = _numbers(events, values), read_events(events, crs=crs)
    if numbers.shape != (len(table),):
        raise InputError(
            f"intensity has the shape {numbers.shape}, but there are "
            f"{counted(len(table), 'event')}. Give one value for each."
        )
    name = free_name("given intensity", table.columns)
    return table.assign(**{name: numbers}), name


def values_at_events(study: Study, source: Any, streets: Streets | None = None) -> Floats:
    """From a number, a column's name, or a raster or polygons."""
    if isinstance(source, Real):
        require_positive("intensity", source)
        return np.full(len(study.xy), float(source))
    if isinstance(source, str) and not Path(source).exists():
        sampler = resolve_covariates([source], None, study, event_columns=True, streets=streets)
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
    clustering_of(fit, "K about a fit", "Fit the points, or give its surface() as intensity=.")
    model = fit._fitted.solution
    window = model.study.window
    frame, quadrature, pieces = model.study.frame, model.data.support, model.data.cells
    if (frame.crs is None) != (study.frame.crs is None):
        raise InputError("The fit and the events must both have a CRS, or both be 'local'.")
    assert study.window is not None and window is not None
    xy = frame.transform_from(study.xy, study.frame.crs)
    if not shapely.equals_exact(study.window.union, window.union):
        return _checked(study, model.years * model.at(xy, fit._fitted.uncertainty)["intensity"])
    piece = quadrature.locate(xy)
    study = study.keep(piece >= 0, "where the fit has no covariate or no exposure")
    values = (KM2 * model.expected / quadrature.area)[piece[piece >= 0]]
    whole = pieces.area.sum() > (1 - 1e-6) * window.area
    cover = None if whole else (pieces.grid, pieces.gather(pieces.area))
    advice = Note("not_the_fits_events")
    ground = AtRisk(quadrature.xy, quadrature.zone, quadrature.weight)
    own_zones = replace(study, window=window, zone=quadrature.zone[piece[piece >= 0]])
    study = replace(study, notes=with_coverage(own_zones, ground, model.exposure).notes)
    return GivenIntensity(study, values, cover, _area_misfit(values, pieces.area.sum(), advice))


def require_positive_intensity(values: Floats) -> None:
    if bad := int((~(np.isfinite(values) & (values > 0))).sum()):
        raise InputError(
            f"The intensity is missing, zero or negative at {bad:,} of "
            f"{counted(len(values), 'event')}. It must be positive throughout the window: use a "
            "window within the area that it covers."
        )


def _checked(study: Study, values: Floats, notes: tuple[Note, ...] = ()) -> GivenIntensity:
    require_positive_intensity(values)
    assert study.window is not None
    notes += _area_misfit(values, study.window.area, Note("check_intensity_unit"))
    return GivenIntensity(with_coverage(study.with_datum_notes()), values, None, notes)


def _area_misfit(values: Floats, area: float, advice: Note) -> tuple[Note, ...]:
    return intensity_misfit(float(np.sum(KM2 / values)) / area, "window's area", advice)


def intensity_misfit(ratio: float, ground: str, advice: Note) -> tuple[Note, ...]:
    """``ratio`` is that of Σ 1/λ to the ``ground``."""
    if 1 / FAR_OFF < ratio < FAR_OFF:
        return ()
    return (Note("intensity_misfits", ratio=ratio, ground=ground, advice=advice),)
