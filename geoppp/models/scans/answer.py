"""From a question to ranked clusters."""

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp.basics import progress
from geoppp.basics.arrays import Bools, Floats
from geoppp.basics.days import moments_of
from geoppp.basics.errors import FitError, counted
from geoppp.models.kernels.risk_result import SIGNIFICANCE
from geoppp.models.repeats.monte_carlo import FEWEST_REPLICATES, LONGEST_SECONDS, too_slow
from geoppp.models.results.naming import zone_names
from geoppp.models.scans.outlines import backdrop, cluster_area, place_outlines
from geoppp.models.scans.question import Question, ScanOptions
from geoppp.models.scans.result import Scan
from geoppp.models.scans.rows import noted
from geoppp.notes.note import Note
from geoppp.stats.scans.candidates import Candidates, Spells
from geoppp.stats.scans.likelihood import FEWEST_CASES
from geoppp.stats.scans.scanning import (
    Cluster,
    affordable_radius,
    scan_cases,
    scan_seconds,
)

# Judgements.
ALWAYS_LISTED = 10  # clusters, if there are so many, however weak
CLEAR_EXCESS, LEAST_DISPERSION = 2.5, 1.15  # standard errors, and the ratio, for a warning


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
    if (total := question.cases.sum()) < FEWEST_CASES or np.count_nonzero(question.share) < 2:
        raise FitError(
            f"A scan needs at least {FEWEST_CASES} {words.noun}s and 2 {noun}s to compare, and "
            f"there are {total:,} and {np.count_nonzero(question.share):,}. Use more data or, for "
            "polygons, smaller ones."
        )
    if (least := question.share[question.share > 0].min()) > options.max_share * (1 + 1e-10):
        raise FitError(
            f"Every {noun} holds at least {least:.2%} of {words.population}, so no cluster fits "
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
    if options.replicates > FEWEST_REPLICATES or not remedies:
        remedies.append("fewer replicates (replicates=, --replicates)")
    places = counted(len(candidates.xy), question.locations.noun)
    raise too_slow(f"This scan of {places}", seconds, remedies)


def _table(
    question: Question, clusters: list[Cluster], p_values: Floats
) -> tuple[gpd.GeoDataFrame, list[Note]]:
    total, window = question.cases.sum(), question.study.window
    observed = np.array([_cases_in(question, cluster) for cluster in clusters], np.int64)
    found = pd.DataFrame(clusters, columns=list(Cluster._fields))
    expected = found.expected.to_numpy(float)
    with np.errstate(divide="ignore"):
        risk = observed / expected * (total - expected) / (total - observed)
    columns = {
        "rank": np.arange(1, len(clusters) + 1),
        "observed": observed,
        "expected": expected,
        "relative_risk": risk,
        "llr": found.llr.to_numpy(float),
        **dict(zip(("p_value", "p_clustered"), p_values, strict=False)),
    }
    if calendar := question.calendar:
        for name, days in (("start", calendar.first_day), ("end", calendar.last_day)):
            days = days[found[name].to_numpy(int)]
            columns[name] = moments_of(days) if calendar.is_dated else days
    columns["radius"] = found.radius.to_numpy(float)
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
    if pearson < max(degrees + CLEAR_EXCESS * spread, LEAST_DISPERSION * degrees):
        return []
    if question.controls:
        return [Note("scan_cases_share_places", times=pearson / degrees)]
    return [Note("scan_overdispersed", times=pearson / degrees)]
