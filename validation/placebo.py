"""False alarms of placebo intervals on real events, and what each rule set by hand is worth.

A made-up covariate has a true slope of zero, or a known one once the events are thinned by it. Each
cell is one data set, estimator, shape and breadth of covariate. The cells are a spread of all
those combinations, in which every data set meets every estimator, shape and breadth. The hardest
shape, which is strongest downtown, is tried on every intensity at every breadth.
"""

import itertools
from dataclasses import dataclass
from functools import cache, partial
from unittest.mock import patch

import numpy as np
import pandas as pd

from geoppp import FitError
from geoppp.regression import errors
from geoppp.stats import placebo
from validation import made_up
from validation.harness import markdown, parse, percent
from validation.real_events import HELD_OUT, TUNING, UNTYPED, base_fit

BREADTHS = (50, 15, 5)  # the window's width over the standard deviation of the smoothing
# The interval always holds the placebos' own, which is ten times quicker. So the sandwich is
# worked out where that one misses, and in this share of all runs, which give the width.
IN_FULL = 0.1
# Each rule, and the values of its numbers that switch it off.
WITHOUT = {
    "local placebos": {"WIDTH_FACTORS": (1, 0)},
    "the factors on the two widths": {"WIDTH_FACTORS": (1, 1)},
    "widening for broad terms": {"TOO_BROAD": 0},
    "QL's own scores": {"LOCAL_LENGTH": 1e-3},
    "the sandwich": {},
}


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
        regions = errors.regions_of(solution) if cell.thinned else _regions(cell.data, cell.method)
        widths = errors.PlaceboWidths.on(solution, regions, 999)
        contrast, is_sampled = np.eye(terms)[-1], random.random() < in_full
        sandwich = cache(lambda: solution.model_errors(None))
        for rule, numbers in {"": {}, **WITHOUT}.items():
            with patch.dict(vars(placebo), numbers):
                margin = widths(kind, contrast)
            if rule != "the sandwich" and (error > margin.width or is_sampled):
                margin = widths.widened(kind, contrast, margin, sandwich())
            row[f"missed {rule}".strip()] = error > margin.width
            row |= {f"margin {rule}".strip(): margin.width} if is_sampled else {}
    except FitError:
        return {}
    return row


@cache
def _regions(data: str, method: str):
    """Those of every model of the same events."""
    return errors.regions_of(base_fit(data, method)._fitted.solution)


def by_rule(runs: pd.DataFrame) -> pd.DataFrame:
    """False alarms without each rule, in all and in the group of runs where they rise most."""
    rows = []
    for rule in WITHOUT:
        missed = runs[f"missed {rule}"].astype(float)
        keys = (["method"], ["shape", "breadth"], ["data", "breadth"])
        each = [runs.assign(off=missed).groupby(key)[["missed", "off"]].mean() for key in keys]
        groups = pd.concat(each).astype(float)
        worst = (groups.off - groups.missed).argmax()
        rows.append(
            {
                "Without": rule,
                "False alarms": f"{100 * missed.mean():.1f}",
                "Width": f"{np.exp(np.log(runs[f'margin {rule}'] / runs.margin).mean()):.2f}",
                "Rises most in": groups.index[worst],
                "There": "{:.1f} to {:.1f}".format(*100 * groups.iloc[worst]),
            }
        )
    return pd.DataFrame(rows)


def by_cell(runs: pd.DataFrame) -> pd.DataFrame:
    """Each cell's runs, false alarms in percent, and median width over the ideal fixed one."""
    keys = ["data", "method", "shape", "breadth", "thinned"]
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
                "Placebo": percent(group.missed),
                "Median width": f"{own.width.median():.2f}",
                "Poisson": f"{100 * group.poisson.astype(float).mean():.0f}",
            }
        )
    return pd.DataFrame(rows)


def main(argv: list[str] | None = None) -> pd.DataFrame:
    study = parse("placebo", __doc__, argv)
    tables = [
        study.run(cell.name, partial(replicate, cell, in_full=1 if study.small else IN_FULL), 30)
        .assign(**vars(cell))
        for cell in cells()
        if study.wants(cell.name)
    ]  # fmt: skip
    runs = pd.concat(tables, ignore_index=True)
    print(f"{runs.error.isna().sum():,} of {len(runs):,} fits were refused.\n")
    runs = runs.dropna(subset="error")
    print(f"False alarms in all: {percent(runs.missed)}%\n")
    for key in ("data", "method", "breadth", "shape", "thinned"):
        print(markdown(pooled(runs, key)), end="\n\n")
    print(markdown(by_rule(runs)))
    return runs


if __name__ == "__main__":
    main()
