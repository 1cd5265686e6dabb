"""The records of a delimited file, whatever its encoding and however damaged some of them are."""

import codecs
import csv
import io
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from .options import note

_MARKS = [  # UTF-32's begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SAMPLE_BYTES = 4096


class Record(NamedTuple):
    line: int
    cells: list[str]
    fault: str = ""


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # In UTF-16, every other byte of a digit or a Latin letter is zero.
    sample = content[:_SAMPLE_BYTES]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_damaged_utf8(content: bytes) -> bool:
    """Whether more of the characters beyond ASCII are sound UTF-8 than are not."""
    if content.isascii():
        return False
    text = content.decode("utf-8", "replace")
    damaged = text.count("\N{REPLACEMENT CHARACTER}")
    return 0 < damaged < (len(text) - len(text.encode("ascii", "ignore"))) / 2


def find_encoding(content: bytes, stated: str | None) -> str:
    if content.startswith(_WORKBOOKS):
        raise ValueError("The input is a workbook or an archive. Save the sheet as CSV.")
    known = stated or _marked_encoding(content)
    if not known and _is_damaged_utf8(content):
        note("The input is UTF-8 with some damaged bytes, which are replaced. See --encoding.")
        return "utf-8"
    for encoding in [known] if known else ["utf-8", "cp1252"]:
        try:
            content.decode(encoding)
        except LookupError:
            raise ValueError(f"There is no encoding {encoding!r}.") from None
        except UnicodeError:
            continue
        if not known and encoding == "cp1252":
            note("The input is not UTF-8, so it is read as Windows-1252. See --encoding.")
        return encoding
    raise ValueError(f"The input is not {known or 'UTF-8'} text. Name its code with --encoding.")


def records(content: bytes, encoding: str, delimiter: str) -> Iterator[Record]:
    """The records that are not blank. A quote that is never closed spoils its own line only."""
    source = io.TextIOWrapper(io.BytesIO(content), encoding, "replace", newline=None)
    # A byte-order mark is left where files were joined, and DOS ended a file with Ctrl-Z.
    numbered = enumerate((line.lstrip("\ufeff").rstrip("\x1a") for line in source), start=1)
    put_back: deque[tuple[int, str]] = deque()
    taken: list[tuple[int, str]] = []

    def lines() -> Iterator[str]:
        while entry := put_back.popleft() if put_back else next(numbered, None):
            taken.append(entry)
            yield entry[1]

    def reader(lines: Iterator[str], strict: bool) -> Iterator[list[str]]:
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)

    def alone(line: str) -> tuple[list[str], str]:
        try:
            cells = next(reader(iter([line.rstrip("\n")]), strict=False))
        except csv.Error as error:
            return [], str(error)
        return cells, "a quotation mark is not closed" * (line.count('"') % 2)

    parsed = reader(lines(), strict=True)
    while True:
        taken.clear()
        try:
            cells, fault = next(parsed), ""
        except StopIteration:
            return
        except csv.Error:
            cells, fault = alone(taken[0][1])
            put_back.extendleft(reversed(taken[1:]))
            parsed = reader(lines(), strict=True)
        if fault or any(map(str.strip, cells)):
            yield Record(taken[0][0], cells, fault)
