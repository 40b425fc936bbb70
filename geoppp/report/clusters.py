"""The result of a scan: its clusters as sentences, layers and a map."""

import math
from abc import abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp._util.arrays import Ints
from geoppp._util.days import YEAR_DAYS
from geoppp._util.errors import InputError, counted, require_count
from geoppp._util.notes import Note
from geoppp._util.text import ratio_text
from geoppp.io import content
from geoppp.io.colours import MISSING
from geoppp.io.content import Figure, Shading
from geoppp.io.names import beside, renumbered
from geoppp.report.drawings import Map, NamedZones, against_expected, zone_map
from geoppp.report.figures import as_figure
from geoppp.report.naming import MAX_NAMES, zone_heading
from geoppp.report.record import Report, wrapped
from geoppp.report.result import Request, Saved
from geoppp.space.study import Study
from geoppp.stats.estimating import SIGNIFICANCE
from geoppp.stats.standardising import poisson_limits

MIN_REPLICATES, MAX_REPLICATES = 19, 99_999  # with fewer, no p-value can reach 0.05
LONGEST_SECONDS = 900.0  # on one core: a run that would take longer is refused


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MonteCarloResult(Saved):
    """What scans and near repeats share.

    Attributes
    ----------
    n_events : int
        The number of events used.
    """

    n_events: int
    _study: Study  # with every note
    _settings: dict[str, Any]

    @abstractmethod
    def plot(self) -> Figure:
        """The result, as a matplotlib figure."""

    def _whole(self, model: str, heading: list[str], body: list[str], **parts: Any) -> Report:
        """Its Report, whose title is the first line of the heading."""
        study = self._study
        return Report(
            heading,
            body,
            study.notes,
            title=heading[0],
            model=model,
            n_events=self.n_events,
            study=study,
            inputs=study.inputs,
            paths=study.paths,
            settings=self._settings,
            **parts,
        )


def require_replicates(name: str, value: int) -> None:
    require_count(f"{name}= (--{name})", value, MIN_REPLICATES)
    if value > MAX_REPLICATES:
        raise InputError(f"{name}= (--{name}) can be at most {MAX_REPLICATES:,}, not {value:,}.")


def require_switch(name: str, value: object) -> None:
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.")


def too_slow(what: str, seconds: float, remedies: Iterable[str]) -> InputError:
    time = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
    return InputError(
        f"{what} would take about {time} on one core, past the limit of "
        f"{LONGEST_SECONDS / 60:.0f} minutes. Use {', or '.join(remedies)}."
    )


def length_text(metres: float) -> str:
    return f"{metres / 1000:,.6g} km" if metres >= 1000 else f"{metres:.6g} m"


def p_clause(value: float) -> str:
    return f"p = {value:.3f}" if value >= 0.001 else f"p = {value:.5f}"


def members_of(events: pd.DataFrame, ranks: Ints) -> gpd.GeoDataFrame:
    """The events that have a rank above 0, in its order."""
    rows = np.flatnonzero(ranks)
    rows = rows[np.argsort(ranks[rows], kind="stable")]
    return beside(renumbered(events.take(rows)), pd.DataFrame({"rank": ranks[rows]}))[0]


def cluster_map(
    clusters: gpd.GeoDataFrame, backdrop: NamedZones, style: Shading, numbered: int
) -> Map:
    """The clusters over the ``backdrop``, in the colours of their style, the first with ranks."""
    shapes, ranks = np.asarray(clusters.geometry.array), list(map(str, clusters["rank"]))
    names = [*backdrop.names, *(f"Cluster {rank}" for rank in ranks)]
    counts = clusters[["observed", "expected"]].to_numpy(float, na_value=np.nan)
    details = ["hidden" if np.isnan(row).any() else against_expected(*row) for row in counts]
    values = np.append(np.full(len(backdrop.names), np.nan), clusters[style.column])
    drawn = zone_map(
        NamedZones(np.append(backdrop.polygons, shapes), names),
        pd.DataFrame({style.column: values}),
        [replace(style, missing="Not in these clusters")],
        [[""] * len(backdrop.names) + details],
    )
    under, *over = drawn.panels[0].shapes
    layers = [replace(under, ink=replace(under.ink, fill=MISSING, line="#ffffff"))]
    layers += [replace(each, ink=replace(each.ink, line="#000000", width=0.8)) for each in over]
    places = clusters["zones"].dropna()[:numbered]
    about = " ".join(f"Cluster {ranks[row]} is in {zones}." for row, zones in places.items())
    panel = replace(drawn.panels[0], shapes=layers, about=about or f"It shows {len(ranks):,}.")
    labels = dict(zip(ranks[:numbered], shapes, strict=False))
    return replace(drawn, panels=[panel], labels=labels, zones=backdrop)


