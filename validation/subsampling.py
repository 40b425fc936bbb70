"""Section 6 of Biscio and Waagepetersen (2018): coverage of the slope's 95% interval.

The paper's unit is 1 km here. Each run draws a new covariate. The cells are a spread of the
paper's twelve, each with both block sizes at two of its four overlaps.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import shapely

import geoppp
from geoppp import simulate
from validation.coverage import AUTOMATIC, coverage_table, score
from validation.harness import markdown, parse

PROCESSES = {
    "Poisson": simulate.poisson,
    "determinantal": simulate.determinantal,
    "LGCP 0.25": partial(simulate.lgcp, variance=0.25, scale=50, cell_size=12.5),
    "LGCP 1": partial(simulate.lgcp, variance=1.0, scale=50, cell_size=12.5),
}
SIDES = {"Poisson": (1,), "determinantal": (1, 2), "LGCP 0.25": (2,), "LGCP 1": (1, 2, 3)}
PUBLISHED = {
    f"b = {size / 1000:g}, κ = {overlap:g}": geoppp.se.Subsampling(size, overlap)
    for size in (200, 500)
    for overlap in (0, 0.75)
}
# Each part has its own runs, so that --only can pick one.
PARTS = {"blocks": {**PUBLISHED, **AUTOMATIC}, "placebo": {"placebo": "placebo"}}


def draw_fit(process: str, side: int, random: np.random.Generator, **options):
    window = shapely.box(0, 0, 1000 * side, 1000 * side)
    shared = {"crs": "local", "seed": random}
    covariate = simulate.gaussian_field(window, scale=500, variance=0.1, cell_size=25, **shared)
    shape = np.exp(covariate["field"])
    intensity = replace(covariate, bands={"intensity": 100 * shape / shape.mean()})
    return geoppp.fit_intensity(
        PROCESSES[process](window, intensity, **shared),
        "~ z",
        window=window,
        covariates={"z": geoppp.Raster(covariate)},
        cell_size=25,
        crs="local",
        **options,
    )


def replicate(process: str, side: int, methods: dict, random: np.random.Generator) -> list[dict]:
    return score(draw_fit(process, side, random, se="poisson"), methods, [1.0])


def main(argv: list[str] | None = None) -> pd.DataFrame:
    study = parse("subsampling", __doc__, argv)
    runs = pd.concat(
        study.run(f"{process}, n = {side}: {part}", partial(replicate, process, side, methods))
        for part, methods in PARTS.items()
        for process, sides in SIDES.items()
        for side in sides[: 1 if study.small else None]
    )
    runs["cell"] = runs.cell.str.partition(":")[0]
    print("Coverage (%) with the paper's estimator\n")
    print(markdown(coverage_table(runs, list(PUBLISHED))))
    print("\nCoverage (%) with everything automatic\n")
    print(markdown(coverage_table(runs, ["placebo", *AUTOMATIC])))
    print("\nMedian width, over that of the narrowest fixed interval that covers\n")
    print(markdown(coverage_table(runs, ["placebo", *AUTOMATIC], width=True)))
    return runs


if __name__ == "__main__":
    main()
