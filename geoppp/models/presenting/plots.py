"""The plots of a fitted model."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import pandas as pd

from geoppp.basics.errors import require_choice
from geoppp.gis.study.window import Window
from geoppp.models.checks.compare_errors import ErrorComparison
from geoppp.models.fit import Fit
from geoppp.models.formulas.parsing import INTERCEPT
from geoppp.models.presenting.layers import residual_layer, surface_layers, type_slugs
from geoppp.models.presenting.sentences import readable_terms
from geoppp.output.content import RasterLayer, Shading, VectorLayer
from geoppp.output.maps import raster_map, zone_map
from geoppp.output.plots import Curve, Panel, curve_plot, interval_plot
from geoppp.stats.core.inference import critical_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CROSSED = 7  # with more types than colours, each is shown with itself alone


def plot(fit: Fit, kind: str) -> "Figure":
    kinds: dict[str, Callable[[], Figure]] = {
        "coefficients": lambda: coefficient_plot(fit),
        "pcf": lambda: pcf_plot(fit),
        "residuals": lambda: residual_map(*residual_layer(fit)),
        "surface": lambda: surface_map(fit, surface_layers(fit)),
        "effects": lambda: fit.effect().plot(),
        "errors": ErrorComparison(fit).method_plot,
        "block-size": ErrorComparison(fit).block_size_plot,
    }
    require_choice("kind", kind, kinds)
    return kinds[kind]()


def coefficient_plot(fit: Fit) -> "Figure":
    """The fit's intervals beside those that take events to be independent."""
    table = fit.coefficients
    series = [_intervals(table, "Poisson: as if events were independent", table["se_poisson"])]
    if fit._uncertainty.settings["se"] != "poisson":
        robust = {"series": "Allowing for clustering", "low": table.ci_low, "high": table.ci_high}
        series.insert(0, series[0].assign(**robust))
    return _ratio_plot(fit, series)


def pcf_plot(fit: Fit) -> "Figure":
    table, types = fit._pcf_table(), list(type_slugs(fit))
    if not types:
        curves = [
            Curve("Fitted", table["r"], table["g"]),
            Curve("Estimated from the events", table["r"], table["g_empirical"], dashed=True),
        ]
        label = "Pairs found over pairs expected"
        return curve_plot([Panel("Pair correlation", curves, "Distance (m)", label, reference=1)])
    pairs = dict(list(table.groupby(["type_a", "type_b"], sort=False)))
    pairs |= {(second, first): rows for (first, second), rows in pairs.items()}
    panels = []
    for kind in types[:-1]:
        partners = {f"With {other}": other for other in types}
        if len(types) > MOST_CROSSED:
            partners = {"With itself": kind, f"With {types[-1]}": types[-1]}
        rows = {label: pairs[kind, other] for label, other in partners.items()}
        curves = [Curve(label, pair["r"], pair["ratio"]) for label, pair in rows.items()]
        panels.append(Panel(kind, curves, "Distance (m)", f"Ratio to {types[-1]}", reference=1))
    return curve_plot(panels)


def residual_map(layer: VectorLayer, zones: Window) -> "Figure":
    styles = [style for style in layer.styles if isinstance(style, Shading)]
    return zone_map(zones.polygons, layer.table, styles)


def surface_map(fit: Fit, rasters: list[RasterLayer]) -> "Figure":
    """``rasters`` holds each surface and then its standard error, which is not drawn."""
    types, window = list(type_slugs(fit)), fit._study.window
    titles = types or [layer.description for layer in rasters[::2]]
    layers = dict(zip(titles, rasters[::2], strict=True))
    label = "Probability" if types else ""
    return raster_map(layers, label, window=window and window.union)


def _intervals(table: pd.DataFrame, series: str, se: pd.Series) -> pd.DataFrame:
    margin = critical_value() * se
    return pd.DataFrame(
        {
            "panel": readable_terms(table["term"]),
            "row": table.get("type", ""),
            "series": series,
            "estimate": table["estimate"],
            "low": table["estimate"] - margin,
            "high": table["estimate"] + margin,
        }
    )


def _ratio_plot(fit: Fit, series: list[pd.DataFrame]) -> "Figure":
    """The intercept is no comparison of places, so it is drawn only when it stands alone."""
    rows, types = pd.concat(series, ignore_index=True), list(type_slugs(fit))
    if (rows["panel"] == INTERCEPT).all():
        label = f"Odds against {types[-1]}" if types else "Events per km², or per unit of exposure"
        return interval_plot(rows, f"{label}, with 95% intervals", ratios=True, zero=False)
    ratio = f"Odds ratio against {types[-1]}" if types else "Rate ratio"
    label = f"{ratio} for one unit of the term, with 95% intervals"
    return interval_plot(rows[rows["panel"] != INTERCEPT], label, ratios=True)
