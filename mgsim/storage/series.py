"""The table of time series, as CSV. Only the first rank uses it."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from mgsim.errors import InputError
from mgsim.storage.files import sync, write_text, writing


def read_rows(path: Path) -> list[dict[str, str]]:
    """Every whole row, as text by column. A killed run may have left part of one at the end."""
    text = path.read_text(encoding="utf-8-sig", errors="replace") if path.exists() else ""
    whole = text.partition("\0")[0].rpartition("\n")[0]
    try:
        rows = list(csv.DictReader(io.StringIO(whole)))
        if any(None in row or not float(row["t"]) >= 0 for row in rows):
            raise ValueError("a row is malformed")
    except (csv.Error, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {error}. Mend it, or move it away.") from None
    return rows


class SeriesFile:
    """Starts a table, or continues one from its last row at or before `keep_until`.

    A column that an earlier part of the run had stays, and is blank where it has no value.
    """

    def __init__(self, path: Path, names: Sequence[str], keep_until: float | None) -> None:
        self.path = path
        earlier = [] if keep_until is None else read_rows(path)
        rows = [row for row in earlier if keep_until is not None and float(row["t"]) <= keep_until]
        self.last_time = float(rows[-1]["t"]) if rows else None
        self._columns = list(dict.fromkeys(["t", *(rows[0] if rows else ()), *names]))
        write_text(path, self._text([{name: name for name in self._columns}, *rows]))

    def append(self, time: float, values: Mapping[str, float]) -> None:
        row = {name: repr(float(value)) for name, value in {"t": time, **values}.items()}
        with writing(self.path), self.path.open("a", encoding="utf-8", newline="") as file:
            file.write(self._text([row]))
        self.last_time = time

    def sync(self) -> None:
        with writing(self.path):
            sync(self.path)

    def _text(self, rows: Iterable[Mapping[str, str]]) -> str:
        text = io.StringIO()
        csv.DictWriter(text, self._columns, lineterminator="\n").writerows(rows)
        return text.getvalue()
