"""The Report of a set of groups."""

from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from geoppp.basics.errors import InputError
from geoppp.basics.names import slugs
from geoppp.basics.parallel import parallel_map
from geoppp.gis.reading.layers import Source, notes_of, read_layer, with_origin
from geoppp.models.groups.outcomes import Outcomes, gathered_notes, stacked
from geoppp.models.groups.report import group_sections
from geoppp.models.presenting.layers import points_layer, residual_layer, tables
from geoppp.models.regression.fitted import Fitted
from geoppp.models.results.disclosure import Disclosure
from geoppp.models.results.report import Report
from geoppp.models.results.result import Request
from geoppp.notes.note import Note
from geoppp.output.columns import beside
from geoppp.output.content import Layer, Table, VectorLayer


@dataclass(frozen=True)
class _Part:
    """What one group adds to the GeoPackage."""

    layers: list[VectorLayer | Table]
    notes: list[Note]


def group_report(groups: Outcomes, request: Request) -> Report:
    """Any layers are made here, as they bring notes of their own."""
    disclosure, zones = request.disclosure, request.zones
    groups = groups.shown(disclosure)
    first = groups.first.solution
    inputs = {**first.study.inputs, **first.sampler.inputs}
    paths = (*first.study.paths, *first.sampler.paths)
    if zones is not None:  # read here, once, since a worker may not see the file
        crs = first.study.crs if first.study.frame.crs else "local"
        layer = read_layer(zones, crs=crs, role="zones", kind="polygon")
        inputs["zones"], paths, zones = layer.name, (*paths, *layer.paths), with_origin(layer)
    layers, notes = _layers(groups, zones, disclosure) if request.has_layers else ([], [])
    summary = groups.summary
    return replace(
        summary,
        notes=[*summary.notes, *notes],
        json=lambda: {"coefficients": groups.coefficients, "failures": dict(groups.failures)},
        layers=lambda: layers,
        sections=lambda: group_sections(groups, disclosure),
        title=groups.title,
        model=first.wording.model,
        n_events=groups.n_events,
        inputs=inputs,
        paths=paths,
        settings=groups.settings,
        omits_events=bool(groups.hidden),
    )


def _part(fit: Fitted, zones: Source | None, disclosure: Disclosure) -> _Part:
    vectors, notes = [], []
    if zones is None and fit.solution.study.window is None:
        notes.append(Note("no_residuals_for_group"))
    else:
        try:
            vectors.append(residual_layer(fit, zones)[0])
        except InputError as error:  # the zones may cover only some districts
            notes.append(Note("residuals_refused", reason=str(error)))
    notes += [note for layer in vectors for note in notes_of(layer.table)]
    if disclosure.shows_events:
        points, point_notes = points_layer(fit)
        vectors += [points] if points else []
        notes += point_notes
    own = fit.solution.own_layers(fit.uncertainty)
    own_rows = [layer for layer in own if isinstance(layer, VectorLayer | Table)]
    layers = [disclosure.layer(layer) for layer in (*own_rows, *vectors, *tables(fit))]
    return _Part(layers, notes)


def _layers(
    groups: Outcomes, zones: Source | None, disclosure: Disclosure
) -> tuple[list[Layer], list[Note]]:
    """One layer of each kind with a ``group`` column, unless the groups' maps would overlap."""
    fits = groups.fits
    make = partial(_part, zones=zones, disclosure=disclosure)
    parts = dict(zip(fits, parallel_map(make, fits.values(), "Mapping the groups"), strict=True))
    notes = gathered_notes({label: part.notes for label, part in parts.items()})
    kinds: dict[str, dict[str, VectorLayer | Table]] = {}
    for label, part in parts.items():
        for layer in part.layers:
            kinds.setdefault(layer.name, {})[label] = layer
    suffixes = dict(zip(fits, slugs(fits), strict=True))
    # Types such as "A/B" and "A&B" may swap their columns' names between groups.
    named = {(s.name, s.column) for f in fits.values() for s in f.solution.wording.residual_styles}
    same_columns = len(named) == len(dict(named)) == len({slug for _, slug in named})
    layers: list[Layer] = []
    for name, each in kinds.items():
        vectors = {label: layer for label, layer in each.items() if isinstance(layer, VectorLayer)}
        overlap = name in ("residuals", "segments") and not groups.splits_window
        overlap |= name == "residuals" and zones is not None
        if not vectors:
            table = stacked({label: layer.table for label, layer in each.items()})
            layers.append(replace(next(iter(each.values())), table=table))
        elif overlap or not same_columns:
            layers += [replace(v, name=f"{name}_{suffixes[label]}") for label, v in vectors.items()]
        else:
            merged, renamed = _merged(vectors)
            layers.append(merged)
            notes += renamed
    return [*layers, Table("groups", groups.table, "Each group, and why any has no fit")], notes


def _merged(layers: dict[str, VectorLayer]) -> tuple[VectorLayer, tuple[Note, ...]]:
    table = pd.concat([layer.table for layer in layers.values()], ignore_index=True)
    labels = pd.Series(list(layers)).repeat([len(layer.table) for layer in layers.values()])
    table, notes = beside(table, labels.to_frame("group"))
    styles = tuple(dict.fromkeys(style for layer in layers.values() for style in layer.styles))
    return replace(next(iter(layers.values())), table=table, styles=styles), notes
