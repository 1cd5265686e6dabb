"""Write files so that none is ever left half overwritten, and no cell is ever a formula."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PLAIN_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


def as_text(cell: str) -> str:
    """With a leading apostrophe, if a spreadsheet would otherwise evaluate it."""
    bare = cell.strip()
    is_formula = bare.startswith(("=", "+", "-", "@")) and not _PLAIN_NUMBER.fullmatch(bare)
    return "'" + cell if is_formula else cell


def is_special(path: Path) -> bool:
    """A device or a pipe, which must not be replaced by a file."""
    return path.exists() and not path.is_file()


def publish(draft: Path, path: Path) -> None:
    """Put a finished file in place, in one step."""
    if path.exists():
        shutil.copymode(path, draft)
    os.replace(draft, path)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A place to write what becomes `path` if the block ends well."""
    if is_special(path):
        yield path
        return
    path = path.resolve()
    draft = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield draft
        publish(draft, path)
    finally:
        draft.unlink(missing_ok=True)
