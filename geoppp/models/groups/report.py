"""The report and the plot of a set of groups."""

from functools import partial

import pandas as pd

from geoppp.basics.errors import InputError, counted
from geoppp.models.formulas.parsing import INTERCEPT
from geoppp.models.groups.misses import group_counts
from geoppp.models.groups.outcomes import Outcomes, gathered_notes, stacked
from geoppp.models.presenting.misses import miss_sections
from geoppp.models.presenting.plots import ratio_plot, stepped_intervals
from geoppp.models.presenting.report import TOO_NARROW, caution, log_table, methods, shown_ratios
from geoppp.models.presenting.steps import column_steps, is_intercept_alone, ratio_table
from geoppp.models.results.disclosure import Disclosure
from geoppp.notes.note import Note
from geoppp.output.content import Picture, Section, Table, caution_section, finding_section
from geoppp.output.drawings.plots import IntervalPlot
from geoppp.output.numbers import joined

# Judgements.
MOST_PLOTTED = 60  # groups that one figure can show
MOST_LISTED = 6  # groups that a sentence names


def group_plot(groups: Outcomes) -> IntervalPlot:
    if len(groups.fits) > MOST_PLOTTED:
        raise InputError(
            f"{len(groups.fits)} groups are too many to draw; the most is {MOST_PLOTTED}. Plot "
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
    if len(groups.fits) <= MOST_PLOTTED:
        picture = Picture(partial(group_plot, groups), "Each group was fitted alone.")
        estimates = Section(estimates.title, [picture, *estimates.parts], role="lead")
        counts = group_counts(groups, disclosure)
    overlap = (
        "Groups that share places share their quirks too, so the overlap of two intervals is no "
        "test of the difference between them."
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
        found = f"goes with {'; '.join(claims)}" if claims else "has no clear link in any group"
        sentences.append(f"{step.subject} {found}.")
    return sentences


def _listed(labels: pd.Series, groups: Outcomes) -> str:
    if len(labels) == len(groups.fits) > 1:
        return "every group"
    return joined(list(labels)) if len(labels) <= MOST_LISTED else counted(len(labels), "group")


def _methods(groups: Outcomes) -> Section:
    """One paragraph, or one for each set of groups whose methods differ."""
    each = {label: methods(fit) for label, fit in groups.fits.items()}
    texts = gathered_notes({label: [Note("as_given", text=each[label][0])] for label in each})
    cited = dict.fromkeys(name for _, references in each.values() for name in references)
    return Section("Methods", texts, tuple(cited), "appendix")
