import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
import shapely

from geoppp._util.grid import Grid
from geoppp.io import colours as scales
from geoppp.io.content import (
    Bullets,
    Facts,
    Picture,
    RasterLayer,
    Section,
    Shading,
    Table,
    Verbatim,
)
from geoppp.report import figures as maps
from geoppp.report import html as pictures
from geoppp.report.drawings import (
    Curve,
    CurvePlot,
    IntervalPlot,
    NamedZones,
    Panel,
    RatioGrid,
    raster_map,
    zone_map,
)
from geoppp.report.html import write_report
from tests.report.page import Page
from tests.report.samples import ODD

pytestmark = pytest.mark.filterwarnings("error")
LINE = np.arange(3.0)


def picture(drawing, caption=""):
    return Picture(lambda: drawing, caption)


def curves(title):
    return picture(CurvePlot([Panel(title, [Curve("", LINE, LINE)])]), f"Of {title}")


def squares(count, name="Square"):
    """Of 10 m, in rows of 100."""
    y, x = 10.0 * np.array(np.divmod(np.arange(count), 100))
    names = [f"{name} {row}" for row in range(count)]
    return NamedZones(shapely.box(x, y, x + 10, y + 10), names, "name")


@pytest.fixture
def written(tmp_path):
    def write(*parts, sections=(), **options):
        sections = sections or [Section("Section", parts)]
        write_report(tmp_path / "r.html", "Title", sections, overwrite=True, **options)
        return Page(tmp_path / "r.html")

    return write


def test_text_stays_text_in_every_part_and_nothing_is_fetched(written):
    row = dict.fromkeys(("panel", "row", "series"), ODD) | {"estimate": 1, "low": 0, "high": 2}
    zoned = zone_map(
        squares(2, ODD), pd.DataFrame({"v": [1, np.nan]}), [Shading(ODD, "v", missing=ODD)]
    )
    drawings = [
        CurvePlot([Panel(ODD, [Curve(ODD, LINE, LINE), Curve("b", LINE, LINE)], ODD, ODD)]),
        IntervalPlot(pd.DataFrame([row]), ODD),
        RatioGrid(ODD, np.ones((1, 1)), [[ODD]], [ODD], [ODD], ODD, ODD),
        replace(zoned, labels={ODD: shapely.Point(5, 5)}),
    ]
    parts = [ODD, Bullets([ODD]), Facts({ODD: ODD}), Verbatim(ODD)]
    parts += [Table("t", pd.DataFrame({ODD: [ODD]}), ODD), *(picture(d, ODD) for d in drawings)]
    page = written(sections=[Section(ODD, parts, (ODD,))], warnings=[ODD], byline=ODD)
    assert page.texts.count(ODD) >= 32
    assert [ODD in text for text in page.descriptions] == [True] * 4
    assert f"{ODD} 0: 1.00" in page.tips
    assert not {"b", "script", "link"} & set(page.tags)
    assert all(link.startswith("#") for link in page.links)


def test_sections_go_where_their_roles_say(written):
    sections = [
        Section("Method", ["method"], role="appendix"),
        Section("Fit", [curves("fit")], role="lead"),
        Section("", ["caution"], role="cautions"),
        Section("Check", ["table", curves("check")], role="lead"),
        Section("", ["finding"], role="findings"),
    ]
    order = ["warning", "finding", "Of check", "caution", "Of fit", "table", "method"]
    texts = written(sections=sections, warnings=["warning"]).texts
    assert [text for text in texts if text in order] == order


def test_tables_format_their_cells_and_say_when_they_are_cut(written):
    row = {"p_value": 2e-5, "n_events": 12345, "se": np.nan, "kept": True}
    page = written(Table("t", pd.DataFrame([row] * 1002)))
    assert "N events Standard error Kept <0.001 12,345 – yes" in page.text
    assert "Another 2 rows are not shown." in page.texts


def test_types_head_their_rows(written):
    table = pd.DataFrame({"type": [ODD, ODD, "Theft"], "term": list("abc")})
    assert f"Term {ODD} a b Theft c" in written(Table("t", table)).text