TOLD = 10  # the most clusters that are put in sentences, or numbered on the map
_FIRST_TOLD = 2  # on the first screen of a report
_REVEALING = (
    "observed", "expected", "observed_over_expected", "relative_risk", "sir", "llr", "locations",
    "radius", "start", "end",
)  # fmt: skip
_P_VALUES = ("p_value", "p_classical")
ROUGH_EDGES = (
    "A cluster is a reason to look closer, and does not show a cause. Its edge is rough, and its "
    "ratio tends to be too high, as the scan picks what stands out most."
)


@dataclass(frozen=True)
class ScanWording:
    title: str
    noun: str  # what is counted
    population: str  # what ``max_share`` is a share of
    classical_null: str  # ends the sentence "It is the chance of so strong a cluster if ..."
    null: str  # likewise, for p_value
    reference: str
    is_of_fit: bool = False
    is_permutation: bool = False  # then there is no population at risk


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Scan(MonteCarloResult):
    """Ranked clusters, from `geoppp.scan` or `IntensityFit.scan`.

    Attributes
    ----------
    n_events : int
        The number of events used.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> result = geoppp.scan(events, window=tracts, exposure="population", replicates=19)
    >>> print(result.summary())
    Poisson scan of 3,660 events in 83 polygons...
    >>> print(result.notes[-1])
    The events were counted by the polygons of tracts.gpkg...
    >>> list(result.clusters)
    ['rank', 'observed', 'expected', 'observed_over_expected', 'relative_risk', 'llr', 'p_value',
     'p_classical', 'radius', 'locations', 'zones', 'members', 'sentence', 'geometry']
    >>> len(result.members) == int(result.clusters.observed.sum())
    True
    >>> result.plot().savefig("clusters.png")
    >>> result.to_geopackage("clusters.gpkg")[:2]
    ['clusters', 'significant_clusters']
    >>> result.to_html("clusters.html")
    """

    _table: gpd.GeoDataFrame
    _controls: int
    _wording: ScanWording
    _noun: str  # of the locations
    _by_week: bool  # a date stands for its week
    _are_points: bool
    _backdrop: NamedZones
    _standard: float | None  # the cases that an outside standard expects in all
    _members: tuple[pd.DataFrame, Ints] | None  # the cases, and each one's rank or 0

    @property
    def members(self) -> gpd.GeoDataFrame:
        """The cases in the clusters, with all their columns and their cluster's ``rank``."""
        if self._members is None:
            raise InputError(
                "These are counts, so there are no single events to list (events=, --events). The "
                "clusters' column 'members' names their areas."
            )
        return members_of(*self._members)

    @property
    def clusters(self) -> gpd.GeoDataFrame:
        """The first ten clusters, and others that pass either test, as polygons in rank order.

        ``llr`` is the log likelihood ratio. ``p_value`` allows for the whole search, and for areas
        differing at random. ``p_classical`` takes the cases to be independent, as SaTScan does.
        ``members`` lists the areas, those with the most cases first. A scan in time adds ``start``
        and ``end``, which are both inside, and a prospective one ``recurrence_days``.
        """
        table = self._table.copy()
        sentences = pd.array([self._sentence(row) for row in table.itertuples()], "string")
        table.insert(len(table.columns) - 1, "sentence", sentences)
        return table

    def plot(self) -> content.Figure:
        """Draw the clusters.

        Returns
        -------
        matplotlib.figure.Figure
            A map of the significant clusters, or else of the strongest.
        """
        return as_figure(self._map())

    def _map(self) -> Map:
        return cluster_map(self._notable(), self._backdrop, self._styles()[0], TOLD)

    def _counts(self) -> content.Counts:
        """Of each cluster: the cases in it, those outside it, and any controls in it."""
        table, total = self._table, self.n_events - self._controls
        observed = table.observed.to_numpy(float)
        columns = [observed, total - observed]
        if self._controls:
            columns.append(np.rint(table.expected.to_numpy() * self.n_events / total) - observed)
        areas = np.asarray(table.geometry.array)
        return content.Counts(np.column_stack(columns), areas=areas, rest=total - observed.sum())

    def _notable(self) -> gpd.GeoDataFrame:
        table = self.clusters
        significant = table[table.p_value <= SIGNIFICANCE]
        return significant if len(significant) else table[:1]

    def _sentence(self, row: Any) -> str:
        where = "" if pd.isna(row.zones) else f" ({row.zones})"
        if pd.isna(row.observed):
            return f"The counts of this cluster{where} are hidden. {self._verdict(row)}"
        if self._noun != "place":
            where = f"In {counted(row.locations, self._noun)}{where}"
        elif not row.radius:
            where = f"At one place{where}"
        else:
            where = (
                f"Within {_rounded(row.radius)} of {getattr(row, 'source', 'its centre')}{where}"
            )
        if "source" in self._table and self._noun != "place":
            where += f" round {row.source}"
        if "start" in self._table:
            start, end = _day_text(row.start), _day_text(row.end)
            one, many = ("in the week of", "in the weeks from") if self._by_week else ("on", "from")
            where += f" {one} {start}" if start == end else f" {many} {start} to {end}"
        expected = f"{row.expected:,.1f}" if row.expected >= 1 else f"{row.expected:.2g}"
        ratio = "and none elsewhere"
        if self._wording.is_permutation:
            ratio = f"so observed over expected is {ratio_text(row.observed_over_expected)}"
        elif math.isfinite(row.relative_risk):
            ratio = f"a relative risk of {ratio_text(row.relative_risk)}"
        counts = f"{counted(row.observed, self._wording.noun)} against {expected} expected"
        return f"{where}, there were {counts}, {ratio}. {self._verdict(row)}"

    def _verdict(self, row: Any) -> str:
        chance, classical = p_clause(row.p_value), p_clause(row.p_classical)
        if row.p_value > SIGNIFICANCE >= row.p_classical:
            if self._wording.is_of_fit:
                return (
                    f"The covariates do not explain it (classical {classical}), but the clustering "
                    f"found all over the map could ({chance})."
                )
            return (
                f"That could be chance, as the counts vary widely all over the map ({chance}; "
                f"classical {classical})."
            )
        if row.p_value > SIGNIFICANCE:
            return f"That could be chance ({chance})."
        if "recurrence_days" in self._table:
            chance += f"; by chance, at most once in {_span_text(row.recurrence_days)}"
        return f"That is unlikely to be chance ({chance})."

    def _findings(self, most: int = TOLD, name: str = "") -> list[str]:
        table, overall = self._notable(), self._against_standard()
        if not len(table):
            has = "has lately had" if "recurrence_days" in table else "has"
            excess = f"two or more {self._wording.noun}s, and more than it expects"
            return [f"No cluster was found. No circle {has} {excess}.", *overall]
        count, classical = ((self._table[p] <= SIGNIFICANCE).sum() for p in _P_VALUES)
        lead = f"{counted(count, 'cluster')} {'is' if count == 1 else 'are'} significant at 5%."
        lead = lead if count else "No cluster is significant at 5%."
        if classical > count:
            lead += f" The classical test, which takes {self._wording.noun}s to be independent,"
            lead += f" finds {classical:,}."
        told = [f"{name}{row.rank}. {row.sentence}" for row in table[:most].itertuples()]
        more = [f"The table of clusters has the other {count - most:,}."] if count > most else []
        return [lead if count else f"{lead} The strongest is:", *told, *more, *overall]

    def _overall(self) -> dict[str, float]:
        """The whole map against the outside standard, with Garwood's exact interval."""
        if (expected := self._standard) is None:
            return {}
        cases = self.n_events
        low, high = np.concatenate(poisson_limits(np.full(1, cases), np.full(1, cases))) / expected
        ratios = {"sir": cases / expected, "sir_low": low, "sir_high": high}
        return {"observed": cases, "expected": expected, **ratios}

    def _against_standard(self) -> list[str]:
        if not (overall := self._overall()):
            return []
        sir, low, high = (ratio_text(overall[name]) for name in ("sir", "sir_low", "sir_high"))
        return [
            f"In all there were {counted(self.n_events, self._wording.noun)} against "
            f"{overall['expected']:,.1f} expected by the standard, a ratio of {sir} ({low} to "
            f"{high}). The scan looks for places that exceed this overall ratio."
        ]

    def _meanings(self) -> list[str]:
        words = self._wording
        return [
            f"A p-value is the chance of so strong a cluster anywhere if {words.null}. The "
            f"classical one (p_classical) is that chance if {words.classical_null}."
        ]

    def _design(self) -> str:
        settings = self._settings
        limits = [f"{100 * settings['max_share']:g}% of {self._wording.population}"]
        if settings["max_radius"]:
            limits.append(f"a radius of {length_text(settings['max_radius'])}")
        if "max_days" in settings:
            limits.append(counted(math.floor(settings["max_days"]), "day"))
        about = f" round {counted(settings['sources'], 'source')}," if "sources" in settings else ""
        replicates = f"{settings['replicates']:,} replicates"
        return f"Clusters{about} of up to {' and '.join(limits)}; {replicates}"

    def _report(self, request: Request) -> Report:
        revealing = content.Revealing(
            self._counts,
            [name for name in _REVEALING if name in self._table],
            coarsened="all" if self._are_points else None,
        )
        table = request.disclosure.table(self._table, revealing)
        if request.disclosure.hides(1):  # their order would rank the members' small counts
            table = table.assign(members=table.members.map(sorted, na_action="ignore"))
        shown = replace(self, _table=table)
        meanings = ["", *wrapped(self._meanings())] if len(self._table) else []
        body = [*wrapped(shown._findings()), *meanings]
        parts: Any = {"json": shown._json, "layers": shown._layers, "sections": shown._sections}
        report = self._whole("scan", [self._wording.title, self._design()], body, **parts)
        if not (request.has_layers and request.disclosure.shows_events):
            return report
        members = content.VectorLayer("members", self.members, "The cases in each cluster")
        notes = (*report.notes, Note("members_written", noun="cluster"))
        return replace(report, notes=notes, layers=lambda: [*shown._layers(), members])

    def _options(self, request: Request) -> Collection[str]:
        return ("events",)

    def _stored(self) -> gpd.GeoDataFrame:
        """With dates as text, since they have no time of day or zone."""
        table = self.clusters
        for name in table.select_dtypes("datetime"):
            table[name] = table[name].dt.strftime("%Y-%m-%d")
        return table

    def _json(self) -> dict[str, object]:
        overall = {"overall": self._overall()} if self._standard else {}
        return {"clusters": self._stored().drop(columns="geometry"), **overall}

    def _styles(self) -> list[content.Shading]:
        return [
            content.Shading("Clusters", "p_value", "p"),
            content.Shading("Clusters, by the classical p-value", "p_classical", "p"),
        ]

    def _layers(self) -> list[content.Layer]:
        table, outline = self._stored(), content.Outline("Significant clusters")
        table["members"] = pd.array(table.members.map("; ".join, na_action="ignore"), "string")
        significant = table[table.p_value <= SIGNIFICANCE]
        about = "The clusters in rank order, whether significant or not"
        return [
            content.VectorLayer("clusters", table, about, tuple(self._styles())),
            content.VectorLayer(
                "significant_clusters", significant, "Those with p_value ≤ 0.05", (outline,)
            ),
        ]

    def _sections(self) -> list[content.Section]:
        ratio = "relative_risk" if self._wording.is_permutation else "observed_over_expected"
        left_out = ["geometry", "sentence", "llr", "members", "p_clustered", ratio]
        table = pd.DataFrame(self._stored().drop(columns=left_out, errors="ignore"))
        if self._noun != "place":
            table = table.drop(columns="radius")
        if "recurrence_days" in table:
            table["recurrence_days"] = table.recurrence_days.round().astype(int)
        if (zones := table.pop("zones")).notna().any():
            table.insert(1, "zones", zones)
        headings = {
            "zones": zone_heading(self._backdrop),
            "radius": "Radius (m)",
            "locations": f"{self._noun.capitalize()}s",
            "observed_over_expected": "Observed over expected",
            "sir": "Ratio to the standard",
            "p_classical": "Classical p",
            "recurrence_days": "Recurrence (days)",
        }
        caption = "The significant clusters, or else the strongest. The numbers are their ranks."
        parts: list[Any] = [content.Picture(self._map, caption)]
        if len(table):
            about = "The first ten clusters, and any others that pass either test."
            parts.append(content.Table("clusters", table, about, headings=headings))
        parts += [
            f"The members of cluster {row.rank} are {'; '.join(row.members)}."
            for row in self._notable()[:TOLD].itertuples()
            if row.members and len(row.members) > MAX_NAMES
        ]
        centres = "place" if self._noun == "place" else f"{self._noun}'s centre"
        centres = "source" if "source" in table else centres
        methods = (
            f"{self._design()}. Circles of every size were drawn about each {centres}, and ranked "
            f"by the likelihood ratio of the {self._settings['model']} model. A cluster has two "
            f"{self._wording.noun}s or more, and shares no {self._noun} with one that ranks above "
            "it. Each was set against the strongest cluster in each replicate. Distances were "
            f"measured in {self._study.frame.description}."
        )
        return [
            content.finding_section(*self._findings(_FIRST_TOLD, "Cluster ")),
            content.caution_section(ROUGH_EDGES),
            content.Section("Clusters", [*parts, *self._meanings()], role="lead"),
            content.methods_section(
                "How the clusters were found", methods, self._wording.reference
            ),
        ]


def _rounded(metres: float) -> str:
    return length_text(float(f"{metres:.3g}"))


def _span_text(days: float) -> str:
    return counted(round(days), "day") if days < 2 * YEAR_DAYS else f"{days / YEAR_DAYS:,.0f} years"


def _day_text(day: Any) -> str:
    return f"{day:%Y-%m-%d}" if isinstance(day, pd.Timestamp) else f"day {day:.0f}"
