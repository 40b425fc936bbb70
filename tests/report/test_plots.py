import io
import unicodedata
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex

from geoppp.io import colours as scales
from geoppp.io.content import Outline, Shading
from geoppp.report.drawings import (
    Curve,
    CurvePlot,
    IntervalPlot,
    NamedZones,
    Panel,
    outlined,
    raster_map,
    zone_map,
)
from geoppp.report.figures import as_figure
from tests.report.samples import raster

pytestmark = pytest.mark.filterwarnings("error")
MATHS = r"_$\frac$ <b>"  # matplotlib would hide this in a legend, and fail to typeset it


def colours_at(drawing, *places):
    """The colours that are really drawn at places of the first panel."""
    canvas = FigureCanvasAgg(figure := as_figure(drawing))
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]
    found = figure.axes[0].transData.transform(places).astype(int)
    return [to_hex(pixels[y, x] / 255) for x, y in found]


def interval(low, high, name="a"):
    row = {"panel": name, "row": name, "series": name, "estimate": (low + high) / 2}
    return pd.DataFrame([row | {"low": low, "high": high}])


def power_in(text):
    return int(unicodedata.normalize("NFKC", text.removeprefix("10")).replace("−", "-"))


def test_zones_take_the_colour_of_their_class_and_holes_stay_empty():
    ring = shapely.box(0, 0, 90, 90).difference(shapely.box(30, 30, 60, 60)).reverse()
    islands = shapely.MultiPolygon([shapely.box(100, 0, 130, 30), shapely.box(100, 60, 130, 90)])
    polygons = np.array([ring, islands, shapely.box(140, 0, 170, 90)])
    table = pd.DataFrame({"z": [-2.0, 3.01, np.nan]})
    figure = zone_map(NamedZones(polygons, "abc"), table, [Shading(MATHS, "z", "z")])
    found = colours_at(figure, (10, 10), (45, 45), (115, 15), (115, 75), (155, 45))
    red = scales.DIVERGING[-1]
    assert found == [scales.DIVERGING[1], "#ffffff", red, red, scales.MISSING]


def test_a_raster_is_drawn_north_up():
    layer = raster()
    layer.values[260:] = 5.0
    west, south, _, north = layer.grid.bounds
    nothing = outlined(Outline(MATHS), np.array([shapely.Polygon()]))
    figure = raster_map({MATHS: layer}, MATHS, over={MATHS: nothing})
    found = colours_at(figure, (west + 500, north - 500), (west + 500, south + 400))
    assert found == ["#ffffff", scales.SEQUENTIAL[-1]]


def test_a_raster_is_drawn_only_inside_the_window():
    layer = raster()
    layer.values[:] = 1.0
    west, south, east, north = layer.grid.bounds
    hole = shapely.Point(west + 1000, south + 1000).buffer(500)
    figure = raster_map({"Map": layer}, "", window=shapely.box(west, south, east, north) - hole)
    inside, outside = colours_at(figure, (east - 500, north - 500), hole.centroid.coords[0])
    assert inside != outside == "#ffffff"


@pytest.mark.parametrize(
    "ends", [(1e-7, 3e-7), (-0.2, 0.5), (-1, 2), (-3, 1.5), (2, 30), (-9, 900)]
)
def test_ratio_axes_are_marked_with_the_exponentials_of_their_places(ends):
    (panel,) = as_figure(IntervalPlot(interval(*ends), "Ratio", ratios=True)).axes
    labels = [label.get_text() for label in panel.get_xticklabels()]
    logs = [
        np.log(float(text.replace(",", ""))) if text.isascii() else power_in(text) * np.log(10)
        for text in labels
    ]
    assert 2 <= len(set(labels)) == len(labels) <= 6
    assert logs == pytest.approx(panel.get_xticks(), rel=1e-6, abs=1e-12)


@pytest.mark.parametrize(
    ("x", "marks"),
    [
        ([-0.11, 0.29], ["−0.1", "0", "0.1", "0.2", "0.3"]),
        ([100, 2_100_000], ["0", "500,000", "1,000,000", "1,500,000", "2,000,000"]),
        (
            np.array(["2020-01-12", "2020-05-20"], "M8[D]"),
            ["Feb 2020", "Mar 2020", "Apr 2020", "May 2020"],
        ),
        (np.array(["2019-12-20", "2023-04-01"], "M8[D]"), ["2020", "2021", "2022", "2023"]),
    ],
)
def test_axes_are_marked_at_round_numbers_and_dates(x, marks):
    (axes,) = as_figure(CurvePlot([Panel("", [Curve("", x, np.ones(2))])])).axes
    low, high = axes.get_xlim()
    labels = [each for each in axes.get_xticklabels() if low <= each.get_position()[0] <= high]
    assert [label.get_text() for label in labels] == marks


def test_an_interval_without_a_limit_runs_to_the_edge():
    (axes,) = as_figure(IntervalPlot(interval(1, 3).assign(high=np.inf), "")).axes
    (line,) = axes.collections[0].get_segments()
    assert line[:, 0].tolist() == [1, axes.get_xlim()[1]]


def test_a_band_without_a_limit_runs_to_the_edge_and_hidden_values_keep_their_room():
    x, y = np.arange(4.0), np.array([1, 2, 3, np.nan])
    curve = Curve("", x, y, y - 1, np.array([2, np.inf, 4, np.nan]))
    (axes,) = as_figure(CurvePlot([Panel("", [curve])])).axes
    (band,) = axes.collections[0].get_paths()
    assert [1, axes.get_ylim()[1]] in band.vertices.tolist()
    assert axes.get_xlim()[1] > 3


def test_a_cell_of_zero_on_a_log_scale_has_the_lowest_colour():
    layer = replace(raster(), scale="log")
    layer.values[260:] = 0.0
    west, south, *_ = layer.grid.bounds
    found = colours_at(raster_map({"": layer}, ""), (west + 500, south + 400))
    assert found == [scales.SEQUENTIAL[0]]


def test_a_figure_is_unknown_to_pyplot():
    assert as_figure(IntervalPlot(interval(0, 1), "Mean")).canvas.manager is None


def test_labels_are_never_read_as_mathematics():
    line = np.arange(1.0, 4)
    curves = [Curve(MATHS, line, line, line - 0.5, line + 1), Curve("b", line, line, dashed=True)]
    classes = Panel(MATHS, [Curve("b", [MATHS, "c", "d"], line, line - 1, line + 1)])
    for drawing in (
        IntervalPlot(pd.concat([interval(0, 1, MATHS), interval(0, 1)]), MATHS),
        CurvePlot([Panel(MATHS, curves, MATHS, MATHS, 1, log_x=True), classes]),
    ):
        (figure := as_figure(drawing)).savefig(io.BytesIO(), dpi=20)
        assert figure.legends[0].get_texts()[0].get_text() == MATHS.replace("$", r"\$")


def test_long_names_do_not_overlap():
    names = [f"Theft from a motor vehicle, of parts or of contents, class {n}" for n in range(12)]
    table = pd.concat([interval(0, 1).assign(row=name) for name in names])
    figure = as_figure(IntervalPlot(table, ""))
    FigureCanvasAgg(figure).draw()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_yticklabels()]
    assert not any(upper.overlaps(lower) for upper, lower in pairwise(boxes))


def test_a_figure_shows_itself_in_a_notebook():
    assert as_figure(IntervalPlot(interval(0, 1), "Mean"))._repr_png_().startswith(b"\x89PNG")
