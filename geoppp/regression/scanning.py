"""From the locations of a scan and what to expect of them, or from a fit, to ranked clusters."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp._util import progress
from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.days import moments_of
from geoppp._util.errors import (
    FitError,
    InputError,
    counted,
    require_count,
    require_positive,
    require_share,
)
from geoppp._util.grid import bounds_of, longer_side
from geoppp._util.notes import Note
from geoppp.io.crs import CrsLike
from geoppp.io.inputs import is_counted
from geoppp.io.sources import Source, require_within_limit
from geoppp.report.clusters import (
    LONGEST_SECONDS,
    MIN_REPLICATES,
    Scan,
    ScanWording,
    require_replicates,
    too_slow,
)
from geoppp.report.drawings import NamedZones
from geoppp.report.naming import named_zones, zone_names
from geoppp.report.references import SPATIAL_SCAN
from geoppp.space.counts import PolygonCounts, left_out_notes, load_counts
from geoppp.space.study import Study, load_study
from geoppp.space.window import Window
from geoppp.stats.clustering import Clustering
from geoppp.stats.convolution import CellParts
from geoppp.stats.estimating import SIGNIFICANCE
from geoppp.stats.pairs import distinct_sites
from geoppp.stats.scan import MIN_CASES, Candidates, CaseSets, Spells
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

NEARLY_WHOLE = 0.95  # of a polygon: with this much in the window, it keeps its count, as in a fit


@dataclass(frozen=True, eq=False)
class Locations:
    """The s locations of a scan. Without ``shapes`` they are the events' own places."""

    xy: Floats  # (s, 2)
    shapes: np.ndarray | None = None
    noun: str = "place"

    @classmethod
    def of_polygons(cls, shapes: np.ndarray) -> "Locations":
        return cls(shapely.get_coordinates(shapely.centroid(shapes)), shapes, "polygon")


@dataclass(frozen=True, eq=False)
class ScanRows:
    """The study has a row for each event or, with ``counted``, for each count."""

    study: Study
    counted: PolygonCounts | None = None  # its polygons are then the study's window
    used: Bools | None = None  # which of those polygons are scanned

    @property
    def weights(self) -> Ints:
        """The events in each row."""
        if self.counted is None:
            return np.ones(len(self.study.xy), np.int64)
        return self.study.events[self.counted.file.column].to_numpy(np.int64)

    def located(self) -> tuple[Locations, Ints]:
        """The locations, and that of each row."""
        if self.counted is None:
            xy, of_row, _ = distinct_sites(self.study.xy)
            return Locations(xy), of_row
        assert self.used is not None
        locations = Locations.of_polygons(self.counted.layer.polygons[self.used])
        return locations, (np.cumsum(self.used) - 1)[self.study.zone]

    def keep(self, kept: Bools, reason: str) -> "ScanRows":
        """As `Study.keep`, counting events and not rows."""
        if self.counted is None:
            return replace(self, study=self.study.keep(kept, reason))
        lost, total = self.weights[~kept].sum(), self.weights.sum()
        if lost == total:
            raise InputError(f"No events remain: all {total:,} were left out {reason}.")
        notes = [Note("many_events_left_out", events=lost, total=total, reason=reason)]
        study = _only(self.study, np.flatnonzero(kept))
        return replace(self, study=noted(study, *notes) if lost else study)

    def one_for_each_event(self, columns: list[str]) -> "ScanRows":
        """With only these columns. `weights` no longer applies."""
        if self.counted is None:
            return self
        narrow = replace(self.study, events=self.study.events[list(dict.fromkeys(columns))])
        return replace(self, study=_only(narrow, np.arange(len(narrow.xy)).repeat(self.weights)))


def noted(study: Study, *notes: Note) -> Study:
    return replace(study, notes=(*study.notes, *notes))


