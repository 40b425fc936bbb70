"""``geoppp intensity``."""

from dataclasses import replace
from typing import Annotated, Any

import geoppp
from geoppp.basics.errors import InputError
from geoppp.cli.fitting import CHECKS, FitOptions, run_fit
from geoppp.cli.flags.covariates import CovariateOptions, with_density_exposure, with_loaded_window
from geoppp.cli.flags.errors import ErrorOptions
from geoppp.cli.flags.output import OutputOptions
from geoppp.cli.flags.scanning import FitScanOptions
from geoppp.cli.flags.scoring import ScoreOptions
from geoppp.cli.flags.streets import OPTIONAL_WINDOW_HELP, StreetOptions
from geoppp.cli.flags.time import DatedEventOptions, PeriodOption
from geoppp.cli.options import EventsArgument, PerKm2Option, SeedOption, option


def intensity(
    events: EventsArgument,
    *,
    window: Annotated[str | None, option(None, "PATH", OPTIONAL_WINDOW_HELP)] = None,
    formula: Annotated[str, option(None, "F", 'Such as "~ log(income) + renters".')] = "~ 1",
    exposure: Annotated[
        str | None, option(None, "NAME", "A column or covariate of counts, such as residents.")
    ] = None,
    exposure_per_km2: PerKm2Option = False,
    method: Annotated[
        str, option(None, "cl|wcl|ql", "Composite (the default), weighted or quasi-likelihood.")
    ] = "cl",
    pcf: Annotated[
        str,
        option(
            None, "FAMILY", "The clustering: auto (the default), thomas, matern, cauchy or lgcp."
        ),
    ] = "auto",
    cell_size: Annotated[
        float | None, option(None, "M", "Side of the grid's cells; by default from the data.")
    ] = None,
    envelope: Annotated[
        bool,
        option(
            CHECKS,
            None,
            "Test whether events cluster as simulations of the model do.",
            "--envelope",
        ),
    ] = False,
    simulations: Annotated[
        int | None, option(CHECKS, "N", "Simulations for --envelope; by default 199.")
    ] = None,
    seed: SeedOption = 0,
    covariates: CovariateOptions,
    network: StreetOptions,
    period: PeriodOption = None,
    reading: DatedEventOptions,
    errors: ErrorOptions,
    out: OutputOptions,
    options: FitOptions,
    prediction: ScoreOptions,
    scanning: FitScanOptions,
) -> None:
    """Which features of a place go with more events, per km², km of street or resident."""
    out.check()
    prediction.check()
    scanning.check()
    if options.write_events:
        raise InputError("--events writes the probabilities of types, so it is for multitype.")
    streets = network.arguments(has_area=bool(window or reading.count))  # counts may be by segment
    if simulations is not None:
        from geoppp.models.intensity.envelope import require_simulations

        if not envelope:
            raise InputError("--simulations sets the size of --envelope, which is not given.")
        require_simulations(simulations)

    naming = options.zones
    if prediction.hotspots is not None and not (out.output or out.report):
        options = replace(options, zones=None)  # no residuals are written for them

    def checks(fit: Any, best: Any) -> list[Any]:
        size = {} if simulations is None else {"simulations": simulations}
        tested = [fit.envelope(**size)] if envelope else []
        return [*tested, *scanning.run(fit), *prediction.run(best, reading, naming)]

    sources = covariates.build()
    table, zones = reading.load(events, window, out)
    sources = with_loaded_window(sources, window, zones)
    if exposure_per_km2:
        sources = with_density_exposure(sources, exposure, zones)
    arguments = {
        "window": zones,
        "covariates": sources,
        "exposure": exposure,
        "method": method,
        "pcf": pcf,
        "se": errors.build("intensity"),
        "cell_size": cell_size,
        "crs": reading.crs,
        "seed": seed,
        "time": reading.time_column(table),
        "period": period,
        **streets,
    }
    asked = envelope or scanning.scan or prediction != ScoreOptions()
    run_fit(
        geoppp.fit_intensity, table, formula, arguments, options, out,
        checks if asked else None, parallel=envelope or scanning.scan,
    )  # fmt: skip
