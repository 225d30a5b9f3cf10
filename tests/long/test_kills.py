"""SIGKILL at 100 seeded random moments, across all methods."""

import contextlib
import os
import random
import shutil
import signal
import time

import tomli_w

from tests.problems import PROBLEMS
from tests.support import (
    assert_same_run,
    case_of,
    finish,
    launch,
    mgsim,
    ranks_under,
    run_in_parallel,
    summary,
    wait_for,
    written,
)

KILLS, STEPS = 100, 16


def kill_after(delay, path, folder, generator):
    """Kill one rank or both, some time after the run has begun. False if it had ended by then."""

    def stamp():
        return (folder / "summary.json").exists() and (folder / "summary.json").stat().st_mtime_ns

    before = stamp()
    process = launch("-m", "mgsim", path, "--output", folder, "--restart", ranks=2)
    wait_for(lambda: stamp() != before, process)
    victims = generator.sample(ranks_under(process), generator.choice([1, 2]))
    time.sleep(delay)
    for victim in victims if process.poll() is None else ():
        with contextlib.suppress(ProcessLookupError):  # ranks end before their launcher does
            os.kill(victim, signal.SIGKILL)
    finish(process)
    return summary(folder)["status"] == "running"


def test_every_restart_equals_the_uninterrupted_run(tmp_path):
    generator, jobs, drafts = random.Random(0), [], 0
    for number, (name, problem) in enumerate(PROBLEMS.items()):
        (place := tmp_path / name).mkdir()
        step = f"time.{'max_' * (number % 2)}step={problem.step}"  # adaptive for every other one
        settings = [step, f"time.end={STEPS * problem.step}", "checkpoint.every_steps=3"]
        settings += [f"output.every={2 * problem.step}", f"output.series_every={problem.step}"]
        settings += [f"time.tolerance={problem.tolerance}"] * (number % 2)
        path = written(place, text := tomli_w.dumps(case_of(problem.text, *settings).document))
        for _ in range(2):  # the first compiles
            mgsim(path, "--output", place / "whole", "--overwrite", ranks=2)
        timings, live = summary(place / "whole")["timings"], place / "live"
        duration, wanted = (
            timings["total"] - timings["setup"],
            len(range(number, KILLS, len(PROBLEMS))),
        )
        while wanted:
            # Half of the kills strike a run that is itself a restart after a kill.
            if live.exists() and wanted % 2:
                shutil.rmtree(live)
            left = (
                1 - summary(live)["steps"] / summary(place / "whole")["steps"]
                if live.exists()
                else 1
            )
            if kill_after(generator.uniform(0, left * duration), path, live, generator):
                drafts += any(live.rglob("*.part"))
                jobs.append(
                    {"text": text, "ranks": 2, "restart": True, "output": place / str(wanted)}
                )
                shutil.copytree(live, jobs[-1]["output"])
                wanted -= 1
            else:
                shutil.rmtree(live)
    for start in range(0, KILLS, 25):
        run_in_parallel(jobs[start : start + 25], tmp_path)
    for job in jobs:
        assert_same_run(job["output"].parent / "whole", job["output"])
    print(f"{len(jobs)} kills, of which {drafts} struck while a file was being written")
    assert len(jobs) == KILLS
    assert drafts >= 10
