"""The multitype model: on the Washington DC data, and on up to a million simulated events."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import geoppp
from benchmarks.harness import GEOPPP, best_time, reference_data, run_function, run_process, show
from geoppp.stats.multinomial import sandwich as ratio_variance

SIDE = 20_000
COVARIATES = list("abcdefg")
FORMULA = "type ~ " + " + ".join(COVARIATES)


def simulated(count: int) -> pd.DataFrame:
    """Six clustered types at distinct sites, with covariates from smooth to pure noise."""
    window, random = shapely.box(0, 0, SIDE, SIDE), np.random.default_rng(0)

    def field(scale: float):
        options = {"cell_size": 50, "crs": "local", "seed": random}
        return geoppp.simulate.gaussian_field(window, scale=scale, **options)

    background = field(1500)
    shape = np.exp(0.7 * background["field"])
    intensity = replace(background, bands={"i": shape / shape.mean() * 1.1 * count / 400})
    events = geoppp.simulate.poisson(window, intensity, crs="local", seed=random)
    xy = random.permutation(events.get_coordinates().to_numpy())[:count]
    at = (399 - xy[:, 1] // 50).astype(int), (xy[:, 0] // 50).astype(int)
    z = [field(scale)["field"][at] for scale in (3000, 2000, 1000, 500, 250, 100)]
    z = np.column_stack([*z, random.normal(size=count)])
    hidden = np.column_stack([0.5 * field(300)["field"][at] for _ in range(6)])
    utility = z @ random.normal(0, 0.25, (7, 6)) + np.linspace(0, 1.5, 6) + hidden
    kinds = (utility + random.gumbel(size=(count, 6))).argmax(axis=1)
    table = pd.DataFrame(np.hstack([xy, z]), columns=["x", "y", *COVARIATES])
    return table.assign(type=pd.Categorical.from_codes(kinds, list("ABCDEF")))


def fit(events: pd.DataFrame, reach: float | None):
    se = geoppp.se.PCFRatios(reach, reach / 15) if reach else "pcf-ratios"
    return geoppp.fit_multitype(events, FORMULA, se=se, crs="local")


def timed_fit(path: str, reach: float | None) -> list[float]:
    """In a process of its own, so that the peak memory is the fit's."""
    events = pd.read_parquet(path)
    fit(events[:2000], reach)
    start = time.perf_counter()
    result = fit(events, reach)
    return [time.perf_counter() - start, result._settings.get("sampling_error", 0)]


def washington(dc: Path) -> None:
    events = pd.read_csv(dc / "paper_design.csv")
    formula, se = "offense ~ " + " + ".join(events.columns[3:]), geoppp.se.PCFRatios(3000, 200)
    seconds = best_time(lambda: geoppp.fit_multitype(events, formula, se=se, crs=32618))
    show("DC, the paper's design, once compiled", seconds, "s", most=0.5)


def at_scale(folder: Path) -> None:
    for count in (100_000, 1_000_000):
        simulated(count).to_parquet(folder / f"{count}.parquet")
    for reach in (1000, 3000, None):
        small, large = (
            run_function("benchmarks.multitype", "timed_fit", str(folder / f"{n}.parquet"), reach)
            for n in (100_000, 1_000_000)
        )
        show(f"1,000,000 events, range {reach or 'automatic'}", large.result[0], "s", most=30)
        show("  peak memory", large.megabytes, "MB", most=2000)
        show("  stated sampling error of a standard error", 100 * large.result[1], "%")
        show("  time over that of 100,000", large.result[0] / small.result[0], "times", most=15)
        show("  memory over that of 100,000", large.megabytes / small.megabytes, "times", most=10)


def approximation() -> None:
    events, usual = simulated(50_000), ratio_variance.EXACT_RATIO_PAIRS
    for reach in (1000, 3000):
        errors = []
        for ratio_variance.EXACT_RATIO_PAIRS in (np.inf, 0):
            errors.append(fit(events, reach).coefficients.se)
        ratio_variance.EXACT_RATIO_PAIRS = usual
        gap = 100 * (errors[1] / errors[0] - 1).abs().max()
        show(f"50,000 events, range {reach}: approximate errors off by", gap, "%", most=2)


def main() -> None:
    start_up = min(run_process([*GEOPPP, "--help"]).seconds for _ in range(5))
    show("geoppp --help", start_up, "s", most=0.4)
    if dc := reference_data():
        washington(dc)
    with tempfile.TemporaryDirectory() as folder:
        at_scale(Path(folder))
    approximation()


if __name__ == "__main__":
    main()
