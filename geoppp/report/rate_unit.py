"""The unit in which a rate is shown: per km², per km of street, or per so many of an exposure."""

import math
import re
from dataclasses import dataclass, replace

from geoppp._util.text import significant
from geoppp.io.content import RasterLayer
from geoppp.io.names import name_words

# A name is of residents if it has one of the first words, and no other but the second.
_YEAR = r"(19|20)\d\d|[012]0"  # other numbers may be ages
_RESIDENTS = re.compile(
    rf"(tot(al)?)?(pop|popn|population|residents?|inhabitants)(est|tot(al)?)?({_YEAR})?"
)
_ASIDES = re.compile(r"tot(al)?|est(imate)?|all|census|(19|20)\d\d")
_PLURAL = re.compile(r"[a-z]{2,}[^\W\d_siu]s|tested|people|children|men|women|staff")
_CUSTOMARY = {1000: 1.0, 100_000: 0.1}  # each multiple, with the lowest rate that it is used for


@dataclass(frozen=True)
class RateUnit:
    """Stored rates are per one of the exposure. Shown ones are ``factor`` times those."""

    mean: float = math.nan  # the stored rate of the whole window
    exposure: str | None = None
    is_on_streets: bool = False
    is_yearly: bool = False
    is_added_up: bool = False  # the exposure, over rows that may be years or may be age groups
    has_standard: bool = False  # the exposure is of expected events
    is_amount: bool = False  # it is that, or the number tested: it grows with time as events do
    per: float | None = None  # the factor, if the user chose it

    @property
    def factor(self) -> float:
        if self.per is not None:
            return self.per
        if (
            self.exposure is None
            or self.has_standard
            or (self.mean >= 1 and not self._is_of_residents)
        ):
            return 1
        fitting = (factor for factor, low in _CUSTOMARY.items() if factor * self.mean >= low)
        return next(fitting, int(10 ** math.ceil(-math.log10(self.mean))))

    @property
    def text(self) -> str:
        """As in "per 1,000 residents a year"."""
        is_yearly = self.is_yearly and not (self.is_amount and self.exposure)
        return f"per {self._denominator}{' a year' if is_yearly else ''}"

    def worded(self, stored: float) -> str:
        return f"{significant(self.factor * stored)} {self.text}"

    def overall(self, like: "RateUnit | None" = None) -> str:
        """The mean, with the time that it is over. ``like`` lends its factor."""
        rate = (like or self).worded(self.mean)
        if self.has_standard:
            return f"{significant(self.mean)} times the expected number of events"
        if self.is_added_up:
            shape = "segment" if self.is_on_streets else "polygon"
            return f"{rate}, with the exposure added up over each {shape}'s rows"
        return rate if self.is_yearly else f"{rate} over the period of the data"

    def of_band(self, name: str) -> "RateUnit":
        """Of a band or a column: ``rate`` is per exposure, and the other is per area or length."""
        return self if name == "rate" else replace(self, mean=math.nan, exposure=None)

    def scaled(self, layer: RasterLayer) -> RasterLayer:
        return replace(layer, values=self.factor * layer.values)

    @property
    def _denominator(self) -> str:
        if self.exposure is None:
            return "km of street" if self.is_on_streets else "km²"
        if self.has_standard:
            return "expected event"
        if self.factor == 1:
            return f"unit of {self.exposure}"
        if self._is_of_residents:
            return f"{self.factor:,.10g} residents"
        is_plural = _PLURAL.fullmatch(self.exposure.casefold())
        return f"{self.factor:,.10g} {'' if is_plural else 'units of '}{self.exposure}"

    @property
    def _is_of_residents(self) -> bool:
        words = [word for word in name_words(self.exposure) if not _ASIDES.fullmatch(word)]
        return bool(words) and all(map(_RESIDENTS.fullmatch, words))
