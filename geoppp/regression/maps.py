"""A fitted model as layers and plots, with the places where it misses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import special

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.errors import counted, listed, require_choice
from geoppp._util.notes import Note
from geoppp._util.text import count_text
from geoppp.io.content import (
    Counts,
    Drawing,
    Figure,
    Picture,
    RasterLayer,
    Revealing,
    Section,
    SectionPart,
    Shading,
    Table,
    VectorLayer,
    finding_section,
)
from geoppp.io.inputs import notes_of
from geoppp.io.sources import Source
from geoppp.regression.compare_errors import ErrorComparison
from geoppp.regression.effects import effect_plot
from geoppp.regression.fitted import Fitted
from geoppp.regression.formula import INTERCEPT
from geoppp.regression.sentences import (
    is_intercept_alone,
    level_name,
    log_factor,
    ratio_table,
    ratios,
    readable_terms,
)
from geoppp.regression.solution import Solution
from geoppp.report.drawings import (
    IntervalPlot,
    Map,
    NamedZones,
    against_expected,
    raster_map,
    zone_map,
)
from geoppp.report.figures import as_figure
from geoppp.report.naming import in_sentence, study_zones, zone_heading
from geoppp.space.window import Window
from geoppp.space.zones import residual_zones
from geoppp.stats.estimating import CONFIDENCE, critical_value


@dataclass(frozen=True, eq=False)
class Maps:
    """The maps that a fit has, with notes on those that it cannot have."""

    residuals: VectorLayer | None = None
    zones: Window | None = None
    rasters: Sequence[RasterLayer] = ()  # each surface, followed by its standard error
    notes: Sequence[Note] = ()


def fit_maps(fit: Fitted, zones: Source | None) -> Maps:
    window, notes, rasters = fit.solution.study.window, [], []
    if names := fit.solution.sampler.event_names:
        notes.append(Note("no_surfaces_from_event_columns", names=names))
    elif window is None:
        notes.append(Note("no_surfaces_without_window"))
    else:
        rasters = surface_layers(fit)
    if zones is None and window is None:
        return Maps(notes=[*notes, Note("no_residuals_without_zones")])
    residuals, areas = residual_layer(fit, zones)
    return Maps(residuals, areas, rasters, [*notes, *notes_of(residuals.table)])


def residual_layer(fit: Fitted, zones: Source | None = None) -> tuple[VectorLayer, Window]:
    """The layer, with a style for each type, and its zones in the working CRS."""
    table = (
        fit.window_residuals if zones is None else fit.solution.residuals(fit.uncertainty, zones)
    )
    about = "Observed and expected events by zone; z is the normal score of the count"
    areas, zone, _ = residual_zones(fit.solution.study, zones)
    styles, revealing = fit.solution.wording.residual_styles, by_zone(fit, table, areas, zone)
    return VectorLayer("residuals", table, about, styles, revealing=revealing), areas


def points_layer(fit: Fitted) -> tuple[VectorLayer | None, tuple[Note, ...]]:
    """The layer of the events, if the model has one, and notes that say what it holds."""
    layer = fit.solution.event_layer(fit.uncertainty)
    if layer is None:
        return None, ()
    names = [name for name in fit.solution.study.events if name != "geometry"]
    columns = f", with its columns {listed(names)}" if names else ""
    written = Note("events_written", layer=layer.name, columns=columns)
    return layer, (*notes_of(layer.table), written)


def by_zone(fit: Fitted, table: pd.DataFrame, areas: Window, zone: Ints) -> Revealing:
    """What a table of the zones reveals. Every such table loses the same rows.

    Expected counts of several types add up to the zone's total. With covariates, expected counts
    give equations that whole numbers may meet in only one way.
    """
    model, copied = fit.solution, len(areas.table.columns)
    observed = ["observed" + s.column.removeprefix("z") for s in model.wording.residual_styles]

    @cache
    def counts() -> Counts:
        values = table[observed].to_numpy(float)
        terms = sum_by(zone + 1, model.event_terms(), len(table) + 1)[1:]
        sums = terms / values.sum(axis=1, keepdims=True).clip(1)
        streets = getattr(model, "segment_pieces", None)
        return Counts(
            values, sums, areas.polygons, segments=streets and streets.counts.in_zones(areas)
        )

    is_flat = len(model.design.columns) == len(observed) == 1
    derived = [name for name in table.columns[copied:] if not is_flat or name != "expected"]
    exposure = getattr(model, "exposure", None)
    return Revealing(counts, derived, None, copied, exposure, model.sampler.names)


def surface_layers(fit: Fitted) -> list[RasterLayer]:
    surface = fit.usual_surface
    return [
        RasterLayer(name + suffix, surface[name + suffix], surface.grid, surface.crs, about + words)
        for name, (_, about) in fit.solution.wording.surfaces.items()
        for suffix, words in (("", ""), ("_se", ": standard error"))
    ]


def tables(fit: Fitted) -> list[Table]:
    pcf, steps = fit.solution.pcf_table(fit.uncertainty), ratios(fit)
    covariance = fit.covariance.rename_axis("term").reset_index(allow_duplicates=True)
    return [
        Table("coefficients", fit.coefficients, "Estimates, errors, and ratios with 95% intervals"),
        *([Table("ratios", steps, "As in the report, each for its step")] if len(steps) else []),
        Table("covariance", covariance, "Covariance of the estimates"),
        *([Table("pcf", pcf, "Pair correlation by distance r, in metres")] if pcf.shape[1] else []),
        *([Table("radii", fit.radii, "The radii that were tried")] if len(fit.radii) else []),
        *fit.solution.tables,
    ]


MAX_MISSES, MAX_MISS_MAPS = 10, 24  # rows of the table and panels that fit a page
NOTABLE_Z, BEYOND_BY_CHANCE = 2, 0.0455
MISSES_TITLE = "Events against those expected (z)"
_PARTS = ["observed", "expected", "z"]


@dataclass(frozen=True, eq=False)
class ZoneCounts:
    """Tables of ``observed``, ``expected`` and ``z`` by zone, with NaN for what is hidden."""

    zones: NamedZones
    tables: Mapping[str, pd.DataFrame]  # by type or group, or else one under ""
    missing: str  # what a zone with no z is called
    by: str = "Type"

    @property
    def map(self) -> Map:
        styles, columns, details = [], dict[str, pd.Series](), []
        for at, (name, table) in enumerate(self.tables.items()):
            count = None if name else f"observed_{at}"
            styles.append(Shading(name or MISSES_TITLE, f"z_{at}", "z", self.missing, count))
            columns |= {f"{part}_{at}": table[part] for part in _PARTS}
            details.append(list(map(self._detail, table["observed"], table["expected"])))
        return zone_map(self.zones, pd.DataFrame(columns), styles, details)

    def _detail(self, observed: float, expected: float) -> str:
        is_known = expected > 0 and observed >= 0
        return against_expected(observed, expected) if is_known else self.missing.lower()


def counts_by_type(layer: VectorLayer, zones: NamedZones, mirrored: bool = False) -> ZoneCounts:
    """Of two types, the baseline only mirrors the other, and is left out unless ``mirrored``."""
    styles = [style for style in layer.styles if isinstance(style, Shading)]
    tables = {
        style.name if len(styles) > 1 else "": layer_counts(layer, style.column.removeprefix("z"))
        for style in (styles[:1] if len(styles) == 2 and not mirrored else styles)
    }
    return ZoneCounts(zones, tables, styles[0].missing)


def layer_counts(layer: VectorLayer, ending: str = "") -> pd.DataFrame:
    names = [part + ending for part in _PARTS]
    if "expected_by_model" in layer.table:  # beside an outside standard's
        names[1] = "expected_by_model"
    table = layer.table[names]
    return pd.DataFrame(table.to_numpy(float, na_value=np.nan), columns=_PARTS)


def worst_misses(table: pd.DataFrame) -> pd.DataFrame:
    """The rows with the largest z either way. Hidden counts have none, so are never among them."""
    table = table.dropna(subset="z").sort_values("z", key=np.abs, ascending=False, kind="stable")
    return table.head(MAX_MISSES)


def misses_table(worst: pd.DataFrame, places: dict[str, Sequence[object]], noun: str) -> Table:
    """``places`` are the columns that say where each row is, by their headings."""
    columns = {f"place_{at}": list(names) for at, names in enumerate(places.values())}
    headings = dict(zip(columns, places, strict=True))
    table = pd.DataFrame(columns | {part: list(worst[part]) for part in _PARTS})
    caption = f"The {noun} whose counts are most unusual, either way."
    return Table("misses", table, caption, headings=headings)


def miss_sections(counts: ZoneCounts, *, leads: bool = False) -> list[Section]:
    """The findings name the worst zone if the map ``leads``, or if chance would not give it."""
    zones = counts.zones
    whole = pd.concat([table.assign(type=name) for name, table in counts.tables.items()])
    worst, z = worst_misses(whole), whole["z"].dropna().to_numpy()
    if len(zones.names) < 2 or not len(z):
        return []
    places: dict[str, Sequence[object]] = {
        zone_heading(zones): [zones.names[row] for row in worst.index]
    }
    labels = {}
    if len(counts.tables) == 1:
        places = {"On the map": range(1, len(worst) + 1), **places}
        labels = {str(rank): zones.polygons[row] for rank, row in enumerate(worst.index, start=1)}
    if worst["type"].any():
        places[counts.by] = list(worst["type"])
    parts: list[SectionPart] = [_reading(z), misses_table(worst, places, "zones")]
    if len(counts.tables) <= MAX_MISS_MAPS:
        caption = "Red zones have more events than the model expects, and blue ones fewer."
        parts.insert(1, Picture(lambda: replace(counts.map, labels=labels), caption))
    else:
        leads = False
    bound = special.ndtri(1 - (1 - CONFIDENCE) / 2 / len(z))  # Bonferroni's
    subject = "Of the zones shown, the" if whole["observed"].isna().any() else "The"
    sentence = f"{subject} model misses most in {_first_miss(worst, zones)}."
    told = [sentence] if leads or np.abs(z).max() > bound else []
    return [
        finding_section(*told),
        Section("Where the model misses", parts, role="lead" if leads else "results"),
    ]


def _reading(z: Floats) -> str:
    beyond, total = int((np.abs(z) > NOTABLE_Z).sum()), len(z)
    return (
        "Each count is set against what the model expects, and z says how unusual the gap is. "
        f"Among {total:,} counts, z is beyond ±{NOTABLE_Z} for {beyond:,}, and chance alone would "
        f"give about {BEYOND_BY_CHANCE * total:,.0f}. Neighbouring zones of one colour suggest a "
        "feature that the model lacks. Where few events are expected, no count can be unusually "
        "low."
    )


def _first_miss(worst: pd.DataFrame, zones: NamedZones) -> str:
    first = next(worst.itertuples())
    events = counted(int(first.observed), "event") + (f" ({first.type})" if first.type else "")
    place = in_sentence(zones.names[first.Index])
    return f"{place}, which has {events} against {count_text(first.expected)} expected"


def plot(fit: Fitted, kind: str) -> Figure:
    def residual_map() -> Map:
        layer, zones = residual_layer(fit)
        return counts_by_type(layer, study_zones(fit.solution.study, zones), mirrored=True).map

    kinds: dict[str, Callable[[], Drawing]] = {
        "coefficients": lambda: coefficient_plot(fit),
        "pcf": lambda: fit.solution.pcf_picture(fit.uncertainty).draw(),
        "residuals": residual_map,
        "surface": lambda: surface_map(fit, surface_layers(fit)[::2]),
        "effects": lambda: effect_plot(fit),
        "errors": lambda: ErrorComparison.of(fit).method_plot(),
        "block-size": lambda: ErrorComparison.of(fit).block_size_plot(),
    }
    kinds |= {
        name: picture.draw for name, picture in fit.solution.model_plots(fit.uncertainty).items()
    }
    require_choice("kind", kind, kinds)
    return as_figure(kinds[kind]())


def coefficient_plot(fit: Fitted) -> IntervalPlot:
    """The fit's intervals beside the composite likelihood's, or else beside Poisson's."""
    table = ratio_table(fit)
    margin = critical_value() * table["se_poisson"]
    high = (table["estimate"] + margin).fillna(table["ci_high"])  # as for a class with no events
    poisson = table.assign(ci_low=table["estimate"] - margin.fillna(0), ci_high=high)
    series = {} if fit.is_poisson else {"Allowing for clustering": table}
    series["Poisson: as if events were independent"] = poisson
    if fit.has_field and fit.composite:
        series = {"With a latent field": table, "Composite likelihood": ratio_table(fit.composite)}
    rows = [
        stepped_intervals(each, fit.solution).assign(row=table.get("type", ""), series=name)
        for name, each in series.items()
    ]
    return ratio_plot(pd.concat(rows, ignore_index=True), fit.solution)


