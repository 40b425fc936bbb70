"""One fit for each year, district or other group."""

import inspect
import math
import os
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from geoppp._util import progress
from geoppp._util.accept import Accept, accepted_kinds, takes_accept
from geoppp._util.errors import FitError, InputError, suggest
from geoppp._util.notes import Note
from geoppp._util.private import HIDDEN, are_few_rows
from geoppp._util.threads import parallel_map
from geoppp.io.columns import as_labels
from geoppp.io.content import Figure
from geoppp.io.counts import dimension_of
from geoppp.io.filters import split_date_part
from geoppp.io.inputs import is_counted
from geoppp.io.names import find_column, matching_columns
from geoppp.io.sources import Source
from geoppp.regression.fit import Fit
from geoppp.regression.formula import parse_formula
from geoppp.regression.group_report import Outcomes, group_plot, group_report
from geoppp.regression.multitype.fit import fit_multitype
from geoppp.regression.rates.data import needs_points, on_record
from geoppp.regression.rates.fit import fit_intensity, require_places
from geoppp.regression.rates.rows import Dating
from geoppp.report.figures import as_figure
from geoppp.report.record import Report
from geoppp.report.result import Request, Saved
from geoppp.space.completeness import require_located, require_rows_settled, require_steady
from geoppp.space.groups import Group, Grouping, keep_apart, split_counts, split_study
from geoppp.space.study import PILES_AMONG_TYPES, Study, load_study, read_times


@dataclass(frozen=True, eq=False, repr=False)
class GroupFits(Saved):
    """One model fitted to each group, from `fit_groups`.

    A group is named by its value as text, such as "2023".

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> years = geoppp.fit_groups(geoppp.fit_intensity, events, "~ renters", by="year(date)",
    ...                           window=tracts, cell_size=400)
    >>> print(years.summary())
    Intensity regression by year(date): 3 groups, 3,660 events...
    >>> print(years.notes[0])
    Distances and areas are measured in WGS 84 / UTM zone 16N (EPSG:32616).
    >>> years.n_events, years.failures, years.fits["2022"].test("renters").df
    (3660, {}, 1)
    >>> years.coefficients.pivot(index="term", columns="group", values="ratio").shape
    (2, 3)
    >>> years.plot().savefig("years.png")
    >>> years.to_geopackage("years.gpkg")[:2]
    ['residuals_2021', 'residuals_2022']
    >>> years.to_html("years.html")
    """

    _fitted: Outcomes
    _fits: Mapping[str, Fit]

    @property
    def fits(self) -> dict[str, Fit]:
        """The fit of each group that has one, by the group's name."""
        return dict(self._fits)

    @property
    def failures(self) -> dict[str, str]:
        """Why each of the other groups has no fit, by the group's name."""
        return dict(self._fitted.failures)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The fits' coefficient tables, one below the other, with a first column ``group``."""
        return self._fitted.coefficients

    @property
    def n_events(self) -> int:
        """The number of events that the fits used."""
        return self._fitted.n_events

    def plot(self) -> Figure:
        """Draw the groups' estimates side by side.

        Returns
        -------
        matplotlib.figure.Figure
            Each term's ratio and interval, for up to 60 groups.
        """
        return as_figure(group_plot(self._fitted))

    def _options(self, request: Request) -> Collection[str]:
        return ("zones", "events") if request.has_layers else ()

    def _report(self, request: Request) -> Report:
        return group_report(self._fitted, request)


HEAVY_EVENTS = 100_000  # so many that worker processes are surely worth starting


