"""Numbers as spreadsheets write them, in a file whose decimal mark has to be found."""

import math
import re
from collections.abc import Iterable

# "1,234" is about one in Lisbon and over a thousand in London.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}%?")
_SIMPLE = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_TIDY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
    | {"E": "e", "D": "e", "d": "e"}  # Fortran writes 1.0D-3
    | {chr(code + 0xFEE0): chr(code) for code in b"0123456789+-.,%"}  # their full-width forms
)
_OTHER_MARK = {".": ",", ",": "."}


def _tidy(cell: str) -> str:
    """Without the padding, or the marks that keep a number as text."""
    text = " ".join(cell.split()).translate(_TIDY).removeprefix("'").replace(" %", "%")
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def _read(text: str, mark: str) -> float | None:
    """The value with this decimal mark, or None if it then is not a number."""
    body = text.removesuffix("%")
    whole, point, rest = body.partition(mark)
    if grouped := re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*", whole):
        whole = whole.replace(grouped[1], "")
    if "." in whole or not _SIMPLE.fullmatch(number := whole + "." * len(point) + rest):
        return None
    if body == text:
        return float(number)
    digits, _, exponent = number.partition("e")
    return float(f"{digits}e{int(exponent or 0) - 2}")  # a division would round a second time


def _evident_mark(text: str) -> str | None:
    readable = [mark for mark in ".," if _read(text, mark) is not None]
    return readable[0] if len(readable) == 1 else None


class NumberReader:
    """Reads the cells of one file. It never guesses where that could change a value.

    Arguments:
        mark: the decimal mark, if the user stated it.
        sample: cells that show which mark the file uses.
        usual: the mark that goes with the file's delimiter.
    """

    def __init__(self, mark: str | None, sample: Iterable[str], usual: str) -> None:
        self.stated = mark
        seen = {_evident_mark(_tidy(cell)) for cell in sample} - {None} or {usual}
        self.mark = mark or (seen.pop() if len(seen) == 1 else None)

    def __call__(self, cell: str) -> float:
        value = float(cell) if self.mark == "." and _SIMPLE.fullmatch(cell) else self._slowly(cell)
        if not math.isfinite(value):
            raise ValueError(f"{cell.strip()!r} is too large")
        return value

    def _slowly(self, cell: str) -> float:
        text = _tidy(cell)
        if not text:
            raise ValueError("the cell is empty")
        if not self.stated and _AMBIGUOUS.fullmatch(text) and (self.mark or "none") not in text:
            raise ValueError(f"{text!r} is ambiguous; state the decimal mark with --decimal")
        mark = self.mark or "."
        for candidate in [mark] if self.stated else [mark, _OTHER_MARK[mark]]:
            if (value := _read(text, candidate)) is not None:
                return value
        with_mark = f" with the decimal mark {mark!r}" if self.stated else ""
        raise ValueError(f"{cell.strip()!r} is not a number{with_mark}")
