"""Scoring several kinds of standard error on one fit, and the table of their coverage."""

import time
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

import geoppp
from geoppp.stats.estimating import critical_value
from validation.harness import percent

# With no overlap, automatic subsampling is the jackknife.
AUTOMATIC = {
    "jackknife": "jackknife",
    "subsampling": geoppp.se.Subsampling(overlap=0.5),
    "blocks": "blocks",
    "thinned-bootstrap": "thinned-bootstrap",
}


def sandwich_margins(fit) -> np.ndarray:
    """The half-widths by the model's own sandwich, if placebos have widened those."""
    errors = fit._fitted.uncertainty
    is_placebo = errors.settings["se"] == "placebo"
    return margins_of(fit._fitted.solution.model_errors(None) if is_placebo else errors)


def margins_of(errors) -> np.ndarray:
    return critical_value(errors.degrees) * np.sqrt(np.diag(errors.covariance))


def widening(margins: Sequence, sandwiches: Sequence) -> str:
    """The median half-width over the sandwich's, for the slope where that is greatest."""
    ratios = np.median(list(margins), axis=0) / np.median(list(sandwiches), axis=0)
    return f"{np.max(ratios):.2f}"


def score(fit, methods: Mapping[str, object], truth: Sequence[float]) -> list[dict]:
    """A row for each method, on the slopes. ``truth`` is in the order of their coefficients.

    A method that refuses the data gives a row with nothing but its name.
    """
    rows = []
    for name, method in methods.items():
        start = time.process_time()
        try:
            other = fit.with_se(method)
        except geoppp.FitError:
            rows.append({"method": name})
            continue
        seconds = time.process_time() - start
        table = other.coefficients
        slopes = table[table.term != "Intercept"]
        error, margin = slopes.estimate - truth, slopes.ci_high - slopes.estimate
        numbers = {"error": error, "margin": margin, "se": slopes.se}
        numbers["sandwich"] = sandwich_margins(other)[slopes.index]
        rows.append(
            {"method": name, "seconds": seconds, **{k: list(v) for k, v in numbers.items()}}
        )
    return rows


def coverage_table(runs: pd.DataFrame, methods: Sequence[str], width: bool = False) -> pd.DataFrame:
    """Coverage in percent by cell and method, over the runs that the method did not refuse.

    With ``width``, the median width instead, over that of the narrowest fixed interval that covers.
    """
    rows = []
    for cell, group in runs.groupby("cell", sort=False):
        entry = _width if width else _coverage
        rows.append(
            {"Setting": cell, **{name: entry(group[group.method == name]) for name in methods}}
        )
        if len(own := group[group.method == "placebo"].dropna(subset="error")):
            rows[-1]["placebo's width over the sandwich's"] = widening(own.margin, own.sandwich)
    return pd.DataFrame(rows)


def _answers(runs: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    answered = runs.reindex(columns=["error", "margin"]).dropna()
    return np.abs(answered.error.tolist()), np.array(answered.margin.tolist())


def _coverage(runs: pd.DataFrame) -> str:
    error, margin = _answers(runs)
    refused = len(runs) - len(error)
    text = percent((error <= margin).mean(axis=1)) if len(error) else "–"
    return f"{text} ({refused} refused)" if refused else text


def _width(runs: pd.DataFrame) -> str:
    error, margin = _answers(runs)
    if not len(error):
        return "–"
    return f"{np.mean(np.median(margin, axis=0) / np.quantile(error, 0.95, axis=0)):.2f}"