@takes_accept
def fit_groups(
    function: Callable[..., Fit],
    events: Source,
    formula: str = "~ 1",
    *,
    by: str,
    accept: Accept = (),
    **options: Any,
) -> GroupFits:
    """Fit the same model to each year, district or other group, and gather the results.

    The fits run through joblib: on every local core, or wherever ``joblib.parallel_config`` says,
    such as a Dask cluster.

    Parameters
    ----------
    function : callable
        `fit_multitype` or `fit_intensity`.
    events, formula
        As for that function.
    by : str
        A column of the events; the year, month, weekday or hour of one, as in ``"year(date)"``; or
        a column of the window, in which case each group is fitted within its own polygons.
    accept : str or list of str, optional
        The kinds of refusal to lift, as a refusal names them: your word that the data are right.
    **options
        That function's other arguments. The default baseline is the commonest type of all.

    Returns
    -------
    GroupFits
        The fits. A group that cannot be fitted is reported, and the rest are kept.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> years = geoppp.fit_groups(geoppp.fit_multitype, events, "offense ~ renters",
    ...                           by="year(date)", window=tracts)
    >>> list(years.fits), list(years.coefficients.columns[:4])
    (['2021', '2022', '2023'], ['group', 'type', 'term', 'estimate'])
    """
    _require_arguments(function, options)
    has_response = function is fit_multitype
    parsed = parse_formula(formula, response=has_response)
    periods: dict[str, str] = {}
    progress.report("Reading the events")
    window, crs = options.pop("window", None), options.get("crs")
    dating = None if has_response else Dating.of(parsed, options.get("time"), options.get("period"))
    if is_counted(events) and function is fit_intensity:
        if dating or dimension_of(events) == 1:
            raise InputError(
                "Counts with time, or by street segment, cannot be fitted in groups. Fit each "
                "group alone (where=, --where)."
            )
        if options.get("streets") is not None:
            raise needs_points("A model on streets", "Leave out streets= (--streets).")
        require_places(window, options.get("exposure"))
        groups, sizes, splits_window, notes = split_counts(events, window, by, crs)
        heavy = False
    else:
        study = load_study(events, window, crs, piles=PILES_AMONG_TYPES if has_response else 0.0)
        grouping = split_study(study if has_response else _on_record(study, dating, by), by)
        notes = (*grouping.study.notes, *grouping.notes)
        if has_response:
            notes += tuple(_share_baseline(grouping, str(parsed.response), options))
        elif not grouping.splits_window and keep_apart(grouping):
            raise InputError(
                f"The groups of {by!r} lie in separate areas, like districts, but the window does "
                "not say where each one ends, so their rates would be wrong. Give the window a "
                f"column {by!r} with the same values, or group by one of its own. If a group's "
                "events could have occurred anywhere in the window, fit it alone with where= "
                "(--where)."
            )
        groups, splits_window = grouping.groups, grouping.splits_window
        sizes = {group.label: len(group.events) for group in groups}
        if dating:
            options.pop("period", None)
            periods = dating.periods_of(grouping, by)
        heavy = len(grouping.study.xy) >= HEAVY_EVENTS
    if isinstance(options.get("covariates"), Mapping):
        options["covariates"] = {n: _anchored(c) for n, c in options["covariates"].items()}
    if options.get("streets") is not None:
        options["streets"] = _anchored(options["streets"])
    options["accept"] = accepted_kinds()  # a worker knows nothing of this call
    may_cut = dating is not None and dating.period is None
    fit_one = partial(_fit_group, partial(function, formula=formula, **options), periods, may_cut)
    results = parallel_map(fit_one, groups, "Fitting the groups", heavy=heavy)
    outcomes = {group.label: result for group, result in zip(groups, results, strict=True)}
    _require_a_fit(outcomes)
    fits = {label: fit for label, fit in outcomes.items() if isinstance(fit, Fit)}
    failures = {
        group.label: _without_rare_cells(str(outcomes[group.label]), group.events)
        for group in groups
        if group.label not in fits
    }
    fitted = {label: fit._fitted for label, fit in fits.items()}
    return GroupFits(Outcomes(by, sizes, fitted, failures, splits_window, notes), fits)


