"""The sections of a fitted model's report, written for a reader who is not a statistician."""

from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from geoppp.basics.errors import counted
from geoppp.models.fit import Fit
from geoppp.models.formulas.parsing import INTERCEPT
from geoppp.models.presenting import plots
from geoppp.models.presenting.layers import Maps, type_slugs
from geoppp.models.presenting.sentences import findings, readable_terms
from geoppp.models.results import references
from geoppp.output.content import Bullets, Picture, Section, Shading, Table, VectorLayer
from geoppp.stats.clustering.pair_correlation import is_clustered

if TYPE_CHECKING:
    from geoppp.models.intensity.result import IntensityFit

NOT_CAUSES = (
    "These are associations, not causes. Something that the model leaves out, or the way events "
    "are reported and recorded, may explain them."
)
OF_PLACES = "They describe places, and say nothing about the people who live there."
INDEPENDENT = "These intervals take events to be independent, and are too narrow if they cluster."
UNCLUSTERED = (
    "With no clustering to allow for, the standard errors are those of independent events."
)
ESTIMATORS = {
    "cl": "maximising the Poisson composite likelihood",
    "wcl": "weighted composite likelihood, which gives less weight where events cluster",
    "ql": "quasi-likelihood, which uses the fitted pair correlation to weight places efficiently",
}
ERRORS = {
    "poisson": (
        "Standard errors take events to be independent. If events cluster, the intervals are too "
        "narrow.",
        (),
    ),
    "pcf-ratios": (
        "Standard errors are sandwich estimates that allow for clustering, from kernel estimates "
        "of the ratios of the types' pair correlation functions (Hessellund et al., 2019).",
        (references.MULTINOMIAL,),
    ),
    "pcf": (
        "Standard errors are sandwich estimates that allow for clustering through a parametric "
        "pair correlation function (Guan, Jalilian and Waagepetersen, 2015).",
        (references.QUASI_LIKELIHOOD,),
    ),
    "blocks": (
        "Standard errors allow for clustering by the block variance estimator of Guan.",
        (references.BLOCK_VARIANCE,),
    ),
    "thinned-bootstrap": (
        "Standard errors allow for clustering by the thinned block bootstrap, as Guan "
        "describes it.",
        (references.BLOCK_VARIANCE,),
    ),
    "subsampling": (
        "Standard errors allow for clustering by subsampling square blocks (Biscio and "
        "Waagepetersen, 2018).",
        (references.SUBSAMPLING,),
    ),
    "jackknife": (
        "Standard errors allow for clustering by deleting one square block at a time, a jackknife "
        "form of the subsampling estimator of Biscio and Waagepetersen (2018).",
        (references.SUBSAMPLING,),
    ),
}


def title(fit: Fit) -> str:
    if fit._model == "multitype":
        return f"What goes with each type of {fit._design.formula.response}"
    return "What goes with more events"


def sections(fit: Fit, maps: Maps) -> list[Section]:
    found = [_findings(fit), _estimates(fit)]
    if maps.rasters:
        found.append(_surfaces(fit, maps))
    if maps.residuals and maps.zones and len(maps.zones.polygons) > 1:
        draw = partial(plots.residual_map, maps.residuals, maps.zones)
        found.append(_residuals(maps.residuals, Picture(draw, "Standardised residuals, z.")))
    return [*found, _clustering(fit), methods(fit)]


def caution(fit: Fit) -> str:
    """A column of the events, such as age, does describe people."""
    return NOT_CAUSES if fit._sampler.event_names else f"{NOT_CAUSES} {OF_PLACES}"


def _findings(fit: Fit) -> Section:
    events, types = counted(fit.n_events, "event"), list(type_slugs(fit))
    exposure = fit._settings.get("exposure")
    if types:
        opening = (
            f"This compares the places of {events} of {len(types)} types. All odds are against "
            f"{types[-1]}: they are the events of a type for each event of {types[-1]} in the "
            "same place. Higher odds mean a different mix of types, not more events in all."
        )
    else:
        unit = f"per unit of {exposure}" if exposure else "per km²"
        opening = f"This relates the rate of {events}, {unit}, to the features of their places."
    if not (sentences := findings(fit)):
        return Section("Findings", [opening, "The model has no covariates.", caution(fit)])
    compared = "events" if fit._sampler.event_names else "places"
    reading = (
        f"Each line compares {compared} that differ in one feature and are alike in the others. A "
        "ratio of 1 means no link. Where the 95% interval includes 1, the data do not show which "
        "way the link goes, which is not proof that there is none."
    )
    warnings = [caution(fit), *[INDEPENDENT] * (fit._settings["se"] == "poisson")]
    if fit._selection is not None:
        warnings.append("The terms were chosen from these data, so the intervals are too narrow.")
    return Section("Findings", [opening, Bullets(sentences), reading, *warnings])


