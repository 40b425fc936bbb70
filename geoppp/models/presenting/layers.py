"""A fitted model as layers. The plots and the report draw from the same ones."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, cast

import pandas as pd

from geoppp.basics.errors import listed
from geoppp.basics.names import slugs
from geoppp.gis.reading.layers import Source, notes_of
from geoppp.gis.study.window import Window
from geoppp.models.fit import Fit
from geoppp.models.results.zones import residual_zones
from geoppp.output.content import RasterLayer, Shading, Table, VectorLayer

if TYPE_CHECKING:
    from geoppp.models.multitype.result import MultitypeFit


@dataclass(frozen=True, eq=False)
class Maps:
    """The maps that a fit has, with notes on those that it cannot have."""

    residuals: VectorLayer | None
    zones: Window | None
    rasters: list[RasterLayer]  # each surface, followed by its standard error
    notes: tuple[str, ...]
    inputs: dict[str, str] = field(default_factory=dict)
    paths: tuple[Path, ...] = ()


def fit_maps(fit: Fit, zones: Source | None) -> Maps:
    notes: tuple[str, ...] = ()
    rasters = []
    if names := fit._sampler.event_names:
        notes += (f"There are no surfaces, because {listed(names)} is known only at the events.",)
    elif fit._study.window is None:
        notes += ("There are no surfaces, because they need a window (window=, --window).",)
    else:
        rasters = surface_layers(fit)
    if zones is None and fit._study.window is None:
        notes += ("There are no residuals, because they need a window or zones (zones=, --zones).",)
        return Maps(None, None, rasters, notes)
    residuals, areas = residual_layer(fit, zones)
    notes += notes_of(residuals.table)
    if zones is None:
        return Maps(residuals, areas, rasters, notes)
    paths = (areas.path,) if areas.path else ()
    return Maps(residuals, areas, rasters, notes, {"zones": areas.name}, paths)


def type_slugs(fit: Fit) -> dict[str, str]:
    """By type, its part of column and layer names. An intensity model has no types."""
    if fit._model != "multitype":
        return {}
    types = cast("MultitypeFit", fit)._types
    return dict(zip(types, slugs(types), strict=True))


def residual_layer(fit: Fit, zones: Source | None = None) -> tuple[VectorLayer, Window]:
    """The layer, with a style for each type, and its zones in the working CRS."""
    table = fit.residuals(zones)
    styles = [
        Shading(kind, f"z_{slug}", "z", missing="No events, or z undefined")
        for kind, slug in type_slugs(fit).items()
    ] or [Shading("Standardised residual", "z", "z", missing="Not modelled", count="observed")]
    about = "Observed and expected events by zone; z is their difference in standard deviations"
    areas = residual_zones(fit._study, zones)[0]
    return VectorLayer("residuals", table, about, tuple(styles)), areas


def event_layer(fit: Fit) -> VectorLayer | None:
    if fit._model != "multitype":
        return None
    table = cast("MultitypeFit", fit)._event_probabilities()
    styles = tuple(Shading(kind, f"p_{slug}") for kind, slug in type_slugs(fit).items())
    about = "Each event, with the probability of each type at its place and a 95% interval"
    return VectorLayer("probabilities", table, about, styles)


def surface_layers(fit: Fit) -> list[RasterLayer]:
    surface = fit.surface()
    meanings = {
        f"probability_{slug}": f"Probability that an event here is {kind}"
        for kind, slug in type_slugs(fit).items()
    } or {"intensity": "Expected events per km²"}
    if "rate" in surface:
        meanings["rate"] = f"Expected events per unit of {fit._settings['exposure']}"
    return [
        RasterLayer(name + suffix, surface[name + suffix], surface.grid, surface.crs, about + words)
        for name, about in meanings.items()
        for suffix, words in (("", ""), ("_se", ": standard error"))
    ]


def tables(fit: Fit) -> list[Table]:
    covariance = fit.covariance.rename_axis("term").reset_index(allow_duplicates=True)
    found = [
        Table("coefficients", fit.coefficients, "Estimates, errors, and ratios with 95% intervals"),
        Table("covariance", covariance, "Covariance of the estimates"),
        Table("pcf", fit._pcf_table(), "Pair correlation by distance r, in metres"),
    ]
    if names := type_slugs(fit):
        types = pd.DataFrame({"type": list(names), "name": list(names.values())})
        found.append(Table("types", types, "Each type, and its name in columns and layers"))
    return found
