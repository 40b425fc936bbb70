"""What became of each group, and the Report that sets the groups side by side."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from geoppp._util.errors import InputError, counted, listed
from geoppp._util.notes import Note
from geoppp._util.private import HIDDEN, MANY_ROWS
from geoppp._util.text import joined
from geoppp._util.threads import parallel_map
from geoppp.io.content import (
    Layer,
    Picture,
    Section,
    Table,
    VectorLayer,
    caution_section,
    finding_section,
)
from geoppp.io.filters import split_date_part
from geoppp.io.inputs import notes_of, with_origin
from geoppp.io.layers import read_layer
from geoppp.io.names import beside, slugs
from geoppp.io.sources import Source
from geoppp.regression.fit_report import (
    TOO_NARROW,
    caution,
    log_table,
    methods,
    shown_ratios,
    small_class,
)
from geoppp.regression.fitted import Fitted
from geoppp.regression.formula import INTERCEPT
from geoppp.regression.maps import (
    ZoneCounts,
    counts_by_type,
    miss_sections,
    points_layer,
    ratio_plot,
    residual_layer,
    stepped_intervals,
    tables,
)
from geoppp.regression.sentences import column_steps, fit_summary, is_intercept_alone, ratio_table
from geoppp.regression.solution import Solution
from geoppp.report.disclosure import Disclosure
from geoppp.report.drawings import IntervalPlot, NamedZones
from geoppp.report.naming import study_zones
from geoppp.report.record import Report
from geoppp.report.result import Request
from geoppp.report.small_counts import blanked
from geoppp.space.location_checks import loss_note


@dataclass(frozen=True, eq=False)
class Outcomes:
    by: str
    sizes: Mapping[str, int]  # events in every group, before its fit left any out
    fits: Mapping[str, Fitted]
    failures: Mapping[str, str]
    splits_window: bool
    shared_notes: tuple[Note, ...]
    hidden: frozenset[str] = frozenset()  # the groups whose size is small, or shows a small loss

    def shown(self, disclosure: Disclosure) -> "Outcomes":
        """Without the fits whose coefficients would give a small count away."""
        fits = {k: fit for k, fit in self.fits.items() if not small_class(fit.solution, disclosure)}
        if not fits:
            raise InputError(
                f"min_count= (--min-count) is {disclosure.min_count}, and every group has fewer "
                "events than that, in all or of some type or class, so nothing can be shown. Use "
                "larger groups, merge rare types (merge=, --merge), or lower the limit."
            )
        small = {k for k, n in self.sizes.items() if k in self.fits or disclosure.hides(n)}
        small -= fits.keys()
        failures = {
            label: str(Note("too_small_to_show"))
            if label in small
            else disclosure.text(self.failures[label])
            for label in self.sizes
            if label not in fits
        }
        lost = {
            k for k, fit in fits.items() if disclosure.hides(self.sizes[k] - fit.solution.n_events)
        }
        shown = replace(self, fits=fits, failures=failures, hidden=frozenset(small | lost))
        is_of_cells = not (self.splits_window or split_date_part(self.by)[1])
        return shown._without_rare_labels() if is_of_cells and not disclosure.events else shown

    def _without_rare_labels(self) -> "Outcomes":
        """A group of a few events may be a name in the wrong column."""
        rare = [label for label in self.failures if self.sizes[label] < MANY_ROWS]
        new = {label: f"{HIDDEN} {place}" for place, label in enumerate(rare, start=1)}
        sizes = {new.get(label, label): size for label, size in self.sizes.items()}
        failures = {new.get(label, label): why for label, why in self.failures.items()}
        hidden = frozenset(new.get(label, label) for label in self.hidden)
        return replace(self, sizes=sizes, failures=failures, hidden=hidden)

    @property
    def coefficients(self) -> pd.DataFrame:
        return stacked({label: fit.coefficients for label, fit in self.fits.items()})

    @property
    def n_events(self) -> int:
        return sum(fit.solution.n_events for fit in self.fits.values())

    @property
    def notes(self) -> list[Note]:
        failures = [
            Note("group_not_fitted", group=label, events=self.sizes[label], reason=reason)
            for label, reason in self.failures.items()
        ]
        by_group = {
            label: [note for note in fit.notes if note not in self.shared_notes]
            for label, fit in self.fits.items()
        }
        uncovered = {
            label: [note for note in notes if note.kind == "part_of_window"]
            for label, notes in by_group.items()
        }
        shared = [*failures, *self.shared_notes, *self._losses(), *self._caveats()]
        return [*gathered_notes(uncovered), *shared, *gathered_notes(by_group)]

    @property
    def first(self) -> Fitted:
        return next(iter(self.fits.values()))

    @property
    def largest(self) -> Solution:
        """The group whose steps and unit of rates all are shown in."""
        return max((fit.solution for fit in self.fits.values()), key=lambda each: each.n_events)

    @property
    def title(self) -> str:
        return f"{self.first.solution.wording.model.capitalize()} regression by {self.by}"

    @property
    def table(self) -> pd.DataFrame:
        """A row for every group, fitted or not."""
        fits, labels = self.fits, list(self.sizes)
        table = pd.DataFrame(
            {
                "group": labels,
                "events": [self.sizes[label] for label in labels],
                "events_used": [
                    fits[label].solution.n_events if label in fits else 0 for label in labels
                ],
                "failure": pd.Series(labels).map(self.failures.get),
            }
        )
        return (
            blanked(table, table["group"].isin(self.hidden), ["events"]) if self.hidden else table
        )

    @property
    def settings(self) -> dict[str, object]:
        """The settings that all the fits share and, under "groups", those that differ."""
        each = {label: fit.settings for label, fit in self.fits.items()}
        shared = {
            name: value
            for name, value in self.first.settings.items()
            if all(name in other and other[name] == value for other in each.values())
        }
        differing = {
            label: {name: value for name, value in settings.items() if name not in shared}
            for label, settings in each.items()
        }
        return {
            **shared,
            "by": self.by,
            **({"groups": differing} if any(differing.values()) else {}),
        }

    @property
    def summary(self) -> Report:
        groups, events = counted(len(self.fits), "group"), counted(self.n_events, "event")
        heading = [f"{self.title}: {groups}, {events}", f"Formula: {self.settings['formula']}"]
        if self.failures:
            heading.append(f"Not fitted: {listed(self.failures)}")
        body = []
        for label, fit in self.fits.items():
            part = fit_summary(fit, self.largest)
            lines = [line for line in part.heading if line not in heading]
            body += ["", *Report([f"Group {label}", *lines], part.body).text().splitlines()]
        return Report(heading, body[1:], self.notes)

    def _losses(self) -> list[Note]:
        """Each fit counts what it left out, but only here can the groups be compared."""
        used = pd.Series({label: fit.solution.n_events for label, fit in self.fits.items()})
        sizes = pd.Series(self.sizes)[used.index]
        if len(used) < 2 or (used == sizes).all():
            return []
        return [loss_note(sizes - used, sizes, used == 0, self.by, "of their groups' fits")]

    def _caveats(self) -> list[Note]:
        """Where a coefficient means one thing in one group and another in the next."""
        designs = [fit.solution.design for fit in self.fits.values()]
        notes = [
            Note("groups_differ_in_base", term=text)
            for text in designs[0].classes
            if len({design.classes.get(text, ("",))[0] for design in designs}) > 1
        ]
        formula = next(iter(self.fits.values())).formula.text
        if re.search(r"\b(scale|poly|bs)\(", formula) and designs[0].memory and len(designs) > 1:
            notes.append(Note("groups_differ_in_scale"))
        return notes


def stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The groups' tables as one, with a first column ``group``."""
    table = pd.concat(tables, names=["group"])  # a covariance may have a term of that name too
    return table.reset_index("group", allow_duplicates=True).reset_index(drop=True)


