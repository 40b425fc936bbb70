"""The two models, and spatially blocked folds, for scikit-learn."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils.validation import check_is_fitted

from geoppp._util.accept import Accept, accepting
from geoppp._util.arrays import Floats, Ints, as_list, sum_by
from geoppp._util.errors import InputError, require_count, require_positive
from geoppp._util.notes import Note
from geoppp.io.columns import as_labels
from geoppp.io.crs import CrsLike, Frame
from geoppp.io.events import read_events, to_points
from geoppp.io.inputs import InputLayer, is_counted, with_origin
from geoppp.io.layers import read_layer
from geoppp.io.names import find_column, free_name
from geoppp.io.sources import Source
from geoppp.regression.fit import Fit
from geoppp.regression.formula import Formula, has_response, parse_formula
from geoppp.regression.multitype.fit import fit_multitype
from geoppp.regression.rates.fit import fit_intensity, require_places
from geoppp.space.area_support import build_quadrature
from geoppp.space.sampler import resolve_covariates
from geoppp.space.study import load_study
from geoppp.space.support import Points, Support
from geoppp.space.window import Window, load_window, load_zones
from geoppp.space.zones import Surface
from geoppp.stats.multinomial.regression import log_probabilities
from geoppp.stats.prediction import make_folds


class SpatialBlockCV(BaseCrossValidator):
    """A scikit-learn splitter that holds out whole squares of the map.

    Near events are alike, so shuffled folds flatter a model. Here the squares are dealt to folds of
    like size, and each fold is tested in turn.

    Parameters
    ----------
    n_splits : int
        The number of folds.
    locations : GeoDataFrame, DataFrame or array, optional
        Where each row is: points or polygons, a table with coordinate columns, or an array (n, 2)
        in metres. Without it, ``X`` must be one of those.
    block_size : float, optional
        The side of a square in metres. By default there are about six to a fold.
    crs : str or CRS, optional
        The CRS of locations that carry none.
    seed : int
        Decides which squares go to which fold.

    Examples
    --------
    >>> import geoppp
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sklearn.model_selection import cross_val_score
    >>> events = geoppp.read_events(geoppp.sample_city() / "incidents.csv")
    >>> folds = geoppp.SpatialBlockCV(4, locations=events)
    >>> features, theft = events[["response_minutes"]], events.offense == "Theft"
    >>> cross_val_score(LogisticRegression(), features, theft, cv=folds).shape
    (4,)
    >>> folds.get_n_splits()
    4
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        locations: Any = None,
        block_size: float | None = None,
        crs: CrsLike = None,
        seed: int = 0,
    ) -> None:
        require_count("n_splits", n_splits, 2)
        require_positive("block_size", block_size)
        self.n_splits = n_splits
        self.locations = locations
        self.block_size = block_size
        self.crs = crs
        self.seed = seed

    def __repr__(self) -> str:
        return f"SpatialBlockCV({self.n_splits}, block_size={self.block_size}, seed={self.seed})"

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Count the folds.

        Parameters
        ----------
        X, y, groups
            Not used. scikit-learn passes them to every splitter.

        Returns
        -------
        int
            ``n_splits``.
        """
        return self.n_splits

    def _iter_test_indices(
        self, X: Any = None, y: Any = None, groups: Any = None
    ) -> Iterator[Ints]:
        if groups is not None:
            raise InputError("SpatialBlockCV makes its own groups. Give places as locations=.")
        xy = _metres(X if self.locations is None else self.locations, self.crs)
        if len(xy) != (rows := X.shape[0] if hasattr(X, "shape") else len(X)):
            raise InputError(
                f"There are {len(xy):,} usable locations for {rows:,} rows. Each row needs one, in "
                "the same order; read_events leaves out the rows that have none."
            )
        fold = make_folds(xy, np.ones(rows), self.n_splits, self.block_size, self.seed).fold
        return (np.flatnonzero(fold == number) for number in range(self.n_splits))


def _metres(locations: Any, crs: CrsLike) -> Floats:
    if not isinstance(locations, np.ndarray | list | tuple):
        table = locations.to_frame("geometry") if hasattr(locations, "to_frame") else locations
        if isinstance(table, gpd.GeoDataFrame) and table.geom_type.str.endswith("Polygon").any():
            table = table.set_geometry(table.representative_point())
        return load_study(table, None, crs, piles=1.0).xy
    xy = np.asarray(locations)
    if xy.shape[1:] != (2,) or xy.dtype.kind not in "iuf" or not np.isfinite(xy).all():
        raise InputError(
            f"An array of locations must hold two finite coordinates a row, not {xy.dtype} of "
            f"shape {xy.shape}. If X holds features, give the places as locations=."
        )
    if crs is not None:
        return load_study(pd.DataFrame(xy, columns=["x", "y"]), None, crs, piles=1.0).xy
    return xy.astype(float)


class FormulaEstimator(BaseEstimator):
    """It fits with Poisson errors, which cost nothing, and works out others only when asked."""

    _fit: Any

    @property
    def _model(self) -> Any:
        return self._fit._fitted.solution

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fit")

    def result(self) -> Fit:
        """Get the model as geoppp's own fit.

        Returns
        -------
        IntensityFit or MultitypeFit
            The fit, with the default standard errors.
        """
        check_is_fitted(self)
        return self._fit.with_se("auto")


def covariates_among(covariates: Any, names: Iterable[str | None]) -> Any:
    """Those that a formula reads. In a search over formulas, each leaves some unused."""
    if not isinstance(covariates, Mapping) or isinstance(covariates, Surface):
        return covariates
    return {name: covariates[name] for name in names if name in covariates}


def one_for_each_row(y: Any, table: pd.DataFrame) -> pd.Series:
    """``y``, numbered from 0."""
    if np.ndim(y) != 1 or len(y) != len(table):
        raise InputError(
            f"y must have one value for each of the {len(table):,} rows of X, not the shape "
            f"{np.shape(y)}."
        )
    return pd.Series(y).reset_index(drop=True)


class MultitypeClassifier(ClassifierMixin, FormulaEstimator):
    """`fit_multitype` as a scikit-learn estimator. The rows of ``X`` are events, with their places.

    Its score is the ``gain`` of `~Fit.cross_validate`, and not accuracy, which the commonest type
    decides.

    Parameters
    ----------
    formula : str
        ``type ~ terms``, or ``~ terms`` if the types are given as ``y``.
    window, covariates, baseline, crs, accept
        As for `fit_multitype`, but ``covariates`` may hold more than the formula uses.

    Attributes
    ----------
    classes_ : array
        After `fit`, the types, in the order of the columns of `predict_proba`.

    Examples
    --------
    In the simulated city, income and renters help to tell the types apart:

    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> from sklearn.model_selection import cross_val_score
    >>> events = geoppp.read_events(city / "incidents.csv")
    >>> model = geoppp.MultitypeClassifier("offense ~ log(income) + renters",
    ...                                    window=city / "tracts.gpkg")
    >>> bool(cross_val_score(model, events, cv=geoppp.SpatialBlockCV(3)).mean() > 0)
    True
    >>> model.fit(events).predict_proba(events).shape, model.classes_.tolist()
    ((3660, 4), ['Assault', 'Burglary', 'Robbery', 'Theft'])
    """

    def __init__(
        self,
        formula: str = "~ 1",
        *,
        window: Source | None = None,
        covariates: Mapping[str, Any] | None = None,
        baseline: str | None = None,
        crs: CrsLike = None,
        accept: Accept = (),
    ) -> None:
        self.formula = formula
        self.window = window
        self.covariates = covariates
        self.baseline = baseline
        self.crs = crs
        self.accept = accept

    def fit(self, X: pd.DataFrame, y: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : GeoDataFrame or DataFrame
            The events.
        y : array, optional
            Their types. By default, the column on the left of the formula.

        Returns
        -------
        MultitypeClassifier
            This estimator.
        """
        formula, types = self._parsed(), self._types(X, y)
        column = formula.response or free_name("type", [*X, *formula.names])
        self._fit = fit_multitype(
            X if y is None else X.assign(**{column: types.array}),
            replace(formula, response=column).text,
            window=self.window,
            covariates=covariates_among(self.covariates, formula.names),
            baseline=self.baseline,
            se="poisson",
            crs=self.crs,
            accept=self.accept,
        )
        labels = as_labels(types, column)[0]
        types, labels = types[labels.notna()], labels.dropna()
        self.classes_, first, counts = np.unique(types, return_index=True, return_counts=True)
        self._shares = counts / counts.sum()
        self._kinds = pd.Index(self._model.types).get_indexer(labels.iloc[first])
        return self

    def predict_proba(self, X: pd.DataFrame) -> Floats:
        """Give the probability of each type, for an event at each row's place.

        Parameters
        ----------
        X : GeoDataFrame or DataFrame
            The places.

        Returns
        -------
        array (n, classes)
            A row that lacks a covariate gets the types' shares of the fitted events. A type too
            rare to fit gets its share everywhere.
        """
        check_is_fitted(self)
        _require_table(X)
        model = self._model
        table, xy = model.study.locate_points(X.reset_index(drop=True))
        matrix = model.design.matrix(model.sampler.at_points(xy, table))
        known, fitted = ~np.isnan(matrix[:, 0]), self._kinds >= 0
        kinds, shares = self._kinds[fitted], self._shares[fitted]
        of_kind = shares / np.bincount(kinds, shares)[kinds]  # a type may have several spellings
        chances = np.exp(log_probabilities(matrix[known], model.estimate))[:, kinds]
        probabilities = np.tile(self._shares, (len(X), 1))
        probabilities[np.ix_(table.index[known], fitted)] = chances * of_kind * shares.sum()
        return probabilities

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        """Give the likeliest type at each row's place.

        Parameters
        ----------
        X : GeoDataFrame or DataFrame
            The places.

        Returns
        -------
        array (n,)
            Values from ``classes_``.
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def score(self, X: pd.DataFrame, y: Any = None) -> float:
        """Score the model on other events.

        Parameters
        ----------
        X, y
            As for `fit`.

        Returns
        -------
        float
            The mean log probability of the events' types, less that of the types' shares. An event
            gains nothing if it lacks a covariate, or if the fit never saw its type.
        """
        ratios, types = self.predict_proba(X) / self._shares, self._types(X, y)
        if not types.notna().any():
            raise InputError("None of the events to score has a type.")
        place = pd.Index(self.classes_).get_indexer(types)
        seen = np.flatnonzero(place >= 0)
        return float(np.log(ratios[seen, place[seen]].clip(1e-300)).sum() / types.notna().sum())

    def _parsed(self) -> Formula:
        return parse_formula(self.formula, response=has_response(self.formula))

    def _types(self, X: pd.DataFrame, y: Any) -> pd.Series:
        _require_table(X)
        if y is None:
            if (response := self._parsed().response) is None:
                raise InputError(
                    f"The formula {self.formula!r} names no column of types. Put one on its left, "
                    "or give the types as y."
                )
            y = X[find_column(X, response, "X")]
        return one_for_each_row(y, X)


def _require_table(X: Any) -> None:
    if not isinstance(X, pd.DataFrame):
        raise InputError(
            f"X must be a table of events with their places, as read_events gives, not a "
            f"{type(X).__name__}."
        )


class IntensityRegressor(RegressorMixin, FormulaEstimator):
    """`fit_intensity` as a scikit-learn estimator. The rows of ``X`` are the window's polygons.

    A rate is events per area, so a fold must hold out both. Here the folds are of polygons, and
    each event goes with the polygon that it lies in. The score is the ``gain`` of
    `~Fit.cross_validate`.

    Parameters
    ----------
    events : path, GeoDataFrame or DataFrame, optional
        The points of the whole window. For counts by polygon, leave them out and give the counts as
        ``y``.
    formula, covariates, exposure, method, cell_size, crs, accept
        As for `fit_intensity`, but ``covariates`` may hold more than the formula uses. The
        default ``method`` is "cl", which maximises the score on the polygons that it is fitted to.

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
        accept: Accept = (),
    ) -> None:
        self.events = events
        self.formula = formula
        self.covariates = covariates
        self.exposure = exposure
        self.method = method
        self.cell_size = cell_size
        self.crs = crs
        self.accept = accept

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
            self._events_within(X) if y is None else self._counted(X, y),
            self.formula,
            window=X,
            covariates=covariates_among(self.covariates, names),
            exposure=self.exposure,
            method=self.method,
            se="auto" if self.method in ("auto", "field") else "poisson",
            cell_size=self.cell_size,
            crs=self.crs,
            accept=self.accept,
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
            The expected counts, over the area that has all the covariates.
        """
        return self._predicted(self._window(X))[0]

    def score(self, X: gpd.GeoDataFrame, y: Any = None) -> float:
        """Score the model on other polygons and the events in them.

        Parameters
        ----------
        X, y
            As for `fit`.

        Returns
        -------
        float
            (Σ log λ(event) − ∫ λ) per event, less that of the fitted events' mean rate. An area
            that lacks a covariate gains nothing, so all formulas are scored on the same events.
        """
        self._require_events_or_counts(X, y)
        window = self._window(X)
        if y is None:
            xy = self._located_events(self._model.study.frame)[1]
            expected, flat, log_ratios = self._predicted(window, xy)
            events, at_events, known = len(log_ratios), log_ratios.sum(), np.ones(len(X), bool)
        else:
            counts = one_for_each_row(y, X).to_numpy(float, na_value=np.nan)
            expected, flat, _ = self._predicted(window)
            events, known = np.nansum(counts), ~np.isnan(counts) & (flat > 0)
            # A polygon's count is of the whole of it, even where a covariate is missing.
            pieces, _ = self._pieces(window, as_list(self._model.exposure or []))
            whole = self._mean_rate * sum_by(pieces.zone, pieces.weight, len(X))
            at_events = counts[known] @ np.log1p((expected - flat)[known] / whole[known])
        if not events:
            raise InputError(
                "No event lies in the polygons to score, so there is no score per event. Use "
                "fewer folds, or smaller blocks."
            )
        return float((at_events - (expected - flat)[known].sum()) / events)

    def _require_events_or_counts(self, X: Any, y: Any) -> None:
        _require_polygons(X)
        if (self.events is None) == (y is None) or is_counted(self.events):
            raise InputError(
                "Give either points, as IntensityRegressor(events), or else the count of each "
                "polygon of X, as y."
            )

    def _located_events(self, frame: Frame) -> tuple[InputLayer, Floats]:
        assert self.events is not None
        with accepting(self.accept):
            layer, xy = to_points(
                read_layer(self.events, crs=self.crs, role="events", kind="point")
            )
        return layer, frame.transform_from(xy, layer.table.crs)

    def _events_within(self, X: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
        """Without those just outside, which a fit would take in, though they are another fold's."""
        frame, window, _ = load_window(X, self.crs)
        layer, xy = self._located_events(frame)
        fringe = (window.locate(xy) >= 0) & (window.holding(xy) < 0)
        notes = (Note("events_just_outside", events=fringe.sum()),) if fringe.any() else ()
        return with_origin(replace(layer, table=layer.table[~fringe], notes=layer.notes + notes))

    def _counted(self, X: gpd.GeoDataFrame, y: Any) -> gpd.GeoDataFrame:
        name = free_name("count", list(X))
        table = X.assign(**{name: one_for_each_row(y, X).array})
        return read_events(table, count=name, crs=self.crs, accept=self.accept)

    def _window(self, X: gpd.GeoDataFrame) -> Window:
        check_is_fitted(self)
        _require_polygons(X)
        window, notes = load_zones(X, self._model.study.frame, self.crs, "window")
        if len(window.polygons) < len(X):
            raise InputError(f"Each row of X must be a polygon of its own. {' '.join(notes)}")
        return window

    def _pieces(
        self, window: Window, names: Sequence[str], xy: Floats | None = None
    ) -> tuple[Support, Points]:
        """The quadrature of the polygons, and those of any events ``xy`` that lie in them."""
        model, xy = self._model, np.empty((0, 2)) if xy is None else xy
        zone = window.holding(xy)
        study = replace(model.study, window=window, xy=xy[zone >= 0], zone=zone[zone >= 0])
        covariates, classes = (
            covariates_among(self.covariates, names),
            model.design.formula.class_names,
        )
        sampler = resolve_covariates(
            names, covariates, study, event_columns=False, classes=classes, exposure=model.exposure
        )
        return build_quadrature(study, sampler, exposure=model.exposure, cell_size=self.cell_size)

    @property
    def _mean_rate(self) -> float:
        return float(self._model.n_events / self._model.data.weight.sum())

    def _predicted(self, window: Window, xy: Floats | None = None) -> tuple[Floats, Floats, Floats]:
        """Each polygon's expected count by the model and by the mean rate, and the log ratio of the
        two rates at each event. An area where the model has no rate adds nothing to any."""
        model, mean_rate = self._model, self._mean_rate
        pieces, events = self._pieces(window, model.sampler.names, xy)
        at_pieces, at_events = (
            model.design.matrix(data) @ model.estimate - np.log(mean_rate)
            for data in (pieces.data, events.data)
        )
        flat = np.where(np.isnan(at_pieces), 0, mean_rate * pieces.weight)
        expected = flat * np.exp(np.nan_to_num(at_pieces).clip(max=200))  # a wild one stays finite
        expected, flat = (sum_by(pieces.zone, v, len(window.polygons)) for v in (expected, flat))
        return expected, flat, np.where(events.piece >= 0, np.nan_to_num(at_events), 0)


def _require_polygons(X: Any) -> None:
    if not (isinstance(X, gpd.GeoDataFrame) and (shapely.get_dimensions(X.geometry) == 2).any()):
        raise InputError(
            "X must be a GeoDataFrame of the window's polygons. Its rows are areas, not events: "
            "to hold out events without their areas would bias the rate. Give the points as "
            "IntensityRegressor(events)."
        )
