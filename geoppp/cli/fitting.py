"""The steps that `geoppp multitype` and `geoppp intensity` share."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Any

import geoppp
from geoppp.basics.errors import InputError, require_positive
from geoppp.cli.flags.output import OutputOptions
from geoppp.cli.flags.scoring import SCORING
from geoppp.cli.flags.selection import SelectionOptions
from geoppp.cli.groups import GroupOptions, on_cluster
from geoppp.cli.options import option
from geoppp.cli.running import finish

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
    if options.by and options.zones and not out.output:
        raise InputError(
            "With --by, --zones sets the zones of the residual layers, so it needs -o."
        )
    shown: dict[str, Any] = {"zones": options.zones, "events": options.write_events}
    with on_cluster(options.scheduler):
        if options.by:
            finish(
                geoppp.fit_groups(function, events, formula, by=options.by, **arguments),
                out,
                **shown,
            )
            return
        fit = options.choose(function(events, formula, **arguments))
        results, maps = options.checks(fit), options.smoothed(fit)
        own = checks(fit, maps[0] if maps else fit) if checks else ()
        finish(fit, out, [*results, *maps, *own], **shown)
