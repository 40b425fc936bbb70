import base64
from functools import partial
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from geoppp.output.content import Bullets, Facts, Picture, Section, Table
from geoppp.output.plots import Curve, Panel, curve_plot
from geoppp.output.report import significant, write_report
from tests.output.page import Page
from tests.output.samples import ODD

pytestmark = pytest.mark.filterwarnings("error")


def picture(title):
    line = np.arange(3.0)
    return Picture(partial(curve_plot, [Panel(title, [Curve("", line, line)])]), title)


def test_text_stays_text_in_every_part_and_nothing_is_fetched(tmp_path):
    table = Table("t", pd.DataFrame({ODD: [ODD]}), ODD)
    parts = [ODD, Bullets([ODD]), Facts({ODD: ODD}), table, picture(ODD)]
    write_report(tmp_path / "r.html", ODD, [Section(ODD, parts, (ODD,))])
    page = Page(tmp_path / "r.html")
    assert page.texts.count(ODD) == 13
    assert not {"b", "script", "link"} & set(page.tags)
    assert [link[:14] for link in page.links] == ["#section-1", "data:image/png"]


def test_letters_that_matplotlib_lacks_are_left_to_the_browser(tmp_path):
    write_report(tmp_path / "r.html", "Title", [Section("Plot", [picture("盗窃 <b>")])])
    kind, _, content = Page(tmp_path / "r.html").links[-1].partition(",")
    assert kind == "data:image/svg+xml;base64"
    assert "盗窃 <b>" in ElementTree.fromstring(base64.b64decode(content)).itertext()


def test_tables_format_their_cells_and_say_when_they_are_cut(tmp_path):
    row = {"p_value": 2e-5, "n_events": 12345, "se": np.nan, "kept": True}
    write_report(tmp_path / "r.html", "T", [Section("S", [Table("t", pd.DataFrame([row] * 1002))])])
    page = Page(tmp_path / "r.html")
    assert "N events Standard error Kept <0.001 12,345 – yes" in page.text
    assert "Another 2 rows are not shown." in page.texts


def test_types_head_their_rows(tmp_path):
    table = pd.DataFrame({"type": [ODD, ODD, "Theft"], "term": list("abc")})
    write_report(tmp_path / "r.html", "T", [Section("S", [Table("t", table)])])
    assert f"Term {ODD} a b Theft c" in Page(tmp_path / "r.html").text


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.0, "0"),
        (-0.0000724, "−0.0000724"),
        (0.5, "0.500"),
        (1.0, "1.00"),
        (1.00082, "1.00082"),
        (0.99951, "0.99951"),
        (9.999, "10.0"),
        (12345.6, "12,346"),
        (3e12, "3.00e+12"),
        (np.inf, "∞"),
    ],
)
def test_numbers(value, text):
    assert significant(value) == text
