"""How often later counts fall in the ranges of `compare_periods` and of a fit's forecast.

Each run draws a day, and forecasts from the events before it. The simulated events are those of
validation.periods. The rules were set on other seeds of those, and on Chicago up to 2014, so the
real days here are from 2015 on, and Vancouver's.

A width is set against the narrowest ranges that would have held 95% of the same counts, with
hindsight: see `narrowest`.
"""

from functools import cache, partial

import geopandas as gpd
import numpy as np
import pandas as pd

import geoppp
from validation import periods
from validation.harness import markdown, parse, percent
from validation.real_events import reference_file

DAY = pd.Timedelta(days=1)
RECENT = (28, 84, 364)  # days, whose means are the rival forecasts


@cache
def real(city: str) -> tuple[pd.DataFrame, gpd.GeoDataFrame, pd.Timestamp]:
    """The events, their zones, and the first day that may be forecast."""
    if city == "Chicago":
        events = geoppp.read_events(
            reference_file("chicago_assaults", "chicago_aggravated_assaults.csv.gz")
        )
        events = events.assign(date=pd.to_datetime(events.date), kind=events.loc_cat)
        zones, first = ("chicago_assaults", "chicago_police_districts.kml"), "2015-01-01"
    else:
        clock = ["YEAR", "MONTH", "DAY", "HOUR", "MINUTE"]
        events = geoppp.read_events(
            reference_file("vancouver", "vancouver_thefts.csv.gz"), crs=32610
        )
        events = events.assign(date=pd.to_datetime(events[clock]), kind=events.TYPE)
        zones, first = ("vancouver", "vancouver_neighbourhoods.geojson"), "2020-03-01"
    polygons = gpd.read_file(reference_file(*zones))[["geometry"]].to_crs(events.crs)
    events = events[["date", "kind", "geometry"]].dropna().sjoin(polygons, predicate="within")
    events = events[~events.index.duplicated()].rename(columns={"index_right": "zone"})
    return events, polygons, pd.Timestamp(first)


