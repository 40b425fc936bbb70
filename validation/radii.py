"""`Near` on real events, with made-up facilities.

They are scattered evenly or in clumps, so any link is a false alarm. For a planted radius, half of
the events beyond it are then taken away, which makes a rate ratio of 2.
"""

from functools import cache, partial

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geoppp
from geoppp.regression.radii import USUAL_RADII
from geoppp.space.study import load_study
from validation.harness import markdown, parse, percent
from validation.real_events import inputs_of

SETS = ("DC 2017", "bei", "imdepi", "DC 2024", "Chicago", "clmfires")
COVERED = 0.15  # about the share of the window within a planted radius


@cache
def projected(name: str):
    events, options, *_ = inputs_of(name)
    study = load_study(events, options["window"], options.get("crs"))
    return study, shapely.union_all(study.window.polygons)


def facilities(outline, count: int, random) -> np.ndarray:
    """Half of the time in clumps of about five."""
    low, high = np.reshape(outline.bounds, (2, 2))
    xy = random.uniform(low, high, (50 * count + 200, 2))
    xy = xy[shapely.contains_xy(outline, *xy.T)][:count]
    if random.random() < 0.5:
        parents = xy[random.integers(0, 1 + count // 5, count)]
        xy = random.normal(parents, np.sqrt(outline.area) / 40)
    return xy


def one_run(name: str, kind: str, random) -> dict:
    (study, outline), (_, options, terms, column, exposure) = projected(name), inputs_of(name)
    count = int(random.choice([20, 50] if kind == "planted" else [3, 20, 150]))
    places = study.frame.points(facilities(outline, count, random))
    events = gpd.GeoDataFrame(
        study.events[[column] if kind == "types" else []].reset_index(drop=True),
        geometry=study.frame.points(study.xy).array,
    )
    wanted = np.sqrt(COVERED * outline.area / count / np.pi)
    step = int(np.argmin(np.abs(np.log(np.divide(USUAL_RADII, wanted)))))
    if kind == "planted":
        is_near = events.distance(places.union_all()) <= USUAL_RADII[step]
        events = events[is_near | (random.random(len(events)) < 0.5)]
    near = {"made_up": geoppp.Near(gpd.GeoDataFrame(geometry=places))}
    options = options | {"covariates": options.get("covariates", {}) | near}
    try:
        if kind == "types":
            fit = geoppp.fit_multitype(events, f"{column} ~ {terms} + made_up", **options)
        else:
            fit = geoppp.fit_intensity(events, f"~ {terms} + made_up", exposure=exposure, **options)
    except geoppp.FitError:
        return {"refused": True}
    rows = fit.coefficients.query("term == 'made_up'")
    tried = fit.radii.set_index("radius")
    gap = USUAL_RADII.index(tried["chosen"].idxmax()) - step
    return {
        "refused": False,
        "significant": (rows["p_value"] < 0.05).mean(),
        "same": gap == 0,
        "neighbour": abs(gap) <= 1,
        "plausible": bool(tried["plausible"].get(USUAL_RADII[step], False)),
        "covers": bool(rows["ratio_low"].iloc[0] < 2 < rows["ratio_high"].iloc[0]),
        "ratio": rows["ratio"].iloc[0],
    }


def _row(name: str, kind: str, runs: pd.DataFrame) -> dict:
    fitted = runs[~runs["refused"]]
    shown = ["significant", *(["same", "neighbour", "plausible", "covers"] * (kind == "planted"))]
    row = {"Events": name, "Study": kind, "Runs": len(fitted), "Refused": len(runs) - len(fitted)}
    row |= {f"{column}, %": percent(fitted[column]) for column in shown}
    return row | {"Median ratio": f"{fitted['ratio'].median():.2f}"}


def main(argv=None):
    study, rows = parse("radii", __doc__, argv), []
    for kind, count in (("rates", 50), ("planted", 20), ("types", 30)):
        names = [name for name in SETS if kind != "types" or name != "bei"]
        runs = {n: study.run(f"{n}, {kind}", partial(one_run, n, kind), count) for n in names}
        if runs := {name: each for name, each in runs.items() if len(each)}:
            runs["All"] = pd.concat(runs.values())
            rows += [_row(name, kind, each) for name, each in runs.items()]
    print(markdown(table := pd.DataFrame(rows).fillna("")))
    return table


if __name__ == "__main__":
    main()
