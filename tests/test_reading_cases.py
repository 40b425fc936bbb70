"""Small made-up files that are easy to misread, each from the command line and from Python."""

import json
import shlex
import shutil
from pathlib import Path

import pytest

import geoppp
from geoppp.io.inputs import notes_of
from tests.command_line import run_geoppp

CASES = Path(__file__).parent / "cases" / "reading"
NIGHT = "hour(date) >= 22 or hour(date) < 6"
ZONE = "America/New_York"
MAP = "--window tracts.geojson --bandwidth 500 --cell-size 500"
FIT = "--se poisson"


@pytest.fixture(autouse=True)
def _in_the_folder(monkeypatch):
    monkeypatch.chdir(CASES)


def run(line, status=0):
    """The command's JSON or, if it is refused, its message."""
    result = run_geoppp(*shlex.split(line), "--json")
    assert result.exit_code == status, result.output
    return result.stderr if status else json.loads(result.stdout)


def flags(options):
    values = {key: value if isinstance(value, list) else [value] for key, value in options.items()}
    return shlex.join(f"--{key}={each}" for key, several in values.items() for each in several)


def said(notes, words):
    return any(words in note for note in notes)


@pytest.mark.parametrize(
    ("source", "options", "events", "warning"),
    [
        ("events.csv", {"where": ["offense = 'Robbery' or ward = 9", "ward = 1"]}, 51, None),
        ("utc.csv", {"where": NIGHT, "accept": "utc"}, 211, None),
        ("utc.csv", {"where": NIGHT, "timezone": ZONE}, 206, None),
        ("date_and_clock.csv", {"where": NIGHT.replace("date", "time")}, 206, None),
        ("months.csv", {"where": "Month between '2022-01' and '2022-06'"}, 142, None),
        ("type_unlocated.csv", {}, 448, "all 152 events of 'Assault'"),
        ("duplicates.csv", {}, 600, None),
        ("duplicates.csv", {"accept": "repeats"}, 800, None),
        ("duplicates.csv", {"unique": "id"}, 600, None),
        ("location_pair.csv", {}, 600, None),
        ("spanish.csv", {}, 600, None),
        ("download", {}, 75, None),
    ],
)
def test_the_right_rows(source, options, events, warning):
    table = geoppp.read_events(source, **options)
    printed = run(f"density {source} {MAP} {flags(options)}")
    assert len(table) == printed["n_events"] == events
    warnings = [note for note in notes_of(table) if note.level == "warning"]
    assert said(warnings, warning) if warning else not warnings
    assert set(warnings) <= set(printed["warnings"])


def test_times_of_a_geojson_in_utc(tmp_path):
    events = geoppp.read_events("utc.csv")[["date", "geometry"]]
    events["date"] = events["date"].astype("datetime64[ms, UTC]")
    events.to_file(path := tmp_path / "utc.geojson")
    assert "--timezone" in run(f'density "{path}" {MAP} --where "{NIGHT}"', 2)
    assert len(geoppp.read_events(path, where=NIGHT, timezone=ZONE)) == 206


def test_a_date_has_no_hour():
    assert "no hour" in run(f'density date_and_clock.csv {MAP} --where "{NIGHT}"', 2)
    with pytest.raises(geoppp.InputError, match="no hour"):
        geoppp.read_events("date_and_clock.csv", where=NIGHT)


@pytest.mark.parametrize(
    ("source", "formula", "options", "events", "slope", "warning"),
    [
        ("age888.csv", "status ~ age", {"missing": 888}, 220, 0.0287, None),
        ("age888.csv|missing=age=888", "status ~ age", {}, 220, 0.0287, None),
        ("doses.csv", "status ~ C(doses)", {}, 240, None, "'None' is taken as a class"),
        ("inf.csv", "status ~ bmi", {}, 239, None, None),
        ("p.dta", "status ~ age", {}, 240, None, None),
        ("p.gpx", "type ~ 1", {}, 240, None, None),
    ],
)
def test_the_right_values(source, formula, options, events, slope, warning):
    table = geoppp.read_events(source, **options)
    fit = geoppp.fit_multitype(table, formula, baseline="control", se="poisson")
    printed = run(
        f'multitype "{source}" --formula "{formula}" --baseline control {FIT} {flags(options)}'
    )
    assert fit.n_events == printed["n_events"] == events
    assert fit.coefficients.estimate.tolist() == [
        row["estimate"] for row in printed["coefficients"]
    ]
    if slope:
        assert fit.coefficients.estimate[1] == pytest.approx(slope, abs=5e-5)
    assert said(printed["warnings"], warning) if warning else not printed["warnings"]
    assert set(printed["warnings"]) <= set(fit.notes)


def test_a_padded_age_is_one_slope():
    fit = geoppp.fit_multitype("padded_age.csv", "offense ~ age", se="poisson")
    printed = run(f'multitype padded_age.csv --formula "offense ~ age" {FIT}')
    terms = {row["term"] for row in printed["coefficients"]}
    assert terms == set(fit.coefficients.term) == {"Intercept", "age"}


def test_the_missing_values_of_r_are_not_controls():
    options = {"window": "wards.geojson", "permutations": 19, "cell_size": 500, "bandwidth": 900}
    risk = geoppp.relative_risk("r_na01.csv", "status", case=1, **options)
    assert "71 cases, 119 controls" in risk.summary()
    words = flags(options).replace("cell_size", "cell-size")
    assert run(f"risk r_na01.csv --column status --case 1 {words}")["n_events"] == 190


def test_repeated_cases_are_all_cases():
    line = f"risk events.csv {MAP} --column offense --case Robbery --case Assault --permutations 19"
    assert "294 cases" in run_geoppp(*shlex.split(line)).stdout


