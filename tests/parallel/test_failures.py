"""What goes wrong on a cluster, with real processes."""

import os
import pty
import random
import re
import signal
import time

import pytest

from tests.problems import DECAY
from tests.support import (
    ROOT,
    assert_same_run,
    box,
    difference,
    finish,
    launch,
    mgsim,
    ranks_under,
    run,
    snapshot,
    snapshot_times,
    summary,
    wait_for,
    written,
)

TEXT = (
    'model = "brusselator"'
    + box(16, 15, edges="0, 8")
    + """
    [species.X]
    initial = "A + noise() / 3"
    [time]
    end = 20
    max_step = 0.02
    [output]
    every = 0.5
    series_every = 0.1
    [output.series]
    level = "mean(X)"
"""
)


@pytest.fixture
def command(tmp_path):
    (path := tmp_path / "my input.toml").write_text(TEXT)
    return [path, "--output", tmp_path / "out"]


def test_bad_input_is_reported_once_and_nothing_is_written(command):
    result = mgsim(*command, "--set", "time.edn=1", ranks=3, status=2)
    assert result.stderr.count("my input.toml: time.edn: unknown key. Did you mean 'end'?") == 1
    assert "Traceback" not in result.stderr
    assert not command[-1].exists()


def test_a_launcher_from_another_mpi_is_refused(command):
    result = mgsim(*command, environment={"PMI_SIZE": "4", "PMI_RANK": "0"}, status=2)
    assert "started 4 processes" in result.stderr
    assert not command[-1].exists()


def test_an_exception_on_one_rank_ends_them_all(command):
    script = """if True:
        from mgsim.__main__ import main
        from mgsim.run.simulation import Simulation, MPI
        if MPI.COMM_WORLD.rank == 1:
            Simulation.step = lambda *_: 1 / 0
        main()"""
    result = finish(launch("-c", script, *command, ranks=2))
    assert result.returncode == 1
    assert result.stderr.count("ZeroDivisionError") == 1


def test_a_nan_on_one_rank_stops_the_run(command):
    source = "species.Y.source=where(x > 7.5 and y < 0.5, sqrt(0.11 - t), 0)"
    settings = ["--set", source, "--set", "solver.method=split"]
    result = mgsim(*command, *settings, ranks=2, status=1)
    assert result.stderr.count("the rate of Y is not finite at x = 7.75, y = 0.266667") == 1
    assert summary(command[-1])["status"] == "failed"


def test_stopping_and_killing_lose_nothing(command, tmp_path):
    folder, generator = command[-1], random.Random(0)
    resumable = [*command, "--restart", "--set", "checkpoint.every_steps=3"]

    def running():
        count = len(list(folder.glob("fields/*.h5")))
        process = launch("-m", "mgsim", *resumable, ranks=2)
        wait_for(lambda: len(list(folder.glob("fields/*.h5"))) > count + 1, process)
        return process

    stops = {
        "SIGUSR1": lambda process: process.send_signal(signal.SIGUSR1),
        "SIGTERM": lambda process: os.kill(ranks_under(process)[1], signal.SIGTERM),
        "SIGINT": lambda process: os.kill(ranks_under(process)[0], signal.SIGINT),
        "the STOP file": lambda _: (folder / "STOP").touch(),
    }
    for reason, stop in stops.items():
        stop(process := running())
        assert finish(process).returncode == 0
        assert (summary(folder)["status"], summary(folder)["stopped_by"]) == ("stopped", reason)
    mgsim(*resumable, "--wall-time", "00:00:01", ranks=2)
    assert summary(folder)["stopped_by"] == "the wall time"
    for _ in range(2):
        victims = ranks_under(process := running())
        time.sleep(generator.uniform(0, 0.1))
        for pid in victims:
            os.kill(pid, signal.SIGKILL)
        assert finish(process).returncode != 0

    mgsim(*command, "--restart", ranks=2)
    mgsim(command[0], "--output", whole := tmp_path / "whole", ranks=2)
    assert snapshot_times(folder) == [n / 2 for n in range(41)]
    assert_same_run(whole, folder)


def test_the_compile_cache_survives_a_race_damage_and_an_unusable_home(command, tmp_path):
    cache, short = tmp_path / "cache", ["--set", "time.end=0.1", "--overwrite"]
    run(TEXT, tmp_path / "expected", "time.end=0.1")

    def check(ranks, **environment):
        mgsim(*command, *short, ranks=ranks, environment=environment)
        assert difference(snapshot(tmp_path / "expected"), snapshot(command[-1])) < 1e-12

    check(4, MGSIM_CACHE=str(cache))
    next(cache.rglob("*.nbc")).write_bytes(b"damaged")
    check(2, MGSIM_CACHE=str(cache))
    (tmp_path / "file").touch()
    cache.rename(tmp_path / f"mgsim-cache-{os.getuid()}")
    unusable = {"MGSIM_CACHE": None, "XDG_CACHE_HOME": None, "HOME": str(tmp_path / "file/home")}
    check(None, **unusable, TMPDIR=str(tmp_path))


def test_one_compute_thread_with_no_variable_set(command):
    script = """if True:
        import atexit, sys
        from mgsim.__main__ import main
        from threadpoolctl import threadpool_info
        atexit.register(lambda: print({pool["num_threads"] for pool in threadpool_info()}))
        main()"""
    unset = {"OMP_NUM_THREADS": None, "OPENBLAS_NUM_THREADS": None}
    result = finish(launch("-c", script, *command, "--set", "time.end=0.1", environment=unset))
    assert result.stdout.splitlines()[-1] == "{1}"


def test_a_bar_on_a_terminal_and_plain_lines_in_a_log(command):
    short = [*command, "--set", "time.end=0.1", "--overwrite"]
    log = mgsim(*short, ranks=2).stdout
    assert "steps/s" in log
    assert "%|" not in log
    screen, terminal = pty.openpty()
    mgsim(*short, ranks=2, stdout=terminal)
    assert "100%|" in os.read(screen, 1 << 16).decode()
    os.close(screen)
    os.close(terminal)


def test_petsc_leaves_a_request_to_stop_alone(tmp_path):
    slow = ["--set", "time.max_step=1e-6", "--output", tmp_path]
    process = launch("-m", "mgsim", ROOT / "input/cmc_counterflow.toml", *slow)
    wait_for((tmp_path / "series.csv").exists, process)
    process.terminate()
    assert finish(process).returncode == 0
    assert summary(tmp_path)["stopped_by"] == "SIGTERM"


def test_doctor_passes_and_names_what_is_broken(tmp_path):
    report = mgsim("doctor", cwd=tmp_path).stdout
    assert (report.count("  ok  "), "on 2 ranks" in report, ", parallel" in report) == (
        14,
        True,
        True,
    )
    assert not list(tmp_path.iterdir())
    (tmp_path / "mpi4py_fft.py").write_text("raise ImportError('libfftw3.so.3 is missing')")
    report = mgsim("doctor", cwd=tmp_path, status=2).stdout
    assert re.search(r"FAILED +FFTW +libfftw3.so.3 is missing\s+Load FFTW", report)


def test_a_crowded_node(tmp_path):
    written(tmp_path, DECAY)
    result = finish(launch("-m", "tests.parallel.on_a_crowded_node", tmp_path, ranks=3))
    assert result.returncode == 0, result.stdout + result.stderr
