"""``geoppp simulate``."""

import inspect
from pathlib import Path
from typing import Any

import geoppp
from geoppp._util.errors import InputError, counted, require_choice
from geoppp.cli.inputs import covariates, joined_window, with_density_exposure
from geoppp.cli.running import Given, flag_of, print_result

PROCESSES = ("poisson", "lgcp", "thomas", "determinantal")


def simulate(given: Given) -> None:
    from geoppp.io.content import VectorLayer
    from geoppp.io.inputs import notes_of, with_origin
    from geoppp.report.files import save
    from geoppp.report.record import Report

    require_choice("PROCESS", given.process, PROCESSES)
    name, rate = _intensity(given.process, given.intensity, given.coefficient)
    options = {
        "exposure": given.exposure,
        "variance": given.variance,
        "scale": given.scale,
        "loadings": _pairs("--loading", given.loading) if given.loading else None,
        "shared_scale": given.shared_scale,
        "cell_size": given.cell_size,
        "crs": given.crs,
        "seed": given.seed,
        "period": given.period,
    }
    options, sources = _applicable(name, options), covariates(given)
    inputs = {"window": given.window} | {key: str(_source(each)) for key, each in sources.items()}
    for key, covariate in sources.items():
        if streets := getattr(covariate, "along", None):
            inputs[f"{key} streets"] = streets
    zones = joined_window(given)
    if given.exposure_per_km2:
        sources = with_density_exposure(sources, given.exposure, with_origin(zones))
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
    layers = save(report, given.output, None, given.overwrite)
    result = {"n_events": len(events), "notes": notes, "settings": settings, "layers": layers}
    text = f"Simulated {counted(len(events), 'event')}."
    print_result(text, result, [given.output], as_json=given.json, quiet=given.quiet)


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
        flag = "--loading" if key == "loadings" else flag_of(key)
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
