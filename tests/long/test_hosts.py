"""Runs across test hosts, which `make test-hosts` provides. Ranks on one host share its memory."""

import os
import signal
import subprocess

import pytest

from benchmarks.hosts import NETWORK, placed, traffic
from tests.problems import PROBLEMS
from tests.support import (
    difference,
    finish,
    launch,
    mgsim,
    run,
    run_in_parallel,
    series,
    snapshot,
    snapshot_times,
    summary,
    wait_for,
    written,
)

# The ranks on each host, and a process grid for them.
LAYOUTS = [([2, 2], [4]), ([2, 1, 3], [6]), ([4, 2], [3, 2]), ([1, 2, 1], [2, 2])]
SHARING = NETWORK | {"TEST_SHARE_SMALL_ARRAYS": "1"}


@pytest.fixture(autouse=True)
def _hosts():
    assert "MGSIM_TEST_HOSTS" in os.environ, "run these by `make test-hosts`"


def test_every_method_starts_on_one_layout_and_ends_on_the_next(tmp_path, subtests):
    layouts = {}
    for number, (name, problem) in enumerate(PROBLEMS.items()):
        suitable = [
            (ranks, grid)
            for ranks, grid in LAYOUTS
            if len(grid) < problem.dimensions and sum(ranks) <= max(4, problem.most_ranks)
        ]
        layouts[name] = [suitable[(number + half) % len(suitable)] for half in (0, 1)]
    for half in (0, 1):
        for ranks, grid in LAYOUTS:
            jobs = [
                {"text": problem.text, "ranks": sum(ranks), "output": tmp_path / name}
                | {"restart": True, "settings": _settings(name, grid, (1 + half) / 2)}
                for name, problem in PROBLEMS.items()
                if layouts[name][half] == (ranks, grid)
            ]
            run_in_parallel(jobs, tmp_path, environment=SHARING, placement=placed(ranks))
    for name, problem in PROBLEMS.items():
        with subtests.test(f"{name} on {layouts[name]}"):
            run(problem.text, alone := tmp_path / f"{name} alone", f"time.step={problem.step}")
            assert summary(tmp_path / name)["ranks"] >= 4
            assert difference(snapshot(alone), snapshot(tmp_path / name)) < problem.agreement
            assert difference(series(alone), series(tmp_path / name)) < problem.agreement


def _settings(name, grid, share):
    problem = PROBLEMS[name]
    split = [f"solver.process_grid={grid}"] * (name not in ("closure", "split closure"))
    return [f"time.step={problem.step}", f"time.end={problem.end * share}", *split]


@pytest.mark.parametrize("name", ["exponential", "factorised"])
def test_a_host_is_killed_in_a_write(tmp_path, name):
    problem, output = PROBLEMS[name], tmp_path / "run"
    settings = [f"time.step={problem.step}", f"time.end={40 * problem.step}"]
    settings += [f"output.every={10 * problem.step}", *(f"grid.{x}.cells=36" for x in "xyz")]
    words = [written(tmp_path, problem.text), "--output", output, "--restart"]
    words += [word for s in (*settings, "checkpoint.every_steps=1") for word in ("--set", s)]
    job = launch("-m", "mgsim", *words, ranks=4, environment=NETWORK, placement=placed([2, 2]))
    wait_for(lambda: list(output.glob("checkpoints/*.h5")), job)
    listed = subprocess.run(["ip", "netns", "pids", "host2"], capture_output=True, check=True)
    wait_for(lambda: list(output.glob("checkpoints/*.part")), job)
    for process in listed.stdout.split():  # that job's ranks, and their daemon
        os.kill(int(process), signal.SIGKILL)
    assert finish(job).returncode != 0
    assert summary(output)["status"] != "finished"

    mgsim(*words, ranks=4, environment=NETWORK, placement=placed([1, 2, 1]))
    run(problem.text, alone := tmp_path / "alone", *settings)
    assert snapshot_times(output) == snapshot_times(alone)
    assert difference(snapshot(alone), snapshot(output)) < 1e-11
    assert not list(output.rglob("*.part"))


def test_only_what_must_crosses_the_network():
    """At 96 cubed, on two hosts of eight ranks. A step of Model G transposes twelve spectra, and
    half of each changes hosts. Two small reductions add up to two messages each, at their root.
    """
    found = traffic(96, [8, 8], [16, 1], "adi", "exponential")
    plane, spectrum = 96**2 * 8, 96**2 * 49 * 16
    assert 16 * plane < found["adi"][1] < 17 * plane
    assert 12 <= found["exponential"][0] <= 16
    assert 6 * spectrum < found["exponential"][1] < 6.1 * spectrum