def gathered_notes(notes: Mapping[str, Iterable[Note]]) -> list[Note]:
    """Each note once, after the names of the groups that have it."""
    owners: dict[Note, list[str]] = {}
    for label, group_notes in notes.items():
        for note in dict.fromkeys(group_notes):
            owners.setdefault(note, []).append(label)
    return [
        Note("in_each_group", note=note)
        if len(labels) == len(notes) > 1
        else Note("in_groups", groups=labels, note=note)
        for note, labels in owners.items()
    ]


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
    if any(list(counts.zones.names) != list(first.zones.names) for counts in each.values()):
        return None  # counts by polygon may have other polygons in each group
    tables = {
        ", ".join(filter(None, [label, kind])): table
        for label, counts in each.items()
        for kind, table in counts.tables.items()
    }
    return ZoneCounts(first.zones, tables, first.missing, "Group")


def _joined(by_label: dict[str, ZoneCounts]) -> ZoneCounts:
    districts = list(by_label.values())
    polygons = np.concatenate([counts.zones.polygons for counts in districts])
    names = _zone_names(by_label)
    tables = {
        kind: pd.concat(
            [
                counts.tables.get(kind, np.nan * next(iter(counts.tables.values())))
                for counts in districts
            ],
            ignore_index=True,
        )
        for kind in dict.fromkeys(kind for counts in districts for kind in counts.tables)
    }
    first = districts[0]
    return ZoneCounts(NamedZones(polygons, names, first.zones.column), tables, first.missing)


