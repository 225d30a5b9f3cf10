"""The layout of an output folder, and who may write in it. Only the first rank changes it."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from mgsim.errors import RunError
from mgsim.storage.checkpoints import find_checkpoints
from mgsim.storage.files import (
    FORMAT_VERSION,
    check_version,
    find_drafts,
    overwrite_text,
    write_text,
    writing,
)
from mgsim.storage.lock import Lock
from mgsim.storage.snapshots import find_snapshots
from mgsim.storage.xdmf import POINTS_FILE

# Those that `mgsim plot` draws. They go with their run, lest they be taken for the next one's.
PICTURES = (
    *("fields", "history", "isosurface", "series", "s_curve", "spectra", "closure", "against"),
    *("flame", "unconditional"),
)
_TABLES = ("study.csv", "study_history.csv", "study.png", "flamelets.h5")


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.fields = path / "fields"
        self.checkpoints = path / "checkpoints"
        self.index = path / "fields.xdmf"
        self.points = path / POINTS_FILE
        self.series = path / "series.csv"
        self.input = path / "input.toml"
        self.summary = path / "summary.json"
        tables = [path / name for name in _TABLES]
        self._named = [self.index, self.points, self.series, *tables, self.input, self.summary]
        self.plots = path / "plots"
        self.stop_request = path / "STOP"
        self._lock: Lock | None = None
        self._has_own_summary = False

    def files(self) -> list[Path]:
        """The files here that have the names of a run's own, with the checkpoints first."""
        numbered = [*find_checkpoints(self.checkpoints), *find_snapshots(self.fields)]
        return [*numbered, *(path for path in self._named if path.exists())]

    def read_summary(self) -> dict[str, Any]:
        """Empty if there is none of mgsim's. Its version stands for all the folder's text files."""
        try:
            summary = json.loads(self.summary.read_text(encoding="utf-8"))
            version = int(summary["format_version"])
        except (OSError, ValueError, TypeError, KeyError):
            return {}
        check_version(self.summary, version)
        return summary

    def read_input(self) -> dict[str, Any] | None:
        try:
            return tomllib.loads(self.input.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return None

    def holds_a_run(self) -> bool:
        """Whether mgsim wrote those files. The summary is the first to come and the last to go."""
        return bool(self.read_summary() or find_checkpoints(self.checkpoints))

    def lock(self) -> None:
        """Create the folder and keep other runs out."""
        self._lock = self._lock or Lock(self.path)

    def unlock(self) -> None:
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    def tidy(self, *, clear: bool) -> None:
        """Remove what a killed run left half written, and with `clear` the earlier run too."""
        drafts = find_drafts(self.path, "|".join(re.escape(path.name) for path in self._named))
        for folder in (self.fields, self.checkpoints):
            drafts += find_drafts(folder, r"\d+\.h5")
        pictures = [self.plots / f"{name}.png" for name in PICTURES]
        with writing(self.path):
            for path in [
                *drafts,
                *([*pictures, *self.files()] if clear else []),
                self.stop_request,
            ]:
                path.unlink(missing_ok=True)
            self.fields.mkdir(exist_ok=True)
            self.checkpoints.mkdir(exist_ok=True)

    def rotate_checkpoints(self, keep: int) -> None:
        with writing(self.checkpoints):
            for path in find_checkpoints(self.checkpoints)[:-keep]:
                path.unlink()

    def write_summary(self, summary: dict[str, Any]) -> None:
        content = {"format_version": FORMAT_VERSION, **summary}
        text = json.dumps(content, indent=2, allow_nan=False) + "\n"
        try:
            write_text(self.summary, text)
        except RunError:
            # On a disk that is still full, a failed run must not go on saying that it is running.
            if not (summary["status"] == "failed" and self._has_own_summary):
                raise
            overwrite_text(self.summary, text)
        self._has_own_summary = True
