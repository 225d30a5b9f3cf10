"""Turns signals into requests to stop. It imports nothing slow, so it can act from the outset."""

import signal
import time
from types import FrameType

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_IMPATIENCE = 1.0  # seconds; a launcher may repeat a signal sooner than this

received: dict[int, float] = {}  # when each signal first came


def catch_signals() -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, _note)


def _note(number: int, frame: FrameType | None) -> None:
    first = received.setdefault(number, time.monotonic())
    if number == signal.SIGINT and time.monotonic() - first > _IMPATIENCE:
        signal.signal(number, signal.SIG_DFL)  # a second Ctrl-C means now
        signal.raise_signal(number)
