"""What a multitype model expects of each type in each of some zones."""

import geopandas as gpd
import numpy as np

from geoppp.basics.arrays import Ints, sum_by
from geoppp.basics.names import slugs
from geoppp.gis.reading.layers import Source
from geoppp.gis.study.study import Study
from geoppp.models.results.zones import residual_zones, with_columns
from geoppp.notes.note import Note
from geoppp.stats.multitype.multinomial import MultinomialEquation
from geoppp.stats.multitype.pcf_ratios import Ratios
from geoppp.stats.multitype.ratio_variance import zone_variances


def multitype_residuals(
    study: Study,
    equation: MultinomialEquation,
    types: tuple[str, ...],
    site: Ints,
    ratios: Ratios | None,
    zones: Source | None,
    seed: int,
) -> gpd.GeoDataFrame:
    """``site`` is each event's. Without ``ratios``, events are taken to be independent."""
    layer, zone, notes = residual_zones(study, zones)
    table = layer.table
    site_zone = np.empty(len(equation.xy), np.int64)
    site_zone[site] = zone
    observed, expected = (
        sum_by(site_zone + 1, counts, len(table) + 1)[1:]
        for counts in (equation.sites.counts, equation.totals[:, None] * equation.probabilities)
    )
    variance, sampled = zone_variances(equation, ratios, site_zone, len(table), seed)
    residual = observed - expected
    whole = observed.sum(axis=1, keepdims=True) == len(site)  # the fit makes its residual 0
    z = residual / np.sqrt(np.where((variance > 0) & ~whole, variance, np.nan))
    parts = {
        "observed": observed.astype(int),
        "expected": expected,
        "residual": residual,
        "z": z,
    }
    columns = {
        f"{part}_{slug}": values[:, kind]
        for kind, slug in enumerate(slugs(types))
        for part, values in parts.items()
    }
    if undefined := int(((variance <= 0) & (expected > 0)).any(axis=1).sum()):
        notes += (Note("residual_variance_undefined", zones=undefined),)
    if sampled:
        notes += (Note("residual_pairs_sampled"),)
    return with_columns(table, columns, notes, layer)
