"""What the near-repeat test and the scans share: their limits, and the face of their results."""

import os
import textwrap
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd

from geoppp.basics.errors import InputError, require_count
from geoppp.gis.study.study import Study
from geoppp.models.results.disclosure import BY_DEFAULT, Disclosure
from geoppp.models.results.saving import Record, save_geopackage, save_report
from geoppp.models.results.text import LINE_WIDTH, Noted
from geoppp.output.content import Figure, Layer, Section

FEWEST_REPLICATES, MOST_REPLICATES = 19, 99_999  # with fewer, no p-value can reach 0.05
LONGEST_SECONDS = 900.0  # a judgement of what anyone waits for, on one core


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MonteCarloResult(Noted):
    """What scans and near repeats share.

    Attributes
    ----------
    n_events : int
        The number of events used.
    """

    n_events: int
    _study: Study  # with every note
    _settings: dict[str, Any]
    _disclosure: Disclosure = field(default=BY_DEFAULT)

    @abstractmethod
    def plot(self) -> Figure:
        """The result, as a matplotlib figure."""

    def to_geopackage(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, min_count: int | None = None
    ) -> list[str]:
        """Write the result as layers for QGIS.

        Parameters
        ----------
        path : path
            The file to write, ending in ``.gpkg``.
        overwrite : bool
            Replace a file that exists. An input is never replaced.
        min_count : int, optional
            Hide counts from 1 to one less than this, and what would reveal them.

        Returns
        -------
        list of str
            The names of the layers written.
        """
        shown = Disclosure(min_count=min_count)
        parts = (self._hiding(shown)._layers(), self._record())
        return save_geopackage(path, *parts, overwrite=overwrite, disclosure=shown)

    def to_html(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, min_count: int | None = None
    ) -> None:
        """Write a report in one file.

        Parameters
        ----------
        path : path
            The file to write, ending in ``.html``.
        overwrite, min_count
            As for `to_geopackage`.
        """
        shown = Disclosure(min_count=min_count)
        parts = (self._title(), self._hiding(shown)._sections(), self._record())
        save_report(path, *parts, overwrite=overwrite, disclosure=shown)

    def _hiding(self, disclosure: Disclosure) -> Self:
        return replace(self, _disclosure=disclosure)

    def _record(self) -> Record:
        study = self._study
        made = (study.inputs, study.paths, self._settings, study.notes, self.n_events)
        return Record(self._model, *made)

    @property
    @abstractmethod
    def _model(self) -> str: ...

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _layers(self) -> list[Layer]: ...

    @abstractmethod
    def _sections(self) -> list[Section]: ...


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


def paragraphs(sentences: Iterable[str]) -> list[str]:
    """Lines for the body of a summary."""
    return [textwrap.fill(text, LINE_WIDTH, subsequent_indent="  ") for text in sentences]
