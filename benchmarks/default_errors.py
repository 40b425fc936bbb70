"""What the default costs over the paper's own errors, on DC and a million simulated events."""

import tempfile
from functools import partial
from pathlib import Path
from timeit import timeit

import numpy as np

import geoppp
from benchmarks import intensity, multitype
from benchmarks.harness import reference_data, show

TERMS = "renters + log(income)"


def added(fit, own: str, repeats: int) -> tuple[float, float]:
    """The seconds that the default adds, and those of the whole fit with the model's own errors."""
    fit(se="auto").summary()  # compiles, and warms caches
    # In turn, so that a change in the machine's speed falls on both.
    rounds = [
        [timeit(lambda se=se: fit(se=se).coefficients, number=1) for se in (own, "auto")]
        for _ in range(repeats)
    ]
    before, after = np.min(rounds, axis=0)
    return after - before, before


def washington(dc: Path) -> None:
    events, place = dc / "incidents.csv", {"window": dc / "tracts.gpkg"}
    rates = partial(geoppp.fit_intensity, events, f"~ {TERMS}", exposure="population", **place)
    types = partial(geoppp.fit_multitype, events, f"offense ~ {TERMS}", **place)
    for name, fit, own in (
        ("intensity", rates, "pcf"),
        ("QL", partial(rates, method="ql"), "pcf"),
        ("multitype", types, "pcf-ratios"),
    ):
        show(f"DC, {name}: added", added(fit, own, 5)[0], "s", most=1)


def a_million(folder: Path) -> None:
    intensity.write_city(folder, 1_000_000, 1_000_000, 2000)
    rates = partial(
        geoppp.fit_intensity,
        folder / "all.csv",
        f"~ renters + {' + '.join(intensity.RASTERS)}",
        window=folder / "tracts.gpkg",
        covariates={name: folder / f"{name}.tif" for name in intensity.RASTERS},
        cell_size=20,
    )
    events = multitype.simulated(1_000_000)
    types = partial(geoppp.fit_multitype, events, multitype.FORMULA, crs="local")
    for name, fit, own in (("intensity", rates, "pcf"), ("multitype", types, "pcf-ratios")):
        extra, whole = added(fit, own, 4)
        show(f"1,000,000 events, {name}: with {own!r}", whole, "s")
        show("  added", extra, "s")


def main() -> None:
    if dc := reference_data():
        washington(dc)
    with tempfile.TemporaryDirectory() as folder:
        a_million(Path(folder))


if __name__ == "__main__":
    main()
