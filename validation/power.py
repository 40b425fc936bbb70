"""False alarms, power and width of the default intervals on real events, with known slopes.

Real events are thinned with the chance exp(β (z − max z)), for a made-up covariate z, which gives z
a known slope β. Each cell is one data set, model and kind of covariate. Every setting of the fit is
the default. Types are thinned in turn, so that each type's odds get the slope.
"""

from functools import partial

import numpy as np
import pandas as pd

import geoppp
from validation.covariates import KINDS, ground_of
from validation.coverage import margins_of
from validation.harness import markdown, parse, percent
from validation.made_up import NAME, SLOPE
from validation.real_events import HELD_OUT, TUNING, UNTYPED, base_fit, inputs_of

RUNS = {"intensity": 30, "multitype": 50}
COMPARED = 4  # one run in so many also gets placebo intervals, which give the widths' ratio


def replicate(name: str, model: str, kind: str, random: np.random.Generator) -> dict:
    ground, (_, options, terms, column, exposure) = ground_of(name, model), inputs_of(name)
    covariate, term, at_events, everywhere = ground.covariate(kind, random)
    highest = max(at_events.max(), everywhere.max())
    slope = min(SLOPE / everywhere.std(), 1 / (highest - at_events.mean()))
    kept = random.random(len(at_events)) < np.exp(slope * (at_events - highest))
    options = {**options, "covariates": {**options.get("covariates", {}), NAME: covariate}}
    row, is_compared = -1, random.integers(COMPARED) == 0
    try:
        if model == "intensity":
            formula = f"~ {terms} + {term}"
            fit = geoppp.fit_intensity(ground.events[kept], formula, exposure=exposure, **options)
        else:
            *types, baseline = base_fit(name, model)._fitted.solution.types
            thinned = random.choice(types)
            events = ground.events[kept | (ground.events[column].astype(str) != thinned)]
            formula = f"{column} ~ {terms} + {term}"
            fit = geoppp.fit_multitype(events, formula, baseline=baseline, **options)
            if thinned not in fit._fitted.solution.types:  # too few of it are left
                return {}
            row = fit._fitted.solution.names.index(f"{thinned}: {term}")
        placebo = fit.with_se("placebo")._fitted if is_compared else None
    except geoppp.FitError:
        return {}
    figures = _figures(fit._fitted, row, slope, everywhere.std())
    if placebo:
        others = _figures(placebo, row, slope, everywhere.std())
        figures |= {f"placebo_{key}": value for key, value in others.items()}
    return figures


def _figures(fit, row: int, slope: float, deviation: float) -> dict:
    """The error and the half-width are for one standard deviation of the covariate."""
    estimate, margin = fit.solution.estimate[row], margins_of(fit.uncertainty)[row]
    return {
        "error": (estimate - slope) * deviation,
        "margin": margin * deviation,
        "missed": abs(estimate - slope) > margin,
        "found": estimate > margin,
        "se": np.sqrt(fit.uncertainty.covariance[row, row]) * deviation,
        "is_field": fit.uncertainty.settings["se"] == "field",
    }


def pooled(runs: pd.DataFrame, key: str) -> pd.DataFrame:
    """A width is the geometric mean of the default's half-width over the placebos'."""
    rows = []
    for value, group in runs.groupby(key, sort=False):
        compared = group.dropna(subset="placebo_margin")
        logs = np.log(compared.margin / compared.placebo_margin).groupby(compared.cell).mean()
        rows.append(
            {
                key: value,
                "False alarms": percent(group.missed),
                "Worst cell": f"{100 * group.groupby('cell').missed.mean().max():.1f}",
                "Slope found": f"{100 * group.found.mean():.0f}",
                "By placebos": f"{100 * compared.placebo_found.mean():.0f}",
                "Width": f"{np.exp(logs.mean()):.2f}",
            }
        )
    return pd.DataFrame(rows)


def main(argv: list[str] | None = None) -> pd.DataFrame:
    study = parse("power", __doc__, argv)
    cells = [
        (name, model, kind)
        for model in ("intensity", "multitype")
        for name in TUNING + HELD_OUT
        for kind in KINDS
        if study.wants(f"{name}, {model}, {kind}") and (model == "intensity" or name not in UNTYPED)
    ]
    runs = pd.concat(
        study.run(", ".join(cell), partial(replicate, *cell), RUNS[cell[1]]).assign(
            data=cell[0], model=cell[1], kind=cell[2]
        )
        for cell in cells
    )
    runs = runs.reindex(columns=runs.columns.union(["placebo_margin", "placebo_found"]))
    runs["part"] = np.where(runs.data.isin(TUNING), "tuning", "held out")
    print(f"Of {len(runs):,} fits, {runs.error.isna().sum():,} were refused.")
    runs = runs.dropna(subset="error").reset_index(drop=True)
    print(f"{len(runs) - runs.is_field.sum():,} had no field.\n")
    for (model, part), group in runs.groupby(["model", "part"], sort=False):
        for key in ("part", "data", "kind"):
            print(f"{model}, {part} (%)\n\n{markdown(pooled(group, key))}\n")
    return runs


if __name__ == "__main__":
    main()
