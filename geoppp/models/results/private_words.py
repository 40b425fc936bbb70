"""A command without the values that were typed into it and may be one person's."""

import re
from collections.abc import Collection, Sequence

from geoppp.gis.formats.sources import PATH_OPTIONS
from geoppp.gis.reading.where import filter_without
from geoppp.gis.values.names import fold

_FILTERS, _LISTS = ("--where", "--score-where"), ("--missing", "--merge")
_AFTER_PATH = re.compile(rf"\|(subset|missing)=(.*?)(?=\|(?:{'|'.join(PATH_OPTIONS)})=|$)", re.S)


def without_values(words: Sequence[str], values: Collection[str]) -> list[str]:
    """The words, with an ellipsis for each of the values in a filter, a code or a merge."""
    parts = {fold(part) for value in values for part in re.split("[=,]", value)}

    def shown(flag: str, text: str) -> str:
        if flag in (*_FILTERS, "subset"):
            return filter_without(text, values)
        if flag in (*_LISTS, "missing"):
            return re.sub("[^=,]+", lambda part: "…" if fold(part[0]) in parts else part[0], text)
        return _AFTER_PATH.sub(lambda option: f"|{option[1]}={shown(*option.groups())}", text)

    result = []
    for before, word in zip(["", *words], words, strict=False):
        flag, equals, text = word.partition("=")
        is_joined = flag in (*_FILTERS, *_LISTS)
        result.append(flag + equals + shown(flag, text) if is_joined else shown(before, word))
    return result
