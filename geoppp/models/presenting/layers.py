"""A fitted model as layers. The plots and the report draw from the same ones."""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import pandas as pd

from geoppp.basics.arrays import Ints, sum_by
from geoppp.basics.errors import listed
from geoppp.gis.reading.layers import Source, notes_of
from geoppp.gis.study.window import Window
from geoppp.models.regression.fitted import Fitted
from geoppp.models.results.zones import residual_zones
from geoppp.notes.note import Note
from geoppp.output.content import Counts, RasterLayer, Revealing, Table, VectorLayer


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
    return Maps(residuals, areas, rasters, notes, {"zones": areas.name}, areas.paths)


def residual_layer(fit: Fitted, zones: Source | None = None) -> tuple[VectorLayer, Window]:
    """The layer, with a style for each type, and its zones in the working CRS."""
    table = (
        fit.window_residuals if zones is None else fit.solution.residuals(fit.uncertainty, zones)
    )
    about = "Observed and expected events by zone; z is the normal score of the count"
    areas, zone, _ = residual_zones(fit.solution.study, zones)
    styles, revealing = fit.solution.wording.residual_styles, by_zone(fit, table, areas, zone)
    return VectorLayer("residuals", table, about, styles, revealing=revealing), areas


def points_layer(fit: Fitted) -> tuple[VectorLayer | None, tuple[Note, ...]]:
    """The layer of the events, if the model has one, and notes that say what it holds."""
    layer = fit.solution.event_layer(fit.uncertainty)
    if layer is None:
        return None, ()
    own = [name for name in fit.solution.study.events if name != "geometry"]
    columns = f", with its columns {listed(own)}" if own else ""
    written = Note("events_written", layer=layer.name, columns=columns)
    return layer, (*notes_of(layer.table), written)


def by_zone(fit: Fitted, table: pd.DataFrame, areas: Window, zone: Ints) -> Revealing:
    """What a table of the zones reveals. Every such table loses the same rows.

    Expected counts of several types add up to the zone's total. With covariates, expected counts
    give equations that whole numbers may meet in only one way.
    """
    model, copied = fit.solution, len(areas.table.columns)

    @cache
    def counts() -> Counts:
        values = table[[f"observed{ending}" for ending in _endings(fit)]].to_numpy(float)
        terms = sum_by(zone + 1, model.event_terms(), len(table) + 1)[1:]
        sums = terms / values.sum(axis=1, keepdims=True).clip(1)
        streets = getattr(model, "segment_pieces", None)
        return Counts(
            values, sums, areas.polygons, segments=streets and streets.counts.in_zones(areas)
        )

    is_flat = len(model.design.columns) == len(_endings(fit)) == 1
    ours = [name for name in table.columns[copied:] if not is_flat or name != "expected"]
    exposure = getattr(model, "exposure", None)
    return Revealing(counts, ours, None, copied, exposure, model.sampler.names)


def _endings(fit: Fitted) -> list[str]:
    """What follows "observed" in the name of each column of counts."""
    return [style.column.removeprefix("z") for style in fit.solution.wording.residual_styles]


def surface_layers(fit: Fitted) -> list[RasterLayer]:
    surface = fit.usual_surface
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
        *([Table("pcf", pcf, "Pair correlation by distance r, in metres")] if pcf.shape[1] else []),
        *fit.solution.tables,
    ]