def test_intervals_lie_at_their_values_on_the_axis(written, tmp_path):
    logs = dict(zip(("estimate", "low", "high"), np.log([2, 0.5, 10]), strict=True))
    table = pd.DataFrame([{"panel": "", "row": "rent", "series": "", **logs}])
    page = written(picture(IntervalPlot(table, "Ratio", ratios=True)))
    html = (tmp_path / "r.html").read_text("utf-8")
    ticks = {text: x for x, text in re.findall(r'<text [^>]*x="([\d.]+)"[^>]*>([\d.]+)<', html)}
    (line,) = re.findall(r'<use href="#(\w+)"><title>rent', html)
    assert re.search(rf'id="{line}" d="M{ticks["0.5"]} \S+ {ticks["10"]} \S+"', html)
    assert re.search(rf'<use x="{ticks["2"]}" y="[\d.]+" style="fill: {scales.COLOURS[0]}', html)
    assert page.descriptions == ["Chart: Ratio. rent: 2.00 (0.50 to 10.0)."]


def test_a_curve_is_described_and_has_a_gap_where_a_value_is_hidden(written, tmp_path):
    days = np.arange("2020-01-01", "2020-01-06", dtype="datetime64[D]")
    curve = Curve("Seen", days, np.array([1, 5, np.nan, 2, 3]))
    page = written(picture(CurvePlot([Panel("", [curve], y_label="Events")])))
    said = "Chart of Events. Seen goes from 1.00 to 3.00, and is highest at 2020-01-02."
    assert page.descriptions == [said]
    html = (tmp_path / "r.html").read_text("utf-8")
    (path,) = re.findall(rf'<path d="([^"]*)"[^>]*fill: none; stroke: {scales.COLOURS[0]}', html)
    assert [len(part.split()) for part in path.split("M")[1:]] == [4, 4]


def test_zones_on_a_raster_say_their_median_unless_that_is_guarded(written):
    values = np.array([[1, 2, 7, 7, np.nan, np.nan], [3, 40, 7, 7, np.nan, 9]])
    layer = RasterLayer("r", values, Grid(0, 10, 5, 5, 2, 6), None)
    drawn = raster_map({"Rate": layer}, "", zones=squares(3))
    page = written(picture(drawn))
    assert page.tips == ["Square 0: typically 2.50", "Square 1: typically 7.00", "Square 2"]
    assert page.descriptions[0].endswith("It is highest in Square 1.")
    assert page.texts.count("Square 1") == 1  # so few are also named on the map
    assert written(picture(drawn.guarded())).tips == squares(3).names


def test_thousands_of_zones_are_written_once_and_the_unusual_ones_answer(written, tmp_path):
    z = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 3)), columns=list("abc"))
    page = written(picture(zone_map(squares(3000), z, [Shading(name, name, "z") for name in z])))
    assert page.tags.count("use") == 9000 and 3000 <= page.tags.count("path") < 3020
    assert f"Square {z.c.argmax()}: {z.c.max():.2f}" in page.tips and len(page.tips) <= 6000
    assert "too many for all to answer" in page.text
    assert (tmp_path / "r.html").stat().st_size < 600_000


def test_a_class_of_too_many_shapes_becomes_an_image(written, monkeypatch):
    for module, name in (
        (maps, "MAX_VECTORS"),
        (maps, "MIN_RASTERISED"),
        (pictures, "MAX_TIPS"),
    ):
        monkeypatch.setattr(module, name, 100)
    z = pd.DataFrame({"z": [4] + [0] * 299})
    page = written(picture(zone_map(squares(300), z, [Shading("z", "z", "z")])))
    assert (page.tags.count("image"), page.tags.count("use")) == (1, 1)
    assert page.tips == ["Square 0: 4.00"]
    shading = Shading("z", "z", "z", count="n")
    page = written(picture(zone_map(squares(300), z.assign(n=z.z), [shading])))
    assert page.tags.count("image") == 2 and "No events" in page.text