def load_rows(events: Source, window: Source | None, crs: CrsLike, piles: float) -> ScanRows:
    if not is_counted(events):
        return ScanRows(load_study(events, window, crs, piles=piles))
    counted = load_counts(events, events if window is None else window, crs)
    study, counts, polygons = counted.study, counted.file.counts, counted.layer.polygons
    assert study.window is not None
    inside = np.ones(len(counts)) if window is None else _share_inside(polygons, study.window)
    outside, cut = inside < 1e-3, (inside >= 1e-3) & (inside < NEARLY_WHOLE)
    blank, notes = (inside >= NEARLY_WHOLE) & np.isnan(counts), []
    if outside.any():
        events = int(np.nansum(counts[outside]))
        notes.append(
            Note("count_polygons_outside", polygons=outside.sum(), noun="polygon", events=events)
        )
    notes += left_out_notes(counts, cut, f"with over {1 - NEARLY_WHOLE:.0%} outside the window")
    if blank.any():
        notes.append(Note("scan_polygons_blank", polygons=blank.sum()))
    used = ~(outside | cut | blank)
    if not counts[used].any():
        raise InputError(f"No polygon with events is left to scan. {' '.join(notes)}")
    require_within_limit(counts[used].sum(), f"The counts in {counted.file.column!r} add up to")
    by_row = replace(
        noted(study, *notes),
        events=counted.file.rows,
        xy=Locations.of_polygons(polygons).xy[counted.file.shape_of_row],
        window=counted.layer,
        zone=counted.file.shape_of_row,
        inputs={"events": study.inputs["events"]} if window is None else study.inputs,
    )
    kept = _only(by_row, np.flatnonzero(used[counted.file.shape_of_row]))
    return ScanRows(kept.with_datum_notes(), counted, used)


def _share_inside(polygons: np.ndarray, window: Window) -> Floats:
    shapely.prepare(window.union)
    share, cut = np.ones(len(polygons)), ~shapely.covers(window.union, polygons)
    inside = shapely.intersection(polygons[cut], window.union)
    share[cut] = shapely.area(inside) / shapely.area(polygons[cut])
    return share


def _only(study: Study, rows: Ints) -> Study:
    assert study.zone is not None
    events = study.events.take(rows).reset_index(drop=True)
    return replace(study, events=events, xy=study.xy[rows], zone=study.zone[rows])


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


@dataclass(frozen=True, eq=False)
class Calendar:
    """The steps of time in the spells."""

    spells: Spells
    first_day: Floats  # (t,)
    last_day: Floats
    is_dated: bool  # or else the days are plain numbers


@dataclass(frozen=True, eq=False)
class Question:
    study: Study  # its window, if any, names the clusters
    locations: Locations
    share: Floats  # (s,) of the population
    cases: Ints  # (s,)
    observed: CaseSets
    null: Null
    wording: ScanWording
    settings: dict[str, Any] = field(default_factory=dict)
    controls: int = 0
    calendar: Calendar | None = None
    clustered: Null | None = None  # a second null
    private: str | None = None  # a column of the window that holds counts


# Set by hand.
MIN_MARGIN = 0.01  # of the map's side: how far an outline goes beyond its places, if it has room
TRIES = 4  # outlines drawn for each cluster
_SIDES = 16  # to a quarter of a circle


def cluster_area(cluster: Cluster, locations: Locations, window: Window | None) -> shapely.Geometry:
    """Its polygons or cells together, or else its circle, whose centre may be someone's home."""
    if locations.shapes is None:
        return shapely.Point(locations.xy[cluster.centre]).buffer(max(cluster.radius, 1.0))
    union = shapely.union_all(locations.shapes[cluster.members])
    if locations.noun != "cell" or window is None:
        return union
    parts = shapely.get_parts(shapely.intersection(union, window.union))
    return shapely.multipolygons(parts[shapely.area(parts) > 0])


def place_outlines(clusters: list[Cluster], xy: Floats) -> list[shapely.Polygon]:
    """For each cluster of the places (s, 2), a polygon that holds those of its circle and no other.

    Each is lopsided at random. The places themselves are the seed, so the same events give the same
    outlines, and a reader who lacks them cannot undo the draw.
    """
    digest = hashlib.sha256(np.round(xy).tobytes()).digest()
    random = np.random.default_rng(int.from_bytes(digest))
    reach, outlines = MIN_MARGIN * longer_side(bounds_of(xy)), []
    for cluster in clusters:
        drawn = [_outline(cluster, xy, reach, random) for _ in range(TRIES)]
        middles = shapely.get_coordinates(shapely.centroid(drawn))
        gaps = [np.hypot(*(xy[cluster.members] - middle).T).min() for middle in middles]
        outlines.append(drawn[np.argmax(gaps)])
    return outlines


