"""Table 2 of Hessellund, Xu, Guan and Waagepetersen (2019), with geoppp's automatic errors too.

Four types follow the log-Gaussian Cox process of their §5.1. Their unit of length is 1 km here. As
in the paper, one background and one covariate serve all runs; --seed draws others.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import shapely

import geoppp
from validation import harness

TYPES = ["1", "2", "3", "4"]  # the last is the baseline
COUNTS = np.array([150, 200, 300, 400])  # expected in each km²
SLOPES = np.array([0, 0.3, -0.6, 0.6])
LOADINGS = dict(zip(TYPES, [0.5, -0.4, 0.6, -0.3], strict=True))
AT = 0.5  # the covariate at which the log odds are judged
METHODS = {
    "naive": geoppp.se.PCFRatios(400, 25, refined=False),
    "refined": geoppp.se.PCFRatios(400, 25),
    "Poisson": "poisson",
    "auto": "auto",
    "jackknife": "jackknife",
}
PARAMETERS = [f"{name}{kind}" for name in ("β0", "β1", "θ") for kind in TYPES[:-1]]
PAPER = {  # by the side of the window: standard deviation, then coverage of 95% intervals
    1: {
        "sd": [0.246, 0.155, 0.254, 0.135, 0.105, 0.127, 0.246, 0.157, 0.261],
        "naive": [71.8, 72.2, 74.4, 94.4, 94.4, 93.5, 75.4, 77.6, 80.7],
        "refined": [92.6, 97.1, 90.8, 94.4, 94.6, 92.6, 93.0, 96.0, 91.3],
        "Poisson": [54.6, 70.5, 45.5, 77.6, 83.3, 73.3, 52.2, 70.6, 51.3],
    },
    2: {
        "sd": [0.131, 0.080, 0.137, 0.067, 0.054, 0.067, 0.130, 0.083, 0.143],
        "naive": [89.2, 90.4, 88.3, 96.0, 95.5, 95.4, 88.7, 89.7, 88.2],
        "refined": [92.3, 95.7, 92.3, 96.0, 95.5, 95.4, 92.4, 96.0, 91.8],
        "Poisson": [52.7, 68.5, 42.6, 80.4, 85.8, 72.6, 52.4, 69.0, 47.9],
    },
}


@cache
def landscape(side: int, seed: int):
    """The window, the covariate, each type's intensity, and the true coefficients (3, 2)."""
    window, random = shapely.box(0, 0, 1000 * side, 1000 * side), np.random.default_rng(seed)
    background, covariate = (
        geoppp.simulate.gaussian_field(window, scale=50, cell_size=10, crs="local", seed=random)
        for _ in range(2)
    )
    shapes = np.exp(background["field"] / 2 + SLOPES[:, None, None] * covariate["field"])
    levels = COUNTS / shapes.mean(axis=(1, 2))
    intensities = {
        kind: replace(covariate, bands={"intensity": level * shape})
        for kind, level, shape in zip(TYPES, levels, shapes, strict=True)
    }
    truth = np.column_stack([np.log(levels), SLOPES])
    return window, covariate, intensities, truth[:-1] - truth[-1]


def draw_fit(side: int, seed: int, random: np.random.Generator, se: str):
    window, covariate, intensities, _ = landscape(side, seed)
    events = geoppp.simulate.multitype_lgcp(
        window, intensities, variance=0.5, scale=50, loadings=LOADINGS, shared_scale=100,
        cell_size=10, crs="local", seed=random,
    )  # fmt: skip
    return geoppp.fit_multitype(
        events, "type ~ z", covariates={"z": covariate}, baseline="4", se=se, crs="local"
    )


def replicate(side: int, seed: int, random: np.random.Generator) -> list[dict]:
    fit, truth = draw_fit(side, seed, random, "poisson"), landscape(side, seed)[-1]
    error = fit.coefficients.estimate.to_numpy().reshape(3, 2) - truth
    rows = []
    for name, method in METHODS.items():
        errors = [*error[:, 0], *error[:, 1], *(error @ [1, AT])]
        try:
            other = fit.with_se(method)
        except geoppp.FitError:
            result = {"failed": True, "covered": []}
        else:
            slopes = list(other.coefficients.se[1::2])
            result = {"failed": False, "covered": _covered(other, truth), "slope_se": slopes}
        rows.append({"method": name, "error": errors, **result})
    return rows


def _covered(fit, truth: np.ndarray) -> list[bool]:
    """Whether each parameter's interval holds the truth."""
    table = fit.coefficients
    hits = ((table.ci_low <= truth.ravel()) & (table.ci_high >= truth.ravel())).to_numpy()
    odds = [
        fit.test(f"`{kind}: Intercept` + {AT} * `{kind}: z` = {value:.12f}").p_value > 0.05
        for kind, value in zip(TYPES, truth @ [1, AT], strict=False)
    ]
    return [*hits[::2], *hits[1::2], *odds]


def table(side: int, runs: pd.DataFrame) -> pd.DataFrame:
    """Ours, then the paper's in brackets. Coverage is among the runs that gave intervals."""
    paper = PAPER[side]
    errors = np.array(runs.query("method == 'auto'").error.tolist())
    columns = {"parameter": PARAMETERS, "bias": [f"{bias:.3f}" for bias in errors.mean(axis=0)]}
    columns["sd"] = [f"{a:.3f} ({b:.3f})" for a, b in zip(errors.std(0), paper["sd"], strict=True)]
    for name, rows in runs.groupby("method", sort=False):
        hits = np.array([covered for covered in rows.covered if covered] or [[np.nan] * 9])
        theirs = [f" ({value})" for value in paper[name]] if name in paper else [""] * 9
        columns[name] = [harness.percent(a) + b for a, b in zip(hits.T, theirs, strict=True)]
    return pd.DataFrame(columns)


def main(argv=None) -> pd.DataFrame:
    study, cells = harness.parse("hessellund", __doc__, argv), []
    for side in (1,) if study.small else (1, 2):
        runs = study.run(f"W{side}", partial(replicate, side, study.seed), runs=1000 // side)
        if len(runs):
            refused = runs.groupby("method", sort=False).failed.sum()
            print(f"W{side}, {runs.run.nunique()} runs; refused: {refused[refused > 0].to_dict()}")
            print(harness.markdown(table(side, runs)), end="\n\n")
        cells.append(runs)
    return pd.concat(cells)


if __name__ == "__main__":
    main()