def _estimates(fit: Fit) -> Section:
    table = fit.coefficients
    ratio = "odds ratio" if fit._model == "multitype" else "rate ratio"
    columns = [name for name in ("type", "term", "estimate", "se", "se_poisson") if name in table]
    shown = table[[*columns, "p_value"]].assign(
        term=readable_terms(table["term"]),
        **{ratio: table["ratio"], "ci_low": table["ratio_low"], "ci_high": table["ratio_high"]},
    )
    caption = (
        f"Estimates are on the log scale. The {ratio} is for one whole unit of the term, and so is "
        f"its interval. For the {INTERCEPT}, it is the {ratio.split()[0]} where every term is zero."
    )
    picture = Picture(partial(plots.coefficient_plot, fit), _widening(fit, table))
    return Section("Estimates", [picture, Table("coefficients", shown, caption)])


def _widening(fit: Fit, table: pd.DataFrame) -> str:
    if fit._uncertainty.settings["se"] == "poisson":
        return INDEPENDENT
    if _is_unclustered(fit):
        return UNCLUSTERED
    factor = float(np.median(table["se"] / table["se_poisson"]))
    return (
        f"Read the blue intervals, which allow for clustering. Their errors are typically "
        f"{factor:.1f} times those of the grey ones, which an ordinary regression would give."
    )


def _is_unclustered(fit: Fit) -> bool:
    """Whether errors that would allow for clustering have fallen back on Poisson's."""
    same = np.array_equal(fit._uncertainty.covariance, fit._poisson)
    return same and fit._settings["se"] != "poisson"


def _surfaces(fit: Fit, maps: Maps) -> Section:
    caption = "What the model expects at each place. It is not a smoothed map of the events."
    if fit._model == "multitype":
        caption = (
            "The probability that an event at each place is of each type. This is not the risk "
            "that an event happens. Each map has its own scale."
        )
    draw = partial(plots.surface_map, fit, maps.rasters)
    return Section("Fitted maps", [Picture(draw, caption)])


def _residuals(layer: VectorLayer, picture: Picture) -> Section:
    z = layer.table[[style.column for style in layer.styles if isinstance(style, Shading)]]
    beyond, total = int((z.abs() > 2).sum().sum()), int(z.notna().sum().sum())
    text = (
        "A residual is the events observed in a zone less those expected, and z measures it in "
        "standard deviations. Red zones have more events than the model expects, and blue ones "
        f"fewer. Here {beyond:,} of {total:,} values lie beyond ±2, where chance alone would put "
        f"about {0.0455 * total:,.0f}. Neighbouring "
        "zones of one colour suggest a feature that the model lacks. Where very few events are "
        "expected, a single one can give a large z."
    )
    return Section("Where the model misses", [text, picture])


def _clustering(fit: Fit) -> Section:
    if types := list(type_slugs(fit)):
        caption = (
            f"How much each pair of types lies together at each distance, as a ratio to how much "
            f"{types[-1]} lies with itself, once the covariates are allowed for. Above 1, the "
            "pair clusters more than that, and below 1 less."
        )
    else:
        caption = (
            "Pairs of events at each distance, over the pairs expected if events were independent. "
            f"Above 1, events cluster more than the covariates explain. {_curve_words(fit)}"
        )
    return Section("Clustering", [Picture(partial(plots.pcf_plot, fit), caption)])


def _curve_words(fit: Fit) -> str:
    first = cast("IntensityFit", fit)._first
    if first.is_masked:
        return "The events lie on too few sites for this to be measured, so no curve was fitted."
    if first.is_fixed:
        return f"The model's curve was given, not fitted: {fit.pcf}."
    return f"Fitted: {fit.pcf}." if is_clustered(fit.pcf) else "No such clustering was found."


def methods(fit: Fit) -> Section:
    settings = fit._settings
    if fit._model == "multitype":
        cited = references.MULTINOMIAL
        model = (
            "The type of each event was modelled by semi-parametric multinomial logistic "
            "regression (Hessellund et al., 2019). All types share a background intensity, which "
            "cancels from the odds and need not be known."
        )
    else:
        cited = references.QUASI_LIKELIHOOD
        offset = (
            f", times the density of {settings['exposure']}" if settings.get("exposure") else ""
        )
        # Without clustering to weight by, all three methods are the first.
        method = str(settings["method"]) if is_clustered(fit.pcf) else "cl"
        model = (
            f"The intensity of events was modelled as a log-linear function of the covariates"
            f"{offset}. It was estimated by {ESTIMATORS[method]} (Guan, Jalilian and "
            "Waagepetersen, 2015)."
        )
    errors, more = (UNCLUSTERED, ()) if _is_unclustered(fit) else ERRORS[str(settings["se"])]
    text = (
        f"{model} The formula was {settings['formula']}. {errors} Distances and areas were "
        f"measured in {settings['crs']}."
    )
    return Section("Methods", [text], (cited, *more))
