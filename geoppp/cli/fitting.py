"""The steps that `geoppp multitype` and `geoppp intensity` share."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Any

from geoppp.basics.errors import InputError, require_positive
from geoppp.cli.flags.output import OutputOptions
from geoppp.cli.flags.scoring import SCORING
from geoppp.cli.flags.selection import SelectionOptions
from geoppp.cli.groups import GroupOptions, on_cluster, run_groups
from geoppp.cli.options import option
from geoppp.cli.running import print_analysis

CHECKS = "Checking the model"


@dataclass(frozen=True)
class FitOptions(GroupOptions, SelectionOptions):
    zones: Annotated[
        str | None, option("Output", "PATH", "Polygons for residuals and hotspots' names.")
    ] = None
    write_events: Annotated[
        bool,
        option(
            "Output",
            None,
            "For multitype, also write each event's exact place and all its columns. Off by "
            "default.",
            "--events/--no-events",
        ),
    ] = False
    effects: Annotated[
        bool, option(CHECKS, None, "Add the effect curve of each covariate.", "--effects")
    ] = False
    compare_se: Annotated[
        bool, option(CHECKS, None, "Add every standard error that applies.", "--compare-se")
    ] = False
    smooth: Annotated[
        bool,
        option(SCORING, None, "Add the smoothed map: the trend times the clustering.", "--smooth"),
    ] = False
    exceedance: Annotated[
        list[float] | None,
        option(SCORING, "RATIO", "With --smooth, map the chance of so many times the usual rate."),
    ] = None

    @property
    def chooses_or_checks(self) -> bool:
        chooses = self.screen or self.select
        return chooses or self.cross_validate or self.effects or self.compare_se or self.smooth

    def check(self) -> None:
        super().check()
        if self.exceedance and not self.smooth:
            raise InputError("--exceedance is a map of --smooth, which is not given.")
        for ratio in self.exceedance or ():
            require_positive("--exceedance", ratio)

    def smoothed(self, fit: Any) -> list[Any]:
        """The smoothed map and its further exceedances, if it was asked for."""
        if not self.smooth:
            return []
        smoothed = fit.smooth()
        return [smoothed, *map(smoothed.exceedance, dict.fromkeys(self.exceedance or ()))]

    def checks(self, fit: Any) -> list[Any]:
        """The results of the checks that were asked for."""
        from geoppp.models.checks.compare_errors import ErrorComparison

        emptied = fit._fitted.selection and not fit._fitted.formula.terms  # its notes say so
        results = super().checks(fit)
        if self.effects and not emptied:
            results.append(fit.effect())
        if self.compare_se:
            results.append(ErrorComparison(fit._fitted))
        return results


def run_fit(
    function: Callable[..., Any],
    events: Any,
    formula: str,
    arguments: dict[str, Any],
    options: FitOptions,
    out: OutputOptions,
    checks: Callable[[Any, Any], Iterable[Any]] | None = None,
    parallel: bool = False,
) -> None:
    """Fit, run the checks that were asked for, write the files and print the result.

    ``checks`` gives the results of the command's own checks, if any was asked for, from the fit
    and the best map of it. ``parallel`` says that they can use a cluster.
    """
    options.check()
    if options.write_events and not out.output:
        raise InputError("--events adds a layer to the GeoPackage, so it needs -o.")
    if options.zones and not (out.output or out.report):
        raise InputError("--zones sets the zones of the residuals, so it needs -o or --report.")
    if options.scheduler and not (options.by or parallel):
        raise InputError(
            "--scheduler shares out groups or simulations: add --by, --envelope or --scan."
        )
    if options.by and (checks or options.chooses_or_checks):
        raise InputError(
            "--by fits one formula to every group, so it takes no option that chooses, checks or "
            "smooths a model. For those, pick one group with --where."
        )
    with on_cluster(options.scheduler):
        if options.by:
            run_groups(
                function, events, formula, arguments,
                by=options.by, zones=options.zones, write_events=options.write_events, out=out,
            )  # fmt: skip
            return
        fit = options.choose(function(events, formula, **arguments))
        results, maps = options.checks(fit), options.smoothed(fit)
        own = checks(fit, maps[0] if maps else fit) if checks else ()
        finish_fit(fit, [*results, *maps, *own], out, options.zones, options.write_events)


def finish_fit(
    fit: Any, results: list[Any], out: OutputOptions, zones: str | None = None, events: bool = False
) -> None:
    """Write the files that were asked for, and print the fit with the results of its checks."""
    from geoppp.models.presenting.files import write_files
    from geoppp.models.presenting.small_classes import require_no_small_class
    from geoppp.models.results.disclosure import Disclosure

    layers, notes, selection = list[str](), list[Any](), fit._fitted.selection
    shown = Disclosure(events, out.min_count)
    if out.output or out.report:
        layers, notes, shown = write_files(
            fit._fitted,
            geopackage=out.output,
            report=out.report,
            zones=zones,
            disclosure=shown,
            include=results,
            overwrite=out.overwrite,
        )
    else:
        require_no_small_class(fit._fitted.solution, shown.least)
    figures = selection._json() if selection else {}
    figures |= {t.name: t.table for t in fit._fitted.solution.tables if t.name == "concentration"}
    print_analysis(
        fit,
        out,
        notes=notes,
        layers=layers,
        figures=figures,
        checks=[*fit._fitted.solution.own_checks(fit._fitted.uncertainty), *results],
        disclosure=shown,
    )
