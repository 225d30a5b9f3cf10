"""The layout of an output folder, and who may write in it. Only the first rank changes it."""

import errno
import fcntl
import json
import re
from pathlib import Path
from typing import IO, Any

from mgsim.errors import InputError
from mgsim.storage.checkpoints import find_checkpoints
from mgsim.storage.files import DRAFT_SUFFIX, FORMAT_VERSION, draft_of, write_text, writing
from mgsim.storage.snapshots import find_snapshots
from mgsim.storage.xdmf import POINTS_FILE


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
        study = [path / name for name in ("study.csv", "study_history.csv", "study.png")]
        self._named = [self.index, self.points, self.series, *study, self.input, self.summary]
        self.stop_request = path / "STOP"
        self._lock: IO[str] | None = None

    def files(self) -> list[Path]:
        """The files here that have the names of a run's own, with the checkpoints first."""
        numbered = [*find_checkpoints(self.checkpoints), *find_snapshots(self.fields)]
        return [*numbered, *(path for path in self._named if path.exists())]

    def holds_a_run(self) -> bool:
        """Whether mgsim wrote those files. The summary is the first to come and the last to go."""
        try:
            return "format_version" in json.loads(self.summary.read_text(encoding="utf-8"))
        except (OSError, ValueError, TypeError):
            return bool(find_checkpoints(self.checkpoints))

    def lock(self) -> None:
        """Create the folder and keep other runs out. The lock ends with this process."""
        if self._lock is not None:
            return
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = (self.path / ".lock").open("a")
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be written: {error.strerror}. "
                "Choose another folder with --output."
            ) from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Any other error means a file system without locks, which must not stop the run.
            if error.errno in (errno.EAGAIN, errno.EACCES):
                self.unlock()
                raise InputError(
                    f"{self.path}: another run is writing here. "
                    "Wait for it to end, or choose another folder with --output."
                ) from None

    def unlock(self) -> None:
        if self._lock is not None:
            self._lock.close()
            self._lock = None

    def tidy(self, *, clear: bool) -> None:
        """Remove what a killed run left half written, and with `clear` the earlier run too."""
        drafts = [*map(draft_of, self._named)]
        for folder in (self.fields, self.checkpoints):
            pattern = rf"\d+\.h5{re.escape(DRAFT_SUFFIX)}"
            drafts += [path for path in folder.glob("*") if re.fullmatch(pattern, path.name)]
        with writing(self.path):
            for path in [*drafts, *(self.files() if clear else []), self.stop_request]:
                path.unlink(missing_ok=True)
            self.fields.mkdir(exist_ok=True)
            self.checkpoints.mkdir(exist_ok=True)

    def rotate_checkpoints(self, keep: int) -> None:
        with writing(self.checkpoints):
            for path in find_checkpoints(self.checkpoints)[:-keep]:
                path.unlink()

    def write_summary(self, summary: dict[str, Any]) -> None:
        content = {"format_version": FORMAT_VERSION, **summary}
        write_text(self.summary, json.dumps(content, indent=2, allow_nan=False) + "\n")
