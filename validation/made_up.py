"""Made-up covariates, and the fit of a model of real events with one of them added.

A made-up covariate is white noise smoothed by a Gaussian, in one of five shapes. None is drawn
from the model of fields that `geoppp.se.Placebo` fits.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial import KDTree

from geoppp._util.arrays import sum_by
from geoppp.regression.formula import parse_formula
from geoppp.regression.multitype.solution import solve_multitype
from geoppp.regression.rates.estimate import Estimator
from geoppp.regression.rates.rows import Rows
from geoppp.regression.rates.solution import solve_rates
from geoppp.space.support import Points
from validation.real_events import base_fit

SHAPES = ("Gaussian", "binary", "skewed", "tracts", "downtown")
NAME = "placebo"
FEWEST_TRACTS = 100  # a window with fewer polygons is cut into this many, smaller where events are
SLOPE = 0.3  # for one standard deviation, unless thinning would then keep under 1/e of the events


@dataclass(frozen=True, eq=False)
class Places:
    """Where a model needs its covariates: its events, or the pieces of its window."""

    xy: np.ndarray  # in widths of the window, from its corner
    of_event: np.ndarray
    tract: np.ndarray
    downtown: np.ndarray  # from 1/4 in the outskirts to 1 where events are densest

    def draw(self, shape: str, smoothing: float, random: np.random.Generator) -> np.ndarray:
        """Values with a standard deviation of 1. ``smoothing`` is in widths of the window."""
        values = smooth_noise(self.xy, smoothing, random)
        if shape == "binary":
            values = 1.0 * (values > np.quantile(values, random.uniform(0.5, 0.8)))
        elif shape == "skewed":
            values = np.exp(values)
        elif shape == "tracts":
            values = (sum_by(self.tract, values) / np.bincount(self.tract).clip(1))[self.tract]
        elif shape == "downtown":
            values = (values - values.mean()) * self.downtown
        return values / values.std()


def smooth_noise(xy: np.ndarray, smoothing: float, random: np.random.Generator) -> np.ndarray:
    """White noise smoothed by a Gaussian, at places (n, 2) in widths of the window."""
    per_deviation, margin = 3, 12  # cells
    at = xy.T * per_deviation / smoothing + margin
    noise = random.standard_normal(at.max(axis=1).astype(int) + margin + 2)
    field = ndimage.gaussian_filter(noise, per_deviation) * 2 * np.sqrt(np.pi) * per_deviation
    return ndimage.map_coordinates(field, at, order=1)


@cache
def places_of(name: str, method: str) -> Places:
    model = base_fit(name, method)._fitted.solution
    study = model.study
    xy, zone, of_event = study.xy, study.zone, np.arange(model.n_events)
    if method != "multitype":
        xy, zone = model.data.support.xy, model.data.support.zone
        of_event = model.data.observed.piece
    corner, far = np.reshape(study.bounds, (2, 2))
    xy = ((xy - corner) / np.max(far - corner)).clip(0, 1)
    if len(study.window.polygons) < FEWEST_TRACTS:
        random, half = np.random.default_rng(0), FEWEST_TRACTS // 2
        seeds = [*random.choice(of_event, half), *random.choice(len(xy), half)]
        zone = KDTree(xy[seeds]).query(xy)[1]
    counts = np.histogram2d(*xy[of_event].T, 50, [(0, 1), (0, 1)])[0]
    peak = np.unravel_index(ndimage.gaussian_filter(counts, 2).argmax(), counts.shape)
    distance = np.hypot(*(xy - (np.array(peak) + 0.5) / 50).T)
    return Places(xy, of_event, zone, 0.25 + 0.75 * np.exp(-0.5 * (distance / 0.15) ** 2))


def with_placebo(name: str, method: str, values: np.ndarray, kind: int = 0, random=None):
    """The solution with the covariate added, and its true slope, for the type ``kind``.

    With ``random``, events are thinned to a known slope: all, or those of that type.
    """
    model = base_fit(name, method)._fitted.solution
    at_events = values[places_of(name, method).of_event]
    slope, kept = 0.0, np.ones(model.n_events, bool)
    if random is not None:
        slope = min(SLOPE, 1 / (values.max() - at_events.mean()))
        kept = random.random(len(kept)) < np.exp(slope * (at_events - values.max()))
        if method == "multitype":
            kept |= model.codes != kind
    study = model.study.keep(kept, "by thinning")
    data = model.event_data.assign(**{NAME: at_events})[kept].reset_index(drop=True)
    formula = parse_formula(f"{model.design.formula.text} + {NAME}", response=method == "multitype")
    if method == "multitype":
        labels = pd.Series(pd.Categorical.from_codes(model.codes[kept], model.types))
        solved = solve_multitype(
            study, model.sampler, formula, data, labels, model.types[-1], model.seed, ()
        )
        return solved, slope
    points = Points(model.data.observed.piece[kept], data)
    return refitted(
        model, formula, study, points, model.data.support.data.assign(**{NAME: values})
    ), slope


def refitted(model, formula, study, points: Points, covariates: pd.DataFrame, method=None):
    """A model of rates, on the same pieces with other events and covariates."""
    support, rows = replace(model.data.support, data=covariates), Rows.single(len(points.piece))
    data = replace(model.data, study=study, support=support, rows=rows, observed=points)
    return solve_rates(data, formula, Estimator(method) if method else model.asked, 0)
