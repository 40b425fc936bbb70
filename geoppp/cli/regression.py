"""The commands that fit a model: multitype and intensity."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import geoppp
from geoppp._util.errors import InputError, listed, require_positive
from geoppp.cli import inputs
from geoppp.cli.analyses import check_scoring, hotspots_and_score
from geoppp.cli.running import Given, finish, flag_of
from geoppp.cli.scan import SCAN_LIMITS
from geoppp.regression.error_methods import METHODS, SUITED, Method, resolve_method

_PATIENCE = 10  # seconds to wait for the scheduler; workers get six times as long
# The options that tune a choice among terms, and the steps that each can tune.
_STEPS = {
    "keep": ("select", "screen"),
    "select_level": ("select",),
    "l1_ratio": ("screen",),
    "cv_formula": ("cross_validate",),
    "folds": ("cross_validate", "screen"),
    "cv_block_size": ("cross_validate", "screen"),
}
_AFTER_A_FIT = ("screen", "select", "cross_validate", "effects", "compare_se", "smooth")


def multitype(given: Given) -> None:
    streets = inputs.streets(given, has_area=True)
    covariates, response = inputs.covariates(given), given.formula.partition("~")[0].strip(" `")
    events, window = inputs.load(given, time=given.time, type_column=response)
    if given.time and inputs.time_column(given, events) == given.time[0]:
        raise InputError(
            "Here --time only joins several columns. Put one column of dates straight into the "
            f"formula, as in trend({given.time[0]})."
        )
    arguments = {
        "window": window,
        "covariates": inputs.with_loaded_window(covariates, given.window, window),
        "se": standard_errors(given, "multitype"),
        **given.pick("baseline", "crs", "seed"),
        **streets,
    }
    _fit(geoppp.fit_multitype, events, arguments, given, given.zones)


def intensity(given: Given) -> None:
    check_scoring(given)
    _check_tests(given)
    streets = inputs.streets(given, has_area=bool(given.window or given.count))  # counts by segment
    covariates = inputs.covariates(given)
    events, window = inputs.load(given, time=given.time)
    covariates = inputs.with_loaded_window(covariates, given.window, window)
    if given.exposure_per_km2:
        covariates = inputs.with_density_exposure(covariates, given.exposure, window)
    arguments = {
        "window": window,
        "covariates": covariates,
        "se": standard_errors(given, "intensity"),
        "time": inputs.time_column(given, events),
        **given.pick("exposure", "method", "pcf", "cell_size", "crs", "seed", "period"),
        **given.pick("population", "strata", "expected"),
        **streets,
    }

    def checks(fit: Any, best_map: Any) -> list[Any]:
        envelope = [fit.envelope(**given.pick("simulations"))] if given.envelope else []
        scan = [fit.scan(**given.pick(*SCAN_LIMITS))] if given.scan else []
        return [*envelope, *scan, *hotspots_and_score(given, best_map)]

    if given.write_events and not given.scan:
        raise InputError("--events writes the cases in each cluster, so it needs --scan.")
    simulates = given.envelope or given.scan
    checked = simulates or given.pick("hotspots", "score")
    only_names_hotspots = given.hotspots is not None and not (given.has_layers or given.report)
    zones = None if only_names_hotspots else given.zones
    _fit(
        geoppp.fit_intensity, events, arguments, given, zones,
        checks if checked else None, parallel=simulates,
    )  # fmt: skip


def standard_errors(given: Given, model: str) -> Method | str:
    """The ``se`` argument of the fit functions."""
    tuning = given.pick(size="block_size") | given.pick("overlap", "max_distance", "bandwidth")
    method = resolve_method(given.se, model)
    tunes_ratios = tuning.keys() & {"max_distance", "bandwidth"}
    if method is None and tunes_ratios and "pcf-ratios" in SUITED[model]:
        method = METHODS["pcf-ratios"]()
    for field in tuning:
        if not hasattr(method, field):
            flag = "--block-size" if field == "size" else flag_of(field)
            takers = [name for name, kind in METHODS.items() if hasattr(kind, field)]
            raise InputError(
                f"{flag} does not apply to --se {given.se}. It goes with --se {listed(takers)}."
            )
    return "auto" if method is None else replace(method, **tuning)


def _check_tests(given: Given) -> None:
    """Refuse a scan or an envelope that cannot work, before anything is fitted."""
    if limits := given.pick(*SCAN_LIMITS):
        from geoppp.regression.scanning import ScanOptions

        if not given.scan:
            flag = flag_of(next(iter(limits)))
            raise InputError(f"{flag} is an option of --scan, which is not given.")
        ScanOptions(**limits)
    if given.simulations is not None:
        from geoppp.regression.rates.envelope import require_simulations

        if not given.envelope:
            raise InputError("--simulations sets the size of --envelope, which is not given.")
        require_simulations(given.simulations)


def _fit(
    function: Callable[..., Any],
    events: Any,
    arguments: dict[str, Any],
    given: Given,
    zones: str | None,
    checks: Callable[[Any, Any], Iterable[Any]] | None = None,
    parallel: bool = False,
) -> None:
    """Fit, run the checks that were asked for, write the files and print the result.

    ``zones`` are those of the residuals. ``checks`` gives the results of the command's own checks,
    if any was asked for, from the fit and the best map of it. ``parallel`` says that they can use
    a cluster.
    """
    _check_steps(given)
    if zones and not (given.has_layers or given.report):
        raise InputError("--zones sets the zones of the residuals, so it needs -o or --report.")
    if given.scheduler and not (given.by or parallel):
        raise InputError(
            "--scheduler shares out groups or simulations: add --by, --envelope or --scan."
        )
    if given.by and (checks or any(given.pick(*_AFTER_A_FIT).values())):
        raise InputError(
            "--by fits one formula to every group, so it takes no option that chooses, checks or "
            "smooths a model. For those, pick one group with --where."
        )
    if given.by and zones and not given.has_layers:
        raise InputError(
            "With --by, --zones sets the zones of the residual layers, so it needs -o."
        )
    with on_cluster(given.scheduler):
        if given.by:
            fit = geoppp.fit_groups(function, events, given.formula, by=given.by, **arguments)
            results = []
        else:
            fit = _with_chosen_terms(function(events, given.formula, **arguments), given)
            results, maps = _model_checks(fit, given), _smoothed_maps(fit, given)
            results += [*maps, *(checks(fit, maps[0] if maps else fit) if checks else ())]
        finish(fit, given, results, zones=zones, events=given.write_events)


def _check_steps(given: Given) -> None:
    """Refuse an option whose step was not asked for."""
    for name in given.pick(*_STEPS):
        if not any(given.pick(*_STEPS[name]).values()):
            steps = " or ".join(map(flag_of, _STEPS[name]))
            raise InputError(f"{flag_of(name)} goes with {steps}.")
    if given.exceedance and not given.smooth:
        raise InputError("--exceedance is a map of --smooth, which is not given.")
    for ratio in given.exceedance or ():
        require_positive("--exceedance", ratio)


def _with_chosen_terms(fit: Any, given: Given) -> Any:
    """The fit after the screen and then selection, as far as they were asked for."""
    if given.screen:
        fit = fit.screen(**given.pick("l1_ratio", "keep", "folds", block_size="cv_block_size"))
    return fit.select(**given.pick("keep", level="select_level")) if given.select else fit


def _model_checks(fit: Any, given: Given) -> list[Any]:
    from geoppp.regression.compare_errors import ErrorComparison

    results = []
    if given.cross_validate:
        blocks = given.pick("folds", block_size="cv_block_size")
        results.append(fit.cross_validate(given.cv_formula, **blocks))
    emptied = fit._fitted.selection and not fit._fitted.formula.terms  # its notes say so
    if given.effects and not emptied:
        results.append(fit.effect())
    if given.compare_se:
        results.append(ErrorComparison(fit._fitted))
    return results


def _smoothed_maps(fit: Any, given: Given) -> list[Any]:
    """The smoothed map and its further exceedances, if it was asked for."""
    if not given.smooth:
        return []
    smoothed = fit.smooth()
    return [smoothed, *map(smoothed.exceedance, dict.fromkeys(given.exceedance or ()))]


@contextmanager
def on_cluster(address: str | None) -> Iterator[None]:
    """Send parallel work to the Dask scheduler at ``address``. None leaves it on local cores."""
    if address is None:
        yield
        return
    import joblib

    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: python -m pip install distributed") from None
    try:
        client = Client(address, timeout=_PATIENCE)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Give the address that `dask "
            "scheduler` prints, or leave out --scheduler to use this computer."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=6 * _PATIENCE)
        except TimeoutError:
            raise InputError(
                f"The Dask scheduler at {address!r} has no workers. Start some with `dask worker "
                f"{address}`."
            ) from None
        with joblib.parallel_config(backend="dask"):
            yield
