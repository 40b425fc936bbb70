"""Made-up interventions, each with its right answer."""

import json
import shlex
from pathlib import Path

import pytest

from tests.command_line import run_geoppp

WINDOW = "--window tracts.geojson"
DAY = "--date 2023-01-01 --buffer 0"


@pytest.fixture(autouse=True)
def _in_the_folder(monkeypatch):
    monkeypatch.chdir(Path(__file__).parent / "city")


def run(line, *more):
    result = run_geoppp(*shlex.split(line), *more)
    assert result.exit_code == 0, result.output
    return result


def changes(line):
    return json.loads(run(f"before-after {line} --json").stdout)["change"]


def test_busy_squares_that_were_left_alone_did_not_change():
    like, plain = changes(f"no_treatment.csv {WINDOW} --treated picked.geojson {DAY}")
    assert (like["before"], like["after"]) == (198, 110)
    assert abs(like["change"]) < 8 and like["p_value"] > 0.5  # others went from 197 to 110
    assert plain["area"] == "treated, against the rest of the window"
    assert plain["change"] == pytest.approx(-42, abs=0.5)


def test_areas_are_judged_from_their_own_days():
    """The plain figure is 34% lower. The areas were the busiest, so a little of that is luck."""
    like, plain = changes(f"phased.csv {WINDOW} --treated phased.geojson --date start --buffer 0")
    assert plain["change"] == pytest.approx(-34, abs=1.5)
    assert like["change"] == pytest.approx(-34, abs=10)
    assert like["change_low"] < -34 and like["change_high"] < 0


def test_without_the_district_that_stops_the_patrols_worked():
    window = "--window \"tracts.geojson|subset=district != 'Corve'\""
    like, plain = changes(f"district_stops.csv {window} --treated patrols.geojson {DAY}")
    assert plain["change"] == pytest.approx(-36, abs=0.5)
    assert like["change"] == pytest.approx(-36, abs=8) and like["change_high"] < 0


def test_a_class_is_compared_with_the_base_class_and_a_busier_one_is_sent_on():
    formula = "~ landuse * after(date, '2023-01-01')"
    result = run(f"intensity by_landuse.csv {WINDOW} --time date --se poisson --formula", formula)
    text = " ".join(result.stdout.split())
    assert "'landuse = Shops' was 58% lower, compared with 'landuse = Housing'" in text
    (warning,) = [line for line in result.stderr.splitlines() if "before-after" in line]
    assert "Shops" in warning and "Industry" not in warning