def every_kind(name="a"):
    row = dict.fromkeys(("panel", "row", "series"), name) | {"estimate": 1, "low": 0, "high": 2}
    layer = RasterLayer("r", np.arange(12.0).reshape(2, 6), Grid(0, 10, 5, 5, 2, 6), None)
    counts = pd.DataFrame({"n": [0, 1, 2]})
    drawings = [
        CurvePlot([Panel("", [Curve("", [name, "b", "c"], LINE, LINE - 1, LINE + 1)])]),
        IntervalPlot(pd.DataFrame([row]), ""),
        RatioGrid("", np.ones((1, 1)), [["1"]], [name], ["b"], "", ""),
        raster_map({"Rate": layer}, "", zones=squares(3, name), window=shapely.box(0, 0, 30, 10)),
        zone_map(squares(3), counts, [Shading("n", "n", count="n")]),
    ]
    return list(map(picture, drawings))


@pytest.mark.parametrize("name", [r"$\frac$ \$5", "東京都", "شارع", "दिल्ली"])
def test_names_are_written_as_they_are(written, name):
    texts = written(*every_kind(name)).texts
    assert texts.count(name) == 4 and f"{name} 1" in texts


def test_a_control_character_in_a_name_is_a_space_in_a_picture(written):
    assert written(*every_kind("a\x01b")).texts.count("a b") == 3


def test_a_report_neither_takes_nor_changes_the_callers_matplotlib_settings(tmp_path):
    def write(number):
        write_report(path := tmp_path / f"{number}.html", "Title", [Section("", every_kind())])
        return path.read_bytes()

    plain = write(0)
    own = {
        "text.usetex": True,
        "axes.grid": True,
        "svg.image_inline": False,
        "savefig.bbox": "tight",
    }
    with matplotlib.rc_context(own), ThreadPoolExecutor(3) as pool:
        before = matplotlib.rcParams.copy()
        assert list(pool.map(write, (1, 2, 3))) == [plain] * 3
        assert dict.items(matplotlib.rcParams) == dict.items(before)


def test_pictures_have_no_metadata_and_refer_only_to_what_the_page_defines(written, tmp_path):
    page, html = written(*every_kind()), (tmp_path / "r.html").read_text("utf-8")
    assert "metadata" not in page.tags and not re.search("(?i)matplotlib|http:|https:|<!--", html)
    ids = re.findall(r' id="(.*?)"', html)
    assert len(ids) == len(set(ids))
    assert {"pattern", "clippath"} < set(page.tags)
    assert set(re.findall(r'(?:href="|url\()#([\w-]+)', html)) <= set(ids)


def test_a_panel_keeps_nothing_of_the_one_before(written, tmp_path):
    def drawn(drawing):
        written(picture(drawing))
        html = (tmp_path / "r.html").read_text("utf-8")
        return re.findall(r'<svg class="chart".*</svg>', re.sub(r"#d\d+\b", "", html))

    days = np.array(["2020-01-01", "2021-01-01", "2022-01-01"], "M8[D]")
    panels = [
        Panel("", [Curve("", LINE, LINE)]),
        Panel("", [Curve("", 1000 * LINE, -50 * LINE, -60 * LINE, LINE)], reference=9),
        Panel("", [Curve("", 1 + LINE, LINE)], log_x=True),
        Panel("", [Curve("", 30 + 900 * LINE, LINE)], log_x=True),
        Panel("", [Curve("", list("abc"), LINE)]),
        Panel("", [Curve("", list("defgh"), np.arange(5.0))]),
        Panel("", [Curve("", days, LINE)], mark=days[1]),
        Panel("", [Curve("", days[:2], LINE[:2])]),
    ]
    after_all = drawn(CurvePlot([*panels, *panels]))[len(panels) :]
    assert after_all == [drawn(CurvePlot([panel] * 3))[0] for panel in panels]
    wide = {"panel": "a", "row": "", "series": "", "estimate": 1, "low": -9, "high": 20}
    narrow = wide | {"panel": "b", "low": 0.5, "high": 2}
    after = [pd.DataFrame([first, narrow]) for first in (wide, narrow | {"panel": "a"})]
    assert len({drawn(IntervalPlot(table, "", ratios=True))[-1] for table in after}) == 1


def test_a_class_of_one_zone_is_drawn(written):
    page = written(
        picture(zone_map(squares(2), pd.DataFrame({"z": [0, 4]}), [Shading("", "z", "z")]))
    )
    assert page.tips == ["Square 0: 0", "Square 1: 4.00"]