def _zone_names(by_label: dict[str, ZoneCounts]) -> list[str]:
    """Each district numbers its own zones, so a number or a shared name needs its district."""
    uses = Counter(name for counts in by_label.values() for name in counts.zones.names)
    return [
        name if counts.zones.column and uses[name] == 1 else f"{name} (group {label})"
        for label, counts in by_label.items()
        for name in counts.zones.names
    ]


MAX_PLOTTED = 60  # groups that one figure can show
MAX_LISTED = 6  # groups that a sentence names


def group_plot(groups: Outcomes) -> IntervalPlot:
    if len(groups.fits) > MAX_PLOTTED:
        raise InputError(
            f"{len(groups.fits)} groups are too many to draw; the most is {MAX_PLOTTED}. Plot "
            "some rows of .coefficients instead."
        )
    table = _ratios(groups)
    rows = stepped_intervals(table, groups.largest).assign(
        row=table["group"], series=table.get("type", "")
    )
    kinds = rows["series"].unique()
    subject = f" of {kinds[0]}" if len(kinds) == 1 and kinds[0] else ""  # it gets no legend
    return ratio_plot(rows, groups.largest, subject)


def group_sections(groups: Outcomes, disclosure: Disclosure) -> list[Section]:
    table = _ratios(groups)
    sizes = groups.table.drop(columns=[] if groups.failures else "failure").fillna({"failure": ""})
    estimates, counts = Section("Estimates", [shown_ratios(table, groups.largest)]), None
    if len(groups.fits) <= MAX_PLOTTED:
        picture = Picture(partial(group_plot, groups), "Each group was fitted alone.")
        estimates = Section(estimates.title, [picture, *estimates.parts], role="lead")
        counts = group_counts(groups, disclosure)
    overlap = (
        "Groups that share places also share what the model leaves out, so the overlap of two "
        "intervals is no test of the difference between them."
    )
    narrow = [TOO_NARROW] if groups.first.is_poisson else []
    fitted = f"The model was fitted to {counted(len(groups.fits), 'group')}, by {groups.by}."
    return [
        finding_section(fitted, *_rate_range(groups), *_links(groups, table)),
        caution_section(overlap, caution(groups.first), *narrow),
        estimates,
        *(miss_sections(counts) if counts else ()),
        Section("Groups", [Table("groups", sizes, "The events of each group.")]),
        _methods(groups),
        Section("Coefficients", [log_table(table)], role="appendix"),
    ]