def stepped_intervals(table: pd.DataFrame, like: Solution) -> pd.DataFrame:
    """From a `ratio_table`, the logs that are drawn, in a panel for each term.

    The intercept is no comparison of places, so it is drawn only when it stands alone.
    """
    logs = table[["estimate", "ci_low", "ci_high"]].set_axis(["estimate", "low", "high"], axis=1)
    if is_intercept_alone(table):
        return (logs + log_factor(like)).assign(panel=INTERCEPT)
    titles = readable_terms(table["term"]) + ": " + table["step"].replace("", "+1")
    rows = logs.mul(table["size"].fillna(1), axis=0).assign(
        panel=titles, has_step=table["step"] != ""
    )
    return rows[table["term"] != INTERCEPT]


def ratio_plot(rows: pd.DataFrame, like: Solution, subject: str = "") -> IntervalPlot:
    """Of `stepped_intervals`. ``subject`` follows the words "odds ratio"."""
    wording = like.wording
    if (rows["panel"] == INTERCEPT).all():
        label = f"{level_name(like, subject)}, with 95% intervals"
        return IntervalPlot(rows.assign(panel=""), label, ratios=True, zero=False)
    ratio = f"{wording.measure.capitalize()} ratio{subject}{wording.against}"
    return IntervalPlot(rows, f"{ratio} for each step, with 95% intervals", ratios=True)


def surface_map(
    fit: Fitted, rasters: Sequence[RasterLayer], zones: NamedZones | None = None
) -> Map:
    """Of surfaces without their standard errors. Rates are in the unit that they are shown in."""
    wording, window, layers = fit.solution.wording, fit.solution.study.window, {}
    for layer in rasters:
        title = wording.surfaces[layer.name][0]
        if wording.unit:
            unit = wording.unit.of_band(layer.name)
            title, layer = f"{title} {unit.text}", unit.scaled(layer)
        elif len(rasters) == 1:
            title = layer.description
        layers[title] = layer
    return raster_map(layers, wording.surface_legend, window=window and window.union, zones=zones)
