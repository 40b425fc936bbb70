"""From the locations of a scan and what to expect of them, or from a fit, to ranked clusters."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import sparse, special

from geoppp._util import progress
from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.days import day_text, moments_of
from geoppp._util.errors import FitError, counted, require_count, require_positive, require_share
from geoppp._util.notes import Note
from geoppp.regression.scan_places import (
    Incidents,
    Locations,
    Sources,
    backdrop,
    cluster_area,
    noted,
    place_outlines,
)
from geoppp.report.clusters import (
    LONGEST_SECONDS,
    MIN_REPLICATES,
    Scan,
    ScanWording,
    require_replicates,
    too_slow,
)
from geoppp.report.naming import first_few, zone_names
from geoppp.report.references import SPATIAL_SCAN
from geoppp.space.study import Study
from geoppp.stats.clustering import Clustering
from geoppp.stats.convolution import CellParts
from geoppp.stats.estimating import SIGNIFICANCE
from geoppp.stats.scan import MIN_CASES, Candidates, CaseSets, Expectation, Spells
from geoppp.stats.scan_dispersion import Dispersion
from geoppp.stats.scan_test import (
    CellField,
    Cluster,
    ClusteredCases,
    Null,
    affordable_radius,
    poisson_cases,
    scan_cases,
    scan_seconds,
)
from geoppp.stats.score_equation import IntensityEquation


@dataclass(frozen=True)
class ScanOptions:
    max_share: float = 0.5
    max_radius: float | None = None
    replicates: int = 999
    seed: int = 0

    def __post_init__(self) -> None:
        require_share("max_share= (--max-share)", self.max_share)
        require_positive("max_radius= (--max-radius)", self.max_radius)
        require_replicates("replicates", self.replicates)
        require_count("seed", self.seed, 0)


RECENT_DAYS, RECENT_STEPS = 30, 3  # set by hand: what is going on has cases within the longer


@dataclass(frozen=True, eq=False)
class Calendar:
    """The t steps of a scan's period, and the spells among them."""

    opens: Floats  # (t,) days
    closes: Floats  # (t,) the day after each
    last_day: Floats  # (t,) by which the end of each is told
    is_dated: bool  # or else the days are plain numbers
    max_days: float
    prospective: bool

    @property
    def step_days(self) -> float:
        return float(np.mean(self.closes - self.opens))

    @property
    def are_weeks_dated(self) -> bool:
        """Whether a week is told by one date, as in the user's table."""
        return bool(self.last_day[0] < self.closes[0] - 1)

    @property
    def ends(self) -> list[str]:
        days = self.opens[0], self.last_day[-1]
        return [day_text(day) if self.is_dated else f"day {day:.0f}" for day in days]

    @property
    def kind(self) -> str:
        return "Prospective space-time" if self.prospective else "Space-time"

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "first": self.ends[0],
            "last": self.ends[1],
            "max_days": self.max_days,
            "prospective": bool(self.prospective),
        }

    def spells(self, by_step: Floats) -> Spells:
        return Spells.of(self.opens, self.closes, by_step, self.max_days, self.prospective)

    def recent(self, steps: slice) -> slice:
        """The end of a spell: its last 30 days, three steps or quarter, whichever is longest."""
        stop = self.closes[steps.stop - 1]
        longest = RECENT_STEPS * (self.closes - self.opens).max()
        days = max(RECENT_DAYS, longest, (stop - self.opens[steps.start]) / 4)
        return slice(max(steps.start, int(self.opens.searchsorted(stop - days))), steps.stop)


