"""How a multitype model is spoken of and drawn."""

from collections.abc import Mapping

import pandas as pd

from geoppp.basics.names import slugs
from geoppp.models.regression.solution import Wording
from geoppp.models.results.references import MULTINOMIAL
from geoppp.output.content import Picture, Shading
from geoppp.output.drawings.plots import Curve, CurvePlot, Panel

MOST_CROSSED = 7  # the colours of a plot. With more types, each is shown with itself alone


def multitype_wording(response: str, counts: Mapping[str, int], snap: float | None) -> Wording:
    """``counts`` has the events of each type, with the baseline last.

    On streets there is a ``snap``, and the segments take the place of the surfaces.
    """
    *_, baseline = counts
    events, named = sum(counts.values()), list(zip(counts, slugs(counts), strict=True))
    noun = "event" if response.casefold() == "type" else response
    each = ", ".join(f"{kind} {count:,}" for kind, count in counts.items())
    on_streets = (
        f" Each event took the covariates of the nearest street within {snap:g} m." if snap else ""
    )
    return Wording(
        model="multitype",
        title=f"What goes with each type of {noun}",
        heading=(
            f"Multitype regression of {events:,} events: {each}",
            f"Odds of each type against the baseline, {baseline}",
        ),
        opening=f"The odds of a type are its events for each event of {baseline} in the same "
        "place. Higher odds mean a different mix of types, not more events in all.",
        measure="odds",
        against=f" against {baseline}",
        response="Probability",
        surfaces={
            f"probability_{slug}": (kind, f"Probability that an event here is {kind}")
            for kind, slug in named
            if not snap
        },
        surface_legend="Probability",
        surface_caption="The probability that an event at each place is of each type. This is not "
        "the risk that an event happens. Each map has its own scale.",
        residual_styles=tuple(
            Shading(kind, f"z_{slug}", "z", "No events, or z undefined") for kind, slug in named
        ),
        methods="The type of each event was modelled by semi-parametric multinomial logistic "
        "regression (Hessellund et al., 2019). All types share a background intensity, which "
        f"cancels from the odds and need not be known.{on_streets}",
        citation=MULTINOMIAL,
    )


def ratio_picture(table: pd.DataFrame, types: tuple[str, ...]) -> Picture:
    pairs = dict(list(table.groupby(["type_a", "type_b"], sort=False)))
    pairs |= {(second, first): rows for (first, second), rows in pairs.items()}
    panels = []
    for kind in types[:-1]:
        partners = {f"With {other}": other for other in types}
        if len(types) > MOST_CROSSED:
            partners = {"With itself": kind, f"With {types[-1]}": types[-1]}
        rows = {label: pairs[kind, other] for label, other in partners.items()}
        curves = [Curve(label, pair["r"], pair["ratio"]) for label, pair in rows.items()]
        panels.append(Panel(kind, curves, "Distance (m)", f"Ratio to {types[-1]}", reference=1))
    caption = (
        f"How much each pair of types lies together at each distance, as a ratio to how much "
        f"{types[-1]} lies with itself, once the covariates are allowed for. Above 1, the pair "
        "clusters more than that, and below 1 less."
    )
    return Picture(lambda: CurvePlot(panels), caption)
