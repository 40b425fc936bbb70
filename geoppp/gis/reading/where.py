"""The `where` filter: comparisons joined by and, or and not. It is parsed here, and never run.

Both spellings that analysts know are taken: QGIS's ``"ward" IN (1, 2) AND kind = 'Theft'`` and
pandas's ``ward in [1, 2] & kind == "Theft"``.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from zoneinfo import ZoneInfo

import pandas as pd

from geoppp.basics.arrays import Bools
from geoppp.basics.errors import InputError
from geoppp.basics.private import are_few_rows, withhold
from geoppp.gis.reading.comparisons import COMPARISONS, DATE_PARTS, Operand, operand
from geoppp.gis.values.clocks import CLOCK, clock_seconds
from geoppp.gis.values.sentinels import doubt_note
from geoppp.notes.note import Note, distinct

_TOKEN = re.compile(
    r"""\s*('(?:[^']|'')*'|"(?:[^"]|"")*"|`[^`]*`|\d{4}-\d\d(?:-\d\d)?(?!\d)|\d\d?(?::\d\d)+"""
    r"|[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!\w)|\w+|[<>=!]=|<>|&&|\|\||\S)"
)
_BARE_VALUE = re.compile(r"[+-]?\.?\d.*|true|false", re.IGNORECASE)
_MAX_DEPTH = 50  # a judgement, well inside Python's limit on recursion


def filter_rows(
    table: pd.DataFrame,
    where: str,
    owner: str,
    *,
    zone: ZoneInfo | None = None,
    private: bool = False,
) -> tuple[Bools, tuple[Note, ...]]:
    """Which rows meet the condition. As in SQL, a comparison with a blank is not met.

    If the rows are ``private``, the notes leave out any value that may be one person's.
    """
    if not isinstance(where, str):
        raise InputError(f"where= must be text, such as \"kind = 'Theft'\", not {where!r}.")
    parser = _Parser(table, owner, where, _TOKEN.findall(_plain_quotes(where)), zone)
    verdict = parser.either(0)
    if parser.tokens:
        raise parser.expected("'and' or 'or'")
    keep, columns = verdict.fillna(False).to_numpy(dtype=bool), parser.columns
    notes = [note for column in columns for note in column.notes]
    if not keep.any():
        said = [note for note in distinct(notes) if note.kind != "filter_value_absent"]
        hints = [*said, *(hint for column in columns for hint in column.absent)]
        raise InputError(" ".join([f"No row of {owner} meets the filter {where!r}.", *hints]))
    for column in columns:
        for doubtful, numbers in column.doubts:
            if (doubtful & keep).any():
                notes.append(doubt_note(column.name, numbers[doubtful & keep]))
    if private:
        withhold(values := {value for column in columns for value in column.private})
        where = filter_without(where, values)
    blanks = Note("filter_blanks", rows=verdict.isna().sum()) if verdict.isna().any() else None
    kept, total = keep.sum(), len(keep)
    note = Note("filter_kept", where=where, kept=kept, total=total, source=owner, blanks=blanks)
    return keep, (*distinct(notes), note)


def all_of(filters: str | Sequence[str] | None) -> str | None:
    """One filter that is met where each of several is."""
    if not isinstance(filters, list | tuple):
        return filters  # type: ignore[return-value]
    if len(filters) <= 1:
        return filters[0] if filters else None
    for text in filters:
        tokens = _TOKEN.findall(_plain_quotes(text)) if isinstance(text, str) else ["("]
        depths = list(accumulate((token == "(") - (token == ")") for token in tokens))
        if not depths or min(depths) < 0 or depths[-1]:
            raise InputError(f"The filter {text!r} is not text with brackets that pair up.")
    return " and ".join(f"({_plain_quotes(text)})" for text in filters)


def filter_values(where: str) -> list[str]:
    """The texts that a filter has in quotation marks."""
    return [_unquote(token) for token in _TOKEN.findall(_plain_quotes(where)) if token[0] in "'\""]


def filter_without(where: str, values: Collection[str]) -> str:
    """The filter with an ellipsis in place of each of these values."""

    def shown(match: re.Match[str]) -> str:
        return match[0].replace(match[1], "…") if _unquote(match[1]) in values else match[0]

    return _TOKEN.sub(shown, _plain_quotes(where)) if values else where


def _plain_quotes(where: str) -> str:
    return where.translate(str.maketrans("‘’“”", "''\"\"")) if "'" not in where else where