def _outline(
    cluster: Cluster, xy: Floats, reach: float, random: np.random.Generator
) -> shapely.Polygon:
    """A larger circle about another centre, cut by a line between the members and each outsider.

    On the side of that centre the lines pass nearer to the outsiders, and opposite it nearer to the
    members, so that the outline stays lopsided where places are dense.
    """
    members, angle = xy[cluster.members], random.uniform(0, math.tau)
    way, room = np.array([math.cos(angle), math.sin(angle)]), max(reach, cluster.radius / 4)
    centre = xy[cluster.centre] + room * random.uniform(0.3, 1) * way
    radius = np.hypot(*(members - centre).T).max() + room * random.uniform(0.2, 0.6)
    outline = shapely.Point(centre).buffer(radius, quad_segs=_SIDES)
    is_outsider = np.hypot(*(xy - centre).T) < 1.01 * radius
    is_outsider[cluster.members] = False
    outsiders = xy[is_outsider][np.argsort(np.hypot(*(xy[is_outsider] - xy[cluster.centre]).T))]
    hull = shapely.convex_hull(shapely.multipoints(members))
    while len(outsiders):
        foot, outsider = shapely.get_coordinates(
            shapely.shortest_line(hull, shapely.Point(outsiders[0]))
        )
        outsiders, gap = outsiders[1:], math.dist(foot, outsider)
        if gap < 1e-6:  # one place, but for rounding
            continue
        normal = (outsider - foot) / gap
        share = 0.5 + 0.3 * normal @ way + random.uniform(-0.1, 0.1)
        on_line, along = foot + share * (outsider - foot), np.array([-normal[1], normal[0]])
        corners = np.array([along, -along, -along - normal, along - normal])
        outline = outline.intersection(shapely.Polygon(on_line + 4 * radius * corners))
        outsiders = outsiders[(outsiders - on_line) @ normal < (1 - share) * gap / 2]
    return outline


def backdrop(locations: Locations, window: Window | None, private: str | None) -> NamedZones:
    """Polygons to draw under the clusters. They show no event's place."""
    if window is not None:
        return named_zones(window, private)
    side = max(longer_side(bounds_of(locations.xy)), 1.0)
    step = 2 ** math.ceil(math.log2(side / 16))
    squares = np.unique(np.floor(locations.xy / step), axis=0) + 0.5
    hull = shapely.convex_hull(shapely.multipoints(step * squares))
    return NamedZones(np.array([hull.buffer(step)]), ["The area scanned"])


# Set by hand.
ALWAYS_LISTED = 10  # clusters, if there are so many, however weak
CLEAR_EXCESS, MIN_DISPERSION = 2.5, 1.15  # standard errors, and the ratio, for a warning


def answer(question: Question, options: ScanOptions) -> Scan:
    total, calendar = int(question.cases.sum()), question.calendar
    _require_scope(question, options)
    spells = calendar.spells if calendar else Spells.whole(total)
    limits = (options.max_share, options.max_radius)
    xy = question.locations.xy
    candidates = Candidates(xy, question.share, total, question.controls, spells, *limits)
    _require_affordable(question, candidates, options)
    draws = (question.null, options.replicates, options.seed, question.clustered)
    scanned = scan_cases(candidates, question.observed, *draws)

    progress.report("Outlining the clusters")
    critical = float(np.quantile(scanned.maxima, 1 - 2 * SIGNIFICANCE))
    clusters = scanned.clusters(ALWAYS_LISTED, critical)
    ratios = np.array([cluster.llr for cluster in clusters])
    p_values = np.array(scanned.p_values(ratios)[: 2 if question.wording.clustered_null else 1])
    significant = int((p_values[0] <= SIGNIFICANCE).sum())
    clusters = clusters[: max(ALWAYS_LISTED, significant)]
    table, notes = _table(question, clusters, p_values[:, : len(clusters)])
    notes += _limit_notes(question, options)
    if significant and not question.wording.clustered_null and calendar is None:
        notes += _dispersion_notes(question, clusters[:significant])
    settings = {
        **question.settings,
        "locations": len(xy),
        "max_share": float(options.max_share),
        "max_radius": options.max_radius and float(options.max_radius),
        "replicates": int(options.replicates),
        "seed": int(options.seed),
        "working_crs": question.study.frame.description,
    }
    return Scan(
        n_events=total + question.controls,
        _study=noted(question.study, *notes),
        _settings=settings,
        _table=table,
        _controls=question.controls,
        _wording=question.wording,
        _noun=question.locations.noun,
        _backdrop=backdrop(question.locations, question.study.window, question.private),
    )


