"""Crude, standardised and smoothed rates, by area and by period."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pandas.api import types
from scipy import special

from geoppp._util import progress
from geoppp._util.accept import Accept, takes_accept
from geoppp._util.arrays import Floats, Ints, row_blocks, sum_by
from geoppp._util.errors import (
    FitError,
    InputError,
    listed,
    require_choice,
    require_count,
    require_positive,
)
from geoppp._util.notes import Note, distinct
from geoppp._util.threads import blas_on_one_thread
from geoppp.analyses.rates_report import Rates, RateTables
from geoppp.io.crs import CrsLike
from geoppp.io.joins import read_table
from geoppp.io.names import attribute_columns, matching_columns
from geoppp.io.sources import Source
from geoppp.regression.rates.area_counts import AreaCounts, load_area_counts
from geoppp.regression.rates.rows import INTERVALS
from geoppp.space.counts import as_amounts
from geoppp.space.strata import Classes, class_numbers, combined, is_unknown
from geoppp.stats.posterior_rates import RatePosterior
from geoppp.stats.smoothed_ratios import smoothed_in_space, smoothed_in_time
from geoppp.stats.standardising import binomial_limits, censored_limits, gamma_limits

MIN_SMOOTHED = 5  # areas, set by hand: fewer do not show how much areas differ


@dataclass(frozen=True, eq=False)
class _Standard:
    """The classes that a standard population weighs, each of which may join several strata."""

    of_stratum: Ints  # (s,)
    weights: Floats  # they add up to 1
    notes: tuple[Note, ...] = ()
    paths: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False)
class _Grouped:
    """The counts in rows and columns, each of which is one area or period, or all of them."""

    counts: AreaCounts
    by_area: bool
    by_period: bool

    def sums(self, values: Floats) -> Floats:
        """Of values (a, t), row by row."""
        axes = tuple(np.flatnonzero([not self.by_area, not self.by_period]))
        return values.sum(axis=axes).ravel()

    def of_cases(self, values: Floats) -> Floats:
        return self.sums(self.counts.totals(values))

    @cached_property
    def observed(self) -> Floats:
        return self.sums(self.counts.observed)

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """Of the mean count."""
        state = self.counts.standardised
        if self.counts.asked.is_tested:
            return binomial_limits(
                self.observed, self.sums(self.counts.exposure).clip(self.observed)
            )
        parts = (state.variances, state.cases.least, state.cases.most)
        return censored_limits(self.observed, *map(self.of_cases, parts))

    def ratios(self, name: str, under: Floats) -> dict[str, Floats]:
        under, (low, high) = np.where(under > 0, under, np.nan), self.limits
        return {
            name: self.observed / under,
            f"{name}_low": low / under,
            f"{name}_high": high / under,
        }

    def direct(self, standard: _Standard) -> tuple[Floats, Floats, Floats]:
        """The directly standardised rates, and their limits. A class of nobody adds nothing."""
        state, cases = self.counts.standardised, self.counts.standardised.cases
        joining = 1.0 * (standard.of_stratum == np.arange(len(standard.weights))[:, None])
        people, spans = joining @ state.person_time.people, state.person_time.spans
        people = people if self.by_area else people.sum(axis=0, keepdims=True)
        spans = spans if self.by_period else spans.sum(axis=1, keepdims=True)
        cases = cases._replace(
            area=cases.area * self.by_area,
            stratum=standard.of_stratum[cases.stratum],
            cell=cases.cell * self.by_period,
        )

        def weighed(weights: Floats, person_time: Floats) -> Floats:
            return weights / np.where(person_time > 0, person_time, np.inf)

        heaviest = [
            weighed(standard.weights[:, None], people[block] @ spans).max(axis=1)
            for block in row_blocks(len(people), people.shape[1] * spans.shape[1])
        ]
        each = weighed(
            standard.weights[cases.stratum],
            replace(state.person_time, people=people, spans=spans).of(cases),
        )
        rate, variance = (
            self.of_cases(each * state.counts),
            self.of_cases(each**2 * (state.counts + state.variances)),
        )
        most = np.concatenate(heaviest).ravel()
        return np.where(most > 0, rate, np.nan), *gamma_limits(rate, variance, most)


def _columns(
    grouped: _Grouped,
    expected: Floats,
    standard: _Standard,
    per: float,
    smoothed: RatePosterior | None,
) -> pd.DataFrame:
    counts, cases = grouped.counts, grouped.counts.standardised.cases
    exposure, expected = grouped.sums(counts.exposure), grouped.sums(expected)
    exposure = exposure * np.nan if counts.has_standard else exposure
    hidden = grouped.of_cases(1.0 * (cases.least < cases.most)).astype(np.int64)
    columns: dict[str, Any] = {"observed": grouped.observed, "suppressed": hidden}
    if not hidden.any():
        columns = {"observed": grouped.observed.round().astype(np.int64)}
    crude = grouped.ratios("rate", exposure / per)
    columns |= {
        "exposure": exposure,
        **crude,
        "expected": expected,
        **grouped.ratios("sir", expected),
    }
    direct = (
        crude.values()
        if len(standard.weights) == 1
        else (per * each for each in grouped.direct(standard))
    )
    columns |= dict(
        zip(("direct_rate", "direct_rate_low", "direct_rate_high"), direct, strict=True)
    )
    names = ("smoothed_sir", "smoothed_sir_low", "smoothed_sir_high")
    if smoothed is None:  # nothing to borrow from
        columns |= {name: columns[name.removeprefix("smoothed_")] for name in names}
        with np.errstate(divide="ignore", invalid="ignore"):
            chance = special.gammaincc(grouped.observed + 0.5, expected)
        return pd.DataFrame(columns | {"exceedance": np.where(expected > 0, chance, np.nan)})
    found = smoothed.columns(names[0])
    return pd.DataFrame(
        columns | {name: found[name] for name in names} | {"exceedance": smoothed.chance_over(1.0)}
    )


def _standard_of(counts: AreaCounts, source: Any) -> _Standard:
    """By default, the study's own people."""
    labels, people = (
        counts.population.labels,
        counts.standardised.person_time.by_stratum.sum(axis=0),
    )
    if source is None:
        return _Standard(np.arange(len(people)), people / people.sum())
    if not len(labels.columns):
        raise InputError(
            "standard= (--standard) weighs the strata. Name those (strata=, --strata)."
        )
    if isinstance(source, Mapping | pd.Series):
        source = pd.Series(source, name="weight").rename_axis(labels.columns[0]).reset_index()
    layer = read_table(source, "standard")
    shared = {name: found[0] for name in labels if (found := matching_columns(layer.table, name))}
    others = [name for name in attribute_columns(layer.table) if name not in shared.values()]
    numbers = [name for name in others if types.is_numeric_dtype(layer.table[name])] or others
    if not shared or len(numbers) != 1:
        raise InputError(
            f"The standard must have a column for some of the strata ({listed(labels)}), and one "
            f"of weights. {layer.name} has {listed(layer.table)}."
        )
    weights, notes = as_amounts(layer.table[numbers[0]], numbers[0])
    table = layer.table[list(shared.values())]
    is_class = ~np.any([is_unknown(list(map(str, table[name]))) for name in table], axis=0)
    table, weights, key = (
        table[is_class],
        weights[is_class],
        np.zeros(len(labels) + is_class.sum(), int),
    )
    for ours, theirs in shared.items():
        classes = Classes.matched(labels[ours], table[theirs], layer.name)
        both = (
            class_numbers(labels[ours], classes.of_cases),
            class_numbers(table[theirs], classes.of_people),
        )
        key = combined(key, [np.concatenate(both) + 1])
    of_stratum, keys = pd.factorize(key[: len(labels)])
    weights = sum_by(pd.Index(keys).get_indexer(key[len(labels) :]) + 1, weights, len(keys) + 1)[1:]
    if (lacking := ~(weights[of_stratum] > 0) & (people > 0)).any():
        classes_lacking = labels[list(shared)][lacking].agg(" ".join, axis=1).unique()
        raise InputError(f"{layer.name} has no weight for {listed(classes_lacking, 4)}.")
    note = Note("standard_used", source=layer.name, names=list(shared))
    return _Standard(of_stratum, weights / weights.sum(), (*layer.notes, *notes, note), layer.paths)


