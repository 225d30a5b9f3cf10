"""The folders, starts, restarts and refusals of `steady`, `branch` and `sweep --steady`."""

import math

import pytest

from tests.steady.problems import NAGUMO, bratu, events
from tests.support import cli, contents, shipped, summary, table, written

VARY = "--vary", "parameters.lam=3.4:4"


@pytest.fixture
def source(tmp_path):
    return written(tmp_path, bratu(32))


def test_a_branch_that_is_stopped_or_cut_off_goes_on(source, tmp_path, monkeypatch):
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    cli("branch", source, *VARY, "--output", whole)
    assert "cut off" in cli("branch", source, *VARY, "--output", parts, "--points", 3)
    with monkeypatch.context() as patch:
        is_late = lambda _: ("SIGTERM" if len(list(parts.glob("fields/*"))) > 5 else None, False)  # noqa: E731
        patch.setattr("mgsim.run.stopping.Watch.poll", is_late)
        cli("branch", source, *VARY, "--output", parts, "--restart")
    assert summary(parts)["status"] == "stopped"
    max(parts.glob("branch_checkpoints/*")).write_bytes(b"damaged")
    assert "earlier point" in cli("branch", source, *VARY, "--output", parts, "--restart")
    assert events(summary(parts)) == pytest.approx(events(summary(whole)), rel=1e-8)
    first, second = (
        [float(row["peak"]) for row in table(f / "branch.csv")] for f in (whole, parts)
    )
    assert second == pytest.approx(first, rel=1e-5)
    assert (len(list(parts.glob("fields/*"))), summary(parts)["warnings"]) == (len(first), [])

    before = contents(parts)
    assert "already" in cli("branch", source, *VARY, "--output", parts, "--restart")
    assert "earlier run" in cli("branch", source, *VARY, "--output", parts, status=2)
    assert "another input" in cli("steady", source, "--output", parts, "--restart", status=2)
    replaced = "--from", parts, "--output", parts, "--overwrite"
    assert "would be replaced" in cli("steady", source, *replaced, status=2)
    assert contents(parts) == before
    cli("plot", parts)

    # Any snapshot is a start, on any grid. The last is on the unstable half.
    finer = (
        "--set",
        "parameters.lam=3.4",
        "--set",
        "grid.x.cells=48",
        "--output",
        tmp_path / "finer",
    )
    assert "is unstable" in cli("steady", source, "--from", parts, *finer)


def test_a_run_is_a_start(tmp_path):
    source = written(tmp_path, NAGUMO)
    cli(source, "--output", tmp_path / "run", "--set", "output.fields=[]")
    printed = cli("steady", source, "--from", tmp_path / "run", "--output", tmp_path / "steady")
    assert "travels along x at the speed 0.05" in printed
    assert not (tmp_path / "steady/run").exists()


def test_a_calibration_curve(tmp_path):
    """Far below K_M the rate is of first order, and far above it of order zero."""
    source = written(tmp_path, shipped("biosensor_calibration"))
    words = "sweep", source, "--vary", "parameters.S0=1e-6,1e4", "--output", tmp_path / "sweep"
    cli(*words, "--steady")
    rows = table(tmp_path / "sweep/sweep.csv")
    linear = 2 * 96485 * 3e-10 * 1e-6 / 1e-4 * (1 - 1 / math.cosh((1e-8 / 3e-10) ** 0.5))
    assert [float(row["current"]) for row in rows] == pytest.approx([linear, 0.96485], rel=1e-3)
    assert all(float(row["run.growth_rate"]) < 0 for row in rows)
    before = contents(tmp_path / "sweep/members")
    cli(*words, "--steady", "--restart")
    assert "other equations" in cli(*words, "--restart", status=2)
    assert contents(tmp_path / "sweep/members") == before


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["branch", "--vary", "parameters.lam=1:2:5"], "KEY=FIRST:LAST"),
        (["branch", "--vary", "parameters.lam=1:1"], "two different"),
        (["branch", "--vary", "parameters.lamb=1:2"], "nothing uses it"),
        (["branch", "--vary", "time.end=1:2"], "no constant"),
        (["branch", "--vary", "species.u.diffusivity=1:-1"], "diffusivity"),
        (["branch", *VARY, *VARY], "one key"),
        (["steady", "--modes", "-1"], "from 0 to"),
        (["steady", "--from", "nowhere"], "no snapshot"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(source, tmp_path, words, cause):
    assert cause in cli(words[0], source, *words[1:], "--output", tmp_path / "out", status=2)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("words", [["steady"], ["branch", *VARY]])
def test_too_little_memory_is_refused_before_anything_is_written(tmp_path, monkeypatch, words):
    monkeypatch.setattr("mgsim.run.resources.node_memory", lambda: 6e8)
    source = written(tmp_path, bratu(100, 100, 100))
    given = source, *words[1:], "--set", "solver.method=adi", "--output", tmp_path / "out"
    assert "of memory on a node that has 600 MB" in cli(words[0], *given, status=2)
    assert not (tmp_path / "out").exists()
