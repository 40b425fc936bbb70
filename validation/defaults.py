"""The default fit on simulated events: the papers' settings, the sample city, and a point source.

It gives how often the 95% interval holds each slope, and how often it finds one. For intensities it
also gives the mean squared error over that of the quasi-likelihood, on the same events.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geoppp
from validation import guan, hessellund, quasi_likelihood, settings, subsampling
from validation.coverage import margins_of
from validation.harness import markdown, parse, percent

CASES, CONTROLS, SOURCE_SLOPE = 200, 600, -0.5  # the slope is of the log of the distance
REGION = (12_000, 10_000)  # metres


def point_source(random: np.random.Generator, **options):
    """Independent people, whose odds of being a case fall with the distance from one place."""
    source, people = random.uniform(0.2, 0.8, 2) * REGION, random.uniform(0, REGION, (50_000, 2))
    odds = np.hypot(*(people - source).T) ** SOURCE_SLOPE
    chosen = [random.choice(people, CASES, p=odds / odds.sum()), people[:CONTROLS]]
    events = pd.DataFrame(np.vstack(chosen), columns=["x", "y"])
    events["status"] = np.repeat(["case", "control"], [CASES, CONTROLS])
    distance = geoppp.Distance(gpd.GeoDataFrame(geometry=[shapely.Point(source)]))
    options |= {"covariates": {"source": distance}, "crs": "local", "baseline": "control"}
    return geoppp.fit_multitype(events, "status ~ log(source)", **options)


def cells() -> dict[str, tuple[Callable, list[float]]]:
    """By name, a function that fits fresh events, and the true slopes."""
    found = {}
    for each in quasi_likelihood.SETTINGS:
        found[f"Guan, Jalilian and Waagepetersen: {each.name}"] = each.fit, [each.slope]
    for dispersal in guan.DISPERSALS:
        found[f"Guan: omega {dispersal / 1000}"] = partial(guan.draw_fit, dispersal), [guan.SLOPE]
    for process, (side, *_) in subsampling.SIDES.items():
        fit = partial(subsampling.draw_fit, process, side)
        found[f"Biscio and Waagepetersen: {process}, n = {side}"] = fit, [1.0]
    for side in (1, 2):
        slopes = list(hessellund.SLOPES[:-1] - hessellund.SLOPES[-1])
        found[f"Hessellund et al.: side {side}"] = partial(hessellund.draw_fit, side, 0), slopes
    types = [slope for row in list(settings.MULTITYPE.values())[1:] for slope in row[1:]]
    for name in settings.SETTINGS:
        rates = partial(settings.fit_intensity, name)
        found[f"City, intensity: {name}"] = rates, settings.INTENSITY[1:]
        found[f"City, multitype: {name}"] = partial(settings.fit_multitype, name), types
    return found | {"Point source": (point_source, [SOURCE_SLOPE])}


def replicate(draw_fit: Callable, truth: list[float], random: np.random.Generator) -> list[dict]:
    seed = int(random.integers(2**31))
    fit = draw_fit(np.random.default_rng(seed), se="auto")._fitted
    model, slopes = fit.solution, np.array(fit.solution.labels["term"]) != "Intercept"
    columns = {"estimate": model.estimate, "margin": margins_of(fit.uncertainty)}
    columns |= {"se": np.diag(fit.uncertainty.covariance) ** 0.5}
    columns |= {"poisson": 1.96 * np.diag(model.poisson) ** 0.5}
    table = pd.DataFrame(columns)[slopes].assign(truth=truth)
    if model.wording.model == "intensity":
        with suppress(geoppp.FitError):
            other = draw_fit(np.random.default_rng(seed), se="poisson", method="ql")
            table["ql_error"] = other._fitted.solution.estimate[slopes] - truth
    return table.assign(error=table.estimate - truth).to_dict("records")


def summary(runs: pd.DataFrame) -> dict:
    both = runs.reindex(columns=["error", "ql_error"]).dropna() ** 2
    return {
        "Covered": percent((runs.error.abs() <= runs.margin).groupby([runs.cell, runs.run]).mean()),
        "Width over Poisson's": f"{np.exp(np.log(runs.margin / runs.poisson).mean()):.2f}",
        "Squared error over QL's": f"{both.error.sum() / both.ql_error.sum():.2f}"
        if len(both)
        else "–",
    }


def main(argv: list[str] | None = None) -> pd.DataFrame:
    study = parse("defaults", __doc__, argv)
    runs = pd.concat(study.run(n, partial(replicate, *cell), 100) for n, cell in cells().items())
    for key in (runs.cell.str.partition(":")[0], runs.cell):
        rows = [
            {"Setting": name, **summary(group)}
            for name, group in runs.groupby(key.values, sort=False)
        ]
        print(markdown(pd.DataFrame(rows)), end="\n\n")
    if len(source := runs[runs.cell == "Point source"]):
        ours, ordinary = (percent(-source.estimate > source[n]) for n in ("margin", "poisson"))
        print(f"The point source is found in {ours}%, and by logistic regression in {ordinary}%.")
    return runs


if __name__ == "__main__":
    main()
