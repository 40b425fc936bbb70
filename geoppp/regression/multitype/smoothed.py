"""The smoothed map of a multitype fit: a latent field in the odds of each type against the rest."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.special import expit, logit

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.errors import counted
from geoppp._util.grid import Grid
from geoppp._util.notes import Note
from geoppp.io.content import Shading
from geoppp.io.names import slugs
from geoppp.io.sources import Source
from geoppp.regression.effects import typical_value
from geoppp.regression.fitted import Fitted
from geoppp.regression.multitype.solution import MultitypeSolution
from geoppp.regression.smoothing import Smoothed, SmoothedWording
from geoppp.space.zones import Surface, map_cells, residual_zones, surface_of_cells, with_columns
from geoppp.stats.estimating import independent_basis, summing_matrix
from geoppp.stats.field.fit import Posterior, fit_field
from geoppp.stats.field.likelihood import UnitShares
from geoppp.stats.field.prior import LatentRows, Scales, Units, interpolation, node_grid
from geoppp.stats.multinomial.regression import log_probabilities
from geoppp.stats.pooling import pool_labels
from geoppp.stats.posterior_rates import SharePlaces, SharePosterior, smoothed_shares

MIN_NODES = 8000  # a budget of time, as is two nodes for each event beyond that


class _Map(NamedTuple):
    grid: Grid
    cells: Ints  # inside the window
    xy: Floats  # their centres
    occupied: Ints  # the cells that hold events, in order: the units
    basis: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothedTypes(Smoothed):
    fit: Fitted[MultitypeSolution]
    map: _Map

    def surface(self) -> Surface:
        return self._on_cells(self._columns(self._in_cells, "probability"))

    def exceedance(self, ratio: float) -> Surface:
        return self._on_cells(self._chances(self._in_cells, ratio))

    def at(self, table: gpd.GeoDataFrame, xy: Floats) -> dict[str, Floats]:
        model, grid = self.fit.solution, self.map.grid
        matrix = model.design.matrix(model.sampler.at_points(xy, table))
        region = model.study.window.union if model.study.window else shapely.box(*grid.bounds)
        is_inside = shapely.dwithin(region, shapely.points(xy), 1.0)
        matrix = np.where(is_inside[:, None], matrix, np.nan)
        return self._columns(self._shares(self._places(xy, matrix)), "p")

    def zones(self, zones: Source | None) -> gpd.GeoDataFrame:
        """Each is the mean over the places of a zone's events or, with none, at its middle."""
        model = self.fit.solution
        layer, zone, notes = residual_zones(model.study, zones)
        count, types = len(layer.polygons), len(model.types)
        observed = summing_matrix(zone, count, 1.0) @ np.eye(types)[model.codes]
        empty = np.flatnonzero(~observed.any(axis=1) & ~shapely.is_empty(layer.polygons))
        middles = shapely.get_coordinates(shapely.point_on_surface(layer.polygons[empty]))
        matrix = np.vstack([self._at_events, self._typical(middles)])
        zone = np.where(np.isfinite(matrix[:, 0]), np.append(zone, empty), -1)
        places = self._places(np.vstack([model.study.xy, middles]), matrix)
        shares = self._shares(places, _means(zone, count))
        names = (f"observed_{slug}" for slug in slugs(model.types))
        columns = dict(zip(names, observed.T.astype(np.int64), strict=True))
        columns |= self._columns(shares, "probability") | self._chances(shares, 1.0)
        return with_columns(layer.table, columns, notes, layer)

    def effect_variance(self, shape: float) -> float:
        """The correlation of two events in one cell."""
        return 1 / (1 + shape)

    @cached_property
    def _in_cells(self) -> list[SharePosterior]:
        places = self._places(self.map.xy, self._typical(self.map.xy))
        return self._shares(places) if self.min_count == 1 else self._pooled(places)

    def _pooled(self, cells: SharePlaces) -> list[SharePosterior]:
        """Each type has its own pools, with enough events both of it and of the rest."""
        model, grid, shares = self.fit.solution, self.map.grid, []
        events = self._places(model.study.xy, self._at_events)
        cell = np.append(grid.cell_of(model.study.xy), self.map.cells)
        used, place = np.unique(cell, return_inverse=True)
        of_event, of_cell = np.split(place, [model.n_events])
        for kind in range(len(self.posteriors)):
            sides = np.column_stack([model.codes == kind, model.codes != kind])
            pool = pool_labels(grid, used, sum_by(of_event, sides, len(used)), self.min_count)
            means = _means(pool[of_event], pool.max() + 1)
            pooled = self._shares(events, means)[kind]
            change = logit(pooled.mean) - logit(means @ events.trend[:, kind])
            mean = expit(logit(cells.trend[:, kind]) + change[pool[of_cell]])
            shares.append(SharePosterior(mean, pooled.size[pool[of_cell]]))
        if len(shares) == 1:
            return [shares[0], replace(shares[0], mean=1 - shares[0].mean)]
        return [replace(each, mean=each.mean / sum(one.mean for one in shares)) for each in shares]

    def _shares(
        self, places: SharePlaces, means: sparse.csr_array | None = None
    ) -> list[SharePosterior]:
        return smoothed_shares(list(self.posteriors.values()), places, means)

    def _places(self, xy: Floats, matrix: Floats) -> SharePlaces:
        """Places (n, 2) with these rows of the design, which are NaN where it is unknown."""
        occupied, cell = self.map.occupied, self.map.grid.cell_of(xy)
        unit = np.searchsorted(occupied, cell).clip(max=len(occupied) - 1)
        nodes = next(iter(self.posteriors.values())).units.scales.grid
        rows = LatentRows(interpolation(xy, nodes), np.nan_to_num(matrix) @ self.map.basis)
        return SharePlaces(
            rows, _trend(self.fit.solution, matrix), np.where(occupied[unit] == cell, unit, -1)
        )

    def _typical(self, xy: Floats) -> Floats:
        """The design at places, for a typical event."""
        sampler = self.fit.solution.sampler
        blank = dict.fromkeys(sampler.event_names, np.zeros(len(xy)))
        return self._as_typical(sampler.table(sampler.values_at(xy) | blank, len(xy)))

    @cached_property
    def _at_events(self) -> Floats:
        return self._as_typical(self.fit.solution.event_data)

    def _as_typical(self, data: pd.DataFrame) -> Floats:
        model, rows = self.fit.solution, np.zeros(len(data), int)
        typical = {
            name: typical_value(self.fit, model.event_data[name]).array[rows]
            for name in model.sampler.event_names
        }
        return model.design.matrix(data.assign(**typical))

    def _columns(self, shares: list[SharePosterior], prefix: str) -> dict[str, Floats]:
        names = (f"{prefix}_{slug}" for slug in slugs(self.fit.solution.types))
        each = map(SharePosterior.columns, shares, names)
        return {name: values for columns in each for name, values in columns.items()}

    def _chances(self, shares: list[SharePosterior], ratio: float) -> dict[str, Floats]:
        model = self.fit.solution
        limits = expit(logit(_trend(model, self._at_events).mean(axis=0)) + math.log(ratio))
        named = zip(slugs(model.types), shares, limits, strict=True)
        return {f"exceedance_{slug}": share.chance_over(limit) for slug, share, limit in named}

    def _on_cells(self, bands: dict[str, Floats]) -> Surface:
        crs = self.fit.solution.study.frame.crs
        return surface_of_cells(self.map.grid, crs, self.map.cells, bands)