@dataclass(frozen=True, eq=False)
class Question:
    """Cases at s locations in t steps of time, and the null hypothesis to test them against."""

    study: Study  # its window, if any, names the clusters
    locations: Locations
    counts: sparse.csr_array  # (s, t)
    expectation: Expectation  # with the same total
    share: Floats  # (s,) of the population
    observed: CaseSets  # the counts, in the form that the null draws
    null: Null
    wording: ScanWording
    settings: dict[str, Any] = field(default_factory=dict)
    people: Ints | None = None  # (s,) cases and controls, in the Bernoulli model
    calendar: Calendar | None = None
    usual_share: Floats | None = None  # (s,) of the events, but for outbreaks
    clustered: Null | None = None  # a fit's second null
    standard: float | None = None  # the cases that an outside standard expects in all
    incidents: Incidents | None = None

    @classmethod
    def in_space(cls, cases: Ints, share: Floats, **parts: Any) -> "Question":
        """With one step of time, and by default the Poisson null."""
        total, counts = int(cases.sum()), cases[:, None]
        parts.setdefault("null", partial(poisson_cases, share, total))
        return cls(
            counts=sparse.csr_array(counts),
            expectation=Expectation(share[:, None], np.full((1, 1), 1.0 * total)),
            share=share,
            observed=CaseSets(counts),
            **parts,
        )

    @cached_property
    def total(self) -> int:
        return int(self.counts.sum())

    @property
    def controls(self) -> int:
        return 0 if self.people is None else int(self.people.sum()) - self.total

    def cases_in(self, members: Ints, steps: slice) -> Ints:
        """Of each member."""
        return self.counts[members][:, steps].sum(axis=1)


@dataclass(frozen=True, eq=False)
class Found:
    """The clusters in rank order, with their p-values."""

    clusters: list[Cluster] = field(default_factory=list)
    p_values: Floats = field(default_factory=lambda: np.empty(0))
    p_classical: Floats = field(default_factory=lambda: np.empty(0))
    has_ended: bool = False  # whether a strong cluster was left out for being over


ALWAYS_LISTED = 10  # set by hand: clusters, if there are so many, however weak
_FADED = 0.01  # set by hand: the level of the two tests by which a cluster is over


def search(question: Question, options: ScanOptions, sources: Sources | None = None) -> Found:
    calendar, total = question.calendar, question.total
    if calendar and calendar.prospective and total < MIN_CASES:
        return Found()  # a quiet spell is an answer, in surveillance
    _require_scope(question, options)
    spells = calendar.spells(question.expectation.of_steps()) if calendar else None
    candidates = Candidates(
        question.locations.xy,
        question.share,
        total,
        question.controls,
        spells or Spells.whole(total),
        options.max_share,
        options.max_radius,
        question.expectation,
        question.usual_share,
        sources.xy if sources else None,
    )
    _require_affordable(question, candidates, options)
    draws = (question.null, options.replicates, options.seed, question.clustered)
    scanned = scan_cases(candidates, question.observed, *draws)

    progress.report("Outlining the clusters")
    critical, ended = float(np.quantile(scanned.maxima, 1 - 2 * SIGNIFICANCE)), []

    def is_wanted(cluster: Cluster) -> bool:
        ended.append(cluster.llr > critical and _is_over(question, cluster))
        return not ended[-1]

    clusters = scanned.clusters(ALWAYS_LISTED, critical, is_wanted)
    classical, p_values = scanned.p_values(np.array([cluster.llr for cluster in clusters]))
    listed = max(ALWAYS_LISTED, int((classical <= SIGNIFICANCE).sum()))
    clusters, classical, p_values = clusters[:listed], classical[:listed], p_values[:listed].copy()
    if question.clustered is None and (open_to_doubt := int((classical < 1).sum())):
        dispersion = Dispersion(
            question.counts,
            question.expectation,
            not question.wording.is_permutation,
            None if question.people is None else 1.0 * question.people,
            candidates.spells.skipped,
        )
        bar = float(np.quantile(scanned.maxima, 1 - SIGNIFICANCE))
        ratios = dispersion.ratios(clusters[:open_to_doubt], bar)
        p_values[:open_to_doubt] = scanned.p_values(ratios)[0]
    return Found(clusters, p_values, classical, any(ended))


def _is_over(question: Question, cluster: Cluster) -> bool:
    """Whether a prospective cluster has no recent excess, or one that is slight and far less."""
    if not (question.calendar and question.calendar.prospective):
        return False
    if (recent := question.calendar.recent(cluster.steps)) == cluster.steps:
        return False
    cases, in_all = (
        int(question.cases_in(cluster.members, s).sum()) for s in (recent, cluster.steps)
    )
    due = question.expectation.of_steps(cluster.members)[recent].sum()
    if cases <= due:
        return True
    has_fallen = special.bdtr(cases, in_all, min(due / cluster.expected, 1)) < _FADED
    return bool(has_fallen and special.pdtrc(cases - 1, due) > _FADED)