def drawn(source, past, days, random):
    """The events of some ``days`` and of up to ``past`` before, their zones, and the first day."""
    if isinstance(source, str):
        events, zones, first = real(source)
    else:
        events, zones = (
            periods.draw(source, periods.TRUTH | {"change": 0}, random),
            periods.squares(),
        )
        side = periods.SIDE / 6
        events = events.assign(zone=(events.x // side * 6 + events.y // side).astype(int))
        first = events.date.min() + 120 * DAY
    start = first + DAY * random.integers((events.date.max() - first).days - days + 2)
    kept = events.date.between(start - past * DAY, start + days * DAY, "left")
    return events[kept], zones, start


def rivals(events, start, days, series, count):
    """The mean rate of each of ``count`` series over each recent span, carried on for ``days``."""
    age, means = np.ceil((start - events.date) / DAY).to_numpy(), {}
    for span in RECENT:
        recent = np.bincount(series[(age > 0) & (age <= span)], minlength=count)
        means[f"mean of {span}"] = recent * days / min(span, age.max())
    return means


def compared(source, random, past=2000, days=28, by=None, fine=False):
    """No ``end`` is given, so a whole last day may be taken for a part."""
    events, zones, start = drawn(source, past, days, random)
    if fine:
        zones = zones.to_crs(zones.estimate_utm_crs())
        west, south, east, north = zones.total_bounds
        corners = np.meshgrid(np.arange(west, east, 1500), np.arange(south, north, 1500))
        grid = gpd.GeoSeries.from_xy(*map(np.ravel, corners), crs=zones.crs).buffer(
            750, cap_style=3
        )
        zones = gpd.GeoDataFrame(geometry=grid[grid.intersects(zones.union_all())].values)
        events = events.drop(columns="zone").to_crs(zones.crs).sjoin(zones, predicate="within")
        events = events.rename(columns={"index_right": "zone"})
    crs = None if zones.crs else "local"
    run = partial(
        geoppp.compare_periods,
        zones=zones,
        time="date",
        days=days,
        by=by,
        crs=crs,
        accept="repeats",
    )
    result = run(events)
    table, series = result.table, events.zone.to_numpy()
    if by:
        kinds = result.totals[by][:-1].tolist()
        series = series * len(kinds) + events[by].map(kinds.index).to_numpy(int)
    row = {
        name: table[name].to_numpy(float)
        for name in ("latest", "expected", "expected_low", "expected_high")
    }
    row |= rivals(events, start, days, series, len(table))
    row |= {"marked": table.unusual.any(), "moved": "seem only partly" in " ".join(result.notes)}
    if by is None:  # one zone's past is halved, so its latest count is twice what it would be
        zone = random.choice(events.zone)
        lost = (events.zone == zone) & (events.date < start) & (random.random(len(events)) < 0.5)
        last = start + (days - 1) * DAY
        row["found"] = run(events[~lost], end=last).table.unusual[zone]
    return row


def forecast(source, random, past=2000, days=28):
    """The count takes nothing from a fit's errors or its cells, so the quickest are asked for."""
    events, zones, start = drawn(source, past, days, random)
    size = 2000 if zones.crs else periods.SIDE / 6
    options = {"se": "poisson", "cell_size": size, "crs": None if zones.crs else "local"}
    earlier, later = events[events.date < start], events[events.date >= start]
    fit = geoppp.fit_intensity(
        earlier, "~ trend(date)", window=zones, accept=["repeats", "gap", "pile"], **options
    )
    score = fit._forecast().later_count(later).figures  # as `score` has them, without its maps
    days = (later.date.max().floor("D") - later.date.min().floor("D")).days + 1
    row = {name: [score[name]] for name in ("expected", "expected_low", "expected_high")}
    return (
        row
        | {"latest": [score["observed"]]}
        | rivals(events, start, days, np.zeros(len(events), int), 1)
    )


def narrowest(counts, centres):
    """The least mean number of whole counts in ranges that hold 95% of these.

    The ranges lie about any of the ``centres``, and reach up and down by any multiples of a
    negative binomial deviation.
    """
    widths, held = [], int(np.ceil(0.95 * len(counts)))
    for centre in centres:
        for excess in (0, 0.01, 0.1):
            deviation = np.sqrt(0.5 + centre + excess * centre**2)
            errors = np.sort((counts - centre) / deviation)
            first = np.argmin(errors[held - 1 :] - errors[: len(errors) - held + 1])
            low, high = (centre + errors[at] * deviation for at in (first, first + held - 1))
            widths.append(np.mean(np.floor(high + 1e-9) - np.ceil(low - 1e-9).clip(0) + 1))
    return min(widths)


def summary(runs):
    names = ["latest", "expected_low", "expected_high", "expected", *runs.filter(like="mean of")]
    counts, low, high, *centres = (np.concatenate(runs[name].tolist()) for name in names)
    ends = np.cumsum(runs.latest.map(len))[:-1]
    held = [each.mean() for each in np.split((low <= counts) & (counts <= high), ends)]
    width = np.mean(high - low + 1) / narrowest(counts, centres)
    row = {"Runs": len(runs), "Mean count": f"{counts.mean():,.1f}", "Held, %": percent(held)}
    row["Width"] = f"{width:.2f}"
    for name, heading in {
        "marked": "Tables with a mark, %",
        "found": "A doubling found, %",
    }.items():
        if "marked" in runs:
            row[heading] = f"{100 * runs[name].mean():.0f}" if name in runs else ""
    return row


def cells(replicate, runs):
    return {
        f"Simulated, {name}": (partial(replicate, setting), runs)
        for name, setting in periods.SETTINGS.items()
    }


RANGES = {
    "Chicago, by district": (partial(compared, "Chicago"), 60),
    "Chicago, by district and kind of place": (partial(compared, "Chicago", by="kind"), 40),
    "Chicago, by square of 1.5 km": (partial(compared, "Chicago", fine=True), 30),
    "Chicago, 7 days": (partial(compared, "Chicago", days=7), 60),
    "Chicago, from 120 days": (partial(compared, "Chicago", past=120), 60),
    "Vancouver, by neighbourhood": (partial(compared, "Vancouver"), 60),
    "Vancouver, by neighbourhood and type": (partial(compared, "Vancouver", by="kind"), 60),
    **cells(compared, 50),
}
FORECASTS = {
    "Chicago, 28 days from three years": (partial(forecast, "Chicago", past=1096), 100),
    "Chicago, 91 days from three years": (partial(forecast, "Chicago", past=1096, days=91), 100),
    "Chicago, 28 days from 180": (partial(forecast, "Chicago", past=180), 100),
    "Vancouver, 28 days": (partial(forecast, "Vancouver"), 100),
    "Vancouver, 7 days": (partial(forecast, "Vancouver", days=7), 100),
    **cells(forecast, 100),
}


def main(argv=None):
    study, tables, moved = parse("forecasts", __doc__, argv), [], []
    for kind, settings in {"ranges": RANGES, "forecasts": FORECASTS}.items():
        rows = []
        for name, (replicate, count) in settings.items():
            if len(runs := study.run(f"{kind}, {name}", replicate, count)):
                rows.append({"Events": name} | summary(runs))
                moved += list(runs.get("moved", ()))
        if rows:
            tables.append(pd.DataFrame(rows))
            print(markdown(tables[-1]), end="\n\n", flush=True)
    if moved:
        print(f"A whole last day was taken for a part in {percent(moved)}% of the tables.")
    return tables


if __name__ == "__main__":
    main()
