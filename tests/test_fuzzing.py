"""Seeded nonsense for each parser. It may give a result or an InputError, and nothing else.

GEOPPP_FUZZ=50 makes the run that many times as long.
"""

import os
import random

import numpy as np
import pandas as pd
import pytest

from geoppp import FitError, InputError, read_events
from geoppp.io.columns import as_covariate, as_labels
from geoppp.io.dates import as_times, find_zone, on_local_clock
from geoppp.io.filters import date_part, filter_rows
from geoppp.regression.design import Design
from geoppp.regression.formula import parse_formula

SCALE = int(os.environ.get("GEOPPP_FUZZ", "1"))
ODD = [*"\"'`()[]{}|\\%*^~,;:.-+=<>!& \t\n\0é²٣−", "9" * 25, "1e999", "0", "00", "NA", "inf", ""]
TABLE = pd.DataFrame(
    {
        "n": [1, 2, -9999, 888, 5, 6],
        "x": [0.5, np.nan, np.inf, 2.5, 1e300, 4],
        "kind": ["a", "B", None, "NA", "07", "a"],
        "date": ["2024-01-31 22:00Z", "2024-02-01", "", "2023-12-25 09:00+01:00", None, "NA"],
        "time": ["22:00", "9:30 PM", "", "00:00:00", None, "24:00"],
        "month": ["2024-01", "2024-02", None, "2023-12", "2024-01", "2024-01"],
        "epoch": [1.7e12, 1.6e12, 0, np.nan, -1e11, 1.65e12],
        "stamp": pd.to_datetime(["2024-01-31 22:00"] * 5 + [None], utc=True),
    }
)
COLUMNS = [*TABLE, *(f"{part}({name})" for name in TABLE for part in ("hour", "year"))]
VALUES = ["1", "-9999", "'a'", "'2024-01'", "2024-01-31", "'2024-01-31 22:00'", "'22:00'", "true"]
DATES = [
    *("2024-01-31", "31/01/2024 9:30 PM", "2024/02/20 11:08:25+00", "Jan 2024", "1700000000000"),
    *("20240131", "202401311430", "22:15", "2130", "31JAN2024:10:00:00", "0001-01-01T00:00-05:00"),
]
NUMBERS = ["1,234.5", "1.234,5", "12%", "(30)", "007", "-9999", "888", "<5", "5-9", "[3,19)", ".A"]
FORMULAS = [
    *("y ~ (a + b + c)^2", "y ~ a * log(b) - a", "y ~ C(c, base='u') : I((a > 3) & (b < 2))"),
    *("y ~ poly(a, 2) + bs(b, df=4, knots=[1])", "y ~ scale(a) + `b` / c", "y ~ {a**2} + ."),
]
TEXTS = [
    'lon,lat,k\n1.5,2.5,a\n3,4,"b,c"\n',
    "Title\n\nlon;lat\n1,5;2,5\n",
    'p,k\n"(1.5, 2.5)",a\n',
]


def mutated(rng, text):
    for _ in range(rng.choice([0, 1, 1, 2, 4])):
        at = rng.randrange(len(text) + 1)
        new = rng.choice([rng.choice(ODD), rng.choice("0123456789"), text[at : at + 3]])
        text = text[:at] + new + text[at + rng.choice([0, 0, 1, 3]) :]
    return text


def column(rng, samples):
    sample = rng.choice(samples)
    return pd.Series([mutated(rng, rng.choice([sample, sample, *samples[:1]])) for _ in "ab"])


def filters(rng, _):
    name, (one, other) = rng.choice(COLUMNS), rng.choices(VALUES, k=2)
    tests = [f"{sign} {one}" for sign in ("=", "!=", "<", ">=", "like")]
    tests += [f"not in ({one}, {other})", f"between {one} and {other}", "is null"]
    where = mutated(rng, f"{name} {rng.choice(tests)} or (n > 1)")
    zone = rng.choice([None, find_zone("Asia/Tokyo")]) if rng.random() < 0.1 else None
    return where, lambda: filter_rows(TABLE, where, "t", zone=zone, private=True)


def formulas(rng, _):
    text, values = (
        mutated(rng, rng.choice(FORMULAS)),
        np.random.default_rng(0).gamma(2, size=(2, 30)),
    )
    data = pd.DataFrame({"a": values[0], "b": values[1], "c": pd.Categorical(list("uvw") * 10)})

    def design():
        formula = parse_formula(text, response=True)
        if set(formula.names) <= set(data):
            Design.learn(formula, data)

    return text, design


def dates(rng, _):
    series, part = column(rng, rng.sample(DATES, 2)), rng.choice(["year", "hour"])
    readers = [
        lambda: as_times(series, "d"),
        lambda: date_part(series, "d", part),
        lambda: on_local_clock(series, "d", NEW_YORK),
    ]
    return series.tolist(), rng.choice(readers)


def numbers(rng, _):
    series, reader = column(rng, rng.sample(NUMBERS, 2)), rng.choice([as_covariate, as_labels])
    return series.tolist(), lambda: reader(series, "v")


def delimited_text(rng, folder):
    text, path = mutated(rng, rng.choice(TEXTS)), folder / rng.choice(["a.csv", "a.csv", "a.text"])
    path.write_bytes(text.encode(rng.choice(["utf-8", "utf-16", "cp1252"]), errors="replace"))
    return text, lambda: read_events(path)


def path_suffixes(rng, folder):
    (folder / "a.csv").write_text(TEXTS[0])
    endings = ["|subset=k = 'a'", "|crs=EPSG:4326", "|layername=a", "|missing=k=a", "|crs=local"]
    name = rng.choice(["a.csv", "*.csv", "[a].csv"]) + "".join(rng.sample(endings, 2))
    path = f"{folder}/{name[:2]}{mutated(rng, name[2:])}"
    return path, lambda: read_events(path)


NEW_YORK = find_zone("America/New_York")


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("make", "rounds"),
    [
        (filters, 100),
        (formulas, 80),
        (dates, 80),
        (numbers, 200),
        (delimited_text, 30),
        (path_suffixes, 40),
    ],
)
def test_a_result_or_an_input_error(make, rounds, tmp_path):
    rng, accepted, failures = random.Random(0), 0, {}
    for _ in range(rounds * SCALE):
        given, read = make(rng, tmp_path)
        try:
            read()
            accepted += 1
        except (InputError, FitError):
            pass
        except Exception as error:
            failures.setdefault(repr(error)[:60], given)
    assert not failures, "\n".join(f"{error}: {given!r}" for error, given in failures.items())
    assert 0.05 < accepted / (rounds * SCALE) < 1
