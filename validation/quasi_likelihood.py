"""The simulation study of Guan, Jalilian and Waagepetersen (2015), section 6.1 and Table 1.

Thomas processes whose log intensity is linear in a Gaussian field, fitted by all three methods
with every tuning value automatic. The paper's unit of length is taken to be 1 km. The study prints
how far WCL and QL cut the mean squared error of CL, and how often the 95% intervals cover.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import shapely

import geoppp
from validation import harness
from validation.coverage import sandwich_margins, widening

WEIGHTED = ("wcl", "ql")
CELL_SIZE = 20.0  # metres: the paper's 50 by 50 cells to the unit square
EVENTS_PER_KM2 = 400


@dataclass(frozen=True)
class Setting:
    side: int  # of the window, in km
    kappa: int  # clusters per km²
    omega: float  # dispersal, in km
    slope: float
    published: tuple[float, float]  # Table 1's reductions in percent, for WCL and QL

    @property
    def name(self) -> str:
        return f"side {self.side}, kappa {self.kappa}, omega {self.omega}, slope {self.slope}"

    @property
    def process(self) -> Callable:
        variance = 1 / (4 * math.pi * self.omega**2 * self.kappa)
        return partial(geoppp.simulate.thomas, variance=variance, scale=2000 * self.omega)

    def fit(self, random: np.random.Generator, **options):
        """To fresh events."""
        return fitter(self.process, self.side, self.slope, random)(**options)

    @property
    def labels(self) -> dict:
        return {"Side (km)": self.side, "κ": self.kappa, "ω": self.omega, "β₁": self.slope}


# All eight cells on the unit square, and the two on the larger one where QL gains most and least.
SETTINGS = (
    Setting(1, 100, 0.02, 0.5, (15.6, 35.9)),
    Setting(1, 100, 0.02, 1.0, (41.4, 59.3)),
    Setting(1, 100, 0.04, 0.5, (1.5, 34.4)),
    Setting(1, 100, 0.04, 1.0, (14.2, 42.2)),
    Setting(1, 200, 0.02, 0.5, (4.9, 15.4)),
    Setting(1, 200, 0.02, 1.0, (20.2, 34.0)),
    Setting(1, 200, 0.04, 0.5, (-3.5, 16.5)),
    Setting(1, 200, 0.04, 1.0, (3.0, 26.2)),
    Setting(2, 100, 0.02, 1.0, (52.2, 68.5)),
    Setting(2, 200, 0.04, 0.5, (2.0, 10.3)),
)


# Processes that try the placebo errors harder, on the unit square with a slope of 0.5.
_lgcp = partial(geoppp.simulate.lgcp, cell_size=10.0)
HARDER = {
    "no clustering": (geoppp.simulate.poisson, "auto"),
    "faint log-Gaussian (variance 0.15, scale 50 m)": (
        partial(_lgcp, variance=0.15, scale=50.0),
        "auto",
    ),
    "long log-Gaussian (variance 0.5, scale 150 m)": (
        partial(_lgcp, variance=0.5, scale=150.0),
        "auto",
    ),
    "log-Gaussian (variance 1, scale 40 m) fitted as Thomas": (
        partial(_lgcp, variance=1.0, scale=40.0),
        "thomas",
    ),
}


def fitter(process: Callable, side: int, slope: float, random: np.random.Generator) -> Callable:
    """`geoppp.fit_intensity` with a fresh field and fresh events filled in."""
    window, shared = shapely.box(0, 0, 1000 * side, 1000 * side), {"crs": "local", "seed": random}
    field = geoppp.simulate.gaussian_field(window, scale=100.0, cell_size=CELL_SIZE, **shared)
    intensity = np.exp(truth(slope)[0] + slope * field["field"])
    events = process(window, replace(field, bands={"intensity": intensity}), **shared)
    options = {"window": window, "covariates": {"z": geoppp.Raster(field)}, "crs": "local"}
    return partial(geoppp.fit_intensity, events, "~ z", cell_size=CELL_SIZE, **options)


def truth(slope: float) -> np.ndarray:
    return np.array([math.log(EVENTS_PER_KM2) - slope**2 / 2, slope])


def scored(fit, slope: float, method: str) -> dict:
    table = fit.coefficients
    error = table.estimate - truth(slope)
    covered = (table.ci_low <= truth(slope)) & (truth(slope) <= table.ci_high)
    return {
        "method": method,
        "slope": error[1] ** 2,
        "se": table.se[1],
        "margin": table.ci_high[1] - table.estimate[1],
        "sandwich": sandwich_margins(fit)[1],
        "sum": error @ error,
        "covered": covered[1],
        "poisson_covered": abs(error[1]) <= 1.96 * table.se_poisson[1],
    }


def composite_rows(fit, slope: float) -> list[dict]:
    own = {**scored(fit, slope, "cl"), "clustered": fit.pcf.variance > 0}
    return [own, scored(fit.with_se("jackknife"), slope, "jackknife")]


def replicate(setting: Setting, random: np.random.Generator) -> list[dict]:
    fit = fitter(setting.process, setting.side, setting.slope, random)
    rows = composite_rows(fit(method="cl"), setting.slope)
    for method in WEIGHTED:
        with suppress(geoppp.FitError):  # the tables count these runs
            rows.append(scored(fit(method=method), setting.slope, method))
    return rows


def harder_replicate(name: str, random: np.random.Generator) -> list[dict]:
    process, pcf = HARDER[name]
    return composite_rows(fitter(process, 1, 0.5, random)(pcf=pcf, method="cl"), 0.5)


def reduction(squares: pd.Series, baseline: pd.Series) -> str:
    """The cut in mean squared error in percent, with its Monte Carlo error by the delta method."""
    baseline = baseline[squares.index]
    ratio = squares.mean() / baseline.mean()
    error = np.std(squares - ratio * baseline) / baseline.mean() / math.sqrt(len(squares))
    return f"{100 * (1 - ratio):z.0f} ± {100 * error:.0f}"


def gains(setting: Setting, runs: pd.DataFrame) -> dict:
    of, row = runs.set_index(["method", "run"]), setting.labels
    for method, published in zip(WEIGHTED, setting.published, strict=True):
        row[f"{method.upper()} paper"] = published
        for part in ("slope", "sum"):
            row[f"{method.upper()} {part}"] = reduction(of[part][method], of[part]["cl"])
    return row


def coverage(runs: pd.DataFrame) -> dict:
    plain, row, widths = runs[runs.method == "cl"], {}, []
    for method in ("cl", *WEIGHTED):
        if len(own := runs[runs.method == method]):
            failed = f" ({len(plain) - len(own)} failed)" if len(own) < len(plain) else ""
            row[method.upper()] = harness.percent(own.covered) + failed
            widths.append(widening(own.margin, own.sandwich))
    row["Width over the sandwich's"] = ", ".join(widths)
    row["CL jackknife"] = harness.percent(runs[runs.method == "jackknife"].covered)
    row["CL Poisson"] = harness.percent(plain.poisson_covered)
    return row | {"Clustering found": harness.percent(plain.clustered)}


def main(argv: Sequence[str] | None = None) -> dict[str, pd.DataFrame]:
    study = harness.parse("quasi_likelihood", __doc__, argv)
    paper = {s: study.run(s.name, partial(replicate, s)) for s in SETTINGS if study.wants(s.name)}
    harder = {n: study.run(n, partial(harder_replicate, n)) for n in HARDER if study.wants(n)}
    tables = {
        "Reduction in mean squared error against CL (%)": [gains(*cell) for cell in paper.items()],
        "Coverage of the slope (%)": [s.labels | coverage(runs) for s, runs in paper.items()],
        "Coverage in harder settings (%)": [
            {"Process": n} | coverage(r) for n, r in harder.items()
        ],
    }
    for title, rows in tables.items():
        if rows:
            print(f"{title}\n\n{harness.markdown(pd.DataFrame(rows))}\n")
    return {setting.name: runs for setting, runs in paper.items()} | harder


if __name__ == "__main__":
    main()
