"""False alarms and coverage of `treated * after(...)`, with made-up interventions on real events.

An area and a day are drawn at random, so the true change is zero; or a fifth of the area's events
after the day are then removed, so that it is a fall of 20%. An area is one disc, several small ones
about events, or a polygon of the window. The period is the whole record, or half of it.
"""

import math
from dataclasses import replace
from functools import cache, partial

import geopandas as gpd
import numpy as np
import pandas as pd

import geoppp
from geoppp._util.days import day_text
from geoppp.regression.fitted import uncertainty_of
from geoppp.regression.formula import parse_formula
from geoppp.regression.rates.errors import space_time_uncertainty
from geoppp.regression.rates.rows import Period, Rows
from geoppp.regression.rates.solution import solve_rates
from geoppp.stats.estimating import critical_value
from validation.harness import markdown, parse, percent
from validation.real_events import from_spatstat, reference_file

DATA = ("Chicago", "Vancouver", "DC 2024", "imdepi", "clmfires")
AREAS = ("disc", "hot spots", "polygon")
CELLS_ACROSS = 120
FEWEST = 60  # events that the area must have in the period
KEPT = 0.8


def _events(name: str):
    """The events, the options of their fit, and what names their time."""
    if name == "clmfires":
        return *from_spatstat(name), "date"
    if name == "imdepi":
        events = geoppp.read_events(reference_file(name, "cases.csv"), crs=3035)
        window = gpd.read_file(reference_file(name, "districts.gpkg"))
        return events, {"window": window, "exposure": "population"}, "datetime"
    if name == "DC 2024":
        events = geoppp.read_events(reference_file("dc", "portal_export_2024.csv"))
        return events, {"window": gpd.read_file(reference_file("dc", "tracts.gpkg"))}, "REPORT_DAT"
    if name == "Chicago":
        folder = reference_file("chicago_assaults")
        window = gpd.read_file(folder / "chicago_police_districts.kml")
        return folder / "chicago_aggravated_assaults.csv.gz", {"window": window}, "date"
    events = geoppp.read_events(reference_file("vancouver", "vancouver_thefts.csv.gz"), crs=32610)
    window = gpd.read_file(reference_file("vancouver", "vancouver_neighbourhoods.geojson"))
    return events, {"window": window}, ["YEAR", "MONTH", "DAY"]


@cache
def base_fit(name: str):
    events, options, time = _events(name)
    window = options["window"]
    bounds = (window.to_crs(window.estimate_utm_crs()) if window.crs else window).total_bounds
    size = float(np.max(bounds[2:] - bounds[:2]) / CELLS_ACROSS)
    fit = geoppp.fit_intensity(events, time=time, se="poisson", cell_size=size, **options)
    return fit._fitted.solution.fit


def draw_area(data, kind: str, random: np.random.Generator) -> np.ndarray:
    """Which pieces are treated."""
    pieces = data.support
    count, smallest, largest = (1, 1 / 80, 1 / 8) if kind == "disc" else (8, 1 / 120, 1 / 50)
    centres = random.choice(data.observed.piece, count)
    if kind == "polygon" and pieces.zone.max() > 10:
        return pieces.zone == pieces.zone[centres[0]]
    if kind != "hot spots" and random.random() < 0.5:
        centres = random.choice(len(pieces.xy), count)
    radius = np.ptp(pieces.xy, axis=0).max() * smallest * (largest / smallest) ** random.random()
    distances = np.linalg.norm(pieces.xy[:, None] - pieces.xy[centres], axis=2)
    return distances.min(axis=1) <= radius


def intervened(name: str, kind: str, thinned: bool, random: np.random.Generator):
    """The solution of ``~ treated * after(date, day)`` for a random area, period and day."""
    fit = base_fit(name)
    data, whole, days = fit.data, fit.period, fit.data.rows.times.days
    while True:
        length = (whole.stop - whole.start) // random.choice([1, 2])
        start = random.integers(whole.start, whole.stop - length + 1)
        day = start + round(length * random.uniform(0.3, 0.7))
        area = draw_area(data, kind, random)
        kept = (days >= start) & (days < start + length)
        inside = area[data.observed.piece]
        if FEWEST <= (kept & inside).sum() < kept.sum() / 2:
            break
    if thinned:
        kept &= ~(inside & (days >= day)) | (random.random(len(days)) < KEPT)
    period = Period.cut("date", start, start + length, "day", False)
    data = replace(
        data,
        study=data.study.keep(kept, "here"),
        support=replace(data.support, data=data.support.data.assign(treated=1.0 * area)),
        rows=Rows.in_period(period, data.rows.times.only(kept)),
        observed=replace(data.observed, data=pd.DataFrame({"treated": 1.0 * inside})).keep(kept),
    )
    formula = parse_formula(f"~ treated * after(date, '{day_text(day)}')", response=False)
    return solve_rates(data, formula, fit.estimator, 0)


def replicate(name: str, kind: str, thinned: bool, random: np.random.Generator) -> dict:
    try:
        solution = intervened(name, kind, thinned, random)
    except geoppp.FitError:
        return {}
    # The spatial fit's errors have no part in the product's, so the quickest will do.
    plain = uncertainty_of(solution.spatial, geoppp.se.Poisson())
    errors = space_time_uncertainty(solution.fit, plain, geoppp.se.Placebo().replicates)
    error = abs(solution.estimate[-1] - math.log(KEPT if thinned else 1))
    margin = critical_value(errors.degrees[-1]) * math.sqrt(errors.covariance[-1, -1])
    poisson = critical_value() * math.sqrt(solution.poisson[-1, -1])
    warned = any(note.kind == "treated_was_high" for note in solution.notes)
    return {"missed": error > margin, "poisson": error > poisson, "warned": warned}


def summary(runs: pd.DataFrame) -> dict:
    plain, thinned = runs[~runs.thinned], runs[runs.thinned]
    return {
        "False alarms": percent(plain.missed),
        "By Poisson errors": f"{100 * plain.poisson.astype(float).mean():.0f}",
        "A 20% fall is covered": percent(~thinned.missed.astype(bool)),
        "Warned of regression to the mean": f"{100 * plain.warned.astype(float).mean():.0f}",
    }


def main(argv: list[str] | None = None) -> pd.DataFrame:
    study = parse("formula_changes", __doc__, argv)
    cells = [(n, k, t) for n in DATA for k in AREAS for t in (False, True)]
    cells = [cell for cell in cells if cell[:2] != ("imdepi", "polygon")]  # too few cases in each
    runs = pd.concat(
        study.run(
            f"{name}, {kind}, {'fall' if thinned else 'no change'}",
            partial(replicate, name, kind, thinned),
            200 if name in DATA[:2] else 100,
        ).assign(data=name, area=kind, thinned=thinned)
        for name, kind, thinned in cells
    )
    print(f"{runs.missed.isna().sum():,} of {len(runs):,} fits were refused.\n")
    runs = runs.dropna(subset="missed").astype({"thinned": bool})
    for key in ("data", "area"):
        rows = [{key: value} | summary(group) for value, group in runs.groupby(key, sort=False)]
        print(markdown(pd.DataFrame(rows)), end="\n\n")
    return runs


if __name__ == "__main__":
    main()
