"""False alarms of the default intervals on real events, with made-up covariates.

A made-up covariate has a true slope of zero, or a known one once the events are thinned by it. Each
cell is one data set, estimator, shape and breadth of covariate. The cells are a spread of all
those combinations, in which every data set meets every estimator, shape and breadth. The hardest
shape, which is strongest downtown, is tried on every intensity at every breadth.
"""

import itertools
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd

from geoppp import FitError
from geoppp.regression.errors import PlaceboWidths
from geoppp.regression.fitted import Fitted
from geoppp.regression.wald import wald
from validation import made_up
from validation.coverage import margins_of
from validation.harness import markdown, parse, percent
from validation.real_events import HELD_OUT, TUNING, UNTYPED, base_fit

BREADTHS = (50, 15, 5)  # the window's width over the standard deviation of the smoothing
# The default interval always holds the placebos' own, which is ten times quicker. So the default
# is worked out where that one misses, and in this share of all runs, which give its width.
IN_FULL = 0.1


@dataclass(frozen=True)
class Cell:
    data: str
    method: str
    shape: str
    breadth: int
    thinned: bool = False
    turn: int = 0  # picks the type whose slope is judged

    @property
    def name(self) -> str:
        slope = "known slope" if self.thinned else "no slope"
        return f"{self.data}, {self.method}, {self.shape}, 1/{self.breadth}, {slope}"


def cells() -> list[Cell]:
    found, turns = [], itertools.count()
    for number, data in enumerate(TUNING + HELD_OUT):
        for method in ("cl",) if data in UNTYPED else ("cl", "multitype"):
            turn = next(turns)
            kinds = [("Gaussian", breadth, False) for breadth in BREADTHS]
            kinds += [
                (s, BREADTHS[(turn + i) % 3], False) for i, s in enumerate(made_up.SHAPES[1:])
            ]
            kinds.append((made_up.SHAPES[turn % 5], BREADTHS[turn % 3], True))
            if method == "cl":
                hardest = [("downtown", breadth, False) for breadth in BREADTHS]
                kinds += [kind for kind in hardest if kind not in kinds]
            found += [Cell(data, method, *kind, turn=i) for i, kind in enumerate(kinds)]
        for step, method in enumerate(("wcl", "ql")):
            shape, breadth = made_up.SHAPES[(number + 3 * step) % 5], BREADTHS[(number + step) % 3]
            found.append(Cell(data, method, shape, breadth, thinned=number % 4 == step))
    return found


def replicate(cell: Cell, random: np.random.Generator, in_full: float = IN_FULL) -> dict:
    base = base_fit(cell.data, cell.method)._fitted.solution
    kind = cell.turn % (len(base.estimate) // len(base.design.columns))
    values = made_up.places_of(cell.data, cell.method).draw(cell.shape, 1 / cell.breadth, random)
    try:
        solution, truth = made_up.with_placebo(
            cell.data, cell.method, values, kind, random if cell.thinned else None
        )
        terms = len(solution.design.columns)
        at = (kind + 1) * terms - 1
        error = abs(solution.estimate[at] - truth)
        row = {"error": error, "poisson": error > 1.96 * np.sqrt(solution.poisson[at, at])}
        if cell.thinned:
            widths = PlaceboWidths.of(solution, 999)
        else:
            widths = PlaceboWidths.on(solution, _regions(cell.data, cell.method), 999)
        own, sampled = widths(kind, np.eye(terms)[-1]).width, random.random() < in_full
        if error <= own and not sampled:
            return row | {"missed": False}
        fit = Fitted.of(solution, None)
    except FitError:
        return {}
    margin = fit.coefficients.ci_high[at] - solution.estimate[at]
    row["missed"] = error > margin
    if sampled:
        row |= {"margin": margin, "sandwich": error > margins_of(fit.uncertainty.sandwich)[at]}
        row["warned"] = any(
            note.kind == "covariate_too_broad" and made_up.NAME in note.values["terms"]
            for note in fit.uncertainty.notes
        )
        if len(solution.estimate) > terms and not cell.thinned:
            row["joint"] = wald(fit, made_up.NAME).p_value < 0.05
    return row


@cache
def _regions(data: str, method: str):
    """Those of every model of the same events."""
    return PlaceboWidths.of(base_fit(data, method)._fitted.solution, 999).placebos[0].regions


def by_cell(runs: pd.DataFrame) -> pd.DataFrame:
    """Each cell's runs, false alarms in percent, and median width over the ideal fixed one."""
    keys = ["part", "data", "method", "shape", "breadth", "thinned"]
    table = runs.groupby(keys, sort=False).agg(
        runs=("missed", "size"),
        missed=("missed", lambda missed: 100 * missed.astype(float).mean()),
        width=("margin", "median"),
        ideal=("error", lambda error: error.quantile(0.95)),
    )
    return table.assign(width=table.width / table.pop("ideal")).reset_index()


def pooled(runs: pd.DataFrame, key: str) -> pd.DataFrame:
    each, rows = by_cell(runs), []
    for value, group in runs.groupby(key, sort=False):
        own = each[each[key] == value]
        rows.append(
            {
                key: f"1/{value}" if key == "breadth" else value,
                "Cells": len(own),
                "Default": percent(group.missed),
                "Worst cell": f"{own.missed.max():.1f}",
                "Cells over 8%": int((own.missed > 8).sum()),
                "Median width": f"{own.width.median():.2f}",
                "Widest cell": f"{own.width.max():.2f}",
                "Sandwich": f"{100 * group.sandwich.astype(float).mean():.0f}",
                "Poisson": f"{100 * group.poisson.astype(float).mean():.0f}",
                "Warned": f"{100 * group.warned.astype(float).mean():.0f}",
            }
        )
    return pd.DataFrame(rows)


def main(argv: list[str] | None = None) -> pd.DataFrame:
    study = parse("placebo", __doc__, argv)
    tables = [
        study.run(cell.name, partial(replicate, cell, in_full=1 if study.small else IN_FULL), 300)
        .assign(**vars(cell), part="tuning" if cell.data in TUNING else "held out")
        for cell in cells()
        if study.wants(cell.name)
    ]  # fmt: skip
    runs = pd.concat(tables, ignore_index=True)
    print(f"{runs.error.isna().sum():,} of {len(runs):,} fits were refused.\n")
    runs = runs.dropna(subset="error")
    print(markdown(by_cell(runs).round(2)), end="\n\n")
    for part, group in runs.groupby("part", sort=False):
        for key in ("part", "data", "method", "breadth", "shape", "thinned"):
            print(f"False alarms (%), {part}\n\n{markdown(pooled(group, key))}\n")
        if len(joint := group.reindex(columns=["joint"]).joint.dropna()):
            print(f"Test of all types at once: {percent(joint)}% of {len(joint):,} runs.\n")
    return runs


if __name__ == "__main__":
    main()
