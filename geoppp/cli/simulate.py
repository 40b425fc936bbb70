"""``geoppp simulate``."""

import inspect
from pathlib import Path
from typing import Annotated, Any

import typer

import geoppp
from geoppp.basics.errors import InputError, counted, require_choice
from geoppp.cli.flags.covariates import CovariateOptions, with_density_exposure
from geoppp.cli.flags.reading import JoinOptions
from geoppp.cli.options import WINDOW_HELP, PerKm2Option, SeedOption, option
from geoppp.cli.running import print_result

PROCESSES = ("poisson", "lgcp", "thomas", "determinantal")
CLUSTERING = "Clustering"


def simulate(
    process: Annotated[
        str, typer.Argument(metavar="PROCESS", help=", ".join(PROCESSES) + ".", show_default=False)
    ],
    *,
    window: Annotated[str, option(None, "PATH", WINDOW_HELP)],
    intensity: Annotated[
        list[str] | None,
        option(None, "N", "Events per km². For lgcp with several types, repeat TYPE=N."),
    ] = None,
    coefficient: Annotated[
        list[str] | None,
        option(None, "TERM=VALUE", "Or a log-linear intensity: Intercept=8, log(income)=-1."),
    ] = None,
    exposure: Annotated[
        str | None, option(None, "NAME", "Counts that the coefficients give a rate of.")
    ] = None,
    exposure_per_km2: PerKm2Option = False,
    period: Annotated[
        str | None, option(None, "FIRST/LAST", "Draw dates from these days. Rates are then yearly.")
    ] = None,
    variance: Annotated[
        float | None, option(CLUSTERING, "V", "Its strength, for lgcp and thomas.")
    ] = None,
    scale: Annotated[float | None, option(CLUSTERING, "M", "Its range, or repulsion's.")] = None,
    loading: Annotated[
        list[str] | None, option(CLUSTERING, "TYPE=A", "Each type's weight on a shared field.")
    ] = None,
    shared_scale: Annotated[float | None, option(CLUSTERING, "M", "That field's range.")] = None,
    cell_size: Annotated[
        float | None, option(CLUSTERING, "M", "For lgcp: the cells of the hidden fields.")
    ] = None,
    crs: Annotated[
        str | None, option(None, "CRS", "CRS of inputs that carry none, or 'local'.", "--crs")
    ] = None,
    seed: SeedOption = 0,
    covariates: CovariateOptions,
    joins: JoinOptions,
    output: Annotated[
        Path, option("Output", "OUT.gpkg", "Write the events here.", "--output", "-o")
    ],
    overwrite: Annotated[
        bool, option("Output", None, "Replace the file if it exists.", "--overwrite")
    ] = False,
    json: Annotated[bool, option("Output", None, "Print the result as JSON.", "--json")] = False,
    quiet: Annotated[
        bool, option("Output", None, "Print no progress or notes.", "--quiet")
    ] = False,
) -> None:
    """Simulate events with a known intensity and clustering, to try a method on."""
    from geoppp.gis.reading.layers import notes_of, with_origin
    from geoppp.models.results.report import Report
    from geoppp.models.results.saving import save
    from geoppp.output.content import VectorLayer
    from geoppp.output.files import check_target

    require_choice("PROCESS", process, PROCESSES)
    check_target(output, overwrite, (), ".gpkg")
    name, rate = _intensity(process, intensity, coefficient)
    options = {
        "exposure": exposure,
        "variance": variance,
        "scale": scale,
        "loadings": _pairs("--loading", loading) if loading else None,
        "shared_scale": shared_scale,
        "cell_size": cell_size,
        "crs": crs,
        "seed": seed,
        "period": period,
    }
    options, sources = _applicable(name, options), covariates.build()
    inputs = {"window": window} | {key: str(_source(value)) for key, value in sources.items()}
    for key, covariate in sources.items():
        if streets := getattr(covariate, "along", None):
            inputs[f"{key} streets"] = streets
    zones = joins.joined_window(window, crs)
    if exposure_per_km2:
        sources = with_density_exposure(sources, exposure, with_origin(zones))
    events = getattr(geoppp.simulate, name)(with_origin(zones), rate, covariates=sources, **options)
    if events.empty:
        raise InputError("No event was drawn, so nothing was written. Raise the intensity.")
    settings, notes = {"process": name, "intensity": rate, **options}, list(notes_of(events))
    paths = tuple(Path(text.partition("|")[0]).expanduser() for text in inputs.values())
    names = {role: path.name for role, path in zip(inputs, paths, strict=True)}
    report = Report(
        notes=notes,
        layers=lambda: [VectorLayer("events", events, "Simulated events")],
        model="simulation",
        n_events=len(events),
        inputs=names,
        paths=(*paths, *zones.paths),
        settings=settings,
    )
    layers = save(report, output, None, overwrite)
    result = {"n_events": len(events), "notes": notes, "settings": settings, "layers": layers}
    text = f"Simulated {counted(len(events), 'event')}."
    print_result(text, result, [output], as_json=json, quiet=quiet)


def _source(covariate: Any) -> Any:
    return covariate.features if hasattr(covariate, "features") else covariate.source


def _intensity(process: str, rates: list[str] | None, terms: list[str] | None) -> tuple[str, Any]:
    """The function of `geoppp.simulate` to call, and its intensity."""
    if bool(rates) == bool(terms):
        raise InputError("Give either --intensity N or --coefficient TERM=VALUE, and not both.")
    if not rates:
        return process, _pairs("--coefficient", terms or [])
    if len(rates) == 1 and "=" not in rates[0]:
        return process, _number("--intensity", rates[0])
    if process != "lgcp":
        raise InputError(f"Only lgcp has several types. Give {process} one --intensity N.")
    return "multitype_lgcp", _pairs("--intensity", rates)


def _applicable(name: str, options: dict[str, Any]) -> dict[str, Any]:
    """The options that were given, which must be those that the process takes."""
    parameters = inspect.signature(getattr(geoppp.simulate, name)).parameters
    for key, value in options.items():
        flag = "--loading" if key == "loadings" else "--" + key.replace("_", "-")
        if value is not None and key not in parameters:
            typed = " with one type" if key in ("loadings", "shared_scale") else ""
            raise InputError(f"{flag} does not apply to {name}{typed}.")
        if (
            value is None
            and key in parameters
            and parameters[key].default is inspect.Parameter.empty
        ):
            raise InputError(f"The process {name} needs {flag}.")
    return {key: value for key, value in options.items() if value is not None}


def _pairs(flag: str, texts: list[str]) -> dict[str, float]:
    pairs = {}
    for text in texts:
        name, _, value = text.rpartition("=")
        if not (name := name.strip()) or name in pairs:
            raise InputError(f"{flag} takes NAME=NUMBER, with each name once; not {text!r}.")
        pairs[name] = _number(flag, value)
    return pairs


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} needs a number, not {text!r}.") from None
