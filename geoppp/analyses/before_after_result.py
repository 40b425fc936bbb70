"""The result of an evaluation: its table, sentences, map and plot."""

import textwrap
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.days import day_text, moments_of
from geoppp._util.notes import Note
from geoppp._util.text import p_text
from geoppp.analyses.evaluation import Evaluation
from geoppp.analyses.trial import CONTROL, Contrast, Course
from geoppp.io.content import (
    Counts,
    Figure,
    Layer,
    Outline,
    Picture,
    Revealing,
    Section,
    Shading,
    Table,
    VectorLayer,
    caution_section,
    finding_section,
    methods_section,
)
from geoppp.regression.fit_report import TOO_NARROW, fit_report
from geoppp.regression.rates.change import (
    CHANGE_COLUMNS,
    MIN_DRAWN,
    change_sentence,
    shown_changes,
)
from geoppp.regression.rates.fit import IntensityFit
from geoppp.report.disclosure import Disclosure
from geoppp.report.drawings import Curve, CurvePlot, Ink, Map, NamedZones, Panel, Shapes, zone_map
from geoppp.report.figures import as_figure
from geoppp.report.naming import named_zones, study_zones
from geoppp.report.record import Report, aligned
from geoppp.report.result import Request
from geoppp.report.small_counts import squared_off
from geoppp.space.window import Window

PLAIN, LIKE = "treated, against the rest of the window", "treated, against like places"
# Set by hand.
AS_BUSY = 1.5  # a site's count over the busiest untreated one's, up to which that is "as busy"
SMALLEST_SHOWN = 200.0**2  # m²: a smaller place compared with may point to an address
MAX_POINTS = 26  # of a curve
_COMPARED = Outline("Places compared with", "#009e73")
_CHANGE = Shading("Change from the first day, %", "change", "diverging", "Too few events")
_OF_FORMULA = ("treated_was_high", "treated_was_falling", "treated_was_busier")
_NOT_PROOF = (
    "The intervals allow for the ups and downs that untreated places show. They cannot tell the "
    "intervention from anything else that came to the same places at the same time."
)
_PLAIN_MISLEADS = (
    "The plain comparison with the rest of the window takes no account of how the areas were "
    "picked. If they were picked for being busy, it shows a fall even where nothing was done."
)
_LIKE_METHOD = (
    "The treated shapes were copied all over the untreated ground or, for counts, set beside the "
    "other polygons. Each place's earlier count was shrunk towards its surroundings by empirical "
    "Bayes. Among untreated places, weighted by their likeness to the treated ones, later counts "
    "were regressed on that level, the surroundings and the course of the earlier events. That "
    "regression gives what the treated areas would have had. "
)
_CONTROL_METHOD = (
    "The treated area would have had its earlier total, times the control areas' ratio of later to "
    "earlier events. "
)
_INTERVAL_METHOD = (
    "The intervals allow for Poisson noise, for how far untreated places depart from such a "
    "forecast, alone and by region, and for the error of the comparison. The methods and the "
    "coefficients that follow are those of the model behind the timeline and the trends."
)


