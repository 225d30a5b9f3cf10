"""Commands that come a second time, because SLURM has requeued their job."""

import contextlib
import math
import time

import pytest

import mgsim
from mgsim import scheduler
from mgsim.run import recorder, signals, stopping
from mgsim.run.simulation import Simulation
from tests.problems import DECAY
from tests.support import assert_same_run, cli, contents, summary, table, written

TEXT = DECAY + "[checkpoint]\nevery_steps = 2\n"  # of 8


class NodeFailure(BaseException):
    pass


class Job:
    """Counts the steps of each attempt, and fails on request."""

    def __init__(self, monkeypatch):
        self.monkeypatch, self.steps, self._failing_step = monkeypatch, 0, None
        step = Simulation.step

        def counted(simulation, *arguments):
            if self.steps == self._failing_step:
                raise NodeFailure
            self.steps += 1
            step(simulation, *arguments)

        monkeypatch.setattr(Simulation, "step", counted)
        monkeypatch.setenv("PATH", "")
        self.submit("7")

    def submit(self, number):
        self.monkeypatch.setenv("SLURM_JOB_ID", number)
        self.monkeypatch.delenv("SLURM_RESTART_COUNT", raising=False)
        self.steps = self._requeues = 0

    def requeue(self):
        self.steps, self._requeues = 0, self._requeues + 1
        self.monkeypatch.setenv("SLURM_RESTART_COUNT", str(self._requeues))

    @contextlib.contextmanager
    def failing_after(self, steps):
        self._failing_step = steps
        with pytest.raises(NodeFailure):
            yield
        self._failing_step = None
        self.requeue()


