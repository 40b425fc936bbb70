"""Table 1 of Guan: the bias, spread and time of the block estimators of a slope's error.

The paper's unit square is 1 km² here. Its covariate is not published, so only the ordering can be
compared. Ours is one Gaussian field, of variance 0.1 and exponential scale 100 m.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import shapely

import geoppp
from geoppp import se, simulate
from validation.coverage import AUTOMATIC, coverage_table, score
from validation.harness import markdown, parse

WINDOW = shapely.box(0, 0, 1000, 1000)
INTERCEPT, SLOPE = 7.02, 2.0
PARENTS = 50e-6  # per m²
DISPERSALS = (20, 40)  # ω in metres

# Eight or twelve blocks of 250 m to a side give the paper's 64 and 144.
METHODS = {
    "NOB": se.Blocks(250),
    "OB, 64 blocks": se.Blocks(250, overlap=4 / 7),
    "OB, 144 blocks": se.Blocks(250, overlap=8 / 11),
    "TBB, M = 5, B = 499": se.ThinnedBootstrap(250, thinnings=5, replicates=499),
    "TBB, M = 20, B = 999": se.ThinnedBootstrap(250, thinnings=20, replicates=999),
}
PAPER_BIAS = {  # in the order of METHODS
    20: [-0.1233, -0.1193, -0.1209, -0.1271, -0.1273],
    40: [-0.1648, -0.1652, -0.1671, -0.1711, -0.1700],
}
PAPER_STD = {
    20: [0.1310, 0.1197, 0.1193, 0.1340, 0.1326],
    40: [0.1216, 0.1114, 0.1124, 0.1256, 0.1228],
}


@cache
def covariate():
    return simulate.gaussian_field(WINDOW, scale=100, variance=0.1, cell_size=12.5, crs="local")


def draw_fit(dispersal: float, random: np.random.Generator, se="poisson", **options):
    """A fit to fresh events."""
    intensity = np.exp(INTERCEPT + SLOPE * covariate()["field"])
    events = simulate.thomas(
        WINDOW,
        replace(covariate(), bands={"intensity": intensity}),
        variance=1 / (4 * np.pi * dispersal**2 * PARENTS),
        scale=2 * dispersal,
        crs="local",
        seed=random,
    )
    return geoppp.fit_intensity(
        events,
        "~ z",
        window=WINDOW,
        covariates={"z": geoppp.Raster(covariate())},
        se=se,
        cell_size=12.5,
        crs="local",
        seed=int(random.integers(2**31)),
        **options,
    )


def replicate(dispersal: float, random: np.random.Generator) -> list[dict]:
    return score(draw_fit(dispersal, random), {**METHODS, **AUTOMATIC}, [SLOPE])


def table_one(runs: pd.DataFrame, dispersal: int) -> pd.DataFrame:
    """Each estimated error over the slope's true spread. Monte Carlo errors resample the runs."""
    answered = runs[runs.method.isin(METHODS)].dropna(subset="se").explode(["se", "error"])
    errors = answered.pivot(index="run", columns="method", values="se")[list(METHODS)].dropna()
    slopes = answered.groupby("run").error.first()[errors.index].to_numpy(float)

    def figures(rows: np.ndarray) -> np.ndarray:
        ratios = errors.to_numpy(float)[rows] / np.sqrt(np.mean(slopes[rows] ** 2))
        spread = ratios.std(axis=0)
        return np.array([ratios.mean(axis=0) - 1, spread, spread - spread[0]])

    draws = np.random.default_rng(0).integers(len(errors), size=(200, len(errors)))
    values, noise = figures(np.arange(len(errors))), np.std([figures(d) for d in draws], axis=0)
    bias, spread, gain = (
        [f"{value:.3f} ± {error:.3f}" for value, error in zip(*pair, strict=True)]
        for pair in zip(values, noise, strict=True)
    )
    times = answered.groupby("method").seconds.median()[list(METHODS)]
    return pd.DataFrame(
        {
            "ω": dispersal / 1000,
            "Method": list(METHODS),
            "Bias": bias,
            "Paper's bias": [f"{each:.3f}" for each in PAPER_BIAS[dispersal]],
            "STD": spread,
            "Paper's STD": [f"{each:.3f}" for each in PAPER_STD[dispersal]],
            "STD less NOB's": gain,
            "CPU ms": [f"{1000 * each:.0f}" for each in times],
            "Runs": len(errors),
        }
    )


def main(argv: list[str] | None = None) -> pd.DataFrame:
    study = parse("guan", __doc__, argv)
    cells = {each: study.run(f"ω = {each / 1000}", partial(replicate, each)) for each in DISPERSALS}
    print(markdown(pd.concat(table_one(runs, each) for each, runs in cells.items() if len(runs))))
    runs = pd.concat(cells.values())
    print("\nCoverage (%) of the slope: NOB as published, and with everything automatic\n")
    print(markdown(coverage_table(runs, ["NOB", *AUTOMATIC])))
    return runs


if __name__ == "__main__":
    main()
