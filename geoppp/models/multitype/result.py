"""A fitted multitype model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.special import expit

from geoppp import se
from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.basics.errors import InputError, listed
from geoppp.basics.names import slugs
from geoppp.gis.reading.layers import Source
from geoppp.models.fit import Fit
from geoppp.models.formulas.parsing import Formula
from geoppp.models.multitype import sandwich
from geoppp.models.results.surface import Surface
from geoppp.models.results.zones import map_cells, residual_zones, unpredicted, with_columns
from geoppp.stats.core.estimating import Uncertainty
from geoppp.stats.core.inference import critical_value
from geoppp.stats.multitype.multinomial import MultinomialEquation, logit_errors
from geoppp.stats.multitype.pcf_ratios import Ratios
from geoppp.stats.multitype.ratio_variance import zone_variances


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultitypeFit(Fit):
    """What `geoppp.fit_multitype` returns."""

    _model: ClassVar[str] = "multitype"

    _equation: MultinomialEquation
    _types: tuple[str, ...]  # the baseline is last
    _codes: Ints  # each event's place in those
    _site: Ints  # each event's site in the equation
    _data: pd.DataFrame
    _label_notes: tuple[str, ...]

    @property
    def pcf(self) -> pd.DataFrame:
        """The pair correlation of two types at ``r`` metres, as a ``ratio`` to the baseline's own.

        Above 1, the two types lie together at that distance more than the baseline does with
        itself. The ratio is null where the baseline has no pairs.

        >>> list(fit.pcf.columns)
        ['r', 'type_a', 'type_b', 'ratio']
        """
        r, values = self._ratios.r, self._ratios.values
        first, second = np.triu_indices(len(self._types))
        own = values[:, -1:, -1]
        ratio = values[:, first, second] / np.where(own > 1e-9, own, np.nan)
        names = np.array(self._types, dtype=object)
        columns = {"r": r[:, None], "type_a": names[first], "type_b": names[second], "ratio": ratio}
        return pd.DataFrame(
            {k: np.broadcast_to(v, ratio.shape).ravel() for k, v in columns.items()}
        )

    def predict(self, points: Source) -> gpd.GeoDataFrame:
        """The points, with the probability of each type given an event there.

        Each type has ``p_<type>``, and that name with ``_se``, ``_low`` and ``_high``. The 95%
        intervals are made on the log-odds scale. All are null where a covariate is missing.

        >>> stations = fit.predict(city / "stations.geojson")
        >>> bool((stations.p_robbery_low < stations.p_robbery).all())
        True
        """
        table, xy = self._study.locate_points(points)
        matrix = self._design.matrix(self._sampler.at_points(xy, table))
        notes = unpredicted(matrix[:, 0])
        return with_columns(table, self._response(matrix, "p"), notes)

    def surface(self, cell_size: float | None = None) -> Surface:
        """Those probabilities on a grid, as ``probability_<type>`` with their errors and intervals.

        The grid covers the window or, without one, the convex hull of the events.

        >>> surface = fit.surface(cell_size=200)
        >>> list(surface)[:3]
        ['probability_assault', 'probability_assault_se', 'probability_assault_low']
        """
        if names := self._sampler.event_names:
            raise InputError(
                f"There is no surface, because {listed(names)} is known only at the events. Give "
                "it as a column of the window or as a covariate, or use predict()."
            )
        grid, cells, xy = map_cells(self._study, cell_size)
        values = self._response(self._design.matrix(self._sampler.at_points(xy)))
        return Surface._scattered(grid, self._study.frame.crs, cells, values)

    def residuals(self, zones: Source | None = None) -> gpd.GeoDataFrame:
        """The zones, by default the window's, with the fit of each type in each.

        For each type there are ``observed_<type>``, ``expected_<type>``, their difference
        ``residual_<type>``, and ``z_<type>``: that over its standard deviation, which allows for
        clustering unless the fit's errors are Poisson. ``z`` is null in a zone with no events, or
        with all of them.

        >>> tracts = fit.residuals()
        >>> len(tracts), int(tracts.observed_robbery.sum())
        (83, 440)
        """
        layer, zone, notes = residual_zones(self._study, zones)
        table = layer.table
        equation, site_zone = self._equation, np.empty(len(self._equation.xy), np.int64)
        site_zone[self._site] = zone
        observed, expected = (
            sum_by(site_zone + 1, counts, len(table) + 1)[1:]
            for counts in (equation.sites.counts, equation.totals[:, None] * equation.probabilities)
        )
        ratios = None if self._uncertainty.settings["se"] == "poisson" else self._ratios
        variance, sampled = zone_variances(equation, ratios, site_zone, len(table), self._seed)
        residual = observed - expected
        whole = observed.sum(axis=1, keepdims=True) == self.n_events  # the fit makes its residual 0
        z = residual / np.sqrt(np.where((variance > 0) & ~whole, variance, np.nan))
        parts = {
            "observed": observed.astype(int),
            "expected": expected,
            "residual": residual,
            "z": z,
        }
        columns = {
            f"{part}_{slug}": values[:, kind]
            for kind, slug in enumerate(slugs(self._types))
            for part, values in parts.items()
        }
        notes += sandwich.residual_notes(variance, expected, sampled)
        return with_columns(table, columns, notes, layer)

    def _event_probabilities(self) -> gpd.GeoDataFrame:
        """`predict` at the events that were used, from the covariates already sampled there."""
        at_sites = self._response(self._equation.sites.design, "p")
        columns = {name: values[self._site] for name, values in at_sites.items()}
        return with_columns(self._study.events, columns)

    def _response(self, matrix: Floats, prefix: str = "probability") -> dict[str, Floats]:
        logit, error = logit_errors(matrix, self._estimate, self._uncertainty.covariance)
        multiple = critical_value(float(np.min(self._uncertainty.degrees)))
        columns = {}
        for kind, slug in enumerate(slugs(self._types)):
            name, centre, spread = f"{prefix}_{slug}", logit[:, kind], error[:, kind]
            columns[name] = probability = expit(centre)
            columns[f"{name}_se"] = probability * (1 - probability) * spread
            columns[f"{name}_low"] = expit(centre - multiple * spread)
            columns[f"{name}_high"] = expit(centre + multiple * spread)
        return columns

    @cached_property
    def _ratios(self) -> Ratios:
        if isinstance(self._uncertainty, sandwich.RatioUncertainty):
            return self._uncertainty.ratios
        return sandwich.automatic_ratios(self)

    def _pcf_errors(self, method: se.PCF | se.PCFRatios | None) -> Uncertainty:
        assert not isinstance(method, se.PCF)
        return sandwich.uncertainty(self, method)

    def _refit(self, formula: Formula) -> "MultitypeFit":
        from geoppp.models.multitype.fit import fit_events

        labels = pd.Series(pd.Categorical.from_codes(self._codes, self._types))
        return fit_events(
            self._study, self._sampler.only(formula.names), formula, self._data, labels,
            self._types[-1], self._se, self._seed, self._label_notes,
        )  # fmt: skip

    @property
    def _event_data(self) -> pd.DataFrame:
        return self._data

    @property
    def _labels(self) -> dict[str, list[str]]:
        terms, types = self._design.columns, self._types[:-1]
        return {"type": [kind for kind in types for _ in terms], "term": list(terms) * len(types)}

    @property
    def _type_counts(self) -> dict[str, int]:
        return dict(zip(self._types, np.bincount(self._codes).tolist(), strict=True))

    @property
    def _heading(self) -> list[str]:
        counts = ", ".join(f"{kind} {count:,}" for kind, count in self._type_counts.items())
        return [
            f"Multitype regression of {self.n_events:,} events: {counts}",
            f"Odds of each type against the baseline, {self._types[-1]}",
        ]

    @property
    def _model_settings(self) -> Mapping[str, object]:
        return {"baseline": self._types[-1], "events_by_type": self._type_counts}
