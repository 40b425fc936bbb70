"""A multitype model on streets: its events take the streets' covariates, and its map is of them."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.basics.names import slugs
from geoppp.gis.covariates.sampler import Sampler
from geoppp.gis.quadrature.streets import StreetSupport, build_street_quadrature
from geoppp.gis.streets.study import StreetStudy
from geoppp.gis.study.study import Study
from geoppp.models.formulas.design import Design
from geoppp.notes.note import Note
from geoppp.output.content import Shading, VectorLayer

MANY_DRAWN = 0.1  # a judgement: the share of the events past which the lot may weaken an estimate
_OF_RATES = ("events_at_junctions", "cell_size_chosen", "clustering_by_blocks")


def place_on_streets(
    located: StreetStudy, sampler: Sampler
) -> tuple[Study, StreetSupport, pd.DataFrame]:
    """The study of the events that have a piece, the pieces, and the covariates of those events.

    The model is conditional on where the events were, so they keep their own places and zones.
    """
    support, points = build_street_quadrature(located, sampler.only(sampler.fields))
    study, shared = located.study, points.shared
    assert shared is not None
    notes = [note for note in (*study.notes, *support.notes) if note.kind not in _OF_RATES]
    differs = (shared.data != points.data.take(shared.event).reset_index(drop=True)).any(axis=1)
    if drawn := len(np.unique(shared.event[differs])):
        is_many = drawn > MANY_DRAWN * len(points.piece)
        warning = Note("many_streets_drawn") if is_many else None
        notes.append(Note("streets_drawn_by_lot", events=drawn, warning=warning))
    xy = shapely.get_coordinates(study.frame.project(study.events.geometry))
    kept, study = points.piece >= 0, replace(study, xy=xy, notes=tuple(notes))
    study = study.keep(kept, "on a street where a covariate is missing")
    return study, support, with_event_columns(points.keep(kept).data, sampler, study.events)


def with_event_columns(data: pd.DataFrame, sampler: Sampler, table: pd.DataFrame) -> pd.DataFrame:
    """The covariates of some places, and those that come from the rows of their ``table``."""
    columns = sampler.only(sampler.event_names).at_points(np.empty((len(data), 2)), table)
    return data.join(columns)


def mean_terms(support: StreetSupport, design: Design, label: Ints, count: int) -> Floats:
    """The mean (count, q) of the terms along the pieces with each label, or NaN if it has none."""
    matrix = design.matrix(support.data)
    length = np.where(np.isnan(matrix[:, 0]), 0, support.length)
    sums = sum_by(label, np.nan_to_num(matrix) * length[:, None], count)
    return sums / np.where(sums[:, :1] > 0, sums[:, :1], np.nan)


def probability_layer(table: gpd.GeoDataFrame, types: tuple[str, ...]) -> VectorLayer:
    """It holds no counts, so it has none to hide."""
    styles = tuple(
        Shading(f"Probability of {kind}", f"probability_{slug}", "peaks", "Not modelled")
        for kind, slug in zip(types, slugs(types), strict=True)
    )
    about = "The probability of each type for an event on each street segment, with 95% intervals"
    return VectorLayer("segments", table, about, styles)
