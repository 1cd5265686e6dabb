"""The output of a sweep while it is being written, from which an interrupted run goes on."""

import json
import os
import sys
import time
from collections import Counter
from pathlib import Path
from types import TracebackType
from typing import IO

from .files import is_special, publish, replacing

# What a power cut may cost. Each save waits for the disk.
_SECONDS_BETWEEN_SAVES = 1.0


def _claim(file: IO[bytes]) -> None:
    """Keep a second run out of this file. The system lets go of it when the process ends."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(f"Another sweep is writing {file.name}.") from None
        except OSError:
            return  # some network file systems have no locks


class Journal:
    """Rows go to `NAME.partial`, and `NAME.partial.json` says how much of that is complete.

    Attributes:
        done: how many problems have been written.
        failures: how many of them failed, by cause.
    """

    def __init__(self, path: Path, fingerprint: str, resume: bool) -> None:
        if is_special(path):
            raise ValueError(f"{path} is not an ordinary file.")
        self._path, self._fingerprint = path.resolve(), fingerprint
        self.partial = self._path.with_name(self._path.name + ".partial")
        self._ledger = self._path.with_name(self._path.name + ".partial.json")
        self._file = self.partial.open("ab")
        try:
            _claim(self._file)
            self._state = self._recall() if resume and self._file.tell() else (0, 0, Counter())
        except BaseException:
            self._file.close()
            raise
        self._file.truncate(self._state[0])
        self._save()

    @property
    def done(self) -> int:
        return self._state[1]

    @property
    def failures(self) -> Counter[str]:
        return self._state[2]

    @property
    def is_empty(self) -> bool:
        return self._state[0] == 0

    def _recall(self) -> tuple[int, int, Counter[str]]:
        try:
            saved = json.loads(self._ledger.read_bytes())
            state = int(saved["bytes"]), int(saved["done"]), Counter[str](saved["failures"])
            matches = saved["fingerprint"] == self._fingerprint and state[0] <= self._file.tell()
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            matches = False
        if not matches:
            raise ValueError(
                f"{self.partial} is from a run with another input, model or options, or has been "
                "changed. Pass --restart to discard it, or choose another --out."
            )
        return state

    def _save(self) -> None:
        self._file.flush()
        os.fsync(self._file.fileno())
        saved = dict(zip(["bytes", "done", "failures"], self._state, strict=True))
        with replacing(self._ledger) as draft:
            draft.write_text(json.dumps(saved | {"fingerprint": self._fingerprint}))
        self._saved_at = time.monotonic()

    def append(self, text: str, problems: int, failures: Counter[str]) -> None:
        size = self._state[0] + self._file.write(text.encode())
        self._file.flush()
        # One assignment, so that an interrupt finds the three in agreement.
        self._state = size, self.done + problems, self.failures + failures
        if time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES:
            self._save()

    def __enter__(self) -> "Journal":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        with self._file:
            self._save()
        if error is None:
            publish(self.partial, self._path)
        elif self.done == 0:
            self.partial.unlink()
        if error is None or self.done == 0:
            self._ledger.unlink()
