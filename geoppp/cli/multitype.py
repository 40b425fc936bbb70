"""``geoppp multitype``."""

from typing import Annotated

import geoppp
from geoppp.cli import options as shared
from geoppp.cli.fitting import FitOptions, run_fit
from geoppp.cli.options import WINDOW_HELP, option


def multitype(
    events: shared.EventsArgument,
    *,
    formula: Annotated[str, option(None, "F", 'Such as "offense ~ log(income) + renters".')],
    window: Annotated[str | None, option(None, "PATH", WINDOW_HELP)] = None,
    baseline: Annotated[
        str | None, option(None, "TYPE", "The type to compare with; by default the commonest.")
    ] = None,
    seed: shared.SeedOption = 0,
    covariates: shared.CovariateOptions,
    reading: shared.EventOptions,
    errors: shared.ErrorOptions,
    out: shared.OutputOptions,
    options: FitOptions,
) -> None:
    """Which features of a place go with one type of event over another."""
    out.check()
    arguments = {
        "window": window,
        "covariates": covariates.build(),
        "baseline": baseline,
        "se": errors.build("multitype"),
        "crs": reading.crs,
        "seed": seed,
    }
    run_fit(geoppp.fit_multitype, reading.read(events), formula, arguments, options, out)
