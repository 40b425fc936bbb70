"""What a multitype model expects of each type in each of some zones."""

import geopandas as gpd
import numpy as np

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.basics.names import slugs
from geoppp.gis.reading.layers import Source
from geoppp.gis.study.study import Study
from geoppp.models.results.zones import residual_zones, with_columns
from geoppp.notes.note import Note
from geoppp.stats.core.count_scores import share_scores
from geoppp.stats.core.estimating import inverse, summing_matrix
from geoppp.stats.multitype.multinomial import MultinomialEquation
from geoppp.stats.multitype.pcf_ratios import Ratios
from geoppp.stats.multitype.ratio_variance import zone_variances

FORCED = 1e-5  # a residual that the fit leaves less than this share of its variance is zero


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
    observed, left = observed.astype(np.int64), unabsorbed_shares(equation, site_zone, len(table))
    of_residual, totals = np.where(left > FORCED, variance * left, np.nan), observed.sum(axis=1)
    by_type = zip(observed.T, expected.T, of_residual.T, strict=True)
    z = np.column_stack([share_scores(n, totals, mean, spread) for n, mean, spread in by_type])
    parts = {
        "observed": observed,
        "expected": expected,
        "residual": observed - expected,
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


def unabsorbed_shares(equation: MultinomialEquation, zone: Ints, zones: int) -> Floats:
    """One less the leverage (zones, p): the share of a count's variance that its residual keeps.

    The fit absorbs dᵀ S⁻¹ d for independent events, where d is the expected count's gradient.
    """
    p, design, bread = equation.probabilities, equation.sites.design, inverse(equation.sensitivity)
    shares = np.zeros((zones, p.shape[1]))
    for kind, own in enumerate(p.T):
        adder = summing_matrix(zone, zones, equation.totals * own)
        slopes = [(kind == other) - p[:, other] for other in range(p.shape[1] - 1)]
        gradient = np.hstack([adder.multiply(slope) @ design for slope in slopes])
        whole, absorbed = adder @ (1 - own), np.sum(gradient @ bread * gradient, axis=1)
        np.divide(whole - absorbed, whole, out=shares[:, kind], where=whole > 0)
    return shares
