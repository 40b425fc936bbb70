"""What the near-repeat test and the scans share: their limits, and the face of their results."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from geoppp.basics.errors import InputError, require_count
from geoppp.gis.study.study import Study
from geoppp.models.results.report import Report
from geoppp.models.results.result import Saved
from geoppp.output.content import Figure

FEWEST_REPLICATES, MOST_REPLICATES = 19, 99_999  # with fewer, no p-value can reach 0.05
LONGEST_SECONDS = 900.0  # a judgement of what anyone waits for, on one core


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MonteCarloResult(Saved):
    """What scans and near repeats share.

    Attributes
    ----------
    n_events : int
        The number of events used.
    """

    n_events: int
    _study: Study  # with every note
    _settings: dict[str, Any]

    @abstractmethod
    def plot(self) -> Figure:
        """The result, as a matplotlib figure."""

    def _whole(self, model: str, heading: list[str], body: list[str], **parts: Any) -> Report:
        """Its Report, whose title is the first line of the heading."""
        study = self._study
        return Report(
            heading,
            body,
            study.notes,
            title=heading[0],
            model=model,
            n_events=self.n_events,
            inputs=study.inputs,
            paths=study.paths,
            settings=self._settings,
            **parts,
        )


def require_replicates(name: str, value: int) -> None:
    require_count(f"{name}= (--{name})", value, FEWEST_REPLICATES)
    if value > MOST_REPLICATES:
        raise InputError(f"{name}= (--{name}) can be at most {MOST_REPLICATES:,}, not {value:,}.")


def require_switch(name: str, value: object) -> None:
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.")


def too_slow(what: str, seconds: float, remedies: Iterable[str]) -> InputError:
    time = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
    return InputError(
        f"{what} would take about {time} on one core, past the limit of "
        f"{LONGEST_SECONDS / 60:.0f} minutes. Use {', or '.join(remedies)}."
    )


def length_text(metres: float) -> str:
    return f"{metres / 1000:,.6g} km" if metres >= 1000 else f"{metres:.6g} m"


def p_clause(value: float) -> str:
    return f"p = {value:.3f}" if value >= 0.001 else f"p = {value:.5f}"


def with_nulls(table: pd.DataFrame) -> pd.DataFrame:
    """With None for every kind of blank, for JSON."""
    return table.astype(object).where(table.notna(), None)