def test_merged_types():
    events = geoppp.read_events("events.csv", merge={"Violent": ["Robbery", "Assault"]})
    assert events.offense.value_counts().to_dict() == {"Violent": 294, "Theft": 306}
    line = f'multitype events.csv --merge "Violent=Robbery,Assault" --formula "offense ~ 1" {FIT}'
    assert "Violent 294, Theft 306" in run_geoppp(*shlex.split(line)).stdout


@pytest.mark.parametrize("raster", ["latlon.nc", "lonlat.nc"])
def test_netcdf_in_degrees(raster):
    options = {"baseline": "control", "se": "poisson"}
    fit = geoppp.fit_multitype("people.csv", "status ~ b", covariates={"b": raster}, **options)
    printed = run(
        f'multitype people.csv --raster b={raster} --formula "status ~ b" {flags(options)}'
    )
    assert printed["coefficients"][1]["estimate"] == fit.coefficients.estimate[1]
    assert fit.coefficients.estimate[1] == pytest.approx(-0.011, abs=5e-4)


def test_a_subset_of_the_window():
    window, formula = "tracts.geojson|subset=district = 1", "~ log(income)"
    events = geoppp.read_events("events.csv", where="ward = 1")
    fit = geoppp.fit_intensity(events, formula, window=window, exposure="pop", se="poisson")
    assert fit.coefficients.estimate[1] == pytest.approx(-0.020, abs=5e-4)
    printed = run(
        f'intensity events.csv --window "{window}" --formula "{formula}" --exposure pop '
        f'--where "ward = 1" {FIT}'
    )
    assert printed["coefficients"][1]["estimate"] == fit.coefficients.estimate[1]


def test_a_crs_that_does_not_fit_a_covariate():
    line = f'intensity utm.csv --crs EPSG:32617 --window tracts.geojson --formula "~ log(s)" {FIT}'
    assert "|crs=EPSG:4326" in run(f"{line} --distance s=stations.csv", 2)
    assert run(f'{line} --distance "s=stations.csv|crs=EPSG:4326"')["n_events"] == 600
    options = {"covariates": {"s": geoppp.Distance("stations.csv")}, "crs": "EPSG:32617"}
    with pytest.raises(geoppp.InputError, match="4,428 km"):
        geoppp.fit_multitype("utm.csv", "offense ~ log(s)", **options)


def test_a_joined_census():
    window = geoppp.join_table("bare_tracts.geojson", "census.csv")
    assert window["pop"].sum() == 108_000
    line = (
        f"intensity events.csv --window bare_tracts.geojson --join census.csv --exposure pop {FIT}"
    )
    notes = run(line)["notes"]
    assert said(notes, "totals 108,000") and window.attrs["notes"][0] in notes


def test_an_exposure_that_is_a_density():
    raster = "xyz_pd_2020_density.tif"
    options = {"window": "wards.geojson", "exposure": "pop", "se": "poisson"}
    covariates = {"pop": geoppp.Raster(raster, per_km2=True)}
    fit = geoppp.fit_intensity("people.csv", covariates=covariates, **options)
    assert said(fit.notes, "totals 500 ") and not said(fit.notes, "may be a density")
    with pytest.raises(geoppp.InputError, match="a density or a rate, by the name of its file"):
        geoppp.fit_intensity("people.csv", covariates={"pop": raster}, **options)
    line = f"intensity people.csv --raster pop={raster} {flags(options)} --exposure-per-km2"
    assert said(run(line)["notes"], "totals 500 ")


def test_a_code_for_no_data_among_measurements_is_refused():
    with pytest.raises(geoppp.InputError, match="the value 888 stands apart"):
        geoppp.fit_multitype("age888.csv", "status ~ age")
    with pytest.raises(geoppp.InputError, match='missing="888"'):
        geoppp.bootstrap_marks("age888.csv", "age")
    assert (
        geoppp.fit_multitype("age888.csv", "status ~ age", se="poisson", accept="codes").n_events
        == 240
    )


def test_a_missing_code_applies_to_the_window_too():
    line = f'multitype events.csv --window tracts.geojson --formula "offense ~ income" {FIT}'
    window = geoppp.join_table("bare_tracts.geojson", "census.csv")
    there = geoppp.read_events("events.csv").within(window.geometry[0]).sum()
    assert run(f"{line} --missing income=34127")["n_events"] == 600 - there < 600
    assert "Did you mean 'income'" in run(f"{line} --missing incme=1", 2)


def test_no_output_replaces_a_stacked_or_joined_file(tmp_path):
    first, second, census = (tmp_path / f"{name}.gpkg" for name in ("a", "b", "census"))
    geoppp.read_events("events.csv").to_file(first)
    shutil.copy(first, second)
    geoppp.join_table("bare_tracts.geojson", "census.csv").to_file(census)
    line = (
        f'density "{first}" "{second}" --window bare_tracts.geojson --join "{census}" --overwrite'
    )
    for target in (second, census):
        assert "one of the inputs" in run(f'{line} -o "{target}"', 2)


def test_no_note_quotes_a_cell():
    where = "patient != 'Made Up 7' and patient != 'Made Up 9999' and id not like 'P23%'"
    events = geoppp.read_events("named.csv", where=where)
    recorded = json.dumps(events.attrs)
    assert "row 6" in recorded and "patient != …" in events.attrs["notes"][2]
    assert not [text for text in ("Made", "Cottage", "P23") if text in recorded]


def test_a_formula_past_the_limit():
    formula = f"status ~ ({' + '.join(f'I(age > {age})' for age in range(22))})^6"
    assert "past the limit of 200" in run(f'multitype people.csv --formula "{formula}"', 2)
    with pytest.raises(geoppp.InputError, match="past the limit of 200"):
        geoppp.fit_multitype("people.csv", formula)