@dataclass
class _Parser:
    """Recursive descent. Each rule gives, for every row, true, false or unknown."""

    table: pd.DataFrame
    owner: str
    where: str
    tokens: list[str]
    zone: ZoneInfo | None
    columns: list[Operand] = field(default_factory=list)
    typed: list[str] = field(default_factory=list)  # the values so far

    def either(self, depth: int) -> pd.Series:
        first, verdict = len(self.typed), self.both(depth)
        while self.take("or", "|", "||"):
            verdict = verdict | self.both(depth)
            self.guard(first, ~verdict)
        return verdict

    def both(self, depth: int) -> pd.Series:
        first, verdict = len(self.typed), self.single(depth)
        while self.take("and", "&", "&&"):
            verdict = verdict & self.single(depth)
            self.guard(first, verdict)
        return verdict

    def guard(self, first: int, picked: pd.Series) -> None:
        """Common values pick out a person if few rows have them together."""
        if are_few_rows(picked.sum()):
            self.columns[-1].private.extend(self.typed[first:])

    def single(self, depth: int) -> pd.Series:
        if depth > _MAX_DEPTH:
            raise InputError(f"The filter nests more than {_MAX_DEPTH} deep. Simplify it.")
        if self.take("not", "~", "!"):
            return ~self.single(depth + 1)
        if self.take("("):
            verdict = self.either(depth + 1)
            self.require(")")
            return verdict
        self.columns.append(self.column())
        return self.comparison(self.columns[-1])

    def comparison(self, column: Operand) -> pd.Series:
        if symbol := self.take(*COMPARISONS):
            return column.compare(symbol, self.value())
        if self.take("is"):
            negated = self.take("not")
            self.require("null", "none")
            return ~column.is_blank() if negated else column.is_blank()
        negated = self.take("not")
        if self.take("in"):
            verdict = column.is_among(self.values())
        elif self.take("like", "ilike"):
            verdict = column.is_like(self.value())
        elif self.take("between"):
            verdict = self.between(column)
        else:
            raise self.expected("=, !=, <, <=, >, >=, in, like, between or is null")
        return ~verdict if negated else verdict

    def between(self, column: Operand) -> pd.Series:
        """From one time of day to an earlier one is through midnight."""
        low = self.value()
        self.require("and")
        high = self.value()
        after, before = column.compare(">=", low), column.compare("<=", high)
        start, end = CLOCK.fullmatch(low), CLOCK.fullmatch(high)
        if start and end and clock_seconds(start) > clock_seconds(end):
            return after | before
        self.guard(len(self.typed) - 2, after & before)
        return after & before

    def column(self) -> Operand:
        if not self.tokens or not re.match(r'\w|["`].', self.tokens[0]):
            raise self.expected("a column's name")
        if self.tokens[1:2] == ["("] and (part := self.take(*DATE_PARTS)):
            self.require("(")
            name = _unquote(self.tokens.pop(0)) if self.tokens else ""
            self.require(")")
            return operand(self.table, name, part, self.owner, self.zone)
        if self.tokens[1:2] == ["("]:
            raise self.expected(f"a column's name or one of {', '.join(DATE_PARTS)}")
        return operand(self.table, _unquote(self.tokens.pop(0)), None, self.owner, self.zone)

    def value(self) -> str:
        token = self.tokens[0] if self.tokens else ""
        if not (_BARE_VALUE.fullmatch(token) or re.match("['\"].", token, re.DOTALL)):
            raise self.expected("a number, or text in quotation marks")
        self.typed.append(_unquote(self.tokens.pop(0)))
        return self.typed[-1]

    def values(self) -> list[str]:
        closing = {"(": ")", "[": "]"}[self.require("(", "[")]
        values = [self.value()]
        while self.take(",") and self.tokens[:1] != [closing]:
            values.append(self.value())
        self.require(closing)
        return values

    def take(self, *words: str) -> str | None:
        """Consume the next token if it is one of ``words``."""
        found = self.tokens and self.tokens[0].lower() in words
        return self.tokens.pop(0).lower() if found else None

    def require(self, *words: str) -> str:
        if word := self.take(*words):
            return word
        raise self.expected(repr(words[0]))

    def expected(self, what: str) -> InputError:
        found = f"has {self.tokens[0]!r}" if self.tokens else "ends"
        return InputError(
            f"The filter {self.where!r} (where=, --where) {found} where it needs {what}. A filter "
            "looks like this: offense in ('Robbery', 'Burglary') and `report year` >= 2020"
        )


def _unquote(token: str) -> str:
    quote = token[0]
    return token[1:-1].replace(quote * 2, quote) if quote in "'\"`" else token
