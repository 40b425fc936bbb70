"""The latent field and mgcv's `bam` in turn: time and agreement.

    python -m benchmarks.mgcv

Needs Rscript with mgcv. geoppp starts from the files, and its time includes the composite
likelihood's errors. mgcv is handed the counts in geoppp's cells, and has 400 knots.
"""

import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import geoppp
from benchmarks.harness import best_time, run_process, show

SAMPLES = Path(__file__).parent.parent / "sample_data"
KNOTS = 400
BEI = {name: SAMPLES / "bei" / f"{name}.tif" for name in ("elev", "grad")}
GORILLAS = {name: SAMPLES / "gorillas" / f"{name}.tif" for name in ("elevation", "vegetation")}
FITS = {
    "bei": partial(
        geoppp.fit_intensity, SAMPLES / "bei" / "trees.csv", "~ elev + grad", covariates=BEI,
        window=SAMPLES / "bei" / "plot.gpkg", crs="local", cell_size=10,
    ),
    "gorillas": partial(
        geoppp.fit_intensity, SAMPLES / "gorillas" / "nests.gpkg",
        "~ elevation + I(vegetation == 4)", covariates=GORILLAS,
        window=SAMPLES / "gorillas" / "sanctuary.gpkg",
    ),
}  # fmt: skip


def compare(name: str, folder: Path) -> None:
    fit = FITS[name]()
    model, ours = fit._fitted.solution, fit.coefficients[1:]
    support, terms = model.data.support, model.fit.terms.of_places[:, 1:]
    cells = pd.DataFrame(support.xy, columns=["x", "y"])
    cells = cells.assign(area=support.weight, events=model.equation.counts)
    cells.join(pd.DataFrame(terms).add_prefix("z")).to_csv(folder / "cells.csv", index=False)
    script = Path(__file__).with_suffix(".R")
    theirs = run_process(["Rscript", script, folder / "cells.csv", KNOTS]).result
    seconds = best_time(lambda: FITS[name]().coefficients)
    print(name)
    show("  mgcv", theirs["seconds"], "s")
    show("  geoppp", seconds, "s")
    show("  times faster", theirs["seconds"] / seconds, "", least=10)
    for row, estimate, error in zip(
        ours.itertuples(), theirs["estimate"], theirs["se"], strict=True
    ):
        print(f"  {row.term}: {row.estimate:.4g} ± {row.se:.3g}; mgcv {estimate:.4g} ± {error:.3g}")
    gap = np.abs(ours.estimate - theirs["estimate"]) / ours.se
    show("  furthest apart", gap.max(), "errors", most=1)


def main() -> None:
    if not shutil.which("Rscript"):
        sys.exit("This needs Rscript, with mgcv.")
    with tempfile.TemporaryDirectory() as folder:
        for name in FITS:
            compare(name, Path(folder))


if __name__ == "__main__":
    main()
