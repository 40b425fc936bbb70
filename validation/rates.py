"""How often the intervals of smoothed SIRs hold the truth, and those of a slope with strata.

Counts are simulated on real maps, about their real expected counts. The prior of the smoothing was
set on the first two maps, with other seeds.
"""

import os
from functools import cache, partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import geoppp
from validation.harness import markdown, parse, percent

STRATA = ["race", "gender", "age"]
# The deviations of the true log ratios, from barely visible to strong.
DEVIATIONS = {
    "Pennsylvania": (0.05, 0.12, 0.4),
    "Scotland": (0.15, 0.4, 0.8),
    "DC tracts": (0.15, 0.4, 0.8),
}
PATTERNS = ("independent", "smooth", "one patch")
YEARS, SLOPE = range(2011, 2019), 0.1


def _data() -> Path:
    return Path(os.environ["GEOPPP_REFERENCE_DATA"])


@cache
def areas(name: str) -> gpd.GeoDataFrame:
    """With a code and expected counts."""
    if name == "DC tracts":
        table = gpd.read_file(_data() / "dc/tracts.gpkg").query("population > 0").to_crs(32618)
        table["expected"] = table.population / 700
    elif name == "Scotland":
        table = gpd.read_file(_data() / "scotland_lip/districts.gpkg")
        table = table.merge(pd.read_csv(_data() / "scotland_lip/cases.csv"))
    else:
        cases = geoppp.read_events(_data() / "penn_lung/cases.csv", count="cases")
        window = _data() / "penn_lung/counties.gpkg"
        table = geoppp.rates(cases, window=window, exposure="population", strata=STRATA).table
    table["code"] = table.county if "county" in table else [f"a{row}" for row in range(len(table))]
    return table[["code", "expected", "geometry"]].reset_index(drop=True)


def pattern(table: gpd.GeoDataFrame, kind: str, random: np.random.Generator) -> np.ndarray:
    """With a deviation of about 1."""
    distance = cdist(*[table.centroid.get_coordinates()] * 2)
    if kind == "one patch":
        near = distance[random.integers(len(table))].argsort().argsort() < len(table) / 10
        return (near - near.mean()) / near.std()
    correlation = np.exp(-5 * distance / distance.max()) if kind == "smooth" else distance == 0
    return np.linalg.cholesky(1.0 * correlation) @ random.normal(size=len(table))


def smoothed(table, kind, deviation, by_year, random) -> dict:
    rows = pd.DataFrame(table[["code", "expected"]])
    rows["truth"] = np.exp(deviation * pattern(table, kind, random) - deviation**2 / 2)
    if by_year:  # a common course, each area's own trend, and noise
        rows = rows.assign(slope=random.normal(0, deviation / 10, len(rows)))
        rows = rows.merge(pd.DataFrame({"year": YEARS}), how="cross")
        logs = (rows.year - np.mean(YEARS)) * (rows.slope - 0.05)
        rows["truth"] *= np.exp(logs + random.normal(0, deviation / 3, len(rows)))
        rows["expected"] /= 4
    rows["cases"] = random.poisson(rows.expected * rows.truth)
    found = geoppp.rates(
        geoppp.read_events(rows.drop(columns="truth"), count="cases", area="code"),
        window=table[["code", "geometry"]], expected="expected", accept="parts",
        **({"time": "year", "every": "year"} if by_year else {}),
    ).table  # fmt: skip
    truth = rows.truth.to_numpy()
    return {
        "held": np.mean((found.smoothed_sir_low < truth) & (truth < found.smoothed_sir_high)),
        "error": np.mean((found.smoothed_sir - truth) ** 2),
        "raw_error": np.mean((found.sir - truth) ** 2),
    }


def slope(share: float, deviation: float, random: np.random.Generator) -> dict:
    """On Pennsylvania's people, with a covariate that follows race, and counts under 5 hidden."""
    table, rows = areas("Pennsylvania"), pd.read_csv(_data() / "penn_lung/cases.csv")
    sums = rows.groupby(STRATA)[["cases", "population"]].transform("sum")
    others = rows.population.where(rows.race == "other", 0).groupby(rows.county).sum()
    mix = np.log(others / rows.groupby("county").population.sum())[table.code].to_numpy()
    x = (mix - mix.mean()) / mix.std() + pattern(table, "independent", random)
    logs = pd.Series(SLOPE * x + deviation * pattern(table, "smooth", random), table.code)
    mean = share * rows.population * sums.cases / sums.population * np.exp(rows.county.map(logs))
    cases = pd.Series(random.poisson(mean))
    rows["cases"] = cases.astype(str).mask(cases.between(1, 4), "<5")
    row = geoppp.fit_intensity(
        geoppp.read_events(rows, count="cases", area="county=code"), "~ x",
        window=table.assign(x=x), exposure="population", strata=STRATA, cell_size=10_000,
    ).coefficients.iloc[1]  # fmt: skip
    hidden = cases[cases < 5].sum() / cases.sum()
    return {"held": row.ci_low < SLOPE < row.ci_high, "estimate": row.estimate, "hidden": hidden}


def main(argv=None) -> None:
    study, lines = parse("rates", __doc__, argv), []
    for name, deviations in DEVIATIONS.items():
        for label, kinds, by_year in [("", PATTERNS, False), (", by year", PATTERNS[1:2], True)]:
            runs = [
                study.run(
                    f"{name}{label}, {kind}, {each}",
                    partial(smoothed, areas(name), kind, each, by_year),
                    60,
                )
                for kind in kinds
                for each in deviations
            ]
            if len(every := pd.concat(runs)):
                held, errors = 100 * every.groupby("cell").held.mean(), every.groupby("cell").mean()
                ratios = np.sqrt(errors.error / errors.raw_error)
                lines.append(
                    [
                        name + label,
                        percent(every.held),
                        f"{held.min():.1f} to {held.max():.1f}",
                        f"{ratios.min():.2f} to {ratios.max():.2f}",
                    ]
                )
                print(held.round(1).to_string())
    print(
        markdown(
            pd.DataFrame(
                lines, columns=["Map", "Held (%)", "By setting", "Error over the raw SIR's"]
            )
        )
    )
    lines = []
    for share, deviation in [(1, 0), (1, 0.15), (0.1, 0), (0.1, 0.15)]:
        if len(
            runs := study.run(f"Slope, {share}, {deviation}", partial(slope, share, deviation), 200)
        ):
            lines.append(
                [
                    f"{100 * runs.hidden.mean():.0f}",
                    deviation,
                    percent(runs.held),
                    f"{runs.estimate.mean():.3f}",
                ]
            )
    print(
        markdown(
            pd.DataFrame(
                lines,
                columns=[
                    "Events in suppressed counts (%)",
                    "Deviation",
                    "Held (%)",
                    "Mean estimate",
                ],
            )
        )
    )


if __name__ == "__main__":
    main()