@dataclass(frozen=True, eq=False, repr=False)
class BeforeAfter(IntensityFit):
    """The result of `before_after`. It has all that an `IntensityFit` has.

    The answer is in `change`. The ``coefficients``, and all that follows from them, are those of
    the plain comparison with the rest of the window or, for several first days, of a constant rate.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> fit = geoppp.before_after(city / "calls.csv", window=city / "tracts.gpkg", buffer=0,
    ...                           treated=city / "patrols.geojson", date="2023-01-01")
    >>> fit.change().area.tolist()
    ['treated', 'treated, against the rest of the window']
    >>> len(fit.areas()), len(fit.plot("change").axes)
    (4, 2)
    """

    _found: Evaluation
    _treated: Window
    _area_of_site: Ints  # a row of the treated polygons, or else a number past those
    _controls: Window | None
    _weight: str

    def change(self) -> pd.DataFrame:
        """Give the change from the first day on.

        Returns
        -------
        DataFrame
            The first ``area`` is "treated", and the second its plain comparison with the rest of
            the window. Then come any "buffer", the two together and, beside the user's controls,
            the comparison with like places. ``before`` and ``after`` are counts, or totals of the
            weight. The ``change`` in percent and the amount ``prevented`` each have an interval,
            in ``_low`` and ``_high``. ``date`` is the earliest first day.
        """
        return self._change.copy()

    def areas(self) -> gpd.GeoDataFrame:
        """Give each treated polygon, and each part of the buffer, with its own change.

        Returns
        -------
        GeoDataFrame
            The ``name``, ``role`` and ``date`` of each, its totals ``before`` and ``after``, what
            was ``expected`` after with no intervention, and the ``change`` in percent. One small
            area's change is mostly chance.
        """
        return self._areas_layer.table.copy()

    def plot(self, kind: str = "coefficients") -> Figure:
        """Draw one of the plots.

        Parameters
        ----------
        kind : str
            "change" for the course by weeks from the start, "areas" for the map, or any kind that
            an `IntensityFit` has.

        Returns
        -------
        matplotlib.figure.Figure
            The plot.
        """
        own = {"change": self._course_plot, "areas": self._map}
        return as_figure(own[kind](Disclosure())) if kind in own else super().plot(kind)

    @cached_property
    def _change(self) -> pd.DataFrame:
        found = self._found
        both = found.buffer and found.treated + found.buffer
        contrasts = {"treated": found.treated, PLAIN: found.against_rest, "buffer": found.buffer}
        contrasts |= {"treated and buffer": both, LIKE: found.against_like}
        rows = {name: self._row(each) for name, each in contrasts.items() if each}
        if self._fitted.solution.areas and not self._weight:  # with the errors that were asked for
            rows[PLAIN] = super().change().iloc[0].drop("area").to_dict()
        return pd.DataFrame([{"area": name} | rows[name] for name in contrasts if name in rows])

    def _row(self, contrast: Contrast) -> dict[Any, Any]:
        trial, expected = self._found.trial, contrast.expected.sum()
        logs, p_value = trial.estimate(contrast)
        before, after = trial.seen(weighted=True)[contrast.sites].sum(axis=0)
        prevented = after * np.expm1(-logs) if after else -expected * np.expm1(logs)
        return {
            "date": pd.Timestamp(moments_of(trial.ground.starts[contrast.sites].min())),
            "before": before if self._weight else round(before),
            "after": after if self._weight else round(after),
            **dict(zip(CHANGE_COLUMNS[:3], 100 * np.expm1(logs), strict=True)),
            "p_value": p_value,
            **dict(zip(("prevented", "prevented_high", "prevented_low"), prevented, strict=True)),
        }

    def _shown_change(self, disclosure: Disclosure) -> pd.DataFrame:
        found, table = self._found, self._change
        totals = found.trial.seen(weighted=False).round()
        values = [totals[each.sites].sum(axis=0) for each in (found.treated, found.buffer) if each]
        values.append(totals[found.trial.role == CONTROL].sum(axis=0))
        counts, together = Counts(np.reshape(values, (1, -1))), np.zeros(len(table), int)
        columns = ("before", "after", *CHANGE_COLUMNS, "p_value")
        return disclosure.table(table, Revealing(lambda: counts, columns, together))

    @property
    def _starts(self) -> list[str]:
        found = self._found
        return [day_text(day) for day in np.unique(found.trial.ground.starts[found.treated.sites])]

    def _sentences(self, table: pd.DataFrame) -> list[str]:
        first, *later = self._starts
        start = f"each area's first day ({first} to {later[-1]})" if later else first
        against = "untreated places that were as busy before, in like surroundings"
        if self._controls:
            against = "the control areas"
        elif self._found.share_busier(AS_BUSY) > 0.5:
            against = "the busiest untreated places, allowing for their being less busy before"
        rows = {row.area: row for row in table.dropna().itertuples()}
        like = "the control areas" if self._controls else "untreated places like it"
        return [
            change_sentence(rows[name], start, repr(name), others, self._weight)
            for name, others in {"treated": against, "buffer": like}.items()
            if name in rows
        ]

    @cached_property
    def _areas_layer(self) -> VectorLayer:
        found, trial, rows = self._found, self._found.trial, len(self._treated.polygons)
        both = found.treated + found.buffer if found.buffer else found.treated
        sites, owner = both.sites, self._area_of_site[both.sites]
        owner, is_ring = owner.copy(), owner >= rows
        if is_ring.any():  # the sites of a ring are joined again, as far as they touch
            parts, day = trial.ground.sites[sites[is_ring]], owner[is_ring]
            one, other = shapely.STRtree(parts).query(parts, "dwithin", distance=0.01)
            joins = sparse.coo_array((1.0 * (day[one] == day[other]), (one, other))).tocsr() > 0
            owner[is_ring] = rows + connected_components(joins)[1]
        keys, first, area = np.unique(owner, True, True)
        names, is_ring = named_zones(self._treated).names, keys >= rows
        shapes = [
            shapely.union_all(trial.ground.sites[sites[area == at]]) for at in range(len(keys))
        ]
        (before, after), counts = (
            sum_by(area, trial.seen(weighted=weighted)[sites]).T for weighted in (True, False)
        )
        steady = sum_by(area, trial.totals(trial.values)[sites, 1])
        growth = np.divide(after, steady, np.ones(len(keys)), where=steady > 0)
        expected, counts = sum_by(area, both.expected) * growth, counts.round()
        ring = np.cumsum(is_ring)
        table = gpd.GeoDataFrame(
            {
                "name": [names[k] if k < rows else f"Buffer {ring[i]}" for i, k in enumerate(keys)],
                "role": np.where(is_ring, "buffer", "treated"),
                "date": pd.DatetimeIndex(moments_of(trial.ground.starts[sites[first]])),
                "before": before if self._weight else before.round().astype(int),
                "after": after if self._weight else after.round().astype(int),
                "expected": expected,
                "change": 100 * (after / np.where(expected >= trial.unit, expected, np.nan) - 1),
            },
            geometry=shapes,
            crs=self._fitted.solution.study.frame.crs,
        )
        values, sums = np.column_stack([sum(counts), *counts]), np.column_stack([~is_ring, is_ring])
        known = Counts(values, 1.0 * sums[:, sums.any(axis=0)], areas=np.array(shapes, object))
        revealing = Revealing(lambda: known, ("before", "after", "expected", "change"))
        about = "Each treated area and buffer; expected is what it would have had with no change"
        return VectorLayer("areas", table, about, (_CHANGE,), leads=True, revealing=revealing)

    def _compared_layer(self, disclosure: Disclosure) -> VectorLayer:
        trial, about = self._found.trial, "The control areas"
        shapes = list(trial.ground.sites[trial.role == CONTROL])
        if not self._controls:
            about = "The untreated places with the most weight in the comparison"
            shapes = list(self._found.treated.places)
            if not trial.ground.are_zones(self._found.treated.sites):  # copies lie on events
                smallest = np.inf if disclosure.hides(1) else SMALLEST_SHOWN
                shapes = [squared_off(each) if each.area < smallest else each for each in shapes]
            taken = shapely.union_all(trial.ground.sites[trial.ground.starts <= self._first_day])
            shapes = [each for each in shapely.difference(shapes, taken) if each.area]
        crs = self._fitted.solution.study.frame.crs
        table = gpd.GeoDataFrame({"place": 1 + np.arange(len(shapes))}, geometry=shapes, crs=crs)
        return VectorLayer("compared_with", table, about, (_COMPARED,))

    @property
    def _first_day(self) -> float:
        return float(self._found.trial.ground.starts.min())

    def _map(self, disclosure: Disclosure) -> Map:
        layer, study = disclosure.layer(self._areas_layer), self._fitted.solution.study
        areas = NamedZones(np.asarray(layer.table.geometry.array), list(layer.table["name"]))
        styles: Any = layer.styles
        drawn, zones = zone_map(areas, layer.table, styles), study_zones(study)
        inks = {"Treated": Ink(line="#000000", width=0.8)}
        inks["Compared with"] = Ink(line=_COMPARED.colour, width=0.8)
        outlines = (
            areas.polygons[layer.table["role"] == "treated"],
            np.asarray(self._compared_layer(disclosure).table.geometry.array),
        )
        shapes = [Shapes(zones.polygons, Ink(line="#c4c4c4", width=0.3)), *drawn.panels[0].shapes]
        shapes += map(Shapes, outlines, inks.values())
        panel = replace(drawn.panels[0], shapes=shapes)
        return Map([panel], self._found.trial.bounds, {**drawn.legend, **inks}, zones=zones)

    def _course_plot(self, disclosure: Disclosure) -> CurvePlot:
        found = self._found
        earlier = found.trial.totals(found.trial.count)[found.treated.sites].sum()
        length = found.trial.stop - found.trial.period.start
        weeks = max(round(length / np.clip(earlier / MIN_DRAWN, 6, MAX_POINTS) / 7), 1)
        others = "Control areas" if self._controls else "Like places"
        table = self._by_weeks(found.treated.courses, weeks, disclosure)
        x, ratio = table["week"].to_numpy(), table["own"] / table["compared"].where(lambda c: c > 0)
        rates = [Curve("Treated", x, table["own"].to_numpy(float, na_value=np.nan))]
        rates.append(Curve(others, x, table["compared"].to_numpy(float, na_value=np.nan)))
        ratios = [Curve("Treated", x, 100 * ratio.to_numpy(float, na_value=np.nan))]
        labels = "Weeks from the start", "Rate, with the treated area's earlier mean as 100"
        start: Any = 0.0
        return CurvePlot(
            [
                Panel("Each area", rates, *labels, 100, mark=start),
                Panel(f"Against {others.lower()}", ratios, labels[0], "Percent", 100, mark=start),
            ]
        )

    def _by_weeks(
        self, courses: tuple[Course, ...], weeks: int, disclosure: Disclosure
    ) -> pd.DataFrame:
        """In steps of so many weeks from each start. A short end joins its neighbour."""
        trial = self._found.trial
        period, parts = trial.period, []
        used, days = period.middles < trial.stop, np.diff(period.edges)
        for course in courses:
            since = (period.middles - course.day) / 7
            usual: Floats = days * course.own[since < 0].sum() / days[since < 0].sum()
            columns = [since, days, days * since, usual, course.own, course.compared, course.events]
            parts.append(np.column_stack(columns)[used])
        rows = np.vstack(parts)
        ends = np.round(np.array([-rows[:, 0].min(), rows[:, 0].max()]) / weeks).clip(1)
        step = np.unique((rows[:, 0] // weeks).clip(-ends[0], ends[1] - 1), return_inverse=True)[1]
        _, days, moments, usual, own, compared, *events = sum_by(step, rows).T
        usual = np.where(usual > 0, usual / 100, np.nan)
        table = pd.DataFrame(
            {"week": moments / days, "own": own / usual, "compared": compared.clip(0) / usual}
        )
        counts = Counts(np.column_stack(events), np.ones((len(table), 1)))
        return disclosure.table(table, Revealing(lambda: counts, ["own", "compared"]))

    def _report(self, request: Request) -> Report:
        fitted, found = self._fitted, self._found
        base = fit_report(replace(fitted, solution=replace(fitted.solution, areas=[])), request)
        disclosure = request.disclosure.beside(base.zones)
        table = self._shown_change(disclosure)
        sentences, given = self._sentences(table), {"treated": self._treated}
        given |= {"controls": self._controls} if self._controls else {}
        wording, starts = fitted.solution.wording, self._starts
        assert wording.unit is not None
        overall = f"The overall rate is {wording.unit.overall()}. {wording.opening}"

        def layers() -> list[Layer]:
            about = "The change from the first day, in percent and as prevented, with 95% intervals"
            own = [self._areas_layer, self._compared_layer(disclosure)]
            return [*own, Table("change", table, about), *base.layers()]

        def json() -> dict[str, object]:
            areas = disclosure.layer(self._areas_layer).table.drop(columns="geometry")
            return {"change": table, "areas": pd.DataFrame(areas), **base.json()}

        notes = [
            Note("about_plain_fit", note=note) if note in fitted.uncertainty.notes else note
            for note in base.notes
            if note.kind not in _OF_FORMULA
        ]
        settings = {"comparison": "controls" if self._controls else "like places"}
        return replace(
            base,
            heading=sentences,
            body=[*_lines(table), "", *textwrap.wrap(f"{_PLAIN_MISLEADS} {overall}", 100)],
            notes=(*found.notes, *notes),
            json=json,
            layers=layers,
            sections=partial(self._sections, base, table, disclosure, overall),
            title=f"Before and after {starts[0] if len(starts) == 1 else 'each area started'}",
            inputs={**base.inputs, **{role: areas.name for role, areas in given.items()}},
            paths=(*base.paths, *(path for areas in given.values() for path in areas.paths)),
            settings={**base.settings, **settings, "weight": self._weight or None},
        )

    def _sections(
        self, base: Report, table: pd.DataFrame, disclosure: Disclosure, overall: str
    ) -> list[Section]:
        kept = [s for s in base.sections() if s.role in ("results", "appendix")]
        kept = [section for section in kept if section.title not in ("Estimates", "Fitted map")]
        mapped = (
            "Blue areas had less than they would have had, and red ones more. One small area's "
            f"change is mostly chance. {self._compared_layer(disclosure).description} are outlined."
        )
        course = (
            "The treated area, and what it was compared with. If the lines move together before "
            "the start, the second is a fair guide to what would have happened after it."
        )
        method = _CONTROL_METHOD if self._controls else _LIKE_METHOD
        parts: list[Any] = [Picture(partial(self._course_plot, disclosure), course)]
        parts += [shown_changes(table.drop(columns="date"), self._weight), _PLAIN_MISLEADS]
        return [
            finding_section(*self._sentences(table)),
            Section("", [overall], role="findings"),
            caution_section(TOO_NARROW if self._found.trial.is_poisson else _NOT_PROOF),
            Section("The areas", [Picture(partial(self._map, disclosure), mapped)], role="lead"),
            Section("Before and after", parts),
            methods_section("How the change was estimated", method + _INTERVAL_METHOD),
            *kept,
        ]


def _lines(table: pd.DataFrame) -> list[str]:
    rows = [["area", "before", "after", "change", "95% interval", "p"]]
    for row in table.to_dict("records"):
        cells = ["", "", "hidden", "", ""]
        if not pd.isna(row["change"]):
            change, low, high = (f"{row[name]:+z,.0f}%" for name in CHANGE_COLUMNS[:3])
            totals = (f"{row[name]:,.0f}" for name in ("before", "after"))
            cells = [*totals, change, f"{low} to {high}", p_text(row["p_value"])]
        rows.append([row["area"], *cells])
    return aligned(rows)
