"""What SLURM says about jobs. Outside one of its jobs, nothing is asked of it."""

import os
import re
import subprocess
import time

_PATIENCE = 10  # seconds for an answer from the controller


def job() -> str | None:
    return os.environ.get("SLURM_JOB_ID")


def seconds_left() -> float | None:
    """Until this job's time limit, if it has one."""
    if not (own := job()):
        return None
    end = os.environ.get("SLURM_JOB_END_TIME", "")  # from SLURM 23.02 on
    if end.isdigit() and int(end) > time.time():
        return int(end) - time.time()
    clock = re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", _ask(own, "%L"))
    if clock is None:
        return None
    parts = zip(clock.groups("0"), (86400, 3600, 60, 1), strict=True)
    return sum(int(count) * unit for count, unit in parts)


def is_running(other: str) -> bool:
    """False too if SLURM cannot be asked."""
    return _ask(other, "%T") in ("RUNNING", "SUSPENDED")


def _ask(number: str, field: str) -> str:
    """The number of an array's last task also stands for all its tasks, so each line is checked."""
    command = ["squeue", "--noheader", f"--jobs={number}", f"--format=%A {field}"]
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=_PATIENCE).stdout
    except (OSError, subprocess.TimeoutExpired):
        return ""
    lines = (line.split() for line in answer.splitlines())
    return next((words[-1] for words in lines if words[:1] == [number]), "")
