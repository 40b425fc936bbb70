"""The figure that analysts quote: how little of the streets holds half of the events."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geoppp.models.results.references import CONCENTRATION
from geoppp.models.segments.table import SegmentCounts
from geoppp.output.content import Section, Table
from geoppp.output.numbers import percent_text
from geoppp.stats.streets.concentration import length_holding, length_holding_by_chance

EVENT_SHARES = (0.25, 0.5, 0.75, 1.0)


@dataclass(frozen=True, eq=False)
class Concentration:
    table: pd.DataFrame  # by ``event_share``: the ``length_share``, and that ``by_chance``

    @classmethod
    def of(cls, counts: SegmentCounts, seed: int = 0) -> "Concentration":
        used, shares = counts.modelled > 0, np.array(EVENT_SHARES)
        length, streets = counts.modelled[used], counts.streets
        shared = 0 if counts.study.count else streets.count_at_junctions(counts.position)
        junctions = streets.junction_shares()[used], shared
        columns = {
            "event_share": shares,
            "length_share": length_holding(counts.observed[used], length, shares),
            "by_chance": length_holding_by_chance(
                round(counts.observed.sum()), length, shares, seed, *junctions
            ),
        }
        return cls(pd.DataFrame(columns))

    @property
    def sentence(self) -> str:
        half = self.table.iloc[EVENT_SHARES.index(0.5)]
        found, chance = percent_text(half.length_share), percent_text(half.by_chance)
        return f"Half of the events lie on {found} of the street length; chance would give {chance}"

    @property
    def layer(self) -> Table:
        about = "The share of the street length that holds a share of the events, and by chance"
        return Table("concentration", self.table, about)

    @property
    def section(self) -> Section:
        shown = self.table.map(percent_text).set_axis(
            ["Events", "Street length", "By chance"], axis=1
        )
        reading = (
            f"{self.sentence}. Segments are taken in order of their events per km. Where events "
            "are few, chance alone leaves most segments empty, so compare the two figures. The "
            "segments were picked on these events, and will hold a smaller share of later ones."
        )
        caption = "Chance is the same number of events, scattered evenly along the streets."
        return Section("Concentration", [reading, Table("", shown, caption)], (CONCENTRATION,))
