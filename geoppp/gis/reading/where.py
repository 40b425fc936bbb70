"""The `where` filter: comparisons joined by and, or and not. It is parsed here, and never run.

Both spellings that analysts know are taken: QGIS's ``"ward" IN (1, 2) AND kind = 'Theft'`` and
pandas's ``ward in [1, 2] & kind == "Theft"``.
"""

import re
from dataclasses import dataclass, field

import pandas as pd

from geoppp.basics.arrays import Bools
from geoppp.basics.errors import InputError
from geoppp.gis.reading.comparisons import COMPARISONS, DATE_PARTS, Operand, operand
from geoppp.notes.note import Note, distinct

_TOKEN = re.compile(
    r"""\s*('(?:[^']|'')*'|"(?:[^"]|"")*"|`[^`]*`|\d{4}-\d\d-\d\d"""
    r"|[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!\w)|\w+|[<>=!]=|<>|&&|\|\||\S)"
)
_BARE_VALUE = re.compile(r"[+-]?\.?\d.*|true|false", re.IGNORECASE)
_MAX_DEPTH = 50  # a judgement, well inside Python's limit on recursion


def filter_rows(table: pd.DataFrame, where: str, owner: str) -> tuple[Bools, tuple[Note, ...]]:
    """Which rows meet the condition. As in SQL, a comparison with a blank is not met."""
    if not isinstance(where, str):
        raise InputError(f"where= must be text, such as \"kind = 'Theft'\", not {where!r}.")
    plain = where.translate(str.maketrans("‘’“”", "''\"\"")) if "'" not in where else where
    parser = _Parser(table, owner, where, _TOKEN.findall(plain))
    verdict = parser.either(0)
    if parser.tokens:
        raise parser.expected("'and' or 'or'")
    keep = verdict.fillna(False).to_numpy(dtype=bool)
    notes = distinct(parser.notes)
    if not keep.any():
        raise InputError(" ".join([f"No row of {owner} meets the filter {where!r}.", *notes]))
    blanks = Note("filter_blanks", rows=verdict.isna().sum()) if verdict.isna().any() else None
    kept, total = keep.sum(), len(keep)
    note = Note("filter_kept", where=where, kept=kept, total=total, source=owner, blanks=blanks)
    return keep, (*notes, note)


@dataclass
class _Parser:
    """Recursive descent. Each rule gives, for every row, true, false or unknown."""

    table: pd.DataFrame
    owner: str
    where: str
    tokens: list[str]
    notes: list[Note] = field(default_factory=list)

    def either(self, depth: int) -> pd.Series:
        verdict = self.both(depth)
        while self.take("or", "|", "||"):
            verdict = verdict | self.both(depth)
        return verdict

    def both(self, depth: int) -> pd.Series:
        verdict = self.single(depth)
        while self.take("and", "&", "&&"):
            verdict = verdict & self.single(depth)
        return verdict

    def single(self, depth: int) -> pd.Series:
        if depth > _MAX_DEPTH:
            raise InputError(f"The filter nests more than {_MAX_DEPTH} deep. Simplify it.")
        if self.take("not", "~", "!"):
            return ~self.single(depth + 1)
        if self.take("("):
            verdict = self.either(depth + 1)
            self.require(")")
            return verdict
        column = self.column()
        verdict = self.comparison(column)
        self.notes += column.notes
        return verdict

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
            verdict = column.compare(">=", self.value())
            self.require("and")
            verdict = verdict & column.compare("<=", self.value())
        else:
            raise self.expected("=, !=, <, <=, >, >=, in, like, between or is null")
        return ~verdict if negated else verdict

    def column(self) -> Operand:
        if not self.tokens or not re.match(r'\w|["`].', self.tokens[0]):
            raise self.expected("a column's name")
        if self.tokens[1:2] == ["("] and (part := self.take(*DATE_PARTS)):
            self.require("(")
            name = _unquote(self.tokens.pop(0)) if self.tokens else ""
            self.require(")")
            return operand(self.table, name, part, self.owner)
        if self.tokens[1:2] == ["("]:
            raise self.expected(f"a column's name or one of {', '.join(DATE_PARTS)}")
        return operand(self.table, _unquote(self.tokens.pop(0)), None, self.owner)

    def value(self) -> str:
        token = self.tokens[0] if self.tokens else ""
        if not (_BARE_VALUE.fullmatch(token) or re.match("['\"].", token, re.DOTALL)):
            raise self.expected("a number, or text in quotation marks")
        return _unquote(self.tokens.pop(0))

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
