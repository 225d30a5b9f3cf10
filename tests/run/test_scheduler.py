"""The job scripts, and what is asked of SLURM. tests/long runs both under a real one."""

import subprocess
import time

import pytest

from mgsim import scheduler
from tests.problems import DECAY
from tests.support import ROOT, cli, summary, written


def test_every_script_passes_shellcheck():
    scripts = [*ROOT.glob("jobs/*.sh"), *ROOT.glob("scripts/*.sh"), ROOT / ".ci/run"]
    result = subprocess.run(
        ["shellcheck", "-x", *scripts], cwd=ROOT, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize(
    ("answer", "seconds"),
    [("7 2-03:04:05", 183845), ("8 9:00\n7 1:02:03", 3723), ("7 0:59", 59), ("7 UNLIMITED", None)],
)
def test_the_time_left(tmp_path, monkeypatch, answer, seconds):
    written(tmp_path, f"#!/bin/sh\necho '{answer}'", "squeue").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.delenv("SLURM_JOB_END_TIME", raising=False)
    assert scheduler.seconds_left() == seconds


def test_the_jobs_limit_is_the_default_wall_time(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 2))
    cli(written(tmp_path, DECAY), "--set", "time.step=1e-7", "--output", tmp_path / "out")
    assert summary(tmp_path / "out")["stopped_by"] == "the wall time"
