"""The commands that fit no regression: marks, density, risk and near-repeat."""

from typing import Any

import geoppp
from geoppp._util.errors import InputError, require_share
from geoppp._util.notes import Note
from geoppp.cli import inputs
from geoppp.cli.running import Given, finish


def marks(given: Given) -> None:
    events, window = inputs.load(given, placed=given.time is None or given.window is not None)
    bootstrap = given.pick("method", "block_size", "bandwidth", "wrap", "replicates", "seed")
    result = geoppp.bootstrap_marks(
        events, given.column, window=window, **given.pick("time", "statistic", "crs"), **bootstrap
    )
    finish(result, given)


def density(given: Given) -> None:
    check_scoring(given)
    streets = inputs.streets(given, has_area=True)
    if given.zones is not None and given.hotspots is None:
        raise InputError("--zones names the hotspots of --hotspots, which is not given.")
    events, window = inputs.load(given)
    settings = given.pick("bandwidth", "cell_size", "weight", "crs")
    result = geoppp.kernel_density(events, window=window, **settings, **streets)
    finish(result, given, hotspots_and_score(given, result))


def risk(given: Given) -> None:
    events, window = inputs.load(given, type_column=given.column)
    case = given.case if len(given.case) > 1 else given.case[0]
    settings = given.pick("bandwidth", "cell_size", "permutations", "crs", "seed")
    finish(geoppp.relative_risk(events, given.column, case=case, window=window, **settings), given)


def near_repeat(given: Given) -> None:
    distances, days = _edges("--distances", given.distances), _edges("--days", given.days)
    events, _ = inputs.load(given)
    settings = given.pick("metric", "permutations", "crs", "seed")
    result = geoppp.near_repeat(
        events, given.time, distances=distances, days=days, trends=not given.no_trends, **settings
    )
    finish(result, given)


def check_scoring(given: Given) -> None:
    """Refuse hotspots or a score that cannot work, before any work is done."""
    from geoppp.regression.hotspots import SHARE_ARGUMENT

    if given.hotspots is not None:
        require_share(SHARE_ARGUMENT, given.hotspots)
    if given.score_where is not None and given.score is None:
        raise InputError("--score-where picks among the events of --score, which is not given.")


def hotspots_and_score(given: Given, forecast: Any) -> list[Any]:
    """Those that were asked for, as ``include=`` takes them."""
    results = [] if given.hotspots is None else [forecast.hotspots(given.hotspots, given.zones)]
    if given.score is not None:
        score = forecast.score(inputs.events_to_score(given), given.hotspots or 0.05)
        if given.where is not None and given.score_where is None:
            score.notes.append(Note("score_not_filtered"))
        results.append(score)
    return results


def _edges(flag: str, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(part) for part in text.replace(",", " ").replace(";", " ").split()]
    except ValueError:
        raise InputError(
            f"{flag} takes numbers with commas between them, such as 0,7,14; not {text!r}."
        ) from None
