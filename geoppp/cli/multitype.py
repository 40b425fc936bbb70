"""``geoppp multitype``."""

from typing import Annotated

import geoppp
from geoppp.basics.errors import InputError
from geoppp.cli.fitting import FitOptions, run_fit
from geoppp.cli.flags.covariates import CovariateOptions, with_loaded_window
from geoppp.cli.flags.errors import ErrorOptions
from geoppp.cli.flags.output import OutputOptions
from geoppp.cli.flags.streets import StreetOptions
from geoppp.cli.flags.time import DatedEventOptions
from geoppp.cli.options import WINDOW_HELP, EventsArgument, SeedOption, option


def multitype(
    events: EventsArgument,
    *,
    formula: Annotated[str, option(None, "F", 'Such as "offense ~ log(income) + renters".')],
    window: Annotated[str | None, option(None, "PATH", WINDOW_HELP)] = None,
    baseline: Annotated[
        str | None, option(None, "TYPE", "The type to compare with; by default the commonest.")
    ] = None,
    seed: SeedOption = 0,
    covariates: CovariateOptions,
    network: StreetOptions,
    reading: DatedEventOptions,
    errors: ErrorOptions,
    out: OutputOptions,
    options: FitOptions,
) -> None:
    """Which features of a place go with one type of event over another."""
    out.check()
    streets = network.arguments(has_area=True)
    sources, response = covariates.build(), formula.partition("~")[0].strip(" `")
    table, zones = reading.load(events, window, out, type_column=response)
    if reading.time and reading.time_column(table) == reading.time[0]:
        raise InputError(
            "Here --time only joins several columns. Put one column of dates straight into the "
            f"formula, as in trend({reading.time[0]})."
        )
    arguments = {
        "window": zones,
        "covariates": with_loaded_window(sources, window, zones),
        "baseline": baseline,
        "se": errors.build("multitype"),
        "crs": reading.crs,
        "seed": seed,
        **streets,
    }
    run_fit(geoppp.fit_multitype, table, formula, arguments, options, out)
