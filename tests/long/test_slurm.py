"""The job scripts under a real SLURM. Start them with `make test-slurm`."""

import os
import re
import subprocess
import time

import numpy as np
import pytest

from tests.problems import DECAY
from tests.support import (
    ROOT,
    assert_same_run,
    clean_environment,
    mgsim,
    summary,
    table,
    written,
)

NAME = "my $(input); it's.toml"


class Cluster:
    def __init__(self, folder):
        assert "MGSIM_PRIVATE_SLURM" in os.environ, "These tests need `make test-slurm`."
        self.folder = folder

    def call(self, *words, **variables):
        root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
        environment = clean_environment(PYTHONPATH=None, **root, **variables)
        return subprocess.check_output(words, cwd=self.folder, env=environment, text=True).strip()

    def submit(self, options, script, *arguments, launcher="mpirun"):
        words = ["sbatch", "--parsable", *options.split(), ROOT / "jobs" / script, NAME, *arguments]
        return self.call(*words, MGSIM_LAUNCHER=launcher)

    def log(self):
        return "".join(path.read_text() for path in sorted(self.folder.glob("slurm-*.out")))

    def wait(self, condition):
        deadline = time.monotonic() + 300
        while not condition():
            assert time.monotonic() < deadline, self.log()
            time.sleep(0.2)

    def finish(self, job):
        """Returns how often each of its tasks was requeued."""
        self.wait(lambda: not self.call("squeue", "--noheader"))
        details = self.call("scontrol", "show", "job", job)
        assert set(re.findall(r"JobState=(\w+)", details)) == {"COMPLETED"}, self.log()
        return list(map(int, re.findall(r"Restarts=(\d+)", details)))


@pytest.fixture
def cluster(tmp_path):
    yield (cluster := Cluster(tmp_path))
    cluster.call("scancel", "--partition=all")


@pytest.mark.parametrize(
    ("script", "launcher"), [("one_node.sh", "mpirun"), ("many_nodes.sh", "srun --mpi=pmix")]
)
def test_one_run(cluster, tmp_path, script, launcher):
    written(tmp_path, DECAY, NAME)
    options = "--nodes=1 --ntasks=2 --time=10"
    cluster.finish(cluster.submit(options, script, "--output", "a b", launcher=launcher))
    found = summary(tmp_path / "a b")
    assert (found["ranks"], found["series"]["level"]) == (2, pytest.approx(np.exp(-1)))
    assert re.search(r"stop with a checkpoint within (10|9\.\d+) min", cluster.log())


@pytest.mark.parametrize("launcher", ["mpirun", "srun --mpi=pmix"])
def test_a_job_requeues_itself_on_the_schedulers_warning(cluster, tmp_path, launcher):
    """The input has no end in sight until the second requeue, whatever the machine's speed."""
    text = DECAY.replace('"-a * c"', '"a * sin(t)"').replace("every = 0.25", "every = 1000")
    text = text.replace("[output]", "[output]\nseries_every = 100")
    path = written(tmp_path, text.replace("end = 1\n", "end = 1e9\n"), NAME)
    options = "--ntasks=2 --time=10 --signal=B:USR1@530"  # it may come 60 s early
    job = cluster.submit(options, "requeue.sh", "--output", "out", launcher=launcher)
    cluster.wait(lambda: cluster.log().count("Requeueing.") == 2)
    end = 1000 * (summary(tmp_path / "out")["time"] // 1000 + 1)
    path.write_text(text.replace("end = 1\n", f"end = {end}\n"))
    assert cluster.finish(job) == [2]
    assert cluster.log().count("Stopped by SIGUSR1") == 2
    mgsim(path, "--output", tmp_path / "whole", ranks=2)
    assert_same_run(tmp_path / "whole", tmp_path / "out")


def test_an_array_shares_a_sweep_and_requeues(cluster, tmp_path):
    written(
        tmp_path,
        DECAY.replace("step = 0.125", "step = 1e-5").replace(
            "[output]", "[output]\nseries_every = 0.25"
        ),
        NAME,
    )
    vary = ["--vary", "parameters.a=1:5:5", "--output", "out"]
    job, first = cluster.submit("--array=1-2", "array.sh", *vary), tmp_path / "out/members/a=1"
    for requeues in (1, 2):
        cluster.wait(
            lambda: (first / "summary.json").exists() and summary(first)["status"] == "running"
        )
        cluster.call("scancel", "--batch", "--signal=USR1", f"{job}_1")
        cluster.wait(lambda n=requeues: cluster.log().count("Requeueing.") == n)
    assert sorted(cluster.finish(job)) == [0, 2]
    levels = [float(row["level"]) for row in table(tmp_path / "out/sweep.csv")]
    assert levels == pytest.approx(np.exp(-np.arange(1, 6)))


def test_scaling_is_measured(cluster, tmp_path):
    written(tmp_path, DECAY, NAME)
    cluster.finish(job := cluster.submit("--nodes=1 --ntasks=2 --time=10", "scaling.sh"))
    one, two = table(tmp_path / f"output/scaling-{job}/scaling.csv")
    assert (one["ranks"], one["efficiency"], two["ranks"]) == ("1", "1.00", "2")
    expected = float(one["seconds_per_step"]) / float(two["seconds_per_step"]) / 2
    assert float(two["efficiency"]) == pytest.approx(expected, abs=0.01)


def test_a_failed_run_is_not_requeued(cluster, tmp_path):
    written(tmp_path, DECAY, NAME)
    job = cluster.submit("--ntasks=2", "requeue.sh", "--set", "time.edn=1")
    cluster.wait(lambda: not cluster.call("squeue", "--noheader"))
    assert re.search(
        "(?s)JobState=FAILED.*Restarts=0.*ExitCode=2", cluster.call("scontrol", "show", "job", job)
    )