@pytest.fixture
def job(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    written(tmp_path, TEXT, "in.toml")
    return Job(monkeypatch)


def run(*words, status=0):
    return cli("in.toml", "--output", "out", *words, status=status)


def level(folder):
    return summary(folder)["series"]["level"]


@pytest.mark.parametrize("option", [["--overwrite"], []])
@pytest.mark.parametrize(("done", "left"), [(1, 8), (5, 4)])
def test_a_requeued_job_continues_its_own_run(job, tmp_path, option, done, left):
    with job.failing_after(done):
        run(*option)
    cli("check", "in.toml", "--output", "out", *option)
    assert "This job was requeued" in run(*option)
    assert job.steps == left
    cli("in.toml", "--output", "whole")
    assert_same_run(tmp_path / "whole", tmp_path / "out")

    job.requeue()
    before = (tmp_path / "out/summary.json").read_text()
    run(*option)
    assert (job.steps, (tmp_path / "out/summary.json").read_text()) == (0, before)


def test_overwrite_still_replaces_every_other_run(job, tmp_path):
    run("--set", "parameters.a=2")
    job.submit("8")
    job.requeue()  # before it had touched the folder
    assert "holds an earlier run" in run(status=2)
    for _ in range(2):  # a script may repeat a command
        run("--overwrite")
    assert (job.steps, level(tmp_path / "out")) == (16, pytest.approx(math.exp(-1)))

    job.monkeypatch.delenv("SLURM_JOB_ID")
    run("--overwrite")  # by hand, while the job waits
    job.submit("8")
    job.requeue()
    job.requeue()
    run("--overwrite")
    assert job.steps == 8


@pytest.mark.parametrize("source", ["out", "elsewhere"])
@pytest.mark.parametrize(("done", "left"), [(1, 6), (5, 2)])
def test_restart_from_is_not_done_twice(job, tmp_path, source, done, left):
    cli("in.toml", "--output", source, "--set", "checkpoint.keep=9")
    job.submit("8")
    words = ["--restart-from", f"{source}/checkpoints/{2:012}.h5", "--set", "parameters.a=2"]
    with job.failing_after(done):
        run(*words)
    run(*words)
    assert (job.steps, level(tmp_path / "out")) == (left, pytest.approx(math.exp(-0.25 - 1.5)))


def test_a_script_of_two_stages(job, tmp_path):
    def script():
        run("--overwrite", "--set", "time.end=0.25")
        run("--restart", "--set", "parameters.a=2")

    for steps in (5, 3):
        with job.failing_after(steps):
            script()
    script()
    assert (job.steps, level(tmp_path / "out")) == (2, pytest.approx(math.exp(-0.25 - 1.5)))


def test_a_script_that_reuses_its_folder(job, tmp_path):
    def script():
        for a in (1, 2):
            run("--overwrite", "--set", f"parameters.a={a}")
            assert level(tmp_path / "out") == pytest.approx(math.exp(-a))

    with job.failing_after(13):
        script()
    script()


def test_an_input_that_was_edited_for_another_job_costs_nothing(job, tmp_path):
    with job.failing_after(5):
        run("--overwrite")
    before = contents(tmp_path / "out")
    written(tmp_path, TEXT.replace("a = 1", "a = 2"), "in.toml")
    assert "no longer matches" in run("--overwrite", status=2)
    assert contents(tmp_path / "out") == before
    written(tmp_path, TEXT.replace("end = 1", "end = 2"), "in.toml")
    run("--overwrite")
    assert (job.steps, level(tmp_path / "out")) == (12, pytest.approx(math.exp(-2)))


@pytest.mark.parametrize("option", [["--overwrite"], []])
def test_a_sweep(job, tmp_path, option):
    words = ["sweep", "in.toml", "--output", "out", "--vary", "parameters.a=1,2,3", *option]
    if option:
        cli(*words, "--set", "parameters.b=5")
        job.submit("8")
    with job.failing_after(13):
        cli(*words)
    cli(*words)
    levels = [float(row["level"]) for row in table(tmp_path / "out/sweep.csv")]
    assert (job.steps, levels) == (4 + 8, pytest.approx([math.exp(-a) for a in (1, 2, 3)]))


def test_a_study_of_convergence(job, tmp_path):
    words = ["converge", "in.toml", "--output", "out", "--only", "steps", "--overwrite"]
    cli(*words)
    whole, expected = job.steps, table(tmp_path / "out/convergence.csv")
    job.submit("8")
    with job.failing_after(13):
        cli(*words)
    cli(*words)
    assert (job.steps, table(tmp_path / "out/convergence.csv")) == (whole - 12, expected)


@pytest.mark.parametrize(("callback", "left"), [(None, 4), (lambda _: False, 8)])
def test_a_python_program(job, callback, left):
    case = mgsim.Case("in.toml")
    with job.failing_after(5):
        mgsim.solve(case, "out", overwrite=True, callback=callback)
    found = mgsim.solve(case, "out", overwrite=True, callback=callback)
    assert (job.steps, found["status"]) == (left, "finished")


def test_the_time_for_each_step_spans_a_requeue(job, tmp_path):
    """Released copies of scaling.sh divide the one by the other."""
    step = Simulation.step
    job.monkeypatch.setattr(Simulation, "step", lambda *a: (step(*a), time.sleep(0.02)))
    with job.failing_after(7):
        run()
    run()
    found = summary(tmp_path / "out")
    assert found["timings"]["total"] > found["timings"]["steps"] >= 0.02 * found["steps"]


def test_a_guess_at_the_disk_does_not_stop_a_run(job, tmp_path):
    job.monkeypatch.setattr(stopping, "_SLOW_DISK", 1e-3)  # as if the state were huge
    cli(written(tmp_path, DECAY), "--output", "out", "--wall-time", "1:00:00")
    assert (job.steps, summary(tmp_path / "out")["status"]) == (8, "finished")


def test_a_slow_disk_is_remembered(job, tmp_path):
    """The clock jumps by 1000 s while a checkpoint is written."""
    jumps, clock, write = [], time.monotonic, recorder.checkpoints.write_checkpoint

    def slowly(*arguments):
        jumps.append(1000)
        write(*arguments)

    job.monkeypatch.setattr(time, "monotonic", lambda: clock() + sum(jumps))
    job.monkeypatch.setattr(recorder.checkpoints, "write_checkpoint", slowly)
    words = [written(tmp_path, DECAY), "--output", "out", "--restart"]
    cli(*words, "--set", "time.end=0.25")
    assert summary(tmp_path / "out")["checkpoint_seconds"] >= 1000
    cli(*words, "--wall-time", "00:25:00")
    found = summary(tmp_path / "out")
    assert (found["steps"], found["stopped_by"]) == (3, "the wall time")
    assert found["timings"]["total"] < 1500


@pytest.mark.parametrize("cause", ["the wall time", "SIGUSR1"])
@pytest.mark.parametrize("command", [[], ["sweep", "--vary", "parameters.a=1,2"]])
def test_a_requeued_job_that_takes_no_step_fails(job, cause, command):
    words = [*command, "in.toml", "--output", "out", "--restart"]
    if cause == "SIGUSR1":
        job.monkeypatch.setattr(signals, "received", {signals.STOP_SIGNALS[0]: 0.0})
    else:
        words += ["--wall-time", "00:00:01"]
    assert f"\nStopped by {cause}" in cli(*words)
    job.requeue()
    printed = cli(*words, status=1)
    assert "before its first step" in printed
    assert not command or "\nStopped by" not in printed  # array.sh requeues on that line alone

    job.monkeypatch.setattr(scheduler, "seconds_used", lambda: 7200)  # other commands came first
    assert f"\nStopped by {cause}" in cli(*words)