def answer(
    question: Question,
    options: ScanOptions,
    sources: Sources | None = None,
    found: Found | None = None,
) -> Scan:
    found = found or search(question, options, sources)
    table, notes = _table(question, found, sources)
    notes += _limit_notes(question, options, sources)
    if found.has_ended:
        notes.append(Note("scan_cluster_over"))
    settings = {
        **question.settings,
        "locations": len(question.share),
        **({"sources": len(sources.xy)} if sources else {}),
        "max_share": float(options.max_share),
        "max_radius": options.max_radius and float(options.max_radius),
        "replicates": int(options.replicates),
        "seed": int(options.seed),
        "working_crs": question.study.frame.description,
    }
    return Scan(
        n_events=question.total + question.controls,
        _study=noted(question.study, *notes),
        _settings=settings,
        _table=table,
        _controls=question.controls,
        _wording=question.wording,
        _noun=question.locations.noun,
        _by_week=bool(question.calendar and question.calendar.are_weeks_dated),
        _are_points=question.locations.shapes is None,
        _backdrop=backdrop(question.locations, question.study.window, question.study.count),
        _standard=question.standard,
        _members=_members(question, found.clusters),
    )


def _require_scope(question: Question, options: ScanOptions) -> None:
    noun, words = question.locations.noun, question.wording
    if (total := question.total) < MIN_CASES or np.count_nonzero(question.share) < 2:
        raise FitError(
            f"A scan needs at least {MIN_CASES} {words.noun}s and 2 {noun}s to compare, and "
            f"there are {total:,} and {np.count_nonzero(question.share):,}. Use more data or, for "
            "polygons, smaller ones."
        )
    if (smallest := question.share[question.share > 0].min()) > options.max_share * (1 + 1e-10):
        raise FitError(
            f"Every {noun} holds at least {smallest:.2%} of {words.population}, so no cluster fits "
            f"within max_share= (--max-share) of {options.max_share:g}. Raise it."
        )


def _require_affordable(question: Question, candidates: Candidates, options: ScanOptions) -> None:
    replicates = options.replicates * (2 if question.clustered else 1)
    if (seconds := scan_seconds(candidates, question.observed, replicates)) <= LONGEST_SECONDS:
        return
    remedies = []
    if radius := affordable_radius(candidates, question.observed, replicates, LONGEST_SECONDS):
        remedies.append(f"a radius of at most {radius:,g} m (max_radius=, --max-radius)")
    if question.calendar:
        remedies.append("shorter clusters (max_days=, --max-days)")
        remedies.append("a shorter period (where=, --where)")
    if options.replicates > MIN_REPLICATES or not remedies:
        remedies.append("fewer replicates (replicates=, --replicates)")
    places = counted(len(candidates.xy), question.locations.noun)
    raise too_slow(f"This scan of {places}", seconds, remedies)


