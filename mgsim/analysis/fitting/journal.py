"""A fit's folder, and the record of its runs from which it resumes. Only the first rank uses it.

The search is deterministic. So a restart begins it again, and finds the runs so far in the record.
"""

import json
from pathlib import Path
from typing import Any

from mgsim.errors import InputError
from mgsim.run.options import Options
from mgsim.storage.files import FORMAT_VERSION, append_text, check_version, write_text, writing


class Journal:
    """`problem` is a digest of all that the outcome of a run depends on, besides its settings."""

    def __init__(self, folder: Path, problem: str) -> None:
        self._problem, self._path = problem, folder / "runs.jsonl"
        self.report, self.figure = folder / "fit.json", folder / "fit.png"
        self.input, self.stop_request = folder / "input.toml", folder / "STOP"
        self.outcomes: dict[tuple[str, ...], dict[str, Any]] = {}

    def open(self, options: Options) -> None:
        """Refuses a folder in which something would be lost."""
        attempt, results = options.allocation.attempt, (self.report, self.figure, self.input)
        job = attempt and [attempt.job, attempt.cluster]
        head, *records = self._read() or [{}]
        if head:
            check_version(self._path, head["format_version"])
        is_same = head.get("problem") == self._problem
        resumes = options.restart or (attempt and attempt.requeues and head.get("job") == job)
        if not head and (foreign := next(filter(Path.exists, results), None)):
            raise InputError(
                f"{foreign}: is not part of a fit, and would be replaced. Choose another --output."
            )
        if head and not (resumes and is_same) and not options.overwrite:
            what = "a fit of another input or other data. Replace"
            if is_same:
                what = "an earlier fit. Continue it with --restart, replace"
            raise InputError(
                f"{self._path.parent}: holds {what} it with --overwrite, or give another --output."
            )
        records = records if resumes and is_same else []
        with writing(self._path.parent):
            for path in (*results, self.stop_request):
                path.unlink(missing_ok=True)
        head = {"format_version": FORMAT_VERSION, "problem": self._problem, "job": job}
        write_text(self._path, "".join(f"{json.dumps(line)}\n" for line in (head, *records)))
        self.outcomes = {tuple(record.pop("settings")): record for record in records}

    def add(self, settings: tuple[str, ...], outcome: dict[str, Any]) -> None:
        self.outcomes[settings] = outcome
        append_text(self._path, f"{json.dumps({'settings': settings, **outcome})}\n")

    def write_report(self, report: dict[str, Any]) -> None:
        content = {"format_version": FORMAT_VERSION, **report}
        write_text(self.report, json.dumps(content, indent=2, allow_nan=False) + "\n")

    def _read(self) -> list[dict[str, Any]]:
        """Up to any line that a killed fit left unfinished."""
        found = []
        try:
            with self._path.open(encoding="utf-8") as file:
                for line in file:
                    found.append(json.loads(line))
        except (FileNotFoundError, ValueError):
            pass
        except OSError as error:
            raise InputError(f"{self._path}: cannot be read: {error.strerror}.") from None
        return found
