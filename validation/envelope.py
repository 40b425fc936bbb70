"""How often the envelope test rejects a true model, and a wrong one. All events are simulated.

On the square, of side 1 km, about 450 events follow a log-linear trend in one Gaussian field.
The envelope's constants were set on other seeds than 1, which docs/validation.md reports.
"""

from functools import cache, partial

import pandas as pd
import shapely

import geoppp
from geoppp import simulate
from validation import harness, settings

SQUARE = shapely.box(0, 0, 1000, 1000)
TREND = {"Intercept": 6.0, "z": 0.5}


@cache
def _ground() -> dict:
    field = simulate.gaussian_field(SQUARE, scale=150, cell_size=20, crs="local", seed=1)
    return {"covariates": {"z": geoppp.Raster(field)}, "crs": "local"}


def on_square(process, pcf, rng):
    events = process(SQUARE, TREND, seed=rng, **_ground())
    options = {"pcf": pcf, "se": "poisson", "cell_size": 20, **_ground()}
    return geoppp.fit_intensity(events, "~ z", window=SQUARE, **options)


def in_city(setting, rng):
    return settings.fit_intensity(setting, rng, se="poisson", cell_size=160)


def two_scales(window, trend, seed, **options):
    """Half of the events lie in tight clusters, and half in broad ones."""
    half = trend | {"Intercept": trend["Intercept"] - 0.7}
    parts = [
        simulate.thomas(window, half, variance=variance, scale=scale, seed=seed, **options)
        for variance, scale in ((30, 8), (3, 80))
    ]
    return pd.concat(parts, ignore_index=True)


THOMAS = partial(simulate.thomas, variance=2, scale=40)
FAINT = partial(simulate.thomas, variance=0.5, scale=40)
LGCP = partial(simulate.lgcp, variance=1, scale=50)
UNCLUSTERED = geoppp.PairCorrelation("thomas", 0, 1)
CELLS = {  # the fit, the simulations in each envelope, and the runs
    "true: Poisson": (partial(on_square, simulate.poisson, "auto"), 19, 300),
    "true: Thomas": (partial(on_square, THOMAS, "auto"), 19, 300),
    "true: log-Gaussian": (partial(on_square, LGCP, "auto"), 19, 300),
    "true: named Thomas": (partial(on_square, THOMAS, "thomas"), 99, 150),
    "true: city, snapped, clustered": (partial(in_city, "snapped, clustered"), 19, 100),
    "wrong: faint clusters taken for none": (partial(on_square, FAINT, UNCLUSTERED), 19, 100),
    "wrong: two scales fitted as Thomas": (partial(on_square, two_scales, "thomas"), 39, 60),
}


def replicate(fit, simulations, rng):
    return {"p": fit(rng).envelope(simulations, seed=int(rng.integers(2**31))).p_value}


def main(argv=None):
    study, rows = harness.parse("envelope", __doc__, argv), []
    for name, (fit, simulations, count) in CELLS.items():
        runs = study.run(name, partial(replicate, fit, simulations), count)
        if len(runs):
            shares = {f"p ≤ {x}, %": harness.percent(runs["p"] <= x + 1e-9) for x in (0.05, 0.2)}
            rows.append({"Model": name, "Simulations": simulations, "Runs": len(runs), **shares})
    print(harness.markdown(table := pd.DataFrame(rows)))
    return table


if __name__ == "__main__":
    main()
