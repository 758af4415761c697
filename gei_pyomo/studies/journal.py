"""The finished points of a sweep, on disk as soon as each is done."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from gei_pyomo.errors import InputError


class Journal:
    """One line of JSON per point, after a first line that says which sweep this is."""

    def __init__(self, out: Path, fingerprint: str) -> None:
        self.path = self.path_for(out)
        self.entries: dict[int, Any] = {}
        header = json.dumps({"sweep": fingerprint}).encode() + b"\n"
        try:
            lines = self.path.read_bytes().splitlines(keepends=True) if self.path.exists() else []
            if (len(lines) > 1 and lines[0] != header) or (
                lines and not lines[0].startswith(header[: min(10, len(lines[0]))])
            ):
                raise InputError(
                    f"{self.path}: holds the rows of another, unfinished sweep. Finish that one, delete the file, or "
                    "choose another name."
                )
            kept = len(header) if lines and lines[0] == header else 0
            for line in lines[1:]:
                try:
                    position, entry = json.loads(line)
                except (ValueError, TypeError):
                    break  # the line that a kill cut short
                if not line.endswith(b"\n"):
                    break
                self.entries[position], kept = entry, kept + len(line)
            self._stream = self.path.open("ab")
            self._stream.truncate(kept)
            self._write(b"" if kept else header)
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written: {error.strerror}.") from None

    @staticmethod
    def path_for(out: Path) -> Path:
        return out.with_name(out.name + ".partial")

    def _write(self, line: bytes) -> None:
        self._stream.write(line)
        self._stream.flush()
        os.fsync(self._stream.fileno())

    def add(self, position: int, entry: Any) -> None:
        self._write(json.dumps([position, entry]).encode() + b"\n")
        self.entries[position] = entry

    def close(self, finished: bool) -> None:
        self._stream.close()
        if finished or not self.entries:
            self.path.unlink(missing_ok=True)
