"""What a run says: a bar on a terminal, and plain periodic lines in a log."""

import contextlib
import math
import os
import shutil
import sys
import time
from pathlib import Path
from typing import Any

_FIRST_INTERVAL, _LONGEST_INTERVAL = 5.0, 300.0  # seconds between lines
_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun")


class Log:
    """Prints on one rank. `speaks` is False on the others."""

    def __init__(self, *, speaks: bool) -> None:
        self._speaks = speaks
        self._bar: Any = None
        self.warned: list[str] = []  # kept even if nothing is printed

    def say(self, text: str) -> None:
        if self._bar is not None:
            self._bar.write(text)
        elif self._speaks:
            with contextlib.suppress(BrokenPipeError):  # a reader that left must not end the run
                print(text, flush=True)

    def tell(self, notes: list[str]) -> None:
        """Say each, and empty the list."""
        while notes:
            self.say(notes.pop(0))

    def warn(self, warnings: list[str]) -> None:
        """Report the warnings, and empty the list."""
        while warnings:
            self.warned.append(warnings.pop(0))
            self.say(f"Warning: {self.warned[-1]}")

    def begin(self, start: float, end: float, steps: int) -> None:
        self._end = end
        self._interval = _FIRST_INTERVAL
        self._last = time.monotonic(), start, steps
        if self._speaks and start < end < math.inf and _on_terminal():
            from tqdm import tqdm

            tqdm.monitor_interval = 0  # no thread
            layout = "{percentage:3.0f}%|{bar}| {desc}"
            size = {"ncols": shutil.get_terminal_size().columns, "nrows": 24}
            self._bar = tqdm(total=end, initial=start, bar_format=layout, file=sys.stdout, **size)
            self._interval = 0.2

    def advance(self, moment: float, steps: int, length: float) -> None:
        now, (then, earlier, steps_then) = time.monotonic(), self._last
        if moment < earlier or steps < steps_then:  # steps are being taken again, or have been
            self._last = now, moment, steps
            return
        if not self._speaks or (now - then < self._interval and moment < self._end):
            return
        left = (self._end - moment) * (now - then) / max(moment - earlier, 1e-300)
        text = (
            f"t = {moment:.6g}  step {steps}  dt = {length:.3g}  "
            f"{(steps - steps_then) / (now - then):.3g} steps/s  {duration(left)} left"
        )
        if self._end == math.inf:
            text = f"step {steps} towards the steady state"
        self._last = now, moment, steps
        if self._bar is None:
            self.say(text)
            self._interval = min(1.2 * self._interval, _LONGEST_INTERVAL)
        else:
            self._bar.n = moment
            self._bar.set_description_str(text)

    def finish(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def duration(seconds: float) -> str:
    for unit, size in [("days", 86400), ("h", 3600), ("min", 60)]:
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.1f} s"


def _on_terminal() -> bool:
    """Open MPI gives every rank a terminal and MPICH a pipe, so a launcher's own output decides."""
    with contextlib.suppress(OSError):
        parent = Path(f"/proc/{os.getppid()}")
        if (parent / "comm").read_text().startswith("hydra_pmi_proxy"):  # stands between
            parent = Path("/proc", (parent / "stat").read_text().rpartition(")")[2].split()[1])
        if (parent / "comm").read_text().startswith(_LAUNCHERS):
            return str((parent / "fd/1").readlink()).startswith(("/dev/pts", "/dev/tty"))
    return sys.stdout.isatty() and "OMPI_COMM_WORLD_SIZE" not in os.environ
