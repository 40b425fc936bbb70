"""Which comparisons of a trial are made, and when none can be."""

from dataclasses import dataclass

import numpy as np

from geoppp._util.accept import unless_accepted
from geoppp._util.errors import FitError
from geoppp._util.notes import Note
from geoppp.analyses.trial import BUFFER, CONTROL, TREATED, Contrast, Incomparable, Trial, total

MAX_BUSIER = 4.0  # set by hand: a site's count over the busiest untreated one's, to be compared


@dataclass(frozen=True, eq=False)
class Evaluation:
    """``treated`` and ``buffer`` are against the user's controls, or else against like places."""

    trial: Trial
    treated: Contrast
    buffer: Contrast | None
    against_rest: Contrast | None  # of the treated sites, unless no ground stays untreated
    against_like: Contrast | None  # likewise, beside the user's controls
    notes: tuple[Note, ...]

    def share_busier(self, times: float) -> float:
        return _share_busier(self.trial, self.treated, times)


def evaluate(trial: Trial, *, has_controls: bool = False) -> Evaluation:
    site = trial.ground.site_of_row
    grounds = {
        "rest": np.isinf(trial.closes),
        "controls": np.append(trial.role, -1)[site] == CONTROL,
    }

    def contrasts(role: int, *kinds: str) -> list[Contrast | None]:
        """Of each kind, or None if some of the sites have nothing to be compared with."""
        parts: dict[str, list[Contrast]] = {kind: [] for kind in kinds}
        for group in trial.groups(role):
            for kind in list(parts):
                try:
                    is_like = kind == "like"
                    part = (
                        trial.like_places(group) if is_like else trial.plainly(group, grounds[kind])
                    )
                    parts[kind] = [total([*parts[kind], part])]
                except Incomparable:
                    del parts[kind]
        found = [parts[kind][0] if kind in parts else None for kind in kinds]
        return [each if each and each.expected.any() else None for each in found]

    if not trial.totals(trial.count)[trial.sites(TREATED)].any():
        raise FitError("The treated area has no events, so there is no change to estimate.")
    main = "controls" if has_controls else "like"
    treated, rest, *others = contrasts(TREATED, main, "rest", *["like"] * has_controls)
    if treated is None:
        raise FitError(_NO_CONTROLS if has_controls else _NO_PLACES)
    notes: list[Note] = []
    if (share := _share_busier(trial, treated, MAX_BUSIER)) > 0.5:
        notes.append(unless_accepted(Note("none_as_busy", share=share, limit=MAX_BUSIER)))
    like = others[0] if others else None
    if like and _share_busier(trial, like, MAX_BUSIER) > 0.5:
        like = None
    if like:
        (log, low, high), given = trial.estimate(like)[0], trial.estimate(treated)[0][0]
        if not low <= given <= high:
            change, given = 100 * np.expm1([log, given])
            notes.append(Note("controls_disagree", change=change, given=given))
    buffer = None
    if len(trial.sites(BUFFER)):
        (buffer,) = contrasts(BUFFER, main)
        notes += [] if buffer else [Note("buffer_incomparable")]
    return Evaluation(trial, treated, buffer, rest, like, tuple(notes))


def _share_busier(trial: Trial, contrast: Contrast, times: float) -> float:
    """Of the earlier events, those in sites so many times as busy as any untreated place."""
    earlier = trial.totals(trial.count)[contrast.sites, 0]
    return float(earlier @ (contrast.busier > times) / max(earlier.sum(), 1))


_NO_PLACES = (
    "No place is comparable: the untreated ground has room for too few places like the treated "
    "ones, or too few events. Without them, a change cannot be told from regression to the mean. "
    "Give a larger window, a smaller buffer (buffer=, --buffer), or your own control areas "
    "(controls=, --controls)."
)
_NO_CONTROLS = (
    "The control areas need events both before and after the day, outside the buffer, and the "
    "treated area needs some before it. Check the areas and the date."
)
