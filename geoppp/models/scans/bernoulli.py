"""The Bernoulli scan: cases against controls."""

from functools import partial

import numpy as np

from geoppp.basics.arrays import as_list
from geoppp.basics.errors import FitError, InputError, counted, listed
from geoppp.gis.values.coercion import as_labels, find_label
from geoppp.gis.values.names import find_column
from geoppp.models.kernels.risk import control_notes
from geoppp.models.scans.poisson import SPATIAL_SCAN
from geoppp.models.scans.question import Question, ScanWording
from geoppp.models.scans.rows import ScanRows, noted
from geoppp.stats.scans.likelihood import FEWEST_CASES
from geoppp.stats.scans.nulls import relabelled_cases
from geoppp.stats.scans.tally import CaseSets


def bernoulli_question(rows: ScanRows, column: str, case: object) -> Question:
    column = find_column(rows.study.events, column, "the events")
    labels, notes = as_labels(rows.study.events[column], column)
    rows = rows.keep(labels.notna().to_numpy(), f"with no {column!r}")
    notes += rows.study.losses_by(column)
    labels = labels.dropna().cat.remove_unused_categories()
    kinds = labels.cat.categories
    if not (found := {find_label(kinds, value, "case= (--case)") for value in as_list(case)}):
        raise InputError(f"case= (--case) is empty. Give the values of {column!r} that are cases.")
    chosen = [kind for kind in kinds if kind in found]
    notes += control_notes(labels, chosen)
    locations, of_row = rows.located()
    people, cases = (
        np.bincount(of_row, weights, len(locations.xy)).astype(np.int64)
        for weights in (rows.weights, rows.weights * labels.isin(chosen).to_numpy())
    )
    total, controls = int(cases.sum()), int((people - cases).sum())
    sizes = f"{counted(total, 'case')} and {counted(controls, 'control')}"
    if min(total, controls) < FEWEST_CASES:
        raise FitError(
            f"With {listed(chosen)} as the cases, the column {column!r} gives {sizes}, but a scan "
            f"needs {FEWEST_CASES} of each."
        )
    label = " or ".join(chosen)
    null = "every case and control were as likely to be a case, each independently"
    title = f"Bernoulli scan of {label}: {sizes}"
    return Question(
        study=noted(rows.study, *notes),
        locations=locations,
        share=people / people.sum(),
        cases=cases,
        observed=CaseSets(cases[:, None]),
        null=partial(relabelled_cases, people, total),
        wording=ScanWording(title, "case", "the cases and controls", null, SPATIAL_SCAN),
        settings={"model": "Bernoulli", "column": column, "case": label},
        controls=controls,
        private=rows.study.count,
    )