def _require_scope(question: Question, options: ScanOptions) -> None:
    noun, words = question.locations.noun, question.wording
    if (total := question.cases.sum()) < MIN_CASES or np.count_nonzero(question.share) < 2:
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
    question: Question, clusters: list[Cluster], p_values: Floats
) -> tuple[gpd.GeoDataFrame, list[Note]]:
    total, window = question.cases.sum(), question.study.window
    observed = np.array([_cases_in(question, cluster) for cluster in clusters], np.int64)
    fields = pd.DataFrame(clusters, columns=list(Cluster._fields))
    expected = fields.expected.to_numpy(float)
    with np.errstate(divide="ignore"):
        risk = observed / expected * (total - expected) / (total - observed)
    columns = {
        "rank": np.arange(1, len(clusters) + 1),
        "observed": observed,
        "expected": expected,
        "relative_risk": risk,
        "llr": fields.llr.to_numpy(float),
        **dict(zip(("p_value", "p_clustered"), p_values, strict=False)),
    }
    if calendar := question.calendar:
        for name, days in (("start", calendar.first_day), ("end", calendar.last_day)):
            days = days[fields[name].to_numpy(int)]
            columns[name] = moments_of(days) if calendar.is_dated else days
    columns["radius"] = fields.radius.to_numpy(float)
    columns["locations"] = np.array([len(cluster.members) for cluster in clusters], np.int64)
    shapes = np.array([cluster_area(c, question.locations, window) for c in clusters], object)
    names, notes = [None] * len(clusters), list[Note]()
    if window is not None and len(window.polygons) > 1 and clusters:
        names, (naming, *_) = zone_names(shapes, window, question.private)  # type: ignore[assignment]
        column = naming.values.get("column")
        by = "their numbers, from 1" if column is None else f"the column {column!r}"
        notes.append(Note("scan_named", zones=window.name, by=by))
    columns["zones"] = pd.array(names, "string")
    if question.locations.shapes is None:
        shapes = np.array(place_outlines(clusters, question.locations.xy), object)
    geometry = gpd.GeoSeries(shapes, crs=question.study.frame.crs)
    return gpd.GeoDataFrame(columns, geometry=geometry), notes


def _cases_in(question: Question, cluster: Cluster) -> int:
    if question.calendar is None:
        return int(question.cases[cluster.members].sum())
    steps = question.observed.table[_is_member(question, [cluster]).repeat(question.cases), 0]
    return int(((steps >= cluster.start) & (steps <= cluster.end)).sum())


def _is_member(question: Question, clusters: list[Cluster]) -> Bools:
    return np.isin(np.arange(len(question.cases)), np.concatenate([c.members for c in clusters]))


def _limit_notes(question: Question, options: ScanOptions) -> list[Note]:
    notes = []
    if large := (question.share > options.max_share * (1 + 1e-10)).sum():
        places = counted(large, question.locations.noun)
        notes.append(Note("scan_too_large", places=places, population=question.wording.population))
    if question.locations.shapes is None:
        notes.append(Note("scan_outlines"))
    return notes


def _dispersion_notes(question: Question, clusters: list[Cluster]) -> list[Note]:
    """Warn if the counts outside the clusters vary more than the model allows, by Pearson's sum."""
    outside = ~_is_member(question, clusters) & (question.share > 0)
    cases, share = question.cases[outside], question.share[outside]
    if not cases.any():
        return []
    mean, risk = share * cases.sum() / share.sum(), 0.0
    if question.controls:
        people = share * (question.cases.sum() + question.controls)
        risk, shared = cases.sum() / people.sum(), people > 1.5
        cases, mean = cases[shared], mean[shared]
    if len(cases) < 2 or risk > 1 - 1e-9:
        return []
    variance = mean * (1 - risk)
    pearson, degrees = ((cases - mean) ** 2 / variance).sum(), len(cases) - 1
    spread = np.sqrt((2 + (1 - 6 * risk * (1 - risk)) / variance).sum())
    if pearson < max(degrees + CLEAR_EXCESS * spread, MIN_DISPERSION * degrees):
        return []
    if question.controls:
        return [Note("scan_cases_share_places", times=pearson / degrees)]
    return [Note("scan_overdispersed", times=pearson / degrees)]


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
    return answer(_question(study, Locations(xy, shapes, "cell"), null, how), options)


def scan_fitted_counts(study: Study, equation: IntensityEquation, options: ScanOptions) -> Scan:
    """On the count polygons, which are the study's window."""
    assert study.window is not None
    locations = Locations.of_polygons(study.window.polygons)
    null = ClusteredCases.measured(equation)
    return answer(_question(study, locations, null, _measured("polygon")), options)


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
    return Question(
        study=study,
        locations=locations,
        share=share,
        cases=cases,
        observed=CaseSets(cases[:, None]),
        null=partial(poisson_cases, share, total),
        clustered=null if is_clustered else None,
        wording=ScanWording(title, "event", "the expected events", _CLASSICAL, SPATIAL_SCAN, how),
        settings={"model": "Poisson", "expected": "from the fit"},
    )