def _ratios(groups: Outcomes) -> pd.DataFrame:
    return stacked({label: ratio_table(fit, groups.largest) for label, fit in groups.fits.items()})


def _rate_range(groups: Outcomes) -> list[str]:
    units = {label: fit.solution.wording.unit for label, fit in groups.fits.items()}
    means = {label: unit.mean for label, unit in units.items() if unit}
    if (unit := groups.largest.wording.unit) is None or len(means) < 2:
        return []
    lowest, *_, highest = sorted(means, key=means.__getitem__)
    return [
        f"The overall rate is highest in {highest}, at {unit.worded(means[highest])}, and lowest "
        f"in {lowest}, at {unit.worded(means[lowest])}."
    ]


def _links(groups: Outcomes, table: pd.DataFrame) -> list[str]:
    """For each step that all groups share, the groups in which its link is clear."""
    if is_intercept_alone(table):
        return []
    steps, measure = column_steps(groups.largest), groups.largest.wording.measure
    sentences = []
    for term, rows in table[table["term"] != INTERCEPT].groupby("term", sort=False):
        step = steps.get(term)
        if step is None or not step.subject or (rows["step"] != step.label).any():
            continue
        claims = []
        for kind, part in rows.groupby("type", sort=False) if "type" in rows else [("", rows)]:
            sides = {
                "higher": part["group"][part["ci_low"] > 0],
                "lower": part["group"][part["ci_high"] < 0],
            }
            claims += [
                (f"{side} {measure} of {kind}" if kind else f"a {side} {measure}")
                + f" in {_listed(labels, groups)}"
                for side, labels in sides.items()
                if len(labels)
            ]
        claim = f"goes with {'; '.join(claims)}" if claims else "has no clear link in any group"
        sentences.append(f"{step.subject} {claim}.")
    return sentences


def _listed(labels: pd.Series, groups: Outcomes) -> str:
    if len(labels) == len(groups.fits) > 1:
        return "every group"
    return joined(list(labels)) if len(labels) <= MAX_LISTED else counted(len(labels), "group")


def _methods(groups: Outcomes) -> Section:
    """One paragraph, or one for each set of groups whose methods differ."""
    each = {label: methods(fit) for label, fit in groups.fits.items()}
    texts = gathered_notes({label: [Note("as_given", text=each[label][0])] for label in each})
    cited = dict.fromkeys(name for _, references in each.values() for name in references)
    return Section("Methods", texts, tuple(cited), "appendix")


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
        study=first.study,
        inputs=inputs,
        paths=paths,
        settings=groups.settings,
        omits_events=bool(groups.hidden),
    )


def _part(
    fit: Fitted, zones: Source | None, disclosure: Disclosure
) -> tuple[list[VectorLayer | Table], list[Note]]:
    """What one group adds to the GeoPackage."""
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
    rows = [
        each
        for each in fit.solution.model_layers(fit.uncertainty)
        if isinstance(each, VectorLayer | Table)
    ]
    layers = [disclosure.layer(layer) for layer in (*rows, *vectors, *tables(fit))]
    return layers, notes


def _layers(
    groups: Outcomes, zones: Source | None, disclosure: Disclosure
) -> tuple[list[Layer], list[Note]]:
    """One layer of each kind with a ``group`` column, unless the groups' maps would overlap."""
    fits = groups.fits
    make = partial(_part, zones=zones, disclosure=disclosure)
    parts = dict(zip(fits, parallel_map(make, fits.values(), "Mapping the groups"), strict=True))
    notes = gathered_notes({label: more for label, (_, more) in parts.items()})
    kinds: dict[str, dict[str, VectorLayer | Table]] = {}
    for label, (group_layers, _) in parts.items():
        for layer in group_layers:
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
