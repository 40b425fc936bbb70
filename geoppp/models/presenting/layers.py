"""A fitted model as layers. The plots and the report draw from the same ones."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from geoppp.basics.arrays import Ints, sum_by
from geoppp.basics.errors import listed
from geoppp.gis.reading.layers import Source, notes_of
from geoppp.gis.study.window import Window
from geoppp.models.regression.fitted import Fitted
from geoppp.models.results.copied_columns import without_rows
from geoppp.models.results.hidden_zones import HiddenZones
from geoppp.models.results.small_counts import rows_to_hide
from geoppp.models.results.zones import residual_zones
from geoppp.notes.note import Note
from geoppp.output.content import RasterLayer, Shading, Table, VectorLayer


@dataclass(frozen=True, eq=False)
class Maps:
    """The maps that a fit has, with notes on those that it cannot have."""

    residuals: VectorLayer | None
    zones: Window | None
    rasters: list[RasterLayer]  # each surface, followed by its standard error
    notes: tuple[Note, ...]
    inputs: dict[str, str] = field(default_factory=dict)
    paths: tuple[Path, ...] = ()
    hidden: HiddenZones | None = None


def fit_maps(fit: Fitted, zones: Source | None, least: int = 1) -> Maps:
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
    residuals, areas, hidden = residual_layer(fit, zones, least)
    notes += notes_of(residuals.table)
    if zones is None:
        return Maps(residuals, areas, rasters, notes, hidden=hidden)
    return Maps(residuals, areas, rasters, notes, {"zones": areas.name}, areas.paths, hidden)


def residual_layer(
    fit: Fitted, zones: Source | None = None, least: int = 1
) -> tuple[VectorLayer, Window, HiddenZones | None]:
    """The layer, with a style for each type, its zones in the working CRS, and which of them it
    hides for counts from 1 to ``least`` − 1."""
    table = (
        fit.window_residuals if zones is None else fit.solution.residuals(fit.uncertainty, zones)
    )
    about = "Observed and expected events by zone; z is the normal score of the count"
    areas, zone, _ = residual_zones(fit.solution.study, zones)
    layer = VectorLayer("residuals", table, about, fit.solution.wording.residual_styles)
    if least == 1:
        return layer, areas, None
    hidden = hidden_zones(fit, table, areas, zone, least)
    return without_small_counts(layer, fit, hidden, len(areas.table.columns)), areas, hidden


def points_layer(fit: Fitted) -> tuple[VectorLayer | None, tuple[Note, ...]]:
    """The layer of the events, if the model has one, and notes that say what it holds."""
    layer = fit.solution.event_layer(fit.uncertainty)
    if layer is None:
        return None, ()
    own = [name for name in fit.solution.study.events if name != "geometry"]
    columns = f", with its columns {listed(own)}" if own else ""
    written = Note("events_written", layer=layer.name, columns=columns)
    return layer, (*notes_of(layer.table), written)


def hidden_zones(
    fit: Fitted, table: pd.DataFrame, areas: Window, zone: Ints, least: int
) -> HiddenZones:
    """A zone's types all go together. Every layer of the same zones loses the same rows."""
    model = fit.solution
    counts = table[[f"observed{ending}" for ending in _endings(fit)]].to_numpy(float)
    terms = sum_by(zone + 1, model.event_terms(), len(table) + 1)[1:]
    sums = terms / counts.sum(axis=1, keepdims=True).clip(1)
    streets = getattr(model, "segment_pieces", None)
    also = streets.counts.revealing_zones(areas, least) if streets else None
    return HiddenZones(areas.polygons, counts, sums, rows_to_hide(counts, least, sums, also), least)


def without_small_counts(
    layer: VectorLayer, fit: Fitted, hidden: HiddenZones, copied: int
) -> VectorLayer:
    """Blank the hidden zones' rows, whose first ``copied`` columns are the user's.

    Expected counts of several types add up to the zone's total. With covariates, expected counts
    give equations that whole numbers may meet in only one way.
    """
    if not hidden.rows.any():
        return layer
    model = fit.solution
    is_flat = hidden.sums.shape[1] == hidden.counts.shape[1] == 1
    table = without_rows(
        layer.table,
        hidden.rows,
        hidden.counts,
        ours=[name for name in layer.table.columns[copied:] if not is_flat or name != "expected"],
        copied=copied,
        exposure=getattr(model, "exposure", None),
        covariates=model.sampler.names,
    )
    styles = tuple(
        replace(style, missing=f"Hidden, or {style.missing.lower()}")
        for style in layer.styles
        if isinstance(style, Shading)
    )
    return replace(layer, table=table, styles=styles)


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
