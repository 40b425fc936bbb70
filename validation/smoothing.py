"""How often the smoothed map's intervals and exceedance probabilities hold, in simulated cities.

Events are log-Gaussian in the sample city, so each tract and cell has a true rate. The field's
correlation is exponential, which is not one of those that the smoothed map adds up.
"""

from functools import partial

import numpy as np
import pandas as pd

import geoppp
from validation import harness, settings
from validation.settings import Setting

FORMULA = "~ log(income) + renters"
CLUSTERED, BROAD = Setting(((0.6, 150.0),)), Setting(((0.5, 600.0),))
STRONG, TWO_SCALES = Setting(((1.5, 300.0),)), settings.SETTINGS["two scales"]


def of_points(setting: Setting, share: float, random: np.random.Generator) -> dict:
    events, tracts, truth = settings.realised(setting, random, share)
    options = {"window": tracts, "exposure": "population", "cell_size": 100, "se": "poisson"}
    smoothed = geoppp.fit_intensity(events, FORMULA, **options).smooth()
    usual = len(events) / tracts.population.sum()
    return judged(smoothed, truth, "residents", "rate", "exceedance", usual)


def of_counts(setting: Setting, share: float, random: np.random.Generator) -> dict:
    """Counts say nothing of the cells within a polygon, so only the polygons are judged."""
    _, tracts, truth = settings.realised(setting, random, share)
    tracts = tracts.assign(n=random.poisson(truth.groupby("tract").events.sum()))
    options = {"window": tracts, "exposure": "population", "cell_size": 200, "se": "poisson"}
    smoothed = geoppp.fit_intensity(
        geoppp.read_events(tracts, count="n"), FORMULA, **options
    ).smooth()
    usual = tracts.n.sum() / tracts.population.sum()
    return judged(smoothed, truth, "residents", "rate", "exceedance", usual, cells=False)


def of_types(setting: Setting, share: float, random: np.random.Generator) -> dict:
    """Cases cluster, and controls, of which there are three times as many, do not."""
    cases, tracts, truth = settings.realised(setting, random, share / 4)
    controls, _, other = settings.realised(Setting(), random, 3 * share / 4)
    events = pd.concat([cases.assign(kind="case"), controls.assign(kind="control")])
    fit = geoppp.fit_multitype(events, f"kind {FORMULA}", window=tracts, se="poisson")
    truth["all"], usual = truth.events + other.events, len(cases) / len(events)
    return judged(fit.smooth(), truth, "all", "probability_case", "exceedance_case", usual)


def judged(smoothed, truth, per: str, name: str, chance: str, usual: float, cells=True) -> dict:
    """The truth is ``events`` over the column ``per``, and ``usual`` is that of the window."""
    tables = {"zones": (smoothed.zones(), truth.tract)}
    if cells:
        bands = {**smoothed.surface(), **smoothed.exceedance()}
        table = pd.DataFrame({band: values.ravel() for band, values in bands.items()})
        tables["cells"] = table, smoothed.surface().grid.cell_of(truth[["x", "y"]].to_numpy())
    row = {}
    for kind, (table, place) in tables.items():
        sums = truth.groupby(place).sum()
        table = table.assign(true=sums.events / sums[per]).dropna(subset=["true", name])
        covered = table.true.between(table[f"{name}_low"], table[f"{name}_high"])
        flagged = table[table[chance] > 0.9]
        row |= {f"{kind} covered": covered.mean(), f"{kind} flagged": len(flagged)}
        row[f"{kind} right"] = (flagged.true > usual).sum()
    return row


CELLS = {
    "Points, variance 0.6 over 150 m": partial(of_points, CLUSTERED, 1),
    "Points, variance 0.5 over 600 m": partial(of_points, BROAD, 1),
    "Points, variance 1.5 over 300 m": partial(of_points, STRONG, 1),
    "Points, two scales": partial(of_points, TWO_SCALES, 1),
    "Points, variance 0.5 over 600 m, a tenth as many": partial(of_points, BROAD, 0.1),
    "Points, no clustering": partial(of_points, Setting(), 1),
    "Counts by tract, variance 0.5 over 600 m": partial(of_counts, BROAD, 1),
    "Counts by tract, a tenth as many": partial(of_counts, BROAD, 0.1),
    "Cases and controls, variance 0.5 over 600 m": partial(of_types, BROAD, 1),
}


def main(argv: list[str] | None = None) -> pd.DataFrame:
    study, rows = harness.parse("smoothing", __doc__, argv), []
    for name, replicate in CELLS.items():
        if not len(runs := study.run(name, replicate, 40)):
            continue
        rows.append({"Setting": name})
        for kind in [kind for kind in ("zones", "cells") if f"{kind} covered" in runs]:
            flagged, right = (runs[f"{kind} {part}"].sum() for part in ("flagged", "right"))
            rows[-1][f"{kind.capitalize()} covered, %"] = harness.percent(runs[f"{kind} covered"])
            share = f"{100 * right / flagged:.0f} of {flagged:,}" if flagged else "none flagged"
            rows[-1][f"{kind.capitalize()} over 0.9 that exceed, %"] = share
    print(harness.markdown(table := pd.DataFrame(rows).fillna("")))
    return table


if __name__ == "__main__":
    main()