def _table(
    question: Question, found: Found, sources: Sources | None
) -> tuple[gpd.GeoDataFrame, list[Note]]:
    clusters, locations, total = found.clusters, question.locations, question.total
    cases = [question.cases_in(cluster.members, cluster.steps) for cluster in clusters]
    observed = np.array([each.sum() for each in cases], np.int64)
    fields = pd.DataFrame(clusters, columns=list(Cluster._fields))
    expected = fields.expected.to_numpy(float)
    columns = {
        "rank": np.arange(1, len(clusters) + 1),
        "observed": observed,
        "expected": expected,
        "observed_over_expected": observed / expected,
        "relative_risk": np.array([_relative_risk(question, cluster) for cluster in clusters]),
    }
    if question.standard is not None:
        columns["sir"] = observed / expected * total / question.standard
    columns |= {
        "llr": fields.llr.to_numpy(float),
        "p_value": found.p_values,
        "p_classical": found.p_classical,
    }
    if question.wording.is_of_fit:
        columns["p_clustered"] = found.p_values
    if calendar := question.calendar:
        if calendar.prospective:
            columns["recurrence_days"] = calendar.step_days / found.p_values
        first, last = np.array([_ends(question, c) for c in clusters], int).reshape(-1, 2).T
        for name, days in (("start", calendar.opens[first]), ("end", calendar.last_day[last])):
            columns[name] = moments_of(days) if calendar.is_dated else days
    if sources:
        columns["source"] = pd.array([sources.names[each.source] for each in clusters], "string")
    columns["radius"] = fields.radius.to_numpy(float)
    columns["locations"] = np.array([len(cluster.members) for cluster in clusters], np.int64)
    shapes = np.array([cluster_area(c, locations, question.study.window) for c in clusters], object)
    names, members, notes = _names(question, clusters, cases, shapes)
    columns |= {"zones": pd.array(names, "string"), "members": pd.Series(members, dtype=object)}
    if locations.shapes is None:
        shapes = np.array(place_outlines(clusters, locations.xy), object)
    geometry = gpd.GeoSeries(shapes, crs=question.study.frame.crs)
    return gpd.GeoDataFrame(columns, geometry=geometry), notes


def _members(question: Question, clusters: list[Cluster]) -> tuple[pd.DataFrame, Ints] | None:
    """The cases, and the rank of each one's cluster, or 0."""
    if (incidents := question.incidents) is None:
        return None
    of_place = np.zeros(len(question.share) + 1, np.int64)
    spells = np.full((len(clusters) + 1, 2), [-np.inf, np.inf])
    for rank, cluster in enumerate(clusters, 1):
        of_place[cluster.members] = rank
        if calendar := question.calendar:
            spells[rank] = calendar.opens[cluster.steps][0], calendar.closes[cluster.steps][-1]
    ranks, days = of_place[incidents.place], 0.0 if incidents.days is None else incidents.days
    return incidents.rows, ranks * ((spells[ranks, 0] <= days) & (days < spells[ranks, 1]))


def _relative_risk(question: Question, cluster: Cluster) -> float:
    """Inside against outside. With no population, the cluster's rise against the rest's.

    That is the odds ratio of place by time, pooled over weekdays by Mantel and Haenszel's rule.
    """
    inside, total = question.counts[cluster.members].sum(axis=0), question.total
    if not question.wording.is_permutation:
        cases = inside[cluster.steps].sum()
        odds = np.array([cases * (total - cluster.expected), (total - cases) * cluster.expected])
    else:
        classes, outside = question.expectation.by_step > 0, question.counts.sum(axis=0) - inside
        during = np.zeros_like(classes)
        during[cluster.steps] = classes[cluster.steps]
        other, sizes = classes & ~during, ((inside + outside) @ classes).clip(1)
        odds = [(inside @ during) * (outside @ other), (inside @ other) * (outside @ during)] @ (
            1 / sizes
        )
    return float(odds[0] / odds[1]) if odds[1] else math.inf


def _ends(question: Question, cluster: Cluster) -> tuple[int, int]:
    """Its first and last step. Those that expect nothing only tie with a shorter spell."""
    assert question.calendar is not None
    expected = question.expectation.of_steps(cluster.members)[cluster.steps]
    first, last = cluster.steps.start + np.flatnonzero(expected > 1e-9 * cluster.expected)[[0, -1]]
    return first, cluster.steps.stop - 1 if question.calendar.prospective else last


def _names(
    question: Question, clusters: list[Cluster], cases: list[Ints], shapes: np.ndarray
) -> tuple[list[Any], list[Any], list[Note]]:
    """Areas name a cluster by their cases. Other locations take the names of the zones it is in."""
    locations, window, nothing = question.locations, question.study.window, [None] * len(clusters)
    if names := locations.names:
        ranked = [
            cluster.members[np.argsort(-each, kind="stable")]
            for cluster, each in zip(clusters, cases, strict=True)
        ]
        members = [[(locations.codes or names)[member] for member in each] for each in ranked]
        return [first_few([names[member] for member in each]) for each in ranked], members, []
    if window is None or len(window.polygons) == 1 or not clusters:
        return nothing, nothing, []
    zones, (naming, *_) = zone_names(shapes, window, question.study.count)
    column = naming.values.get("column")
    by = "their numbers, from 1" if column is None else f"the column {column!r}"
    return zones, nothing, [Note("scan_named", zones=window.name, by=by)]


