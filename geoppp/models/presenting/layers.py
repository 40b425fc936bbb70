"""A fitted model as layers. The plots and the report draw from the same ones."""

from dataclasses import dataclass, field
from pathlib import Path

from geoppp.gis.reading.layers import Source, notes_of
from geoppp.gis.study.window import Window
from geoppp.models.regression.fitted import Fitted
from geoppp.models.results.zones import residual_zones
from geoppp.notes.note import Note
from geoppp.output.content import RasterLayer, Table, VectorLayer


@dataclass(frozen=True, eq=False)
class Maps:
    """The maps that a fit has, with notes on those that it cannot have."""

    residuals: VectorLayer | None
    zones: Window | None
    rasters: list[RasterLayer]  # each surface, followed by its standard error
    notes: tuple[Note, ...]
    inputs: dict[str, str] = field(default_factory=dict)
    paths: tuple[Path, ...] = ()


def fit_maps(fit: Fitted, zones: Source | None) -> Maps:
    notes: tuple[Note, ...] = ()
    rasters = []
    if names := fit.solution.sampler.event_names:
        notes += (Note("no_surfaces_from_event_columns", names=names),)
    elif fit.solution.study.window is None:
        notes += (Note("no_surfaces_without_window"),)
    else:
        rasters = surface_layers(fit)
    if zones is None and fit.solution.study.window is None:
        notes += (Note("no_residuals_without_zones"),)
        return Maps(None, None, rasters, notes)
    residuals, areas = residual_layer(fit, zones)
    notes += notes_of(residuals.table)
    if zones is None:
        return Maps(residuals, areas, rasters, notes)
    paths = (areas.path,) if areas.path else ()
    return Maps(residuals, areas, rasters, notes, {"zones": areas.name}, paths)


def residual_layer(fit: Fitted, zones: Source | None = None) -> tuple[VectorLayer, Window]:
    """The layer, with a style for each type, and its zones in the working CRS."""
    table = fit.solution.residuals(fit.uncertainty, zones)
    about = "Observed and expected events by zone; z is their difference in standard deviations"
    areas = residual_zones(fit.solution.study, zones)[0]
    return VectorLayer("residuals", table, about, fit.solution.wording.residual_styles), areas


def surface_layers(fit: Fitted) -> list[RasterLayer]:
    surface = fit.solution.surface(fit.uncertainty)
    return [
        RasterLayer(name + suffix, surface[name + suffix], surface.grid, surface.crs, about + words)
        for name, (_, about) in fit.solution.wording.surfaces.items()
        for suffix, words in (("", ""), ("_se", ": standard error"))
    ]


def tables(fit: Fitted) -> list[Table]:
    pcf = fit.solution.pcf_table(fit.uncertainty)
    covariance = fit.covariance.rename_axis("term").reset_index(allow_duplicates=True)
    return [
        Table("coefficients", fit.coefficients, "Estimates, errors, and ratios with 95% intervals"),
        Table("covariance", covariance, "Covariance of the estimates"),
        Table("pcf", pcf, "Pair correlation by distance r, in metres"),
        *fit.solution.tables,
    ]
