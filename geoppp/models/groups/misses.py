"""The residuals of all the groups side by side, for their report."""

from collections import Counter

import numpy as np
import pandas as pd

from geoppp.models.groups.outcomes import Outcomes
from geoppp.models.presenting.layers import residual_layer
from geoppp.models.presenting.misses import ZoneCounts, counts_by_type
from geoppp.models.results.disclosure import Disclosure
from geoppp.models.results.naming import study_zones
from geoppp.output.drawings.maps import NamedZones


def group_counts(groups: Outcomes, disclosure: Disclosure) -> ZoneCounts | None:
    """Districts join into one map. Groups that share the window have a map each."""
    if any(fit.solution.study.window is None for fit in groups.fits.values()):
        return None
    each = {}
    for label, fit in groups.fits.items():
        layer, zones = residual_layer(fit)
        layer = disclosure.layer(layer)
        each[label] = counts_by_type(layer, study_zones(fit.solution.study, zones))
    first = next(iter(each.values()))
    if groups.splits_window:
        return _joined(each)
    if any(list(own.zones.names) != list(first.zones.names) for own in each.values()):
        return None  # counts by polygon may have other polygons in each group
    tables = {
        ", ".join(filter(None, [label, kind])): table
        for label, own in each.items()
        for kind, table in own.tables.items()
    }
    return ZoneCounts(first.zones, tables, first.missing, "Group")


def _joined(by_label: dict[str, ZoneCounts]) -> ZoneCounts:
    districts = list(by_label.values())
    polygons = np.concatenate([own.zones.polygons for own in districts])
    names = _zone_names(by_label)
    tables = {
        kind: pd.concat(
            [own.tables.get(kind, np.nan * next(iter(own.tables.values()))) for own in districts],
            ignore_index=True,
        )
        for kind in dict.fromkeys(kind for own in districts for kind in own.tables)
    }
    first = districts[0]
    return ZoneCounts(NamedZones(polygons, names, first.zones.column), tables, first.missing)


def _zone_names(by_label: dict[str, ZoneCounts]) -> list[str]:
    """Each district numbers its own zones, so a number or a shared name needs its district."""
    uses = Counter(name for own in by_label.values() for name in own.zones.names)
    return [
        name if own.zones.column and uses[name] == 1 else f"{name} (group {label})"
        for label, own in by_label.items()
        for name in own.zones.names
    ]