def _smoothed(
    counts: AreaCounts, expected: Floats, seed: int
) -> tuple[RatePosterior | None, list[Note]]:
    if len(counts.xy) < MIN_SMOOTHED:
        return None, [Note("rates_not_smoothed", reason=f"There are under {MIN_SMOOTHED} areas.")]
    totals = (counts.observed.sum(axis=1), expected.sum(axis=1).clip(1e-12))
    try:
        with blas_on_one_thread():
            return smoothed_in_space(*totals, counts.xy, shapely.area(counts.shapes), seed), []
    except FitError as error:
        return None, [Note("rates_not_smoothed", reason=str(error))]


def _outside_expected(counts: AreaCounts, standard: AreaCounts) -> Floats:
    """For the areas that have people."""
    row = pd.Index(standard.of_source).get_indexer(counts.of_source)
    return np.where((row >= 0)[:, None], standard.expected[row], 0.0)


@takes_accept
def rates(
    events: Source,
    *,
    window: Source | None = None,
    exposure: str | None = None,
    population: Source | None = None,
    strata: str | Sequence[str] = (),
    expected: str | None = None,
    standard: Source | Mapping[Any, float] | None = None,
    time: str | Sequence[str] | None = None,
    every: str | None = None,
    period: str | Sequence[Any] | None = None,
    per: float = 100_000,
    crs: CrsLike = None,
    seed: int = 0,
    accept: Accept = (),
) -> Rates:
    """Give each area's crude and standardised rates, and its SIR as it is and smoothed.

    The standardised incidence ratio (SIR) is an area's events over those that its people would have
    at the whole study's rate for each stratum, or by an outside standard.

    Parameters
    ----------
    events : path, GeoDataFrame or DataFrame
        Points, or the counts that ``read_events(source, count=..., area=...)`` gives.
    window : path or GeoDataFrame
        The areas, as polygons or as their centres. Polygons with counts need none.
    exposure : str, optional
        The column of people: in ``population``, the counts or the window.
    population : path or DataFrame, optional
        A table of people by area, and by stratum and year if it has them.
    strata : str or list of str, optional
        Columns to standardise by, such as age and sex. "none" asks for crude rates.
    expected : str, optional
        A column of expected counts from an outside standard. They are never rescaled.
    standard : path, DataFrame or dict, optional
        The weights of the direct rates: a column for some of the strata, and one of people. Its
        bands of age may be finer than the study's. By default they are the study's own people.
    time : str or list of str, optional
        The column of dates, or of years. Rates are then per year.
    every : {"day", "week", "month", "quarter", "year"}, optional
        With ``time``, give a row for each area and period of this length.
    period : str or pair of dates, optional
        The first and last day on record, as "2021/2023". By default, those of the events.
    per : float
        Rates are per so many people.
    crs : str or CRS, optional
        The CRS of inputs that carry none.
    seed : int
        Of the smoothing's random draws.
    accept : str or list of str, optional
        The kinds of refusal to lift, as a refusal names them: your word that the data are right.

    Returns
    -------
    Rates
        The table by area, and the row for the whole window.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> found = geoppp.rates(city / "incidents.csv", window=city / "tracts.gpkg",
    ...                      exposure="population", time="date", every="year", per=1000)
    >>> len(found.table), int(found.overall.observed)
    (249, 3660)
    """
    require_positive("per= (--per)", per)
    require_count("seed", seed, 0)
    if every is not None:
        require_choice("every= (--every)", every, INTERVALS)
        if time is None:
            raise InputError("every= (--every) needs the column of dates, as time= (--time).")
    shared: Any = {"window": window, "time": time, "period": period, "every": every or "all"}
    shared |= {"crs": crs, "in_calendar_years": True}
    has_both = expected is not None and (exposure is not None or population is not None)
    people: Any = {"exposure": exposure, "population": population, "strata": strata}
    counts = load_area_counts(events, expected=None if has_both else expected, **people, **shared)
    due, notes = counts.expected, list[Note]()
    if has_both:
        outside = load_area_counts(events, expected=expected, **shared)
        due, notes = _outside_expected(counts, outside), list(outside.study.notes)
    weights = _standard_of(counts, standard)
    progress.report("Smoothing the ratios")
    in_space, more = _smoothed(counts, due, seed)
    progress.report("Working out the rates")

    def table(by_area: bool, by_period: bool) -> pd.DataFrame:
        smoothed = in_space if by_area else None
        if smoothed is not None and by_period and due.shape[1] > 1:
            smoothed = smoothed_in_time(smoothed, counts.observed, due)
        return _columns(_Grouped(counts, by_area, by_period), due, weights, per, smoothed)

    study = counts.study
    notes = [*study.notes, *notes, *weights.notes, *more]
    study = replace(study, notes=distinct(notes), paths=study.paths + weights.paths)
    cells, periods = (table(True, True), table(False, True)) if every else (None, None)
    has_standard = has_both or counts.has_standard
    settings = {"per": per, "every": every, "standard": standard is not None, "seed": seed}
    tables = RateTables(
        replace(counts, study=study),
        table(True, False),
        table(False, False),
        cells,
        periods,
        has_standard,
        settings,
    )
    return Rates(tables)