def _on_record(study: Study, dating: Dating | None, by: str) -> Study:
    """For rates, the checks of completeness that no one group's events could show."""
    study, (name, part) = require_rows_settled(study), split_date_part(str(by))
    if dating and study.window:
        study = on_record(dating, study)
    if part == "year" and matching_columns(study.events, name):
        dated, times = read_times(study, name)
        checked = replace(dated, notes=())
        checked = require_steady(require_located(checked, times, -math.inf, math.inf), times)
        return replace(study, notes=study.notes + checked.notes)
    return study


def _fit_group(
    function: Callable[..., Fit], periods: Mapping[str, str], may_cut: bool, group: Group
) -> Fit | InputError | FitError:
    """The group's fit, or the reason that it has none.

    If it ``may_cut``, a group that is on record for only part of the shared period has its own.
    """
    if not len(group.events):
        return FitError("It has no events.")
    try:
        dates = {"period": periods[group.label]} if periods else {}
        return function(group.events, window=group.window, **dates)
    except (InputError, FitError) as error:
        if may_cut and isinstance(error, InputError):
            return _fit_group(function, {}, False, group)
        return type(error)(str(error))  # without the traceback, which holds the group's arrays
    except MemoryError:  # one large group must not cost the others
        return FitError("There is not enough memory to fit it.")


def _without_rare_cells(error: str, events: pd.DataFrame) -> str:
    """An error may quote a bad cell, but a group's goes into the files."""
    quoted = {match[0]: match[2] for match in re.finditer(r"(?<!\w)(['\"])(.+?)\1(?!\w)", error)}
    for text, value in quoted.items():
        if value not in events:
            cells = (events[name].astype(str).str.strip() for name in events if name != "geometry")
            if are_few_rows(max(((column == value).sum() for column in cells), default=0)):
                error = error.replace(text, HIDDEN)
    return error


def _require_arguments(function: Callable[..., Fit], options: Mapping[str, Any]) -> None:
    if function is not fit_multitype and function is not fit_intensity:
        given = getattr(function, "__name__", None) or f"a {type(function).__name__}"
        raise InputError(
            f"fit_groups takes geoppp.fit_multitype or geoppp.fit_intensity first, not {given}."
        )
    known = list(inspect.signature(function).parameters)[2:]
    for name in options:
        if name not in known:
            raise InputError(
                f"{function.__name__} has no argument {name!r}. {suggest(name, known)}"
            )


def _require_a_fit(outcomes: Mapping[str, Fit | InputError | FitError]) -> None:
    """If every group failed, raise the commonest error: a misspelt name fails them all alike."""
    errors = {label: error for label, error in outcomes.items() if isinstance(error, Exception)}
    if len(errors) < len(outcomes):
        return
    texts = [str(error) for error in errors.values()]
    label = max(errors, key=lambda each: texts.count(str(errors[each])))
    raise type(errors[label])(f"No group could be fitted. In {label!r}: {errors[label]}")


def _share_baseline(grouping: Grouping, name: str, options: dict[str, Any]) -> list[Note]:
    """Count the losses so far by type, and give every group the same baseline."""
    events = grouping.study.events
    column = find_column(events, name, "the events")
    losses = list(grouping.study.losses_by(column))
    if options.get("baseline") is not None:
        return losses
    counts = as_labels(events[column], column)[0].value_counts(sort=False)
    if counts.empty:
        raise InputError(f"The column {column!r}, which should hold the types, is blank.")
    options["baseline"] = str(counts.idxmax())
    return [*losses, Note("baseline_over_groups", baseline=options["baseline"])]


def _anchored(covariate: Any) -> Any:
    """A covariate with its path made absolute, since a worker may have another working folder."""
    if isinstance(covariate, str | os.PathLike):
        file, bar, rest = os.fsdecode(covariate).partition("|")
        return f"{Path(file).absolute()}{bar}{rest}" if os.path.lexists(file) else covariate
    if is_dataclass(covariate) and not isinstance(covariate, type):
        names = {field.name for field in fields(covariate)} & {"source", "features", "along"}
        return replace(covariate, **{name: _anchored(getattr(covariate, name)) for name in names})
    return covariate
