"""A report as a real browser shows it."""

import geopandas as gpd
import pytest
import shapely

import geoppp
from geoppp.io import colours as scales
from geoppp.io.content import Picture, Section, Shading
from geoppp.report.drawings import street_map
from geoppp.report.html import write_report
from tests.ground import EVENTS, TRACTS
from tests.report.browser import chromium
from tests.report.samples import ODD

# The distinct colours of each image, as the browser decodes it.
DECODED = """Promise.all([...document.querySelectorAll("image")].map(async (part) => {
    const image = Object.assign(new Image(), {src: part.href.baseVal});
    await image.decode();
    const pen = new OffscreenCanvas(image.width, image.height).getContext("2d");
    pen.drawImage(image, 0, 0);
    const bytes = pen.getImageData(0, 0, image.width, image.height).data;
    return [...new Set(new Uint32Array(bytes.buffer))];
}))"""
# What a pointer meets on a map, at shares of the way across and down the window's bounds.
POINTED = """((map) => {{
    map.scrollIntoView();
    const ends = [...map.querySelectorAll("use")].map((each) => each.getBBox());
    const [left, top] = ["x", "y"].map((at) => Math.min(...ends.map((end) => end[at])));
    const right = Math.max(...ends.map((end) => end.x + end.width));
    const bottom = Math.max(...ends.map((end) => end.y + end.height));
    const at = new DOMPoint(left + {1} * (right - left), top + {2} * (bottom - top));
    const {{x, y}} = at.matrixTransform(map.getScreenCTM());
    return document.elementFromPoint(x, y).querySelector(":scope > title")?.textContent;
}})(document.querySelectorAll(".map")[{0}])"""
TEXT_SIZES = """[...document.querySelectorAll("main > section text, .lead text")].map((text) => {
    const {a, b} = text.getScreenCTM();
    return parseFloat(getComputedStyle(text).fontSize) * Math.hypot(a, b);
})"""
APPENDIX_SHOWS = "document.querySelector('#appendix dl').checkVisibility()"


@pytest.fixture(scope="module")
def fit():
    zones = gpd.read_file(TRACTS)
    zones = zones.assign(name=[f"{ODD} {row}" for row in range(len(zones))])
    return geoppp.fit_intensity(EVENTS, "~ income", window=zones, exposure="pop", se="poisson")


@pytest.fixture(scope="module")
def browser(fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("browser")
    with chromium(folder / "profile") as tab:
        fit.to_html(folder / "report.html", include=[fit.effect(), fit.hotspots(0.2)])
        tab.open(folder / "report.html")
        yield tab


@pytest.fixture
def tab(browser):
    browser.show(1280)
    browser.value("scrollTo(0, 0)")
    return browser


def test_nothing_is_fetched_or_refused(tab):
    asked = [each["request"]["url"] for each in tab.seen("Network.requestWillBeSent")]
    assert [url[-11:] for url in asked if not url.startswith("data:")] == ["report.html"]
    assert tab.seen("Log.entryAdded") == []
    assert tab.value("document.querySelectorAll('script, b').length") == 0


def test_every_raster_is_decoded_in_the_colours_of_its_scale(tab):
    ends = {bytes.fromhex(scales.SEQUENTIAL[at][1:] + "ff") for at in (0, -1)}
    images = tab.value(DECODED)
    assert len(images) == 3
    for pixels in images:
        assert ends < {pixel.to_bytes(4, "little") for pixel in pixels}


def test_the_first_screen_has_the_findings_and_the_main_map(tab):
    for part in (".findings", ".lead .map"):
        box = tab.value(f"document.querySelector('{part}').getBoundingClientRect().toJSON()")
        assert box["bottom"] < 800 and min(box["width"], box["height"]) > 150


def test_a_zone_says_its_name_and_counts_where_it_lies(tab, fit):
    zones = fit.residuals().to_crs(fit.surface().crs)
    west, south, east, north = zones.total_bounds
    for row in (0, 7, len(zones) - 2):
        zone, point = zones.iloc[row], zones.geometry[row].representative_point()
        shares = (point.x - west) / (east - west), (north - point.y) / (north - south)
        said = f"{ODD} {row}: {zone.observed} observed, {zone.expected:.1f} expected"
        assert tab.value(POINTED.format(3, *shares)) == said
        assert tab.value(POINTED.format(1, *shares)).startswith(f"{ODD} {row}: typically ")


def test_nothing_overflows_a_narrow_screen(tab):
    tab.show(360)
    tab.value("document.querySelector('details').open = true")
    widths = tab.value("[document.documentElement.scrollWidth, document.body.offsetWidth]")
    tab.value("document.querySelector('details').open = false")
    assert widths[0] == widths[1] <= 360


@pytest.mark.parametrize(("width", "media"), [(390, "screen"), (1280, "screen"), (670, "print")])
def test_the_text_of_pictures_is_of_a_size_to_read(tab, width, media):
    tab.show(width, media=media, scroll_bars=False)
    sizes = tab.value(TEXT_SIZES)
    assert len(sizes) > 20 and min(sizes) > 9 and max(sizes) < 14


def test_a_street_says_its_name_near_its_line_and_not_within_its_bend(tmp_path):
    bend = shapely.LineString([(0, 0), (0, 100), (100, 100), (100, 0)])
    streets = gpd.GeoDataFrame({"rate": [2.0]}, geometry=[bend])
    drawn = street_map(streets, Shading("", "rate"), ["Bend"])
    write_report(tmp_path / "r.html", "", [Section("", [Picture(lambda: drawn, "")])])
    with chromium(tmp_path / "profile") as tab:
        tab.show(1280)
        tab.open(tmp_path / "r.html")
        assert tab.value(POINTED.format(0, 0.5, 0.004)) == "Bend: 2.00"
        assert tab.value(POINTED.format(0, 0.5, 0.5)) is None


def test_a_narrow_screen_cuts_no_digit_off_the_estimates(tab):
    tab.show(320, scroll_bars=False)  # a phone has none
    box = "document.querySelector('section .scroll')"
    assert "95% interval" in tab.value(f"{box}.textContent")
    assert tab.value(f"{box}.scrollWidth") == tab.value(f"{box}.clientWidth")


def test_the_appendix_is_folded_on_screen_and_open_on_paper(tab):
    assert not tab.value(APPENDIX_SHOWS)
    tab.value("document.querySelector('summary').click()")
    assert tab.value(APPENDIX_SHOWS)
    tab.value("document.querySelector('summary').click()")
    tab.show(1280, media="print")
    assert tab.value(APPENDIX_SHOWS)