def _limit_notes(question: Question, options: ScanOptions, sources: Sources | None) -> list[Note]:
    notes, locations = [], question.locations
    large = (question.share > options.max_share * (1 + 1e-10)).sum()
    if large and question.usual_share is None:
        places = counted(large, locations.noun)
        notes.append(Note("scan_too_large", places=places, population=question.wording.population))
    if locations.shapes is None and locations.names is None and not sources:
        notes.append(Note("scan_outlines"))
    return notes


MAX_SCANNED_CELLS = 2500  # a budget of time
_CLASSICAL = "the covariates explained all the variation, and events were independent"


def scan_fitted_points(
    study: Study,
    pieces: CellParts,
    equation: IntensityEquation,
    clustering: Clustering | None,
    options: ScanOptions,
) -> Scan:
    """On squares made of the fit's cells. ``clustering`` is None if none could be fitted."""
    assert study.window is not None
    step = max(1, math.floor(math.sqrt(len(np.unique(pieces.cell)) / MAX_SCANNED_CELLS)))
    while len(np.unique(pieces.coarsened(step).cell)) > MAX_SCANNED_CELLS:
        step += 1
    squares = pieces.coarsened(step)
    grid, (cells, of_piece) = squares.grid, np.unique(squares.cell, return_inverse=True)
    mean, xy = equation.expected.clip(1e-300), grid.centres(cells)
    expected = sum_by(of_piece, mean)

    def averaged(values: Floats) -> Floats:
        return sum_by(of_piece, values * mean[:, None]) / expected[:, None]

    counts = sum_by(of_piece, equation.counts)
    totals = IntensityEquation.of_counts(
        xy, averaged(equation.design), expected * counts.sum() / mean.sum(), counts
    )
    if clustering is None:
        null, how = ClusteredCases.measured(totals), _measured("cell")
    else:
        pcf, repeats = clustering.pcf, averaged(clustering.repeats[:, None])[:, 0]
        null = ClusteredCases(
            totals, CellField.of(grid, cells, pcf) if pcf.variance else None, repeats
        )
        how = "events clustered all over the map as much as the fit estimates"
    half = np.array([grid.dx, grid.dy]) / 2
    shapes = shapely.box(*(xy - half).T, *(xy + half).T)
    study = noted(study, Note("scan_on_cells", cells=len(cells), size=grid.dx))
    question = _question(study, Locations(xy, shapes, "cell"), null, how)
    if study.count is None:
        question = replace(
            question, incidents=Incidents(study.events, of_piece[equation.events.place])
        )
    return answer(question, options)


def scan_fitted_counts(study: Study, equation: IntensityEquation, options: ScanOptions) -> Scan:
    """On the count polygons, which are the study's window."""
    null = ClusteredCases.measured(equation)
    return answer(_question(study, Locations.of_zones(study), null, _measured("polygon")), options)


def _measured(noun: str) -> str:
    return f"counts varied all over the map as much as these {noun}s' do, and neighbours as alike"


def _question(study: Study, locations: Locations, null: ClusteredCases, how: str) -> Question:
    cases: Ints = null.equation.counts.astype(np.int64)
    share, total = null.equation.expected / null.equation.expected.sum(), int(cases.sum())
    is_clustered = null.field or null.log_variance or null.repeats.any()
    if is_clustered:
        study = noted(study, Note("scan_clustering_absorbs"))
    else:
        how = "events clustered as the fit says, which is not at all"
    title = f"Scan of {counted(total, 'event')} for clusters that the fit does not explain"
    return Question.in_space(
        cases,
        share,
        study=study,
        locations=locations,
        clustered=null if is_clustered else None,
        wording=ScanWording(
            title, "event", "the expected events", _CLASSICAL, how, SPATIAL_SCAN, is_of_fit=True
        ),
        settings={"model": "Poisson", "expected": "from the fit"},
    )
