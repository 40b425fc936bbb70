"""A simulated table of 3,000 areas, 36 strata and 20 years, beside pandas's reading of it."""

import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geoppp
from benchmarks.harness import best_time, run_function, show

AREAS, YEARS = 3000, range(2001, 2021)
AGES = [*(f"{age}-{age + 4}" for age in range(0, 85, 5)), "85+"]
OPTIONS = {"exposure": "population", "strata": ["age", "sex"], "time": "year"}


def make(folder: Path) -> None:
    random, box = np.random.default_rng(0), shapely.box(0, 0, 2e6, 1e6)
    centres = shapely.multipoints(random.uniform(0, (2e6, 1e6), (AREAS, 2)))
    cells = shapely.intersection(
        shapely.get_parts(shapely.voronoi_polygons(centres, extend_to=box)), box
    )
    areas = pd.DataFrame(
        {"code": [f"{row:05}" for row in range(AREAS)], "poverty": random.random(AREAS)}
    )
    gpd.GeoDataFrame(areas, geometry=cells, crs=5070).to_file(folder / "areas.gpkg")
    table = areas.assign(
        size=random.lognormal(6.5, 1, AREAS),
        growth=random.normal(0, 0.01, AREAS),
        own=random.normal(0, 0.15, AREAS),
    )
    table = table.merge(
        pd.DataFrame({"age": AGES, "risk": np.geomspace(2e-5, 2e-2, 18)}), how="cross"
    )
    for name, values in {"sex": ["female", "male"], "year": YEARS}.items():
        table = table.merge(pd.DataFrame({name: values}), how="cross")
    since = table.year - YEARS[0]
    table["population"] = random.poisson(table["size"] * np.exp(table.growth * since))
    table["cases"] = random.poisson(
        table.population * table.risk * np.exp(0.3 * table.poverty + table.own - 0.01 * since)
    )
    table[["code", "age", "sex", "year", "cases", "population"]].to_csv(
        folder / "cases.csv", index=False
    )


def read(folder: Path) -> pd.DataFrame:
    return geoppp.read_events(folder / "cases.csv", count="cases", area="code")


JOBS = {
    "pandas.read_csv": lambda folder: pd.read_csv(folder / "cases.csv"),
    "rates, by year": lambda folder: (
        geoppp.rates(read(folder), window=folder / "areas.gpkg", every="year", **OPTIONS).table
    ),
    "A regression with a trend": lambda folder: (
        geoppp.fit_intensity(
            read(folder), "~ poverty + trend(year)", window=folder / "areas.gpkg", **OPTIONS
        ).coefficients
    ),
}


def timed(job: str, folder: str) -> float:
    return best_time(lambda: JOBS[job](Path(folder)), 3)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        make(Path(folder))
        runs = {job: run_function("benchmarks.rates", "timed", job, folder) for job in JOBS}
    floor = runs.pop("pandas.read_csv").result
    show("pandas.read_csv", floor, "s")
    for job, run in runs.items():
        show(job, run.result, "s")
        show("  over pandas's time", run.result / floor, "times", most=10)
        show("  memory", run.megabytes, "MB", most=2000)


if __name__ == "__main__":
    main()