def smooth_types(fit: Fitted[MultitypeSolution]) -> SmoothedTypes:
    model = fit.solution
    xy, matrix = model.study.xy, model.design.matrix(model.event_data)
    grid, cells, centres = map_cells(model.study, None)
    occupied, unit, totals = np.unique(grid.cell_of(xy), return_inverse=True, return_counts=True)
    step = max(math.sqrt(grid.size / max(MIN_NODES, 2 * len(xy))), 1)
    nodes = node_grid(grid, step * grid.dx)
    means = _means(unit, len(occupied))
    basis = independent_basis(means @ matrix, totals / len(xy))
    rows = LatentRows(interpolation(xy, nodes), matrix @ basis).combined(means)
    # Types cannot show a field as fine as the nodes, so its variance would be the prior's alone.
    units = Units(rows.averaging, rows.terms, Scales.on(nodes, 1.0), np.zeros(len(occupied)))
    offsets = logit(means @ _trend(model, matrix))
    posteriors: dict[str, Posterior[UnitShares]] = {}
    for kind, name in enumerate(model.types[:1] if len(model.types) == 2 else model.types):
        counts = sum_by(unit, model.codes == kind)
        likelihood = UnitShares(counts, offsets[:, kind], 10.0, 1.0 * totals)
        posteriors[f"the share of {name}"] = fit_field(units, likelihood, model.seed)
    notes = []
    if any(each.likelihood.has_effects for each in posteriors.values()):
        notes.append(Note("smoothed_own_cells", size=grid.dx))
    if names := model.sampler.event_names:
        notes.append(Note("smoothed_for_typical_event", names=names))
    return SmoothedTypes(
        fit=fit,
        wording=_wording(model, len(posteriors)),
        posteriors=posteriors,
        smoothing_notes=tuple(notes),
        map=_Map(grid, cells, centres, occupied, basis),
    )


def _trend(model: MultitypeSolution, matrix: Floats) -> Floats:
    """The fitted probabilities (n, types)."""
    return np.exp(log_probabilities(matrix, model.estimate)).clip(1e-12, 1 - 1e-12)


def _means(label: Ints, count: int) -> sparse.csr_array:
    """The matrix that averages rows by label. It skips −1."""
    return summing_matrix(label, count, 1 / np.bincount(label + 1)[label + 1])


def _wording(model: MultitypeSolution, shown: int) -> SmoothedWording:
    """Of two types only the first is shown, since the other mirrors it."""
    named = list(zip(model.types, slugs(model.types), strict=True))[:shown]
    chances = [
        Shading(f"{kind}: chance of raised odds", f"exceedance_{slug}") for kind, slug in named
    ]
    lead = "Smoothed probability of " if shown == 1 else ""
    return SmoothedWording(
        heading=f"Smoothed map of the types of {counted(model.n_events, 'event')}",
        bands={
            f"probability_{slug}": (lead + kind, f"Probability of {kind}") for kind, slug in named
        },
        main=f"probability_{named[0][1]}",
        limit=1.0,
        chances={f"exceedance_{slug}": (kind, f"odds of {kind}") for kind, slug in named},
        measure="odds",
        zone_styles=(*(Shading(kind, f"probability_{slug}") for kind, slug in named), *chances),
        caption="The probability that an event at each place is of each type, given both the "
        "covariates and the events nearby. Where events are few, the map follows the trend. "
        "Each map has its own log scale.",
        methods="The fitted odds of each type against the rest were multiplied by the exponential "
        "of a Gaussian random field that varies over several lengths, and each cell was given a "
        "beta effect. Their variances were chosen by an approximate marginal likelihood (Wood and "
        "Fasiolo, 2017). The map is the posterior mean, by a variational approximation in which "
        "the coefficients may move too, scaled so that the types add up to 1. Intervals take those "
        "variances as known.",
    )
