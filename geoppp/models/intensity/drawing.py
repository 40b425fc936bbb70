"""Events drawn from a model of rates: their places, and their dates. Clusters last throughout."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.basics.days import moments_of
from geoppp.basics.errors import InputError, listed
from geoppp.gis.quadrature.streets import StreetSupport
from geoppp.gis.quadrature.support import Support
from geoppp.gis.study.study import Study
from geoppp.models.formulas.products import Products, require_separable
from geoppp.models.intensity.rows import Period, given_ends
from geoppp.models.simulation.coefficients import formula_of, pieces_for, vector_of
from geoppp.models.simulation.drawing import draw
from geoppp.models.simulation.intensities import (
    Intensity,
    Rates,
    is_coefficients,
    piece_rates,
    resolve_rates,
)
from geoppp.stats.clustering.pair_correlation import PairCorrelation
from geoppp.stats.intensity.expected import Expected, Terms


def site_sampler(
    support: Support, expected: Floats, pcf: PairCorrelation
) -> Callable[[np.random.Generator], Floats]:
    """A function that draws places (n, 2), with so many (m,) ``expected`` in each piece."""
    if isinstance(support, StreetSupport):
        return partial(_draw_on_streets, support, expected, pcf)
    return partial(draw, piece_rates(support, expected), pcf)


def _draw_on_streets(
    support: StreetSupport, expected: Floats, pcf: PairCorrelation, rng: np.random.Generator
) -> Floats:
    """Points (n, 2) are drawn over the cells, and each goes to one of its cell's streets by lot."""
    grid, order = support.grid, np.argsort(support.cell, kind="stable")
    totals = sum_by(support.cell, expected, grid.size)
    rates = Rates(grid, totals.reshape(grid.shape) / (grid.dx * grid.dy), _everywhere)
    cell = grid.cell_of(draw(rates, pcf, rng))
    lot = np.cumsum(totals)[cell] - rng.random(len(cell)) * totals[cell]
    piece = order[np.cumsum(expected[order]).searchsorted(lot).clip(max=len(order) - 1)]
    span, bounds = support.span[piece], support.spans.bounds
    return support.streets.edges.xy_at(rng.uniform(bounds[span], bounds[span + 1]))


def _everywhere(xy: Floats) -> float:
    return 1.0


@dataclass(frozen=True, eq=False)
class Dates:
    """Gives each event a time, by how the rate at its place changes."""

    period: Period
    expected: Expected
    locate: Callable[[Floats], Ints]  # the row of that for each point

    def columns(self, xy: Floats, rng: np.random.Generator) -> dict[str, Any]:
        """Dates, with times of day only if the rate depends on the hour."""
        places, edges = self.expected.places[self.locate(xy)], self.period.edges
        totals = np.cumsum(self.expected.rows, axis=0)
        target = rng.random(len(xy)) * (places @ totals[-1])
        low, high = np.zeros(len(xy), int), np.full(len(xy), len(totals) - 1)
        while (low < high).any():
            middle = (low + high) // 2
            is_later = np.sum(places * totals[middle], axis=1) < target
            low, high = (
                np.where(is_later, np.minimum(middle + 1, high), low),
                np.where(is_later, high, middle),
            )
        days = edges[low] + rng.random(len(xy)) * np.diff(edges)[low]
        steps = 1440 if edges[1] - edges[0] < 1 else 1
        return {self.period.name: moments_of(np.floor(days * steps) / steps)}


def dated_rates(
    study: Study,
    intensities: list[Intensity],
    covariates: Mapping[str, Any] | None,
    exposure: str | None,
    period: object,
) -> list[tuple[Rates, Dates | None]]:
    """Each intensity's rates over the whole period, and its dates if there is a period."""
    if period is None:
        return [(rates, None) for rates in resolve_rates(study, intensities, covariates, exposure)]
    ends = given_ends(period)
    if all(map(is_coefficients, intensities)):
        return _from_coefficients(study, intensities, covariates, exposure, ends)
    cells = Period.cut("date", *ends, "day", False)
    even = Expected(
        np.ones((1, 1)), np.ones((len(cells.years), 1)), np.ones((1, 1)), cells.years[:, None]
    )
    dates = Dates(cells, even, lambda xy: np.zeros(len(xy), int))
    yearly = resolve_rates(study, intensities, covariates, exposure)
    return [(replace(rates, peak=rates.peak * cells.years.sum()), dates) for rates in yearly]


def _from_coefficients(
    study: Study,
    models: list[Any],
    covariates: Mapping[str, Any] | None,
    exposure: str | None,
    ends: tuple[float, float],
) -> list[tuple[Rates, Dates | None]]:
    formula = formula_of(models)
    require_separable(formula)
    name, *others = formula.dated_names or ["date"]
    if others:
        raise InputError(f"The events have one date, but the terms name {listed([name, *others])}.")
    period = Period.cut(name, *ends, "clock", formula.is_hourly)
    support, notes = pieces_for(study, formula, covariates, exposure)
    places, times = support.data, period.table()
    both = pd.DataFrame({name: np.resize(period.middles, len(places))}).join(places)
    products = Products.learn(formula, places, times, both, period.start)
    sides = (products.of_places(places), products.of_times(times), support.weight, period.years)
    model, results = Terms(*sides, products.timed, products.crossed), []
    for coefficients in models:
        with np.errstate(over="ignore", invalid="ignore"):
            expected = model.expected(vector_of(coefficients, products.design))
        rates = replace(piece_rates(support, expected.by_place), notes=notes)
        results.append((rates, Dates(period, expected, support.locate)))
    return list(results)
