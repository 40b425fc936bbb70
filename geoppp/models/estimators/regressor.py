"""The intensity model for scikit-learn. Its rows are polygons, which hold their own events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import geopandas as gpd
import numpy as np
import shapely
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from geoppp.basics.arrays import Floats, Ints, as_list, sum_by
from geoppp.basics.errors import InputError
from geoppp.basics.names import free_name
from geoppp.gis.covariates.sampler import resolve_covariates
from geoppp.gis.crs import CrsLike, Frame
from geoppp.gis.quadrature.build import build_quadrature
from geoppp.gis.quadrature.support import Points, Support
from geoppp.gis.reading.events import read_events, to_points
from geoppp.gis.reading.layers import InputLayer, Source, read_layer, with_origin
from geoppp.gis.reading.records import is_counted
from geoppp.gis.study.window import Window, load_window, load_zones
from geoppp.models.estimators.base import FormulaEstimator, covariates_among, one_for_each_row
from geoppp.models.formulas.parsing import parse_formula
from geoppp.models.intensity.data import class_names
from geoppp.models.intensity.fit import fit_intensity, require_places
from geoppp.notes.note import Note


@dataclass(frozen=True, eq=False)
class _Predicted:
    """For r polygons and n events, on the ground where the model has a rate."""

    expected: Floats  # (r,)
    flat: Floats  # (r,) what the fitted events' mean rate would expect
    log_ratios: Floats  # (n,) of the two rates; zero where the model has none


class IntensityRegressor(RegressorMixin, FormulaEstimator):
    """`fit_intensity` as a scikit-learn estimator. The rows of ``X`` are the window's polygons.

    A rate is events over ground, so a fold must hold out both. Here the folds are of ground, and
    each event goes with the polygon that it lies in. The score is the ``gain`` of
    `~Fit.cross_validate`.

    Parameters
    ----------
    events : path, GeoDataFrame or DataFrame, optional
        The points of the whole window. For counts by polygon, leave them out and give the counts as
        ``y``.
    formula, covariates, exposure, method, cell_size, crs
        As for `fit_intensity`, but ``covariates`` may hold more than the formula uses.

    Examples
    --------
    In the simulated city, the rate does depend on the share of renters:

    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> import geopandas as gpd
    >>> from sklearn.model_selection import GridSearchCV
    >>> events, tracts = (geoppp.read_events(city / "incidents.csv"),
    ...                   gpd.read_file(city / "tracts.gpkg"))
    >>> model = geoppp.IntensityRegressor(events, exposure="population", cell_size=400)
    >>> search = GridSearchCV(model, {"formula": ["~ 1", "~ renters"]}, cv=geoppp.SpatialBlockCV(3))
    >>> search.fit(tracts).best_params_
    {'formula': '~ renters'}
    >>> round(search.predict(tracts).sum()), search.best_estimator_.result().n_events
    (3660, 3660)
    """

    def __init__(
        self,
        events: Source | None = None,
        formula: str = "~ 1",
        *,
        covariates: Mapping[str, Any] | None = None,
        exposure: str | None = None,
        method: str = "cl",
        cell_size: float | None = None,
        crs: CrsLike = None,
    ) -> None:
        self.events = events
        self.formula = formula
        self.covariates = covariates
        self.exposure = exposure
        self.method = method
        self.cell_size = cell_size
        self.crs = crs

    def fit(self, X: gpd.GeoDataFrame, y: Any = None) -> Self:
        """Fit the model to some polygons and the events in them.

        Parameters
        ----------
        X : GeoDataFrame
            The polygons.
        y : array, optional
            The count of each, if the estimator has no ``events``.

        Returns
        -------
        IntensityRegressor
            This estimator.
        """
        self._require_events_or_counts(X, y)
        require_places(X, self.exposure)
        names = [*parse_formula(self.formula, response=False).names, self.exposure]
        self._fit = fit_intensity(
            self._own_events(X) if y is None else self._counted(X, y),
            self.formula,
            window=X,
            covariates=covariates_among(self.covariates, names),
            exposure=self.exposure,
            method=self.method,
            se="poisson",
            cell_size=self.cell_size,
            crs=self.crs,
        )
        return self

    def predict(self, X: gpd.GeoDataFrame) -> Floats:
        """Give the events that each polygon expects.

        Parameters
        ----------
        X : GeoDataFrame
            The polygons.

        Returns
        -------
        array (n,)
            The expected counts, on the ground that has all the covariates.
        """
        nowhere = np.empty((0, 2))
        return self._predicted(self._window(X), nowhere, np.empty(0, np.int64)).expected

    def score(self, X: gpd.GeoDataFrame, y: Any = None) -> float:
        """Score the model on other polygons and the events in them.

        Parameters
        ----------
        X, y
            As for `fit`.

        Returns
        -------
        float
            (Σ log λ(event) − ∫ λ) per event, less that of the fitted events' mean rate. Ground that
            lacks a covariate gains nothing, so all formulas are judged on the same events.
        """
        self._require_events_or_counts(X, y)
        window = self._window(X)
        if y is None:
            xy = self._located_events(self._fit._fitted.solution.study.frame)[1]
            zone = window.holding(xy)
            predicted = self._predicted(window, xy[zone >= 0], zone[zone >= 0])
            events, at_events = len(predicted.log_ratios), predicted.log_ratios.sum()
            known = np.ones(len(X), bool)
        else:
            counts = one_for_each_row(y, X).to_numpy(float, na_value=np.nan)
            predicted = self._predicted(window, np.empty((0, 2)), np.empty(0, np.int64))
            events, known = np.nansum(counts), ~np.isnan(counts) & (predicted.flat > 0)
            whole = self._flat_on_all_ground(window)[known]
            at_events = counts[known] @ np.log1p(
                (predicted.expected - predicted.flat)[known] / whole
            )
        if not events:
            raise InputError(
                "No event lies in the polygons to score, so there is no score per event. Use "
                "fewer folds, or smaller blocks."
            )
        return float((at_events - (predicted.expected - predicted.flat)[known].sum()) / events)

    def _require_events_or_counts(self, X: Any, y: Any) -> None:
        _require_polygons(X)
        if (self.events is None) == (y is None) or is_counted(self.events):
            raise InputError(
                "Give either points, as IntensityRegressor(events), or else the count of each "
                "polygon of X, as y."
            )

    def _located_events(self, frame: Frame) -> tuple[InputLayer, Floats]:
        assert self.events is not None
        layer, xy = to_points(read_layer(self.events, crs=self.crs, role="events", kind="point"))
        return layer, frame.transform_from(xy, layer.table.crs)

    def _own_events(self, X: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
        """Without those just outside, which a fit would take in, though they are another fold's."""
        frame, window, _ = load_window(X, self.crs)
        layer, xy = self._located_events(frame)
        fringe = (window.locate(xy) >= 0) & (window.holding(xy) < 0)
        notes = (Note("events_just_outside", events=fringe.sum()),) if fringe.any() else ()
        return with_origin(replace(layer, table=layer.table[~fringe], notes=layer.notes + notes))

    def _counted(self, X: gpd.GeoDataFrame, y: Any) -> gpd.GeoDataFrame:
        name = free_name("count", list(X))
        table = X.assign(**{name: one_for_each_row(y, X).array})
        return read_events(table, count=name, crs=self.crs)

    def _window(self, X: gpd.GeoDataFrame) -> Window:
        check_is_fitted(self)
        _require_polygons(X)
        window, notes = load_zones(X, self._fit._fitted.solution.study.frame, self.crs, "window")
        if len(window.polygons) < len(X):
            raise InputError(f"Each row of X must be a polygon of its own. {' '.join(notes)}")
        return window

    def _pieces(
        self, window: Window, xy: Floats, zone: Ints, names: Sequence[str]
    ) -> tuple[Support, Points]:
        model = self._fit._fitted.solution
        study = replace(model.study, window=window, xy=xy, zone=zone)
        covariates, classes = (
            covariates_among(self.covariates, names),
            class_names(model.design.formula),
        )
        sampler = resolve_covariates(names, covariates, study, event_columns=False, classes=classes)
        return build_quadrature(study, sampler, exposure=model.exposure, cell_size=self.cell_size)

    @property
    def _mean_rate(self) -> float:
        model = self._fit._fitted.solution
        return float(model.n_events / model.data.weight.sum())

    def _flat_on_all_ground(self, window: Window) -> Floats:
        """A polygon's count is of the whole of it, even where a covariate is missing."""
        exposure = self._fit._fitted.solution.exposure
        pieces, _ = self._pieces(
            window, np.empty((0, 2)), np.empty(0, np.int64), as_list(exposure or [])
        )
        return self._mean_rate * sum_by(pieces.zone, pieces.weight, len(window.polygons))

    def _predicted(self, window: Window, xy: Floats, zone: Ints) -> _Predicted:
        model, mean_rate = self._fit._fitted.solution, self._mean_rate
        pieces, events = self._pieces(window, xy, zone, model.sampler.names)
        at_pieces, at_events = (
            model.design.matrix(data) @ model.estimate - np.log(mean_rate)
            for data in (pieces.data, events.data)
        )
        flat = np.where(np.isnan(at_pieces), 0, mean_rate * pieces.weight)
        expected = flat * np.exp(np.nan_to_num(at_pieces).clip(max=200))  # a wild one stays finite
        rows = len(window.polygons)
        return _Predicted(
            sum_by(pieces.zone, expected, rows),
            sum_by(pieces.zone, flat, rows),
            np.where(events.piece >= 0, np.nan_to_num(at_events), 0),
        )


def _require_polygons(X: Any) -> None:
    if not (isinstance(X, gpd.GeoDataFrame) and (shapely.get_dimensions(X.geometry) == 2).any()):
        raise InputError(
            "X must be a GeoDataFrame of the window's polygons. Its rows are ground, not events: "
            "to hold out events without their ground would bias the rate. Give the points as "
            "IntensityRegressor(events)."
        )
