"""A table of Riemann problems: find its header, and read its rows."""

import re
from collections.abc import Iterator
from itertools import count, islice, takewhile
from typing import NamedTuple

from .._system import split_variables
from .model import Model
from .numbers import NumberReader
from .records import Record, find_encoding, records

_DELIMITERS = ",;\t| "
_ROWS_BEFORE_HEADER = 100
# The decimal mark is judged from so many rows. A later cell that contradicts it is still read
# rightly or refused.
_SAMPLE_ROWS = 1000


class Problem(NamedTuple):
    line: int
    numbers: list[float]  # the left state, the right state, the parameters; or empty
    cells: list[str]
    fault: str  # why there are no numbers


def _key(heading: str, fold: bool) -> str:
    bare = re.sub(r"[\W_]", "", heading)
    return bare.casefold() if fold else bare


def _spellings(side: str, variable: str) -> list[str]:
    return [side + variable, variable + side, variable + side[0], variable + side[0].upper()]


def _assign(headings: list[str], wanted: dict[str, list[str]]) -> dict[str, int]:
    """The column of each wanted name that has one. Letter case counts only to settle a tie."""
    columns: dict[str, int] = {}
    for index, heading in enumerate(headings):
        matches = [name for name in wanted if name == heading.strip()]
        for fold in (False, True):
            key = _key(heading, fold)
            matches = matches or [
                name for name, forms in wanted.items() if key in (_key(f, fold) for f in forms)
            ]
        if len(matches) > 1:
            raise ValueError(f"The column {heading!r} could be {' or '.join(matches)}. Rename it.")
        if matches and columns.setdefault(matches[0], index) != index:
            first = headings[columns[matches[0]]]
            raise ValueError(f"The columns {first!r} and {heading!r} both give {matches[0]}.")
    return columns


class Header(NamedTuple):
    """What the cells of one record would mean, if it were the header."""

    record: Record
    delimiter: str
    variables: tuple[str, ...]
    columns: dict[str, int]
    optional: list[str]  # the algebraic entries of the right state
    missing: list[str]


def _variables(model: Model, headings: list[str]) -> tuple[str, ...]:
    """The system's names or, if it has none, as many of U0, U1, ... as there are columns for."""
    keys = {_key(heading, fold=True) for heading in headings}
    present = takewhile(lambda i: keys & set(_spellings("left", f"u{i}")), count())
    return model.system.names(max(1, len(list(present))))


def _as_header(model: Model, record: Record, delimiter: str) -> Header:
    variables = _variables(model, record.cells)
    states = {f"{side}_{v}": _spellings(side, v) for side in ("left", "right") for v in variables}
    columns = _assign(record.cells, states | {name: [name] for name in model.parameters})
    optional = [f"right_{variables[i]}" for i in split_variables(model.system, len(variables))[1]]
    missing = [name for name in states if name not in columns and name not in optional]
    return Header(record, delimiter, variables, columns, optional, missing)


def _find_header(model: Model, content: bytes, encoding: str) -> Header:
    candidates, clash = [], None
    for delimiter in _DELIMITERS:
        for record in islice(records(content, encoding, delimiter), _ROWS_BEFORE_HEADER):
            try:
                candidates.append(_as_header(model, record, delimiter))
            except ValueError as error:  # which a title may cause too
                clash = clash or ValueError(f"Line {record.line}: {error}")
                continue
            if not candidates[-1].missing:
                return candidates[-1]
        if clash and delimiter == _DELIMITERS[-2]:  # spaces would split its headings apart
            break
    if clash:
        raise clash
    if not candidates:
        raise ValueError("The input is empty.")
    best = max(candidates, key=lambda header: (len(header.columns), -header.record.line))
    raise ValueError(
        f"The header needs the columns {', '.join(best.missing)}. "
        f"Line {best.record.line} has: {', '.join(best.record.cells)[:200]}"
    )


class StateTable:
    """The problems in a file. Iterating reads them again, so that none need stay in memory."""

    def __init__(
        self, model: Model, content: bytes, encoding: str | None, decimal: str | None
    ) -> None:
        self._content, self._defaults = content, model.parameters
        self._encoding = find_encoding(content, encoding)
        self._header = header = _find_header(model, content, self._encoding)
        self.variables, self.columns = header.variables, header.columns
        self.parameters = [name for name in model.parameters if name in self.columns]
        self.inputs = [f"{side}_{v}" for side in ("left", "right") for v in self.variables]
        self.inputs += self.parameters
        self.count, filled = 0, set()
        unnamed = [i for i, heading in enumerate(header.record.cells) if not heading.strip()]
        for record in self._rows():
            self.count += 1
            filled |= {i for i in unnamed if any(map(str.strip, record.cells[i : i + 1]))}
        self.others = {
            index: heading.strip()
            for index, heading in enumerate(header.record.cells)
            if index not in self.columns.values() and (heading.strip() or index in filled)
        }
        rows = islice(self._rows(), _SAMPLE_ROWS)
        sample = (c for row in rows for i in self.columns.values() for c in row.cells[i : i + 1])
        self._number = NumberReader(decimal, sample, "," if header.delimiter == ";" else ".")

    def _rows(self) -> Iterator[Record]:
        first = self._header.record
        for record in records(self._content, self._encoding, self._header.delimiter):
            if record.line > first.line and record.cells != first.cells:
                yield record

    def _value(self, cells: list[str], name: str) -> float:
        cell = cells[self.columns[name]] if name in self.columns else ""
        if not cell.strip():
            if name in self._defaults:
                return self._defaults[name]
            if name in self._header.optional:
                return self._value(cells, name.replace("right", "left", 1))
        try:
            return self._number(cell)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None

    def _problem(self, record: Record) -> Problem:
        width = len(self._header.record.cells)
        cells = record.cells + [""] * (width - len(record.cells))
        try:
            if record.fault:
                raise ValueError(record.fault)
            if any(map(str.strip, cells[width:])):
                raise ValueError(f"there are more cells than the header's {width}")
            return Problem(record.line, [self._value(cells, n) for n in self.inputs], cells, "")
        except ValueError as error:
            return Problem(record.line, [], cells, str(error))

    def __iter__(self) -> Iterator[Problem]:
        return map(self._problem, self._rows())
