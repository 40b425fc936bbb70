"""What became of each group: its fit, or the reason that it has none."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import pandas as pd

from geoppp.basics.errors import InputError, counted, listed
from geoppp.basics.private import HIDDEN, MANY_ROWS
from geoppp.gis.reading.comparisons import split_date_part
from geoppp.gis.study.losses import loss_note
from geoppp.models.presenting.small_classes import small_class
from geoppp.models.presenting.summary import fit_summary
from geoppp.models.regression.fitted import Fitted
from geoppp.models.regression.solution import Solution
from geoppp.models.results.disclosure import Disclosure
from geoppp.models.results.report import Report
from geoppp.models.results.small_counts import blanked
from geoppp.notes.note import Note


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
        own = {
            label: [note for note in fit.notes if note not in self.shared_notes]
            for label, fit in self.fits.items()
        }
        uncovered = {
            label: [note for note in notes if note.kind == "part_of_window"]
            for label, notes in own.items()
        }
        shared = [*failures, *self.shared_notes, *self._losses(), *self._caveats()]
        return [*gathered_notes(uncovered), *shared, *gathered_notes(own)]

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
        own = {
            label: {name: value for name, value in settings.items() if name not in shared}
            for label, settings in each.items()
        }
        return {**shared, "by": self.by, **({"groups": own} if any(own.values()) else {})}

    @property
    def summary(self) -> Report:
        groups, events = counted(len(self.fits), "group"), counted(self.n_events, "event")
        heading = [f"{self.title}: {groups}, {events}", f"Formula: {self.settings['formula']}"]
        if self.failures:
            heading.append(f"Not fitted: {listed(self.failures)}")
        body = []
        for label, fit in self.fits.items():
            part = fit_summary(fit, self.largest)
            own = [line for line in part.heading if line not in heading]
            body += ["", *Report([f"Group {label}", *own], part.body).text().splitlines()]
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
        if designs[0].memory and len(designs) > 1:
            notes.append(Note("groups_differ_in_scale"))
        return notes


def stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The groups' tables as one, with a first column ``group``."""
    table = pd.concat(tables, names=["group"])  # a covariance may have a term of that name too
    return table.reset_index("group", allow_duplicates=True).reset_index(drop=True)


def gathered_notes(notes: Mapping[str, Iterable[Note]]) -> list[Note]:
    """Each note once, after the names of the groups that have it."""
    owners: dict[Note, list[str]] = {}
    for label, own in notes.items():
        for note in dict.fromkeys(own):
            owners.setdefault(note, []).append(label)
    return [
        Note("in_each_group", note=note)
        if len(labels) == len(notes) > 1
        else Note("in_groups", groups=labels, note=note)
        for note, labels in owners.items()
    ]
